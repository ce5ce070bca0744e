"""Reduce, bound and split boxes of powers."""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.bounds.powers import ascent, lagrangian
from cranbench.solvers.bounds.powers.interference import linearise
from cranbench.solvers.bounds.powers.lagrangian import ROUNDING
from cranbench.solvers.bounds.powers.state import HIGH, LOW, MULTIPLIERS, POINT, Problem, Work
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, KERNEL

PASSES, SHRUNK = 4, 0.5
"""A box is bounded up to so many times, for as long as each leaves at most this share of its volume."""
WORTHWHILE = 0.01
"""The share of the gap by which a new solution must beat the best."""
SKEW = 0.75
"""How much a cut moves from the middle towards the low end, where a power's effect saturates within its range."""


@njit(**INNER)
def _keep_budget(shared: bool, spends_all: bool, low: Array, high: Array) -> bool:
    """Cut off what breaks the budget, or leaves it unspent where more would raise every rate. False if that is all."""
    spare, surplus, highest = 1 + ROUNDING, ROUNDING - 1, 0.0
    for k in range(len(low)):
        spare -= low[k]
        surplus += high[k]
        highest = max(highest, high[k])
    if not shared:
        return highest == 1 or not spends_all
    if not spends_all:
        surplus = np.inf
    for k in range(len(low)):
        low[k], high[k] = max(low[k], high[k] - surplus), min(high[k], low[k] + spare)
    return spare >= 0 and surplus >= 0


@njit(**INNER)
def _keep_minima(sinrs: Array, low: Array, high: Array, work: Work) -> bool:
    """Cut off what misses a minimum rate, and move `base` to the new low corner. False if that is all."""
    users = len(low)
    for k in range(users):
        rise = sinrs[k] * work.base[k] - low[k]
        if rise > 0:
            low[k] += rise
            for other in range(users):
                work.base[other] += work.slopes[other, k] * rise
    for k in range(users):
        if sinrs[k] > 0:
            room = high[k] / sinrs[k] - work.base[k]
            if room < 0:
                return False
            for j in range(users):
                if work.slopes[k, j] * (high[j] - low[j]) > room:
                    high[j] = low[j] + room / work.slopes[k, j]
    return True


@njit(**INNER)
def _reduce(
    problem: Problem, gains: Array, safety: float, node: Array, threshold: float, spends_all: bool, work: Work
) -> float:
    """Shrink the box to what may beat the threshold, and return a bound on that. It is 0 if nothing is left."""
    low, high, bound = node[LOW], node[HIGH], np.inf
    for _ in range(PASSES):
        if not _keep_budget(problem.shared, spends_all, low, high):
            return 0.0
        linearise(gains, problem.shared, safety, low, high, work)
        if not _keep_minima(problem.accepted, low, high, work):
            return 0.0
        room = lagrangian.excess(problem, node, threshold, spends_all, work)
        if room <= 0:
            return 0.0
        if not room < np.inf:
            break
        consumed = 1.0
        for k in range(len(low)):
            consumed += problem.costs[k] * low[k]
        bound = min(bound, threshold + room / consumed)
        if lagrangian.trim(node, room, work) > SHRUNK:
            break
    return bound


@njit(**INNER)
def _choose_cut(node: Array, work: Work) -> tuple[int, float]:
    """The power whose range of interference costs the others most, and where to cut it."""
    chosen, most = 0, -1.0
    for j in range(len(work.base)):
        cost = 1e-300
        for k in range(len(work.base)):
            cost += node[MULTIPLIERS, k] * work.slopes[k, j]
        cost *= work.overlaps[j] * (node[HIGH, j] - node[LOW, j])
        if cost > most:
            chosen, most = j, cost
    width = node[HIGH, chosen] - node[LOW, chosen]
    return chosen, node[LOW, chosen] + width / (1 + (1 + width * work.saturations[chosen]) ** SKEW)


@njit(**KERNEL)
def expand(
    problem: Problem, gains: Array, safety: float, queue: Array, bounds: Array, count: int, gap: float, work: Work
) -> tuple[int, int]:
    """Take the `count` nodes of the queue in turn, and then their halves, while there is room for more.

    Returns the range of the queue that is still open.
    """
    first, last, spends_all = 0, count, True
    for cost in problem.costs:
        spends_all &= cost == 0
    while first < last <= len(queue) - 2:
        node, bound = queue[first], bounds[first]
        first += 1
        threshold = work.best[0] * (1 + gap)
        if bound > threshold:
            bound = min(bound, _reduce(problem, gains, safety, node, threshold, spends_all, work))
        if bound <= threshold:
            continue
        chosen, cut = _choose_cut(node, work)
        least = work.best[0] * (1 + WORTHWHILE * gap)
        if ascent.utility(problem, node[POINT], work.heard) > least:
            ascent.ascend(problem, gains, node[POINT], least, spends_all, work)
        for half in (last, last + 1):
            bounds[half] = bound
            for row in range(node.shape[0]):
                for k in range(node.shape[1]):
                    queue[half, row, k] = node[row, k]
        queue[last, HIGH, chosen] = queue[last + 1, LOW, chosen] = cut
        last += 2
    return first, last
