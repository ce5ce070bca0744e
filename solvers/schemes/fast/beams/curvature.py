"""An approximate inverse of the curvature in each service's beams, which starts every quasi-Newton step.

The WSR is steep in the directions that would disturb other IUs and flat in the rest, by a ratio that grows with the
SNR. The matrix of a WMMSE step holds exactly that. With λ the price of each IU's rate and μ that of each RRH's power,

    M_j = diag μ + Σ_k H_kᴴ A_k H_k,    A_k = λ_k (C₀⁻¹ − C₁⁻¹) for an IU of another group.

For the service's own IUs, WMMSE's A_k would be far too steep at high SNR, so a share of λ_k C₁⁻¹ takes its place.
"""

from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common import blas
from cranbench.solvers.common.blas import C, N
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER
from cranbench.solvers.common.products import PLAIN, multiply
from cranbench.solvers.schemes.fast.beams.downlink import Downlink

# These shape only the first guess at a step. They were tuned for the fewest steps, and a factor of 2 in any of them
# changes that by a few per cent.
OWN = 0.4
"""The share of λ_k C₁⁻¹ for a service's own IUs."""
IDLE = 0.1
"""Added to each λ, per unit of weight: an IU with rate to spare has no price, yet must not be drowned."""
FLOOR = 0.5
"""Added to each μ, relative to the service's λ over its power. It keeps a step within about the beams' own size."""
LEAST_POWER = 1e-3
"""A fainter service steps as if it had this power, so that it can revive."""


class Curvature(NamedTuple):
    """M_j = D^½ (I + BᴴB) D^½, in the columns of service j."""

    rows: Array  # (KT, n) B
    scales: Array  # (n,) D^−½
    roots: Array  # (J, r, r) the Cholesky factor of I + BᴴB, or of I + BBᴴ if that is smaller
    scratch: Array  # (3, 2d, the wider of KT and a cluster)
    age: Array  # (1,) steps since it was made


def empty(link: Downlink) -> Curvature:
    height = len(link.inverses) * link.inverses.shape[2]
    width = len(link.site)
    widest, streams = (int((each[1:] - each[:-1]).max()) for each in (link.columns, link.streams))
    return Curvature(
        rows=np.empty((height, width), complex),
        scales=np.empty(width),
        roots=np.empty((len(link.columns) - 1, min(height, widest), min(height, widest)), complex),
        scratch=np.empty((3, 2 * streams, max(height, widest)), complex),
        age=np.zeros(1, np.int64),
    )


@njit(**INNER)
def _weigh(link: Downlink, made: Curvature, j: int, k: int, mix: tuple[float, float, float], weight: Array) -> None:
    """IU k's rows of B: RH D^−½, where RᴴR = A is the `mix` of its three inverses. A may be singular."""
    height = len(weight)
    left = link.columns[j]
    right = link.columns[j + 1]
    for a in range(height):
        for b in range(a, height):
            weight[a, b] = 0
            for level in range(3):
                weight[a, b] += mix[level] * link.inverses[k, level, a, b]
        whole = weight[a, a].real
        for c in range(a):
            for b in range(a, height):
                weight[a, b] -= weight[c, a].conjugate() * weight[c, b]
        scale = 1 / np.sqrt(weight[a, a].real) if weight[a, a].real > 1e-12 * abs(whole) + 1e-300 else 0.0
        row = made.rows[k * height + a, left:right]
        for b in range(a, height):
            weight[a, b] *= scale
            share, source = weight[a, b], link.channel[k * height + b, left:right]
            for i in range(right - left):
                row[i] = (row[i] if b > a else 0j) + share * source[i]
        for i in range(right - left):
            row[i] = complex(row[i].real * made.scales[left + i], row[i].imag * made.scales[left + i])


@njit(**INNER)
def refresh(link: Downlink, made: Curvature, x: Array, prices: Array, weights: Array, unit: float) -> None:
    """Factor every M_j at the latest evaluation. `prices` begins with those of the rates, then of the powers."""
    users, height = len(link.inverses), link.inverses.shape[2]
    weight = link.small
    for j in range(len(link.columns) - 1):
        left, right, power, priced = link.columns[j], link.columns[j + 1], 0.0, 1.0
        for i in range(link.entries[j], link.entries[j + 1]):
            power += x[i].real ** 2 + x[i].imag ** 2
        for k in range(link.members[j], link.members[j + 1] if j else users):
            priced += prices[k if j else users + k]
        for i in range(left, right):
            made.scales[i] = 1 / np.sqrt(
                prices[2 * users + link.site[i]] + link.costs[i] + FLOOR * unit * priced / max(power, LEAST_POWER)
            )
        size = min(users * height, right - left) if j or weights[0] else 0
        if size:
            for group in range(len(link.columns) - 1):
                for k in range(link.members[group], link.members[group + 1]):
                    own = prices[k]
                    broadcast = prices[users + k] + IDLE * weights[0] / users
                    if j == 0:
                        mix = (0.0, 0.0, OWN * broadcast)
                    elif j == group:
                        mix = (0.0, OWN * own + broadcast, -broadcast)
                    else:
                        own += IDLE * weights[group]
                        mix = (own, broadcast - own, -broadcast)
                    _weigh(link, made, j, k, mix, weight)
        if size:
            system = made.roots[j, :size, :size]
            blas.gram(made.rows[:, left:right], C if size == right - left else N, system)
            for i in range(size):
                system[i, i] += 1 + 1e-14 * system[i, i].real
            blas.cholesky(system)


@njit(**INNER)
def _solve_rows(root: Array, rows: Array, size: int) -> None:
    """rows ← rows (R Rᴴ)⁻¹. For so few rows, plain loops beat the library."""
    for s in range(len(rows)):
        for i in range(size):
            total = rows[s, i]
            for k in range(i):
                total -= root[i, k].conjugate() * rows[s, k]
            rows[s, i] = total * (1 / root[i, i].real)
        for i in range(size - 1, -1, -1):
            rows[s, i] = value = rows[s, i] * (1 / root[i, i].real)
            for k in range(i):
                rows[s, k] -= root[i, k] * value


@njit(**INNER)
def divide(link: Downlink, made: Curvature, weights: Array, vectors: Array, factor: float) -> None:
    """Multiply the beams' part of each of `vectors` by `factor` M⁻¹."""
    for j in range(len(link.columns) - 1):
        left = link.columns[j]
        right = link.columns[j + 1]
        streams = link.streams[j + 1] - link.streams[j]
        width, first = right - left, link.entries[j]
        rows, inner, steep, count = made.scratch[0], made.scratch[1], made.scratch[2], len(vectors) * streams
        for v in range(len(vectors)):
            for s in range(streams):
                for i in range(width):
                    rows[v * streams + s, i] = vectors[v, first + s * width + i] * made.scales[left + i]
        if (j or weights[0]) and width <= len(made.rows):
            _solve_rows(made.roots[j], rows[:count], width)
        elif j or weights[0]:
            B = made.rows[:, left:right]
            blas.times_adjoint(rows[:count, :width], B, inner[:count, : len(B)])
            _solve_rows(made.roots[j], inner[:count], len(B))
            multiply(inner[:count, : len(B)], B, steep[:count, :width], PLAIN)
            for a in range(count):
                for i in range(width):
                    rows[a, i] -= steep[a, i]
        for v in range(len(vectors)):
            for s in range(streams):
                for i in range(width):
                    vectors[v, first + s * width + i] = rows[v * streams + s, i] * (factor * made.scales[left + i])
