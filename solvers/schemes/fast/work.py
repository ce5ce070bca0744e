"""Effort is counted as *work*: microseconds by a fixed model of the cost, not by the clock, so that a solve repeats."""

import numpy as np

from cranbench.problems.network import Network
from cranbench.solvers.schemes.fast.choice import Choice

ROUND_WORK, DESIGN_WORK, MOVE_WORK = 100, 700, 5
"""The Python around a round of steps; that which sets a design up; and one move of the annealing."""
BROADCAST_WORK = 300
"""The work of an evaluation above which a broadcast on every RRH is tried only if it outweighs every group. If it does
not, it gains little, and on a large network it would cost far more than all the rest."""


def evaluation_work(network: Network, choice: Choice) -> float:
    """Its products and factorisations, at about a thousand complex multiplications a microsecond."""
    listening = choice.streams[network.groups] + (not choice.muted) > 0
    height = np.count_nonzero(listening) * network.H.shape[1]
    widths = choice.clusters.sum(axis=1) * network.antennas
    return 25 + 0.001 * float(height * widths @ (np.minimum(height, widths) / 2 + 6 * choice.streams))


def broadcast_may_pay(network: Network) -> bool:
    """Whether to try the broadcast with data where every service has every RRH."""
    if not network.weights[0]:
        return False
    if network.required[0] or network.weights[0] > network.weights[1:].max():
        return True
    return evaluation_work(network, Choice.everything(network, muted=False)) < BROADCAST_WORK
