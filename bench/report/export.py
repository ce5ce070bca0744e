"""Tables as CSV and LaTeX. Whatever a user named stays text in both."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from cranbench.bench.report import display
from cranbench.bench.report.display import Cell, Shown
from cranbench.bench.report.sections import Section, sections
from cranbench.bench.store import Results
from cranbench.problems.errors import InputError
from cranbench.problems.writing import replacing, write_text

DETAILS = ("setup_seconds", "steps", "peak_mb", "gap")
"""Left out of LaTeX."""
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\n": " ", "\r": " "}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}", "±": r"$\pm$"}
_LATEX |= {special: "\\" + special for special in "&%$#_{}"}


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula, behind an apostrophe."""
    return "'" + value if isinstance(value, str) and re.match(r"[\t\r]|\s*[=+\-@]", value) else value


def write_csv(path: Path, table: pd.DataFrame, digits: int | None = None) -> None:
    words = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    values = {name: table[name].unique() for name in words}
    risky = [name for name in words if any(_inert(value) is not value for value in values[name])]
    # Spreadsheets need the mark to read anything but ASCII correctly.
    plain = all(str(value).isascii() for each in [table.columns, *values.values()] for value in each)
    form = {"float_format": digits and f"%.{digits}g", "encoding": "utf-8" if plain else "utf-8-sig"}
    with replacing(path) as scratch:
        inert = table.assign(**{name: table[name].map(_inert) for name in risky})
        inert.to_csv(scratch, index=False, lineterminator="\n", **form)


def latex(table: Shown) -> str:
    """A booktabs tabular."""

    def line(cells: Iterable[Cell]) -> str:
        texts = [("".join(_LATEX.get(letter, letter) for letter in cell.text), cell.best) for cell in cells]
        return " & ".join(rf"\textbf{{{text}}}" if best else text for text, best in texts) + r" \\"

    sides = "".join("l" if left else "r" for left in table.left)
    head = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", line(map(Cell, table.headings)), r"\midrule"]
    return "\n".join([*head, *map(line, table.rows), r"\bottomrule", r"\end{tabular}", ""])


def rankings(parts: list[Section]) -> pd.DataFrame:
    """Those of the parts that are on the suite, in one table."""
    tables = [each.tables["ranking"].assign(part=each.name) for each in parts if each.ranked]
    return pd.concat(tables, ignore_index=True)[["part", *tables[0].columns[:-1]]] if tables else pd.DataFrame()


def summary(parts: list[Section], for_display: bool = False) -> pd.DataFrame:
    """The summaries of all parts in one table."""
    tables = [
        (display.summary(each) if for_display else each.tables["summary"]).assign(part=each.name) for each in parts
    ]
    if not tables:
        return pd.DataFrame(columns=["part", "method"])
    table = pd.concat(tables, ignore_index=True)
    swept = [name for each in tables for name in each.columns[: each.columns.get_loc("method")]]
    return table[list(dict.fromkeys(["part", *swept, *table.columns]))]


def export(results: Results, path: Path, summarise: bool = False) -> int:
    """Write a row per trial as CSV, or the summary as CSV or LaTeX. Returns the number of rows.

    For the suite, the LaTeX table is the ranking.
    """
    if path.suffix.lower() == ".tex":
        parts = sections(results)
        table = rankings(parts) if parts and all(each.ranked for each in parts) else summary(parts, True)
        energy = any(each.part["measure"] == "energy" for each in parts)
        write_text(path, latex(display.shown(table, (*DETAILS, *["harvested_mw"] * (not energy)))))
    elif path.suffix.lower() == ".csv":
        write_csv(path, table := summary(sections(results)) if summarise else results.frame)
    else:
        raise InputError(f"cannot tell the format of {path}: end its name in .csv or .tex")
    return len(table)
