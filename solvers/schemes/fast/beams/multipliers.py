"""The method of multipliers between two rounds: new multipliers m, penalties ρ and margins for the Lagrangian."""

from cranbench.problems.arrays import Array
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, KERNEL
from cranbench.solvers.schemes.fast.beams.lagrangian import RATE_STEP, Lagrangian
from cranbench.solvers.schemes.fast.beams.packing import dot
from cranbench.solvers.schemes.fast.beams.rate_term import LEVEL, LOGARITHM, NONE, SUM

PERSISTENT, GROWTH = 0.6, 2.0
"""A breach that keeps this share of its size over a round has its ρ multiplied so."""
TOLERATED_RATE, TOLERATED_POWER = 0.2, 0.04
"""Breaches that raise no ρ, in nats and relative, since delivering loses next to nothing by them."""
PACE = 4.0
"""Only in a plain sum does a weight limit a price. Elsewhere each ρ is kept at this multiple of its price or more:
per nat, per share of a smaller rate, or per share of an RRH's power. At 1, minima near their limit are often missed."""
MOST_PACE = 300.0
"""Near the limit of the EUs' demands, the prices of power and energy rise together. ρ may then reach this multiple."""
FLOOR_PACE = 12.0
"""The same for a rate's own floor, which costs the ascent nothing to hold more firmly."""
LEAST_RATE = 1e-3
"""As a share of the Lagrangian's unit: a smaller rate is paced as if it were this."""


@njit(**INNER)
def _links(data: Lagrangian, j: int) -> tuple[int, int]:
    """The range of the constraints that hold service j to its IUs' rates."""
    members = data.access.members
    return (members[j], members[j + 1]) if j else (data.rows.broadcast, data.rows.powers)


@njit(**INNER)
def _on_rate(data: Lagrangian, j: int, values: Array) -> tuple[float, float]:
    """The sums of `values` over the binding constraints that limit service j: its IUs', and its RRHs'."""
    first, last = _links(data, j)
    loads = data.rows.loads
    air = fronthaul = 0.0
    for i in range(first, last):
        air += values[i] * (data.multipliers[i] > 0)
    for n in range(len(data.carried)):
        fronthaul += data.carried[n, j] * values[loads + n] * (data.multipliers[loads + n] > 0)
    return air, fronthaul


@njit(**INNER)
def _raise(data: Lagrangian, i: int, penalty: float) -> None:
    if 0 < data.penalties[i] < penalty:
        data.penalties[i] = penalty
        data.most_penalties[i] = max(data.most_penalties[i], penalty)


@njit(**INNER)
def _keep_pace(data: Lagrangian) -> None:
    """Let each ρ follow its price, and the steps of the rates follow those."""
    _, _, powers, energies, loads, floors = data.rows
    term = data.term
    prices, rates, least = data.multipliers, term.rates, LEAST_RATE * data.unit[0]
    for j in range(len(rates)):
        rates[j] = max(rates[j], data.term.floors[j])
        size = min(max(rates[j], least), 1.0) if term.kind != SUM or term.floors[j] else 1.0
        air, fronthaul = _on_rate(data, j, prices)
        first, last = _links(data, j)
        for i in range(first, last):
            _raise(data, i, PACE * air / size)
        if data.term.floors[j]:
            _raise(data, floors + j, FLOOR_PACE * (air + fronthaul) / size)
    for i in range(powers, energies):
        _raise(data, i, PACE * prices[i])
    for i in range(loads, floors):
        _raise(data, i, PACE * prices[i] / min(max(dot(rates, data.carried[i - loads]), least), 1.0))

    softest, of_level = 1 / (RATE_STEP * data.unit[0]), 0.0
    for j in range(len(rates)):
        air, fronthaul = _on_rate(data, j, data.penalties)
        of_level += (air + fronthaul) * data.term.weights[j] ** 2
        floor = data.penalties[floors + j] * (prices[floors + j] > 0)
        own = term.slopes[j] / max(rates[j], least) if term.kind == LOGARITHM else 0.0
        data.rate_steps[j] = 1 / max(air + fronthaul + floor + own, softest)
    if term.kind == LEVEL:
        data.rate_steps[0] = 1 / max(of_level, softest)


@njit(**INNER)
def _trim_floors(data: Lagrangian, level: float, affordable: float) -> None:
    """Shrink the margin of the floors over the minima, by up to half, if it costs more than is `affordable`."""
    floors, cost, term = data.rows.floors, 0.0, data.term
    for j in range(len(term.floors)):
        price = data.multipliers[floors + j]
        if term.kind in (LEVEL, NONE):
            air, fronthaul = _on_rate(data, j, data.multipliers)
            price = (air + fronthaul) * (term.kind == NONE or level * term.weights[j] <= term.floors[j])
        cost += price * (term.floors[j] - term.minima[j])
    if cost > affordable:
        for j in range(len(term.floors)):
            term.floors[j] = term.minima[j] + (term.floors[j] - term.minima[j]) * max(affordable / cost, 0.5)


@njit(**KERNEL)
def update(data: Lagrangian, level: float, affordable: float) -> None:
    """From the latest evaluation, whose t is `level`. The margins shrink until each costs what is `affordable`."""
    _, _, powers, energies, loads, _ = data.rows
    price_of_energy = 0.0
    for i in range(energies, loads):
        price_of_energy += data.prices[i]
    for i in range(len(data.prices)):
        tolerated = TOLERATED_RATE * data.unit[0]
        if powers <= i < energies:
            tolerated = min(TOLERATED_POWER, data.margin[0] / 2)
        if energies <= i < loads:
            tolerated = data.margin[0] / 2
        if data.excess[i] > max(tolerated, PERSISTENT * data.earlier_excess[i]):
            data.penalties[i] = min(GROWTH * data.penalties[i], data.most_penalties[i])
        data.multipliers[i] = data.prices[i]
        data.earlier_excess[i] = data.excess[i]
    if price_of_energy > 0:
        data.margin[0] = min(data.margin[0], affordable / price_of_energy)
    if price_of_energy > data.unit[0]:
        for i in range(powers, loads):
            _raise(data, i, PACE * data.multipliers[i])
            data.most_penalties[i] = max(data.most_penalties[i], MOST_PACE * data.multipliers[i])
    if data.term.kind != SUM or dot(data.term.minima, data.term.minima):
        _trim_floors(data, level, affordable)
        _keep_pace(data)
    data.curvature.age[0] = 0
