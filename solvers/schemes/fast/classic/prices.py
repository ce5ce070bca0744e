"""The prices of the RRHs' budgets: into the uplink's channel, back to the downlink's powers, and their update."""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER
from cranbench.solvers.schemes.fast.beams import uplink
from cranbench.solvers.schemes.fast.beams.uplink import Uplink
from cranbench.solvers.schemes.fast.classic.state import Draws

LEAST_PRICE = 1e-5
"""Relative to the mean: that of an RRH with power to spare, whose noise in the uplink cannot be 0."""


@njit(**INNER)
def begin(prices: Array, cellular: bool) -> None:
    """A cell's power falls as 1 / price, and that of one RRH among many as 1 / price²."""
    for n in range(prices.shape[1]):
        prices[0, n] = 1 / prices.shape[1]
        prices[1, n] = 1.0 if cellular else 0.5
        prices[2, n] = 0.0


@njit(**INNER)
def update(prices: Array, adaptive: bool, least: float) -> None:
    """Multiply each RRH's share by a power of its transmit power. None falls below `least` times the mean."""
    shares, exponents, pushes, powers = prices[0], prices[1], prices[2], prices[3]
    moved = kept = 0.0
    for n in range(len(shares)):
        push = np.log(max(powers[n], 0.02))
        if adaptive:
            # The secant: if a step removed only half of the excess, the next should be twice as long. Within bounds,
            # since the other prices and the filters move too.
            removed = 1 - push * pushes[n] / (pushes[n] ** 2 + 1e-300)
            exponents[n] = min(exponents[n] / min(max(removed, 0.75), 1.4), 8.0)
        pushes[n] = push
        shares[n] *= max(np.exp(min(exponents[n] * push, 4.0)), 1 / 50)
        moved += shares[n]
    for n in range(len(shares)):
        shares[n] = max(shares[n] / moved, max(least, LEAST_PRICE) / len(shares))
        kept += shares[n]
    for n in range(len(shares)):
        shares[n] /= kept


@njit(**INNER)
def load(link: Uplink, draws: Draws, d: int) -> float:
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
def downlink(link: Uplink, draws: Draws, d: int) -> tuple[float, float]:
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
