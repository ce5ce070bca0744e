"""The figures of how trials went, over their steps or their time. A docstring is the figure's caption."""

import numpy as np
import pandas as pd

from cranbench.bench.report import statistics
from cranbench.bench.report.comparison import CELL, KEYS, common, numbered, per_unit
from cranbench.bench.report.outcomes import WSR
from cranbench.bench.report.plots import Chart, NothingToShow, Plot
from cranbench.bench.report.sections import Section
from cranbench.bench.results import iterates_of, with_warm
from cranbench.problems.arrays import Array

ERRORS = (1e-12, 1e12)
"""The least and the most that is drawn."""


def _shared(steps: pd.DataFrame, pooled: bool = False) -> pd.DataFrame:
    """The steps of the cases on which every method has some."""
    trials = steps.loc[~steps.index.duplicated(), KEYS]
    return steps[steps.index.isin(common(trials.assign(scope=0) if pooled else trials).index)]


def _steps_with(section: Section, column: str, needed: str) -> pd.DataFrame:
    """Those that have a value in it. A part may lack the column altogether."""
    if column not in section.steps or section.steps[column].isna().all():
        raise NothingToShow(f"it needs {needed}")
    return section.steps.dropna(subset=column)


def _note(section: Section, steps: pd.DataFrame, timed: bool = False) -> str:
    return section.note(steps.loc[~steps.index.duplicated(), KEYS], timed)


def _held(steps: pd.DataFrame, x: str, y: str, grid: Array) -> pd.DataFrame:
    """Each trial's `y` at each `x` of the grid, held at its last value so that early finishers stay in the mean."""
    known = steps[[x, y]].astype(float).dropna()
    places = np.searchsorted(grid, known[x])
    wide = known[y].groupby([known.index, places]).last().unstack()
    trials = steps.loc[~steps.index.duplicated(), KEYS]
    values = wide.reindex(index=trials.index, columns=range(len(grid))).ffill(axis=1).to_numpy()
    repeated = trials.iloc[np.arange(len(trials)).repeat(len(grid))].reset_index(drop=True)
    return repeated.assign(x=np.tile(grid, len(trials)), y=values.ravel())


def _means(section: Section, held: pd.DataFrame) -> pd.DataFrame:
    """Of a quantity that is not negative."""
    table = section.comparison.named(statistics.estimates(per_unit(held, "y", ["x"])))
    return table.assign(mark="value", low=table["low"].clip(0))


def _counts(steps: pd.DataFrame) -> Array:
    """Every one of the first steps, where most happens, and a sample of the rest."""
    first, last = steps["step"].min(), steps["step"].max()
    grid = np.union1d(np.arange(35), np.linspace(0, last, 50).round()).astype(int)
    return grid[(first <= grid) & (grid <= last)]


def _times(first: float, last: float) -> Array:
    first = max(first, 1e-5)
    return np.geomspace(first, max(last, 2 * first), 60)


def _best(steps: pd.DataFrame) -> pd.Series:
    """A store from before there were other criteria has only the WSR."""
    return steps.get("best_utility", steps["best_wsr"]).astype(float).fillna(0.0)


def learning(section: Section) -> Plot:
    """The mean shortfall h at each step: missing energy as shares of the demands, plus fronthaul overload in nats."""
    steps = _steps_with(section, "stage", "trials that record their steps")
    steps = steps[(steps["stage"] == "feasibility") & steps["objective"].notna()]
    if steps.empty:
        raise NothingToShow("no trial had to search for a feasible start")
    steps = _shared(steps)
    table = _means(section, _held(steps, "step", "objective", _counts(steps)))
    return Plot([Chart("learning", table, "SCA step", "shortfall h", section.comparison.axes)], _note(section, steps))


def _quartiles(section: Section, held: pd.DataFrame) -> pd.DataFrame:
    """Over the units, each with the median of its errors. A curve begins where most of them have a point."""
    held = held.assign(y=held["y"].fillna(np.inf).clip(*ERRORS))
    units = held.groupby([*CELL, "x", "unit"])["y"].median().groupby([*CELL, "x"])
    spread = {"y": units.median(), "low": units.quantile(0.25), "high": units.quantile(0.75)}
    table = pd.DataFrame(spread | {"instances": units.count(), "mark": "value"})
    unknown = ERRORS[1] / 100
    table["high"] = table["high"].where(table["high"] < unknown, table["y"])
    return section.comparison.named(table[table["y"] < unknown])


def _errors(steps: pd.DataFrame) -> pd.DataFrame:
    """A row for each scored iterate of some steps of rate backends."""
    rows = iterates_of(steps.filter([*KEYS, "iterates"]))
    return rows.assign(error=rows[["gap", "violation"]].max(axis=1))


def inner(section: Section) -> Plot:
    """The first subproblem from a cold start: the larger of objective error and violation. Medians and quartiles.
    Where a backend's iterates could not be scored, it is the backend's own trace."""
    needed = "subproblems whose backends record their iterations"
    steps = _steps_with(section, "inner", needed)
    steps = steps[(steps["step"] == 0) & steps["gap"].notna()]
    scored = _errors(steps)
    scored = scored[scored.index.duplicated(keep=False)]
    claimed = steps.loc[~steps.index.isin(scored.index), [*KEYS, "inner"]].explode("inner").dropna(subset="inner")
    claimed = claimed.assign(iteration=claimed.groupby(level=0).cumcount(), error=claimed["inner"].astype(float))
    steps = pd.concat([scored, claimed]).rename(columns={"iteration": "step"})
    if steps.empty:
        raise NothingToShow(f"it needs {needed}")
    steps = _shared(steps)
    table = _quartiles(section, _held(steps, "step", "error", _counts(steps)))
    chart = Chart("inner", table, "inner iteration", "relative error", section.comparison.axes, log_y=True)
    return Plot([chart], _note(section, steps))


def error(section: Section) -> Plot:
    """The larger of a subproblem's objective error and violation against time, as the harness scores the iterates.
    Medians and quartiles, over the steps that every backend was given."""
    needed = "subproblems whose backends were watched"
    _steps_with(section, "iterates", needed)
    steps = with_warm(section.steps).dropna(subset=["iterates", "gap"])
    steps = steps[steps["entry"].isin(section.rivals)]
    shared = common(steps[KEYS].assign(case=numbered(steps[["case", "step"]])).reset_index(drop=True))
    steps = steps.iloc[shared.index]
    if steps.empty:
        raise NothingToShow(f"it needs {needed}")
    charts = []
    for warm, own in steps.groupby("warm"):
        held = []
        for _, rows in _errors(own.reset_index(drop=True)).groupby(CELL):
            held.append(_held(rows, "seconds", "error", _times(rows["seconds"].min(), rows["seconds"].max())))
        name = "warm" if warm else "cold"
        labels = "time (s)", f"relative error, {name} start"
        table = _quartiles(section, pd.concat(held))
        charts.append(Chart(name, table, *labels, section.comparison.axes, log_x=True, log_y=True))
    return Plot(charts, _note(section, steps, timed=True))


def outer(section: Section) -> Plot:
    """The mean weighted sums of air and delivered rates over the SCA steps, with blocks at or below ε switched off."""
    steps = _shared(_steps_with(section, "air_wsr", "trials that record their steps"))
    steps = steps.assign(step=steps.groupby(level=0).cumcount() + 1)
    charts = []
    for name, column in {"air": "air_wsr", "delivered": "wsr"}.items():
        table = _means(section, _held(steps, "step", column, _counts(steps)))
        charts.append(Chart(name, table, "SCA step", f"{name} {WSR}", section.comparison.axes, log_x=True))
    return Plot(charts, _note(section, steps))


def gaps(section: Section) -> Plot:
    """The worst objective gap and violation at each step, over all settings."""
    steps = _shared(_steps_with(section, "gap", "subproblems that were solved"), pooled=True)
    comparison = section.comparison
    tolerance = pd.DataFrame({"method": [""], "mark": "tolerance", "y": steps["tol"].max()})
    charts = []
    for column, label in {"gap": "relative objective gap", "violation": "violation"}.items():
        values = steps[["entry", "unit"]].assign(point=0, x=steps["step"], y=steps[column].abs().clip(1e-9))
        worst = values.groupby([*CELL, "x"]).agg(y=("y", "max"), instances=("unit", "nunique"))
        table = comparison.named(worst).drop(columns=comparison.axes).assign(mark="value")
        charts.append(Chart(column, pd.concat([table, tolerance]), "SCA step", label, log_y=True))
    return Plot(charts, _note(section, steps))


def anytime(section: Section) -> Plot:
    """Mean WSR of the best feasible solution so far, against time. A trial without one counts as 0.
    A power is shown as the least that any method found, over its own."""
    if "best_wsr" not in section.steps:
        raise NothingToShow("it needs whole solves that record their steps, which batches and stored answers do not")
    steps = section.steps[[*KEYS, "seconds"]].assign(best=_best(section.steps))
    label = section.utility.worded(WSR)
    if section.quantities.rule.lower_is_better:
        least = steps["best"].where(steps["best"] > 0).groupby(steps["case"].to_numpy()).transform("min")
        steps["best"] = np.where(steps["best"] > 0, 100 * least / steps["best"], 0.0)
        label = f"least {section.utility.words} found, over its own (%)"
    trials = section.traced
    starts = trials.loc[trials["time_limit"].notna(), KEYS].assign(seconds=0.0, best=0.0)
    grid = _times(steps["seconds"].min(), steps["seconds"].max())
    steps = _shared(pd.concat([starts, steps]))
    table = _means(section, _held(steps, "seconds", "best", grid))
    label += " on the estimate" if section.estimated else ""
    chart = Chart("anytime", table, "time (s)", label, section.comparison.axes, log_x=True)
    return Plot([chart], _note(section, steps, timed=True))


def bounds(section: Section) -> Plot:
    """The proved upper bound and the best solution against time, as shares of the final bound."""
    needed = "a method that proves bounds as it goes, such as brb"
    steps = _steps_with(section, "upper_bound", needed)
    steps = _shared(steps[steps["upper_bound"] > 0])
    if steps.empty:
        raise NothingToShow(f"it needs {needed}")
    final = steps["upper_bound"].groupby(level=0).transform("last")
    grid = _times(steps["seconds"].groupby(level=0).min().max(), steps["seconds"].max())
    sides = []
    for mark, values in {"value": _best(steps), "bound": steps["upper_bound"]}.items():
        held = _held(steps.assign(share=100 * values / final), "seconds", "share", grid)
        sides.append(_means(section, held).assign(mark=mark))
    labels = "time (s)", "share of the final bound (%)"
    chart = Chart("bounds", pd.concat(sides), *labels, section.comparison.axes, log_x=True)
    # The other methods prove nothing, so that their absence needs no word.
    return Plot([chart], section.note(section.traced, timed=True))
