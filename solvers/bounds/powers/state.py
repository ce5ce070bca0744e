"""What the compiled search over powers works on. Powers are shares of a budget, and rates are in nats."""

from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array

LOW, HIGH, POINT, MULTIPLIERS = range(4)
"""The (K,) rows of a node: the corners of its box, and where its parent's relaxation was solved."""


class Problem(NamedTuple):
    """Maximise Σ_k weight_k r_k / (1 + costs · p), or Π_k r_k^weight_k, where r_k = ln(1 + p_k / I_k(p)).

    I_k is IU k's interference and noise, over its own gain.
    """

    shared: bool  # whether the powers sum to at most 1. If not, each is at most 1
    geometric: bool  # whether the utility is the product, whose weights sum to 1
    weights: Array  # (K,)
    costs: Array  # (K,)
    asked: Array  # (K,) the SINRs of the minimum rates
    accepted: Array  # (K,) the lowest SINRs that the audit may accept in their place


class Work(NamedTuple):
    """In a box, I ≥ `base` + `slopes` (p − low), and the right side is at most `base` + `spans`."""

    inverse: Array  # (2, K + 1, K) the parts of W, and a row of scratch
    slopes: Array  # (K, K)
    base: Array
    spans: Array
    saturations: Array  # 1 / the rise of a power at which its effect on the others saturates; 0 if it never does
    overlaps: Array  # by what factor the other powers' ranges have lowered its slopes
    heard: Array  # I at the node's point
    weights: Array  # of the rates, in a linear function that is at least the utility
    prices: Array  # of each power
    terms: Array  # each IU's part of the Lagrangian
    powers: Array  # of the local ascent
    best_powers: Array
    best: Array  # (1,) the highest utility that is known to be reached

    @classmethod
    def empty(cls, users: int) -> "Work":
        vectors = np.zeros((len(cls._fields) - 3, users))
        return cls._make([np.empty((2, users + 1, users)), np.empty((users, users)), *vectors, np.zeros(1)])
