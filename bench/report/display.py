"""Tables as a reader sees them, on the page, in LaTeX and in a terminal. CSV and JSON keep the plain keys."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cranbench.bench.report import axes
from cranbench.bench.report.comparison import CELL
from cranbench.bench.report.digits import capital, significant, with_error, with_interval
from cranbench.bench.report.ranking import LEVELS, TIMES, overview
from cranbench.bench.report.sections import Section
from cranbench.bench.report.statistics import SAME
from cranbench.solvers.backends.interface import Status

Row = Mapping[str, Any]


class Cell(NamedTuple):
    text: str
    best: bool = False


EMPTY = Cell("-")


class Shown(NamedTuple):
    """One column. Text is set to the `left`."""

    heading: str
    left: bool
    cells: list[Cell]


@dataclass(frozen=True)
class Table:
    """`columns` go by their plain keys. The `note` says what the table leaves out."""

    columns: dict[str, Shown]
    note: str = ""

    @property
    def rows(self) -> list[tuple[Cell, ...]]:
        return list(zip(*(column.cells for column in self.columns.values()), strict=True))

    def only(self, keys: Sequence[str]) -> "Table":
        """Those of `keys` that it has."""
        return replace(self, columns={key: self.columns[key] for key in keys if key in self.columns})

    def without(self, keys: Collection[str]) -> "Table":
        return self.only([key for key in self.columns if key not in keys])

    def where(self, chosen: Sequence[bool]) -> "Table":
        columns = {}
        for key, column in self.columns.items():
            cells = [cell for cell, keep in zip(column.cells, chosen, strict=True) if keep]
            columns[key] = column._replace(cells=cells)
        return replace(self, columns=columns)


class Column(NamedTuple):
    """`show` is given the value and its row."""

    heading: str
    show: Callable[[Any, Row], str]


def _digits(heading: str, digits: int) -> Column:
    return Column(heading, lambda value, _: significant(value, digits))


def _fixed(heading: str, decimals: int = 0) -> Column:
    return Column(heading, lambda value, _: f"{round(value, decimals) + 0.0:,.{decimals}f}")


def _rate(heading: str) -> Column:
    """An IU that a method has let fade keeps a rate of 1e-9 or so, whose digits say nothing."""
    return Column(heading, lambda value, _: significant(round(value, 4), 3))


def _estimate(heading: str, error: str) -> Column:
    return Column(heading, lambda value, row: with_error(value, row.get(error, np.nan)))


def _interval(heading: str) -> Column:
    return Column(heading, lambda value, row: with_interval(value, row.get("low", np.nan), row.get("high", np.nan)))


def _out_of(heading: str, whole: str) -> Column:
    return Column(heading, lambda value, row: f"{value:.0f} of {row[whole]:.0f}")


def _quartiles(_: float, row: Row) -> str:
    return f"{significant(row['seconds_p25'], 2)} to {significant(row['seconds_p75'], 2)}"


def _median_and_most(median: float, row: Row) -> str:
    return f"{median:,.0f} ({row['iterations_max']:,.0f})"


def _plain(value: Any, _: Row) -> str:
    return value if isinstance(value, str) else axes.as_text(value)


WORDS = {"message": "Note", "source": "Rates from"}
COLUMNS = {
    "solved": _out_of("Solved", "planned"),
    "limited": _fixed("Hit a limit"),
    "instances": _fixed("Instances"),
    "wsr": _estimate("WSR (bit/s/Hz)", "wsr_error"),
    "air_wsr": _estimate("Air WSR (bit/s/Hz)", "air_wsr_error"),
    "hardening_wsr": _estimate("WSR by the hardening bound", "hardening_wsr_error"),
    "feasible_wsr": _estimate("WSR of the others (bit/s/Hz)", "feasible_wsr_error"),
    "utility": _estimate("WSR (bit/s/Hz)", "utility_error"),
    "feasible_utility": _estimate("WSR of the others (bit/s/Hz)", "feasible_utility_error"),
    "power_dbm": _estimate("Power (dBm)", "power_dbm_error"),
    "answered_percent": _digits("Feasible answers (%)", 3),
    "shared": _fixed("Instances that all answer"),
    "outage_percent": _digits("In outage (%)", 3),
    "violated_percent": _digits("Own violations (%)", 3),
    "seconds": _digits("Time (s)", 2),
    "spread": Column("Quartiles of time (s)", _quartiles),
    "setup_seconds": _digits("Set-up (s)", 2),
    "steps": _fixed("Steps"),
    "iterations": _digits("Iterations", 2),
    "evaluations": _digits("Dual evaluations", 2),
    "p_value": _digits("p against it", 2),
    "iterations_median": Column("Iterations, median (most)", _median_and_most),
    "gap": _digits("Worst relative gap", 2),
    "gap_mean": _digits("Mean relative gap", 2),
    "violation": _digits("Worst violation", 1),
    "harvested_mw": _digits("Harvested (mW)", 2),
    "peak_mb": _digits("Peak memory (MB)", 2),
    "contended": _fixed("Timed beside other jobs"),
    "pairs": _fixed("Instances"),
    "difference": _interval("WSR difference (bit/s/Hz)"),
    "ratio": _fixed("Ratio of the means", 2),
    "wsr_p5": _digits("WSR, 5th percentile", 3),
    "wsr_p50": _digits("WSR, median", 3),
    "utility_p5": _digits("WSR, 5th percentile (bit/s/Hz)", 3),
    "utility_p50": _digits("WSR, median (bit/s/Hz)", 3),
    "rate_p5": _rate("IU's rate, 5th percentile"),
    "rate_p50": _rate("IU's rate, median"),
    "hardening_p5": _rate("Its hardening bound, 5th percentile"),
    "hardening_p50": _rate("Its hardening bound, median"),
    "infeasible": _fixed("Proved infeasible"),
    "exponent": _interval("Exponent"),
    "from_n": Column("Fitted over", lambda value, row: f"{row['size']} = {value:.0f} to {row['to_n']:.0f}"),
    "table_ii": Column("The paper's exponent", _plain),
    "mean": _interval("Mean shortfall (%)"),
    "median": _digits("Median (%)", 2),
    "worst": _digits("Worst (%)", 2),
    "mean_below_best": _digits("Mean below the best solution (%)", 2),
    "worst_below_best": _digits("Worst below it (%)", 2),
    "agree": _out_of("Subproblems that agree", "subproblems"),
    "median_gap": _digits("Median difference", 1),
    "worst_gap": _digits("Largest difference", 1),
    "rank": _fixed("Rank"),
    "covered": _out_of("Instances covered", "family_size"),
    "percent_of_best": _fixed("WSR (% of best known)", 1),
    "gap_percent": _fixed("Proved gap (%)", 1),
    "new_utility": _digits("WSR (bit/s/Hz)", 6),
    "best_known_utility": _digits("Best known (bit/s/Hz)", 6),
    **{f"reached_{level}": _out_of(f"Reach {level}%", "family_size") for level in LEVELS},
    **{f"seconds_{level}": _digits(f"Time to {level}% (s)", 2) for level in LEVELS},
}
REWORDED = ("utility", "feasible_utility", "utility_p5", "utility_p50", "difference", "percent_of_best", "new_utility")
"""In their headings, the table's quantity takes the place of the WSR."""
MERGED = {f"{name}_error" for name in ("wsr", "air_wsr", "utility", "feasible_wsr", "feasible_utility")}
MERGED |= {"power_dbm_error", "hardening_wsr_error", "utility_unit", "ranked_by"}
MERGED |= {"low", "high", "to_n", "size", "subproblems", "attempted", "family_size", "new_wsr", "best_known_wsr"}
MERGED |= {"planned", "iterations_max", "seconds_p25", "seconds_p50", "seconds_p75", "suite_version", "note"}
"""Shown within another column, or once for the table."""
SUMMARY = ["method", "solved", "declined", "limited", "instances", "rank", "answered_percent", "shared", "air_wsr"]
SUMMARY += ["utility", "wsr", "hardening_wsr", "power_dbm", "seconds", "spread", "exponent", "setup_seconds", "steps"]
SUMMARY += ["iterations", "iterations_median", "evaluations", "gap_mean", "gap", "violation", "harvested_mw", "peak_mb"]
SUMMARY += ["contended"]
"""The columns of a summary after its axes, in their order. The metrics come before the time."""


def _best(values: pd.Series, among: pd.DataFrame, largest: bool, eligible: Any = True) -> pd.Series:
    """Which `eligible` values are the best of at least two, in the rows that are equal in `among`."""
    keys = [column.astype(str) for _, column in among.items()] or np.zeros(len(values))
    contenders = values.where(pd.Series(eligible, values.index))
    top = contenders.groupby(keys).transform("max" if largest else "min")
    return np.isclose(contenders, top, rtol=SAME, atol=0) & (values.groupby(keys).transform("count") > 1) & (top != 0)


def _shown(section: Section, name: str, frame: pd.DataFrame, best: Mapping[str, pd.Series]) -> Table:
    records = frame.to_dict("index")
    metrics = {key: _estimate(key, f"{key}_error") for key in section.results.metrics if name == "summary"}
    merged = MERGED | {f"{key}_error" for key in metrics}
    columns = {}
    for key in frame:
        if key in merged - metrics.keys() or frame[key].isna().all():
            continue
        column = metrics.get(key) or COLUMNS.get(key) or Column(capital(WORDS.get(key, axes.label(key))), _plain)
        cells = [
            EMPTY if pd.isna(row[key]) else Cell(column.show(row[key], row), key in best and bool(best[key][index]))
            for index, row in records.items()
        ]
        heading = section.quantity_of(name).worded(column.heading) if key in REWORDED else column.heading
        if key == "wsr" and section.measure == "subproblem":
            heading = f"Delivered {heading}"
        if key in ("instances", "pairs", "shared"):
            heading = section.comparison.worded(heading)
        if key in ("rate_p5", "rate_p50") and section.has_setups:
            heading = heading.replace("rate", "ergodic rate")
        columns[key] = Shown(heading, not pd.api.types.is_numeric_dtype(frame[key]), cells)
    return Table(columns, section.notes.get(name, ""))


def _with_exponents(section: Section, frame: pd.DataFrame) -> pd.DataFrame:
    """Each exponent of time is in the row of the largest size that it was fitted to."""
    if "exponents" not in section.tables:
        return frame
    fits = section.tables["exponents"].query("quantity == 'time'").rename(columns={"to_n": section.size})
    keys = [*section.comparison.axes, "method"]
    return frame.merge(fits.reindex(columns=[*keys, "exponent", "low", "high"]), how="left", on=keys)


def summary(section: Section) -> Table:
    """The utility has a column of its own where it is not the WSR."""
    comparison = section.comparison
    frame = _with_exponents(section, section.tables["summary"])
    frame = frame.assign(spread=frame.get("seconds_p50", pd.Series()).where(frame["instances"] > 1))
    best = {}
    ranked_by = "wsr" if section.quantities.is_wsr else "utility"
    if "rank" in frame:
        best["rank"] = _best(frame["rank"].fillna(np.inf), frame[comparison.axes], largest=False)
    # A subproblem's WSR is no contest.
    elif section.measure == "solve" and section.contest.failure_is_zero and ranked_by in frame:
        best[ranked_by] = _best(frame[ranked_by], frame[comparison.axes], largest=True)
    if comparison.times_compare and "seconds" in frame:
        rows = comparison.having("log_time")
        solved = comparison.rows.loc[rows.index, [*CELL, "solved"]].groupby(CELL)["solved"].all()
        eligible = comparison.named(solved.reindex(comparison.planned.index, fill_value=False).to_frame())["solved"]
        times = frame["seconds"].where(frame["method"].isin(comparison.labels[section.rivals]))
        best["seconds"] = _best(times, frame[comparison.axes], largest=False, eligible=eligible)

    hidden = [name for name in ("limited", "contended") if not frame[name].any()]
    if frame["instances"].eq(frame["planned"]).all():
        hidden.append("instances")
    if "shared" in frame and frame["shared"].eq(frame["instances"]).all():
        hidden.append("shared")
    if section.quantities.is_wsr:
        hidden.append("utility")
    if section.measure == "feasibility":
        # A feasible start is not meant to deliver anything.
        hidden += ["wsr", "utility"]
    time = SUMMARY.index("seconds")
    order = [*comparison.axes, *SUMMARY[:time], *section.results.metrics, *SUMMARY[time:]]
    return _shown(section, "summary", frame, best).only(order).without(hidden)


def beside_the_point(section: Section) -> list[str]:
    """The summary's columns that are shown only if they are asked for: a stage has one WSR that means something."""
    return ["wsr", "utility"] if section.only_selects else ["air_wsr"]


def ranking(section: Section) -> Table:
    """Means over a part of a family would look better or worse than they are, and are left out."""
    frame = section.tables["ranking"].rename(columns={"instances": "family_size"})
    frame.loc[frame["rank"].isna(), ["percent_of_best", "gap_percent", *TIMES]] = np.nan
    best = {"percent_of_best": _best(frame["percent_of_best"], frame[["family"]], largest=True)}
    if section.comparison.times_compare:
        best |= {name: _best(frame[name], frame[["family"]], largest=False) for name in TIMES}
    return _shown(section, "ranking", frame, best)


def _overview(section: Section) -> Table:
    wide = overview(section.tables["ranking"]).round(1)
    columns = {"": Shown("Family", True, [Cell(str(family)) for family in wide.index])}
    for method, shares in wide.items():
        pairs = zip(shares, wide.max(axis=1), strict=True)
        cells = [EMPTY if np.isnan(share) else Cell(f"{share:.1f}", share == top) for share, top in pairs]
        columns[str(method)] = Shown(str(method), False, cells)
    return Table(columns, section.note(None))


def _other(section: Section, name: str) -> Table:
    frame, best = section.tables[name], {}
    if name == "failures":
        frame = frame.assign(what_to_do=[Status(status).advice for status in frame["status"]])
    if name == "shortfalls":
        best["mean"] = _best(frame["mean"], frame[[]], largest=False)
    return _shown(section, name, frame, best)


def tables(section: Section) -> dict[str, Table]:
    """On the suite, the ranking takes the place of means over instances that have nothing in common."""
    if section.ranked:
        first = {"overview": _overview(section), "ranking": ranking(section)}
        skipped = ["ranking", "summary", "instances", "shortfalls"]
    else:
        first = {"summary": summary(section).without(["exponent", *beside_the_point(section)])}
        # The ergodic rates are too many for a page.
        skipped = ["summary", "ergodic"]
    return first | {name: _other(section, name) for name in section.tables if name not in skipped}
