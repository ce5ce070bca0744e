"""A primal-dual barrier Newton method on the dual.

It maximises D(λ) + μ Σ ln(room to each bound), with μ chosen at each step by an affine predictor.
`room` and `prices` are (2, m): row 0 for the bounds λ ≥ 0, row 1 for λ ≤ cap, where a missing bound
has infinite room and no price.
"""

from collections.abc import Iterator

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.backends.dual.function import Dual, Iterate
from cranbench.solvers.common import blas
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, LEAN, OPTIONS

TO_BOUNDARY = 0.99
STILL_GOOD = 0.25
"""A Hessian whose `misfit` is below this serves a second step, which saves a sixth of the time. Not in finishing,
where the rates put kinks in the dual and the extra steps cost as much."""


@njit(**OPTIONS)
def factorise(hessian: Array, room: Array, prices: Array, factor: Array) -> bool:
    """Factor the barrier's Hessian, damped as far as rounding makes necessary."""
    damping = 0.0
    while damping < 1e3:
        for a in range(len(factor)):
            for b in range(a):
                factor[a, b] = hessian[a, b]
            factor[a, a] = (hessian[a, a] + prices[0, a] / room[0, a] + prices[1, a] / room[1, a]) * (1 + damping)
        if blas.real_cholesky(factor):
            return True
        damping = max(100 * damping, 1e-12)
    return False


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


@njit(**OPTIONS)
def direction(
    factor: Array, gradient: Array, bounds: Array, room: Array, prices: Array, step: Array
) -> tuple[float, float, float]:
    """Fill in the Newton step and move the prices. Returns μ, the step's length and its slope."""
    size, groups = len(gradient), len(bounds) - 1
    solved = np.zeros((groups + 2, size))
    for group in range(groups):
        for i in range(bounds[group], bounds[group + 1]):
            solved[group, i] = 1.0
    for i in range(size):
        solved[groups, i], solved[groups + 1, i] = gradient[i], 1 / room[0, i] - 1 / room[1, i]
    blas.real_solve(factor, solved)
    # Elimination leaves the last two rows, the affine and the centring step, with every pinned sum at 0.
    for group in range(groups):
        pivot = 0.0
        for row in range(group, groups + 2):
            total = 0.0
            for i in range(bounds[group], bounds[group + 1]):
                total += solved[row, i]
            if row == group:
                pivot = total
            else:
                for i in range(size):
                    solved[row, i] -= total / pivot * solved[group, i]
    shift = np.empty(room.shape)
    primal, dual = _limits(solved[groups], 0.0, room, prices, shift)
    now = predicted = count = 0.0
    for side in range(2):
        for i in range(size):
            if room[side, i] < np.inf:
                count += 1
                now += room[side, i] * prices[side, i]
                moved = room[side, i] + min(primal, 1.0) * (1 - 2 * side) * solved[groups, i]
                predicted += moved * (prices[side, i] + min(dual, 1.0) * shift[side, i])
    mu, slope = now / count * min(max((predicted / now) ** 2, 0.05), 0.8), 0.0
    for i in range(size):
        step[i] = solved[groups, i] + mu * solved[groups + 1, i]
        slope += step[i] * (gradient[i] + mu / room[0, i] - mu / room[1, i])
    primal, dual = _limits(step, mu, room, prices, shift)
    for side in range(2):
        for i in range(size):
            prices[side, i] += min(1.0, TO_BOUNDARY * dual) * shift[side, i]
    return mu, min(1.0, TO_BOUNDARY * primal), slope


@njit(**LEAN)
def misfit(hessian: Array, factor: Array, step: Array, length: float, before: Array, after: Array) -> float:
    """How wrongly the Hessian foretold the gradient's change over a step, as a share of the step's size.

    Each entry is scaled by the barrier Hessian's diagonal, the squared norm of that row of its `factor`.
    """
    error = size = 1e-300
    for a in range(len(step)):
        change = diagonal = 0.0
        for b in range(a + 1):
            change += hessian[a, b] * step[b]
            diagonal += factor[a, b] ** 2
        for b in range(a + 1, len(step)):
            change += hessian[b, a] * step[b]
        error += (after[a] - before[a] + length * change) ** 2 / diagonal
        size += (length * step[a]) ** 2 * diagonal
    return np.sqrt(error / size)


def newton(dual: Dual, multipliers: Array) -> Iterator[Iterate]:
    at = dual.evaluate(multipliers)
    yield at
    room = np.array([multipliers, dual.cap - multipliers])
    sides = np.array([[1.0], [-1.0]])
    prices = dual.residuals(at)[1] * dual.problem.magnitude(at.value) / np.isfinite(room).sum() / room
    # A slack constraint's price should start near its slack.
    prices[0, dual.bounds[-1] :] = np.maximum(prices[0], -at.gradient)[dual.bounds[-1] :]
    factor, step = np.empty((dual.size, dual.size)), np.empty(dual.size)
    stale = True
    while True:
        if stale:
            hessian = dual.hessian(at)
        if not factorise(hessian, room, prices, factor):
            return
        mu, length, slope = direction(factor, at.gradient, dual.bounds, room, prices, step)
        change, noise = sides * step, 1e-13 * (abs(at.value) + 1)
        for _ in range(40):
            trial = dual.evaluate(at.multipliers + length * step)
            if trial.value - at.value + mu * np.log1p(length * change / room).sum() >= 1e-2 * length * slope - noise:
                break
            length *= 0.4
        else:
            return
        reusable = stale and at.rates is None
        stale = not (reusable and misfit(hessian, factor, step, length, at.gradient, trial.gradient) < STILL_GOOD)
        at, room = trial, room + length * change
        yield at
