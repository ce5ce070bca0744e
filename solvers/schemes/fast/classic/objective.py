"""The WSR of the uplink at fixed prices, as `quasi_newton.ascend` needs it."""

from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER
from cranbench.solvers.schemes.fast.beams import uplink
from cranbench.solvers.schemes.fast.beams.packing import dot
from cranbench.solvers.schemes.fast.beams.uplink import Uplink

EVEN = 0.6
"""The rate in nats beyond which more counts less and less, while the streams are held."""


class Objective(NamedTuple):
    link: Uplink
    weights: Array  # (K,)
    latest: Array  # (2,) written: ‖x‖, and the price of the total power
    held: Array  # (1,) whether each stream keeps its power, and only turns
    leaks: Array  # (S,) scratch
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


@njit(**INNER)
def _evenly(data: Objective, slopes: Array) -> float:
    """A concave function of the rates, under which it does not pay to give one IU up. Fills in its `slopes`."""
    value = 0.0
    for k in range(len(data.weights)):
        rate = max(data.link.rates[k], 0.0)
        slopes[k] = data.weights[k] / (1 + rate / EVEN)
        value += data.weights[k] * EVEN * np.log1p(rate / EVEN)
    return value


@njit(inline="always")
def evaluate(data: Objective, x: Array, gradient: Array) -> float:
    link, size, weights = data.link, 2 * data.link.filters.shape[1], data.weights
    if data.held[0]:
        _unit_streams(x, size)
    data.latest[0] = norm = uplink.forward(link, x)
    value = dot(weights, link.rates)
    if data.held[0]:
        weights = data.leaks[: len(weights)]
        value = _evenly(data, weights)
    data.latest[1] = uplink.backward(link, weights, x, norm, gradient)
    if data.held[0]:
        _across(x, size, gradient)
    return value if norm > 0 else np.nan


@njit(inline="always")
def scale(data: Objective, x: Array, rows: Array) -> None:
    """The curvature in a filter is about what its power costs: the price, plus what its interference costs the others.

    A plain step then multiplies the filter by its worth over that cost, which is the fixed-point form of the optimum.
    """
    link, weights, found = data.link, data.weights, data.latest
    height, streams, leaks = link.filters.shape[1], link.streams, data.leaks
    for s in range(len(leaks)):
        leaks[s] = 0.0
    for a in range(len(leaks)):
        errors, weight, own = link.errors[a], link.weights[a], link.owners[a]
        for s in range(len(leaks)):
            leaks[s] += weight * (errors[s].real ** 2 + errors[s].imag ** 2) * (link.owners[s] != own)
    for k in range(len(weights)):
        leaked, power = 0.0, 1e-300
        for s in range(streams[k], streams[k + 1]):
            leaked += leaks[s]
            for q in link.filters[s]:
                power += q.real**2 + q.imag**2
        factor = data.pace * found[0] ** 2 / (2 * (abs(found[1]) + leaked / power) + 1e-300)
        for i in range(2 * streams[k] * height, 2 * streams[k + 1] * height):
            rows[0, i] *= factor
            rows[1, i] *= factor
