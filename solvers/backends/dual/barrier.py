"""A primal-dual barrier Newton method on the dual.

It maximises D(λ) + μ Σ ln(room to each bound), with μ chosen at each step by an affine predictor.
`room` and `prices` are (2, m): row 0 for the bounds λ ≥ 0, row 1 for λ ≤ cap, where a missing bound
has infinite room and no price.
"""

from collections.abc import Iterator

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.backends.dual.arrays import add, dot
from cranbench.solvers.backends.dual.function import Dual, Iterate
from cranbench.solvers.backends.dual.newton_system import NewtonSystem
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, KERNEL

TO_BOUNDARY = 0.99
BREACH_SHARE = 0.02
"""A breach counts as a gap of this share of it. Its multiplier may be too small for the gap to show it."""
GAP_SHARE = 0.05
"""The barrier stays at this share of the true gap. The predictor sees only its own model, and would let the barrier
vanish while the point is far from optimal."""


@njit(**INNER)
def _limits(step: Array, mu: float, room: Array, prices: Array, shift: Array) -> tuple[float, float]:
    """Fill in the prices' step, and return how far each of the two steps can go."""
    primal = dual = 1e-300
    for side in range(2):
        for i in range(len(step)):
            change = (1 - 2 * side) * step[i] / room[side, i]
            shift[side, i] = mu / room[side, i] - prices[side, i] * (1 + change)
            primal = max(primal, -change)
            if prices[side, i] > 0:
                dual = max(dual, -shift[side, i] / prices[side, i])
    return 1 / primal, 1 / dual


@njit(**KERNEL)
def aim(affine: Array, gradient: Array, gap: float, room: Array, prices: Array, shift: Array, right: Array) -> float:
    """Return μ, from how far the `affine` step would close the gap. `right` gets the barrier function's gradient."""
    primal, dual = _limits(affine, 0.0, room, prices, shift)
    now = predicted = count = 0.0
    for side in range(2):
        for i in range(len(affine)):
            if room[side, i] < np.inf:
                count += 1
                now += room[side, i] * prices[side, i]
                moved = room[side, i] + min(primal, 1.0) * (1 - 2 * side) * affine[i]
                predicted += moved * (prices[side, i] + min(dual, 1.0) * shift[side, i])
    share = min(max((predicted / now) ** 2, 0.05), 0.8)
    mu = max(share * now, min(GAP_SHARE * gap, now)) / count
    for i in range(len(affine)):
        right[i] = gradient[i] + mu / room[0, i] - mu / room[1, i]
    return mu


@njit(**KERNEL)
def move_prices(step: Array, right: Array, mu: float, room: Array, prices: Array, shift: Array) -> tuple[float, float]:
    """Returns the length that the multipliers' step may have, and the barrier function's slope along it."""
    primal, dual = _limits(step, mu, room, prices, shift)
    add(prices, min(1.0, TO_BOUNDARY * dual), shift)
    return min(1.0, TO_BOUNDARY * primal), dot(step, right)


@njit(**KERNEL)
def move(start: Array, step: Array, length: float, room: Array, prices: Array, end: Array, after: Array) -> float:
    """Write the multipliers at the `end` of a step, and `after` it the two rows of room and the barrier's diagonal.

    Returns the rise in Σ ln(room).
    """
    rise = 0.0
    for i in range(len(step)):
        change = length * step[i]
        end[i] = start[i] + change
        after[0, i] = room[0, i] + change
        after[1, i] = room[1, i] - change
        after[2, i] = prices[0, i] / after[0, i] + prices[1, i] / after[1, i]
        rise += np.log((1 + change / room[0, i]) * (1 - change / room[1, i]))
    return rise


def _gap(dual: Dual, at: Iterate) -> float:
    _, gap, breach = dual.residuals(at)
    return max(gap, BREACH_SHARE * breach) * dual.problem.magnitude(at.value)


def newton(dual: Dual, multipliers: Array) -> Iterator[Iterate]:
    at = dual.evaluate(multipliers)
    yield at
    room = np.array([multipliers, dual.cap - multipliers])
    prices = _gap(dual, at) / np.isfinite(room).sum() / room
    # A slack constraint's price should start near its slack.
    prices[0, dual.bounds[-1] :] = np.maximum(prices[0], -at.gradient)[dual.bounds[-1] :]
    shift, right = np.empty(room.shape), np.empty(dual.size)
    diagonal = prices[0] / room[0] + prices[1] / room[1]
    system = NewtonSystem(dual, at, diagonal, rough=True)
    while system.factorise(diagonal):
        mu = aim(system.guess(at.gradient), at.gradient, _gap(dual, at), room, prices, shift, right)
        step = system.solve(right)
        length, slope = move_prices(step, right, mu, room, prices, shift)
        noise = 1e-13 * (abs(at.value) + 1)
        for _ in range(40):
            multipliers, after = np.empty(dual.size), np.empty((3, dual.size))
            rise = move(at.multipliers, step, length, room, prices, multipliers, after)
            candidate = dual.evaluate(multipliers)
            if candidate.value - at.value + mu * rise >= 1e-2 * length * slope - noise:
                break
            length *= 0.4
        else:
            return
        at, room, diagonal = candidate, after[:2], after[2]
        yield at
        if not system.follow(at):
            system = NewtonSystem(dual, at, diagonal)
