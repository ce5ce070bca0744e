"""Methods on the suite, against its best known solutions and proved bounds."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cranbench.bench.suite.catalogue import beats

LEVELS = (95, 99)
"""Per cent of the best known utility."""
TIMES = [f"seconds_{level}" for level in LEVELS]
SCORE_COLUMNS = ["instance", "method", "source", "wsr", *TIMES, "family"]
SCORE_COLUMNS += ["best_known_wsr", "upper_bound", "share", "gap", "criterion", "utility", "best_known_utility"]
RECORD_COLUMNS = ["instance", "method", "seed", "new_wsr", "best_known_wsr", "message"]
RECORD_COLUMNS += ["new_utility", "best_known_utility"]
Members = Sequence[Mapping[str, Any]]


def geometric_mean(values: pd.Series) -> float:
    """NaN if one is missing."""
    return float(np.exp(np.log(np.maximum(values.to_numpy(float), 1e-9)).mean()))


def upgraded(member: Mapping[str, Any]) -> dict[str, Any]:
    """A store's description of an instance. Stores from before there were other criteria have only the WSR."""
    return {"criterion": "wsr", "best_known_utility": member["best_known_wsr"], **member}


def _best_so_far(step: Mapping[str, Any]) -> float:
    """Some of those stores' steps have only the WSR too."""
    return step.get("best_utility", step.get("best_wsr")) or 0.0


def _facts(members: Members) -> pd.DataFrame:
    names = ["family", "criterion", "best_known_wsr", "best_known_utility", "upper_bound"]
    return pd.DataFrame(members).set_index("name")[names]


def _as_wsr(utility: pd.Series, criterion: pd.Series) -> pd.Series:
    """For the columns that are named for the WSR. They are empty where the contest is another."""
    return utility.where(criterion == "wsr")


def _seconds_to(utility: float, trial: Any, trace: list[dict[str, Any]]) -> float:
    """When the best solution so far first reached `utility`: infinite if never, and NaN for a trial without a time."""
    if np.isnan(trial.charged):
        return np.nan
    reached = (step["seconds"] for step in trace if _best_so_far(step) >= utility)
    return next(reached, trial.seconds if trial.delivered >= utility else np.inf)


def shipped(members: Members, ran: Mapping[str, str]) -> dict[str, str]:
    """The methods whose rates come with the suite, unless they `ran`. Both map a label to a plain name."""
    names = dict.fromkeys(name for member in members for name in member["rates"] if name not in ran.values())
    return {f"{name} (shipped)" if name in ran else name: name for name in names}


def scores(
    trials: pd.DataFrame, traces: Iterable[list[dict[str, Any]]], members: Members, others: Mapping[str, str]
) -> pd.DataFrame:
    """A row for each trial, and for each rate of the `others` that are `shipped`. Those have no times."""
    known = {each["name"]: each for each in members}
    rows = [
        {"instance": trial.instance, "method": trial.method, "source": "this run", "utility": trial.delivered}
        | {
            f"seconds_{level}": _seconds_to(level / 100 * known[trial.instance]["best_known_utility"], trial, trace)
            for level in LEVELS
        }
        for trial, trace in zip(trials.itertuples(), traces, strict=True)
    ]
    labels = {name: label for label, name in others.items()}
    rows += [
        {"instance": name, "method": labels[method], "source": "shipped", "utility": np.nan if rate is None else rate}
        for name, member in known.items()
        for method, rate in member["rates"].items()
        if method in labels
    ]
    frame = pd.DataFrame(rows, columns=["instance", "method", "source", "utility", *TIMES])
    frame = frame.join(_facts(members), on="instance")
    frame["wsr"] = _as_wsr(frame["utility"], frame["criterion"])
    frame["share"] = 100 * frame["utility"] / frame["best_known_utility"]
    frame["gap"] = 100 - 100 * frame["utility"] / frame["upper_bound"]
    return frame[SCORE_COLUMNS]


def _standing(rows: pd.DataFrame, instances: int) -> dict[str, Any]:
    """Of one method in one family. With several seeds, an instance is covered or reached only if it is by all."""
    taken = rows.dropna(subset="utility").groupby("instance")
    standing = {"source": rows["source"].iloc[0], "instances": instances, "attempted": taken.ngroups}
    standing |= {"covered": int((taken["utility"].min() > 0).sum())}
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
    sizes = pd.DataFrame(members).groupby("family", sort=False).size()
    tables = []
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
    table = trials[["instance", "method", "seed", "message"]].join(_facts(members), on="instance")
    table["new_utility"] = trials["delivered"]
    table["new_wsr"] = _as_wsr(table["new_utility"], table["criterion"])
    return table.loc[beats(table["new_utility"], table["best_known_utility"]), RECORD_COLUMNS]


def overview(table: pd.DataFrame) -> pd.DataFrame:
    """The ranking with a row for each family and a column for each method, where it attempts the whole family."""
    wide = table.dropna(subset="rank").pivot(index="family", columns="method", values="percent_of_best")
    return wide.reindex(index=table["family"].unique(), columns=table["method"].unique()).dropna(axis=1, how="all")
