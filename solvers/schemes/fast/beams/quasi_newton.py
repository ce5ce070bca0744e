"""Limited-memory BFGS, for compiled objectives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER
from cranbench.solvers.schemes.fast.beams.packing import dot

PAIRS = 8
"""How many steps are remembered."""
MOST_BACKTRACKS = 12
"""Lengths that a line search tries before it gives up."""


class Memory(NamedTuple):
    """It outlives one call, so that a small change to the objective loses nothing."""

    steps: Array  # (PAIRS, n)
    changes: Array  # (PAIRS, n) the fall of the gradient over each step
    curvatures: Array  # (PAIRS,) step · change
    shares: Array  # (PAIRS,) scratch
    vectors: Array  # (6, n) scratch
    counts: Array  # (3,) pairs stored so far; evaluations; and plain steps still to take


def fresh_memory(size: int, plain: int = 0, draws: tuple[int, ...] = ()) -> Memory:
    """The first `plain` steps are those of the guessed curvature alone, and are not lengthened."""
    counts = np.zeros((*draws, 3), np.int64)
    counts[..., 2] = plain
    return Memory(
        steps=np.empty((*draws, PAIRS, size)),
        changes=np.empty((*draws, PAIRS, size)),
        curvatures=np.empty((*draws, PAIRS)),
        shares=np.empty((*draws, PAIRS)),
        vectors=np.empty((*draws, 6, size)),
        counts=counts,
    )


@njit(**INNER)
def _unwind(memory: Memory, gradient: Array, shares: Array, out: Array) -> None:
    """The first loop of the two-loop recursion. `out` gets what is left of the gradient, and the latest change."""
    steps, changes, stored = memory.steps, memory.changes, memory.counts[0]
    for i in range(len(gradient)):
        out[0, i] = gradient[i]
        out[1, i] = changes[(stored - 1) % PAIRS, i] if stored else 0.0
    for age in range(min(stored, PAIRS)):
        pair = (stored - 1 - age) % PAIRS
        shares[pair] = share = dot(steps[pair], out[0]) / memory.curvatures[pair]
        for i in range(len(gradient)):
            out[0, i] -= share * changes[pair, i]


@njit(**INNER)
def _rewind(memory: Memory, shares: Array, scaled: Array, direction: Array) -> None:
    """The second loop, once both rows of `scaled` have been multiplied by a guess at the inverse curvature."""
    steps, changes, stored = memory.steps, memory.changes, memory.counts[0]
    latest = (stored - 1) % PAIRS
    scale = memory.curvatures[latest] / dot(changes[latest], scaled[1]) if stored else 1.0
    for i in range(len(direction)):
        direction[i] = scale * scaled[0, i]
    for age in range(min(stored, PAIRS) - 1, -1, -1):
        pair = (stored - 1 - age) % PAIRS
        share = shares[pair] - dot(changes[pair], direction) / memory.curvatures[pair]
        for i in range(len(direction)):
            direction[i] += share * steps[pair, i]


@njit(**INNER)
def _accept(
    memory: Memory, x: Array, gradient: Array, candidate: Array, candidate_gradient: Array, curved: bool
) -> None:
    """Move to `candidate`. Only a step along which the objective is `curved` downwards is remembered."""
    if curved:
        pair = memory.counts[0] % PAIRS
        memory.counts[0] += 1
        for i in range(len(x)):
            memory.steps[pair, i], memory.changes[pair, i] = candidate[i] - x[i], gradient[i] - candidate_gradient[i]
        memory.curvatures[pair] = dot(memory.steps[pair], memory.changes[pair])
    for i in range(len(x)):
        x[i], gradient[i] = candidate[i], candidate_gradient[i]


@njit(inline="always")
def ascend(
    evaluate: Callable[..., float],
    scale: Callable[..., None],
    data: Any,
    x: Array,
    memory: Memory,
    steps: int,
    tol: float,
) -> float:
    """Improve `x` in place for up to `steps` steps, or until two in a row gain less than `tol` of the value.

    `evaluate(data, x, gradient)` fills in the gradient and returns the value, or NaN. Its latest call is at the final
    `x`. `scale(data, x, rows)` multiplies each row by a guess at the inverse curvature there.
    """
    size, shares, vectors = len(x), memory.shares, memory.vectors
    rows, gradient, direction = vectors[:2], vectors[2], vectors[3]
    candidate, candidate_gradient = vectors[4], vectors[5]
    # One call of `evaluate` serves the start, at length 0, and every step: a second would be compiled again.
    value, slope, length, attempt, shortened, slow = np.nan, 0.0, 0.0, -1, False, 0
    while True:
        for i in range(size):
            candidate[i] = x[i] + length * direction[i] if length else x[i]
        found = evaluate(data, candidate, candidate_gradient)
        memory.counts[1] += 1
        onward = dot(candidate_gradient, direction)
        if attempt == MOST_BACKTRACKS:
            memory.counts[0] = 0
            return value
        if attempt >= 0 and not found - value >= 1e-4 * length * slope:
            # The peak of the parabola through both points, within bounds. The last attempt returns to `x`.
            peak = 0.5 * length * slope / (length * slope - found + value)
            attempt = attempt + 1
            shortened = True
            factor = min(peak, 0.5) if peak > 0.1 else 0.1
            length *= 0.0 if attempt == MOST_BACKTRACKS else factor
            continue
        if 0 <= attempt < 3 and onward > 0.9 * slope and not shortened and memory.counts[2] <= 0:
            length, attempt = 3 * length, attempt + 1
            continue
        memory.counts[2] -= attempt >= 0
        curved = attempt >= 0 and onward < 0.99 * slope and memory.counts[2] <= 0
        _accept(memory, x, gradient, candidate, candidate_gradient, curved)
        slow = slow + 1 if found - value < tol * abs(found) else 0
        value, length, attempt, shortened, steps = found, 1.0, 0, False, steps - 1
        if steps < 0 or slow == 2 or np.isnan(value):
            return value
        _unwind(memory, gradient, shares, rows)
        scale(data, x, rows)
        _rewind(memory, shares, rows, direction)
        slope = dot(gradient, direction)
        if not slope > 1e-14 * abs(value):
            memory.counts[0] = 0
            return value
