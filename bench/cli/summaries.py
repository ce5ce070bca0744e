"""What `run` and `merge` print of a study."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cranbench.bench.cli.output import columns_text, plain
from cranbench.bench.report import display, export
from cranbench.bench.report.findings import findings
from cranbench.bench.report.sections import Section, sections
from cranbench.bench.results import Results, read
from cranbench.solvers.backends.interface import Status

DETAILED = 3
"""The most methods of a run whose standing in every family is printed."""
DETAILS = ("spread", "setup_seconds", "steps", "iterations", "evaluations", "gap_mean", "contended")
"""The columns of a summary that only the page has."""
_BULLET = textwrap.TextWrapper(118, "- ", "  ", break_on_hyphens=False, break_long_words=False)


def _text(table: display.Table) -> str:
    rows = [[f"* {cell.text}" if cell.best else cell.text for cell in row] for row in table.rows]
    columns = table.columns.values()
    return columns_text([each.heading for each in columns], rows, [each.left for each in columns])


def _on_the_suite(section: Section, tables: dict[str, display.Table]) -> Iterator[str]:
    yield section.utility.worded("WSR as a percentage of the best known")
    yield _text(tables["overview"]) + "\n"
    ranking = section.tables["ranking"]
    ran = ranking["source"] == "this run"
    if ranking.loc[ran, "method"].nunique() > DETAILED:
        ran &= ranking["family"] == "all"
    yield _text(tables["ranking"].where(ran.tolist()).without(["source"]))
    yield tables["ranking"].note


def _summary(section: Section, tables: dict[str, display.Table]) -> Iterator[str]:
    hidden = list(DETAILS)
    if section.measure != "energy":
        hidden.append("harvested_mw")
    if "limited" not in tables["summary"].columns:
        hidden.append("iterations_median")
    yield _text(tables["summary"].without(hidden))
    yield tables["summary"].note
    yield section.order
    yield section.caveat
    for name in ("percentiles", "shortfalls", "outages") if "draw" in section.trials else ("shortfalls", "outages"):
        if name in tables:
            yield "\n" + _text(tables[name])


def _lines(section: Section) -> Iterator[str]:
    """Some are empty, and are left out."""
    version = f", on version {section.suite_version} of the suite" if section.suite_version else ""
    yield f"\n{section.name}{version}"
    yield from (_on_the_suite if section.ranked else _summary)(section, display.tables(section))
    for name in ("failures", "declined"):
        if name in section.tables:
            for row in section.tables[name].to_dict("records"):
                yield f"{row['method']}, N = {row['rrhs']}: {row['trials']} {row['status']}: {row['cause']}"
    if "failures" in section.tables:
        for status in section.tables["failures"]["status"].unique():
            yield f"{status}: {Status(status).advice}"


@dataclass(frozen=True)
class Summary:
    results: Results
    parts: list[Section]
    found: list[tuple[str, str]]

    @classmethod
    def of(cls, folder: Path) -> "Summary":
        results = read(folder)
        parts = sections(results)
        return cls(results, parts, findings(results, parts))

    def text(self) -> str:
        """For a terminal."""
        lines = [line for section in self.parts for line in _lines(section) if line]
        lines.append("\n* marks the best. A trial that is not solved counts with its time limit.\n")
        for part, sentence in self.found:
            lines.append(_BULLET.fill(f"{part}: {sentence}" if part and len(self.parts) > 1 else sentence))
        return "\n".join(lines) + "\n"

    def facts(self) -> dict[str, Any]:
        """For JSON."""
        facts = {
            "trials": len(self.results.trials),
            "statuses": self.results.trials["status"].value_counts().to_dict(),
            "summary": export.summary(self.parts).to_dict("records"),
            "ranking": export.rankings(self.parts).to_dict("records"),
            "findings": [{"part": part or None, "text": sentence} for part, sentence in self.found],
        }
        return plain(facts)

    def write_report(self, stamp: str) -> None:
        from cranbench.bench.report import page

        page.write(self.results, self.parts, self.found, stamp)
