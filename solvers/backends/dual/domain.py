"""The dual's domain: projection onto it, and the optimality measures that stop an ascent.

The link multipliers come first, sorted by service. `bounds` delimits those that must sum to their
service's weight; it has one entry where there are none. All multipliers lie in [0, `cap`].
"""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, OPTIONS

TINY = 1e-30
"""A floor below this is 0, so that a fading multiplier never becomes a slow subnormal number."""


@njit(**OPTIONS)
def project(target: Array, metric: Array, least: Array, cap: Array, bounds: Array, totals: Array) -> Array:
    """The point of the domain that minimises Σ metric (λ − target)², with λ ≥ `least`."""
    out = np.empty(len(target))
    for i in range(len(out)):
        out[i] = min(max(target[i], least[i] if least[i] > TINY else 0.0), cap[i])
    for group in range(len(totals)):
        members, total = range(bounds[group], bounds[group + 1]), totals[group]
        floor = np.empty(bounds[group + 1])
        for i in members:
            floor[i] = least[i] if least[i] > TINY else 0.0
            total -= floor[i]
        # Shift all alike, drop those that fall below their floor, and repeat: the shift only grows.
        shift = -np.inf
        for _ in members:
            mass = room = 0.0
            for i in members:
                if (target[i] - floor[i]) * metric[i] > shift:
                    mass += target[i] - floor[i]
                    room += 1 / metric[i]
            if room == 0 or (mass - total) / room <= shift:
                break
            shift = (mass - total) / room
        # A long step cancels badly, and the dual value is a bound only if the sum is exact.
        # The error lies with the multiplier that moves most freely, so it takes what the others leave.
        freest, mass = bounds[group], 0.0
        for i in members:
            if (target[i] - floor[i]) * metric[i] > (target[freest] - floor[freest]) * metric[freest]:
                freest = i
        for i in members:
            out[i] = max(target[i] - floor[i] - shift / metric[i], 0.0)
            mass += out[i]
            if out[i] > 0 and metric[i] < metric[freest]:
                freest = i
        mass -= out[freest]
        out[freest] = max(total - mass, 0.0)
        for i in members:
            out[i] = floor[i] + out[i] * (total / mass if mass > total else 1.0)
    return out


@njit(**OPTIONS)
def along(
    start: Array, end: Array, slope: Array, end_slope: Array, end_gradient: Array, metric: Array
) -> tuple[float, float, float]:
    """For a move: its curvature relative to the metric, the fall in slope, and the slope at its end."""
    curved = allowed = onward = 0.0
    for i in range(len(start)):
        move = end[i] - start[i]
        curved += (slope[i] - end_slope[i]) * move
        allowed += metric[i] * move * move
        onward += end_gradient[i] * move
    return curved / allowed if allowed > 0 else 0.0, curved, onward


@njit(**OPTIONS)
def residuals(multipliers: Array, gradient: Array, cap: Array, bounds: Array) -> tuple[float, float, float]:
    """Split the Lagrangian minimiser's distance from optimality in three.

    Returns what slack constraints and unpaid penalties cost, what broken constraints gain, and the
    worst breach. The primal objective is the dual value, plus the first, less the second.
    """
    cost = gain = breach = 0.0
    for group in range(len(bounds) - 1):
        worst = -np.inf
        for i in range(bounds[group], bounds[group + 1]):
            worst = max(worst, gradient[i])
        for i in range(bounds[group], bounds[group + 1]):
            cost += multipliers[i] * (worst - gradient[i])
    for i in range(bounds[-1], len(gradient)):
        if gradient[i] <= 0:
            cost -= multipliers[i] * gradient[i]
        elif cap[i] < np.inf:
            cost += (cap[i] - multipliers[i]) * gradient[i]
        else:
            gain += multipliers[i] * gradient[i]
            breach = max(breach, gradient[i])
    return cost, gain, breach


@njit(**INNER)
def _rate_potential(
    rates: Array, target: Array, metric: Array, least: Array, coupling: Array, linear: Array, rho: float, out: Array
) -> float:
    value = 0.0
    for i in range(len(out)):
        out[i] = target[i] * metric[i]
    for j in range(len(rates)):
        value += (rho * rates[j] - linear[j]) * rates[j]
        for i in range(len(out)):
            out[i] += rates[j] * coupling[j, i]
    for i in range(len(out)):
        pull = out[i]
        out[i] = max(pull / metric[i], least[i] if least[i] > TINY else 0.0)
        value += out[i] * (pull - 0.5 * metric[i] * out[i])
    return value


@njit(**OPTIONS)
def project_with_rates(
    target: Array, metric: Array, least: Array, coupling: Array, linear: Array, rho: float, start: Array
) -> Array:
    """Maximise ψ(λ) − ½ Σ metric (λ − target)² over λ ≥ `least`, where ψ is the rates' term of the dual.

    ψ(λ) is the least of ρ‖R‖² − linear·R + R·(coupling λ) over R ≥ 0. It is far stiffer than the rest,
    so it belongs in the projection, of which the simplex is the case ρ = 0. Given R, λ is a clip;
    R comes from a few projected Newton steps from `start`.
    """
    count, out = len(start), np.empty(len(target))
    rates, trial, system = start.copy(), np.empty(count), np.empty((count, count + 1))
    value = _rate_potential(rates, target, metric, least, coupling, linear, rho, out)
    for _ in range(50):
        system.fill(0.0)
        worst = 0.0
        for j in range(count):
            slope = 2 * rho * rates[j] - linear[j]
            for i in range(len(out)):
                slope += coupling[j, i] * out[i]
            system[j, j] = 2 * rho
            if rates[j] > 0 or slope < 0:
                system[j, count] = -slope
                worst = max(worst, abs(slope) / (abs(linear[j]) + rho))
                for i in range(len(out)):
                    if out[i] > least[i] and coupling[j, i] > 0:
                        for k in range(count):
                            system[j, k] += coupling[j, i] * coupling[k, i] / metric[i]
        if worst < 1e-11:
            break
        for j in range(count):
            for other in range(count):
                if other != j and system[other, j] != 0:
                    ratio = system[other, j] / system[j, j]
                    for k in range(j, count + 1):
                        system[other, k] -= ratio * system[j, k]
        length, before = 1.0, value
        while length > 1e-12:
            for j in range(count):
                trial[j] = max(rates[j] + length * system[j, count] / system[j, j], 0.0)
            value = _rate_potential(trial, target, metric, least, coupling, linear, rho, out)
            if value <= before + 1e-14 * abs(before):
                break
            length *= 0.3
        rates, trial = trial, rates
        if worst < 1e-7 and value >= before:
            break
    return out
