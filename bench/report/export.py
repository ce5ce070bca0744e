"""Tables as CSV and LaTeX. Whatever a user named stays text in both."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from cranbench.bench.report.sections import sections
from cranbench.bench.store import Results
from cranbench.problems.errors import InputError
from cranbench.problems.writing import write_text

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\n": " ", "\r": " "}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
_LATEX |= {special: "\\" + special for special in "&%$#_{}"}


def cell(value: Any) -> str:
    """A value for a reader: four significant digits, and a dash for none."""
    if value is None or value != value:
        return "-"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}" if abs(value) >= 1e-3 else f"{value:.2g}"
    return str(value)


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula, behind an apostrophe."""
    return "'" + value if isinstance(value, str) and re.match(r"[\t\r]|\s*[=+\-@]", value) else value


def write_csv(path: Path, table: pd.DataFrame, digits: int | None = None) -> None:
    text = table.map(_inert).to_csv(index=False, lineterminator="\n", float_format=f"%.{digits}g" if digits else None)
    # Spreadsheets need the mark to read anything but ASCII correctly.
    write_text(path, text, "utf-8" if text.isascii() else "utf-8-sig")


def latex(table: pd.DataFrame) -> str:
    """A booktabs tabular."""

    def line(values: Any) -> str:
        return " & ".join("".join(_LATEX.get(letter, letter) for letter in cell(value)) for value in values) + r" \\"

    sides = "".join("r" if pd.api.types.is_numeric_dtype(kind) else "l" for kind in table.dtypes)
    body = [line(row) for row in table.itertuples(index=False)]
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", line(table.columns), r"\midrule", *body, r"\bottomrule"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def summary(results: Results) -> pd.DataFrame:
    """The summaries of all parts in one table."""
    tables = [section.tables["summary"].assign(part=section.name) for section in sections(results)]
    if not tables:
        return pd.DataFrame(columns=["part", "method"])
    table = pd.concat(tables, ignore_index=True)
    swept = [name for each in tables for name in each.columns[: each.columns.get_loc("method")]]
    return table[list(dict.fromkeys(["part", *swept, *table.columns]))]


def export(results: Results, path: Path, summarise: bool = False) -> int:
    """Write a row per trial as CSV, or the summary as CSV or LaTeX. Returns the number of rows."""
    if path.suffix.lower() == ".tex":
        table = summary(results)
        shown = [name for name in table if name not in ("setup_seconds", "steps", "peak_mb", "gap", "harvested_mw")]
        write_text(path, latex(table[shown]))
    elif path.suffix.lower() == ".csv":
        write_csv(path, table := summary(results) if summarise else results.frame)
    else:
        raise InputError(f"cannot tell the format of {path}: end its name in .csv or .tex")
    return len(table)
