"""The least power, by the dual of its semidefinite relaxation.

Give each of the `Constraints` a multiplier y_i > 0, and let M_j = I − Σ_i y_i signs_ij R_iᴴR_i. If every M_j ⪰ 0, the
power is at least y · needs. A barrier method maximises that, by Newton's steps on

    y · needs / τ + Σ_j ln det M_j + Σ_i ln y_i

for ever smaller τ. At each maximum, the covariances τ M_j⁻¹ keep every constraint, and their power exceeds the floor by
τ times the number of logarithms. With unicast to IUs of one antenna the relaxation is exact.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.network import Network
from cranbench.solvers.bounds import checker
from cranbench.solvers.bounds.demands import Constraints
from cranbench.solvers.bounds.fairness import ACCEPTED

GAP = 2e-5
"""Relative, at which it ends."""
SHRINK = 0.07
"""The factor on τ from one maximum to the next."""
MAX_STEPS = 400
MOST_WORK = 1e8
"""Multiplications of a step, above which the interference is left out."""
MAX_BUDGET_ROWS, MAX_ROUNDS = 256, 6
"""A budget joins the constraints once it is overdrawn: up to so many antennas in all, in so many rounds."""


class Relaxed(NamedTuple):
    """The `multipliers` of the `constraints`, and for each service a factor B of its covariance BBᴴ in watts."""

    constraints: Constraints
    multipliers: Array
    factors: list[Array]


class Service:
    """Its rows in a basis of their span, which is all of the antennas' space that matters."""

    def __init__(self, constraints: Constraints, j: int) -> None:
        rows, self.owner = constraints.of_service(j)
        self.basis, triangle = np.linalg.qr(hermitian(rows))
        self.rows, self.signs = hermitian(triangle), constraints.signs[self.owner, j]
        self.members, self.starts = np.unique(self.owner, return_index=True)

    def root(self, y: Array) -> Array:
        """The Cholesky factor of M. Raises LinAlgError outside the domain."""
        weighted = self.rows * (self.signs * y[self.owner])[:, None]
        return np.linalg.cholesky(np.eye(self.rows.shape[1]) - hermitian(self.rows) @ weighted)

    def add_derivatives(self, y: Array, root: Array, gradient: Array, hessian: Array) -> None:
        """Those of ln det M in the relative changes of y, the second with its sign turned."""
        whitened = np.linalg.solve(root, hermitian(self.rows))
        kernel, weights = hermitian(whitened) @ whitened, self.signs * y[self.owner]
        gradient[self.members] -= np.add.reduceat(weights * kernel.diagonal().real, self.starts)
        pairs = np.outer(weights, weights) * (kernel.real**2 + kernel.imag**2)
        by_constraint = np.add.reduceat(np.add.reduceat(pairs, self.starts, axis=0), self.starts, axis=1)
        hessian[np.ix_(self.members, self.members)] += by_constraint


def _logarithms(y: Array, roots: list[Array]) -> float:
    return float(np.log(y).sum() + sum(2 * np.log(root.diagonal().real).sum() for root in roots))


def _newton_step(services: list[Service], gain: Array, y: Array, roots: list[Array]) -> tuple[Array, list[Array], bool]:
    """On gain · y plus the logarithms. Returns the next y and its roots, and whether that is the maximum."""
    gradient, hessian = gain * y + 1, np.eye(len(y))
    for service, root in zip(services, roots, strict=True):
        service.add_derivatives(y, root, gradient, hessian)
    step = np.linalg.solve(hessian, gradient)
    decrement, before = gradient @ step, _logarithms(y, roots)
    length = 1 / max(1.0, -step.min() / 0.9)
    while length > 1e-9:
        trial = y * (1 + length * step)
        try:
            found = [service.root(trial) for service in services]
        except np.linalg.LinAlgError:
            length *= 0.5
            continue
        rise = gain @ (trial - y) + _logarithms(trial, found) - before
        if decrement < 0.01 or rise > 0.2 * length * decrement:
            return trial, found, decrement < 0.01
        length *= 0.5
    return y, roots, True


def _solved(constraints: Constraints, most: float, expired: Callable[[], bool]) -> Relaxed:
    """It gives up once the floor passes `most` watts."""
    used = np.flatnonzero(constraints.masks.any(axis=1)).tolist()
    services, needs = [Service(constraints, j) for j in used], constraints.needs
    sizes = np.bincount(constraints.owner, squared(constraints.rows, 1)) * np.abs(constraints.signs.max(axis=1))
    y = 0.5 / len(needs) / np.maximum(sizes, 1e-300)
    count = len(y) + sum(service.rows.shape[1] for service in services)
    tau = np.maximum(needs, 0.0) @ y / count
    # An idle budget's multiplier settles there.
    y[needs < 0] = np.minimum(y, tau)[needs < 0]
    roots = [service.root(y) for service in services]
    for _ in range(MAX_STEPS):
        y, roots, settled = _newton_step(services, needs / tau, y, roots)
        if needs @ y > most or expired() or (settled and count * tau <= GAP * (needs @ y)):
            break
        if settled:
            tau *= SHRINK
    factors = [np.zeros((constraints.masks.shape[1], 0), complex) for _ in constraints.masks]
    for j, service, root in zip(used, services, roots, strict=True):
        factors[j] = np.zeros((constraints.masks.shape[1], len(root)), complex)
        factors[j][constraints.masks[j]] = math.sqrt(tau) * service.basis @ hermitian(np.linalg.inv(root))
    return Relaxed(constraints, y, factors)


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
        if not len(overdrawn) or constraints.needs @ found.multipliers > most or expired():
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
    assert streams is not None and watts is not None
    gains = np.linalg.svd(network.G, compute_uv=False)[:, 0] ** 2
    best = np.maximum((gains * network.allowed).max(axis=1), 1e-300)
    return float((streams * np.expm1(minima / streams) / best).max() * watts * (1 - 1e-9))


@np.errstate(all="ignore")
def power_floor(network: Network) -> tuple[float, str]:
    """Watts that every solution which the audit accepts must send, and the arguments that prove it."""
    minima = ACCEPTED * network.min_rates
    if not (minima.any() or len(network.F)):
        return 0.0, checker.NO_INTERFERENCE
    constraints, multipliers, _ = relax(network, minima, network.accepted_demand, checker.SLACK)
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
