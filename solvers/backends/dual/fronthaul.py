"""The Lagrangian's minimiser over the fronthaul beamformers, and its share of the dual Hessian.

Every RRH has the same L × L matrix A = (ρ + λ_c) I + Σ λ_n B_nᴴB_n, and all interference follows
from one L × L product, so an evaluation is linear in N. Beamformers are held as W = Uᴴ: rows nd
to nd + d − 1 belong to RRH n.
"""

from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common import blas
from cranbench.solvers.common.blas import C, N
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import OPTIONS

BAND = 24


class Fronthaul(NamedTuple):
    """RRH n has multiplier `first` + n, and the power budget the one after the last RRH's."""

    B: Array  # (nd, L)
    root: Array  # (n, d, d) C
    pull: Array  # (nd, L) C B
    origin: Array  # (nd, L)
    rate: Array  # (n,)
    beams: Array  # (nd, L) written: W
    factor: Array  # (L, L) written: the Cholesky factor of A
    first: int
    rho: float


@njit(**OPTIONS)
def evaluate(data: Fronthaul, multipliers: Array, gradient: Array) -> float:
    """Add −R̄_F and ‖U‖² at the minimiser to `gradient`, and return ρ‖U − Uᵗ‖², or NaN on failure."""
    rrhs, streams, _ = data.root.shape
    B, pull, origin = data.B.view(np.float64), data.pull.view(np.float64), data.origin.view(np.float64)
    beams, width = data.beams.view(np.float64), B.shape[1]
    one, other = np.empty(data.B.shape, np.complex128), np.empty(data.B.shape, np.complex128)
    first, second = one.view(np.float64), other.view(np.float64)
    priced = 0
    for row in range(len(B)):
        price = multipliers[data.first + row // streams]
        for i in range(width):
            beams[row, i] = data.rho * origin[row, i] + price * pull[row, i]
        if price > 0:
            scale = np.sqrt(price)
            for i in range(width):
                first[priced, i] = scale * B[row, i]
            priced += 1
    blas.gram(one[:priced], C, data.factor)
    for i in range(len(data.factor)):
        data.factor[i, i] += data.rho + multipliers[data.first + rrhs]
    if not blas.cholesky(data.factor):
        return np.nan
    blas.divide_right(data.beams, C, data.factor)
    blas.divide_right(data.beams, N, data.factor)

    moved = power = 0.0
    for row in range(len(B)):
        for i in range(width):
            first[row, i] = beams[row, i] + origin[row, i]
            second[row, i] = beams[row, i] - origin[row, i]
            moved += second[row, i] ** 2
            power += beams[row, i] ** 2
    # The Hermitian part of this product is UUᴴ − UᵗUᵗᴴ.
    growth = np.empty(data.factor.shape, np.complex128)
    blas.product(one, C, other, N, growth)
    blas.product(data.B, N, growth, N, one)
    for n in range(rrhs):
        gain = 0.0
        for row in range(n * streams, (n + 1) * streams):
            for i in range(width):
                gain += 2 * second[row, i] * pull[row, i] - first[row, i] * B[row, i]
        gradient[data.first + n] -= data.rate[n] + gain
    gradient[data.first + rrhs] += power
    return data.rho * moved


@njit(**OPTIONS)
def accumulate(data: Fronthaul, out: Array) -> None:
    """Add the Hessian's lower triangle to `out`; or, if that is one column, its diagonal.

    RRH n's gradient is B_nᴴE_n, with E_n = B_n U less Cᴴ in its own columns. The Hessian is thus the
    elementwise product of BA⁻¹Bᴴ and EEᴴ, summed over d × d blocks. E is never formed:
    EEᴴ = YBᴴ + BYᴴ + diag(CᴴC), where Y = B UUᴴ / 2 − CᴴW.
    """
    rrhs, streams, _ = data.root.shape
    rows, width = data.B.shape
    full, center = out.shape[1] > 1, data.first + rrhs
    square = np.empty((width, width), np.complex128)
    blas.product(data.beams, C, data.beams, N, square)
    half = np.empty((rows, width), np.complex128)
    blas.product(data.B, N, square, N, half)
    white = np.empty((3 if full else 2, rows, width), np.complex128)
    for row in range(rows):
        n, c = divmod(row, streams)
        for i in range(width):
            own = 0j
            for s in range(streams):
                own += data.root[n, s, c].conjugate() * data.beams[n * streams + s, i]
            white[0, row, i] = data.B[row, i]
            white[1, row, i] = data.beams[row, i]
            if full:
                white[2, row, i] = half[row, i] - own
            half[row, i] = 0.5 * half[row, i] - own
    blas.divide_right(white.reshape((-1, width)), C, data.factor)
    total = 0.0
    for value in white[1].ravel():
        total += value.real**2 + value.imag**2
    out[center, center * full] += 2 * total

    for n in range(rrhs):
        total = 0.0
        for a in range(n * streams, (n + 1) * streams):
            for b in range(n * streams, (n + 1) * streams):
                inner = cross = own = 0j
                for i in range(width):
                    inner += white[0, a, i] * white[0, b, i].conjugate()
                    cross += half[a, i] * data.B[b, i].conjugate()
                for s in range(streams):
                    own += data.root[n, s, a - n * streams].conjugate() * data.root[n, s, b - n * streams]
                total += (inner * (2 * cross + (1 + 1e-14) * own).conjugate()).real
        out[data.first + n, (data.first + n) * full] += 2 * total
    if not full:
        return
    for a in range(rows):
        total = 0.0
        for i in range(width):
            total += (white[0, a, i] * white[2, a, i].conjugate()).real
        out[center, data.first + a // streams] += 2 * total
    left, right = np.empty((rows, 2 * width), np.complex128), np.empty((rows, 2 * width), np.complex128)
    for a in range(rows):
        for i in range(width):
            left[a, i] = right[a, width + i] = half[a, i]
            right[a, i] = left[a, width + i] = data.B[a, i]
    # In bands, which skips most of the upper triangle and keeps the products in the cache.
    band = min(BAND, rows)
    inners, crosses = np.empty((band, rows), np.complex128), np.empty((band, rows), np.complex128)
    for top in range(0, rows, band):
        end = min(top + band, rows)
        blas.product(white[0, top:end], N, white[0, :end], C, inners[: end - top, :end])
        blas.product(left[top:end], N, right[:end], C, crosses[: end - top, :end])
        one, other = inners.view(np.float64), crosses.view(np.float64)
        for a in range(top, end):
            n = a // streams
            for m in range(n):
                total = 0.0
                for i in range(2 * m * streams, 2 * (m + 1) * streams):
                    total += one[a - top, i] * other[a - top, i]
                out[data.first + n, data.first + m] += 2 * total
