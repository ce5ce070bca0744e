"""The linear system of a Newton step, (−∇²D + a diagonal) step = right side, solved in time linear in N.

Conjugate gradients need only products with the Hessian, each of which costs less than an evaluation. Their
preconditioner holds the Hessian exactly on a *core* of bounded size: the links, the EUs, the centre and the RRHs whose
multipliers are freest to move. Of every other RRH it holds the 2 × 2 block of its power and its load. Where all RRHs
fit in the core the preconditioner is the system itself, and nothing is left to iterate on.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.backends.dual.arrays import add, clear
from cranbench.solvers.backends.dual.function import Dual, Iterate
from cranbench.solvers.common import triangular
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, KERNEL
from cranbench.solvers.common.rows import add_multiple

CORE = 128
"""RRHs, or twice the IUs' antennas if that is more. Up to about here, their Hessian costs no more than iterating."""
ACCURACY = 0.05
"""The share of the residual, in the preconditioner's norm, at which the iteration stops."""
FEW_PRODUCTS, MOST_PRODUCTS = 4, 100
ROUGH = 2.0
"""A factor on the estimated diagonal, which stands in for the missing rest."""
STILL_GOOD, MOST_USES = 0.1, 6
"""A Hessian serves another step if it foretold the last one within that share. This saves about half of them."""


def core_rrhs(dual: Dual) -> int:
    return max(CORE, 2 * math.prod(dual.problem.network.H.shape[:2]))


class Preconditioner(NamedTuple):
    core: Array  # (m,) its multipliers, in order
    hessian: Array  # (m, m) the upper triangle, without the rates' share
    root: Array  # (m, m) the Cholesky factor, with that share and the diagonal added
    bounds: Array  # of the groups of links whose sums are pinned
    pinned: Array  # (groups, m) for each, a solution that changes its sum by 1, and none of the earlier ones
    partner: Array  # each multiplier's other one in its 2 × 2 block; empty if all are in the core
    blocks: Array  # (2, as many) the inverse of the blocks: its diagonal, and the entry shared with the partner
    scratch: Array  # (m,)


def preconditioner(core: Array, hessian: Array, bounds: Array, partner: Array) -> Preconditioner:
    return Preconditioner(
        core=core,
        hessian=hessian,
        root=np.zeros(hessian.shape),
        bounds=bounds,
        pinned=np.empty((len(bounds) - 1, len(core))),
        partner=partner,
        blocks=np.empty((2, len(partner))),
        scratch=np.empty(len(core)),
    )


@njit(**INNER)
def _group_sum(vector: Array, bounds: Array, group: int) -> float:
    total = 0.0
    for i in range(bounds[group], bounds[group + 1]):
        total += vector[i]
    return total


@njit(**INNER)
def _solve_core(parts: Preconditioner, vector: Array, groups: int) -> None:
    """In place, keeping the sums of that many groups at 0."""
    triangular.solve(parts.root, vector)
    for group in range(groups):
        add(vector, -_group_sum(vector, parts.bounds, group), parts.pinned[group])


@njit(**KERNEL)
def factorise_core(parts: Preconditioner, rate_rows: Array, diagonal: Array) -> bool:
    """Damped as far as rounding makes necessary."""
    root, damping = parts.root, 0.0
    while True:
        for a in range(len(root)):
            source, target = parts.hessian[a, a:], root[a, a:]
            for b in range(len(source)):
                target[b] = source[b]
            for j in range(len(rate_rows)):
                add_multiple(target, rate_rows[j, a], rate_rows[j, a:])
            target[0] = (target[0] + diagonal[parts.core[a]]) * (1 + damping)
        if triangular.factorise(root):
            break
        damping = max(100 * damping, 1e-12)
        if damping >= 1e3:
            return False
    clear(parts.pinned)
    for group in range(len(parts.pinned)):
        own = parts.pinned[group]
        for i in range(parts.bounds[group], parts.bounds[group + 1]):
            own[i] = 1.0
        _solve_core(parts, own, group)
        total = _group_sum(own, parts.bounds, group)
        for i in range(len(own)):
            own[i] /= total
    return True


@njit(**KERNEL)
def precondition(parts: Preconditioner, right: Array, out: Array) -> None:
    for i in range(len(parts.partner)):
        out[i] = parts.blocks[0, i] * right[i] + parts.blocks[1, i] * right[parts.partner[i]]
    for a in range(len(parts.core)):
        parts.scratch[a] = right[parts.core[a]]
    _solve_core(parts, parts.scratch, len(parts.pinned))
    for a in range(len(parts.core)):
        out[parts.core[a]] = parts.scratch[a]


@njit(**KERNEL)
def rescale(hessian: Array, scale: Array, diagonal: Array, move: Array, change: Array) -> float:
    """Scale the Hessian's rows and columns, and return its error as a share of the `move`.

    That is how wrongly the mean of the old and the new Hessian foretells the `change` in slope, which is overwritten.
    Each entry counts in the scale of its diagonal.
    """
    error = size = 1e-300
    for a in range(len(move)):
        row, scales, later, changes = hessian[a, a:], scale[a:], move[a:], change[a:]
        stiffness, own, step, factor = row[0] + diagonal[a], change[a], move[a], scale[a]
        for b in range(len(row)):
            mean = 0.5 * row[b] * (1 + factor * scales[b])
            row[b] *= factor * scales[b]
            own += mean * later[b]
            changes[b] += mean * step
        error += own**2 / stiffness
        size += step**2 * stiffness
    return np.sqrt(error / size)


class NewtonSystem:
    """With the Hessian at `at`, which must be the dual's latest evaluation. The core is chosen for this `diagonal`.

    A `rough` one has only the estimated diagonal in its core, and serves one step. At a cold start that does as well.
    """

    def __init__(self, dual: Dual, at: Iterate, diagonal: Array, rough: bool = False) -> None:
        self.dual, self.at, self.diagonal = dual, at, diagonal
        self.uses, self.products = MOST_USES if rough else 1, 0
        self.own = self.shared = self.rate_rows = np.zeros(0)
        core, partner = np.arange(dual.size), np.arange(0)
        room = core_rrhs(dual)
        if dual.problem.mask.shape[1] > room and dual.separable:
            self.own, self.shared = dual.blocks()
            core, partner = self._divide(room)
        hessian = np.diag(ROUGH * at.estimate[core]) if rough else dual.hessian(core)
        self.parts = preconditioner(core, hessian, dual.bounds, partner)

    @property
    def exact(self) -> bool:
        return len(self.parts.core) == self.dual.size

    def _divide(self, room: int) -> tuple[Array, Array]:
        """The core with that many RRHs, and each multiplier's partner."""
        powers, loads = self.dual.multipliers_of_rrhs()
        partner = np.arange(self.dual.size)
        paired = (powers >= 0) & (loads >= 0)
        partner[powers[paired]], partner[loads[paired]] = loads[paired], powers[paired]
        # Each of these has a spare last entry, for the −1 of a multiplier that is missing.
        freedom = np.append(self.own / (self.own + self.diagonal), -1.0)
        inside = np.ones(self.dual.size + 1, bool)
        outside = np.argsort(-np.maximum(freedom[powers], freedom[loads]), kind="stable")[room:]
        inside[powers[outside]] = inside[loads[outside]] = False
        return np.flatnonzero(inside[:-1]), partner

    def factorise(self, diagonal: Array) -> bool:
        self.diagonal, partner = diagonal, self.parts.partner
        if len(partner):
            own = (np.maximum(self.own, 0.0) + diagonal) * (1 + 1e-10)
            largest = np.sqrt(own * own[partner]) * (1 - 1e-10)
            shared = np.clip(self.shared + self.shared[partner], -largest, largest)
            determinant = own * own[partner] - shared**2
            self.parts.blocks[:] = own[partner] / determinant, -shared / determinant
        self.rate_rows = self.dual.rate_rows(self.at)
        return bool(factorise_core(self.parts, self.rate_rows.take(self.parts.core, axis=1), diagonal))

    def guess(self, right: Array) -> Array:
        """The preconditioner's solution. Like the true one, it keeps the pinned sums at 0."""
        out = np.empty(len(right))
        precondition(self.parts, right, out)
        return out

    def _levelled(self, residual: Array) -> Array:
        """Without what the links of a pinned group have in common. It moves no step, and would drown the rest."""
        for first, end in pairwise(self.dual.bounds.tolist()):
            shares = self.at.multipliers[first:end]
            residual[first:end] -= shares @ residual[first:end] / shares.sum()
        return residual

    def solve(self, right: Array) -> Array:
        if self.exact:
            return self.guess(right)
        step = np.zeros(len(right))
        residual = self._levelled(right.copy())
        direction = self.guess(residual)
        size = first = residual @ direction
        self.products = 0
        while self.products < MOST_PRODUCTS:
            self.products += 1
            product = self.dual.hessian_product(direction) + self.diagonal * direction
            product += (self.rate_rows @ direction) @ self.rate_rows
            curvature = direction @ product
            if not curvature > 0:
                break
            step += size / curvature * direction
            residual = self._levelled(residual - size / curvature * product)
            following = self.guess(residual)
            size, before = residual @ following, size
            if size <= ACCURACY**2 * first:
                break
            direction = following + size / before * direction
        return step if step.any() else direction

    def follow(self, at: Iterate) -> bool:
        """Rescale the Hessian by the change in its estimated diagonal. False if it cannot serve at `at` even so."""
        before, self.at, self.uses = self.at, at, self.uses + 1
        if self.uses > MOST_USES or self.products > FEW_PRODUCTS:
            return False
        scale, core = np.sqrt(at.estimate / before.estimate), self.parts.core
        if self.exact:
            move, change = at.multipliers - before.multipliers, at.slope - before.slope
            return bool(rescale(self.parts.hessian, scale, self.diagonal, move, change) < STILL_GOOD)
        self.parts.hessian[:] *= np.outer(scale[core], scale[core])
        self.own = self.own * scale**2
        self.shared = self.shared * scale * scale[self.parts.partner]
        return True
