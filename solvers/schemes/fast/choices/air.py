"""An estimate of the services' rates over the air, through their dual uplink.

A service with d streams beams around the IUs of the other served groups. It spares as many of each one's strongest
directions as that IU has streams, and the more firmly the more power the IU has in the uplink. With B those weighted
directions and P the cluster's power, member k is left the gain P H_k (I + P BᴴB)⁻¹H_kᴴ, and so an SNR s_k for each
stream. The members' needs add up, as if each took a beam of its own, so the rate is d ln(1 + 1 / Σ 1/s_k).

An IU whose rate the fronthaul limits needs less power, and is then cheaper to spare. The broadcast spares nobody, but
shares each IU's rate with that IU's group.
"""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common import blas
from cranbench.solvers.common.blas import C
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER
from cranbench.solvers.common.products import CONJUGATE, multiply
from cranbench.solvers.schemes.fast.choices.model import Model, Scratch, State

OTHERS_NEEDS = 0.15
"""How much the other groups' IUs count against the broadcast's share at one group, which can trade power with them."""
HEADROOM = 0.5
"""The SNR that an IU is given beyond what its rate needs, so that one without any rate is still spared a little."""
STALE = 2.0
"""The factor by which an IU's power must change before the air rates are estimated again."""


@njit(**INNER)
def _gather(model: Model, state: State, j: int, group: int, height: int, rows: Array, count: int) -> int:
    """Append to the first `count` of `rows` the `height` strongest of each IU of `group`, on j's cluster, times √P.

    P grows as the root of the cluster's size: unequal channels keep it from growing in proportion.
    """
    antennas = model.channel.shape[3]
    power = model.power * np.sqrt(state.sizes[j])
    for k in range(model.members[group], model.members[group + 1]):
        amplitude = np.sqrt(power * model.interference * state.users[0, k] if j and group != j else power)
        for t in range(height):
            for i in range(state.sizes[j]):
                source, target = model.channel[k, t, state.rrhs[j, i]], rows[count, i * antennas :]
                for m in range(antennas):
                    target[m] = complex(amplitude * source[m].real, amplitude * source[m].imag)
            count += 1
    return count


@njit(**INNER)
def _snr(rows: Array, width: int, streams: int, root: Array) -> float:
    """For each of `streams`: their power gain if there is one, and else det(I + RRᴴ / streams)^(1 / streams) − 1."""
    determinant, trace = 1.0, 0.0
    for a in range(len(rows)):
        for b in range(a + 1):
            total = 0j
            for i in range(width):
                total += rows[a, i] * rows[b, i].conjugate()
            trace += total.real * (a == b)
            total = total * (1 / streams) + (a == b)
            for c in range(b):
                total -= root[a, c] * root[b, c].conjugate()
            root[a, b] = total * (1 / root[b, b].real) if b < a else np.sqrt(max(total.real, 1.0))
        determinant *= root[a, a].real ** 2
    return trace if streams == 1 else determinant ** (1 / streams) - 1


@njit(**INNER)
def update_air(model: Model, state: State, scratch: Scratch, j: int) -> int:
    """Returns about how many multiplications that took."""
    rows, root, streams, services = scratch.rows, scratch.root, state.streams[j], len(state.streams)
    rx_antennas, width = model.channel.shape[1], state.sizes[j] * model.channel.shape[3]
    state.air[0, j] = 0.0
    if not streams:
        return 0
    sent = 0
    for group in range(services):
        sent += state.streams[group]
    # An IU with an antenna for every stream that is sent needs no sparing: it gives up part of its gain instead.
    separable = j > 0 and sent <= rx_antennas
    kept = 1 - (sent - state.streams[0] - streams) / rx_antennas if separable else 1.0
    spared = np.int64(0)
    if j and not separable:
        for group in range(1, services):
            if group != j and state.streams[group]:
                spared = _gather(model, state, j, group, max(state.streams[group], state.streams[0]), rows, spared)
    # One stream is received with all antennas; several, in as many modes.
    height, count = rx_antennas if streams == 1 else streams, spared
    first, last = (j, j + 1) if j else (1, services)
    for group in range(first, last):
        count = _gather(model, state, j, group, height, rows, count)
    if spared:
        multiply(rows[:spared, :width].T, rows[:spared, :width], root[:width, :width], CONJUGATE)
        for i in range(width):
            root[i, i] += 1 + 1e-14 * root[i, i].real
        blas.cholesky(root[:width, :width])
        blas.divide_right(rows[spared:count, :width], C, root[:width, :width])
    needs, row = 1e-300, spared
    for group in range(first, last):
        own = 0.0
        for k in range(model.members[group], model.members[group + 1]):
            need = 1 / (kept * _snr(rows[row : row + height], width, streams, scratch.gram) + 1e-300)
            own += need
            row += height
            if j:
                state.users[1, k] = need
        needs += own
        if j == 0:
            state.air[1, group] = own
    state.air[0, j] = streams * np.log1p(1 / needs)
    if j == 0:
        for group in range(1, services):
            state.air[1, group] = streams * np.log1p(1 / (state.air[1, group] + OTHERS_NEEDS * needs))
    return count * width * height + (spared > 0) * (3 * count + width) * width**2 // 6


@njit(**INNER)
def control_power(model: Model, state: State) -> bool:
    """Give each IU the power that its group's delivered rate needs. Returns whether that put air rates out of date."""
    stale = False
    for j in range(1, len(state.streams)):
        streams, first, last = state.streams[j], model.members[j], model.members[j + 1]
        if not streams:
            continue
        snr = min(np.expm1(state.air[0, j] / streams), np.expm1(state.rates[j] / streams) + HEADROOM)
        change = 1.0
        for k in range(first, last):
            ratio = snr * state.users[1, k] / streams / state.users[0, k]
            change = max(change, ratio, 1 / ratio)
        if STALE < change < np.inf:
            stale = True
            for k in range(first, last):
                state.users[0, k] = snr * state.users[1, k] / streams
    if stale:
        for j in range(1, len(state.streams)):
            state.air[0, j] = -1
    return stale
