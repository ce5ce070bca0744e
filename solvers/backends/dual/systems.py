"""Each service's system (D + HᴴQH) Δ = z + Hᴴy. With Q = LLᴴ and y = Lc, it is solved on the smaller of two sides:

- the user side, (I + LᴴΓL) u = c − LᴴHD⁻¹z and Δ = D⁻¹(z + HᴴLu), where Γ = HD⁻¹Hᴴ;
- the antenna side, the system itself, when the service's cluster has at most KT antennas.
"""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.backends.dual.arrays import Downlink, clear
from cranbench.solvers.backends.dual.grams import fill_gamma
from cranbench.solvers.common import triangular
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER
from cranbench.solvers.common.products import CONJUGATE, UPPER_OUT, multiply
from cranbench.solvers.common.rows import add_conjugate, add_multiple, add_products, sum_of_products
from cranbench.solvers.common.views import as_complex, as_real, shaped


@njit(inline="always")
def root_of(data: Downlink, j: int) -> Array:
    size = min(data.n_blocks[j] * data.antennas, data.band.shape[2])
    return shaped(data.root[data.system[j]], (size, size))


@njit(**INNER)
def _fill_band(quadratic: Array, column: int, band: Array) -> None:
    """L, from the Q of that column. Q may be singular: a vanishing pivot clears its column of L."""
    users, height, _, _ = quadratic.shape
    for user in range(users):
        for t in range(height):
            a, scale = user * height + t, 0.0
            for k in range(height - t):
                value = quadratic[user, t + k, t, column]
                for back in range(1, t + 1):
                    value -= band[k + back, a - back] * band[back, a - back].conjugate()
                if k == 0 and value.real > 1e-15 * quadratic[user, t, t, column].real:
                    scale = 1 / np.sqrt(value.real)
                band[k, a] = value * scale if k else value.real * scale


@njit(**INNER)
def _times_lower(row: Array, band: Array, start: int, out: Array) -> None:
    """out = row L, for the columns from `start` on, with which both begin."""
    clear(out[: len(row)])
    for k in range(len(band)):
        add_products(out, band[k, start:], row[k:])


@njit(**INNER)
def _user_matrix(packed: Array, band: Array, scratch: Array, out: Array) -> None:
    """The upper triangle of I + LᴴΓL."""
    height, rank = band.shape
    at = 0
    for a in range(rank):
        base = a - a % height
        row = scratch[: rank - base]
        parts = as_real(row)
        own = as_real(packed[at:])
        scale = band[0, a].real
        for i in range(len(parts)):
            parts[i] = scale * own[i]
        for k in range(1, base + height - a):
            add_multiple(row, band[k, a].conjugate(), packed[at + k * len(row) :][: len(row)])
        _times_lower(row, band, base, out[a, base:])
        out[a, a] += 1
        at += len(row)


@njit(**INNER)
def _antenna_matrix(data: Downlink, j: int, band: Array, out: Array) -> None:
    """The upper triangle of D + HᴴQH, on the service's cluster."""
    rank, antennas = band.shape[1], data.antennas
    white, row = shaped(data.square, (rank, len(out))), data.vectors[0]
    for b in range(data.n_blocks[j]):
        for m in range(antennas):
            _times_lower(data.columns[data.blocks[j, b] * antennas + m, :rank], band, 0, row)
            for a in range(rank):
                white[a, b * antennas + m] = row[a].conjugate()
    multiply(white.T, white, out, CONJUGATE | UPPER_OUT)
    for i in range(len(out)):
        out[i, i] += 1 / data.inverse[data.blocks[j, i // antennas], 2 * j * data.streams]


@njit(**INNER)
def _user_side(data: Downlink, column: int, band: Array, root: Array) -> None:
    """Turn that column of `drive` from y into Lu, given `heard` = HD⁻¹z."""
    height, rank = band.shape
    c, u = data.vectors[0], data.vectors[1, :rank]
    for a in range(rank):
        value = data.drive[a, column]
        for k in range(1, min(height, a + 1)):
            value -= band[k, a - k] * c[a - k]
        c[a] = value = value * (1 / band[0, a].real if band[0, a].real > 0 else 0.0)
        for k in range(min(height, rank - a)):
            value -= band[k, a].conjugate() * data.heard[a + k, column]
        u[a] = value
    triangular.solve(root, u)
    for a in range(rank):
        value = 0j
        for k in range(min(height, a + 1)):
            value += band[k, a - k] * u[a - k]
        data.drive[a, column] = value


@njit(**INNER)
def _antenna_side(data: Downlink, j: int, column: int, root: Array, change: Array) -> None:
    """Turn that column of `change` from D⁻¹z into Δ, and clear that of `drive`."""
    rank, antennas = data.band.shape[2], data.antennas
    y, x = data.vectors[0, :rank], data.vectors[1, : len(root)]
    for a in range(rank):
        y[a] = data.drive[a, column]
        data.drive[a, column] = 0
    for b in range(data.n_blocks[j]):
        n = data.blocks[j, b]
        for m in range(antennas):
            value = change[n * antennas + m, column] * (1 / data.inverse[n, 2 * column])
            x[b * antennas + m] = value + sum_of_products(data.columns[n * antennas + m], y)
    triangular.solve(root, x)
    for b in range(data.n_blocks[j]):
        for m in range(antennas):
            change[data.blocks[j, b] * antennas + m, column] = x[b * antennas + m]


@njit(**INNER)
def _hear_clusters(data: Downlink, change: Array) -> None:
    """HΔ from each service's cluster alone, which saves most of the work where all clusters are small."""
    heard = data.vectors[0]
    for column in range(data.heard.shape[1]):
        j = column // data.streams
        clear(heard)
        for b in range(data.n_blocks[j]):
            for antenna in range(data.blocks[j, b] * data.antennas, (data.blocks[j, b] + 1) * data.antennas):
                add_conjugate(heard, change[antenna, column], data.columns[antenna])
        for rx in range(len(heard)):
            data.heard[rx, column] = heard[rx]


@njit(**INNER)
def solve(data: Downlink, change: Array, new: bool) -> bool:
    """Take every service through its side. The systems are factored only if they are `new`; False if that fails.

    If none is on the user side, `change` and `heard` are then complete. Otherwise `heard` is cleared.
    """
    if new:
        fill_gamma(data)
    for j in range(len(data.system)):
        system, root = data.system[j], root_of(data, j)
        band, wide = data.band[system], system < len(data.gamma)
        if new and data.leader[system] == j and len(root):
            _fill_band(data.quadratic, j * data.streams, band)
            if wide:
                _user_matrix(as_complex(data.gamma[system]), band, data.vectors[0], root)
            else:
                _antenna_matrix(data, j, band, root)
            if not triangular.factorise(root):
                return False
        for column in range(j * data.streams, (j + 1) * data.streams):
            if wide:
                _user_side(data, column, band, root)
            else:
                _antenna_side(data, j, column, root, change)
    clear(data.heard)
    if not len(data.gamma):
        _hear_clusters(data, change)
    return True
