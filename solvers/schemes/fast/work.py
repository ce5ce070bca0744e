"""Effort is counted as *work*: microseconds by a fixed model of the cost, not by the clock, so that a solve repeats."""

import numpy as np

from cranbench.problems.network import Network
from cranbench.solvers.schemes.fast.beams.phases import LARGE_GROUP
from cranbench.solvers.schemes.fast.choice import Choice

EVALUATION_WORK, ROUND_WORK, DESIGN_WORK, MOVE_WORK = 25, 100, 700, 4
"""The least for an evaluation; the Python around a round of steps and around a new design; a move of the annealing."""
BROADCAST_WORK = 300
"""The work of an evaluation above which a broadcast on every RRH is tried only if it outweighs every group. If it does
not, it gains little, and on a large network it would cost far more than all the rest."""
MOVES_PER_LINK, FEWEST_MOVES, MOST_MOVES = 34, 2000, 19_000
"""Moves of one annealing: for each candidate link and group, at least, and at most. More trade time for WSR."""
WIRED_MOVES = 13_000
"""The most with wired fronthaul, where thinning takes part of the time."""
SHORT_SEARCH, SMALL, SEARCH_PER_LINK = 200_000, 9.0, 7500
"""The work of the short search of `fast`; the products of an evaluation that halve it; its most for each link."""
CRUDE_SMALL = 100.0
"""The products that halve it where the estimate is cruder: for large groups, or anything but a plain sum of rates."""


def evaluation_work(network: Network, choice: Choice) -> float:
    """Its products and factorisations, at about a thousand complex multiplications a microsecond."""
    listening = choice.streams[network.groups] + (not choice.muted) > 0
    height = np.count_nonzero(listening) * network.H.shape[1]
    widths = choice.clusters.sum(axis=1) * network.antennas
    products = height * widths @ (np.minimum(height, widths) / 2 + 6 * choice.streams)
    return EVALUATION_WORK + 0.001 * float(products)


def annealing_moves(network: Network, links: int) -> int:
    groups = max(int(np.count_nonzero(network.weights)) - 1, 1)
    return min(max(MOVES_PER_LINK * links * groups, FEWEST_MOVES), WIRED_MOVES if network.G is None else MOST_MOVES)


def short_search(network: Network, choice: Choice, links: int) -> float:
    """The work that `fast` spends after its first proposals, of which `choice` is the best.

    It goes to small networks. The estimate rests on averages, which fail there, and a few moves cover the neighbours.
    """
    crude = not network.sums_rates or np.bincount(network.groups).max() >= LARGE_GROUP
    small = CRUDE_SMALL if crude else SMALL
    if not network.sums_rates:
        # Multicast then has optima of its own, even on a single link.
        links += len(network.groups)
    products = evaluation_work(network, choice) - EVALUATION_WORK
    return min(SHORT_SEARCH / (1 + (products / small) ** 4), SEARCH_PER_LINK * links)


def broadcast_may_pay(network: Network) -> bool:
    """Whether to try the broadcast with data where every service has every RRH."""
    if not network.weights[0]:
        return False
    if network.required[0] or network.weights[0] > network.weights[1:].max():
        return True
    return evaluation_work(network, Choice.everything(network, muted=False)) < BROADCAST_WORK
