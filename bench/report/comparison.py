"""The one table behind every mark, order, curve, interval and sentence of a report.

It settles three things. Its columns number them:

- `entry`, who is compared. Methods are numbered by their plain names, so no label or order decides a tie.
- `case`, on what: an instance from one seed at one `point` of the axes. A case counts only if all methods have an
  outcome on it. A failure or a skip is an outcome; a trial that was declined, unavailable or not yet run is none.
- `unit`, what is independent: a scenario's seed, or else a file, a draw or a set-up, whose trials are averaged.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cranbench.bench.report.digits import counted, listed
from cranbench.bench.report.quantities import WATTS, in_dbm
from cranbench.bench.report.statistics import SHIFT
from cranbench.bench.store import DRAWS_EACH
from cranbench.problems.arrays import Array
from cranbench.problems.audit import FEASIBLE
from cranbench.problems.criteria import CRITERIA

CELL = ["point", "entry"]
"""What a row of a summary, or a point of a curve, is about."""
KEYS = ["scope", "case", "point", "entry", "unit"]


def proved_infeasible(frame: pd.DataFrame) -> pd.Series:
    """The trials whose instance has no solution. That a subproblem has none says nothing of the instance."""
    return frame["status"].isin(["infeasible"]) & ~frame["measure"].isin(["subproblem"])


def scored(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with what each trial counts as.

    One with an `outcome` has `delivered` its utility and `harvested_mw`, or 0 without a solution. Where the utility is
    a power, that is in dBm, and missing without a solution. Its `merit` is always 0 then, and more is better. Unless it
    is `solved`, the seconds `charged` are its limit. A stored solution has no time, nor has a proof of infeasibility.
    """
    outcome = ~frame["status"].isin(["declined", "unavailable"])
    whole = frame["measure"].isin(["solve"])
    ended = frame["status"].isin(["converged", "optimal"]) | (whole & frame["status"].isin(["iteration_limit"]))
    solved = ended & (~whole | (frame["violation"] <= FEASIBLE))
    has_rate = outcome & ~frame["measure"].isin(["energy"])
    limit = frame["time_limit"].astype(float).replace(np.inf, frame["seconds"].max())
    charged = frame["seconds"].where(solved, limit.where(outcome & ~proved_infeasible(frame)))
    delivered = merit = frame["utility"].fillna(0.0).where(has_rate)
    if "criterion" in frame:
        for name in frame["criterion"].unique():
            if (criterion := CRITERIA[name]).lower_is_better:
                own, utility = has_rate & frame["criterion"].eq(name), frame["utility"]
                merit = merit.mask(own, criterion.merit(utility).fillna(0.0))
                delivered = delivered.mask(own, in_dbm(utility) if criterion.unit == WATTS else utility)
    return frame.assign(
        outcome=outcome,
        solved=solved,
        delivered=delivered,
        merit=merit,
        power_dbm=in_dbm(frame.get("power", np.nan)),
        delivered_wsr=frame["wsr"].fillna(0.0).where(has_rate),
        air=frame["air_wsr"].fillna(0.0).where(has_rate),
        harvested_mw=1e3 * frame["harvested"].fillna(0.0).where(outcome),
        charged=charged,
        log_time=np.log1p(charged / SHIFT),
    )


def numbered(keys: pd.DataFrame) -> Array:
    """Equal rows get the same number, in the order of their first appearance."""
    numbers = np.zeros(len(keys), int)
    for _, values in keys.items():
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        if len(distinct) > 1:
            numbers = pd.factorize(numbers * len(distinct) + codes)[0] if numbers.any() else codes
    return numbers


def _where(rows: pd.DataFrame, chosen: Array | pd.Series) -> pd.DataFrame:
    """Mostly all are chosen, and a million rows are then not copied."""
    return rows if chosen.all() else rows[chosen]


def common(rows: pd.DataFrame) -> pd.DataFrame:
    """Those of the cases that every entry of their `scope` has.

    Where there is no such case, the entries with the fewest are left out in turn.
    """
    while len(rows):
        scope, case, entry = (rows[name].to_numpy() for name in ("scope", "case", "entry"))
        shape = (scope.max() + 1, entry.max() + 1)
        counts = np.bincount(scope * shape[1] + entry, minlength=math.prod(shape)).reshape(shape)
        shared = np.bincount(case)[case] >= np.count_nonzero(counts, axis=1)[scope]
        if shared.all():
            break
        lacking = np.bincount(scope, shared)[scope] == 0
        if not lacking.any():
            return rows[shared]
        fewest = np.where(counts > 0, counts, np.inf).argmin(axis=1)
        rows = rows[~(lacking & (entry == fewest[scope]))]
    return rows


def _means(rows: pd.DataFrame, column: str, keys: list[str]) -> pd.Series:
    """What `groupby(keys)` gives for the values that `column` has, in a quarter of its time on a million groups."""
    rows = rows[[*keys, column]]
    rows = _where(rows, rows.drop(columns=KEYS, errors="ignore").notna().all(axis=1))
    codes, levels = [], []
    for key in keys:
        if key in KEYS:
            code = rows[key].to_numpy(int)
            level = pd.RangeIndex(code.max(initial=0) + 1)
        else:
            code, level = pd.factorize(rows[key], sort=True)
        codes.append(code)
        levels.append(level)
    groups = np.ravel_multi_index(codes, [max(len(level), 1) for level in levels])
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    sums = np.add.reduceat(rows[column].to_numpy(float)[order], starts)
    firsts = order[starts]
    index = pd.MultiIndex(levels, [code[firsts] for code in codes], names=keys, verify_integrity=False)
    return pd.Series(sums / np.diff(starts, append=len(order)), index, name=column, copy=False)


def per_unit(rows: pd.DataFrame, column: str, by: Sequence[str] = ()) -> pd.Series:
    """The mean over seeds and a set-up's draws, for each point, entry and unit that has a value."""
    return _means(rows, column, [*CELL, *by, "unit"])


@dataclass(frozen=True)
class Comparison:
    """The trials of one part.

    Attributes:
        points: the values of the axes at each point.
        methods: for each entry its label `method`, its `plain_` names, and its `position` in the study.
        planned: how many trials each point and entry should have.
        instances: how many units each point should have.
        trials: all that have finished, scored and numbered. Methods must share their cases within a `scope`.
        noun: what a unit is called.
    """

    points: pd.DataFrame
    methods: pd.DataFrame
    planned: pd.Series
    instances: pd.Series
    trials: pd.DataFrame
    noun: str

    @classmethod
    def of(
        cls, trials: pd.DataFrame, plan: pd.DataFrame, axes: pd.DataFrame, drawn: bool, by_instance: bool
    ) -> "Comparison":
        """`trials` name their `plan_row`, and the rows of the `plan` have the `axes`.

        `drawn` says that a seed draws the instance. The scope is a point, unless the methods go `by_instance`.
        """
        methods = plan.drop_duplicates("method").filter(regex="^(plain_)?(method|scheme|solver|options|lacks)$")
        methods = methods.assign(position=range(len(methods)))
        methods = methods.sort_values(["plain_method", "position"], ignore_index=True).rename_axis("entry")
        entries = pd.Series(methods.index, methods["method"])

        plan = plan.loc[axes.index].assign(point=numbered(axes))
        plan["entry"] = plan["method"].map(entries)
        points = axes.set_axis(plan["point"]).groupby("point").head(1)
        plan["file"] = numbered(plan[["instance"]])

        trials = scored(trials)
        for name in ("point", "entry", "file"):
            trials[name] = trials["plan_row"].map(plan[name])
        draws_each = plan.reindex(columns=[DRAWS_EACH])[DRAWS_EACH]
        units = trials.filter(["seed"] if drawn else ["file", "draw"])
        cases = ["unit", "point"] if drawn else ["unit", "point", "seed"]
        if draws_each.notna().any():
            units = units.assign(draw=trials["setup"].fillna(trials["draw"]))
            cases.append("draw")
        trials["unit"] = numbered(units)
        trials["case"] = numbered(trials[cases])
        trials["scope"] = trials["unit" if by_instance else "point"]

        planned = plan.groupby(CELL)["planned"].sum()
        if drawn:
            instances = planned.groupby("point").max()
        else:
            places = plan.drop_duplicates("place")
            draws = places.reindex(columns=["draws"])["draws"].fillna(1) / draws_each[places.index].fillna(1)
            instances = draws.groupby(places["point"]).sum().astype(int)
        noun = "set-up" if draws_each.notna().all() else "instance"
        return cls(points, methods, planned, instances, trials, noun)

    @property
    def axes(self) -> list[str]:
        return list(self.points.columns)

    def worded(self, text: str) -> str:
        """With its word for a unit."""
        if self.noun == "instance":
            return text
        return text.replace("an instance", "a set-up").replace("instance", "set-up").replace("Instance", "Set-up")

    @property
    def labels(self) -> pd.Series:
        return self.methods["method"]

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The trials that are compared."""
        return common(_where(self.trials, self.trials["outcome"]))

    def having(self, column: str, rows: pd.DataFrame | None = None, pooled: bool = False) -> pd.DataFrame:
        """The `KEYS` and `column` of the compared trials, or of some `rows` of them, where all methods have a value.

        Each point has its own methods, unless the points are `pooled`.
        """
        rows = (self.rows if rows is None else rows)[[*KEYS, column]]
        rows = _where(rows, rows[column].notna())
        return common(rows.assign(scope=0) if pooled else rows)

    def values(self, column: str, rows: pd.DataFrame | None = None) -> pd.Series:
        """One for each point, entry and unit."""
        return per_unit(self.having(column, rows), column)

    def side_by_side(self, column: str, rows: pd.DataFrame | None = None) -> pd.DataFrame:
        """Over all points: a row for each point and unit, a column for each method, and no value missing."""
        rows = self.having(column, rows, pooled=True)
        values = _means(rows, column, ["point", "unit", "entry"])
        labels = self.labels[np.flatnonzero(np.bincount(rows["entry"]))].tolist()
        index = values.index[:: max(len(labels), 1)].droplevel("entry")
        return pd.DataFrame(values.to_numpy().reshape(len(index), len(labels)), index, labels)

    def in_order(self, labels: Sequence[str] | pd.Index) -> list[str]:
        """As the study lists them."""
        return [each for each in self.methods.sort_values("position")["method"] if each in labels]

    def named(self, table: pd.DataFrame) -> pd.DataFrame:
        """`table`, in the study's order, with the axes and `method` in the place of its index of `CELL`."""
        table = table.reset_index().join(self.methods[["method", "position"]], on="entry")
        table = table.sort_values(["point", "position"], kind="stable").join(self.points, on="point")
        front = [*self.axes, "method"]
        others = table.columns.difference([*front, *CELL, "position"], sort=False)
        return table[[*front, *others]].reset_index(drop=True)

    def coverage(self, rows: pd.DataFrame) -> list[str]:
        """Sentences on what a comparison of `rows` leaves out, if anything."""
        if len(rows) == self.planned.sum():
            return []
        cells = rows.groupby(CELL).size()
        sentences = []
        shared = len(rows[["point", "unit"]].drop_duplicates())
        planned = max(shared, self.instances.sum())
        if shared < planned:
            where = ", counted at each setting" if len(self.points) > 1 else ""
            sentences.append(f"Over the {shared:,} of {counted(planned, self.noun)} that the methods share{where}.")
        elif cells.lt(self.planned[cells.index]).any():
            sentences.append(f"Over the {'draws' if self.noun == 'set-up' else 'seeds'} that the methods share.")
        points = cells.groupby("entry").size().reindex(self.methods.index, fill_value=0)
        if absent := self.in_order(self.labels[points == 0].tolist()):
            sentences.append(f"Left out, for want of shared values: {listed(absent)}.")
        if partly := self.in_order(self.labels[points.between(1, rows["point"].nunique() - 1)].tolist()):
            sentences.append(f"Left out at some settings: {listed(partly)}.")
        return sentences

    @cached_property
    def batched(self) -> list[int]:
        """The entries that were timed by the batch. Their draws share one measurement, which has no spread."""
        trials = self.trials
        if "batch" not in trials:
            return []
        return sorted(trials.loc[trials["batch"].notna() & trials["seconds"].notna(), "entry"].unique())

    @cached_property
    def processors(self) -> list[str]:
        """Those on which the compared times were taken."""
        return sorted(self.rows.loc[self.rows["charged"].notna(), "cpu"].drop_duplicates().dropna())

    @cached_property
    def times_compare(self) -> bool:
        """Whether on each case all methods were timed on one kind of processor."""
        if len(self.processors) < 2:
            return True
        timed = self.rows.loc[self.rows["charged"].notna(), ["case", "cpu"]]
        return bool(timed.groupby("case")["cpu"].nunique().max() == 1)
