"""A downlink in which every user has its own message, through its dual uplink.

With a price μ_n on each site's power, Σμ = 1, the downlink reaches the same rates as an uplink in which user k sends
through the filter Q_k, Σ‖Q_k‖² = 1, and the sites that serve it listen with MMSE receivers in noise of power μ_n.
With B the rows Q_k H_k on the antennas of k's cluster and D = diag μ, its MSE matrix and rate are

    E = (I + B D⁻¹Bᴴ)⁻¹,    r_k = −ln det E_kk.

The filters are the only variables. `beams` turns them into downlink beams with those rates and Σ μ_n p_n = 1.
"""

from collections.abc import Iterable
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common import blas
from cranbench.solvers.common.blas import C, N
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, KERNEL
from cranbench.solvers.common.products import PLAIN, multiply
from cranbench.solvers.common.views import as_complex
from cranbench.solvers.schemes.fast.beams.packing import dot


class Uplink(NamedTuple):
    """K users of T antennas have S streams in all. Users, and with them streams, are sorted by their cluster."""

    channel: Array  # (KT, n) over √μ. Each cluster has its own range of columns
    grams: Array  # (clusters, KT, KT) H D⁻¹Hᴴ; of no size if the clusters work on their antennas' side
    columns: Array  # (clusters + 1,) where each cluster's begin
    members: Array  # (clusters + 1,) where each cluster's users begin
    streams: Array  # (K + 1,) where each user's begin
    owners: Array  # (S,) each stream's user
    unspent: Array  # (1,) c, where the filters are x / √(‖x‖² + c). At next to 0 they take all the power
    filters: Array  # (S, T) written: Q
    errors: Array  # (S, S) written: the rows of E, each user's divided by the Cholesky factor of E_kk
    heard: Array  # (S, KT) written: those rows times B D⁻¹Hᴴ
    rows: Array  # scratch: Q times a Gram matrix, or B
    system: Array  # scratch: the streams' or the antennas'
    weights: Array  # (S,) written: each stream's
    rates: Array  # (K,) written


def edges(counts: Iterable[int]) -> Array:
    """Where each of some consecutive runs begins, and where the last ends."""
    return np.array([0, *accumulate(counts)], np.int64)


def lay_out(channel: Array, columns: Array, members: Array, streams: list[int]) -> Uplink:
    """`streams` is each user's count. The Gram matrices are left for `fill_grams` to fill in."""
    users = len(streams)
    count = sum(streams)
    size = len(channel)
    # A cluster solves the smaller system. If it is the only one, that of the streams gives all of E, and is worth more.
    clusters = len(columns) - 1
    most_streams = channel.shape[1] * (2 if clusters == 1 else 1 / clusters)
    side = size if count <= most_streams else 0
    width = size if side else int(np.diff(columns).max())
    order = count if side else width
    return Uplink(
        channel=np.ascontiguousarray(channel),
        grams=np.empty((clusters, side, side), complex),
        columns=columns,
        members=members,
        streams=edges(streams),
        owners=np.array([k for k in range(users) for _ in range(streams[k])], np.int64),
        unspent=np.array([1e-300]),
        filters=np.empty((count, size // max(users, 1)), complex),
        errors=np.empty((count, count), complex),
        heard=np.empty((count, size), complex),
        rows=np.empty((count, width), complex),
        system=np.empty((order, order), complex),
        weights=np.empty(count),
        rates=np.zeros(users),
    )


@njit(**KERNEL)
def fill_grams(channel: Array, grams: Array, columns: Array) -> None:
    """Bring the Gram matrices up to date with the channel."""
    if grams.shape[1]:
        for c in range(len(grams)):
            blas.gram(channel[:, columns[c] : columns[c + 1]], N, grams[c])
            for a in range(len(channel)):
                for b in range(a):
                    grams[c, b, a] = grams[c, a, b].conjugate()


@njit(**INNER)
def _filtered(filters: Array, streams: Array, matrix: Array, offset: int, width: int, out: Array) -> None:
    """out = Q times the columns of `matrix` from `offset` on."""
    height = filters.shape[1]
    for k in range(len(streams) - 1):
        for s in range(streams[k], streams[k + 1]):
            target, weight, row = out[s], filters[s, 0], matrix[k * height, offset:]
            for i in range(width):
                target[i] = weight * row[i]
            for t in range(1, height):
                weight, row = filters[s, t], matrix[k * height + t, offset:]
                for i in range(width):
                    target[i] += weight * row[i]


@njit(**INNER)
def _identity_plus(sign: float, rows: Array, first: int, link: Uplink, out: Array, lower: bool) -> None:
    """out = the rows of I from `first` on, plus `sign` · rows Qᴴ; or only the `lower` triangle of that."""
    filters, (count, height) = link.filters, link.filters.shape
    for a in range(len(rows)):
        row, target = rows[a], out[a]
        for s in range(a + 1 if lower else count):
            total, own = 0j, np.uint64(link.owners[s] * height)
            for t in range(height):
                total += row[own + np.uint64(t)] * filters[s, t].conjugate()
            target[s] = complex(sign * total.real, sign * total.imag)
        target[first + a] += 1


@njit(**INNER)
def _heard_from_errors(link: Uplink) -> None:
    """Where Q is diagonal, E B D⁻¹Hᴴ = (I − E) Q⁻ᴴ. Only its diagonal needs the product, since 1 − E_ss cancels."""
    errors, heard, last = link.errors, link.heard, len(link.errors) - 1
    for s in range(len(errors)):
        q = link.filters[s, 0]
        heard[last, s] = q * (-1 / (q.real**2 + q.imag**2 + 1e-300))
    for a in range(len(errors)):
        own, row, target, inverses, gram = 0j, errors[a], heard[a], heard[last], link.grams[0, a]
        for s in range(len(errors)):
            own += row[s] * link.filters[s, 0] * gram[s].conjugate()
        if a < last:
            for s in range(len(errors)):
                target[s] = row[s] * inverses[s]
        else:
            for s in range(len(errors)):
                target[s] *= row[s]
        target[a] = own


@njit(**INNER)
def _cluster(link: Uplink, c: int) -> bool:
    """Fill in the rows of E, and of E B D⁻¹Hᴴ, that belong to cluster `c`."""
    filters, streams, count = link.filters, link.streams, len(link.filters)
    top, end = streams[link.members[c]], streams[link.members[c + 1]]
    errors, heard, left, right = link.errors[top:end], link.heard[top:end], link.columns[c], link.columns[c + 1]
    user_side = link.grams.shape[1] > 0
    size = count if user_side else right - left
    whole = user_side and end - top == count
    rows, system = link.rows, errors if whole else link.system
    matrix, offset, width = (link.grams[c], 0, len(link.channel)) if user_side else (link.channel, left, size)
    _filtered(filters, streams, matrix, offset, width, rows)
    if user_side:
        _identity_plus(1.0, rows, np.int64(0), link, system, user_side)
    else:
        blas.gram(rows[:, :size], C, system[:size, :size])
        for i in range(size):
            system[i, i] += 1
    if not blas.cholesky(system[:size, :size]):
        return False
    if whole:
        blas.invert(system)
    else:
        if user_side:
            for a in range(end - top):
                for s in range(count):
                    errors[a, s] = s == top + a
        solved = (errors if user_side else rows[top:end])[:, :size]
        blas.divide_right(solved, C, system[:size, :size])
        blas.divide_right(solved, N, system[:size, :size])
    if whole and filters.shape[1] == 1:
        _heard_from_errors(link)
    elif user_side:
        multiply(errors, rows, heard, PLAIN)
    else:
        blas.times_adjoint(rows[top:end, :size], link.channel[:, left:right], heard)
        _identity_plus(-1.0, heard, top, link, errors, user_side)
    return True


@njit(**INNER)
def fill_errors(link: Uplink, x: Array) -> float:
    """Find E at the filters `x`, which are reals in pairs and of any scale. Returns their divisor, or NaN."""
    filters = link.filters
    height, norm = filters.shape[1], link.unspent[0]
    for i in range(len(x)):
        norm += x[i] ** 2
    norm = np.sqrt(norm)
    for s in range(len(filters)):
        for t in range(height):
            filters[s, t] = complex(x[2 * (s * height + t)] / norm, x[2 * (s * height + t) + 1] / norm)
    for c in range(len(link.columns) - 1):
        if not _cluster(link, c):
            return np.nan
    return norm


@njit(**INNER)
def forward(link: Uplink, x: Array) -> float:
    """`fill_errors`, and then the rates."""
    errors, heard, streams = link.errors, link.heard, link.streams
    norm = fill_errors(link, x)
    if norm > 0:
        for k in range(len(link.rates)):
            link.rates[k] = 0.0
            for s in range(streams[k], streams[k + 1]):
                scale = 1 / np.sqrt(errors[s, s].real)
                link.rates[k] += 2 * np.log(scale)
                for matrix in (errors, heard):
                    for i in range(matrix.shape[1]):
                        matrix[s, i] = complex(scale * matrix[s, i].real, scale * matrix[s, i].imag)
                for later in range(s + 1, streams[k + 1]):
                    weight = errors[s, later].conjugate()
                    for matrix in (errors, heard):
                        for i in range(matrix.shape[1]):
                            matrix[later, i] -= weight * matrix[s, i]
    return norm


@njit(**INNER)
def backward(link: Uplink, weights: Array, x: Array, norm: float, gradient: Array) -> float:
    """The gradient of Σ weights · rates after `forward`. Returns the price of the total power.

    That in stream s of user k is Σ_a weight_a · conj(errors_as) · heard_ak, over all streams a.
    """
    (count, height), slopes = link.filters.shape, as_complex(gradient)
    for i in range(len(gradient)):
        gradient[i] = 0.0
    for a in range(count):
        link.weights[a] = weight = weights[link.owners[a]]
        errors, heard = link.errors[a], link.heard[a]
        if height == 1:
            for s in range(count):
                slopes[s] += complex(weight * errors[s].real, -weight * errors[s].imag) * heard[s]
        else:
            for s in range(count):
                factor = complex(weight * errors[s].real, -weight * errors[s].imag)
                own = link.owners[s] * height
                for t in range(height):
                    slopes[np.uint64(s * height + t)] += factor * heard[np.uint64(own + t)]
    price = dot(x, gradient) / norm
    for i in range(len(x)):
        gradient[i] = 2 * (gradient[i] - price * x[i] / norm) / norm
    return price


@njit(**INNER)
def interference_over_noise(link: Uplink, weights: Array) -> float:
    """After `forward`: the weighted mean, over the IUs, of that ratio behind their MMSE receivers."""
    mean = total = 0.0
    for k in range(len(weights)):
        first, last = link.streams[k], link.streams[k + 1]
        interference, noise = 0.0, 0.0
        for a in range(first, last):
            noise += 1.0
            for s in range(len(link.errors)):
                share = link.errors[a, s].real ** 2 + link.errors[a, s].imag ** 2
                noise -= share
                interference += share * (not first <= s < last)
        mean += weights[k] * interference / max(noise, 1e-14)
        total += weights[k]
    return mean / total


@njit(**INNER)
def live_streams(link: Uplink) -> float:
    """After `forward`: the trace of I − E, to which each stream adds SINR / (1 + SINR)."""
    live = float(len(link.errors))
    for a in range(len(link.errors)):
        for s in range(a, link.streams[link.owners[a] + 1]):
            live -= link.errors[a, s].real ** 2 + link.errors[a, s].imag ** 2
    return live


def beam_scratch(link: Uplink) -> tuple[Array, Array, Array, Array]:
    """The other arguments of `fill_beams`."""
    count, width = len(link.filters), link.channel.shape[1]
    return (
        np.empty((count, width), complex),
        np.empty((count, count + 1)),
        (np.zeros if len(link.grams) > 1 else np.empty)((count, width), complex),
        np.empty(width),
    )


def beams(link: Uplink) -> Array:
    """After `forward`: (S, n) the conjugate of each stream's downlink beam, times √μ."""
    rows, system, found, powers = beam_scratch(link)
    fill_beams(link, rows, system, found, powers)
    return found


@njit(**KERNEL)
def fill_beams(link: Uplink, rows: Array, system: Array, found: Array, powers: Array) -> None:
    """Write `beams` into `found`, which is 0 outside the clusters, and each column's power into `powers`.

    A beam is its stream's uplink receiver. The powers a that give every stream its uplink SINR solve
    (I − |E|²ᵀ) a = ‖Q‖², with |E|² taken entry by entry. That matrix is diagonally dominant, so it needs no pivots.
    """
    (count, width), errors = found.shape, link.errors
    _filtered(link.filters, link.streams, link.channel, np.int64(0), width, rows)
    for c in range(len(link.columns) - 1):
        top, end = link.streams[link.members[c]], link.streams[link.members[c + 1]]
        left, right = link.columns[c], link.columns[c + 1]
        multiply(errors[top:end], rows[:, left:right], found[top:end, left:right], PLAIN)
    for s in range(count):
        # 1 − |E_ss|², as a sum in which nothing cancels.
        rest = 1e-300
        for i in range(width):
            rest += found[s, i].real ** 2 + found[s, i].imag ** 2
        for other in range(count):
            share = errors[s, other].real ** 2 + errors[s, other].imag ** 2 if other != s else 0.0
            system[other, s], rest = -share, rest + share
        system[s, s], system[s, count] = rest, 0.0
        for q in link.filters[s]:
            system[s, count] += q.real**2 + q.imag**2
    for s in range(count):
        pivot = system[s, s + 1 :]
        for other in range(s + 1, count):
            share, row = system[other, s] / system[s, s], system[other, s + 1 :]
            for i in range(len(row)):
                row[i] -= share * pivot[i]
    for i in range(width):
        powers[i] = 0.0
    for s in range(count - 1, -1, -1):
        power = system[s, count] / system[s, s]
        for other in range(s):
            system[other, count] -= system[other, s] * power
        amplitude = np.sqrt(power) if 0 < power < np.inf else 0.0
        for i in range(width):
            found[s, i] = complex(amplitude * found[s, i].real, amplitude * found[s, i].imag)
            powers[i] += found[s, i].real ** 2 + found[s, i].imag ** 2
