"""The tables of a part, in plain keys. All but the lists of failures are over the trials that are compared."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from cranbench.bench.compare import CUT_SHORT
from cranbench.bench.report import statistics
from cranbench.bench.report.axes import SIZES
from cranbench.bench.report.comparison import CELL, KEYS, Comparison, per_unit, proved_infeasible
from cranbench.bench.report.quantities import Quantity
from cranbench.bench.results import Results
from cranbench.bench.turns import within
from cranbench.problems.arrays import Array
from cranbench.problems.audit import FEASIBLE
from cranbench.problems.criteria import Criterion
from cranbench.solvers.backends.interface import LIMITED

PERCENTILES = (5, 50)
AT_A_LIMIT = ("iteration_limit", "time_limit", "timeout", "out_of_memory")
TABLE_II = {"alg1": 3.0, "alg1-accel": 3.0, "alg2": 1.0, "ipm": 7.0, "fp-ipm": 4.5, "brb": 4.5}
"""The highest power of N in each of the paper's complexity bounds."""


def _counts(comparison: Comparison) -> pd.DataFrame:
    """Of all finished trials, compared or not."""
    trials = comparison.trials
    kinds = {
        "trials": True,
        "solved": trials["solved"],
        "declined": trials["status"].isin(["declined"]),
        "limited": trials["status"].isin(AT_A_LIMIT),
        "contended": trials["contended"].eq(True),
    }
    counts = trials[CELL].assign(**kinds).groupby(CELL).sum()
    return counts.reindex(comparison.planned.index, fill_value=0)


def _over_units(comparison: Comparison, column: str, *names: str) -> pd.DataFrame:
    return comparison.values(column).groupby(CELL).agg(list(names))


def _times(comparison: Comparison) -> tuple[pd.Series, dict[str, pd.Series]]:
    """The mean, and the quartiles of the methods that were not timed by the batch."""
    logs = comparison.values("log_time").groupby(CELL)
    quartiles = {}
    for percent in (25, 50, 75):
        seconds = statistics.as_seconds(logs.quantile(percent / 100))
        quartiles[f"seconds_p{percent}"] = seconds.drop(comparison.batched, level="entry", errors="ignore")
    return statistics.as_seconds(logs.mean()), quartiles


def summary(comparison: Comparison, subproblems: bool, further: dict[str, pd.Series]) -> pd.DataFrame:
    """A row for each point and method. The `further` columns come last."""
    counts = _counts(comparison)
    rows = comparison.rows.groupby(CELL)
    wsr = _over_units(comparison, "delivered_wsr", "mean", "sem")
    utility = _over_units(comparison, "delivered", "mean", "sem")
    iterations = _over_units(comparison, "iterations", "mean", "median")
    harvested = _over_units(comparison, "harvested_mw", "mean")["mean"]
    seconds, quartiles = _times(comparison)
    columns = {
        "trials": counts["trials"],
        "solved": counts["solved"],
        "declined": counts["declined"] if counts["declined"].any() else np.nan,
        "wsr": wsr["mean"],
        "wsr_error": wsr["sem"],
        "seconds": seconds,
        "setup_seconds": _over_units(comparison, "setup_seconds", "mean")["mean"],
        "steps": _over_units(comparison, "steps", "mean")["mean"],
        "iterations": iterations["mean"],
        "gap": rows["gap"].max(),
        "violation": rows["violation"].max(),
        "harvested_mw": harvested.where(harvested > 0),
        "peak_mb": rows["peak_mb"].max(),
        "contended": counts["contended"],
        "utility": utility["mean"],
        "utility_error": utility["sem"],
        "planned": comparison.planned,
        "instances": rows["unit"].nunique().reindex(counts.index, fill_value=0),
        "limited": counts["limited"],
        "iterations_median": iterations["median"],
        "iterations_max": rows["iterations"].max(),
        "gap_mean": _over_units(comparison, "gap", "mean")["mean"],
    }
    columns |= quartiles
    if subproblems:
        air = _over_units(comparison, "air", "mean", "sem")
        columns |= {"air_wsr": air["mean"], "air_wsr_error": air["sem"]}
    if "evaluations" in comparison.rows:
        # Only some backends use our dual, which must take no instance from the others.
        columns["evaluations"] = per_unit(comparison.rows, "evaluations").groupby(CELL).mean()
    return comparison.named(pd.DataFrame(columns | further, counts.index))


def with_proofs(comparison: Comparison) -> pd.DataFrame:
    """The compared trials. What one method has proved `infeasible` is so for all."""
    rows = comparison.rows
    proved = proved_infeasible(rows).groupby(rows["case"]).transform("any")
    return rows[[*KEYS, "status", "delivered", "merit"]].assign(infeasible=proved)


def feasibility(comparison: Comparison) -> pd.DataFrame:
    """The draws that are proved infeasible, apart from the WSR of the others."""
    rows = with_proofs(comparison)
    kinds = {"trials": True, "undecided": rows["status"].eq("no_feasible_point") & ~rows["infeasible"]}
    table = rows.assign(**kinds).groupby(CELL)[["trials", "infeasible", "undecided"]].sum()
    others = comparison.values("delivered", rows[~rows["infeasible"]]).groupby(CELL)
    return comparison.named(table.assign(feasible_wsr=others.mean(), feasible_wsr_error=others.sem()))


def with_misses(comparison: Comparison) -> pd.DataFrame:
    """The compared trials, with 100 in `outage_percent` for an outage, and in `violated_percent` for a violation."""
    rows = comparison.rows
    outage = rows["outage"].fillna(False).astype(bool)
    violated = rows["violation"] > FEASIBLE
    return rows[KEYS].assign(outage_percent=100.0 * outage, violated_percent=100.0 * violated)


def outages(comparison: Comparison) -> pd.DataFrame:
    """The share of the trials that miss a minimum on the true channels only, apart from those that break their own."""
    rows = with_misses(comparison)
    table = pd.DataFrame({"trials": rows.groupby(CELL).size()})
    for name in ("outage_percent", "violated_percent"):
        table[name] = comparison.values(name, rows).groupby(CELL).mean()
    return comparison.named(table)


class Distribution(NamedTuple):
    """Of one method at one point: its `wsr`, or the `rate` or `hardening` bound of its IUs.

    `shares` of them are at most `values`.
    """

    point: int
    entry: int
    quantity: str
    instances: int
    percentiles: Array
    values: Array
    shares: Array


def _user_rates(results: Results, rows: pd.DataFrame) -> Array:
    """Of each IU in each unit. There are none in a store that kept none."""
    rates = [np.zeros(0)]
    for labels, _, own, _ in results.user_rates(rows):
        units, _ = pd.factorize(rows.loc[labels, "unit"])
        seeds = np.bincount(units)
        rates += [np.bincount(units, of_iu) / seeds for of_iu in own.T]
    return np.concatenate(rates)


def distributions(comparison: Comparison, results: Results, ergodic: pd.DataFrame) -> Iterator[Distribution]:
    """One method at a time, since the rates of all may not fit in memory. `ergodic` is a section's."""
    bounds = ergodic.dropna(subset="hardening_rate").groupby(CELL)["hardening_rate"]
    hardening = {cell: values.to_numpy() for cell, values in bounds}
    for (point, entry), rows in comparison.having("delivered").groupby(CELL):
        utilities = per_unit(rows, "delivered").to_numpy()
        found = {"wsr": utilities, "rate": _user_rates(results, rows), "hardening": hardening.get((point, entry), [])}
        for quantity, values in found.items():
            if len(values):
                percentiles = np.percentile(values, PERCENTILES)
                curve = statistics.distribution(values)
                yield Distribution(point, entry, quantity, len(utilities), percentiles, *curve)


def percentiles(comparison: Comparison, found: list[Distribution]) -> pd.DataFrame:
    rows: dict[tuple[int, int], dict[str, float]] = {}
    for each in found:
        row = rows.setdefault((each.point, each.entry), {"point": each.point, "entry": each.entry})
        for percent, value in zip(PERCENTILES, each.percentiles, strict=True):
            row[f"{each.quantity}_p{percent}"] = value
    return comparison.named(pd.DataFrame(rows.values()).set_index(CELL)) if rows else pd.DataFrame()


def paired(comparison: Comparison, quantity: Quantity) -> pd.DataFrame:
    """Each method's value less the first's. The points of one unit share their channels, and so count once."""
    units = comparison.side_by_side(quantity.column).groupby("unit").mean()
    methods = comparison.in_order(units.columns)
    table = []
    for method in methods[1:]:
        base, own = units[methods[0]], units[method]
        low, high = statistics.interval(own - base)
        row = {"method": method, "against": methods[0], "pairs": len(units), "difference": (own - base).mean()}
        ratio = own.mean() / base.mean() if quantity.failure_is_zero and base.any() else np.nan
        table.append(row | {"low": low, "high": high, "ratio": ratio})
    return pd.DataFrame(table)


def with_bounds(comparison: Comparison, criterion: type[Criterion]) -> pd.DataFrame:
    """The compared trials, with the tightest `bound` that any has on their case. An infeasible one is a failure's."""
    rows = with_proofs(comparison)
    own = comparison.rows[criterion.bound_name()]
    tightest = own.groupby(rows["case"]).transform("max" if criterion.lower_is_better else "min")
    return rows.assign(bound=tightest.mask(rows["infeasible"], criterion.failure))


def shortfalls(comparison: Comparison, criterion: type[Criterion]) -> pd.DataFrame:
    """Each method's distance from the tightest bound on the same instance, in per cent. That of a failure is 100.

    The optimum lies between that bound and the best solution of any method, so the distance from that comes too.
    """
    rows = with_bounds(comparison, criterion)
    rows = rows[rows["bound"] > 0]
    shares = rows["merit"] / criterion.merit(rows["bound"])
    below = comparison.side_by_side("below", rows.assign(below=100 * (1 - shares)))
    best = rows["merit"].groupby(rows["case"]).transform("max")
    behind = comparison.side_by_side("behind", rows.assign(behind=100 * (1 - (rows["merit"] / best).fillna(1.0))))
    table = []
    for method in comparison.in_order(below.columns):
        units = below[method].groupby("unit").mean()
        low, high = statistics.interval(units)
        row = {"method": method, "instances": len(units), "mean": units.mean(), "low": low, "high": high}
        row |= {"median": below[method].median(), "worst": below[method].max()}
        row["mean_below_best"] = behind[method].groupby("unit").mean().mean()
        table.append(row | {"worst_below_best": behind[method].max()})
    return pd.DataFrame(table)


def within_limits(rows: pd.DataFrame) -> pd.Series:
    """For each trial, whether its method hit no limit at its point. The survivors elsewhere are the lucky ones."""
    limited = rows["status"].isin([*LIMITED, "skipped"])
    return ~limited.groupby([rows["point"], rows["entry"]]).transform("any")


def _largest_sizes(sizes: pd.Series) -> pd.Series:
    """Which lie within a factor of ten of the largest, or are among the three largest. Fixed costs flatten the rest."""
    largest = sizes.drop_duplicates().nlargest(3)
    return (sizes >= largest.max() / 10) | sizes.isin(largest)


def _growing(comparison: Comparison) -> dict[str, pd.Series]:
    """The logarithm of each quantity that has an exponent, for each point, entry and unit."""
    rows = comparison.rows
    rows = rows[rows["solved"] & within_limits(rows)]
    quantities = {
        "time": rows["seconds"],
        "time per iteration": (rows["seconds"] - rows["setup_seconds"]) / rows["iterations"].replace(0, np.nan),
        # Below a megabyte, page granularity hides the growth.
        "memory": rows["extra_mb"].where(rows["extra_mb"] >= 1),
    }
    logs = rows[KEYS].assign(**{name: np.log(values.where(values > 0)) for name, values in quantities.items()})
    return {name: per_unit(logs, name) for name in quantities}


def exponents(comparison: Comparison, size: str) -> pd.DataFrame:
    """How time and extra memory grow along the axis `size`."""
    others = [name for name in comparison.axes if name != size]
    logs = pd.concat(_growing(comparison), names=["quantity"]).rename("log").reset_index()
    logs = logs.join(comparison.points, on="point").join(comparison.methods["position"], on="entry")
    table = []
    for (*place, _, entry), of_method in logs.groupby([*others, "position", "entry"]):
        method = comparison.methods.loc[entry]
        for quantity, rows in of_method.groupby("quantity", sort=False):
            rows = rows[_largest_sizes(rows[size])]
            if rows[size].nunique() < 2:
                continue
            exponent, low, high = statistics.fit_exponent(*(rows[name].to_numpy() for name in (size, "log", "unit")))
            if entry in comparison.batched:
                low = high = np.nan
            printed = TABLE_II.get(method["plain_solver"].split(":")[0], np.nan)
            row = dict(zip(others, place, strict=True)) | {"method": method["method"], "quantity": quantity}
            row |= {
                "exponent": exponent,
                "low": low,
                "high": high,
                "from_n": rows[size].min(),
                "to_n": rows[size].max(),
            }
            row["table_ii"] = printed if (quantity, size) == ("time", "rrhs") else np.nan
            table.append(row | {"size": SIZES[size]})
    return pd.DataFrame(table)


def agreement(comparison: Comparison, steps: pd.DataFrame) -> pd.DataFrame:
    """Each rate backend's objective against that of `ipm`, or else of `newton`, over the subproblems of both."""
    steps = steps[steps["gap"].notna() & ~steps["status"].isin(CUT_SHORT)]
    methods = comparison.methods.loc[np.unique(steps["entry"])]
    backends = methods["plain_solver"].str.split(":").str[0]
    peers = [entry for name in ("ipm", "newton") for entry in methods.index[backends == name]]
    if not peers:
        return pd.DataFrame()
    steps = steps.assign(feasible=within(steps["violation"], steps["tol"])).set_index(["case", "step"])
    peer = steps[steps["entry"] == peers[0]]
    table = []
    for entry in methods.drop(peers[0]).sort_values("position").index:
        own = steps[steps["entry"] == entry]
        both = own.join(peer.add_suffix("_peer"), how="inner")
        apart = (both["gap"] - both["gap_peer"]).abs()
        agree = both["feasible"] & both["feasible_peer"] & (apart <= 2 * both["tol"])
        row = {"method": comparison.labels[entry], "against": comparison.labels[peers[0]]}
        row |= {"subproblems": len(both), "agree": int(agree.sum())}
        table.append(
            row | {"median_gap": apart.median(), "worst_gap": apart.max(), "violation": own["violation"].max()}
        )
    return pd.DataFrame(table)


def failures(trials: pd.DataFrame, declined: bool = False) -> pd.DataFrame:
    """The unsolved trials, or else the `declined` ones, gathered by cause."""
    rows = trials.loc[~trials["solved"], ["method", "rrhs", "status", "seed", "message"]]
    rows = rows[rows["status"].eq("declined") == declined].fillna({"message": ""})
    table = []
    for (method, rrhs, status), same in rows.groupby(["method", "rrhs", "status"], sort=False):
        seeds = " ".join(map(str, same["seed"].unique()[:10]))
        row = {"method": method, "rrhs": rrhs, "status": status, "trials": len(same)}
        table.append(row | {"seeds": seeds, "cause": same["message"].iloc[0]})
    return pd.DataFrame(table)
