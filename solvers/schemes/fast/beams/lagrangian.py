"""The whole problem on fixed clusters, as one smooth objective: its augmented Lagrangian.

    maximise  Σ α_j R_j − Σ_i (max(0, m_i + ρ_i g_i)² − m_i²) / 2ρ_i

The variables are those of `downlink`, the fronthaul filters of `uplink`, and the service rates R. The constraints
g ≤ 0 come in this order: R_j less the rate, for each IU's group and then for the broadcast at each IU; each RRH's power
less 1; the logarithm of each EU's demand over its input; each limited RRH's load less its fronthaul rate; and
each service's floor less R. A criterion may put another `rate_term` in the place of the weighted sum, and a price on
power: that of the RRHs among the costs of `downlink`, and that of the centre here.
"""

from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import KERNEL
from cranbench.solvers.common.views import as_complex
from cranbench.solvers.schemes.fast.beams import curvature, downlink, rate_term, uplink
from cranbench.solvers.schemes.fast.beams.curvature import Curvature
from cranbench.solvers.schemes.fast.beams.downlink import Downlink
from cranbench.solvers.schemes.fast.beams.packing import dot
from cranbench.solvers.schemes.fast.beams.quasi_newton import Memory, ascend
from cranbench.solvers.schemes.fast.beams.rate_term import Term
from cranbench.solvers.schemes.fast.beams.uplink import Uplink

BEAM_STEP, FILTER_STEP, RATE_STEP = 0.3, 0.3, 2.5
"""The first guess at the inverse curvature of each kind of variable, in its own scale; tuned for the fewest steps."""
REFRESH = 3
"""Steps for which one factorisation of the beams' curvature serves. A new one for every step gains nothing."""


class Variables(NamedTuple):
    """Where each kind begins in x, which holds complex numbers as pairs."""

    beams: int
    filters: int
    rates: int


class Rows(NamedTuple):
    """Where each kind of constraint begins."""

    groups: int
    broadcast: int
    powers: int
    energies: int
    loads: int
    floors: int


class Lagrangian(NamedTuple):
    variables: Variables
    rows: Rows
    access: Downlink
    fronthaul: Uplink  # without streams if it is wired; its `rates` are then the capacities
    term: Term
    center_cost: Array  # (1,) the price of the centre's whole budget
    rate_steps: Array  # (J,) a guess at the inverse curvature in each rate, or first in t
    carried: Array  # (limited RRHs, J)
    multipliers: Array  # m
    penalties: Array  # ρ; a constraint that is absent has ρ = m = 0
    excess: Array  # written: g
    earlier_excess: Array  # at the last update of the multipliers
    most_penalties: Array
    prices: Array  # written: max(0, m + ρ g), the next multipliers
    linear: Array  # scratch: the price of each EU's input
    margin: Array  # (1,) the extra input that is asked for each EU
    curvature: Curvature
    unit: Array  # (1,) the size of a rate in nats, up to 1: at low SNR all prices and curvatures scale with it


@njit(inline="always")
def _evaluate(data: Lagrangian, x: Array, gradient: Array) -> float:
    """The rates end `x`, but for one idle entry where that is needed to make its length even."""
    access, fronthaul, excess, prices, carried = data.access, data.fronthaul, data.excess, data.prices, data.carried
    services = len(data.term.weights)
    _, broadcast, powers, energies, loads, floors = data.rows
    _, filters, rates = data.variables
    beams = as_complex(x)
    norm = uplink.forward(fronthaul, x[filters:rates]) if filters < rates else 1.0
    if not norm > 0:
        return np.nan
    value, R = -downlink.forward(access, beams), data.term.rates
    rate_term.fill_rates(data.term, x[rates:])

    for j in range(services):
        for k in range(access.members[j], access.members[j + 1]):
            excess[k], excess[broadcast + k] = R[j] - access.rates[0, k], R[0] - access.rates[1, k]
        excess[floors + j] = data.term.floors[j] - R[j]
    for n in range(len(access.powers)):
        excess[powers + n] = access.powers[n] - 1
    for q in range(len(access.energies)):
        excess[energies + q] = data.margin[0] - np.log(access.energies[q])
    for n in range(len(carried)):
        excess[loads + n] = -fronthaul.rates[n]
        for j in range(services):
            excess[loads + n] += carried[n, j] * R[j]
    for i in range(len(excess)):
        prices[i] = max(data.multipliers[i] + data.penalties[i] * excess[i], 0.0)
        value -= (prices[i] ** 2 - data.multipliers[i] ** 2) / (2 * data.penalties[i] + 1e-300)

    for j in range(services):
        value += data.term.weights[j] * R[j]
        gradient[rates + j] = data.term.weights[j] + prices[floors + j]
        for n in range(len(carried)):
            gradient[rates + j] -= carried[n, j] * prices[loads + n]
        for k in range(access.members[j], access.members[j + 1]):
            gradient[rates + j] -= prices[k]
            gradient[rates] -= prices[broadcast + k]
    value += rate_term.in_place_of_sum(data.term, x[rates:], gradient[rates:])
    for i in range(rates + services, len(x)):
        gradient[i] = 0.0
    linear = data.linear
    for q in range(len(access.energies)):
        linear[q] = prices[energies + q] / access.energies[q]
    slopes = as_complex(gradient)
    downlink.backward(access, beams, prices[:powers], prices[powers:energies], linear[: loads - energies], slopes)
    if filters < rates:
        uplink.backward(fronthaul, prices[loads:floors], x[filters:rates], norm, gradient[filters:rates])
    if data.center_cost[0]:
        value -= data.center_cost[0] * dot(x[filters:rates], x[filters:rates]) / norm**2
        for i in range(filters, rates):
            gradient[i] -= 2 * data.center_cost[0] * fronthaul.unspent[0] * x[i] / norm**4
    return value


@njit(inline="always")
def _scale(data: Lagrangian, x: Array, rows: Array) -> None:
    """The filters have no scale of their own, so their steps go with their norm."""
    _, filters, rates = data.variables
    norm, streams, unit = 0.0, 1e-300, data.unit[0]
    for j in range(len(data.term.weights)):
        streams += data.term.weights[j] * (data.access.streams[j + 1] - data.access.streams[j])
    made = data.curvature
    if made.age[0] % REFRESH == 0:
        curvature.refresh(data.access, made, as_complex(x), data.prices, data.term.weights, unit)
    made.age[0] += 1
    curvature.divide(data.access, made, data.term.weights, as_complex(rows), BEAM_STEP)
    for i in range(filters, rates):
        norm += x[i] ** 2
    for row in range(len(rows)):
        for i in range(filters, rates):
            rows[row, i] *= FILTER_STEP * norm / (unit * streams)
        for j in range(len(data.term.weights)):
            rows[row, rates + j] *= data.rate_steps[j]


@njit(**KERNEL)
def maximise(data: Lagrangian, x: Array, memory: Memory, steps: int, tol: float) -> float:
    """Improve `x` at the present multipliers. With no steps, this only evaluates it."""
    return ascend(_evaluate, _scale, data, x, memory, steps, tol)
