"""Methods on the suite, against its best known solutions and proved bounds."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cranbench.bench.report.statistics import geometric_mean
from cranbench.bench.suite.catalogue import beats

LEVELS = (95, 99)
"""Per cent of the best known WSR."""
Members = Sequence[Mapping[str, Any]]


def _seconds_to(wsr: float, trial: Any, trace: list[dict[str, Any]]) -> float:
    """When the best solution so far first reached `wsr`: infinite if never, and NaN for a trial without a time."""
    if np.isnan(trial.charged):
        return np.nan
    reached = (step["seconds"] for step in trace if (step.get("best_wsr") or 0.0) >= wsr)
    return next(reached, trial.seconds if trial.delivered >= wsr else np.inf)


def scores(trials: pd.DataFrame, traces: Iterable[list[dict[str, Any]]], members: Members) -> pd.DataFrame:
    """A row for each trial, and for each shipped rate of a method that did not run. Those have no times."""
    known = {each["name"]: each for each in members}
    rows = [
        {"instance": trial.instance, "method": trial.method, "source": "this run", "wsr": trial.delivered}
        | {
            f"seconds_{level}": _seconds_to(level / 100 * known[trial.instance]["best_known_wsr"], trial, trace)
            for level in LEVELS
        }
        for trial, trace in zip(trials.itertuples(), traces, strict=True)
    ]
    ran = set(trials["method"])
    rows += [
        {"instance": name, "method": method, "source": "shipped", "wsr": np.nan if wsr is None else wsr}
        for name, member in known.items()
        for method, wsr in member["rates"].items()
        if method not in ran
    ]
    facts = pd.DataFrame(members).set_index("name")[["family", "best_known_wsr", "upper_bound"]]
    frame = pd.DataFrame(rows).join(facts, on="instance")
    return frame.assign(
        share=100 * frame["wsr"] / frame["best_known_wsr"], gap=100 - 100 * frame["wsr"] / frame["upper_bound"]
    )


def _standing(rows: pd.DataFrame, instances: int) -> dict[str, Any]:
    """Of one method in one family. With several seeds, an instance is covered or reached only if it is by all."""
    taken = rows.dropna(subset="wsr").groupby("instance")
    standing = {"source": rows["source"].iloc[0], "instances": instances, "attempted": taken.ngroups}
    standing |= {"covered": int((taken["wsr"].min() > 0).sum())}
    standing |= {"percent_of_best": taken["share"].mean().mean(), "gap_percent": taken["gap"].mean().mean()}
    for level in LEVELS:
        # A mean over the instances that were reached would favour a method that reaches only the easy ones.
        times = taken[f"seconds_{level}"].agg(geometric_mean).astype(float).dropna().tolist()
        standing[f"reached_{level}"] = int((taken["share"].min() >= level).sum())
        standing[f"seconds_{level}"] = np.median(times) if times and np.isfinite(np.median(times)) else np.nan
    return standing


def ranking(frame: pd.DataFrame, members: Members) -> pd.DataFrame:
    """A row for each family and each method that attempts some of it, the best first.

    Only methods that attempt every instance of a family get a rank in it, since the others may have left the hard ones.
    """
    sizes, tables = pd.DataFrame(members).groupby("family", sort=False).size(), []
    for family, size in {"all": len(members), **sizes}.items():
        own = frame if family == "all" else frame[frame["family"] == family]
        rows = [{"method": method} | _standing(rows, size) for method, rows in own.groupby("method", sort=False)]
        if rows := [row for row in rows if row["attempted"] or family == "all"]:
            table = pd.DataFrame(rows)
            ranks = (
                table["percent_of_best"].where(table["attempted"] == size).round(2).rank(method="min", ascending=False)
            )
            table.insert(0, "rank", ranks)
            table.insert(0, "family", family)
            tables.append(table.sort_values(["rank", "percent_of_best"], ascending=[True, False], kind="stable"))
    return pd.concat(tables, ignore_index=True)


def records(trials: pd.DataFrame, members: Members) -> pd.DataFrame:
    """The trials that beat the best known solution. Their message names the saved file."""
    best = trials["instance"].map({each["name"]: each["best_known_wsr"] for each in members})
    table = trials.assign(best_known_wsr=best, new_wsr=trials["delivered"])
    return table.loc[
        beats(table["delivered"], best), ["instance", "method", "seed", "new_wsr", "best_known_wsr", "message"]
    ]


def overview(table: pd.DataFrame) -> pd.DataFrame:
    """The ranking's WSR with a row for each family and a column for each method, where it attempts the whole family."""
    wide = table.dropna(subset="rank").pivot(index="family", columns="method", values="percent_of_best")
    return wide.reindex(index=table["family"].unique(), columns=table["method"].unique()).dropna(axis=1, how="all")
