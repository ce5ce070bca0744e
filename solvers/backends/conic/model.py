"""A subproblem as a CVXPY model in real variables.

The variables are the changes V − Vᵗ (only where the mask allows) and U − Uᵗ. What each IU hears is
a variable of its own, so a channel's dense rows appear once, not once per link. Each constraint is
one sum of squares, assembled as a sparse matrix so that CVXPY has little left to compile. Nothing
of size MN × MN is formed.

Where power has a price, the beams may be minute beside their budgets. The variables then count in a smaller *unit*,
whose power costs about 1.
"""

import math

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.network import Point
from cranbench.problems.subproblems import FeasibilitySubproblem, RateSubproblem


def _real(matrix: sp.sparray | Array) -> sp.csr_array:
    """A complex matrix acting on vectors whose real and imaginary parts alternate."""
    matrix = sp.csr_array(matrix)
    real = sp.kron(matrix.real, np.eye(2), format="csr") + sp.kron(matrix.imag, [[0, -1], [1, 0]], format="csr")
    real.eliminate_zeros()
    return sp.csr_array(real)


def _flat(values: Array) -> Array:
    return np.ascontiguousarray(values, complex).view(float).ravel()


def _entries(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> sp.csr_array:
    """A sparse matrix from entries and positions that broadcast together."""
    values, rows, columns = (each.ravel() for each in np.broadcast_arrays(values, rows, columns))
    keep = (values != 0) & (columns >= 0)
    return sp.csr_array((values[keep], (rows[keep], columns[keep])), shape=shape)


def _numbered(*shape: int) -> Array:
    return np.arange(math.prod(shape)).reshape(shape)


def squares_below(parts: list[cp.Expression], bound: cp.Expression) -> cp.Constraint:
    """‖z_i‖² ≤ bound_i for each i. Each part holds a share of z_1, then of z_2, and so on."""
    count = bound.size
    columns = [cp.reshape(2 * part, (part.size // count, count), order="F") for part in parts]
    return cp.SOC(bound + 1, cp.vstack([*columns, cp.reshape(bound - 1, (1, count), order="F")]), axis=0)


def _prices(constraint: cp.Constraint) -> Array:
    """What a unit of each row's bound is worth, in a constraint from `squares_below` or a plain one."""
    if not isinstance(constraint, cp.SOC):
        return np.ravel(constraint.dual_value)
    side, entries = constraint.dual_value
    return np.ravel(side) + np.reshape(entries, (-1, np.size(side)))[-1]


class ConicModel:
    """`program` is the CVXPY problem, and `point()` reads its solution."""

    def __init__(self, problem: RateSubproblem | FeasibilitySubproblem) -> None:
        self.problem = problem
        network, origin = problem.network, problem.origin
        self.free = np.broadcast_to(network.per_antenna(problem.mask), origin.V.shape)
        self.count = max(int(self.free.sum()), 1)
        self.index = np.where(self.free, np.cumsum(self.free).reshape(self.free.shape) - 1, -1)
        self.v = cp.Variable(2 * self.count)
        self.u = None if problem.fronthaul is None else cp.Variable(2 * problem.fronthaul.origin.size)
        self.v_unit = self.u_unit = 1.0
        if isinstance(problem, RateSubproblem) and problem.prices_power:
            self.v_unit = (1 + problem.power_prices.min()) ** -0.5
            self.u_unit = (1 + problem.center_price) ** -0.5
        self.rates: cp.Expression | None = None
        rrhs = np.flatnonzero(problem.mask.any(axis=0))
        self.constraints: list[cp.Constraint] = []
        self._named: dict[str, cp.Constraint] = {}
        if len(rrhs):
            blocks = self._blocks(rrhs, np.ones((len(origin.V), len(rrhs))))
            self._add("powers", cp.SOC(np.ones(len(rrhs)), cp.reshape(blocks, (-1, len(rrhs)), order="F")))
        if problem.fronthaul is not None:
            self._add("center", cp.SOC(cp.Constant(1.0), self._center_beams()))
        objective = self._rate_objective(problem) if isinstance(problem, RateSubproblem) else self._shortfall()
        self.program = cp.Problem(cp.Minimize(objective), self.constraints)

    def point(self) -> Point | None:
        problem, U = self.problem, None
        if self.v.value is None or not np.isfinite(self.v.value).all():
            return None
        V = problem.origin.V.copy()
        V[self.free] += self.v_unit * np.ascontiguousarray(self.v.value).view(complex)[: self.free.sum()]
        if self.u is not None and problem.fronthaul is not None:
            start = problem.fronthaul.origin
            U = start + self.u_unit * np.ascontiguousarray(self.u.value).view(complex).reshape(start.shape)
        return Point(V, problem.spread(U), None if self.rates is None else np.asarray(self.rates.value))

    def bought(self, point: Point, rates: Array) -> float:
        """What `point` gains by breaking constraints at its scored `rates`, at the engine's prices for those."""
        problem, named = self.problem, self._named
        assert isinstance(problem, RateSubproblem)
        powers = problem.network.block_powers(point.V).sum(axis=0)[problem.mask.any(axis=0)]
        breaches = {
            "powers": np.sqrt(powers) - 1,
            "center": 0.0 if point.U is None else math.sqrt(squared(point.U)) - 1,
            "energy": problem.demand - problem.energy(point.V),
        }
        if problem.rho3:
            breaches["links"] = rates[problem.access.service] - problem.access(point.V)
        if math.isinf(problem.penalty):
            breaches["loads"] = problem.load(point) + rates @ problem.carried - problem.capacity(point)
        total = 0.0
        for name in named.keys() & breaches.keys():
            prices = named[name].dual_value[0] if name in ("powers", "center") else _prices(named[name])
            total += float(np.sum(np.ravel(prices) * np.maximum(breaches[name], 0.0)))
        return total

    def _add(self, name: str, constraint: cp.Constraint) -> None:
        self.constraints.append(constraint)
        self._named[name] = constraint

    def _blocks(self, rrhs: Array, scale: Array) -> cp.Expression:
        """The entries of V, RRH by RRH, with each block multiplied by its (G+1, n) `scale`."""

        def by_rrh(values: Array) -> Array:
            return values.reshape(*self.problem.mask.shape, -1)[:, rrhs].swapaxes(0, 1)

        columns, weights = by_rrh(self.index), scale.T[:, :, None]
        pick = _entries(self.v_unit * weights, _numbered(*columns.shape), columns, (columns.size, self.count))
        return _real(pick) @ self.v + _flat(weights * by_rrh(self.problem.origin.V))

    def _center_beams(self) -> cp.Expression:
        assert self.u is not None
        assert self.problem.fronthaul is not None
        change = self.u if self.u_unit == 1 else self.u_unit * self.u
        return change + _flat(self.problem.fronthaul.origin)

    def _power_cost(self, problem: RateSubproblem) -> cp.Expression:
        rrhs = np.arange(problem.mask.shape[1])
        cost = cp.sum_squares(self._blocks(rrhs, np.sqrt(problem.power_prices) * problem.mask))
        if self.u is not None:
            cost += cp.sum_squares(math.sqrt(problem.center_price) * self._center_beams())
        return cost

    def _energy(self) -> cp.Expression:
        model = self.problem.energy
        rows = np.arange(len(model.power))[:, None, None, None]
        slope = _entries(self.v_unit * model.slope.conj(), rows, self.index, (len(rows), self.count))
        return model.power + 2 * _real(slope)[::2] @ self.v

    def _limit_fronthaul(self, spare: cp.Expression) -> None:
        """Each load may exceed its capacity by `spare`."""
        problem, model = self.problem, self.problem.fronthaul
        parts = [self._blocks(problem.served, np.sqrt(problem.load_weights))] if problem.load_weights.any() else []
        if model is None:
            bound = spare + problem.capacity(problem.origin)
        else:
            rrhs, center, streams = model.origin.shape
            own, columns = np.arange(rrhs), _numbered(rrhs, center, streams)
            factor = np.repeat(model.B[:, None], rrhs, axis=1)
            heard = factor @ model.origin
            factor[own, own], heard[own, own] = model.own @ model.B, 0
            rows = _numbered(rrhs, rrhs, streams, 1, streams)
            spread = _entries(self.u_unit * factor[..., None], rows, columns[:, None], (rows.size, columns.size))
            parts.append(_real(spread) @ self.u + _flat(heard))
            slope = self.u_unit * (hermitian(model.B) @ model.slope).conj()
            linear = _real(_entries(slope, own[:, None, None], columns, (rrhs, columns.size)))[::2]
            bound = spare + model.rate + model.leakage + 2 * linear @ self.u
        self._add("loads", squares_below(parts, bound) if parts else bound >= 0)

    def _limit_rates(self, problem: RateSubproblem, rates: cp.Expression) -> None:
        model = problem.access
        users, height, _ = model.channel.shape
        links, services, streams, _ = model.factor.shape
        rx_antennas = _numbered(users, services, height, streams)
        # Each amplitude is measured in the unit that the receivers give it, whatever the SNR.
        unit = np.zeros((users, services))
        np.maximum.at(unit, model.user, np.abs(model.factor).max(axis=(2, 3)))
        unit = unit[:, :, None, None]
        channel = (model.channel[:, None] * (unit * self.v_unit))[..., None]
        hear = _entries(channel, rx_antennas[:, :, :, None], self.index[:, None], (rx_antennas.size, self.count))
        heard = cp.Variable(2 * rx_antennas.size)
        unit = np.where(unit > 0, unit, 1.0)[model.user]
        self.constraints.append(heard == _real(hear) @ self.v)
        rows = _numbered(links, services, streams, 1, streams)
        own, width = rx_antennas[model.user], rx_antennas.size
        squares = _entries((model.factor / unit)[..., None], rows, own[:, :, None], (rows.size, width))
        each = np.arange(links)[:, None, None, None]
        linear = _real(_entries(model.slope.conj() / unit, each, own, (links, width)))[::2]
        bound = model.rate + 2 * linear @ heard - rates[model.service]
        self._add("links", squares_below([_real(squares) @ heard], bound))

    def _service_rates(self, problem: RateSubproblem) -> tuple[cp.Expression, cp.Expression]:
        """The rates that the objective counts, and those that the links and the fronthaul must carry."""
        rated = np.eye(len(problem.weights))[:, problem.weights + problem.min_rates > 0]
        if problem.max_min:
            counted = problem.weights * cp.Variable(nonneg=True)
            if not problem.min_rates.any():
                return counted, counted
        rates = rated @ cp.Variable(rated.shape[1], nonneg=problem.rho3 > 0)
        if problem.min_rates.any():
            rates = rates + problem.min_rates
        if not problem.max_min:
            return rates, rates
        self.constraints.append(rated.T @ (rates - counted) >= 0)
        return counted, rates

    def _rate_objective(self, problem: RateSubproblem) -> cp.Expression:
        objective = problem.rho1 * self.v_unit**2 * cp.sum_squares(self.v)
        if problem.prices_power:
            objective += self._power_cost(problem)
        rates: cp.Expression = cp.Constant(np.zeros(len(problem.weights)))
        counted = rates
        if problem.weights.any() or problem.min_rates.any():
            counted, rates = self._service_rates(problem)
            self._limit_rates(problem, rates)
            objective -= problem.weights @ counted
        if problem.rho3 and problem.origin.rates is not None:
            self.rates = cp.maximum(counted, problem.min_rates)
            change = counted - problem.counted(problem.origin.rates)
            if np.any(problem.rate_curvature != 1):
                change = cp.multiply(np.sqrt(problem.rate_curvature), change)
            objective += problem.rho3 * cp.sum_squares(change)
        if self.u is not None:
            objective += problem.rho2 * self.u_unit**2 * cp.sum_squares(self.u)
        if len(problem.energy.power):
            self._add("energy", self._energy() >= problem.demand)
        if len(problem.served):
            spare = -problem.carried.T @ rates
            if math.isfinite(problem.penalty):
                excess = cp.Variable(len(problem.served), nonneg=True)
                spare = spare + excess
                objective = objective + problem.penalty * cp.sum(excess)
            self._limit_fronthaul(spare)
        return objective

    def _shortfall(self) -> cp.Expression:
        problem, objective = self.problem, cp.Constant(0.0)
        if len(problem.energy.power):
            objective += cp.sum(cp.pos(problem.demand - self._energy()))
        if len(problem.served):
            excess = cp.Variable(len(problem.served), nonneg=True)
            self._limit_fronthaul(excess)
            objective += cp.sum(excess)
        return objective
