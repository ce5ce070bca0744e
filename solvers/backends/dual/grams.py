"""Γ = HD⁻¹Hᴴ of each system on the user side, as a weighted sum of the RRHs' Gram matrices."""

from cranbench.solvers.backends.dual.arrays import CHUNK, Downlink
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, KERNEL
from cranbench.solvers.common.products import ADD, CONJUGATE, PLAIN, UPPER_OUT, multiply
from cranbench.solvers.common.views import as_complex, as_real, shaped

MOST_UPDATES, MOST_SHRINKAGE = 32, 16
"""Within these limits, updates cost Γ less than two digits."""


@njit(**KERNEL)
def fill_grams(data: Downlink) -> None:
    """Fill in `gains`, and `grams` where a system needs them."""
    (_, height, rank), width = data.band.shape, data.grams.shape[2]
    square, pairs = shaped(data.square, (rank, rank)), as_real(data.columns)
    for n in range(len(data.gains)):
        for antenna in range(n * data.antennas, (n + 1) * data.antennas):
            for rx in range(data.gains.shape[1]):
                data.gains[n, rx] += pairs[antenna, 2 * rx] ** 2 + pairs[antenna, 2 * rx + 1] ** 2
        if not len(data.gamma):
            continue
        own = data.columns[n * data.antennas : (n + 1) * data.antennas, :rank]
        multiply(own.T, own, square, CONJUGATE | UPPER_OUT)
        packed, at = as_complex(data.gamma[0]), 0
        for a in range(rank):
            for b in range(a - a % height, a):
                square[a, b] = square[b, a].conjugate()
            row = square[a, a - a % height :]
            target = packed[at:]
            for b in range(len(row)):
                target[b] = row[b]
            at += len(row)
        for panel in range(len(data.grams)):
            for i in range(width):
                data.grams[panel, n, i] = data.gamma[0, panel * width + i]


@njit(**INNER)
def _moved_rrhs(data: Downlink) -> int:
    """List the RRHs whose D has changed, and count them. −1 if Γ is better summed afresh.

    It is if many have, or if rounding would build up: after many updates, or where a term has shrunk a great deal.
    """
    summed, count = data.summed, 0
    for n in range(len(data.inverse)):
        moved = False
        for system in range(len(data.gamma)):
            share = data.inverse[n, 2 * data.leader[system] * data.streams]
            moved |= share != summed.shares[system, n]
            summed.largest[system, n] = max(summed.largest[system, n], share)
            if summed.largest[system, n] > MOST_SHRINKAGE * share:
                return -1
        if moved and count == len(summed.moved):
            return -1
        if moved:
            summed.moved[count] = n
            count += 1
    return count


@njit(**INNER)
def fill_gamma(data: Downlink) -> None:
    """Most RRHs soon have their prices at a bound, so Γ is updated for the others."""
    summed, width = data.summed, data.grams.shape[2]
    count = _moved_rrhs(data) if summed.updates[0] % MOST_UPDATES else -1
    summed.updates[0] = 1 if count < 0 else summed.updates[0] + 1
    for system in range(len(data.gamma)):
        column = 2 * data.leader[system] * data.streams
        for k in range(count):
            n = summed.moved[k]
            summed.steps[system, k] = data.inverse[n, column] - summed.shares[system, n]
            summed.shares[system, n] = data.inverse[n, column]
        if count < 0:
            for n in range(len(data.inverse)):
                summed.largest[system, n] = summed.shares[system, n] = data.inverse[n, column]
    for panel in range(len(data.grams)):
        gamma = data.gamma[:, panel * width : (panel + 1) * width]
        if count < 0:
            for top in range(0, len(data.inverse), CHUNK):
                own = slice(top, top + CHUNK)
                multiply(summed.shares[:, own], data.grams[panel, own], gamma, ADD if top else PLAIN)
            continue
        for k in range(count):
            for i in range(width):
                summed.panel[k, i] = data.grams[panel, summed.moved[k], i]
        multiply(summed.steps, summed.panel[:count], gamma, ADD)
