"""A closed-form estimate of what a choice of clusters and streams can deliver. It only says which are worth a solve.

It is the best weighted sum of rates within the estimates of the `air` and the `fronthaul`, a linear programme. Each
minimum rate or EU's demand that does not fit marks it down. By max-min, it is a soft minimum of what each service can
get, so that helping any weak one counts. Where only the minima count, it is the lead of the air rates over those, which
says how much power can be saved.

The constants of the three were fitted for the WSR of `fast`, on draws that are not in the suite. A factor of 2 in one
costs under 1%.
"""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER
from cranbench.solvers.schemes.fast.beams.packing import dot, fit_and_fill, pack_above, shares_of
from cranbench.solvers.schemes.fast.beams.rate_term import LOGARITHM, NONE, SUM, product_worth
from cranbench.solvers.schemes.fast.choices import fronthaul
from cranbench.solvers.schemes.fast.choices.model import Model, Scratch, State

SPARE_AIR = 0.18
"""The worth of air rate beyond what the fronthaul delivers. It leads the annealing across the programme's plateaus."""
ENERGY_ROOM = 1.3
"""The amplitude that the RRHs in use should be able to give an EU, over its demand's: they have other work too."""
SOFTNESS = 6.0
"""The soft minimum is the power mean of this order, turned negative."""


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
    if model.rate_term == SUM:
        return met * pack_above(floors, weights, air, rows, limits, rates, numbers[7:], scratch.table)
    if model.rate_term == NONE:
        needed = 1e-300
        for c in range(count):
            rates[c] = floors[c]
            needed += model.floors[served[c]] / (air[c] + 1e-100)
        return met * dot(floors, weights) * count / needed
    shares_of(weights, air, rows, limits, shares)
    if model.rate_term == LOGARITHM:
        for c in range(count):
            rates[c] = shares[c] * weights[c]
        fit_and_fill(floors, air, rows, limits, rates)
        return met * product_worth(weights, rates)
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
def _energy(model: Model, state: State, q: int, rrhs: Array, rows: Array, amplitudes: Array) -> float:
    """What EU q could get, over its demand. Only the RRHs of one service add up in phase, each in its first."""
    for c in range(len(amplitudes)):
        amplitudes[c] = 0.0
    for i in range(len(rrhs)):
        c = 0
        while not rows[i, c]:
            c += 1
        amplitudes[c] += model.reach[q, rrhs[i]]
    return dot(amplitudes, amplitudes) + (0.0 if state.streams[0] else model.spare[q] ** 2)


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
            served[count] = j
            count = count + 1
            links = links + state.sizes[j]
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
    crowding, power = 0.0, fronthaul.FIRST_SHARE
    if model.center:
        crowding = fronthaul.deal_streams(model, rrhs[:loaded], demands, state.fronthaul_streams, limits)
    # Below the RRHs' rows, one for each group that shares its IUs with the broadcast.
    height = loaded
    if state.streams[0]:
        for c in range(1, count):
            rows[height, 0], rows[height, c], limits[height], height = 1.0, 1.0, state.air[1, served[c]], height + 1
    for i in range(loaded):
        limits[i] = model.gains[rrhs[i], 0]
    for turn in range(2):
        if model.center:
            fronthaul.capacities(model, rrhs[:loaded], state.fronthaul_streams, crowding, power, limits)
        value = _deliver(model, served[:count], rows[:height], scratch)
        if turn or not model.center:
            break
        for i in range(loaded):
            demands[i] = dot(rates[:count], rows[i])
        offered = power
        power = fronthaul.affordable(model, rrhs[:loaded], state.fronthaul_streams, crowding, demands, offered)
        if power == offered:
            break
    for c in range(count):
        state.rates[served[c]] = rates[c]
    spare_air = max(spare_air, value)
    value += SPARE_AIR * (spare_air - value) * value / (spare_air + 1e-300)
    # An EU that is out of reach marks the choice down, more gently than it deserves, so that annealing can mend it.
    for q in range(len(model.reach)):
        value *= min(_energy(model, state, q, rrhs[:loaded], rows, rates[:count]) / ENERGY_ROOM**2, 1.0) ** 0.25
    return value
