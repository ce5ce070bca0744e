"""The checker of the multipliers behind a bound.

Each function takes multipliers from anywhere, and returns what they prove. It rejects those that prove nothing, and
raises prices that are too low, so poor multipliers can weaken a bound but never break it. Two facts do the work:

- the tangent of ln det: ln det X ≤ tr(CXCᴴ) − ln det CᴴC − T, for any invertible T × T *filter* C;
- with a price μ_n > 0 on each RRH's power, and D = diag(μ): Σ_j ‖A_j V_j‖² ≤ max_j ‖A_j D^(−½)‖₂² · Σ μ_n.

Everything is in the scaled units of a `Network`.
"""

import math
from typing import NamedTuple

import numpy as np

from cranbench.problems import rates
from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.audit import FEASIBLE
from cranbench.problems.network import Network
from cranbench.solvers.bounds.demands import Constraints

NO_INTERFERENCE, SUM_CAPACITY, FRONTHAUL, ENERGY = "no interference", "sum capacity", "fronthaul", "energy"
INTERFERENCE, SEARCH = "uplink duality", "branch-reduce-bound"
"""The names of the arguments."""
WORTH_NAMING = 1e-3
"""An argument is named if the bound would be weaker by this share without it."""
SLACK = 1 + 2 * FEASIBLE
"""The audit forgives this much power, so a bound must cover it."""
ROUNDING = 1e-13
"""Room for rounding, relative to the size of the terms in a sum or a product: some 500 units in the last place."""


class Cut(NamedTuple):
    """Every solution that the audit accepts has `weights` · rates ≤ `limit`, with the rates in nats."""

    weights: Array
    limit: float


class Corners(NamedTuple):
    """Each service's rate, with what it takes of the fronthaul, is no better than a mix of its corners and 0.

    Attributes:
        service, rate: (corners,).
        takes: (resources, corners), of which the services together have a `supply` (resources,).
    """

    service: Array
    rate: Array
    takes: Array
    supply: Array


class Tangents(NamedTuple):
    """Multipliers for the bound without interference. An IU has two links: its broadcast and group together, then its
    group alone.

    Attributes:
        shares: (2, K) of each link.
        filters: (2, K, T, T).
        energy: (Q,) of each EU's demand.
        prices: (N,) of each RRH's power.
    """

    shares: Array
    filters: Array
    energy: Array
    prices: Array


class UplinkMultipliers(NamedTuple):
    """Multipliers for some of the `links` of `rates.link_table`.

    Attributes:
        shares: (links,) and prices: (N,).
        cancel: (links, links) how much of each link that a service disturbs is taken off each of its own.
    """

    links: Array
    shares: Array
    prices: Array
    cancel: Array


def _usable(prices: Array, *multipliers: Array) -> bool:
    in_range = [np.all((each >= 0) & (each < np.inf)) for each in (prices, *multipliers)]
    return all(in_range) and bool(np.all(prices > 0))


def _tangent(filters: Array) -> tuple[Array, Array]:
    """Triangular filters like these, whose determinants are plain to see, and the constants of their tangents."""
    filters = np.asarray(np.linalg.qr(filters, mode="r"))
    logs = 2 * np.log(np.abs(np.diagonal(filters, axis1=-2, axis2=-1)))
    size = filters.shape[-1]
    trace = squared(filters, (-2, -1))
    return filters, trace - logs.sum(axis=-1) - size + ROUNDING * (trace + np.abs(logs).sum(axis=-1) + size)


def _squared_norm(rows: Array, error: Array | float) -> Array:
    """At least ‖A‖₂², for each A within ROUNDING · √`error` of `rows`."""
    gram = rows @ hermitian(rows) if rows.shape[-2] <= rows.shape[-1] else hermitian(rows) @ rows
    if not np.isfinite(gram).all():
        return np.array(np.inf)
    largest = np.linalg.eigvalsh(gram).max(axis=-1, initial=0.0)
    largest = largest + ROUNDING * math.sqrt(sum(rows.shape[-2:])) * squared(rows, (-2, -1))
    return (np.sqrt(largest) + ROUNDING * np.sqrt(error)) ** 2


@np.errstate(all="ignore")
def without_interference(network: Network, proposal: Tangents) -> Cut | None:
    """Σ_links share · ln det(I + H Q Hᴴ) + Σ_EUs multiplier · (input − demand) is at most the cut's limit."""
    shares, filters, energy, prices = proposal
    if not (_usable(prices, shares, energy) and np.isfinite(filters).all()):
        return None
    filters, constants = _tangent(filters)
    scale = np.repeat(prices**-0.5, network.antennas)
    H = network.H * scale
    of_eus = (network.F * scale * np.sqrt(energy)[:, None, None])[energy > 0].reshape(-1, len(scale))
    errors = shares * squared(filters, (2, 3)) * squared(H, (1, 2))
    weights, stretch = np.zeros(len(network.allowed)), 0.0
    for j, allowed in enumerate(network.allowed):
        kind, user = np.nonzero((shares > 0) & (network.groups == j if j else [[True], [False]]))
        weights[j] = shares[kind, user].sum()
        heard = (filters[kind, user] * np.sqrt(shares[kind, user])[:, None, None]) @ H[user]
        rows = np.vstack([heard.reshape(-1, len(scale)), of_eus])[:, np.repeat(allowed, network.antennas)]
        stretch = max(stretch, float(_squared_norm(rows, errors[kind, user].sum())))
    limit = np.sum(shares * constants) + SLACK * stretch * prices.sum() - energy @ network.accepted_demand
    return Cut(weights, float(limit)) if np.isfinite(limit) else None


@np.errstate(all="ignore")
def energy_share(network: Network, shares: Array, prices: Array) -> float | None:
    """A share of its demand that not every EU can exceed. Below 1, the audit accepts no solution."""
    if not (_usable(prices, shares) and shares.any()):
        return None
    rows = network.F * np.repeat(prices**-0.5, network.antennas) * np.sqrt(shares)[:, None, None]
    rows = rows.reshape(-1, rows.shape[2])
    clusters = np.repeat(np.unique(network.allowed, axis=0), network.antennas, axis=1)
    stretch = max(float(_squared_norm(rows[:, each], 0.0)) for each in clusters)
    share = SLACK * stretch * prices.sum() / (shares @ network.accepted_demand)
    return float(share) if np.isfinite(share) else None


@np.errstate(all="ignore")
def sum_capacity(channels: Array, weights: Array, prices: Array, roots: Array) -> float | None:
    """At least Σ weights · rates, for receivers with (users, T, n) `channels` that each get a message of their own.

    The prices merge the sites' budgets into one. Under it, no code beats the dual uplink decoded in the order of the
    weights: Σ_levels step · ln det(I + Σ_{users from that level up} AᴴPA), with A = H D^(−½) and Σ tr P ≤ Σ μ.
    The tangents are taken at P = `roots` `roots`ᴴ.
    """
    if not (_usable(prices, weights) and np.isfinite(roots).all()):
        return None
    users, height, width = channels.shape
    scaled = channels * np.repeat((prices / prices.sum()) ** -0.5, width // len(prices))
    # Only the span of the channels matters.
    A = hermitian(np.asarray(np.linalg.qr(hermitian(scaled.reshape(-1, width)), mode="r"))).reshape(users, height, -1)
    size, levels = A.shape[2], np.unique(weights[weights > 0])[::-1]
    factor, total = np.eye(size), 0.0
    slopes, errors = np.zeros((users, height, height), complex), np.zeros(users)
    for level, step in zip(levels, -np.diff(levels, append=0.0), strict=True):
        sent = (hermitian(roots) @ A)[weights == level].reshape(-1, size)
        factor = np.asarray(np.linalg.qr(np.vstack([factor, sent]), mode="r"))
        if not np.isfinite(factor).all():
            return None
        filters, constant = _tangent(hermitian(np.linalg.inv(factor)))
        on = weights >= level
        heard = A[on] @ hermitian(filters)
        slopes[on] += step * heard @ hermitian(heard)
        errors[on] += step * squared(A[on], (1, 2)) * squared(filters)
        total += step * float(constant)
    if not np.isfinite(slopes).all():
        return None
    steepest = np.sqrt(np.maximum(np.linalg.eigvalsh(slopes)[:, -1], 0.0)) + ROUNDING * np.sqrt(errors)
    total += SLACK * float(steepest.max()) ** 2
    return total if math.isfinite(total) else None


@np.errstate(all="ignore")
def unreachable_rates(network: Network, proposal: UplinkMultipliers) -> Array | None:
    """(G+1,) rates that no solution reaches in all services at once.

    Let A hold a service's links and B those that it disturbs, each as √share · H D^(−½). For any C, a beam x has
    ‖Ax‖² ≤ γ (‖x‖² + ‖Bx‖²), with γ = ‖[A − CB, C]‖₂². If every link had its service's γ as its SINR, summing them
    would give Σ ‖x‖² ≥ Σ shares, which is more than the budgets allow. Interference counts only at IUs of one antenna.
    """
    links, shares, prices, cancel = proposal
    if not (_usable(prices, shares) and shares.any() and np.isfinite(cancel).all()):
        return None
    shares = shares * (SLACK * prices.sum() / shares.sum())
    user, service = (each[links] for each in rates.link_table(network.groups))
    every = network.H[user] * np.sqrt(shares)[:, None, None] * np.repeat(prices**-0.5, network.antennas)
    disturbs = rates.interferers(service, len(network.allowed)) & (network.H.shape[1] == 1)
    corner, streams = np.zeros(len(network.allowed)), network.instance.streams_access
    for j in np.unique(service):
        heard = every[:, :, np.repeat(network.allowed[j], network.antennas)]
        rows, error = np.concatenate(heard[service == j]), 0.0
        if disturbs[:, j].any():
            C, B = cancel[np.ix_(service == j, disturbs[:, j])], heard[disturbs[:, j], 0]
            error = squared(np.abs(rows) + np.abs(C) @ np.abs(B))
            rows = np.hstack([rows - C @ B, C])
        corner[j] = streams * (np.log1p(_squared_norm(rows, error) / streams) * (1 + 1e-9) + ROUNDING)
    return corner if np.isfinite(corner).all() else None


@np.errstate(all="ignore")
def least_power(constraints: Constraints, multipliers: Array) -> float:
    """At most the watts of any beams that keep the `constraints`.

    Their sum with these multipliers is at least multipliers · needs, and at most the power times the largest eigenvalue
    of any service's Σ_i multiplier_i sign_i R_iᴴR_i.
    """
    if not _usable(np.ones(1), multipliers):
        return 0.0
    stretch = 0.0
    for j in np.flatnonzero(constraints.masks.any(axis=1)).tolist():
        rows, owner = constraints.of_service(j)
        weights = (multipliers * constraints.signs[:, j])[owner]
        # Only the span of the rows matters.
        triangle = np.asarray(np.linalg.qr(hermitian(rows), mode="r"))
        summed = triangle * weights @ hermitian(triangle)
        if not np.isfinite(summed).all():
            return 0.0
        rounding = ROUNDING * math.sqrt(sum(rows.shape)) * (np.abs(weights) @ squared(rows, 1))
        stretch = max(stretch, np.linalg.eigvalsh(summed).max(initial=0.0) + rounding)
    asked = multipliers @ constraints.needs - ROUNDING * multipliers @ np.abs(constraints.needs)
    return float(max(asked, 0.0) / max(stretch, 1e-300))


def least_cost(cover: Array, costs: Array, multipliers: Array) -> float:
    """At most the cost of any set of columns that sums to 1 or more in every row of `cover`."""
    if not _usable(np.ones(1), multipliers):
        return 0.0
    worth = multipliers @ cover
    overpaid = np.maximum(worth - costs, 0.0).sum()
    rounding = ROUNDING * (multipliers.sum() + worth.sum())
    return float(multipliers.sum() - overpaid - rounding)


def combine(weights: Array, cuts: list[Cut], shares: Array, corners: Corners, prices: Array) -> float:
    """At least `weights` · rates; infinite if the multipliers are no good.

    A service pays for its part in the cuts and for what it takes, and earns the rest of its weight at its best corner.
    """
    if not _usable(np.ones(1), shares, prices):
        return math.inf
    paid = sum((share * cut.weights for share, cut in zip(shares, cuts, strict=True)), 0 * weights)
    earned = np.zeros(len(weights))
    gains = (weights * (1 + ROUNDING) - paid)[corners.service] * corners.rate - prices @ corners.takes
    np.maximum.at(earned, corners.service, gains)
    terms = [share * cut.limit for share, cut in zip(shares, cuts, strict=True)]
    terms += [*(prices[prices > 0] * corners.supply[prices > 0]), earned.sum()]
    return float(sum(terms) + ROUNDING * sum(map(abs, terms)))
