"""What `run` prints of a study's results."""

import textwrap
from typing import Any

from cranbench.bench import store
from cranbench.bench.cli.output import print_columns
from cranbench.bench.report import display
from cranbench.bench.report.export import rankings, summary
from cranbench.bench.report.findings import findings
from cranbench.bench.report.sections import Section, sections

DETAILED = 3
"""The most methods of a run whose standing in every family is printed."""
_BULLET = textwrap.TextWrapper(118, "- ", "  ", break_on_hyphens=False, break_long_words=False)


def _print_shown(table: display.Shown) -> None:
    marked = [any(row[index].best for row in table.rows) for index in range(len(table.headings))]
    rows = [
        [cell.text + (" *" if cell.best else "  " * mark) for cell, mark in zip(row, marked, strict=True)]
        for row in table.rows
    ]
    print_columns(table.headings, rows, table.left)


def _print_section(section: Section) -> None:
    print(f"\n{section.name}")
    if section.ranked:
        print("WSR as a percentage of the best known")
        _print_shown(display.tables(section)["overview"])
        table = section.tables["ranking"]
        ran = table[table["source"] == "this run"]
        ran = ran if ran["method"].nunique() <= DETAILED else ran[ran["family"] == "all"]
        print()
        _print_shown(display.shown(ran, without=("source",)))
    else:
        details = ("setup_seconds", "steps", "iterations", "contended")
        details += ("harvested_mw",) * (section.part["measure"] != "energy")
        _print_shown(display.shown(display.summary(section), details))
        print(section.caveat, end="\n" * bool(section.caveat))
    for name in ("failures", "declined"):
        for row in section.tables[name].to_dict("records") if name in section.tables else []:
            print(f"{row['method']}, N = {row['rrhs']}: {row['trials']} {row['status']}: {row['cause']}")


def print_results(results: store.Results) -> None:
    for section in (parts := sections(results)):
        _print_section(section)
    print("\n* marks the best. A trial that is not solved counts with its time limit.\n")
    for part, sentence in findings(results, parts):
        print(_BULLET.fill(f"{part}: {sentence}" if part and len(parts) > 1 else sentence))


def plain_results(results: store.Results) -> dict[str, Any]:
    parts = sections(results)
    tables = {"summary": summary(parts), "ranking": rankings(parts)}
    sentences = [{"part": part or None, "text": text} for part, text in findings(results, parts)]
    return {name: table.to_dict("records") for name, table in tables.items()} | {"findings": sentences}
