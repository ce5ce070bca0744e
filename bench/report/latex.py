"""A part's summary or ranking as a LaTeX table, which needs only `booktabs`."""

import re
import textwrap
from collections.abc import Sequence

from cranbench.bench.report import display
from cranbench.bench.report.display import EMPTY, Cell, Shown, Table
from cranbench.bench.report.sections import Section

COLUMN = 252
"""Points: a column of a two-column journal."""
LETTER = 4.5
"""Points that a character takes in `\\footnotesize`: a little more than a digit, and a little less than a bold one."""
GAP = 6
"""Points between columns."""
FEWEST_LETTERS = 9
"""To which the methods' column is narrowed before another column is given up."""
USUAL = {
    "solve": ["solved", "utility", "wsr", "seconds", "violation"],
    "subproblem": ["solved", "seconds", "air_wsr", "wsr", "violation"],
    "feasibility": ["solved", "seconds", "iterations", "violation"],
    "energy": ["solved", "harvested_mw", "seconds"],
    "suite": ["rank", "percent_of_best", "covered", "seconds_95"],
}
"""The columns by default. The last are given up where they do not fit."""
_ESCAPED = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\n": " ", "\r": " "}
_ESCAPED |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}", "±": r"$\pm$"}
_ESCAPED |= {special: "\\" + special for special in "&%$#_{}"}


def _escaped(text: str) -> str:
    return "".join(_ESCAPED.get(letter, letter) for letter in text)


def _with_math(text: str) -> str:
    """What stands between dollar signs is left as it is."""
    pieces = re.split(r"(\$[^$]+\$)", text)
    return "".join(piece if number % 2 else _escaped(piece) for number, piece in enumerate(pieces))


def _letters(column: Shown) -> int:
    return max(map(len, [*column.heading.split(), *(cell.text for cell in column.cells)]))


def _room_for_methods(table: Table) -> int:
    """In letters."""
    others = table.without(["method"]).columns.values()
    return int((COLUMN - sum(LETTER * _letters(column) + GAP for column in others)) / LETTER)


def _stacked(lines: list[str], side: str, place: str) -> str:
    if len(lines) == 1:
        return _escaped(lines[0])
    body = r"\\".join(map(_escaped, lines))
    return rf"\begin{{tabular}}[{place}]{{@{{}}{side}@{{}}}}{body}\end{{tabular}}"


def _cells(column: Shown, letters: int, math: bool) -> list[str]:
    """Its heading and its cells, broken into lines of so many `letters`."""

    def text(cell: Cell) -> str:
        if math and "$" in cell.text:
            return _with_math(cell.text)
        lines = textwrap.wrap(cell.text, letters) if len(cell.text) > letters else [cell.text]
        stacked = _stacked(lines, side, "t")
        return rf"\textbf{{{stacked}}}" if cell.best else stacked

    side = "l" if column.left else "r"
    return [_stacked(textwrap.wrap(column.heading, letters), side, "b"), *map(text, column.cells)]


def _tabular(table: Table, title: str, math: bool) -> list[str]:
    letters = {key: _letters(column) for key, column in table.columns.items()}
    if _room_for_methods(table) >= FEWEST_LETTERS:
        letters["method"] = min(letters["method"], _room_for_methods(table))
    columns = [_cells(column, letters[key], math and key == "method") for key, column in table.columns.items()]
    head, *body = (" & ".join(cells) + r" \\" for cells in zip(*columns, strict=True))
    width = int(LETTER * sum(letters.values()) + GAP * (len(columns) - 1))

    def across(text: str) -> list[str]:
        span = rf"\multicolumn{{{len(columns)}}}{{@{{}}p{{{width}pt}}@{{}}}}"
        return [rf"{span}{{\raggedright {_escaped(text)}}} \\"] if text else []

    sides = "".join("l" if column.left else "r" for column in table.columns.values())
    lines = [rf"\begin{{tabular}}{{@{{}}{sides}@{{}}}}", *across(title), r"\toprule", head, r"\midrule", *body]
    return [*lines, r"\bottomrule", *across(table.note), r"\end{tabular}"]


def whole(section: Section) -> Table:
    """With every column that can be asked for."""
    return display.ranking(section) if section.ranked else display.summary(section)


def _chosen(section: Section, columns: Sequence[str]) -> Table:
    """The methods and their axes always come first. A row that has none of the `columns` goes."""
    table = whole(section)
    front = ["family", "method"] if section.ranked else [*section.comparison.axes, "method"]
    if columns:
        table = table.only(list(dict.fromkeys([*front, *columns])))
        rest = table.without(front)
        return table.where([any(cell != EMPTY for cell in row) for row in rest.rows]) if rest.columns else table
    usual = USUAL["suite" if section.ranked else section.measure]
    if section.order:
        ranked_by = "utility" if section.contest == section.utility else section.contest.column
        usual = [ranked_by, "answered_percent", "rank", "seconds"]
    table = table.only([*front, *usual])
    table = table.without(display.beside_the_point(section))
    needed = min(FEWEST_LETTERS, _letters(table.columns["method"]))
    while _room_for_methods(table) < needed and len(table.columns) > len(front) + 2:
        table = table.only(list(table.columns)[:-1])
    return table


def latex(sections: list[Section], columns: Sequence[str]) -> tuple[str, int]:
    """A tabular for each section, one below the other; and how many rows they have."""
    blocks, rows = [], 0
    for section in sections:
        table = _chosen(section, columns)
        title = [section.name] if len(sections) > 1 else []
        if section.suite_version:
            title.append(f"Suite version {section.suite_version}")
        blocks.append("\n".join(_tabular(table, ". ".join(title), bool(section.part.get("math_labels")))))
        rows += len(table.rows)
    body = "\n\\par\\medskip\n".join(blocks)
    return f"{{\\footnotesize\\setlength{{\\tabcolsep}}{{{GAP // 2}pt}}%\n{body}}}%\n", rows
