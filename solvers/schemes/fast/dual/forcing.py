"""A quick ceiling on the WSR of `zero_forcing.plain`, which `fast` must not end below."""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common import blas
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER
from cranbench.solvers.common.products import PLAIN, multiply
from cranbench.solvers.schemes.fast.beams.uplink import Uplink
from cranbench.solvers.schemes.fast.dual.state import Draws

DEPENDENT = 1e8
"""The factor by which nulling the others may weaken an IU before rounding spoils the inverse."""


@njit(**INNER)
def _largest_power(link: Uplink, inverse: Array, draws: Draws, powers: Array) -> float:
    """Of an RRH, where each single-antenna IU has a zero-forcing beam of unit power."""
    beams, _, _, _ = draws.scratch
    multiply(inverse, link.channel, beams, PLAIN)
    for n in range(len(powers)):
        powers[n] = 0.0
    for k in range(len(beams)):
        for i in range(beams.shape[1]):
            powers[draws.site[i]] += (beams[k, i].real ** 2 + beams[k, i].imag ** 2) / inverse[k, k].real
    most = 0.0
    for power in powers:
        most = max(most, power)
    return most


@njit(**INNER)
def _gain(block: Array, streams: int) -> float:
    """At least the mean gain of an IU's strongest `streams`, which are eigenvalues of the inverse of its `block`."""
    if len(block) == 1:
        return float(1 / block[0, 0].real)
    if not blas.cholesky(block):
        return np.inf
    blas.invert(block)
    squares = 0.0
    for a in range(len(block)):
        for b in range(len(block)):
            squares += block[a, b].real ** 2 + block[a, b].imag ** 2
    return float(np.sqrt(squares / streams))


@njit(**INNER)
def ceiling(link: Uplink, weights: Array, draws: Draws, d: int) -> float:
    """At equal prices. It is ∞ for several clusters, or several RRHs and antennas at an IU, or too few antennas."""
    inverse, powers = draws.square, draws.prices[d, 3]
    height, streams = link.filters.shape[1], link.streams[1]
    if not len(inverse) or (height > 1 and len(powers) > 1):
        return np.inf
    for a in range(len(inverse)):
        for b in range(len(inverse)):
            inverse[a, b] = link.grams[0, a, b]
    if not blas.cholesky(inverse):
        return np.inf
    blas.invert(inverse)
    for a in range(len(inverse)):
        if not inverse[a, a].real * link.grams[0, a, a].real < DEPENDENT:
            return np.inf
    most = _largest_power(link, inverse, draws, powers) if len(powers) > 1 else len(link.filters)
    wsr = 0.0
    for k in range(len(weights)):
        gain = _gain(inverse[k * height : (k + 1) * height, k * height : (k + 1) * height], streams)
        wsr += weights[k] * streams * np.log1p(gain / (len(powers) * most))
    return wsr * (1 + 1e-7)
