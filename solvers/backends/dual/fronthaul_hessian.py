"""The fronthaul's share of the negated dual Hessian.

RRH n's gradient is B_nᴴE_n, with E_n = B_n U less Cᴴ in its own columns. The Hessian is thus the elementwise product
of BA⁻¹Bᴴ and EEᴴ, summed over d × d blocks. E is never formed: EEᴴ = YBᴴ + BYᴴ + diag(CᴴC), where Y = B UUᴴ / 2 − CᴴW.
"""

from typing import NamedTuple

from cranbench.problems.arrays import Array
from cranbench.solvers.backends.dual.arrays import Fronthaul, dot
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, KERNEL
from cranbench.solvers.common.products import CONJUGATE, LOWER_B, PLAIN, UPPER_B, multiply
from cranbench.solvers.common.views import as_real, shaped

BAND = 6
"""RRHs whose rows of the Hessian are formed together, which skips the lower triangle and stays in the cache."""


class Scratch(NamedTuple):
    """For as many RRHs at a time as `chosen` has room for, with m rows of B."""

    chosen: Array
    rows: Array  # (m, 4L) each row of BR⁻¹, Y, B and BA⁻¹
    columns: Array  # (3L, m) the conjugates of BR⁻¹, B and Y
    bands: Array  # (2, BAND d, m)
    own: Array  # (2, RRHs) real


@njit(**INNER)
def _own_entries(data: Fronthaul, chosen: Array, rows: Array, own: Array) -> None:
    """Fill in `rows`. `own` gets the diagonal entry of each RRH, and the one that it shares with the centre."""
    streams, width = data.root.shape[1], data.B.shape[1]
    first = width
    second = 2 * width
    third = 3 * width
    for a in range(len(rows)):
        source = data.B[chosen[a // streams] * streams + a % streams]
        target = rows[a, second:third]
        for i in range(width):
            target[i] = source[i]
    multiply(rows[:, second:third], data.inverse[0], rows[:, :first], UPPER_B)
    multiply(rows[:, :first], data.inverse[1], rows[:, third:], LOWER_B)
    multiply(rows[:, second:third], data.squares[0], rows[:, first:second], PLAIN)
    for k in range(len(chosen)):
        n, top, shared, diagonal = chosen[k], k * streams, 0.0, 0.0
        for c in range(streams):
            half, divided = rows[top + c, first:second], rows[top + c, third:]
            shared += 0.5 * dot(divided, half)
            for i in range(width):
                half[i] *= 0.5
            for s in range(streams):
                weight = data.root[n, s, c].conjugate()
                beam = data.beams[n * streams + s]
                for i in range(width):
                    half[i] -= weight * beam[i]
            shared += dot(divided, half)
        for a in range(streams):
            white, half = rows[top + a, :first], rows[top + a, first:second]
            for b in range(streams):
                other, B = rows[top + b, :first], rows[top + b, second:third]
                inner = cross = direct = 0j
                for i in range(width):
                    inner += white[i] * other[i].conjugate()
                    cross += half[i] * B[i].conjugate()
                for s in range(streams):
                    direct += data.root[n, s, a].conjugate() * data.root[n, s, b]
                # Rounding in the difference must not turn it negative.
                diagonal += (inner * (2 * cross + (1 + 1e-14) * direct).conjugate()).real
        own[0, k], own[1, k] = 2 * diagonal, 2 * shared


@njit(**INNER)
def _mutual_entries(data: Fronthaul, scratch: Scratch, rows: Array, start: int, out: Array) -> None:
    """Add the entries above the diagonal, for RRHs whose places in `out` run on from `start`."""
    streams, width = data.root.shape[1], data.B.shape[1]
    columns = shaped(scratch.columns, (3 * width, len(rows)))
    count = len(rows) // streams
    for a in range(len(rows)):
        for i in range(width):
            columns[i, a] = rows[a, i].conjugate()
            columns[width + i, a] = rows[a, 2 * width + i].conjugate()
            columns[2 * width + i, a] = rows[a, width + i].conjugate()
    for top in range(0, count, BAND):
        band = rows[top * streams : (top + BAND) * streams]
        later = columns[:, top * streams :]
        inners = shaped(scratch.bands[0], (len(band), later.shape[1]))
        crosses = shaped(scratch.bands[1], (len(band), later.shape[1]))
        multiply(band[:, :width], later[:width], inners, PLAIN)
        multiply(band[:, width : 3 * width], later[width:], crosses, PLAIN)
        one, other = as_real(inners), as_real(crosses)
        for k in range(len(band) // streams):
            sums = one[k * streams]
            for i in range(len(sums)):
                sums[i] *= other[k * streams, i]
            for a in range(k * streams + 1, (k + 1) * streams):
                for i in range(len(sums)):
                    sums[i] += one[a, i] * other[a, i]
            target = out[start + top + k, start + top + k + 1 : start + count]
            source = sums[2 * streams * (k + 1) :]
            for i in range(2 * streams):
                for m in range(len(target)):
                    target[m] += 2 * source[2 * streams * m + i]


@njit(**KERNEL)
def accumulate(data: Fronthaul, scratch: Scratch, place: Array, whole: bool, out: Array) -> None:
    """As `downlink_hessian.accumulate`."""
    rrhs, streams, _ = data.root.shape
    square, product, center = data.squares[0], data.squares[1], place[data.first + rrhs]
    multiply(data.beams.T, data.beams, square, CONJUGATE)
    multiply(square, data.inverse[0], product, UPPER_B)
    out[center * whole, center] += 2 * dot(product, data.inverse[0])
    following = 0
    while following < rrhs:
        count = 0
        while following < rrhs and count < len(scratch.chosen):
            if place[data.first + following] >= 0:
                scratch.chosen[count] = following
                count += 1
            following += 1
        chosen, rows = scratch.chosen[:count], scratch.rows[: count * streams]
        _own_entries(data, chosen, rows, scratch.own)
        for k in range(count):
            at = place[data.first + chosen[k]]
            out[at * whole, at] += scratch.own[0, k]
            if whole:
                out[at, center] += scratch.own[1, k]
        if whole and count:
            _mutual_entries(data, scratch, rows, center - count, out)
