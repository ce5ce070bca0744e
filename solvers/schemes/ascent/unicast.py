"""The classic downlink, where every IU has its own message and nothing binds but the RRHs' budgets.

The whole problem is then one `uplink`. With one RRH it has no constraint at all. With several, a few steps on the
filters take turns with an update of the prices, which raises the price of an RRH that is over its budget.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array, squared
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import LEAN
from cranbench.solvers.schemes.ascent import uplink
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


class Draws(NamedTuple):
    """What D draws have of their own, while they take turns in one `Uplink`. Its layout comes first."""

    ears: Array  # (KT,) the receive antenna behind each row of the uplink's channel
    used: Array  # (n,) the transmit antenna behind each column
    site: Array  # (n,) its RRH
    places: Array  # (S,) each stream's column in the beams
    H: Array  # (D, KT, NM)
    x: Array  # (D, 2ST) the filters
    memory: Memory  # with a leading axis of draws
    values: Array  # (D,) written: the uplink's WSR
    gains: Array  # (D,) written: the sum of its priced gains
    rates: Array  # (D, K) written
    powers: Array  # (D, N) written: each RRH's, times its price
    beams: Array  # (D, NM, S) written: times the root of each RRH's price
    scratch: tuple[Array, Array, Array, Array]  # of `uplink.fill_beams`


@njit(**LEAN)
def _advance(data: tuple[Uplink, Array, Array], draws: Draws, amplitudes: Array, steps: Array, tol: float) -> None:
    """For each draw, up to its `steps` with each RRH's channels times its amplitude. Below 0, the draw is left out."""
    link, kept = data[0], draws.memory
    rows, system, found, powers = draws.scratch
    for d in range(len(steps)):
        if steps[d] < 0:
            continue
        draws.gains[d] = 0.0
        for a in range(len(draws.ears)):
            for i in range(len(draws.used)):
                entry, factor = draws.H[d, draws.ears[a], draws.used[i]], amplitudes[d, draws.site[i]]
                link.channel[a, i] = entry = complex(factor * entry.real, factor * entry.imag)
                draws.gains[d] += entry.real**2 + entry.imag**2
        uplink.fill_grams(link.channel, link.grams, link.columns)
        memory = Memory(kept.steps[d], kept.changes[d], kept.bends[d], kept.shares[d], kept.vectors[d], kept.counts[d])
        draws.values[d] = ascend(_evaluate, _scale, data, draws.x[d], memory, steps[d], tol)
        uplink.fill_beams(link, rows, system, found, powers)
        for k in range(len(link.rates)):
            draws.rates[d, k] = link.rates[k]
        for n in range(draws.powers.shape[1]):
            draws.powers[d, n] = 0.0
        for c in range(len(link.columns) - 1):
            for i in range(link.columns[c], link.columns[c + 1]):
                draws.powers[d, draws.site[i]] += powers[i]
                for s in range(link.streams[link.members[c]], link.streams[link.members[c + 1]]):
                    draws.beams[d, draws.used[i], draws.places[s]] = found[s, i].conjugate()


class Prices:
    """(D, N) the RRHs' `shares` of the price of power. Each is multiplied by a power of its RRH's transmit power."""

    def __init__(self, draws: int, rrhs: int, cellular: bool) -> None:
        self.shares, self.pushes = np.full((draws, rrhs), 1 / rrhs), np.zeros((draws, rrhs))
        # A cell's power falls as 1 / price, and that of one RRH among many as 1 / price².
        self.exponents = np.full((draws, rrhs), 1.0 if cellular else 0.5)

    def update(self, powers: Array, going: Array) -> None:
        """The draws that are no longer `going` keep their shares."""
        before, pushes = self.shares, np.log(np.maximum(powers, 0.02))
        # The secant: if a step removed only half of the excess, the next should be twice as long. Within bounds, since
        # the other prices and the filters move too.
        removed = 1 - pushes * self.pushes / (self.pushes**2 + 1e-300)
        self.exponents, self.pushes = np.minimum(self.exponents / np.minimum(np.maximum(removed, 0.75), 1.4), 8), pushes
        moved = np.maximum(before * np.exp(np.minimum(self.exponents * pushes, 4)), before / 50)
        moved = np.maximum(moved / moved.sum(axis=1, keepdims=True), LEAST_PRICE / moved.shape[1])
        self.shares = np.where(going[:, None], moved / moved.sum(axis=1, keepdims=True), before)


class Designed(NamedTuple):
    beams: Array
    wsr: Array  # (D,) in nats, a lower estimate; NaN if rounding has defeated it
    balanced: Array  # (D,) whether it reached the uplink's WSR. It may not where interference dwarfs the noise


class UnicastDesign:
    """It starts from equal powers in each IU's strongest modes, which is regularised zero-forcing, or from `rng`.

    Attributes:
        order: the IUs, cluster by cluster, as the uplink has them.
    """

    def __init__(self, down: Unicast, rng: np.random.Generator | None = None) -> None:
        count, users, height, width = down.H.shape
        antennas = [np.arange(width)[own] for own, _ in down.clusters]
        members = [who for _, who in down.clusters]
        self.down, self.order, used = down, np.concatenate(members), np.concatenate(antennas)
        channel = np.empty((users * height, len(used)), complex)
        ranges = [edges([len(part) for part in parts]) for parts in (antennas, members)]
        self.link = uplink.lay_out(channel, ranges[0], ranges[1], np.full(users, down.streams))
        filters = np.empty((count, users, down.streams, height), complex)
        filters[:] = np.eye(height) if height == down.streams else down.mode_filters()[:, self.order]
        if rng is not None:
            noise = rng.normal(size=(*filters.shape, 2)).view(complex)[..., 0]
            filters = (filters + rng.random() * noise) * rng.lognormal(0, 2 * rng.random(), (users, 1, 1))
        x = filters.reshape(count, -1).view(float)
        self.draws = Draws(
            ears=(self.order[:, None] * height + np.arange(height)).ravel(),
            used=used,
            site=used // down.network.antennas,
            places=down.columns(self.order),
            H=np.require(down.rows, requirements=["C", "W"]),
            x=x,
            memory=fresh_memory(x.shape[1], PLAIN, (count,)),
            values=np.empty(count),
            gains=np.empty(count),
            rates=np.empty((count, users)),
            powers=np.empty((count, down.rrhs)),
            beams=np.zeros(down.beam_shape, complex),
            scratch=uplink.beam_scratch(self.link),
        )

    def _dimming(self) -> Array:
        """The factor on the gains at the start: below 1 if a cluster cannot null all streams, and the SNR is high."""
        link, H = self.link, self.draws.H
        if len(link.filters) <= np.diff(link.columns).min():
            return np.ones(len(H))
        gains = squared(H, 1)[:, self.draws.used].sum(axis=1)
        return np.minimum(PLATEAU_SNR / (gains / H.shape[1] + 1e-300), 1.0)

    @np.errstate(all="ignore")
    def optimise(self, tol: float, expired: Callable[[], bool]) -> Designed:
        down, draws, count, alone = self.down, self.draws, len(self.down.H), self.down.rrhs == 1
        weights, value = down.weights[self.order], draws.values
        data, dim, prices = (self.link, weights, np.empty(2)), self._dimming(), Prices(count, down.rrhs, down.cellular)
        steps, before, going = np.full(count, ALONE if alone else ROUND), np.zeros(count), np.ones(count, bool)
        for left in reversed(range(ROUNDS)):
            bright = dim == 1
            steps = np.where(going, np.where(bright, steps, 5 * ROUND), -1)
            _advance(data, draws, np.sqrt(dim[:, None] / prices.shares), steps, tol / 2)
            powers = draws.powers / prices.shares + 1e-300
            most = powers.max(axis=1)
            # Less power costs each stream at most its relative amount, and a weak stream less.
            loss = np.log(most) * down.streams * np.vecdot(-np.expm1(draws.rates / -down.streams), weights)
            settled = np.abs(value - before) < ROUND * tol * value
            balanced = bright & (loss < OVERLOAD * tol * value)
            going &= (value > 0) & ~(bright if alone else settled & balanced)
            if not (left and going.any()) or expired():
                break
            prices.update(powers, going)
            dim = np.where(going, np.minimum(dim * BRIGHTER, 1.0), dim)
            steps = np.full(count, ALONE) if alone else np.where(settled, 0, ROUND)
            before = value.copy()
        excess = np.maximum(powers, 1.0) if down.cellular else most[:, None]
        beams = down.scaled(draws.beams, (excess * prices.shares) ** -0.5)
        wsr, failed = value - np.maximum(loss, 0.0), ~(value > 0)
        beams[failed], wsr[failed], balanced[failed] = 0.0, value[failed], False
        # Duality makes the priced power 1. If it is not, or the gains are huge, rounding may have spoilt the beams.
        trusted = balanced & (np.abs(draws.powers.sum(axis=1) - 1) < 1e-6) & (draws.gains < TRUSTED_SNR)
        if (doubted := ~(trusted | failed)).any():
            wsr[doubted] = down.only(doubted).receive(beams[doubted]).wsr
            balanced[doubted] = (wsr > (1 - 10 * OVERLOAD * tol) * value)[doubted]
        return Designed(beams, wsr, balanced)
