"""What each IU gets in each set-up: its ergodic rate, which is the mean over the draws, and the hardening bound."""

import math

import numpy as np
import pandas as pd

from cranbench.bench.results import Results
from cranbench.bench.store import DRAWS_EACH, HARDENING
from cranbench.problems import hardening
from cranbench.problems.arrays import Array

RATES = ["ergodic_rate", "hardening_rate"]
KEYS = ["plan_row", "seed", "setup"]
"""They tell one method's set-ups apart."""


def _moments(results: Results, labels: Array, owners: Array, users: int) -> Array:
    """(set-ups, ROWS, K) over the rows with these `labels`, of the set-ups `owners`. A lost trial has sent nothing."""
    stored = results.moments
    parts = pd.DataFrame({"owner": owners, "start": stored.starts[labels]}).value_counts(sort=False).reset_index()
    parts = parts[parts["start"] >= 0]
    owner, start, draws = (parts[name].to_numpy() for name in ("owner", "start", "count"))
    shape = (len(hardening.ROWS), users)
    own = stored.values[start[:, None] + np.arange(math.prod(shape))].reshape(len(start), *shape)
    means = np.zeros((owners.max() + 1, *shape))
    np.add.at(means, owner, own * (draws / np.bincount(owners)[owner])[:, None, None])
    means[owner, hardening.WEIGHT] = own[:, hardening.WEIGHT]
    return means


def by_setup(results: Results, trials: pd.DataFrame) -> pd.DataFrame:
    """A row for each IU and `KEYS` of some rows of the results, with its `RATES` and the `weight` of the second.

    The hardening bound needs all the draws of a set-up. A fronthaul holds it to the ergodic rate, as delivered.
    """
    tables = []
    trials = trials.dropna(subset="setup").assign(plan_row=lambda rows: results.plan_rows[rows.index])
    for plan_row, rows in trials.groupby("plan_row"):
        place = results.plan.loc[plan_row]
        for labels, groups, rates, _ in results.user_rates(rows):
            owners = rows.loc[labels].groupby(["seed", "setup"], sort=False).ngroup().to_numpy()
            sizes = np.bincount(owners)
            ergodic = np.transpose([np.bincount(owners, of_iu) / sizes for of_iu in rates.T])
            bound, weights = np.full((2, *ergodic.shape), np.nan)
            if place.get(HARDENING) == 1:
                means = _moments(results, labels, owners, len(groups))
                whole = sizes == place[DRAWS_EACH]
                bound[whole] = np.minimum(hardening.bound(means), ergodic)[whole]
                weights = means[:, hardening.WEIGHT]
            firsts = rows.loc[labels[np.unique(owners, return_index=True)[1]], KEYS]
            table = firsts.iloc[np.arange(len(firsts)).repeat(len(groups))]
            columns = {"iu": np.tile(np.arange(1, len(groups) + 1), len(firsts)), "group": np.tile(groups, len(firsts))}
            columns |= {"ergodic_rate": ergodic.ravel(), "hardening_rate": bound.ravel(), "weight": weights.ravel()}
            tables.append(table.assign(**columns))
    return pd.concat(tables) if tables else pd.DataFrame(columns=[*KEYS, "iu", "group", *RATES, "weight"])
