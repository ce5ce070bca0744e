"""The dual function of a rate subproblem: value, gradient, Hessian and the primal point behind them."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array, squared
from cranbench.problems.network import Point
from cranbench.problems.subproblems import RateSubproblem
from cranbench.solvers.backends.dual import domain, downlink, downlink_hessian, fronthaul, layout, rate_term


class Iterate(NamedTuple):
    """The dual at `multipliers`. `slope` is the gradient without the share of the counted `rates`."""

    multipliers: Array
    value: float
    gradient: Array
    slope: Array
    rates: Array | None


class Dual:
    """D(λ), with λ ordered as links, EUs, RRH powers, fronthaul rows, the centre's power.

    Every value is a lower bound on the subproblem's optimum. The Hessian and the primal point
    refer to the latest evaluation.
    """

    def __init__(self, problem: RateSubproblem) -> None:
        self.problem = problem
        self.evaluations = 0
        self.rrhs = np.flatnonzero(problem.mask.any(axis=0)) if problem.mask.any() else np.array([0])
        order = np.argsort(problem.access.service, kind="stable")
        self.service = problem.access.service[order]
        wireless = problem.fronthaul is not None
        sizes = [len(order), len(problem.energy.power), len(self.rrhs), len(problem.served), wireless]
        ends = np.cumsum([0, *sizes]).tolist()
        self.links, self.energy, self.power, self.loads, self.center = map(slice, ends, ends[1:])
        self.size = ends[-1]

        self._downlinks = [layout.access(problem, self.rrhs, order, self.loads.start)]
        self._fronthaul = None
        self._constant = np.full(self.size, -1.0)
        self._constant[self.links] = 0.0
        self._constant[self.energy] = problem.demand - problem.energy.power
        self._constant[self.loads] = 0.0 if wireless else -problem.capacity(problem.origin)
        if problem.fronthaul is not None and problem.fronthaul.relaxed:
            self._downlinks.append(layout.relaxed_fronthaul(problem.fronthaul, self.loads.start, problem.rho2))
        elif problem.fronthaul is not None:
            self._fronthaul = layout.shared_fronthaul(problem.fronthaul, self.loads.start, problem.rho2)

        self.cap = np.full(self.size, np.inf)
        self.cap[self.loads] = problem.penalty
        # coupling[j, i] is the coefficient of R_j in constraint i.
        self.coupling = np.zeros((len(problem.weights), self.size))
        self.coupling[self.service, np.arange(len(order))] = 1.0
        self.coupling[:, self.loads] = problem.carried
        # Rates without a proximal term drop out, and pin the sum of their links' multipliers.
        pinned = np.flatnonzero((problem.weights > 0) & (problem.rho3 == 0))
        self.bounds = np.searchsorted(self.service, [*pinned, len(problem.weights) if len(pinned) else 0])
        self.totals = problem.weights[pinned]
        self.term = (rate_term.CommonLevel if problem.max_min else rate_term.WeightedSum)(problem, self.coupling)
        self._fixed_rates: Array | None = None

    @cached_property
    def ceiling(self) -> float:
        """More than the objective at any feasible point, so a dual value above it proves there is none."""
        problem = self.problem
        if self._fixed_rates is not None:
            return math.inf
        # ‖V − Vᵗ‖² and ‖U − Uᵗ‖² at most, within the budgets.
        access = (math.sqrt(len(self.rrhs)) + math.sqrt(squared(problem.origin.V))) ** 2
        center = 0.0 if problem.origin.U is None else (1 + math.sqrt(squared(problem.origin.U))) ** 2
        most = problem.rho1 * access + problem.rho2 * center
        if problem.rho3:
            most += problem.rho3 * squared(self.term.previous)
        else:
            # Rates are free to go negative here.
            model, reach = problem.access, float(squared(problem.network.H)) * access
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

    def start(self, warm: object = None) -> Array:
        """The multipliers `warm` if they fit this subproblem, else a point inside the domain."""
        if isinstance(warm, np.ndarray) and warm.shape == (self.size,) and np.isfinite(warm).all():
            return self.project(warm, np.ones(self.size))
        weights = np.where(self.problem.min_rates > 0, self.problem.weights.max(), self.problem.weights)
        start = np.full(self.size, 0.1 * (weights.max() or 1.0))
        start[self.links] = (weights / np.maximum(np.bincount(self.service, minlength=len(weights)), 1))[self.service]
        start[self.center] *= 10
        return np.minimum(start, 0.5 * self.cap)

    def project(self, target: Array, metric: Array, least: Array | None = None) -> Array:
        least = np.zeros(self.size) if least is None else least
        return domain.project(target, metric, least, self.cap, self.bounds, self.totals)

    def advance(self, at: Iterate, metric: Array, least: Array) -> Array:
        """A projected step of `at.slope` / `metric`, which takes the rates' term of the dual exactly."""
        if at.rates is None or self._fixed_rates is not None:
            return self.project(at.multipliers + at.gradient / metric, metric, least)
        return self.term.project(at.multipliers + at.slope / metric, metric, least, self.cap, at.rates)

    def evaluate(self, multipliers: Array) -> Iterate:
        """The value is −∞ where rounding defeats the linear algebra."""
        self.evaluations += 1
        problem, gradient, value = self.problem, self._constant.copy(), 0.0
        for data, work in self._downlinks:
            value += downlink.evaluate(data, work, multipliers, gradient)
        if self._fronthaul is not None:
            value += fronthaul.evaluate(self._fronthaul, multipliers, gradient)
        rates, previous, slope = self._fixed_rates, self.term.previous, gradient
        if problem.rho3 and rates is None:
            rates = self.term.rates(self.coupling @ multipliers)
        if rates is not None:
            gradient = slope + self.term.carried(rates) @ self.coupling
            value -= problem.weights @ rates
            if problem.rho3:
                value += problem.rho3 * (rates - previous) @ (rates - previous)
        value += float(multipliers @ gradient)
        return Iterate(multipliers, value if math.isfinite(value) else -math.inf, gradient, slope, rates)

    def _curvature(self, out: Array) -> Array:
        for data, work in self._downlinks:
            downlink_hessian.accumulate(data, work, out)
        if self._fronthaul is not None:
            fronthaul.accumulate(self._fronthaul, out)
        return out

    def diagonal(self) -> Array:
        """The diagonal of −∇²D without the rates' share, in time linear in N."""
        return self._curvature(np.zeros((self.size, 1)))[:, 0]

    @cached_property
    def _square(self) -> Array:
        return np.empty((self.size, self.size))

    def hessian(self, at: Iterate) -> Array:
        """−∇²D in the lower triangle of an array that the next call overwrites."""
        self._square.fill(0.0)
        hessian = self._curvature(self._square)
        if at.rates is not None and self._fixed_rates is None:
            rows = self.term.moving_rows(at.rates)
            hessian += rows.T @ (rows / (2 * self.problem.rho3))
        return hessian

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
        problem, (data, work) = self.problem, self._downlinks[0]
        services, width, streams = problem.origin.V.shape
        V = np.zeros((services, problem.mask.shape[1], problem.network.antennas, streams), complex)
        beams = (data.origin + work.change).reshape(services, streams, len(self.rrhs), -1)
        V[:, self.rrhs] = beams.transpose(0, 2, 3, 1)
        U = None
        if problem.fronthaul is not None:
            data, work = self._downlinks[-1]
            rows = data.origin + work.change if self._fronthaul is None else self._fronthaul.beams.conj()
            U = rows.reshape(problem.fronthaul.B.shape).swapaxes(1, 2)
        rates = None if at.rates is None else self.term.carried(at.rates)
        return Point(V.reshape(services, width, streams), problem.spread(U), rates)
