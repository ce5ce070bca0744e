"""The classic downlink, where every IU has its own message and nothing binds but the RRHs' budgets.

The whole problem is then one `uplink`. With one RRH it has no constraint at all. With several, a few steps on the
filters take turns with an update of the prices, which raises the price of an RRH that is over its budget.
"""

from collections.abc import Callable

import numpy as np
from numba import njit

from cranbench.problems.arrays import Array
from cranbench.problems.network import Point
from cranbench.solvers.common.blas import LEAN
from cranbench.solvers.schemes.ascent import uplink
from cranbench.solvers.schemes.ascent.choice import modes
from cranbench.solvers.schemes.ascent.quasi_newton import Memory, ascend, fresh_memory
from cranbench.solvers.schemes.ascent.uplink import Uplink, edges
from cranbench.solvers.schemes.unicast import Unicast

ROUND = 4
"""Steps between updates of the prices. Both then settle at about the same time."""
ROUNDS = 300
LEAST_PRICE = 1e-9
"""Relative to the mean: that of an RRH with power to spare, whose noise in the uplink cannot be 0."""
OVERLOAD = 3
"""The tolerances of WSR that scaling into the budgets may cost, by a bound that is a few times too high."""


@njit(inline="always")
def _evaluate(data: tuple[Uplink, Array, Array], x: Array, gradient: Array) -> float:
    link, weights, reach = data
    norm, value = uplink.forward(link, x), 0.0
    reach[0] = norm**2 / (4 * uplink.backward(link, weights, x, norm, gradient) + 1e-300)
    for k in range(len(weights)):
        value += weights[k] * link.rates[k]
    return value if norm > 0 else np.nan


@njit(inline="always")
def _scale(data: tuple[Uplink, Array, Array], x: Array, rows: Array) -> None:
    """At an optimum, the curvature in any filter's amplitude is about four times the price of power."""
    for i in range(len(x)):
        rows[0, i] *= data[2][0]
        rows[1, i] *= data[2][0]


@njit(**LEAN)
def _maximise(data: tuple[Uplink, Array, Array], x: Array, memory: Memory, steps: int, tol: float) -> float:
    return ascend(_evaluate, _scale, data, x, memory, steps, tol)


class UnicastDesign:
    """It starts from equal powers in each IU's strongest modes, which is regularised zero-forcing, or from `rng`.

    Attributes:
        order, used: the IUs, cluster by cluster, and the antenna behind each column of the uplink's channel.
        wsr: in nats, a lower estimate once `optimise` has ended; NaN if rounding has defeated it.
    """

    def __init__(self, down: Unicast, rng: np.random.Generator | None = None) -> None:
        (users, height, width), streams, antennas = down.H.shape, down.streams, down.network.antennas
        self.down, self.order, self.used = down, np.arange(users), np.arange(width)
        H, own, columns, members = down.H, down.H, edges([width]), edges([users])
        channel = H.reshape(-1, width)
        if not down.allowed.all():
            parts = [(self.used[used], who) for used, who in down.clusters]
            self.used, self.order = (np.concatenate(each) for each in zip(*parts, strict=True))
            columns, members = (edges([len(part) for part in each]) for each in zip(*parts, strict=True))
            H = H[self.order]
            channel, own = (
                H.reshape(-1, width)[:, self.used],
                H * down.allowed[self.order].repeat(antennas, axis=1)[:, None],
            )
        self.link = uplink.lay_out(channel, columns, members, np.full(users, streams))
        self.site, filters = self.used // antennas, np.empty((users, streams, height), complex)
        filters[:] = np.eye(height) if height == streams else modes(own)[:, :streams]
        if rng is not None:
            noise = rng.normal(size=(*filters.shape, 2)).view(complex)[..., 0]
            filters = (filters + rng.random() * noise) * rng.lognormal(0, 2 * rng.random(), (users, 1, 1))
        self.x = filters.ravel().view(float)
        self.memory, self.wsr = fresh_memory(len(self.x)), np.nan

    def optimise(self, tol: float, expired: Callable[[], bool]) -> Point:
        down, link, site, rrhs = self.down, self.link, self.site, self.down.allowed.shape[1]
        data = link, down.weights[self.order], np.empty(1)
        prices, factors = np.full(rrhs, 1 / rrhs), np.full(rrhs, rrhs**0.5)
        # A cell's power falls as 1 / price, and that of one RRH among many as 1 / price².
        exponents, pushes = np.full(rrhs, 1.0 if down.cellular else 0.5), np.zeros(rrhs)
        steps, before = ROUND if rrhs > 1 else ROUND * ROUNDS, 0.0
        for left in range(ROUNDS, 0, -1):
            uplink.reprice(link.channel, link.grams, link.columns, factors[site])
            value = _maximise(data, self.x, self.memory, steps, tol)
            if not value > 0:
                self.wsr = value
                return down.point(np.zeros(down.mask.shape))
            rows = uplink.beams(link)
            flat = rows.view(float)
            powers = np.bincount(site.repeat(2), np.einsum("si,si->i", flat, flat), rrhs) / prices + 1e-300
            # Less power costs each stream at most its relative amount, and a weak stream less.
            loss = np.log(powers.max()) * down.streams * (data[1] @ -np.expm1(-link.rates / down.streams))
            settled = abs(value - before) < ROUND * tol * value
            if rrhs == 1 or (settled and loss < OVERLOAD * tol * value) or left == 1 or expired():
                break
            earlier, pushes = pushes, np.clip(np.log(powers), -4, 4)
            # A price that overshoots takes shorter steps, and one that is slow to take effect longer ones.
            exponents *= np.where(
                pushes * earlier < -0.25 * earlier**2, 0.7, np.where(pushes * earlier > 0.6 * earlier**2, 1.3, 1)
            )
            moved = np.maximum(prices * np.exp(np.clip(np.minimum(exponents, 8) * pushes, -4, 4)), LEAST_PRICE / rrhs)
            moved /= moved.sum()
            factors, prices, before, steps = np.sqrt(prices / moved), moved, value, 1 if settled else ROUND
        self.wsr = value - max(loss, 0.0)
        scales = (np.maximum(powers, 1.0) if down.cellular else powers.max()) * prices
        return self._point(rows.conj() * (scales**-0.5)[site])

    def _point(self, rows: Array) -> Point:
        down, link = self.down, self.link
        V = np.zeros((len(down.network.weights), down.H.shape[2], down.streams), complex)
        beams, services = rows.reshape(len(down.H), down.streams, -1).swapaxes(1, 2), down.services[self.order]
        if down.allowed.all():
            V[services] = beams
            return Point(V)
        for c in range(len(link.columns) - 1):
            who, columns = slice(*link.members[c : c + 2]), slice(*link.columns[c : c + 2])
            V[services[who, None], self.used[columns]] = beams[who, columns]
        return Point(V)
