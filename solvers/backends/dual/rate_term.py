"""The rates' term of the dual, where they have a proximal term: one class for each way of counting them.

With p the price of each service's rate, which sums its links' and its RRHs' multipliers, the term is the least of

    ρ‖S‖² − linear·S + p·max(S, m),    linear = α + 2ρSᵗ,

over the counted rates S: any S ≥ m for the weighted sum, and S = tα with t ≥ 0 for max-min. In the
weighted sum, each service may have a ρ of its own.
"""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.subproblems import RateSubproblem
from cranbench.solvers.backends.dual.arrays import clear
from cranbench.solvers.backends.dual.domain import floor
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, KERNEL

Box = tuple[Array, Array]
"""The least and the most of each multiplier."""


class WeightedSum:
    """`coupling[j, i]` is the coefficient of R_j in constraint i."""

    def __init__(self, problem: RateSubproblem, coupling: Array) -> None:
        self.problem, self.coupling = problem, coupling
        self.rho = problem.rho3 * problem.rate_curvature + 0 * problem.weights
        self.weights = problem.weights.copy()
        self.minima = problem.min_rates + 0 * problem.weights
        self.has_minima = bool(self.minima.any())
        self.previous = 0 * self.weights if problem.origin.rates is None else problem.counted(problem.origin.rates)
        self.linear = self.weights + 2 * self.rho * self.previous

    def rates(self, prices: Array) -> Array:
        """The S that attains the term."""
        return np.maximum((self.linear - prices) / (2 * self.rho), self.minima)

    def carried(self, rates: Array) -> Array:
        """R, from S."""
        return rates

    def moving_rows(self, rates: Array) -> Array:
        """The A for which the term's curvature is AᵀA."""
        moving = rates > self.minima
        return self.coupling[moving] / np.sqrt(2 * self.rho[moving, None])

    def loss(self, rates: Array, short: Array) -> Array:
        """By how much S falls if each service's links fall `short` of R."""
        return short

    def row_sizes(self) -> Array | float:
        """Up to 1. A constraint that holds a small minimum rate is that much smaller, and so much dearer."""
        if not self.has_minima:
            return 1.0
        asked = self.minima @ self.coupling
        return np.where(asked > 0, np.minimum(asked, 1.0), 1.0)

    def relative_breach(self, rates: Array, gradient: Array) -> float:
        """Of the constraints that hold a minimum rate, which the audit judges relative to that rate however small."""
        asked = (self.carried(rates) * (self.minima > 0)) @ self.coupling
        return float((gradient[asked > 0] / asked[asked > 0]).max(initial=0.0))

    def project(self, target: Array, metric: Array, least: Array, cap: Array, start: Array) -> Array:
        """Maximise the term less ½ Σ metric (λ − target)², over least ≤ λ ≤ cap. `start` is a guess at S."""
        linear = self.linear
        if self.has_minima:
            # In the rates above their minima, it is the same problem.
            target = target + self.minima @ self.coupling / metric
            linear = linear - 2 * self.rho * self.minima
            start = start - self.minima
        out = np.empty(len(target))
        scratch = np.empty((len(start) + 2, len(start) + 1))
        scratch[0, :-1] = start
        _project_with_rates(target, metric, (least, cap), self.coupling, linear, self.rho, scratch, out)
        return out


class CommonLevel(WeightedSum):
    """In t, the term is convex and piecewise quadratic, with a kink where each service rises above its minimum."""

    def __init__(self, problem: RateSubproblem, coupling: Array) -> None:
        super().__init__(problem, coupling)
        self.norm = float(self.weights @ self.weights)
        self.quadratic = 2 * problem.rho3 * self.norm
        self.pull = float(self.weights @ self.linear)
        rated = np.flatnonzero(self.weights)
        kinks = self.minima[rated] / self.weights[rated]
        self.order = rated[np.argsort(kinks)]
        self.kinks = np.append(np.sort(kinks), np.inf)

    def rates(self, prices: Array) -> Array:
        # Each piece has a lowest point, or else ends at the next kink. Those beyond the true one fall further back.
        paid = np.append(0.0, np.cumsum((self.weights * prices)[self.order]))
        return self.weights * np.minimum((self.pull - paid) / self.quadratic, self.kinks).max()

    def carried(self, rates: Array) -> Array:
        return np.maximum(rates, self.minima)

    def moving_rows(self, rates: Array) -> Array:
        at_a_kink = np.abs(rates - self.minima)[self.order] <= 1e-14 * rates[self.order]
        if at_a_kink.any():
            return self.coupling[:0]
        row = self.weights * (rates > self.minima) @ self.coupling
        return row[None] / np.sqrt(self.norm) / np.sqrt(2 * self.problem.rho3)

    def loss(self, rates: Array, short: Array) -> Array:
        return np.maximum(rates - self.problem.counted(np.maximum(rates - short, self.minima)), 0.0)

    def project(self, target: Array, metric: Array, least: Array, cap: Array, start: Array) -> Array:
        level = float(start @ self.weights) / self.norm
        services, out = (self.weights, self.minima), np.empty(len(target))
        _project_with_level(
            target, metric, (least, cap), self.coupling, services, self.quadratic, self.pull, level, out
        )
        return out


@njit(**INNER)
def _rate_potential(
    rates: Array, target: Array, metric: Array, box: Box, coupling: Array, linear: Array, rho: Array, out: Array
) -> float:
    (least, cap), value = box, 0.0
    for i in range(len(out)):
        out[i] = target[i] * metric[i]
    for j in range(len(rates)):
        value += (rho[j] * rates[j] - linear[j]) * rates[j]
        for i in range(len(out)):
            out[i] += rates[j] * coupling[j, i]
    for i in range(len(out)):
        pull = out[i]
        out[i] = min(max(pull / metric[i], floor(least, i)), cap[i])
        value += out[i] * (pull - 0.5 * metric[i] * out[i])
    return value


@njit(**KERNEL)
def _project_with_rates(
    target: Array, metric: Array, box: Box, coupling: Array, linear: Array, rho: Array, scratch: Array, out: Array
) -> None:
    """Maximise ψ(λ) − ½ Σ metric (λ − target)² over λ in the `box`, where ψ is the rates' term of the dual.

    ψ(λ) is the least of ρ‖R‖² − linear·R + R·(coupling λ) over R ≥ 0. It is far stiffer than the rest,
    so it belongs in the projection, of which the simplex is the case ρ = 0. Given R, λ is a clip;
    R comes from a few projected Newton steps from the first row of `scratch`.
    """
    (least, cap), count = box, len(linear)
    rates, candidate, system = scratch[0, :count], scratch[1, :count], scratch[2:]
    value = _rate_potential(rates, target, metric, box, coupling, linear, rho, out)
    for _ in range(50):
        clear(system)
        worst = 0.0
        for j in range(count):
            slope = 2 * rho[j] * rates[j] - linear[j]
            for i in range(len(out)):
                slope += coupling[j, i] * out[i]
            system[j, j] = 2 * rho[j]
            if rates[j] > 0 or slope < 0:
                system[j, count] = -slope
                worst = max(worst, abs(slope) / (abs(linear[j]) + min(rho[j], abs(linear[j]) + 1)))
                for i in range(len(out)):
                    if least[i] < out[i] < cap[i] and coupling[j, i] > 0:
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
                candidate[j] = max(rates[j] + length * system[j, count] / system[j, j], 0.0)
            value = _rate_potential(candidate, target, metric, box, coupling, linear, rho, out)
            if value <= before + 1e-14 * abs(before):
                break
            length *= 0.3
        rates, candidate = candidate, rates
        if worst < 1e-7 and value >= before:
            break


@njit(**KERNEL)
def _project_with_level(
    target: Array,
    metric: Array,
    box: Box,
    coupling: Array,
    services: tuple[Array, Array],
    quadratic: float,
    pull: float,
    level: float,
    out: Array,
) -> None:
    """As `_project_with_rates`, for max-min. `services` holds their weights and minima.

    Given t, λ is a clip. The slope in t rises in straight pieces, so its root comes from Newton's steps in a bracket.
    """
    (least, cap), (weights, minima) = box, services
    low, high = 0.0, pull / quadratic
    for _ in range(70):
        slope, curvature = quadratic * level - pull, quadratic
        for i in range(len(out)):
            asked = rising = 0.0
            for j in range(len(weights)):
                asked += coupling[j, i] * max(weights[j] * level, minima[j])
                rising += coupling[j, i] * weights[j] * (weights[j] * level >= minima[j])
            free = target[i] + asked / metric[i]
            out[i] = min(max(free, floor(least, i)), cap[i])
            slope += rising * out[i]
            if out[i] == free:
                curvature += rising * rising / metric[i]
        if slope > 0:
            high = level
        else:
            low = level
        if abs(slope) < 1e-11 * pull or high - low <= 1e-15 * high:
            break
        level -= slope / curvature
        if not low < level < high:
            level = (low + high) / 2
