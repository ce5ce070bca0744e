"""The order of the methods by a quantity that a failure has no value of."""

import numpy as np
import pandas as pd

from cranbench.bench.report.comparison import CELL, KEYS, Comparison
from cranbench.bench.report.quantities import Quantity


def with_answers(comparison: Comparison, quantity: Quantity) -> pd.DataFrame:
    """The compared trials, with 100 in `answered_percent` where they have a value. One in outage has not earned it."""
    rows = comparison.rows
    answered = rows[quantity.column].notna()
    if "outage" in rows:
        answered &= ~rows["outage"].fillna(False).astype(bool)
    return rows[KEYS].assign(answered_percent=100.0 * answered)


def ranks(shares: pd.Series, means: pd.Series, quantity: Quantity) -> pd.Series:
    """By the larger share, and then by the better mean. Whoever has no answer at all has no rank."""
    merits = (quantity.sign * means).fillna(-np.inf)
    places = {}
    for name in shares.index[shares > 0]:
        same_share = np.isclose(shares, shares[name])
        better_mean = (merits > merits[name]) & ~quantity.level(means, means[name])
        places[name] = 1 + np.count_nonzero(np.where(same_share, better_mean, shares > shares[name]))
    return pd.Series(places, dtype=float).reindex(shares.index)


def standings(comparison: Comparison, quantity: Quantity) -> pd.DataFrame:
    """For each point and entry: its share of answers, how many units are behind its mean, and its rank."""
    shares = comparison.values("answered_percent", with_answers(comparison, quantity)).groupby(CELL).mean()
    values = comparison.values(quantity.column).groupby(CELL)
    table = pd.DataFrame({"answered_percent": shares, "shared": values.count(), "rank": np.nan}, shares.index)
    means = values.mean().reindex(shares.index)
    for _, own in shares.groupby("point"):
        table.loc[own.index, "rank"] = ranks(own, means[own.index], quantity)
    return table
