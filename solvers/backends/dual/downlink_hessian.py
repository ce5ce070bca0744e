"""A downlink's share of the negated dual Hessian, 2 Re⟨g_a, A⁻¹g_b⟩ summed over the services.

g_a is constraint a's gradient in V_j, and A the service's matrix. Each service has one gradient per receiver and one
per RRH of its cluster; the last serves both the power and the fronthaul multiplier of that RRH. On the user side,
A⁻¹ = D⁻¹ − D⁻¹HᴴL (I + LᴴΓL)⁻¹ LᴴHD⁻¹: the RRHs meet only through the second term, whose rank does not depend on N.
"""

from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.backends.dual.arrays import CHUNK, Downlink, clear
from cranbench.solvers.backends.dual.systems import root_of
from cranbench.solvers.common import triangular
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, KERNEL
from cranbench.solvers.common.products import ADD, CONJUGATE, SUBTRACT, UPPER_OUT, multiply
from cranbench.solvers.common.rows import add_conjugate, add_multiple
from cranbench.solvers.common.views import as_complex, as_real, shaped


class Scratch(NamedTuple):
    """For m constraints at a time."""

    chosen: Array  # (m,) the places in the service's cluster of those that are RRHs
    gradients: Array  # (e, dm) complex
    planes: Array  # (2rd, m)
    local: Array  # (m, m) one service's share; one row if only the diagonal is wanted
    scaled: Array  # (the antennas of CHUNK RRHs, e − r) complex
    places: Array  # (2, m) of each constraint's own multiplier and of its load's. Unsigned, which indexes quicker
    weights: Array  # (m,) of those loads


@njit(**INNER)
def _whole_gamma(data: Downlink, j: int, scaled: Array) -> None:
    """Write HD⁻¹Hᴴ for all receive antennas to `square`."""
    _, height, rank = data.band.shape
    gamma, packed, at = data.square, as_complex(data.gamma[data.system[j]]), 0
    clear(gamma)
    for top in range(0, len(data.columns), CHUNK * data.antennas):
        own = data.columns[top : top + CHUNK * data.antennas]
        for i in range(len(own)):
            inverse = data.inverse[(top + i) // data.antennas, 2 * j * data.streams]
            source = own[i, rank:]
            for rx in range(len(source)):
                scaled[i, rx] = inverse * source[rx]
        multiply(own.T, scaled[: len(own)], gamma[:, rank:], CONJUGATE | ADD)
    for a in range(rank):
        for b in range(a - a % height, rank):
            gamma[a, b] = packed[at]
            at += 1
        for b in range(a + 1, len(gamma)):
            gamma[b, a] = gamma[a, b].conjugate()


@njit(**INNER)
def _user_side(data: Downlink, j: int, first: int, chosen: Array, gradients: Array, local: Array) -> None:
    """Write Re⟨g_a, D⁻¹g_b⟩ to `local`, and LᴴHD⁻¹g to the first r rows of `gradients`."""
    heard, count, whole = data.vectors[0], local.shape[1], len(local) > 1
    receivers, terms = count - len(chosen), data.terms[first:]
    for c in range(data.streams):
        column = j * data.streams + c
        for a in range(count):
            clear(heard)
            if a < receivers:
                for term in range(terms[a], terms[a + 1]):
                    add_conjugate(heard, -data.pulls[term, column], data.square[data.rx[term]])
            else:
                n = data.blocks[j, chosen[a - receivers]]
                for antenna in range(n * data.antennas, (n + 1) * data.antennas):
                    beam = data.beams[antenna, column]
                    scaled = data.inverse[n, 2 * column] * beam
                    add_conjugate(heard, scaled, data.columns[antenna])
                    local[a * whole, a] += (scaled * beam.conjugate()).real
            for rx in range(len(heard)):
                gradients[rx, c * count + a] = heard[rx]
        for a in range(receivers):
            target = local[a, a:] if whole else local[0, a : a + 1]
            for term in range(terms[a], terms[a + 1]):
                pull = data.pulls[term, column].conjugate()
                row = gradients[data.rx[term], c * count + a :]
                for b in range(len(target)):
                    target[b] -= (pull * row[b]).real
    band = data.band[data.system[j]]
    height, rank = band.shape
    for rx in range(rank):
        row = as_real(gradients[rx])
        for i in range(len(row)):
            row[i] *= band[0, rx].real
        for k in range(1, height - rx % height):
            add_multiple(gradients[rx], band[k, rx].conjugate(), gradients[rx + k])
    # Rounding in the difference of the two terms must not turn the diagonal negative.
    for a in range(count):
        local[a * whole, a] *= 1 + 1e-14


@njit(**INNER)
def _antenna_side(data: Downlink, j: int, first: int, chosen: Array, gradients: Array) -> None:
    """Write the gradients on the cluster's antennas."""
    antennas, count = data.antennas, gradients.shape[1] // data.streams
    receivers, terms = count - len(chosen), data.terms[first:]
    clear(gradients)
    for c in range(data.streams):
        column = j * data.streams + c
        for i in range(data.n_blocks[j] * antennas):
            channel = data.columns[data.blocks[j, i // antennas] * antennas + i % antennas]
            for a in range(receivers):
                for term in range(terms[a], terms[a + 1]):
                    gradients[i, c * count + a] -= channel[data.rx[term]] * data.pulls[term, column]
        for a in range(len(chosen)):
            for m in range(antennas):
                beam = data.beams[data.blocks[j, chosen[a]] * antennas + m, column]
                gradients[chosen[a] * antennas + m, c * count + receivers + a] = beam


@njit(**INNER)
def _share(data: Downlink, scratch: Scratch, j: int, first: int, chosen: Array, local: Array) -> None:
    """Write Re⟨g_a, A⁻¹g_b⟩ to the upper triangle of `local`; its diagonal, if that is one row.

    Its last constraints are the `chosen` RRHs, and before those come the receivers from the `first` on.
    """
    root, count = root_of(data, j), local.shape[1]
    wide = data.system[j] < len(data.gamma)
    gradients = shaped(scratch.gradients, (len(data.square) if wide else len(root), data.streams * count))
    clear(local)
    if wide:
        _user_side(data, j, first, chosen, gradients, local)
    else:
        _antenna_side(data, j, first, chosen, gradients)
    triangular.forward(root, gradients[: len(root)])
    pairs = as_real(shaped(gradients, (len(root) * data.streams, count)))
    if len(local) == 1:
        for i in range(len(pairs)):
            for a in range(count):
                local[0, a] += (-1.0 if wide else 1.0) * (pairs[i, 2 * a] ** 2 + pairs[i, 2 * a + 1] ** 2)
        return
    planes = shaped(scratch.planes, (2 * len(pairs), count))
    for i in range(len(pairs)):
        for a in range(count):
            planes[2 * i, a] = pairs[i, 2 * a]
            planes[2 * i + 1, a] = pairs[i, 2 * a + 1]
    multiply(planes.T, planes, local, UPPER_OUT | (SUBTRACT if wide else ADD))


@njit(**INNER)
def _scatter(local: Array, own: Array, loads: Array, weights: Array, out: Array) -> None:
    """Add twice a service's upper triangle to that of `out`. The loads come after all other multipliers there."""
    for a in range(len(local)):
        row, source = out[own[a]], local[a]
        for b in range(a, len(local)):
            row[own[b]] += 2 * source[b]
            local[b, a] = source[b]
        for b in range(len(local)):
            source[b] *= 2 * weights[b]
        for b in range(len(local)):
            row[loads[b]] += source[b]
        if weights[a] != 0:
            row, weight = out[loads[a]], weights[a]
            for b in range(a, len(local)):
                row[loads[b]] += weight * source[b]


@njit(**KERNEL)
def accumulate(data: Downlink, scratch: Scratch, place: Array, whole: bool, out: Array) -> None:
    """Add a part of the Hessian to `out`, where multiplier i has `place[i]`, or is left out if that is negative.

    If `whole`, that is the upper triangle, and `scratch` must have room for all that have a place. If not, it is two
    rows: the diagonal, and under each load the entry that it shares with its RRH's power.
    """
    own, loads, weights = scratch.places[0], scratch.places[1], scratch.weights
    receivers = len(data.terms) - 1
    for j in range(len(data.system)):
        if data.system[j] < len(data.gamma):
            _whole_gamma(data, j, scratch.scaled)
        # Go through the receivers and then the cluster, taking as many at a time as there is room for.
        following = np.int64(0)
        end = receivers + data.n_blocks[j] if data.n_blocks[j] else 0
        while following < end:
            first, count, rrhs = following, 0, 0
            while following < end and count < len(own):
                if following < receivers:
                    own[count], loads[count], weights[count] = place[data.first + following], 0, 0.0
                    count += 1
                elif place[data.power_index[data.blocks[j, following - receivers]]] >= 0:
                    n = data.blocks[j, following - receivers]
                    scratch.chosen[rrhs] = following - receivers
                    own[count] = place[data.power_index[n]]
                    loads[count] = place[data.load_index[n]] if data.load_index[n] >= 0 else 0
                    weights[count] = data.load_weights[n, 2 * j * data.streams]
                    count, rrhs = count + 1, rrhs + 1
                following += 1
            local = shaped(scratch.local, (count if whole else 1, count))
            _share(data, scratch, j, first, scratch.chosen[:rrhs], local)
            if whole:
                _scatter(local, own, loads, weights, out)
                break
            for a in range(count):
                out[0, own[a]] += 2 * local[0, a]
                out[0, loads[a]] += 2 * local[0, a] * weights[a] ** 2
                out[1, loads[a]] += 2 * local[0, a] * weights[a]
