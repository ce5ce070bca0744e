"""The rates, powers and energies of access beams on fixed clusters, and their gradient.

An IU's rates follow from three covariances: C₀ of the noise and the other groups, C₁ with its own group added, and C₂
with the broadcast too. Its group's rate is ln det C₁ − ln det C₀, and the broadcast's ln det C₂ − ln det C₁.
"""

from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common import blas
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER
from cranbench.solvers.common.products import PLAIN, multiply
from cranbench.solvers.common.views import shaped


class Downlink(NamedTuple):
    """J services, the broadcast first, with S streams in all; K IUs of T antennas, sorted by group; Q EUs.

    The variables are each service's Vᴴ on its cluster, row by row.
    """

    channel: Array  # (KT + Q T_E, n) each service has its own range of columns
    columns: Array  # (J + 1,) where each service's begin
    streams: Array  # (J + 1,) where each service's begin
    entries: Array  # (J + 1,) where each service's variables begin
    members: Array  # (J + 1,) where each service's IUs begin; the broadcast's are those whose group is not served
    site: Array  # (n,) each column's RRH
    costs: Array  # (n,) a price on the power of each column, besides that of its RRH
    heard: Array  # (S, KT + Q T_E) written: VᴴHᴴ
    pulls: Array  # like `heard`, written: the gradient in that
    small: Array  # (T, T) scratch
    inverses: Array  # (K, 3, T, T) written: of C₀, C₁ and C₂
    rates: Array  # (2, K) written: of each IU's group, and of the broadcast there
    powers: Array  # (RRHs,) written
    energies: Array  # (Q,) written


@njit(**INNER)
def _invert(matrix: Array, inverses: Array, k: int, level: int) -> float:
    """Put the inverse of a small positive definite matrix in `inverses[k, level]`, and return its ln det."""
    size, determinant = len(matrix), 1.0
    for a in range(size):
        for b in range(size):
            inverses[k, level, a, b] = matrix[a, b]
    for a in range(size):
        # No pivot of I + ZᴴZ is below 1, but for rounding.
        pivot = max(inverses[k, level, a, a].real, 1.0)
        determinant, inverses[k, level, a, a] = determinant * pivot, 1
        for b in range(size):
            inverses[k, level, a, b] *= 1 / pivot
        for other in range(size):
            if other != a:
                share, inverses[k, level, other, a] = inverses[k, level, other, a], 0
                for b in range(size):
                    inverses[k, level, other, b] -= share * inverses[k, level, a, b]
    return np.log(determinant)


@njit(**INNER)
def _rates(link: Downlink) -> None:
    heard, streams, inverses, height = link.heard, link.streams, link.inverses, link.inverses.shape[2]
    covariance, before = link.small, 0.0
    for j in range(len(streams) - 1):
        for k in range(link.members[j], link.members[j + 1]):
            for a in range(height):
                for b in range(height):
                    covariance[a, b] = a == b
            for level in range(3):
                for s in range(len(heard)):
                    own_level = 1 if streams[j] <= s < streams[j + 1] else 0
                    if level == (2 if s < streams[1] else own_level):
                        for a in range(height):
                            for b in range(height):
                                covariance[a, b] += heard[s, k * height + a].conjugate() * heard[s, k * height + b]
                logarithm = _invert(covariance, inverses, k, level)
                if level:
                    link.rates[level - 1, k] = logarithm - before
                before = logarithm


@njit(**INNER)
def forward(link: Downlink, x: Array) -> float:
    """Returns what the power costs."""
    heard, powers, energies, due = link.heard, link.powers, link.energies, 0.0
    for n in range(len(powers)):
        powers[n] = 1e-300
    for j in range(len(link.columns) - 1):
        left = link.columns[j]
        right = link.columns[j + 1]
        top = link.streams[j]
        end = link.streams[j + 1]
        if top < end:
            beams = shaped(x[link.entries[j] :], (end - top, right - left))
            blas.times_adjoint(beams, link.channel[:, left:right], heard[top:end])
            for s in range(end - top):
                for i in range(right - left):
                    power = beams[s, i].real ** 2 + beams[s, i].imag ** 2
                    powers[link.site[left + i]] += power
                    due += link.costs[left + i] * power
    _rates(link)
    first = len(link.inverses) * link.inverses.shape[2]
    for q in range(len(energies)):
        energies[q], height = 1e-300, (heard.shape[1] - first) // len(energies)
        for s in range(len(heard)):
            for i in range(first + q * height, first + (q + 1) * height):
                energies[q] += heard[s, i].real ** 2 + heard[s, i].imag ** 2
    return due


@njit(**INNER)
def _pulls(link: Downlink, for_rates: Array, for_energies: Array, pulls: Array) -> None:
    """The gradient in what the users hear."""
    heard, streams, inverses = link.heard, link.streams, link.inverses
    users, height = len(inverses), inverses.shape[2]
    for j in range(len(streams) - 1):
        for k in range(link.members[j], link.members[j + 1]):
            own, broadcast = for_rates[k], for_rates[users + k]
            for s in range(len(heard)):
                grouped = s >= streams[1]
                middle = grouped * (own - broadcast)
                lowest = -own * (grouped and not streams[j] <= s < streams[j + 1])
                for b in range(height):
                    total = 0j
                    for a in range(height):
                        mix = broadcast * inverses[k, 2, a, b] + middle * inverses[k, 1, a, b]
                        total += heard[s, k * height + a] * (mix + lowest * inverses[k, 0, a, b])
                    pulls[s, k * height + b] = 2 * total
    for i in range(users * height, heard.shape[1]):
        weight = 2 * for_energies[(i - users * height) * len(for_energies) // (heard.shape[1] - users * height)]
        for s in range(len(heard)):
            pulls[s, i] = weight * heard[s, i]


@njit(**INNER)
def backward(link: Downlink, x: Array, for_rates: Array, for_powers: Array, for_energies: Array, out: Array) -> None:
    """The gradient of the weighted rates and energies less the weighted powers, as ∂/∂Re + i ∂/∂Im."""
    pulls = link.pulls
    _pulls(link, for_rates, for_energies, pulls)
    for j in range(len(link.columns) - 1):
        left = link.columns[j]
        right = link.columns[j + 1]
        top = link.streams[j]
        end = link.streams[j + 1]
        if top < end:
            slopes = shaped(out[link.entries[j] :], (end - top, right - left))
            multiply(pulls[top:end], link.channel[:, left:right], slopes, PLAIN)
            for s in range(end - top):
                for i in range(right - left):
                    price = for_powers[link.site[left + i]] + link.costs[left + i]
                    slopes[s, i] -= 2 * price * x[link.entries[j] + s * (right - left) + i]
