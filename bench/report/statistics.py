"""Estimates from independent values. Intervals and tests share Student's t, so that neither contradicts the other."""

from typing import Any

import numpy as np
import pandas as pd

from cranbench.problems.arrays import Array

LEVEL = 0.05
"""Of the tests. The intervals hold the rest."""
SHIFT = 0.01
"""Seconds added before a geometric mean, so that the quickest trials do not decide it."""
SAME = 1e-4
"""Means that differ by less than this share are level."""
MOST_POINTS = 500
"""Of more values than this, so many quantiles are drawn, from the least to the largest."""


def as_seconds(log_time: Any) -> Any:
    """Of a mean of `log_time`, this is the shifted geometric mean."""
    return SHIFT * np.expm1(log_time)


def half_width(error: Any, count: Any) -> Any:
    """Of the interval of a mean of `count` values with this standard error. NaN for a single value."""
    from scipy.special import stdtrit

    return stdtrit(count - 1, 1 - LEVEL / 2) * error


def interval(values: Any) -> tuple[float, float]:
    values = pd.Series(values, dtype=float)
    half = half_width(values.sem(), len(values))
    return values.mean() - half, values.mean() + half


def estimates(values: pd.Series) -> pd.DataFrame:
    """Over the level `unit` of the index: the mean `y`, its interval `low` to `high`, and the count of `instances`."""
    groups = values.groupby([name for name in values.index.names if name != "unit"])
    mean, count = groups.mean(), groups.count()
    half = half_width(groups.sem(), count)
    return pd.DataFrame({"y": mean, "low": mean - half, "high": mean + half, "instances": count})


def chance(differences: pd.Series) -> float:
    """The two-sided p-value of a mean of 0. NaN for a single value."""
    from scipy.special import stdtr

    if len(differences) < 2:
        return np.nan
    statistic = abs(differences.mean()) / max(differences.sem(), 1e-300)
    return float(2 * stdtr(len(differences) - 1, -statistic))


def fit_exponent(sizes: Array, logs: Array, units: Array) -> tuple[float, float, float]:
    """The slope of the mean of `logs` on the log of the size, with its interval. There are at least two sizes.

    The slope is a weighted sum of those means. A unit that recurs at several sizes, as a seed does, adds up its errors.
    """
    table = pd.DataFrame({"size": sizes, "log": logs, "unit": units})
    groups = table.groupby("size")["log"]
    means = groups.mean()
    centred = np.log(means.index.to_series()) - np.log(means.index.to_numpy()).mean()
    weights = centred / (centred**2).sum()
    slope = float((weights * means).sum())
    counts = groups.transform("size")
    if counts.min() < 2:
        return slope, np.nan, np.nan
    errors = table["size"].map(weights) * (table["log"] - groups.transform("mean")) / np.sqrt(counts * (counts - 1))
    error = np.sqrt((errors.groupby(table["unit"]).sum() ** 2).sum())
    half = float(half_width(error, counts.min()))
    return slope, slope - half, slope + half


def distribution(values: Array) -> tuple[Array, Array]:
    """The values in order, and the share of them that is at most each. Of very many, evenly spaced ones."""
    ordered = np.sort(values)
    places = np.unique(np.linspace(0, len(ordered) - 1, min(len(ordered), MOST_POINTS)).round().astype(int))
    return ordered[places], np.searchsorted(ordered, ordered[places], side="right") / len(ordered)
