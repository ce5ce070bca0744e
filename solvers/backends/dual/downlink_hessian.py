"""A downlink's share of the negated dual Hessian, 2 Re⟨g_a, A⁻¹g_b⟩ summed over the services.

g_a is constraint a's gradient in V_j. Each service has one per link, one per EU and one per RRH
of its cluster; the last serves both the power and the fronthaul multiplier of that RRH.
"""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.backends.dual.downlink import Downlink, Work, unpack, whiten_rows
from cranbench.solvers.common import blas
from cranbench.solvers.common.blas import N, T
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import OPTIONS, PRIVATE


@njit(**PRIVATE)
def _link_residuals(slope: Array, curvature: Array, user: Array, heard: Array) -> Array:
    """(links, d, T) p, where a link's gradient is Hᴴp."""
    links, height, streams = slope.shape
    out = np.empty((links, streams, height), np.complex128)
    for link in range(links):
        for c in range(streams):
            for t in range(height):
                total = -slope[link, t, c]
                for s in range(height):
                    total += curvature[link, t, s] * heard[c, user[link] * height + s]
                out[link, c, t] = total
    return out


@njit(**PRIVATE)
def _antenna_side(
    channel: Array, user: Array, residual: Array, energy: Array, beams: Array, blocks: Array, antennas: int
) -> Array:
    """The gradients on the cluster's antennas, one row per constraint and stream."""
    links, streams, height = residual.shape
    first_block = links + len(energy)
    rows = np.zeros(((first_block + len(blocks)) * streams, len(blocks) * antennas), np.complex128)
    for b in range(len(blocks)):
        for m in range(antennas):
            i, at = blocks[b] * antennas + m, b * antennas + m
            for c in range(streams):
                for link in range(links):
                    total = 0j
                    for t in range(height):
                        total += channel[user[link] * height + t, i].conjugate() * residual[link, c, t]
                    rows[link * streams + c, at] = total
                for q in range(len(energy)):
                    rows[(links + q) * streams + c, at] = -energy[q, c, i]
                rows[(first_block + b) * streams + c, at] = beams[c, i]
    return rows


@njit(**PRIVATE)
def _user_side(
    columns: Array,
    user: Array,
    residual: Array,
    energy: Array,
    beams: Array,
    blocks: Array,
    inverse: Array,
    packed: Array,
    local: Array,
) -> Array:
    """Write Re⟨g_a, D⁻¹g_b⟩ to `local` (only the diagonal, if it is one column). Return HD⁻¹g as rows."""
    links, streams, height = residual.shape
    width, size = columns.shape
    antennas, first_block, full = width // len(inverse), links + len(energy), local.shape[1] > 1
    rows = np.zeros((len(local) * streams, size), np.complex128)
    gamma = np.empty((size, size), np.complex128)
    unpack(packed, gamma)
    for link in range(links):
        for c in range(streams):
            for t in range(height):
                weight = residual[link, c, t]
                for a in range(size):
                    rows[link * streams + c, a] += gamma[user[link] * height + t, a].conjugate() * weight
    scaled = np.zeros((len(energy) * streams, width), np.complex128)
    for b in range(len(blocks)):
        # Unsigned indices need no check for wrapping round, which would keep these loops from vectorising.
        scale, at = inverse[blocks[b]], np.uint64(first_block + b)
        own = range(np.uint64(blocks[b] * antennas), np.uint64((blocks[b] + 1) * antennas))
        for c in range(streams):
            row, power = rows[(first_block + b) * streams + c], 0.0
            for i in own:
                weight = complex(scale * beams[c, i].real, scale * beams[c, i].imag)
                power += weight.real * beams[c, i].real + weight.imag * beams[c, i].imag
                for a in range(size):
                    row[a] += columns[i, a] * weight
            local[at, at if full else np.uint64(0)] += power
            for q in range(len(energy)):
                target, total = scaled[q * streams + c], 0.0
                for i in own:
                    target[i] = value = complex(-scale * energy[q, c, i].real, -scale * energy[q, c, i].imag)
                    total += value.real * beams[c, i].real + value.imag * beams[c, i].imag
                if full:
                    local[at, links + q] += total
    if len(energy):
        blas.product(scaled, N, columns, N, rows[links * streams : first_block * streams])
    for q in range(len(energy)):
        for other in range(0 if full else q, q + 1):
            total = 0.0
            for c in range(streams):
                one, two = scaled[q * streams + c].view(np.float64), energy[other, c].view(np.float64)
                for i in range(2 * width):
                    total -= one[i] * two[i]
            local[links + q, (links + other) * full] = total
    for link in range(links):
        for a in range(link, len(local) if full else link + 1):
            total = 0.0
            for c in range(streams):
                for t in range(height):
                    heard = rows[a * streams + c, user[link] * height + t]
                    total += (residual[link, c, t].conjugate() * heard).real
            local[a, link * full] = total
    return rows


@njit(**PRIVATE)
def _scatter(local: Array, data: Downlink, blocks: Array, weights: Array, out: Array) -> None:
    """Add twice a service's lower triangle to that of `out`, or its diagonal to a single column."""
    first_block, links = len(local) - len(blocks), len(data.user)
    index, load, weight = np.empty(len(local), np.uint64), np.zeros(len(local), np.uint64), np.zeros(len(local))
    for a in range(first_block):
        index[a] = data.first_link + a if a < links else data.first_energy + a - links
    for b in range(len(blocks)):
        index[first_block + b] = data.power_index[blocks[b]]
        if data.load_index[blocks[b]] >= 0:
            load[first_block + b], weight[first_block + b] = data.load_index[blocks[b]], weights[blocks[b]]
    for a in range(len(local)):
        if out.shape[1] == 1:
            out[index[a], 0] += 2 * local[a, 0]
            out[load[a], 0] += 2 * local[a, 0] * weight[a] ** 2
            continue
        row = out[index[a]]
        for b in range(a + 1):
            row[index[b]] += 2 * local[a, b]
        if weight[a]:
            # Load multipliers come after all others, so their rows need the whole of `local`.
            row, scale = out[load[a]], 2 * weight[a]
            for b in range(a + 1):
                row[index[b]] += scale * local[a, b]
            for b in range(a + 1, len(local)):
                row[index[b]] += scale * local[b, a]
            for b in range(first_block, a + 1):
                row[load[b]] += scale * weight[b] * local[a, b]


@njit(**OPTIONS)
def accumulate(data: Downlink, work: Work, out: Array) -> None:
    """Add the Hessian's lower triangle to `out`; or, if that is one column, its diagonal."""
    links, services, _, streams = data.slope.shape
    size, width = data.channel.shape
    antennas, full = width // work.inverse.shape[1], out.shape[1] > 1
    first_block = links + len(data.energy_slope)
    beams, energy = (
        np.empty((streams, width), np.complex128),
        np.empty((len(data.energy_slope), streams, width), np.complex128),
    )
    for j in range(services):
        blocks = data.blocks[j, : data.n_blocks[j]]
        if not len(blocks):
            continue
        own, count = slice(j * streams, (j + 1) * streams), first_block + len(blocks)
        for c in range(streams):
            for i in range(width):
                beams[c, i] = data.origin[j * streams + c, i] + work.change[j * streams + c, i]
        residual = _link_residuals(data.slope[:, j], data.curvature[:, j], data.user, work.heard[own])
        for q in range(len(energy)):
            for c in range(streams):
                source = data.energy_slope[q, j * streams + c]
                for i in range(width):
                    energy[q, c, i] = source[i]
        local = np.zeros((count, count if full else 1))
        wide = len(blocks) * antennas > size
        if wide:
            rows = _user_side(
                data.columns, data.user, residual, energy, beams, blocks, work.inverse[j], work.gamma[j], local
            )
            whiten_rows(work.lower[j], rows)
        else:
            rows = _antenna_side(data.channel, data.user, residual, energy, beams, blocks, antennas)
        length = rows.shape[1]
        blas.divide_right(rows, T, work.root[data.twin[j] if wide else j, :length, :length])
        joined = rows.reshape((count, streams * length))
        # Just short of −1: rounding in the Woodbury difference must not turn a diagonal negative.
        sign = -1 + 1e-14 if wide else 1.0
        if full:
            blas.add_real_gram(joined, sign, local)
        else:
            for a in range(count):
                total = 0.0
                for value in joined[a]:
                    total += value.real**2 + value.imag**2
                local[a, 0] += sign * total
        _scatter(local, data, blocks, data.load_weights[j], out)
