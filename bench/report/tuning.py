"""Results against a swept option or tolerance. A figure's docstring is its caption."""

import numpy as np
import pandas as pd

from cranbench.bench.report import axes, outcomes, statistics
from cranbench.bench.report.comparison import CELL, KEYS, per_unit
from cranbench.bench.report.plots import Chart, NothingToShow, Plot
from cranbench.bench.report.sections import Section
from cranbench.bench.report.standings import with_answers

FINEST = 1e-12
"""An error below this is rounding."""


def _costs(section: Section) -> dict[str, tuple[str, pd.DataFrame]]:
    """The label and table of the time and of the iterations. An unsolved trial has no count that could compare."""
    comparison = section.comparison
    rows = comparison.rows[comparison.rows["entry"].isin(section.rivals)]
    time = outcomes.times(comparison, comparison.having("log_time", rows))
    solved = rows[rows["charged"].notna()].groupby(CELL)["solved"].all()
    costs = {"time": ("time (s)", time.assign(mark=np.where(solved.loc[time.index], "value", "unsolved")))}
    counted = rows[KEYS].assign(iterations=rows["iterations"].fillna(0.0).where(rows["charged"].notna()))
    iterations = statistics.estimates(comparison.values("iterations", counted))
    iterations = iterations[solved.loc[iterations.index] & (iterations["y"] > 0)]
    iterations["low"] = iterations["low"].clip(lower=iterations["y"] ** 2 / iterations["high"])
    costs["iterations"] = ("iterations", iterations.assign(mark="value"))
    return {name: cost for name, cost in costs.items() if len(cost[1])}


def _merits(section: Section) -> dict[str, tuple[str, pd.DataFrame]]:
    """The same of what whole solves are ranked by."""
    comparison, contest = section.comparison, section.contest
    table = outcomes.means(comparison.having(contest.column), contest.column, outcomes.range_of(contest))
    merits = {"wsr": (contest.label, table)}
    if not contest.failure_is_zero:
        shares = outcomes.means(with_answers(comparison, contest), "answered_percent", outcomes.SHARES)
        merits["answered"] = (outcomes.ANSWERED, shares)
    return {name: merit for name, merit in merits.items() if len(merit[1])}


def tuning(section: Section) -> Plot:
    """Means against the first swept option; time as in the summary. A method that lacks the option ran once."""
    comparison = section.comparison
    if not section.swept_options:
        raise NothingToShow("it needs a sweep of an option or of tol")
    x = min(section.swept_options, key=lambda name: name == "tol")
    found = _costs(section)
    if section.measure == "solve":
        found = _merits(section) | found
    varied = [name for name in comparison.axes if name != x]
    log_x = section.is_logarithmic(x)
    charts = []
    for name, (label, table) in found.items():
        table = comparison.named(table)
        log_y = name in ("time", "iterations")
        charts.append(Chart(name, table.assign(x=table[x]), axes.label(x), label, varied, "lines", log_x, log_y))
    if not charts:
        raise NothingToShow("no trial has a time")
    return Plot(charts, section.note(comparison.rows, timed=True))


def _shortfalls(section: Section) -> pd.Series:
    """The mean share by which whole solves fall short of the best that any method and tolerance reached."""
    comparison = section.comparison
    rows = comparison.having("merit").join(comparison.rows["seed"]).join(comparison.points, on="point")
    same = [name for name in comparison.axes if name not in section.swept_options]
    best = rows.groupby([*same, "unit", "seed"])["merit"].transform("max")
    rows["shortfall"] = (1 - rows["merit"] / best).fillna(0.0)
    return per_unit(rows, "shortfall").groupby(CELL).mean().clip(comparison.points["tol"].min() / 10)


def _errors(section: Section) -> pd.Series:
    """The geometric mean of each trial's worst gap or violation. Without an answer that is 1."""
    comparison = section.comparison
    rows = comparison.rows[comparison.rows["charged"].notna()]
    errors = rows[["gap", "violation"]].max(axis=1).fillna(1.0).clip(FINEST)
    return np.exp(per_unit(rows[KEYS].assign(log=np.log(errors)), "log").groupby(CELL).mean())


def precision(section: Section) -> Plot:
    """Time and iterations against the audited error that each tolerance led to. That is the geometric mean of the
    trials' worst gap or violation; or, of whole solves, the mean shortfall from the best answer to each instance."""
    comparison = section.comparison
    if "tol" not in section.swept_options:
        raise NothingToShow("it needs a sweep of tol")
    whole = section.measure == "solve"
    reached = _shortfalls(section) if whole else _errors(section)
    x_label = "shortfall from the best" if whole else "error reached"
    varied = [name for name in comparison.axes if name != "tol"]
    charts = []
    for name, (label, table) in _costs(section).items():
        table = comparison.named(table.assign(x=reached))
        charts.append(Chart(name, table, x_label, label, varied, log_x=True, log_y=True))
    if not charts:
        raise NothingToShow("no trial has a time")
    return Plot(charts, section.note(comparison.rows, timed=True))
