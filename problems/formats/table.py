"""One matrix as CSV or plain text, with numbers as MATLAB, Octave, NumPy and spreadsheets write them."""

import csv
import re
from pathlib import Path

import numpy as np

from cranbench.problems import notices
from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError
from cranbench.problems.formats.encoding import decode
from cranbench.problems.formats.variable import Variable

BYTES_PER_CHARACTER = 40
"""What reading takes at worst, when each cell of a digit or two becomes Python objects."""
_SIZE = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|nan)"
_NUMBER = re.compile(rf"[-+]?{_SIZE}(?:j|[-+]{_SIZE}?j)?", re.ASCII)
_NUMERIC_START = re.compile(r"[(\[]?\s*(?:[-+]?\s*[.,]?\d|[-+]?(?:inf|nan|[ij]$)\b|#[A-Z/0]+[!?]?$)", re.IGNORECASE)
_PAIR = re.compile(rf"\(\s*([-+]?{_SIZE})\s*,\s*([-+]?{_SIZE})\s*\)", re.IGNORECASE)
_WHOLE = re.compile(r"[-+]?\d+")
Row = tuple[int, list[str]]
"""A line's number, and its cells."""


def _lines(text: str) -> list[tuple[int, str]]:
    """Those that hold more than a comment, with C++'s and Octave's (re,im) as one word."""
    text = _PAIR.sub(r"(\1+\2j)", text.replace("−", "-").replace("–", "-"))
    lines = [(number, line.rstrip(" ")) for number, line in enumerate(text.split("\n"), 1)]
    return [
        (number, line)
        for number, line in lines
        if line.strip(' \t,;"') and not re.match(r"\s*(%|#(?![A-Z]{2}|N/A))", line)
    ]


def _separator(lines: list[str]) -> str | None:
    """None for blanks. Beside semicolons or tabs, a comma is a decimal mark."""
    inner = [line.strip(" \t;") for line in lines[-100:] if re.search(r"\d", line)][-max(len(lines) // 2, 1) :]
    for separator in (";", "\t", ",", "|"):
        if any(re.search(rf"[^,\s] *{re.escape(separator)}", line) for line in inner):
            return separator
    return None


def _rows(text: str) -> list[Row]:
    lines = _lines(text)
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1]) if lines else None
    lines = lines[bool(declared) :]
    separator = declared[1] if declared else _separator([line for _, line in lines])
    rows = []
    for number, line in lines:
        # As in MATLAB, a semicolon may end a row.
        line = line if separator == ";" else line.removesuffix(";")
        if separator is None:
            cells = [cell.strip('"') for cell in re.sub(r"\s+([-+])\s+", r"\1", line).split()]
        else:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
        while cells and not cells[-1]:
            cells.pop()
        rows.append((number, cells))
    return rows


def _is_label(cell: str) -> bool:
    return not _NUMERIC_START.match(cell)


def _is_title(cells: list[str], width: int) -> bool:
    """Words alone, or words first in a line that has not the shape of the others."""
    words = [_is_label(cell) or cell.lower() in ("i", "j") for cell in cells if cell]
    return all(words) or (words[0] and len(cells) != width)


def _is_numbering(cells: list[str], values: list[list[str]], start: int) -> bool:
    """Whether `cells` count up, as labels do, beside `values` of which none is written as a whole number."""
    counts = cells == [str(start + index) for index in range(len(cells))]
    return counts and bool(values) and not any(_WHOLE.fullmatch(cell) for row in values for cell in row)


def _split_headings(rows: list[Row], place: Path) -> tuple[list[Row], list[Row]]:
    """The titles and headings, among them the numbers that pandas gives columns; and the rows below."""
    width = len(rows[-1][1])
    first = next((index for index, (_, cells) in enumerate(rows) if not _is_title(cells, width)), len(rows))
    if first < len(rows) - 1:
        (line, top), below = rows[first], [cells for _, cells in rows[first + 1 :]]
        if _is_label(top[0]):
            values = [cells[1:] for cells in below] if top[0] else [[]]
            first += all(cells[0] for cells in below) and any(_is_numbering(top[1:], values, each) for each in (0, 1))
        elif _is_numbering(top, below, 0):
            notices.warn(place, f"line {line} counts up from 0, and is read as headings; if it is not, write 0 as 0.0")
            first += 1
        elif len(top) > 1 and _is_numbering(top, below, 1):
            notices.warn(place, f"line {line} counts up from 1, and is read as channels; if it is headings, delete it")
    return rows[:first], rows[first:]


def _without_labels(rows: list[Row], place: Path) -> list[Row]:
    headings, rows = _split_headings(rows, place) if rows else ([], [])
    if not rows:
        raise InputError("there are no numbers in this text")
    if headings:
        notices.note(place, f"the numbers begin at line {rows[0][0]}; what is above is not read")
    unnamed = bool(headings) and len(headings[-1][1]) == len(rows[0][1]) and not headings[-1][1][0]
    while min(len(cells) for _, cells in rows) > 1:
        names, values = [cells[0] for _, cells in rows], [cells[1:] for _, cells in rows]
        if not (unnamed or all(map(_is_label, names))):
            if len(rows) > 1 and any(_is_numbering(names, values, start) for start in (0, 1)):
                notices.warn(place, "the first column counts up, and is read as channels; if it is not, delete it")
            break
        if any(names):
            notices.note(place, "the first column names the rows, and is not read")
        rows, unnamed = [(number, cells[1:]) for number, cells in rows], False
    return rows


def _number(cell: str, line: int, column: int, decimal_comma: bool) -> complex:
    plain = re.sub(r"\s*([-+()])\s*", r"\1", cell.lower()).replace("+-", "-").replace("++", "+")
    # Only around a complex number: a spreadsheet's (3.5) means −3.5.
    plain = plain[1:-1] if plain[:1] == "(" and plain[-2:] in ("j)", "i)") else plain
    plain = re.sub(r"(?<=[\d.])d", "e", re.sub(r"\*?(?:im|i|j)$", "j", plain))
    plain = plain.replace(",", ".") if decimal_comma else plain
    if _NUMBER.fullmatch(plain):
        return complex(plain)
    cause = f"'{cell[:40]}' is not a number such as 0.6, 1e-3 or 0.6+0.8i" if cell else "the cell is empty; write 0"
    raise InputError(f"line {line}, column {column}: {cause}")


def _matrix(rows: list[Row]) -> Array:
    top, width = rows[0][0], len(rows[0][1])
    if uneven := next(((number, len(cells)) for number, cells in rows if len(cells) != width), None):
        raise InputError(f"line {uneven[0]} has {uneven[1]} cell(s), but line {top} has {width}")
    # Where points are decimal marks, a comma may group thousands, and is refused.
    decimal_comma = not any("." in cell for _, cells in rows for cell in cells)
    matrix = np.array(
        [[_number(cell, line, column, decimal_comma) for column, cell in enumerate(cells, 1)] for line, cells in rows]
    )
    apart = all(re.fullmatch(r"[-+][^-+]*([eE][-+]\d+)?[ij]", cell) for _, cells in rows for cell in cells[1::2])
    if apart and width % 2 == 0 and not matrix[:, ::2].imag.any():
        raise InputError(
            f"line {top}: '{' '.join(rows[0][1][:2])}' may be one number or two. For one, write it as"
            f" {''.join(rows[0][1][:2])}; for two, write the second as 0{rows[0][1][1]}"
        )
    return matrix if matrix.imag.any() else matrix.real.copy()


def variable(raw: bytes, place: Path) -> Variable:
    text = decode(raw, legacy=True)
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise InputError("neither a NumPy, MATLAB or HDF5 file nor text")
    matrix = _matrix(_without_labels(_rows(text), place))
    return Variable(matrix.shape, matrix.dtype.name, lambda: matrix)
