"""Write a study's report, and put together what `run` prints of it."""

import io
import textwrap
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from cranbench.bench.cli.output import plain, print_columns
from cranbench.bench.report import display, page
from cranbench.bench.report.export import rankings, summary
from cranbench.bench.report.findings import findings
from cranbench.bench.report.sections import Section, sections
from cranbench.bench.results import read
from cranbench.solvers.backends.interface import Status

DETAILED = 3
"""The most methods of a run whose standing in every family is printed."""
_BULLET = textwrap.TextWrapper(118, "- ", "  ", break_on_hyphens=False, break_long_words=False)


def _print_shown(table: display.Shown) -> None:
    # In a column that has a mark, the other cells leave room for it.
    blanks = ["  " if any(row[index].best for row in table.rows) else "" for index in range(len(table.headings))]
    rows = []
    for row in table.rows:
        rows.append([cell.text + (" *" if cell.best else blank) for cell, blank in zip(row, blanks, strict=True)])
    print_columns(table.headings, rows, table.left)


def _print_section(section: Section) -> None:
    version = f", on version {section.suite_version} of the suite" if section.suite_version else ""
    print(f"\n{section.name}{version}")
    if section.ranked:
        print(section.worded("WSR as a percentage of the best known"))
        _print_shown(display.tables(section)["overview"])
        table = section.tables["ranking"]
        ran = table[table["source"] == "this run"]
        ran = ran if ran["method"].nunique() <= DETAILED else ran[ran["family"] == "all"]
        print()
        _print_shown(display.shown(ran, ("source", "suite_version"), section.quantity))
    else:
        details: tuple[str, ...] = ("setup_seconds", "steps", "iterations", "contended", "suite_version")
        if section.part["measure"] != "energy":
            details += ("harvested_mw",)
        _print_shown(display.shown(display.summary(section), details, section.quantity))
        if section.caveat:
            print(section.caveat)
        for name in ("percentiles", "outages") if "draw" in section.trials else ("outages",):
            if name in section.tables:
                print()
                _print_shown(display.shown(section.tables[name], (), section.quantity))
    for name in ("failures", "declined"):
        for row in section.tables[name].to_dict("records") if name in section.tables else []:
            print(f"{row['method']}, N = {row['rrhs']}: {row['trials']} {row['status']}: {row['cause']}")
    for status in section.tables["failures"]["status"].unique() if "failures" in section.tables else []:
        print(f"{status}: {Status(status).advice}")


def present(folder: Path) -> dict[str, Any]:
    """The `text` for a terminal, the `facts` for JSON, and whether the report is `whole`."""
    results = read(folder)
    parts = sections(results)
    found = findings(parts)
    left = page.write(results, parts, found)
    with redirect_stdout(io.StringIO()) as text:
        for section in parts:
            _print_section(section)
        print("\n* marks the best. A trial that is not solved counts with its time limit.\n")
        for part, sentence in found:
            print(_BULLET.fill(f"{part}: {sentence}" if part and len(parts) > 1 else sentence))
    facts = {
        "trials": len(results.frame),
        "statuses": results.frame["status"].value_counts().to_dict(),
        "summary": summary(parts).to_dict("records"),
        "ranking": rankings(parts).to_dict("records"),
        "findings": [{"part": part or None, "text": sentence} for part, sentence in found],
    }
    return {"text": text.getvalue(), "facts": plain(facts), "whole": not left}
