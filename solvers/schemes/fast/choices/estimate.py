"""A closed-form estimate of what a choice of clusters and streams can deliver. It only says which are worth a solve.

**Air.** A service with d streams beams around the IUs of the other served groups, sparing as many of each one's
strongest directions as it has streams. With B those directions and P the cluster's power, member k is left the gain
P H_k (I + P BᴴB)⁻¹H_kᴴ, and so an SNR s_k for each stream. The members' needs add up, as if each took a beam of its
own, so the rate is d ln(1 + 1 / Σ 1/s_k). The broadcast spares nobody, but shares each IU's rate with that IU's group.

**Fronthaul.** The centre has a stream for each of its antennas. Every loaded RRH gets one, and the rest go to those
that are most overloaded. The streams share the power equally. With β other streams for each antenna, a stream of SNR s
is left the SINR γ of a large MMSE receiver, which solves γ = s (1 − βγ / (1 + γ)).

The estimate is the best weighted sum of rates within both, a linear programme. Each minimum rate that does not fit
marks it down. By max-min, it is a soft minimum of what each service can get, so that helping any weak one counts.
"""

from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common import blas
from cranbench.solvers.common.blas import C
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER
from cranbench.solvers.schemes.fast.beams.packing import dot, pack_above, shares_of, table_for

# Fitted for the WSR of `fast` on draws of every regime, with seeds from 2000. A factor of 2 in one costs under 1%.
CLUSTER_POWER = 2.5
"""P is this times the root of the cluster's size: unequal channels keep it from growing in proportion."""
STREAM_POWER = 1.2
"""A fronthaul stream's power over an equal share, since those with rate to spare give some up."""
TURNING = 0.7
"""A null costs a whole antenna of the centre, times the share of the RRHs' antennas in use to this power."""
NEEDY = 0.7
"""The load, relative to its rate, above which an RRH gets another stream if there is one."""
SPARE_AIR = 0.1
"""The worth of air rate beyond what the fronthaul delivers. It leads the annealing across the programme's plateaus."""
OTHERS_NEEDS = 0.15
"""How much the other groups' IUs count against the broadcast's share at one group, which can trade power with them."""
ENERGY_ROOM = 1.3
"""The amplitude that the RRHs in use should be able to give an EU, over its demand's: they have other work too."""
SOFTNESS = 6.0
"""The soft minimum is the power mean of this order, turned negative."""


class Model(NamedTuple):
    """J services, the broadcast first, on a shortlist of n RRHs."""

    channel: Array  # (K, T, n, M), each IU's rows turned to its modes, the strongest first
    members: Array  # (J + 1,) where each group's IUs begin; the broadcast's range is empty
    weights: Array  # (J,)
    floors: Array  # (J,) the minimum rates
    required: Array  # (J,) the services that must be served
    max_min: bool
    candidates: Array  # (J, width) the RRHs that each service may use, the likeliest first
    choices: Array  # (J,) how many of them there are
    gains: Array  # (n, d_f) wireless: the geometric mean of an RRH's 1, 2, … strongest gains. Wired: (n, 1) capacities
    alone: Array  # like `gains`: the rate of so many streams at an equal share of the centre's power
    center: int  # its antennas, or 0 if the fronthaul is wired
    reach: Array  # (Q, n) the amplitude that each RRH can give each EU, relative to its demand
    spare: Array  # (Q,) the same from the RRHs of a broadcast that carries no data
    most_streams: int
    power: float  # what a service can count on from each RRH
    tune: Array


class Scratch(NamedTuple):
    rows: Array  # (KT, a cluster's antennas)
    root: Array  # square, of a cluster's antennas
    gram: Array  # (T, T)
    loads: Array  # (n + J, J) the rows of the linear programme
    numbers: Array  # (10, n + J)
    indices: Array  # (2, n + J)
    table: Array


def scratch_for(model: Model) -> Scratch:
    (users, height, rrhs, antennas), services = model.channel.shape, len(model.weights)
    width, rows = int(model.choices.max()) * antennas, rrhs + services
    return Scratch(
        rows=np.empty((users * height, width), complex),
        root=np.empty((width, width), complex),
        gram=np.empty((height, height), complex),
        loads=np.empty((rows, services)),
        numbers=np.empty((10, rows)),
        indices=np.empty((2, rows), np.int64),
        table=table_for(services, rows),
    )


class State(NamedTuple):
    """A choice. A service without streams is not served."""

    rrhs: Array  # (J, width) each cluster, in its first `sizes` entries
    sizes: Array  # (J,)
    streams: Array  # (J,)
    air: Array  # (2, J) each service's air rate, or −1 if out of date; and what each group shares with the broadcast
    users: Array  # (2, K) each IU's power in the uplink; and the power that it needs for an SNR of 1
    rates: Array  # (J,) written: what each service delivers
    feeds: Array  # (n,) written: each RRH's fronthaul streams


@njit(**INNER)
def _gather(model: Model, state: State, j: int, group: int, height: int, rows: Array, count: int) -> int:
    """Append to the first `count` of `rows` the `height` strongest of each IU of `group`, on j's cluster, times √P.

    The IUs that j must spare are weighted by their power in the uplink.
    """
    antennas = model.channel.shape[3]
    power = model.power * state.sizes[j] ** model.tune[0]
    for k in range(model.members[group], model.members[group + 1]):
        amplitude = np.sqrt(power * state.users[0, k] if j and group != j else power)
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
    state.air[0, j], width, spared = 0.0, state.sizes[j] * model.channel.shape[3], np.int64(0)
    if not streams:
        return 0
    for group in range(1, services if j else 0):
        if group != j and state.streams[group]:
            spared = _gather(model, state, j, group, max(state.streams[group], state.streams[0]), rows, spared)
    # One stream is received with all antennas; several, in as many modes.
    height, count = model.channel.shape[1] if streams == 1 else streams, spared
    first, last = (j, j + 1) if j else (1, services)
    for group in range(first, last):
        count = _gather(model, state, j, group, height, rows, count)
    if spared:
        blas.gram(rows[:spared, :width], C, root[:width, :width])
        for i in range(width):
            root[i, i] += 1 + 1e-14 * root[i, i].real
        blas.cholesky(root[:width, :width])
        blas.divide_right(rows[spared:count, :width], C, root[:width, :width])
    needs, row = 1e-300, spared
    for group in range(first, last):
        own = 0.0
        for k in range(model.members[group], model.members[group + 1]):
            need = 1 / (_snr(rows[row : row + height], width, streams, scratch.gram) + 1e-300)
            own += need
            row += height
            if j:
                state.users[1, k] = need
        needs += own
        if j == 0:
            state.air[1, group] = own
    state.air[0, j] = streams * np.log1p(1 / needs)
    for group in range(1, services if j == 0 else 0):
        state.air[1, group] = streams * np.log1p(1 / (state.air[1, group] + model.tune[1] * needs))
    return count * width * height + (spared > 0) * (3 * count + width) * width**2 // 6


@njit(**INNER)
def control_power(model: Model, state: State) -> bool:
    """Give each IU the power that its group's delivered rate needs. Returns whether that put air rates out of date."""
    stale = False
    for j in range(1, len(state.streams)):
        streams, first, last = state.streams[j], model.members[j], model.members[j + 1]
        if not streams:
            continue
        snr = min(
            np.expm1(state.air[0, j] / streams), model.tune[2] * np.expm1(state.rates[j] / streams) + model.tune[3]
        )
        change = 1.0
        for k in range(first, last):
            ratio = snr * state.users[1, k] / streams / state.users[0, k]
            change = max(change, ratio, 1 / ratio)
        if model.tune[4] < change < np.inf:
            stale = True
            for k in range(first, last):
                state.users[0, k] = snr * state.users[1, k] / streams
    for j in range(1, len(state.streams) if stale else 0):
        state.air[0, j] = -1
    return stale


@njit(**INNER)
def _deal_streams(model: Model, rrhs: Array, demands: Array, feeds: Array, out: Array) -> float:
    """Deal out the centre's streams. Returns β, the other streams for each of its antennas."""
    count, most, antennas = len(rrhs), model.gains.shape[1], model.channel.shape[3]
    total = count
    for i in range(count):
        feeds[rrhs[i]] = 1
        out[i] = model.alone[rrhs[i], 0]
    while total < model.center:
        neediest, worst = -1, model.tune[5]
        for i in range(count):
            if feeds[rrhs[i]] < most and demands[i] > worst * out[i]:
                neediest, worst = i, demands[i] / out[i]
        if neediest < 0:
            break
        total, n = total + 1, rrhs[neediest]
        feeds[n] += 1
        out[neediest] = model.alone[n, feeds[n] - 1]
    if total > model.center:
        return total / model.center
    # An RRH with antennas to spare can turn away from the others, until the streams outnumber the centre's antennas.
    return (total - 1) / model.center * (total / (count * antennas)) ** model.tune[6]


@njit(**INNER)
def _capacities(model: Model, rrhs: Array, feeds: Array, crowding: float, power: float, out: Array) -> None:
    """Each RRH's fronthaul rate, with that `power` in each of its streams."""
    for i in range(len(rrhs)):
        streams = feeds[rrhs[i]]
        snr = model.tune[7] * min(power, 1 / streams) * model.gains[rrhs[i], streams - 1]
        half = (snr * (1 - crowding) - 1) / 2
        root = np.sqrt(half**2 + snr)
        out[i] = streams * np.log1p(half + root if half > 0 else snr / (root - half))


@njit(**INNER)
def _affordable(model: Model, rrhs: Array, feeds: Array, crowding: float, loads: Array, power: float) -> float:
    """The most `power` for a stream at which the centre keeps its budget, where none gets more than its load needs."""
    needs = loads
    for i in range(len(rrhs)):
        streams = feeds[rrhs[i]]
        sinr = np.expm1(loads[i] / streams)
        needs[i] = (
            sinr / max(1 - crowding * sinr / (1 + sinr), 1e-9) / (model.tune[7] * model.gains[rrhs[i], streams - 1])
        )
    total = 0.0
    for i in range(len(rrhs)):
        total += feeds[rrhs[i]] * needs[i]
    if total <= 1:
        return power
    level = 0.0
    for _ in range(len(rrhs)):
        spent, capped = 0.0, 1e-300
        for i in range(len(rrhs)):
            if needs[i] > level:
                capped += feeds[rrhs[i]]
            else:
                spent += feeds[rrhs[i]] * needs[i]
        if not (1 - spent) / capped > level:
            break
        level = (1 - spent) / capped
    return min(level, power)


@njit(**INNER)
def _deliver(model: Model, served: Array, rows: Array, scratch: Scratch) -> float:
    """Fill in the rates that the air rates and the limits in `scratch` allow, and return their worth."""
    count, numbers = len(served), scratch.numbers
    weights, air, rates, floors = numbers[0, :count], numbers[1, :count], numbers[2, :count], numbers[5, :count]
    limits, shares, met = numbers[4], numbers[6], 1.0
    for c in range(count):
        floors[c] = model.floors[served[c]]
    if dot(floors, floors):
        shares_of(floors, air, rows, limits, shares)
        for c in range(count):
            floors[c] *= min(shares[c], 1.0)
            met *= max(min(shares[c], 1.0), 1e-6) ** 2
    if not model.max_min:
        return met * pack_above(floors, weights, air, rows, limits, rates, numbers[7:], scratch.table)
    shares_of(weights, air, rows, limits, shares)
    least, total = np.inf, 0.0
    for c in range(count):
        least = min(least, shares[c] + 1e-100)
    for c in range(count):
        total += (least / (shares[c] + 1e-100)) ** SOFTNESS
    level = least * (count / total) ** (1 / SOFTNESS)
    for c in range(count):
        rates[c] = max(min(level, shares[c]) * weights[c], floors[c])
    return met * level * dot(weights, weights)


@njit(**INNER)
def worth(model: Model, state: State, scratch: Scratch) -> float:
    """In nats; 0 if nothing is served, or a required service is not."""
    served, rrhs, rows, numbers = scratch.indices[0], scratch.indices[1], scratch.loads, scratch.numbers
    weights, air, rates, demands, limits = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4]
    count, links, loaded, spare_air = 0, 0, 0, 0.0
    for j in range(len(state.sizes)):
        if model.required[j] and not state.streams[j]:
            return 0.0
        if state.streams[j]:
            served[count], count, links = j, count + 1, links + state.sizes[j]
    if count == 0:
        return 0.0
    for i in range(min(links + count, len(rows))):
        demands[i] = 0.0
        for c in range(count):
            rows[i, c] = 0.0
    for c in range(count):
        j = served[c]
        weights[c], air[c] = model.weights[j], state.air[0, j]
        spare_air += weights[c] * air[c]
        for n in state.rrhs[j, : state.sizes[j]]:
            i = 0
            while i < loaded and rrhs[i] != n:
                i += 1
            rrhs[i], loaded, rows[i, c] = n, max(loaded, i + 1), 1.0
            demands[i] += air[c]
    crowding, power = 0.0, model.tune[8]
    if model.center:
        crowding = _deal_streams(model, rrhs[:loaded], demands, state.feeds, limits)
    # Below the RRHs' rows, one for each group that shares its IUs with the broadcast.
    height = loaded
    for c in range(1, count if state.streams[0] else 0):
        rows[height, 0], rows[height, c], limits[height], height = 1.0, 1.0, state.air[1, served[c]], height + 1
    for i in range(loaded):
        limits[i] = model.gains[rrhs[i], 0]
    for turn in range(2):
        if model.center:
            _capacities(model, rrhs[:loaded], state.feeds, crowding, power, limits)
        value = _deliver(model, served[:count], rows[:height], scratch)
        if turn or not model.center:
            break
        for i in range(loaded):
            demands[i] = dot(rates[:count], rows[i])
        generous, power = power, _affordable(model, rrhs[:loaded], state.feeds, crowding, demands, power)
        if power == generous:
            break
    for c in range(count):
        state.rates[served[c]] = rates[c]
    spare_air = max(spare_air, value)
    value += model.tune[9] * (spare_air - value) * value / (spare_air + 1e-300)
    # An EU that is out of reach marks the choice down, more gently than it deserves, so that annealing can mend it.
    for q in range(len(model.reach)):
        amplitude = 0.0 if state.streams[0] else model.spare[q]
        for n in rrhs[:loaded]:
            amplitude += model.reach[q, n]
        value *= min(amplitude / ENERGY_ROOM, 1.0) ** 0.5
    return value
