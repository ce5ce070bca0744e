"""Results as CSV and LaTeX. Whatever a user named stays text in both."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cranbench.bench.report import display, ergodic, latex
from cranbench.bench.report.sections import Section, sections
from cranbench.bench.results import Results
from cranbench.problems import notices
from cranbench.problems.errors import InputError, match_name
from cranbench.problems.writing import replacing, write_text

ROWS_AT_ONCE = 200_000
NOT_RUN = ["declined", "unavailable", "skipped"]


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula, behind an apostrophe."""
    return "'" + value if isinstance(value, str) and re.match(r"[\t\r]|\s*[=+\-@]", value) else value


def _write_parts(path: Path, source: pd.DataFrame, parts: Iterable[pd.DataFrame], digits: int | None = None) -> None:
    """One table, whose text all comes from `source`."""
    values = {name: source[name].unique() for name in source if not pd.api.types.is_numeric_dtype(source[name])}
    risky = [name for name, texts in values.items() if any(_inert(value) is not value for value in texts)]
    # Spreadsheets need the mark to read anything but ASCII correctly.
    plain = all(str(value).isascii() for each in [source.columns, *values.values()] for value in each)
    form = {"float_format": digits and f"%.{digits}g", "index": False, "lineterminator": "\n"}
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8" if plain else "utf-8-sig", newline="") as file:
        for number, part in enumerate(parts):
            inert = part.assign(**{name: part[name].map(_inert) for name in risky if name in part})
            inert.rename(columns=_inert).to_csv(file, header=not number, **form)


def write_csv(path: Path, table: pd.DataFrame, digits: int | None = None) -> None:
    _write_parts(path, table, [table], digits)


def rankings(parts: list[Section]) -> pd.DataFrame:
    """Those of the parts that are on the suite, in one table."""
    tables = [each.tables["ranking"].assign(part=each.name) for each in parts if each.ranked]
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=["part"])
    return table[list(dict.fromkeys(["part", *table.columns]))]


def summary(parts: list[Section]) -> pd.DataFrame:
    """The summaries of all parts in one table."""
    tables = [each.tables["summary"].assign(part=each.name) for each in parts]
    if not tables:
        return pd.DataFrame(columns=["part", "method"])
    table = pd.concat(tables, ignore_index=True)
    swept = [name for each in tables for name in each.columns[: each.columns.get_loc("method")]]
    return table[list(dict.fromkeys(["part", *swept, *table.columns]))]


def _with_rates(results: Results, trials: pd.DataFrame, by_setup: pd.DataFrame | None) -> pd.DataFrame:
    """A row for each trial and IU, with what `ergodic.by_setup` has for it. A trial that did not run has no rates."""
    labels = list(trials.columns[: trials.columns.get_loc("status") + 1])
    if "draw" in trials:
        labels.append("draw")
    missing = trials["status"].isin(NOT_RUN)
    tables = []
    for rows, groups, own, broadcast in results.user_rates(trials):
        columns = {"iu": np.tile(np.arange(1, len(groups) + 1), len(rows)), "group": np.tile(groups, len(rows))}
        columns |= {"rate": own.ravel(), "broadcast_rate": broadcast.repeat(len(groups))}
        tables.append(pd.DataFrame(columns, rows.repeat(len(groups))))
    rates = pd.concat(tables).sort_index(kind="stable")
    rates.loc[missing[rates.index], ["rate", "broadcast_rate"]] = np.nan
    version = trials.filter(["suite_version"]).loc[rates.index]
    table = pd.concat([trials.loc[rates.index, [*labels, "key"]], rates, version], axis=1)
    if by_setup is None:
        return table
    table = table.assign(setup=trials["setup"], plan_row=results.plan_rows[table.index])
    return table.join(by_setup, on=[*ergodic.KEYS, "iu"]).drop(columns="plan_row")


def _picked(table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    return table[_known(columns, table.columns)] if columns else table


def _known(columns: Sequence[str], known: Iterable[str]) -> list[str]:
    """The `known` names that `columns` mean."""
    every = list(dict.fromkeys(known))
    if list(columns) == ["all"]:
        return every
    return list(dict.fromkeys(match_name(name, every, "column") for name in columns))


def _write_rates(results: Results, trials: pd.DataFrame, path: Path, columns: Sequence[str]) -> int:
    trials = trials[trials["measure"] == "solve"]
    groups = results.rates.groups[trials.index]
    if trials.empty or groups.isna().any():
        cause = "has no whole solves" if trials.empty else "was run by a release that kept none; run it again"
        raise InputError(f"there are no rates of single IUs in {results.folder}: its study {cause}")
    sizes = groups.map({text: len(text.split()) for text in groups.cat.categories}).astype(int)
    groups = trials.groupby(sizes.cumsum() // ROWS_AT_ONCE)
    by_setup = None
    if "setup" in trials:
        by_setup = ergodic.by_setup(results, trials.loc[~trials["status"].isin(NOT_RUN), ["seed", "setup"]])
        by_setup = by_setup.set_index([*ergodic.KEYS, "iu"])[ergodic.RATES]
    parts = (_picked(_with_rates(results, rows, by_setup), columns) for _, rows in groups)
    _write_parts(path, trials, parts)
    return int(sizes.sum())


def _write_latex(parts: list[Section], path: Path, columns: Sequence[str]) -> int:
    if not parts:
        raise InputError("no trial has finished, so there is no table")
    known = [key for part in parts for key in latex.whole(part).columns]
    # One run can lack what another of the same study has, such as the spread of a single instance.
    named = _known(columns, known if list(columns) == ["all"] else [*known, *display.SUMMARY])
    for name in named:
        if name not in known:
            notices.note(path, f"these results have nothing for the column '{name}', so it is left out")
    text, rows = latex.latex(parts, named)
    write_text(path, text)
    return rows


def export(
    results: Results,
    path: Path,
    summarise: bool = False,
    rates: bool = False,
    only: Sequence[str] = (),
    columns: Sequence[str] = (),
) -> int:
    """Write a row per trial or, with `rates`, per trial and IU as CSV; or the summary as CSV or LaTeX.

    `only` picks parts. Returns the number of rows. For the suite, the LaTeX table is the ranking.
    """
    suffix = path.suffix.lower()
    if rates and suffix != ".csv":
        raise InputError(f"the IUs' rates are written as CSV: end the name {path} in .csv")
    if suffix not in (".csv", ".tex"):
        raise InputError(f"cannot tell the format of {path}: end its name in .csv or .tex")
    if results.unfinished:
        notices.warn(results.folder, results.unfinished)
    if suffix == ".tex":
        return _write_latex(sections(results, only), path, columns)
    table = results.trials
    if summarise:
        table = summary(sections(results, only))
    elif only:
        table = table[table.index.isin(np.concatenate([part.finished.index for part in sections(results, only)]))]
    if rates:
        return _write_rates(results, table, path, columns)
    # Whatever is picked, a summary must still say what it leaves out.
    notes = table.filter(["note"])
    write_csv(path, _picked(table, columns).assign(**notes))
    return len(table)
