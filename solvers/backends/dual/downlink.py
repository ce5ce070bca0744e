"""The Lagrangian's minimiser over the beamformers of a downlink, and the constraints there.

For service j the change Δ = V_j − Vᵗ_j solves (D + HᴴQH) Δ = z + Hᴴy, with D diagonal and Q block
diagonal, one T × T block per user. A user's broadcast and multicast links share a block, so the
rank is KT. With Q = LLᴴ and y = Lc, each service takes the smaller of two systems:

- the user side, (I + LᴴΓL) u = c − LᴴHD⁻¹z and Δ = D⁻¹(z + HᴴLu), where Γ = HD⁻¹Hᴴ is a weighted
  sum of per-RRH matrices that all services and iterations share;
- the antenna side, the system itself, when the service's cluster has at most KT antennas.

Beamformers are held as rows: row jd + c is stream c of service j.
"""

from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common import blas
from cranbench.solvers.common.blas import C, N, T
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, OPTIONS, PRIVATE, TYPED


class Downlink(NamedTuple):
    """J services, n = NM antennas, r = KT receive antennas. Link l has multiplier `first_link` + l."""

    channel: Array  # (r, n)
    columns: Array  # (n, r) its transpose
    grams: Array  # (N, r²) each RRH's H_n H_nᴴ: real part on and below the diagonal, imaginary above
    origin: Array  # (Jd, n)
    blocks: Array  # (J, N) the RRHs of each service, padded
    n_blocks: Array  # (J,)
    twin: Array  # (J,) the first service that has the same matrix
    user: Array  # (links,)
    rate: Array  # (links,)
    slope: Array  # (links, J, T, d)
    curvature: Array  # (links, J, T, T) factorᴴ factor
    energy_slope: Array  # (Q, Jd, n)
    load_weights: Array  # (J, N)
    load_index: Array  # (N,) each RRH's fronthaul multiplier, or −1
    power_index: Array  # (N,)
    first_link: int
    first_energy: int
    rho: float


class Work(NamedTuple):
    """What an evaluation leaves behind, for the Hessian and the answer."""

    change: Array  # (Jd, n) Δ
    heard: Array  # (Jd, r) HΔ
    inverse: Array  # (J, N) D⁻¹, 0 on blocks that are off
    gamma: Array  # (J, r²) packed like `grams`
    lower: Array  # (J, r, T) the blocks of L
    root: Array  # (J, r, r) the Cholesky factor of each service's system


@njit(**OPTIONS)
def block_grams(channel: Array, used: Array, out: Array) -> None:
    size = len(channel)
    antennas = channel.shape[1] // len(out)
    block = np.empty((size, size), np.complex128)
    for n in used:
        blas.gram(channel[:, n * antennas : (n + 1) * antennas], N, block)
        for a in range(size):
            for b in range(a + 1):
                out[n, b * size + a] = block[a, b].imag
                out[n, a * size + b] = block[a, b].real


@njit(**INNER)
def unpack(packed: Array, out: Array) -> None:
    size = len(out)
    for a in range(size):
        out[a, a] = packed[a * size + a]
        for b in range(a):
            value = complex(packed[a * size + b], packed[b * size + a])
            out[a, b] = value
            out[b, a] = value.conjugate()


@njit(**INNER)
def whiten(lower: Array, matrix: Array) -> None:
    """matrix ← Lᴴ matrix."""
    size, height = lower.shape
    for a in range(size):
        t = a % height
        row = matrix[a]
        scale = lower[a, t].real
        for i in range(len(row)):
            row[i] = complex(scale * row[i].real, scale * row[i].imag)
        for b in range(a + 1, a - t + height):
            weight = lower[b, t].conjugate()
            for i in range(len(row)):
                row[i] += weight * matrix[b, i]


@njit(**INNER)
def whiten_rows(lower: Array, rows: Array) -> None:
    """Replace each row x by Lᴴx."""
    size, height = lower.shape
    for base in range(0, size, height):
        for t in range(height):
            a = base + t
            scale = lower[a, t].real
            for i in range(len(rows)):
                rows[i, a] = complex(scale * rows[i, a].real, scale * rows[i, a].imag)
            for b in range(a + 1, base + height):
                weight = lower[b, t].conjugate()
                for i in range(len(rows)):
                    rows[i, a] += weight * rows[i, b]


@njit("void(complex128[:, :], complex128[:, :])", **TYPED)
def _solve(root: Array, rows: Array) -> None:
    """Replace each row x by (R Rᴴ)⁻¹x. For one or two rows, plain loops beat the library."""
    size = len(root)
    for x in rows:
        for i in range(size):
            total = x[i]
            for k in range(i):
                total -= root[i, k] * x[k]
            x[i] = total * (1 / root[i, i].real)
        for i in range(size - 1, -1, -1):
            value = x[i] * (1 / root[i, i].real)
            x[i] = value
            for k in range(i):
                x[k] -= root[i, k].conjugate() * value


@njit(**INNER)
def _weigh_links(user: Array, slope: Array, curvature: Array, multipliers: Array, lower: Array, pull: Array) -> None:
    """Fill `lower` with L and `pull` with c. Q may be singular: a vanishing pivot clears its column."""
    links, services, height, streams = slope.shape
    lower.fill(0)
    pull.fill(0)
    for link in range(links):
        weight, base = multipliers[link], user[link] * height
        if weight > 0:
            for j in range(services):
                for t in range(height):
                    for s in range(t + 1):
                        lower[j, base + t, s] += weight * curvature[link, j, t, s]
                    for c in range(streams):
                        pull[j * streams + c, base + t] += weight * slope[link, j, t, c]
    for j in range(services):
        for base in range(0, lower.shape[1], height):
            for t in range(height):
                a = base + t
                pivot = whole = lower[j, a, t].real
                for s in range(t):
                    pivot -= lower[j, a, s].real ** 2 + lower[j, a, s].imag ** 2
                scale = 1 / np.sqrt(pivot) if pivot > 1e-15 * whole else 0.0
                lower[j, a, t] = pivot * scale
                for b in range(a + 1, base + height):
                    for s in range(t):
                        lower[j, b, t] -= lower[j, b, s] * lower[j, a, s].conjugate()
                    lower[j, b, t] *= scale
                for row in range(j * streams, (j + 1) * streams):
                    for s in range(t):
                        pull[row, a] -= lower[j, a, s] * pull[row, base + s]
                    pull[row, a] *= scale


@njit(**PRIVATE)
def _antenna_side(
    channel: Array, blocks: Array, inverse: Array, lower: Array, root: Array, pull: Array, change: Array
) -> bool:
    """Solve one service's own system. `change` comes in holding D⁻¹z."""
    antennas = channel.shape[1] // len(inverse)
    width = len(blocks) * antennas
    columns = np.empty((len(channel), width), np.complex128)
    for a in range(len(channel)):
        for b in range(len(blocks)):
            for m in range(antennas):
                columns[a, b * antennas + m] = channel[a, blocks[b] * antennas + m]
    whiten(lower, columns)
    system = root[:width, :width]
    blas.gram(columns, C, system)
    right = np.zeros((len(change), width), np.complex128)
    for c in range(len(change)):
        for a in range(len(channel)):
            for i in range(width):
                right[c, i] += columns[a, i].conjugate() * pull[c, a]
    for b in range(len(blocks)):
        diagonal = 1 / inverse[blocks[b]]
        for m in range(antennas):
            system[b * antennas + m, b * antennas + m] += diagonal
            for c in range(len(change)):
                right[c, b * antennas + m] += diagonal * change[c, blocks[b] * antennas + m]
    if not blas.cholesky(system):
        return False
    _solve(system, right)
    for c in range(len(change)):
        for b in range(len(blocks)):
            for m in range(antennas):
                change[c, blocks[b] * antennas + m] = right[c, b * antennas + m]
    return True


@njit(**INNER)
def _factor_user_side(packed: Array, lower: Array, root: Array) -> bool:
    unpack(packed, root)
    whiten(lower, root)
    # The rows now hold LᴴΓ; the lower triangle of LᴴΓL follows in place.
    size, height = lower.shape
    for a in range(size):
        for base in range(0, a + 1, height):
            for t in range(height):
                total = 0j
                for b in range(base + t, base + height):
                    total += root[a, b] * lower[b, t]
                root[a, base + t] = total
        root[a, a] += 1
    return blas.cholesky(root)


@njit(**INNER)
def _user_side(lower: Array, root: Array, heard: Array, pull: Array) -> None:
    """Turn `pull` from c into the conjugate of Lu, given `heard` = HD⁻¹z."""
    size, height = lower.shape
    whiten_rows(lower, heard)
    for c in range(len(pull)):
        for a in range(size):
            heard[c, a] = pull[c, a] - heard[c, a]
    _solve(root, heard)
    for c in range(len(pull)):
        for base in range(0, size, height):
            for t in range(height):
                total = 0j
                for s in range(t + 1):
                    total += lower[base + t, s] * heard[c, base + s]
                pull[c, base + t] = total.conjugate()


@njit(**OPTIONS)
def evaluate(data: Downlink, work: Work, multipliers: Array, gradient: Array) -> float:
    """Add the constraints' variable parts at the minimiser to `gradient`, and return ρ‖Δ‖².

    Returns NaN if rounding has made a system indefinite.
    """
    change, heard, inverse, origin = work.change, work.heard, work.inverse, data.origin
    links, services, height, streams = data.slope.shape
    size, width = data.channel.shape
    antennas = width // inverse.shape[1]
    pull = np.empty(heard.shape, np.complex128)
    _weigh_links(data.user, data.slope, data.curvature, multipliers[data.first_link :], work.lower, pull)

    # Real views and unsigned indices, with which the loops over an RRH's antennas vectorise.
    flat, start = change.view(np.float64), origin.view(np.float64)
    slopes = data.energy_slope.view(np.float64)
    span = 2 * antennas
    flat.fill(0.0)
    for q in range(len(slopes)):
        weight = multipliers[data.first_energy + q]
        if weight > 0:
            for row in range(len(flat)):
                for i in range(2 * width):
                    flat[row, i] += weight * slopes[q, row, i]
    wide = False
    for j in range(services):
        wide |= data.n_blocks[j] * antennas > size
        for n in data.blocks[j, : data.n_blocks[j]]:
            price = multipliers[data.power_index[n]]
            if data.load_index[n] >= 0:
                price += multipliers[data.load_index[n]] * data.load_weights[j, n]
            inverse[j, n] = scale = 1 / (data.rho + price)
            for row in range(j * streams, (j + 1) * streams):
                for i in range(np.uint64(n * span), np.uint64((n + 1) * span)):
                    flat[row, i] = scale * (flat[row, i] - price * start[row, i])
    if wide:
        blas.product(change, N, data.channel, T, heard)
        blas.real_product(inverse, data.grams, work.gamma)
    for j in range(services):
        rows = slice(j * streams, (j + 1) * streams)
        blocks, lower, twin = data.blocks[j, : data.n_blocks[j]], work.lower[j], data.twin[j]
        if len(blocks) * antennas > size:
            if twin == j and not _factor_user_side(work.gamma[j], lower, work.root[j]):
                return np.nan
            _user_side(lower, work.root[twin], heard[rows], pull[rows])
            continue
        if len(blocks) and not _antenna_side(
            data.channel, blocks, inverse[j], lower, work.root[j], pull[rows], change[rows]
        ):
            return np.nan
        pull[rows].fill(0)
    if wide:
        back = np.empty(change.shape, np.complex128)
        blas.product(pull, N, data.channel, N, back)
        for j in range(services):
            for n in data.blocks[j, : data.n_blocks[j]]:
                scale = inverse[j, n]
                for row in range(j * streams, (j + 1) * streams):
                    for i in range(np.uint64(n * antennas), np.uint64((n + 1) * antennas)):
                        change[row, i] += complex(scale * back[row, i].real, -scale * back[row, i].imag)

    blas.product(change, N, data.channel, T, heard)
    for link in range(links):
        value, base = data.rate[link], data.user[link] * height
        for j in range(services):
            for c in range(streams):
                for t in range(height):
                    total = 2 * data.slope[link, j, t, c]
                    for s in range(height):
                        total -= data.curvature[link, j, t, s] * heard[j * streams + c, base + s]
                    value += (total.conjugate() * heard[j * streams + c, base + t]).real
        gradient[data.first_link + link] -= value
    for q in range(len(slopes)):
        value = 0.0
        for row in range(len(flat)):
            for i in range(2 * width):
                value += slopes[q, row, i] * flat[row, i]
        gradient[data.first_energy + q] -= 2 * value
    moved = 0.0
    for j in range(services):
        for n in data.blocks[j, : data.n_blocks[j]]:
            power = 0.0
            for row in range(j * streams, (j + 1) * streams):
                for i in range(np.uint64(n * span), np.uint64((n + 1) * span)):
                    power += (start[row, i] + flat[row, i]) ** 2
                    moved += flat[row, i] ** 2
            gradient[data.power_index[n]] += power
            if data.load_index[n] >= 0:
                gradient[data.load_index[n]] += data.load_weights[j, n] * power
    return data.rho * moved
