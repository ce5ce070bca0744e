"""The dual function of a rate subproblem: value, gradient, Hessian and the primal point behind them."""

import math
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from cranbench.problems.arrays import Array, squared
from cranbench.problems.network import Point
from cranbench.problems.subproblems import RateSubproblem
from cranbench.solvers.backends.dual import (
    domain,
    downlink,
    downlink_hessian,
    fronthaul,
    fronthaul_hessian,
    layout,
    rate_term,
)
from cranbench.solvers.backends.dual.arrays import CHUNK
from cranbench.solvers.backends.dual.grams import fill_grams

FLATTEST = 1e-4
"""A floor on the Hessian's diagonal, relative to the weights: an idle constraint has none."""


class Iterate(NamedTuple):
    """The dual at `multipliers`. `slope` is the gradient without the share of the counted `rates`.

    `estimate` is positive, and rises and falls with the diagonal of −∇²D, but may be off by a large factor.
    """

    multipliers: Array
    value: float
    gradient: Array
    slope: Array
    rates: Array | None
    estimate: Array


class Dual:
    """D(λ), with λ ordered as links, EUs, RRH powers, fronthaul rows, the centre's power.

    Every value is a lower bound on the subproblem's optimum. The Hessian and the primal point
    refer to the latest evaluation.
    """

    def __init__(self, problem: RateSubproblem) -> None:
        self.problem = problem
        self.rrhs = np.flatnonzero(problem.mask.any(axis=0))
        if not len(self.rrhs):
            self.rrhs = np.array([0])
        order = problem.access.service.argsort(kind="stable")
        self.service = problem.access.service[order]
        wireless = problem.fronthaul is not None
        sizes = [len(order), len(problem.energy.power), len(self.rrhs), len(problem.served), wireless]
        ends = [0, *accumulate(sizes)]
        self.links, self.energy, self.power, self.loads, self.center = map(slice, ends, ends[1:])
        self.size = ends[-1]

        self._downlinks = [layout.access(problem, self.rrhs, order, self.loads.start)]
        self._fronthaul = None
        self._constant = np.full(self.size, -1.0)
        self._constant[self.links] = -problem.access.rate[order]
        self._constant[self.energy] = problem.demand - problem.energy.power
        capacity = problem.capacity(problem.origin) if problem.fronthaul is None else problem.fronthaul.rate
        self._constant[self.loads] = -capacity
        if problem.fronthaul is not None and problem.fronthaul.relaxed:
            self._downlinks.append(layout.relaxed_fronthaul(problem.fronthaul, self.loads.start, problem.rho2))
        elif problem.fronthaul is not None:
            self._fronthaul = layout.shared_fronthaul(problem.fronthaul, self.loads.start, problem.rho2)
        for data in self._downlinks:
            fill_grams(data)
        # A price on power adds to the multiplier of each budget.
        self._prices = None
        if problem.prices_power:
            self._prices = np.zeros(self.size)
            self._prices[self.power], self._prices[self.center] = problem.power_prices[self.rrhs], problem.center_price
            # The powers are summed without their budgets, beside which they may be lost in rounding.
            self._constant[self.power] = self._constant[self.center] = 0.0

        self.cap = np.full(self.size, np.inf)
        self.cap[self.loads] = problem.penalty
        # coupling[j, i] is the coefficient of R_j in constraint i.
        self.coupling = np.zeros((len(problem.weights), self.size))
        self.coupling[self.service, np.arange(len(order))] = 1.0
        self.coupling[:, self.loads] = problem.carried
        # Rates without a proximal term drop out, and pin the sum of their links' multipliers.
        pinned = [] if problem.rho3 else problem.weights.nonzero()[0].tolist()
        self.bounds = self.service.searchsorted([*pinned, len(problem.weights) if pinned else 0])
        self.totals = problem.weights[pinned]
        self.term = (rate_term.CommonLevel if problem.max_min else rate_term.WeightedSum)(problem, self.coupling)
        self._fixed_rates: Array | None = None
        self._least_estimate = np.full(self.size, 1e-100)
        self._scratch: dict[tuple[int, bool], Any] = {}

    @cached_property
    def ceiling(self) -> float:
        """More than the objective at any feasible point, so a dual value above it proves there is none."""
        problem = self.problem
        if self._fixed_rates is not None:
            return math.inf
        # ‖V − Vᵗ‖² and ‖U − Uᵗ‖² at most, within the budgets.
        access = (math.sqrt(len(self.rrhs)) + math.sqrt(squared(problem.origin.V))) ** 2
        center = 0.0 if problem.origin.U is None else (1 + math.sqrt(squared(problem.origin.U))) ** 2
        most = problem.rho1 * access + problem.rho2 * center + problem.power_prices.sum() + problem.center_price
        if problem.rho3:
            most += self.term.rho @ self.term.previous**2
        else:
            # Rates are free to go negative here.
            model = problem.access
            reach = float(squared(problem.network.H)) * access
            loss = 2 * math.sqrt(squared(model.slope) * reach) + squared(model.factor) * reach
            most += problem.weights.sum() * loss
        if math.isinf(problem.penalty):
            return float(most)
        overload = problem.load_weights.sum()
        if problem.fronthaul is not None:
            gain = float(squared(problem.fronthaul.B)) * max(center, 1.0)
            overload += 2 * math.sqrt(squared(problem.fronthaul.slope) * gain)
            overload += (1 + squared(problem.fronthaul.own)) * gain
        return float(most + problem.penalty * overload)

    def fix_rates(self, rates: Array, price: float) -> None:
        """Hold the counted rates at `rates`, and let the rows that contain it break at `price` per nat."""
        self._fixed_rates = rates
        self.cap[self.coupling.any(axis=0)] = price
        self.bounds, self.totals = self.bounds[:1], self.totals[:0]

    @property
    def least_curvature(self) -> Array | float:
        return FLATTEST / (self.problem.weights.max() or 1.0) * self.term.row_sizes() ** 2

    def fits(self, warm: object) -> TypeGuard[Array]:
        return isinstance(warm, np.ndarray) and warm.shape == (self.size,) and bool(np.isfinite(warm).all())

    def start(self, warm: object = None) -> Array:
        """The multipliers `warm` if they fit this subproblem, else a point inside the domain."""
        if self.fits(warm):
            return self.project(warm, np.ones(self.size))
        problem, heaviest = self.problem, max(self.problem.weights.tolist())
        weights = np.where(problem.min_rates > 0, heaviest or 1.0, problem.weights)
        start = np.full(self.size, 0.1 * (heaviest or 1.0))
        start[self.links] = weights[self.service] / np.bincount(self.service)[self.service]
        start[self.center] *= 10
        if problem.load_weights.any():
            # The loads put a price on power too, so most RRHs end with some to spare.
            start[self.power] /= 10
        if math.isfinite(problem.penalty):
            # An RRH that is overloaded at the expansion point mostly stays so, and then pays the whole penalty.
            overloaded = problem.load(problem.origin) + self._constant[self.loads] > 0
            start[self.loads][overloaded] = problem.penalty
        return np.minimum(start, 0.5 * self.cap)

    def project(self, target: Array, metric: Array, least: Array | None = None) -> Array:
        least = np.zeros(self.size) if least is None else least
        out = np.empty(self.size)
        domain.project(target, metric, least, self.cap, self.bounds, self.totals, out)
        return out

    def advance(self, at: Iterate, metric: Array, least: Array) -> Array:
        """A projected step of `at.slope` / `metric`, which takes the rates' term of the dual exactly."""
        if at.rates is None or self._fixed_rates is not None:
            return self.project(at.multipliers + at.gradient / metric, metric, least)
        return self.term.project(at.multipliers + at.slope / metric, metric, least, self.cap, at.rates)

    def evaluate(self, multipliers: Array) -> Iterate:
        """The value is −∞ where rounding defeats the linear algebra."""
        problem, value = self.problem, 0.0
        problem.tally.evaluations += 1
        gradient, estimate = self._constant.copy(), self._least_estimate.copy()
        charged = multipliers if self._prices is None else multipliers + self._prices
        for data in self._downlinks:
            value += downlink.evaluate(data, charged, gradient, estimate)
        if self._fronthaul is not None:
            value += fronthaul.evaluate(self._fronthaul, charged, gradient, estimate)
        if self._prices is not None:
            value += self._prices @ gradient
            gradient[self.power] -= 1
            gradient[self.center] -= 1
        rates, previous, slope = self._fixed_rates, self.term.previous, gradient
        if problem.rho3 and rates is None:
            rates = self.term.rates(self.coupling @ multipliers)
        if rates is not None:
            gradient = slope + self.term.carried(rates) @ self.coupling
            value -= problem.weights @ rates
            if problem.rho3:
                value += self.term.rho * (rates - previous) @ (rates - previous)
        value += float(multipliers @ gradient)
        return Iterate(multipliers, value if math.isfinite(value) else -math.inf, gradient, slope, rates, estimate)

    @property
    def largest_system(self) -> int:
        return math.isqrt(self._downlinks[0].root.shape[1])

    @property
    def separable(self) -> bool:
        """Whether a `hessian` can leave RRHs out. With relaxed curvature, their fronthaul rows are all coupled."""
        return len(self._downlinks) == 1

    def multipliers_of_rrhs(self) -> Array:
        """(2, N) the index of each RRH's power and of its load, or −1."""
        indices = np.full((2, self.problem.mask.shape[1]), -1)
        indices[0, self.rrhs] = np.arange(self.power.start, self.power.stop)
        indices[1, self.problem.served] = np.arange(self.loads.start, self.loads.stop)
        return indices

    def _curvature(self, place: Array, rrhs: int, whole: bool, out: Array) -> Array:
        if (rrhs, whole) not in self._scratch:
            downlinks = [layout.downlink_scratch(data, rrhs, whole) for data in self._downlinks]
            center = self._fronthaul and layout.fronthaul_scratch(self._fronthaul, rrhs, whole)
            self._scratch[rrhs, whole] = downlinks, center
        downlinks, center = self._scratch[rrhs, whole]
        for data, scratch in zip(self._downlinks, downlinks, strict=True):
            downlink_hessian.accumulate(data, scratch, place, whole, out)
        if self._fronthaul is not None:
            fronthaul_hessian.accumulate(self._fronthaul, center, place, whole, out)
        return out

    def blocks(self) -> Array:
        """(2, size) of −∇²D without the rates' share: its diagonal, and each load's entry with its RRH's power."""
        return self._curvature(np.arange(self.size), CHUNK, False, np.zeros((2, self.size)))

    def rate_rows(self, at: Iterate) -> Array:
        """The A for which the rates' share of −∇²D is AᵀA."""
        if at.rates is None or self._fixed_rates is not None:
            return self.coupling[:0]
        return self.term.moving_rows(at.rates)

    def hessian(self, core: Array) -> Array:
        """The upper triangle of −∇²D without the rates' share. The multipliers in `core` may lack both of any RRH's."""
        place = core
        rrhs = max(len(self.rrhs), len(self.problem.served))
        if len(core) < self.size:
            place = np.full(self.size, -1)
            place[core] = np.arange(len(core))
            rrhs = min(rrhs, len(core))
        return self._curvature(place, rrhs, True, np.zeros((len(core), len(core))))

    def hessian_product(self, vector: Array) -> Array:
        """−∇²D without the rates' share, times `vector`, in time linear in N."""
        out = np.zeros(self.size)
        for data in self._downlinks:
            downlink.hessian_product(data, vector, out)
        if self._fronthaul is not None:
            fronthaul.hessian_product(self._fronthaul, vector, out)
        return out

    def residuals(self, at: Iterate) -> tuple[float, float, float]:
        """The primal objective behind `at`, its relative gap and its worst breach."""
        cost, gain, breach = domain.residuals(at.multipliers, at.gradient, self.cap, self.bounds)
        if at.rates is not None and self._fixed_rates is None:
            # The harness lowers a rate to its weakest link, so that is what a broken link costs.
            short = (self.coupling[:, self.links] * at.gradient[self.links]).max(axis=1, initial=0.0)
            cost += float(self.term.loss(at.rates, short) @ np.abs(self.coupling @ at.multipliers))
            if self.term.has_minima:
                breach = max(breach, self.term.relative_breach(at.rates, at.gradient))
        objective = at.value + cost - gain
        return objective, max(cost, gain) / self.problem.magnitude(at.value), breach

    def point(self, at: Iterate) -> Point:
        problem = self.problem
        services, width, streams = problem.origin.V.shape
        V = np.zeros((services, problem.mask.shape[1], problem.network.antennas, streams), complex)
        V[:, self.rrhs] = self._downlinks[0].beams.reshape(len(self.rrhs), -1, services, streams).transpose(2, 0, 1, 3)
        U = problem.origin.U
        if U is not None and problem.fronthaul is not None:
            rrhs, center, each = problem.fronthaul.origin.shape
            U = np.zeros_like(U)
            if self._fronthaul is None:
                U[problem.served] = self._downlinks[1].beams.reshape(center, rrhs, each).swapaxes(0, 1)
            else:
                U[problem.served] = self._fronthaul.beams.reshape(rrhs, each, center).swapaxes(1, 2)
                np.conjugate(U, out=U)
        rates = None if at.rates is None else self.term.carried(at.rates)
        return Point(V.reshape(services, width, streams), U, rates)
