"""The classic downlink, where every IU has its own message and nothing binds but the RRHs' budgets.

The whole problem is then one `uplink`. With one RRH it has no constraint at all. With several, a few steps on the
filters take turns with an update of the prices, which raises the price of an RRH that is over its budget.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array, squared
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, LEAN
from cranbench.solvers.schemes.fast.beams import uplink
from cranbench.solvers.schemes.fast.beams.packing import dot
from cranbench.solvers.schemes.fast.beams.quasi_newton import Memory, ascend, fresh_memory
from cranbench.solvers.schemes.fast.beams.uplink import Uplink, edges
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
QUICK = 2**10
"""Entries of the clusters' systems up to which all rounds take milliseconds, and run without a look at the clock."""


@njit(inline="always")
def _evaluate(data: tuple[Uplink, Array, Array], x: Array, gradient: Array) -> float:
    link, weights, found = data
    size = 2 * link.filters.shape[1]
    if found[2]:
        for s in range(len(link.filters)):
            own = x[s * size : (s + 1) * size]
            length = np.sqrt(dot(own, own))
            for i in range(size if length else 0):
                own[i] /= length
    found[0] = uplink.forward(link, x)
    found[1] = uplink.backward(link, weights, x, found[0], gradient)
    if found[2]:
        for s in range(len(link.filters)):
            own, slope = x[s * size : (s + 1) * size], gradient[s * size : (s + 1) * size]
            along = dot(own, slope)
            for i in range(size):
                slope[i] -= along * own[i]
    return dot(weights, link.rates) if found[0] > 0 else np.nan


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


PROGRESS = np.dtype(
    [
        ("rounds", np.int64),
        ("steps", np.int64),  # of the next round
        ("dim", float),  # the factor on the gains
        ("value", float),  # the uplink's WSR
        ("wsr", float),  # a lower estimate of the downlink's; NaN if rounding has defeated it
        ("balanced", bool),  # whether that reaches the value. It may not where interference dwarfs the noise
        ("doubted", bool),  # whether the beams themselves must confirm it
        ("done", bool),
    ],
    align=True,
)


class Draws(NamedTuple):
    """What D draws have of their own, while they take turns in one `Uplink`. Its layout comes first."""

    ears: Array  # (KT,) the receive antenna behind each row of the uplink's channel
    used: Array  # (n,) the transmit antenna behind each column
    site: Array  # (n,) its RRH
    places: Array  # (S,) each stream's column in the beams
    cellular: bool
    H: Array  # (D, KT, NM)
    x: Array  # (D, 2ST) the filters
    memory: Memory  # with a leading axis of draws
    prices: Array  # (D, 4, N) each RRH's share of the price, the exponent of its update, its last push, and its power
    progress: Array  # (D,) of type PROGRESS
    beams: Array  # (D, NM, S) written
    scratch: tuple[Array, Array, Array, Array]  # of `uplink.fill_beams`


@njit(**INNER)
def _update(prices: Array) -> None:
    """Multiply each RRH's share by a power of its transmit power."""
    shares, exponents, pushes, powers = prices[0], prices[1], prices[2], prices[3]
    moved = kept = 0.0
    for n in range(len(shares)):
        push = np.log(max(powers[n], 0.02))
        # The secant: if a step removed only half of the excess, the next should be twice as long. Within bounds, since
        # the other prices and the filters move too.
        removed = 1 - push * pushes[n] / (pushes[n] ** 2 + 1e-300)
        exponents[n], pushes[n] = min(exponents[n] / min(max(removed, 0.75), 1.4), 8.0), push
        shares[n] *= max(np.exp(min(exponents[n] * push, 4.0)), 1 / 50)
        moved += shares[n]
    for n in range(len(shares)):
        shares[n] = max(shares[n] / moved, LEAST_PRICE / len(shares))
        kept += shares[n]
    for n in range(len(shares)):
        shares[n] /= kept


@njit(**INNER)
def _load(link: Uplink, draws: Draws, d: int) -> float:
    """Put draw `d` into the uplink, at its prices. Returns the sum of the priced gains."""
    gains = 0.0
    for i in range(len(draws.used)):
        factor = np.sqrt(draws.progress[d].dim / draws.prices[d, 0, draws.site[i]])
        for a in range(len(draws.ears)):
            entry = draws.H[d, draws.ears[a], draws.used[i]]
            link.channel[a, i] = entry = complex(factor * entry.real, factor * entry.imag)
            gains += entry.real**2 + entry.imag**2
    uplink.fill_grams(link.channel, link.grams, link.columns)
    return gains


@njit(**INNER)
def _downlink(link: Uplink, draws: Draws, d: int) -> tuple[float, float]:
    """Write the RRHs' powers, and the beams scaled into the budgets. Returns the largest power, and the priced sum."""
    rows, system, found, priced = draws.scratch
    shares, powers, most, total = draws.prices[d, 0], draws.prices[d, 3], 0.0, 0.0
    uplink.fill_beams(link, rows, system, found, priced)
    for n in range(len(powers)):
        powers[n] = 1e-300
    for i in range(len(priced)):
        powers[draws.site[i]] += priced[i] / shares[draws.site[i]]
        most, total = max(most, powers[draws.site[i]]), total + priced[i]
    for c in range(len(link.columns) - 1):
        for i in range(link.columns[c], link.columns[c + 1]):
            n = draws.site[i]
            factor = 1 / np.sqrt(shares[n] * (max(powers[n], 1.0) if draws.cellular else most))
            for s in range(link.streams[link.members[c]], link.streams[link.members[c + 1]]):
                entry = found[s, i]
                draws.beams[d, draws.used[i], draws.places[s]] = complex(factor * entry.real, -factor * entry.imag)
    return most, total


@njit(**LEAN)
def _advance(data: tuple[Uplink, Array, Array], draws: Draws, rounds: int, tol: float) -> bool:
    """Up to so many more rounds for each draw. Returns whether all are done."""
    link, weights, _ = data
    kept, done = draws.memory, True
    alone, streams = draws.prices.shape[2] == 1, link.streams[1]
    for d in range(len(draws.H)):
        at = draws.progress[d]
        memory = Memory(kept.steps[d], kept.changes[d], kept.bends[d], kept.shares[d], kept.vectors[d], kept.counts[d])
        for _round in range(rounds):
            if at.done:
                break
            if at.rounds:
                _update(draws.prices[d])
                at.dim = min(at.dim * BRIGHTER, 1.0)
            gains, steps = _load(link, draws, d), at.steps if at.dim == 1 else 5 * ROUND
            value = ascend(_evaluate, _scale, data, draws.x[d], memory, steps, tol / 2)
            most, priced = _downlink(link, draws, d)
            # Less power costs each stream at most its relative amount, and a weak stream less.
            loss = 0.0
            for k in range(len(weights)):
                loss -= np.log(most) * streams * weights[k] * np.expm1(-link.rates[k] / streams)
            settled = abs(value - at.value) < ROUND * tol * value
            at.rounds, at.value, at.wsr = at.rounds + 1, value, value - max(loss, 0.0)
            at.steps = ALONE if alone else 0 if settled else ROUND
            at.balanced = at.dim == 1 and value > 0 and loss < OVERLOAD * tol * value
            # Duality makes the priced power 1. If it is not, or the gains are huge, rounding may have spoilt the beams.
            at.doubted = not (at.balanced and abs(priced - 1) < 1e-6 and gains < TRUSTED_SNR)
            at.done = (at.dim == 1 if alone else settled and at.balanced) or at.rounds == ROUNDS or not value > 0
        done &= at.done
    return done


class Designed(NamedTuple):
    """With the fields of `PROGRESS`. Rates are in nats."""

    beams: Array
    wsr: Array
    balanced: Array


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
        widths, channel = [len(own) for own in antennas], np.empty((users * height, len(used)), complex)
        self.link = uplink.lay_out(channel, edges(widths), edges(list(map(len, members))), np.full(users, down.streams))
        filters = np.empty((count, users, down.streams, height), complex)
        filters[:] = np.eye(height) if height == down.streams else down.mode_filters()[:, self.order]
        if rng is not None:
            noise = rng.normal(size=(*filters.shape, 2)).view(complex)[..., 0]
            filters = (filters + rng.random() * noise) * rng.lognormal(0, 2 * rng.random(), (users, 1, 1))
        prices, progress = np.zeros((count, 4, down.rrhs)), np.zeros(count, PROGRESS)
        # A cell's power falls as 1 / price, and that of one RRH among many as 1 / price².
        prices[:, 0], prices[:, 1] = 1 / down.rrhs, 1.0 if down.cellular else 0.5
        progress["steps"] = ROUND if down.rrhs > 1 else ALONE
        progress["dim"] = 1.0 if users * down.streams <= min(widths) else _dimming(down.rows, used)
        self.draws = Draws(
            ears=np.arange(users * height).reshape(users, height)[self.order].ravel(),
            used=used,
            site=used // down.network.antennas,
            places=down.columns(self.order),
            cellular=down.cellular,
            H=np.ascontiguousarray(down.rows),
            x=filters.reshape(count, -1).view(float),
            memory=fresh_memory(2 * filters[0].size, PLAIN, (count,)),
            prices=prices,
            progress=progress,
            beams=np.zeros(down.beam_shape, complex),
            scratch=uplink.beam_scratch(self.link),
        )

    def optimise(self, tol: float, expired: Callable[[], bool]) -> Designed:
        down, progress, beams = self.down, self.draws.progress, self.draws.beams
        data = self.link, down.weights[self.order], np.zeros(3 + down.users)
        rounds = ROUNDS if self.link.heard.size * len(self.link.grams) < QUICK else 1
        while not _advance(data, self.draws, rounds, tol) and not expired():
            pass
        value, wsr, balanced, doubted = (progress[name] for name in ("value", "wsr", "balanced", "doubted"))
        if doubted.any():
            failed = ~(value > 0)
            beams[failed] = 0.0
            wsr[doubted] = down.only(doubted).receive(beams[doubted]).wsr
            wsr[failed] = value[failed]
            balanced[doubted] = (wsr > (1 - 10 * OVERLOAD * tol) * value)[doubted]
        return Designed(beams, wsr, balanced)


def _dimming(rows: Array, used: Array) -> Array:
    """The factor on the gains at the start, where a cluster cannot null all streams: below 1 if the SNR is high."""
    gains = squared(rows, 1)[:, used].sum(axis=1)
    return np.minimum(PLATEAU_SNR / (gains / rows.shape[1] + 1e-300), 1.0)
