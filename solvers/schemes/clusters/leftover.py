"""For demands that take nearly all the power: the broadcast feeds the EUs, and the groups get what it can spare."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cranbench.problems.arrays import Array, squared
from cranbench.problems.network import Network, Point
from cranbench.solvers.bounds import energy
from cranbench.solvers.schemes.clusters.local import TRIAL_TOL, ClusterSearch

SPARED = 0.9
"""The share of the EUs' surplus that is given up. The rest is room for later steps, which ask for a margin."""


def _spare_power(network: Network, V: Array) -> Array | None:
    """(N,) the share of each RRH's power that V can do without: the more, the less the EUs hear of that RRH."""
    if not (surplus := network.rf_powers(V).min() - 1) > 0:
        return None
    heard = np.sqrt(squared(network.F.reshape(*network.F.shape[:2], -1, network.antennas), (1, 3))).sum(axis=0)
    heard = heard * network.allowed[0]
    for scale in heard.max() * 0.8 ** np.arange(100):
        spare = scale / np.maximum(heard, scale)
        if network.rf_powers(V * network.per_antenna(np.sqrt(1 - spare))).min() >= 1 + (1 - SPARED) * surplus:
            return spare
    return None


def on_leftover_power(network: Network, rng: np.random.Generator, expired: Callable[[], bool]) -> Point | None:
    """None if the broadcast alone cannot feed the EUs, or no group has a weight."""
    groups = np.arange(len(network.weights)) > 0
    if not (len(network.F) and network.allowed[0].any() and network.weights[groups].any()):
        return None
    feeding = replace(network, allowed=network.allowed & ~groups[:, None])
    V = energy.feeding_beams(feeding, energy.bracket(feeding), rng)
    if (spare := _spare_power(network, V)) is None:
        return None
    amplitude = network.per_antenna(np.sqrt(spare))
    rest = replace(
        network,
        H=network.H * amplitude[:, 0],
        F=network.F[:0],
        allowed=network.allowed & groups[:, None],
        weights=network.weights * groups,
    )
    points = list(ClusterSearch(rest, rng, expired).first(TRIAL_TOL))
    return (
        Point(V * network.per_antenna(np.sqrt(1 - spare)) + points[-1].V * amplitude, points[-1].U) if points else None
    )
