"""The nonlinear energy harvester. Parameters are (P_max, P0, ι1, ι2), with powers in watts."""

import numpy as np

from cranbench.problems.arrays import Array

TABLE_I = (37.5e-3, 0.08e-3, 116.0, 2.3)


def harvested(rf_power: Array, harvester: Array) -> Array:
    """Watts harvested from an RF input: 0 up to P0, then a logistic rise towards P_max.

    The paper's expression reduces to P_max (1 − e^(−ι1 (x − P0))) / (1 + e^(ι2 − ι1 x)), which
    does not cancel near the threshold.
    """
    most, threshold, slope, offset = harvester
    rise = -np.expm1(-slope * np.maximum(rf_power - threshold, 0.0))
    return most * rise * np.exp(-np.logaddexp(0.0, offset - slope * rf_power))


def required_input(demand: Array, harvester: Array) -> Array:
    """The least RF input that harvests `demand`: 0 for no demand, infinite from P_max up."""
    most, threshold, slope, offset = harvester
    share = demand / most
    inside = (share > 0) & (share < 1)
    safe = np.where(inside, share, 0.5)
    above = np.logaddexp(0.0, np.log(safe) + offset - slope * threshold) - np.log1p(-safe)
    return np.where(inside, threshold + above / slope, np.where(share > 0, np.inf, 0.0))
