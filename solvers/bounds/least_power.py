"""The least power, by its semidefinite relaxation and the dual of that.

Write the `Constraints` as Σ_j ⟨A_ij, Q_j⟩ − s_i = needs_i, with A_ij = signs_ij R_iᴴR_i and slacks s ≥ 0. Give each a
multiplier y_i > 0, and let M_j = I − Σ_i y_i A_ij. If every M_j ⪰ 0, the power is at least y · needs.

A primal-dual interior-point method takes Newton's steps towards Q_j M_j = μI and s_i y_i = μ, for ever smaller μ, with
Mehrotra's corrector. With unicast to IUs of one antenna the relaxation is exact.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.network import Network
from cranbench.solvers.bounds import checker
from cranbench.solvers.bounds.demands import Constraints
from cranbench.solvers.bounds.fairness import ACCEPTED

GAP = 2e-5
"""Relative, at which it ends."""
TO_BOUNDARY = 0.9
"""The share of the way there that a step may go."""
MAX_STEPS = 100
MOST_WORK = 1e8
"""Multiplications of a step, above which the interference is left out."""
MAX_BUDGET_ROWS, MAX_ROUNDS = 256, 6
"""A budget joins the constraints once it is overdrawn: up to so many antennas in all, in so many rounds."""


class Relaxed(NamedTuple):
    """The `multipliers` of the `constraints` with their `floor`, and a factor B of each covariance BBᴴ, in watts."""

    constraints: Constraints
    multipliers: Array
    floor: float
    factors: list[Array]


class Service:
    """Its covariance Q and its M, in a basis of the span of its rows. No other part of the antennas' space matters."""

    def __init__(self, constraints: Constraints, j: int, watts: float, size: float) -> None:
        rows, self.owner = constraints.of_service(j)
        self.basis, triangle = np.linalg.qr(hermitian(rows))
        self.rows, self.signs = hermitian(triangle), constraints.signs[self.owner, j]
        self.members, self.starts = np.unique(self.owner, return_index=True)
        self.count = len(constraints.needs)
        self.identity = np.eye(self.rows.shape[1])
        self.Q, self.M = watts * self.identity, size * self.identity

    def weighted(self, y: Array) -> Array:
        """Σ_i y_i A_i."""
        return hermitian(self.rows) @ (self.rows * (self.signs * y[self.owner])[:, None])

    def heard(self, Q: Array) -> Array:
        """⟨A_i, Q⟩ for each constraint."""
        return np.bincount(self.owner, self.signs * np.vecdot(self.rows, self.rows @ Q).real, self.count)

    def add_curvature(self, inverse: Array, system: Array) -> None:
        """⟨A_i, Q A_k M⁻¹⟩, for each pair of constraints."""
        by_Q, by_inverse = (self.rows @ each @ hermitian(self.rows) for each in (self.Q, inverse))
        pairs = np.outer(self.signs, self.signs) * (by_Q * by_inverse.conj()).real
        by_constraint = np.add.reduceat(np.add.reduceat(pairs, self.starts, axis=0), self.starts, axis=1)
        system[np.ix_(self.members, self.members)] += by_constraint


class Direction(NamedTuple):
    """The changes of y, s and each service's M and Q, and how much of the dual and the primal ones to take."""

    y: Array
    s: Array
    M: list[Array]
    Q: list[Array]
    dual: float
    primal: float


def _length(values: Array, changes: Array, matrices: list[Array], their_changes: list[Array]) -> float:
    """Of a step that keeps them all positive."""
    fall = (-changes / values).max()
    for matrix, change in zip(matrices, their_changes, strict=True):
        whitening = np.linalg.inv(np.linalg.cholesky(matrix))
        fall = max(fall, -np.linalg.eigvalsh(whitening @ change @ hermitian(whitening)).min(initial=0.0))
    return 1 / max(1.0, fall / TO_BOUNDARY)


class Iterate:
    """It starts beyond any solution of up to so many `watts`: from small multipliers, the steps would creep.

    Attributes:
        stray: the share that is left of the first difference between each M and I − Σ_i y_i A_i.
    """

    def __init__(self, constraints: Constraints, watts: float) -> None:
        self.needs = constraints.needs
        self.y = np.full(len(self.needs), watts)
        gains = np.bincount(constraints.owner, squared(constraints.rows, 1)) * np.abs(constraints.signs).max(axis=1)
        size = 1 + self.y @ gains
        self.s, self.stray = watts * size / self.y, 1.0
        self.used = np.flatnonzero(constraints.masks.any(axis=1)).tolist()
        self.services = [Service(constraints, j, watts, size) for j in self.used]

    @property
    def floor(self) -> float:
        return 0.0 if self.stray else float(self.needs @ self.y)

    @property
    def slack(self) -> float:
        """Where the constraints hold, the power of the covariances exceeds the floor by this."""
        return float(self.s @ self.y + sum(np.vdot(each.M, each.Q).real for each in self.services))

    @property
    def converged(self) -> bool:
        missing = self.needs + self.s - sum(each.heard(each.Q) for each in self.services)
        return self.slack + np.abs(missing) @ self.y <= GAP * self.floor

    def _direction(self, system: Array, inverses: list[Array], products: list[Array], slacks: Array) -> Direction:
        """To first order, it leads to these `products` Q M and to s y = `slacks`."""
        services, y, s = self.services, self.y, self.s
        strays = [each.identity - each.weighted(y) - each.M for each in services]
        terms = zip(services, products, strays, inverses, strict=True)
        aims = [(product - each.Q @ stray) @ inverse for each, product, stray, inverse in terms]
        right = self.needs + slacks / y - sum(each.heard(aim) for each, aim in zip(services, aims, strict=True))
        dy = y * np.linalg.solve(system * np.outer(y, y), y * right)
        ds = (slacks - s * dy) / y - s
        dM, dQ = [], []
        for each, aim, stray, inverse in zip(services, aims, strays, inverses, strict=True):
            rise = each.weighted(dy)
            following = aim + each.Q @ rise @ inverse
            dM.append(stray - rise)
            dQ.append((following + hermitian(following)) / 2 - each.Q)
        dual = _length(y, dy, [each.M for each in services], dM)
        return Direction(dy, ds, dM, dQ, dual, _length(s, ds, [each.Q for each in services], dQ))

    def advance(self) -> None:
        """Raises LinAlgError, and changes nothing, once rounding has spoilt a matrix."""
        services = self.services
        inverses = [np.linalg.inv(each.M) for each in services]
        system = np.diag(self.s / self.y)
        for each, inverse in zip(services, inverses, strict=True):
            each.add_curvature(inverse, system)
        guess = self._direction(system, inverses, [0 * each.Q for each in services], 0 * self.s)

        # The further that step could go, the less the next needs centring.
        shrinking = max((1 - min(guess.dual, guess.primal)) ** 2, 0.02)
        mu = shrinking * self.slack / (len(self.y) + sum(len(each.Q) for each in services))
        share = guess.dual * guess.primal
        products = [mu * np.eye(len(dQ)) - share * dQ @ dM for dQ, dM in zip(guess.Q, guess.M, strict=True)]
        step = self._direction(system, inverses, products, mu - share * guess.s * guess.y)
        self.y, self.s = self.y + step.dual * step.y, self.s + step.primal * step.s
        self.stray *= 1 - step.dual
        for each, dM, dQ in zip(services, step.M, step.Q, strict=True):
            each.M, each.Q = each.M + step.dual * dM, each.Q + step.primal * dQ


def _solved(constraints: Constraints, most: float, expired: Callable[[], bool]) -> Relaxed:
    """It gives up once the floor passes `most` watts."""
    at = Iterate(constraints, most)
    with suppress(np.linalg.LinAlgError):
        for _ in range(MAX_STEPS):
            at.advance()
            if at.floor > most or at.converged or expired():
                break
    factors = [np.zeros((constraints.masks.shape[1], 0), complex) for _ in constraints.masks]
    for j, service in zip(at.used, at.services, strict=True):
        powers, directions = np.linalg.eigh(service.Q)
        factors[j] = np.zeros((constraints.masks.shape[1], len(powers)), complex)
        factors[j][constraints.masks[j]] = service.basis @ directions * np.sqrt(np.maximum(powers, 0.0))
    return Relaxed(constraints, at.y, at.floor, factors)


def _work(constraints: Constraints) -> float:
    heights = np.count_nonzero(constraints.signs[constraints.owner], axis=0)
    return float(np.sum(heights**2.0 * np.minimum(heights, constraints.masks.sum(axis=1))))


def relax(network: Network, minima: Array, energy: Array, budget: float, expired: Callable[[], bool] = bool) -> Relaxed:
    """With the arguments of `Constraints.of`, and the budgets that turn out to bind."""
    budgets, binding = network.instance.p_rrh, np.zeros(0, int)
    most = 2 * float(budgets.sum())
    for _ in range(MAX_ROUNDS):
        constraints = Constraints.of(network, minima, energy, binding, budget)
        if _work(constraints) > MOST_WORK:
            constraints = constraints.without_interference()
        found = _solved(constraints, most, expired)
        shares = sum(squared(each.reshape(len(budgets), -1), 1) for each in found.factors) / budgets
        overdrawn = np.setdiff1d(np.argsort(-shares)[: np.count_nonzero(shares > 1)], binding, assume_unique=True)
        overdrawn = overdrawn[: MAX_BUDGET_ROWS // network.antennas - len(binding)]
        if not len(overdrawn) or found.floor > most or expired():
            break
        binding = np.append(binding, overdrawn)
    return found


def strongest_beams(relaxed: Relaxed) -> Array:
    """(G+1, NM) one beam within each covariance: the one that its links hear best, or else the EUs.

    A single link hears as much of it as of the whole covariance, and nobody hears more.
    """
    constraints, beams = relaxed.constraints, np.zeros(relaxed.constraints.masks.shape, complex)
    for j, factor in enumerate(relaxed.factors):
        wanted = np.maximum(constraints.signs[:, j], 0.0) * relaxed.multipliers
        if wanted[: constraints.links].any():
            wanted[constraints.links :] = 0.0
        if factor.size:
            heard = np.sqrt(wanted[constraints.owner])[:, None] * constraints.rows @ factor
            beams[j] = factor @ np.linalg.eigh(hermitian(heard) @ heard)[1][:, -1]
    return beams


def _center_floor(network: Network, minima: Array) -> float:
    """Some RRH must receive each minimum, and none hears the centre better than in its strongest mode."""
    if network.G is None:
        return 0.0
    streams, watts = network.instance.streams_fronthaul, network.instance.p_center
    assert streams is not None
    assert watts is not None
    gains = np.linalg.svd(network.G, compute_uv=False)[:, 0] ** 2
    best = np.maximum((gains * network.allowed).max(axis=1), 1e-300)
    return float((streams * np.expm1(minima / streams) / best).max() * watts * (1 - 1e-9))


@np.errstate(all="ignore")
def power_floor(network: Network) -> tuple[float, str]:
    """Watts that every solution which the audit accepts must send, and the arguments that prove it."""
    minima = ACCEPTED * network.min_rates
    if not (minima.any() or len(network.F)):
        return 0.0, checker.NO_INTERFERENCE
    constraints, multipliers, _, _ = relax(network, minima, network.accepted_demand, checker.SLACK)
    access, center = checker.least_power(constraints, multipliers), _center_floor(network, minima)
    interferes = (constraints.signs[: constraints.links] < 0).any()
    parts = np.split(multipliers * constraints.needs, [constraints.links, constraints.links + len(network.F)])
    shares = {
        checker.INTERFERENCE if interferes else checker.NO_INTERFERENCE: parts[0].sum(),
        checker.ENERGY: parts[1].sum(),
        checker.FRONTHAUL: center,
    }
    named = [name for name, share in shares.items() if share >= checker.WORTH_NAMING * max(shares.values())]
    return access + center, " + ".join(named)
