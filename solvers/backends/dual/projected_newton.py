"""Projected Newton steps on the dual, for a warm start. That lies on the boundary, which a barrier would first leave.

A step maximises the dual's quadratic model within the bounds: a projected gradient step on the model says which
multipliers are free, the model is maximised over those, and both are repeated until that set stays the same.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.backends.dual import domain
from cranbench.solvers.backends.dual.arrays import dot
from cranbench.solvers.backends.dual.ascent import KEPT
from cranbench.solvers.backends.dual.function import Dual, Iterate
from cranbench.solvers.backends.dual.newton_system import Preconditioner, core_rrhs, factorise_core, precondition
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, KERNEL
from cranbench.solvers.common.views import shaped

ROUNDS = 4
DAMPING = 1e-2
"""On the Hessian's diagonal, as a share of the least curvature."""


class Model(NamedTuple):
    """The dual near `start`. Outside the `core` it has only the diagonal `metric`, and gets a gradient step."""

    start: Array
    gradient: Array
    metric: Array
    core: Array  # (m,) its multipliers, in order
    hessian: Array  # (m, m) the upper triangle without the rates' share, until it is completed
    rate_rows: Array  # (services, m)
    damping: Array
    least: Array
    cap: Array
    bounds: Array
    totals: Array


class Scratch(NamedTuple):
    free: Array  # (m,) places in the core
    free_bounds: Array  # those of the groups of links, among the free
    squares: Array  # (2, m * m)
    pinned: Array  # (groups * m,)
    vectors: Array  # (4, m)
    target: Array  # as long as the multipliers


def scratch_for(model: Model) -> Scratch:
    size = len(model.core)
    return Scratch(
        free=np.empty(size, np.int64),
        free_bounds=np.empty_like(model.bounds),
        squares=np.zeros((2, size * size)),
        pinned=np.empty(len(model.totals) * size),
        vectors=np.empty((4, size)),
        target=np.empty(len(model.start)),
    )


@njit(**INNER)
def _complete(model: Model) -> None:
    hessian, rows = model.hessian, model.rate_rows
    for a in range(len(hessian)):
        for b in range(a, len(hessian)):
            for j in range(len(rows)):
                hessian[a, b] += rows[j, a] * rows[j, b]
            hessian[b, a] = hessian[a, b]
        hessian[a, a] += model.damping[model.core[a]]
        model.metric[model.core[a]] = max(model.metric[model.core[a]], hessian[a, a])


@njit(**INNER)
def _list_free(model: Model, end: Array, free: Array, before: int) -> int:
    """Returns their number, or 0 if they are the same as `before`."""
    count, same = 0, True
    for a in range(len(model.core)):
        i = model.core[a]
        if domain.floor(model.least, i) < end[i] < model.cap[i]:
            same = same and count < before and free[count] == a
            free[count] = a
            count += 1
    return 0 if same and count == before else count


@njit(**INNER)
def _solve_free(model: Model, scratch: Scratch, free: Array, slope: Array, move: Array) -> bool:
    """Newton's `move` of the free multipliers, which keeps the sums of the groups of links."""
    count, groups = len(free), len(model.totals)
    hessian = shaped(scratch.squares[0], (count, count))
    for a in range(count):
        for b in range(a, count):
            hessian[a, b] = model.hessian[free[a], free[b]]
    for group in range(groups + 1):
        scratch.free_bounds[group] = 0
        for a in range(count):
            scratch.free_bounds[group] += free[a] < model.bounds[group]
    root = shaped(scratch.squares[1], (count, count))
    pinned = shaped(scratch.pinned, (groups, count))
    parts = Preconditioner(
        free, hessian, root, scratch.free_bounds, pinned, free[:0], root[:0], scratch.vectors[3, :count]
    )
    for a in range(len(move)):
        move[a] = 0.0
    if not factorise_core(parts, root[:0], move):
        return False
    precondition(parts, slope, move)
    return True


@njit(**KERNEL)
def maximise(model: Model, scratch: Scratch, end: Array) -> None:
    """From the projected gradient step in `end`."""
    core, target = model.core, scratch.target
    change, slope, move = scratch.vectors[0], scratch.vectors[1], scratch.vectors[2]
    _complete(model)
    count = np.int64(0)
    for _ in range(ROUNDS):
        count = _list_free(model, end, scratch.free, count)
        if not count:
            return
        for a in range(len(core)):
            change[a] = end[core[a]] - model.start[core[a]]
        for a in range(len(core)):
            slope[a] = model.gradient[core[a]] - dot(model.hessian[a], change)
        if not _solve_free(model, scratch, scratch.free[:count], slope, move):
            return
        for i in range(len(end)):
            target[i] = end[i]
        for a in range(len(core)):
            left = slope[a] - dot(model.hessian[a], move)
            target[core[a]] += move[a] + left / model.metric[core[a]]
        domain.project(target, model.metric, model.least, model.cap, model.bounds, model.totals, end)


def _core(dual: Dual, of_rrhs: Array, gains: Array) -> Array:
    """The multipliers of no RRH, and those of the RRHs that have most to gain from their free ones."""
    # Each of these has a spare last entry, for the −1 of a multiplier that is missing.
    inside = np.ones(dual.size + 1, bool)
    gains = np.append(gains, 0.0)[of_rrhs].sum(axis=0)
    if dual.separable:
        count = min(np.count_nonzero(gains), core_rrhs(dual))
        inside[of_rrhs[:, (-gains).argsort(kind="stable")[count:]]] = False
    return inside[:-1].nonzero()[0]


def _step(dual: Dual, at: Iterate, of_rrhs: Array, floor: Array) -> Array:
    start, least = at.multipliers, KEPT * at.multipliers
    metric = np.fmax(at.estimate, floor)
    guess = dual.advance(at, metric, least)
    free = (guess > least + domain.TINY) & (guess < dual.cap)
    core = _core(dual, of_rrhs, free * (metric * (guess - start) ** 2 + domain.TINY))
    hessian = dual.hessian(core)
    metric[core] = np.fmax(hessian.diagonal(), floor[core])
    plain = dual.advance(at, metric, least)

    rows = dual.rate_rows(at).take(core, axis=1)
    limits = least, dual.cap, dual.bounds, dual.totals
    model = Model(start, at.gradient, metric, core, hessian, rows, DAMPING * floor, *limits)
    end = plain.copy()
    maximise(model, scratch_for(model), end)
    return (end if at.gradient @ (end - start) > 0 else plain) - start


def steps(dual: Dual, multipliers: Array) -> Iterator[Iterate]:
    """They end where a line search fails."""
    of_rrhs = dual.multipliers_of_rrhs()
    floor = dual.least_curvature + np.zeros(dual.size)
    at = dual.evaluate(multipliers)
    while True:
        yield at
        step = _step(dual, at, of_rrhs, floor)
        noise = 1e-13 * (abs(at.value) + 1)
        for _ in range(8):
            candidate = dual.evaluate(at.multipliers + step)
            if candidate.value - at.value >= 1e-2 * (at.gradient @ step) - noise:
                break
            step *= 0.4
        else:
            return
        at = candidate
