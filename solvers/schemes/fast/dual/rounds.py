"""The compiled ascent on the uplink of a classic network.

With one RRH it has no constraint at all. With several, it goes in *rounds*: a few steps on the filters, and then an
update of the prices, which raises that of an RRH that is over its budget.
"""

from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common import blas
from cranbench.solvers.common.blas import N
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, LEAN
from cranbench.solvers.schemes.fast.beams import uplink
from cranbench.solvers.schemes.fast.beams.packing import dot
from cranbench.solvers.schemes.fast.beams.quasi_newton import Memory, ascend
from cranbench.solvers.schemes.fast.beams.uplink import Uplink
from cranbench.solvers.schemes.fast.dual import crowding

ROUNDS, ALONE = 100, 1000
"""The most rounds, and the most steps where one RRH needs no prices."""
CROWDED, BRIGHTER, DIM_STEPS = 10.0, 6.0, 20
"""Where interference is more than so many times the noise, the WSR has a plateau on which all IUs drown each other. The
gains are then dimmed to that level, where the ascent sees whom to drop, and rise by the factor after so many steps."""
LEAST_PRICE = 1e-5
"""Relative to the mean: that of an RRH with power to spare, whose noise in the uplink cannot be 0."""
TRUSTED_SNR = 1e11
"""The sum of the priced gains beyond which the Gram matrices lose the noise to rounding."""
OVERLOAD = 3
"""The tolerances of WSR that scaling into the budgets may cost, by a bound that is a few times too high."""
DEPENDENT = 1e8
"""The factor by which nulling the others may weaken an IU before rounding spoils the inverse."""
IDLE = 0.9
"""The share of its budget below which a cell counts as having lost its power."""


class Manner(NamedTuple):
    steps: int  # in a round
    plain: int  # the first steps, which use no memory and are not lengthened
    pace: float  # a factor on those
    boldest: float  # the largest power of its overload that an RRH's price is multiplied by
    settled: float  # the tolerances of change over a round at which the steps stop
    aligning: bool  # whether the streams keep equal powers while the gains are dimmed


BOLD = Manner(steps=4, plain=4, pace=1.0, boldest=8.0, settled=4.0, aligning=False)
"""Filters and prices settle together. Plain steps let a weak IU fade, where long ones would drop several at once."""
ALIGNING = BOLD._replace(plain=0, aligning=True)
CAUTIOUS = Manner(steps=1, plain=10**6, pace=0.5, boldest=1.0, settled=0.05, aligning=False)
"""At low SNR, cells at fixed prices would give all power to one of them. The prices must then follow every step."""


class Objective(NamedTuple):
    link: Uplink
    weights: Array  # (K,)
    latest: Array  # (2,) written: ‖x‖, and the price of the total power
    held: Array  # (1,) whether each stream keeps its power, and only turns
    harms: Array  # (S,) scratch
    pace: float  # a factor on the steps


@njit(**INNER)
def _across(x: Array, size: int, gradient: Array) -> None:
    """Take from each stream's `size` entries of the gradient what would change its power."""
    for first in range(0, len(x), size):
        own, slope = x[first : first + size], gradient[first : first + size]
        along = dot(own, slope) / (dot(own, own) + 1e-300)
        for i in range(size):
            slope[i] -= along * own[i]


@njit(**INNER)
def _unit_streams(x: Array, size: int) -> None:
    for first in range(0, len(x), size):
        own = x[first : first + size]
        length = np.sqrt(dot(own, own)) + 1e-300
        for i in range(size):
            own[i] /= length


@njit(inline="always")
def _evaluate(data: Objective, x: Array, gradient: Array) -> float:
    link, size = data.link, 2 * data.link.filters.shape[1]
    if data.held[0]:
        _unit_streams(x, size)
    data.latest[0] = norm = uplink.forward(link, x)
    data.latest[1] = uplink.backward(link, data.weights, x, norm, gradient)
    if data.held[0]:
        _across(x, size, gradient)
    return dot(data.weights, link.rates) if norm > 0 else np.nan


@njit(inline="always")
def _scale(data: Objective, x: Array, rows: Array) -> None:
    """The curvature in a filter is about what its power costs: the price, plus the harm that it does to the others.

    A plain step then multiplies the filter by its worth over that cost, which is the fixed-point form of the optimum.
    """
    link, weights, found = data.link, data.weights, data.latest
    height, streams, harms = link.filters.shape[1], link.streams, data.harms
    for s in range(len(harms)):
        harms[s] = 0.0
    for a in range(len(harms)):
        errors, weight, own = link.errors[a], link.weights[a], link.owners[a]
        for s in range(len(harms)):
            harms[s] += weight * (errors[s].real ** 2 + errors[s].imag ** 2) * (link.owners[s] != own)
    for k in range(len(weights)):
        harm, power = 0.0, 1e-300
        for s in range(streams[k], streams[k + 1]):
            harm += harms[s]
            for q in link.filters[s]:
                power += q.real**2 + q.imag**2
        scale = data.pace * found[0] ** 2 / (2 * (abs(found[1]) + harm / power) + 1e-300)
        for i in range(2 * streams[k] * height, 2 * streams[k + 1] * height):
            rows[0, i] *= scale
            rows[1, i] *= scale


PROGRESS = np.dtype(
    [
        ("rounds", np.int64),
        ("settled", bool),  # whether the next round only updates the prices
        ("dim", float),  # the factor on the gains
        ("crowding", float),  # interference over noise where all streams have equal powers; 0 if elimination chose
        ("forced", float),  # at least the WSR of zero-forcing, or 0 if that is not known
        ("slope", float),  # of the WSR in the logarithm of the power: at high SNR, the weighted number of streams
        ("value", float),  # the uplink's WSR
        ("wsr", float),  # a lower estimate of the downlink's; NaN if rounding has defeated it
        ("balanced", bool),  # whether that reaches the value. It may not where interference dwarfs the noise
        ("idle", bool),  # whether a cell leaves power unused
        ("clear", bool),  # whether it is balanced, and neither idle nor crowded, so that no trial is called for
        ("doubted", bool),  # whether the beams themselves must confirm it
        ("done", bool),
    ],
    align=True,
)


class Draws(NamedTuple):
    """What D draws have of their own, while they take turns in one `Uplink`. Its layout comes first."""

    order: Array  # (K,) the IU behind each user of the uplink
    used: Array  # (n,) the transmit antenna behind each column
    site: Array  # (n,) its RRH
    cellular: bool
    manner: Manner
    choosing: bool  # whether the start is the usual one, in which the IUs may crowd each other
    H: Array  # (D, K, T, NM)
    x: Array  # (D, 2ST) the filters
    memory: Memory  # with a leading axis of draws
    prices: Array  # (D, 4, N) each RRH's share of the price, the exponent of its update, its last push, and its power
    progress: Array  # (D,) of type PROGRESS
    beams: Array  # (D, NM, S) written
    scratch: tuple[Array, Array, Array, Array]  # of `uplink.fill_beams`


@njit(**INNER)
def _first_prices(prices: Array, cellular: bool) -> None:
    """A cell's power falls as 1 / price, and that of one RRH among many as 1 / price²."""
    for n in range(prices.shape[1]):
        prices[0, n] = 1 / prices.shape[1]
        prices[1, n] = 1.0 if cellular else 0.5
        prices[2, n] = 0.0


@njit(**INNER)
def _update(prices: Array, boldest: float) -> None:
    """Multiply each RRH's share by a power of its transmit power."""
    shares, exponents, pushes, powers = prices[0], prices[1], prices[2], prices[3]
    moved = kept = 0.0
    for n in range(len(shares)):
        push = np.log(max(powers[n], 0.02))
        # The secant: if a step removed only half of the excess, the next should be twice as long. Within bounds, since
        # the other prices and the filters move too.
        removed = 1 - push * pushes[n] / (pushes[n] ** 2 + 1e-300)
        exponents[n], pushes[n] = min(exponents[n] / min(max(removed, 0.75), 1.4), boldest), push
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
    _, _, _, factors = draws.scratch
    for i in range(len(factors)):
        factors[i] = np.sqrt(draws.progress[d].dim / draws.prices[d, 0, draws.site[i]])
    height = link.filters.shape[1]
    for a in range(len(link.channel)):
        source, target = draws.H[d, draws.order[a // height], a % height], link.channel[a]
        for i in range(len(factors)):
            entry = source[np.uint64(draws.used[i])]
            target[i] = entry = complex(factors[i] * entry.real, factors[i] * entry.imag)
            gains += entry.real**2 + entry.imag**2
    uplink.fill_grams(link.channel, link.grams, link.columns)
    return gains


@njit(**INNER)
def _downlink(link: Uplink, draws: Draws, d: int) -> tuple[float, float]:
    """Write the RRHs' powers, and the beams scaled into the budgets. Returns the largest power, and the priced sum."""
    rows, system, found, priced = draws.scratch
    shares, powers, most, total = draws.prices[d, 0], draws.prices[d, 3], 0.0, 0.0
    streams = link.streams[1]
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
            beams = draws.beams[d, draws.used[i]]
            for k in range(link.members[c], link.members[c + 1]):
                for s in range(streams):
                    entry = found[k * streams + s, i]
                    beams[draws.order[k] * streams + s] = complex(factor * entry.real, -factor * entry.imag)
    return most, total


@njit(**INNER)
def _zero_forcing(link: Uplink, weights: Array, draws: Draws, d: int) -> float:
    """At equal prices, the WSR of `zero_forcing.plain` for single-antenna IUs of one cluster; 0 if it is in doubt."""
    users, inverse, powers = len(weights), link.errors, draws.prices[d, 3]
    if users > link.channel.shape[1]:
        return 0.0
    for a in range(users):
        for b in range(users):
            inverse[a, b] = link.grams[0, a, b]
    if not blas.cholesky(inverse):
        return 0.0
    blas.invert(inverse)
    most = float(users)
    if len(powers) > 1:
        beams, _, _, _ = draws.scratch
        blas.product(inverse, N, link.channel, N, beams)
        for n in range(len(powers)):
            powers[n] = 0.0
        for i in range(beams.shape[1]):
            for k in range(users):
                powers[draws.site[i]] += (beams[k, i].real ** 2 + beams[k, i].imag ** 2) / inverse[k, k].real
        most = 0.0
        for power in powers:
            most = max(most, power)
    wsr = 0.0
    for k in range(users):
        if not inverse[k, k].real * link.grams[0, k, k].real < DEPENDENT:
            return 0.0
        wsr += weights[k] * np.log1p(1 / (len(powers) * most * inverse[k, k].real))
    return wsr * (1 + 1e-7)


@njit(**INNER)
def _choose(data: Objective, draws: Draws, d: int) -> bool:
    """Where the IUs crowd each other, begin with fewer of them, or at a lower SNR. Returns whether it is the latter."""
    link, at = data.link, draws.progress[d]
    if link.filters.shape[1] == len(link.grams) == 1:
        at.forced = _zero_forcing(link, data.weights, draws, d)
        crowding.eliminate(link, data.weights, draws.x[d], data.harms)
        draws.memory.counts[d, 2] = 0
    elif uplink.forward(link, draws.x[d]) > 0:
        # At one site and with a stream for every antenna, this start is as good as zero-forcing.
        if link.streams[1] == link.filters.shape[1] and draws.prices.shape[2] == 1:
            at.forced = dot(data.weights, link.rates)
        at.crowding = crowding.interference_over_noise(link, data.weights)
        at.dim = CROWDED / max(at.crowding, CROWDED)
    return bool(at.dim < 1)


@njit(**INNER)
def _conclude(data: Objective, draws: Draws, d: int, value: float, gains: float, tol: float) -> None:
    """After the steps of a round, which ended at `value`: write the beams and the progress."""
    link, weights, at = data.link, data.weights, draws.progress[d]
    most, priced = _downlink(link, draws, d)
    # Less power costs each stream at most its relative amount, and a weak stream less.
    loss, streams = 0.0, link.streams[1]
    for k in range(len(weights)):
        loss -= np.log(most) * streams * weights[k] * np.expm1(-link.rates[k] / streams)
    at.rounds += 1
    at.settled = abs(value - at.value) < draws.manner.settled * tol * value or draws.prices.shape[2] == 1
    at.value, at.wsr, at.slope = value, value - max(loss, 0.0), data.latest[1]
    at.balanced = at.dim == 1 and value > 0 and loss < OVERLOAD * tol * value
    at.idle = False
    for n in draws.site:
        at.idle |= draws.cellular and draws.prices[d, 3, n] < IDLE
    at.clear = at.balanced and not at.idle and at.crowding <= 1
    # Duality makes the priced power 1. If it is not, or the gains are huge, rounding may have spoilt the beams.
    at.doubted = not (at.balanced and abs(priced - 1) < 1e-6 and gains < TRUSTED_SNR)
    finished = at.dim == 1 if draws.prices.shape[2] == 1 else at.settled and at.balanced
    at.done = finished or at.rounds == ROUNDS or not value > 0


@njit(**LEAN)
def advance(data: Objective, draws: Draws, rounds: int, tol: float) -> bool:
    """Up to so many more rounds for each draw. Returns whether all are done."""
    kept, manner, done = draws.memory, draws.manner, True
    for d in range(len(draws.H)):
        at = draws.progress[d]
        memory = Memory(kept.steps[d], kept.changes[d], kept.bends[d], kept.shares[d], kept.vectors[d], kept.counts[d])
        for _round in range(rounds):
            if at.done:
                break
            held = manner.aligning and at.dim < 1
            if at.rounds == 0:
                _first_prices(draws.prices[d], draws.cellular)
            else:
                at.dim = min(at.dim * BRIGHTER, 1.0)
                if not held:
                    _update(draws.prices[d], manner.boldest)
            data.held[0] = held and at.dim < 1
            if held and at.dim == 1:
                memory.counts[0] = 0
            gains = _load(data.link, draws, d)
            if at.rounds == 0 and draws.choosing and _choose(data, draws, d):
                gains = _load(data.link, draws, d)
            steps = 0 if at.settled else manner.steps
            if draws.prices.shape[2] == 1:
                steps = ALONE
            if at.dim < 1:
                steps = DIM_STEPS
            value = ascend(_evaluate, _scale, data, draws.x[d], memory, steps, tol / 2)
            _conclude(data, draws, d, value, gains, tol)
        done &= at.done
    return done
