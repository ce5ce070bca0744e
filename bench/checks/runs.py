"""Hold one run of a study to another."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from cranbench.bench.checks.finding import Finding, mean_wsr, within
from cranbench.bench.checks.speed import Ratios, ratios
from cranbench.bench.report import axes
from cranbench.bench.report.comparison import scored
from cranbench.bench.results import Results, by_criterion, read
from cranbench.problems.criteria import CRITERIA, DEFAULT
from cranbench.problems.errors import InputError


def _magnitudes(results: Results, keys: pd.Series) -> dict[str, float]:
    """What the gap of each trial's first subproblem is relative to."""
    trials = results.frame[results.frame["key"].isin(keys)]
    traces = zip(trials["key"], results.traces(trials), strict=True)
    return {key: trace[0]["magnitude"] for key, trace in traces if trace}


def _subproblems(method: str, part: str, pairs: pd.DataFrame, magnitudes: dict[str, float]) -> Iterator[Finding]:
    """The first subproblem of a trial is fixed by its seed, so its optimum must not move."""
    for row in pairs.dropna(subset=["objective_old", "objective"]).itertuples():
        allowed = (row.tol + getattr(row, "tol_old", row.tol)) * magnitudes[row.key_old]
        case = f"{part}: {row.instance}, N = {row.rrhs}, seed {row.seed}"
        yield within(method, case, "objective", row.objective_old, row.objective, allowed)


def _methods(results: Results) -> dict[tuple[str, str], tuple[str, str, str]]:
    """Who each method of each part is."""
    rows = results.plan.to_dict("records")
    return {(row["part"], row["method"]): (row["part"], row["plain_scheme"], row["plain_solver"]) for row in rows}


def _as_now_called(earlier: Results, later: Results) -> list[str]:
    """The method of each earlier trial, by its label in the later run. One that is not there keeps its own."""
    now = _methods(later)
    labels = {identity: label for (_, label), identity in now.items()}
    renamed = {key: labels.get(who, key[1]) for key, who in _methods(earlier).items() if now.get(key) != who}
    trials = zip(earlier.frame["part"], earlier.frame["method"], strict=True)
    return [renamed.get((part, label), label) for part, label in trials]


def _pairs(later: Results, earlier: Results) -> pd.DataFrame:
    """Each earlier trial, whose columns end in `_old`, with the later one beside it."""
    folder, baseline = later.folder, earlier.folder
    new = scored(later.frame)
    old = scored(earlier.frame).assign(method=_as_now_called(earlier, later))
    place = list(old.columns[: old.columns.get_loc("method") + 1])
    old = old.loc[earlier.trials.index].reindex(columns=old.columns.union(["evaluations"], sort=False))
    if missing := [key for key in place if key not in new]:
        raise InputError(f"{baseline} sweeps '{missing[0]}', but {folder} does not")
    pairs = old.merge(new, on=place, how="left", suffixes=("_old", ""))
    if pairs["status"].isna().all():
        raise InputError(f"{folder} and {baseline} have no trial in common: parts, methods and seeds must match")
    return pairs


def _independent(rows: pd.DataFrame, columns: list[str]) -> list[np.ndarray]:
    """Those `columns`, with the draws of each set-up as one."""
    values = rows[columns]
    if "setup" in rows:
        files = rows["instance"].str.rpartition("/")[0]
        means = values.groupby([files, rows["setup"]]).mean()
        values = pd.concat([values[rows["setup"].isna()], means])
    return [values[name].to_numpy() for name in columns]


def _utilities(method: str, part: str, pairs: pd.DataFrame) -> Iterator[Finding]:
    """A finding for each unit. What is no rate may span decades, so it counts as a share of the baseline's merit."""
    for unit, rows in pairs.groupby(pd.Series(by_criterion(pairs, "unit"), pairs.index), sort=False):
        if unit == DEFAULT.unit:
            yield mean_wsr(method, part, *_independent(rows, ["merit_old", "merit"]))
        elif len(known := rows[rows["merit_old"] > 0]):
            (shares,) = _independent(known.assign(share=known["merit"] / known["merit_old"]), ["share"])
            finding = mean_wsr(method, part, np.ones(len(shares)), shares)
            yield replace(finding, quantity=f"{CRITERIA[known['criterion'].iloc[0]].quantity} against the baseline")


def _accuracy(pairs: pd.DataFrame, earlier: Results) -> Iterator[Finding]:
    """Every trial of the baseline must be in the later run, and as often solved."""
    for (part, measure, method), rows in pairs.groupby(["part", "measure", "method"], sort=False):
        both = rows.dropna(subset="status")
        yield within(method, part, "trials", len(rows), len(both), 0)
        before = int(both["solved_old"].sum())
        after = int(both["solved"].sum())
        # A subproblem must always be solved; among whole solves, one in twenty may flip.
        allowed = 0 if measure == "subproblem" else len(both) // 20
        yield Finding(method, part, "solved", after >= before - allowed, before, after, allowed)
        if measure == "subproblem":
            yield from _subproblems(method, part, both, _magnitudes(earlier, both["key_old"]))
        elif measure == "solve":
            yield from _utilities(method, part, both.dropna(subset=["merit_old", "merit"]))


def _speed(pairs: pd.DataFrame, earlier: Results) -> Iterator[Ratios]:
    """At each swept setting apart, so that a slowdown at one size is not lost among the others."""
    solved = pairs[pairs["solved"].eq(True) & pairs["solved_old"]]
    for part in earlier.description["parts"]:
        own = solved[solved["part"] == part["name"]]
        for (method, *values), rows in own.groupby(["method", *part["sweep"]], sort=False):
            swept = zip(part["sweep"], values, strict=True)
            setting = [f"{axes.column_name(key)}={axes.as_text(axes.in_usual_units(key, each))}" for key, each in swept]
            yield ratios(method, " ".join([part["name"], *setting]), rows)


def compare_runs(folder: Path, baseline: Path) -> tuple[list[Finding], list[Ratios]]:
    earlier = read(baseline, with_rates=False)
    pairs = _pairs(read(folder, with_rates=False), earlier)
    return list(_accuracy(pairs, earlier)), list(_speed(pairs, earlier))
