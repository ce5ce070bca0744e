"""The classic downlink, where every IU has its own message and nothing binds but the RRHs' budgets.

The whole problem is then one `uplink`. With one RRH it has no constraint at all. With several, a few steps on the
filters take turns with an update of the prices, which raises the price of an RRH that is over its budget.
"""

import math
from collections.abc import Callable

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.network import Point
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import LEAN
from cranbench.solvers.schemes.ascent import uplink
from cranbench.solvers.schemes.ascent.choice import modes
from cranbench.solvers.schemes.ascent.quasi_newton import Memory, ascend, fresh_memory
from cranbench.solvers.schemes.ascent.uplink import Uplink, edges
from cranbench.solvers.schemes.unicast import Unicast

PLAIN = 4
"""Plain steps at the start. They let a weak IU fade as under WMMSE, where long ones would drop several at once."""
ROUND = 4
"""Steps between updates of the prices. Both then settle at about the same time."""
ROUNDS, ALONE = 100, 1000
"""The most rounds, and the most steps where one RRH needs no prices."""
PLATEAU_SNR, BRIGHTER = 1e4, 100.0
"""Where streams outnumber antennas, the WSR has a plateau at high SNR, on which all IUs drown each other. The ascent
then begins at this SNR, where it sees whom to drop, and the SNR rises by that factor in each round."""
LEAST_PRICE = 1e-5
"""Relative to the mean: that of an RRH with power to spare, whose noise in the uplink cannot be 0."""
TRUSTED_SNR = 1e11
"""The sum of the priced gains beyond which the Gram matrices lose the noise to rounding."""
OVERLOAD = 3
"""The tolerances of WSR that scaling into the budgets may cost, by a bound that is a few times too high."""


@njit(inline="always")
def _evaluate(data: tuple[Uplink, Array, Array], x: Array, gradient: Array) -> float:
    link, weights, found = data
    found[0], value = uplink.forward(link, x), 0.0
    found[1] = uplink.backward(link, weights, x, found[0], gradient)
    for k in range(len(weights)):
        value += weights[k] * link.rates[k]
    return value if found[0] > 0 else np.nan


@njit(inline="always")
def _scale(data: tuple[Uplink, Array, Array], x: Array, rows: Array) -> None:
    """The curvature in a filter is about what its power costs: the price, plus the harm that it does to the others.

    A plain step then multiplies the filter by its worth over that cost, which is the fixed-point form of the optimum.
    """
    link, weights, found = data
    height, streams = link.filters.shape[1], link.streams
    for k in range(len(weights)):
        harm, power = 0.0, 1e-300
        for s in range(streams[k], streams[k + 1]):
            for q in link.filters[s]:
                power += q.real**2 + q.imag**2
            for other in range(len(link.errors)):
                error = link.errors[other, np.uint64(s)]
                harm += (
                    link.weights[other] * (error.real**2 + error.imag**2) * (not streams[k] <= other < streams[k + 1])
                )
        scale = found[0] ** 2 / (2 * (abs(found[1]) + harm / power) + 1e-300)
        for i in range(2 * streams[k] * height, 2 * streams[k + 1] * height):
            rows[0, i] *= scale
            rows[1, i] *= scale


@njit(**LEAN)
def _maximise(data: tuple[Uplink, Array, Array], x: Array, memory: Memory, steps: int, tol: float) -> float:
    return ascend(_evaluate, _scale, data, x, memory, steps, tol)


class Prices:
    """The RRHs' `shares` of the price of power. Each is multiplied by a power of its RRH's transmit power."""

    def __init__(self, rrhs: int, cellular: bool) -> None:
        # A cell's power falls as 1 / price, and that of one RRH among many as 1 / price².
        self.shares, self.exponents, self.pushes = np.full((3, rrhs), [[1 / rrhs], [1.0 if cellular else 0.5], [0.0]])

    def update(self, powers: Array) -> Array:
        """Returns each old share over the new one."""
        before, pushes = self.shares, np.log(np.maximum(powers, 0.02))
        # The secant: if a step removed only half of the excess, the next should be twice as long. Within bounds, since
        # the other prices and the filters move too.
        removed = 1 - pushes * self.pushes / (self.pushes**2 + 1e-300)
        self.exponents, self.pushes = np.minimum(self.exponents / np.minimum(np.maximum(removed, 0.75), 1.4), 8), pushes
        moved = np.maximum(before * np.exp(np.minimum(self.exponents * pushes, 4)), before / 50)
        self.shares = np.maximum(moved / moved.sum(), LEAST_PRICE / len(moved))
        self.shares /= self.shares.sum()
        return before / self.shares


class UnicastDesign:
    """It starts from equal powers in each IU's strongest modes, which is regularised zero-forcing, or from `rng`.

    Attributes:
        order, used: the IUs, cluster by cluster, and the antenna behind each column of the uplink's channel.
        wsr: in nats, a lower estimate once `optimise` has ended; NaN if rounding has defeated it.
        balanced: whether it reached the uplink's WSR. It may not where interference dwarfs the noise.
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
        self.memory, self.wsr, self.balanced = fresh_memory(len(self.x), PLAIN), np.nan, False

    def _dimming(self) -> float:
        """The factor on the gains at the start: below 1 if a cluster cannot null all streams, and the SNR is high."""
        link = self.link
        if len(link.filters) <= np.diff(link.columns).min():
            return 1.0
        return min(PLATEAU_SNR / (np.vdot(link.channel, link.channel).real / len(link.channel) + 1e-300), 1.0)

    def optimise(self, tol: float, expired: Callable[[], bool]) -> Point:
        down, link, site, rrhs = self.down, self.link, self.site, self.down.allowed.shape[1]
        data, dim = (link, down.weights[self.order], np.empty(2)), self._dimming()
        prices, factors = Prices(rrhs, down.cellular), np.full(len(site), (rrhs * dim) ** 0.5)
        steps, before = ROUND if rrhs > 1 else ALONE, 0.0
        for _ in range(ROUNDS):
            uplink.reprice(link.channel, link.grams, link.columns, factors)
            value = _maximise(data, self.x, self.memory, steps if dim == 1 else 5 * ROUND, tol / 2)
            if not value > 0:
                self.wsr = value
                return down.point(np.zeros(down.mask.shape))
            rows, used = uplink.beams(link)
            shares, powers = prices.shares, np.bincount(site, used, rrhs) / prices.shares + 1e-300
            # Less power costs each stream at most its relative amount, and a weak stream less.
            loss = math.log(most := powers.max()) * down.streams * (data[1] @ -np.expm1(link.rates / -down.streams))
            settled = abs(value - before) < ROUND * tol * value or rrhs == 1
            self.balanced = dim == 1 and loss < OVERLOAD * tol * value
            if (dim == 1 and settled and (self.balanced or rrhs == 1)) or expired():
                break
            brighter = min(BRIGHTER, 1 / dim)
            factors, dim = np.sqrt(prices.update(powers) * brighter)[site], min(dim * BRIGHTER, 1.0)
            steps, before = ALONE if rrhs == 1 else 0 if settled else ROUND, value
        point = self._point(rows, ((np.maximum(powers, 1.0) if down.cellular else most) * shares)[site] ** -0.5)
        # Duality makes the priced power 1. If it is not, or the gains are huge, rounding may have spoilt the beams.
        self.wsr = value - max(loss, 0.0)
        if not (
            self.balanced and abs(used.sum() - 1) < 1e-6 and np.vdot(link.channel, link.channel).real < TRUSTED_SNR
        ):
            self.wsr = down.receive(down.beams(point))[0]
            self.balanced = self.wsr > (1 - 10 * OVERLOAD * tol) * value
        return point

    def _point(self, rows: Array, scales: Array) -> Point:
        down, link = self.down, self.link
        np.conjugate(rows, out=rows)
        rows *= scales
        V = np.zeros((len(down.network.weights), down.H.shape[2], down.streams), complex)
        beams, services = rows.reshape(len(down.H), down.streams, -1).swapaxes(1, 2), down.services[self.order]
        if down.allowed.all():
            V[services] = beams
            return Point(V)
        for c in range(len(link.columns) - 1):
            who, columns = slice(*link.members[c : c + 2]), slice(*link.columns[c : c + 2])
            V[services[who, None], self.used[columns]] = beams[who, columns]
        return Point(V)
