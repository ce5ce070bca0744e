"""The convex subproblems that backends solve, in scaled units and nats."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from cranbench.problems import rates
from cranbench.problems.arrays import Array, squared
from cranbench.problems.criteria import MaxMin
from cranbench.problems.errors import InputError
from cranbench.problems.minorants import AccessModel, EnergyModel, FronthaulModel
from cranbench.problems.network import Network, Point


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """What defines a subproblem besides its expansion point. Every backend gets the same.

    Attributes:
        rho1, rho2: proximal weights on V and U. The paper prints 1e5 and 1e4.
        rho3: proximal weight on the rates, in finishing.
        epsilon: smooths the link count in selection; blocks at or below it are then switched off.
        penalty: π, the price of fronthaul overload in selection. None is the largest weight, and
            `inf` makes the constraint hard, as in the paper.
    """

    rho1: float = 0.01
    rho2: float = 0.01
    rho3: float = 0.3
    epsilon: float = 1e-6
    penalty: float | None = None

    def __post_init__(self) -> None:
        for name in ("rho1", "rho2", "rho3", "epsilon"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"'{name}' must be positive and finite, not {getattr(self, name)}")
        if self.penalty is not None and not self.penalty > 0:
            raise InputError(f"'penalty' must be positive, not {self.penalty}")


@dataclass(frozen=True)
class Score:
    """A point's objective and worst relative constraint breach, recomputed by the harness."""

    objective: float
    violation: float
    rates: Array = field(default_factory=lambda: np.zeros(0))


@dataclass
class Tally:
    """How often the duals of a subproblem have been evaluated."""

    evaluations: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Subproblem(ABC):
    """What the subproblems share: an expansion point, power budgets, energy and fronthaul rows.

    Attributes:
        mask: (G+1, N) the blocks of V that may be nonzero.
        served: (n,) the RRHs that have a fronthaul row. U is zero for all others.
        fronthaul: their rate model, or None if `network.capacity` holds constants.
        load_weights: (G+1, n) an RRH's modelled load is Σ_j load_weights_jn ‖V_nj‖².
        demand: the RF input asked of each EU: 1, plus any margin.
    """

    network: Network
    origin: Point
    mask: Array
    energy: EnergyModel
    demand: float
    served: Array
    fronthaul: FronthaulModel | None
    load_weights: Array
    tally: Tally = field(default_factory=Tally, repr=False)

    @abstractmethod
    def score(self, point: Point) -> Score: ...

    def capacity(self, point: Point) -> Array:
        """(n,) R̄_F of the served RRHs."""
        if self.fronthaul is not None and point.U is not None:
            return self.fronthaul(point.U[self.served])
        return np.zeros(0) if self.network.capacity is None else self.network.capacity[self.served]

    def load(self, point: Point) -> Array:
        """(n,) the part of each load that depends on V."""
        return (self.load_weights * self.network.block_powers(point.V)[:, self.served]).sum(axis=0)

    def spread(self, U: Array | None) -> Array | None:
        """The whole (N, L, d_f) U, from that of the served RRHs."""
        if U is None or self.origin.U is None:
            return self.origin.U
        whole = np.zeros_like(self.origin.U)
        whole[self.served] = U
        return whole

    def budget_breach(self, point: Point) -> float:
        powers = self.network.block_powers(point.V)
        breach = max(0.0, powers.sum(axis=0).max() - 1, float(np.any(powers[~self.mask])))
        if point.U is not None:
            stray = np.delete(point.U, self.served, axis=0).any()
            breach = max(breach, float(squared(point.U)) - 1, float(stray))
        return float(breach)


@dataclass(frozen=True, eq=False, kw_only=True)
class RateSubproblem(Subproblem):
    """One SCA step of selection or finishing.

        minimise    −Σ α_j R_j + ρ1‖V − Vᵗ‖² + ρ2‖U − Uᵗ‖² + ρ3‖R − Rᵗ‖² + π Σ σ_n
        subject to  R_j ≤ access(V) on each link of service j,    energy(V) ≥ demand,
                    load(V)_n + Σ_j carried_jn R_j − capacity(U)_n ≤ σ_n,    σ ≥ 0,
                    Σ_j ‖V_nj‖² ≤ 1 for each RRH,    ‖U‖² ≤ 1.

    Where ρ3 = 0, R is free in sign and `carried` is zero. Where ρ3 > 0, R ≥ 0 and Rᵗ is
    `origin.rates`. π = ∞ means σ = 0. A service of weight 0 has rate 0 and no links.

    Only a backend that `covers` them is given `min_rates` m or `max_min`, and always with ρ3 > 0. The objective then
    has the `counted` rates S in the place of R, and the constraints have R = max(S, m). For the weighted sum, S ≥ m is
    free. For max-min, S = t α with one variable t ≥ 0. A service with a minimum has links even at weight 0.

    The other criteria, which a backend must cover too, add Σ_n `power_prices`_n Σ_j ‖V_nj‖² + `center_price` ‖U‖² to
    the objective, or multiply each service's share of the ρ3 term by its `rate_curvature`.
    """

    weights: Array
    access: AccessModel
    carried: Array
    rho1: float
    rho2: float
    rho3: float
    penalty: float
    min_rates: Array = field(default_factory=lambda: np.zeros(1))
    max_min: bool = False
    rate_curvature: Array = field(default_factory=lambda: np.ones(1))
    power_prices: Array = field(default_factory=lambda: np.zeros(1))
    center_price: float = 0.0
    oracle: ClassVar[Callable[["RateSubproblem"], Any]]
    """Set by `solvers/backends/dual/oracle.py`, which this layer may not import."""

    def dual(self) -> Any:
        """Its compiled Lagrange dual, as a new `DualOracle`."""
        return RateSubproblem.oracle(self)

    def counted(self, rates: Array) -> Array:
        """The largest S that `rates` allow."""
        return MaxMin().counted(rates, self.weights) if self.max_min else rates

    @cached_property
    def prices_power(self) -> bool:
        return bool(np.count_nonzero(self.power_prices))

    def power_cost(self, point: Point) -> float:
        """The objective's term for the power."""
        if not self.prices_power:
            return 0.0
        center = 0.0 if point.U is None else self.center_price * squared(point.U)
        return float(self.network.block_powers(point.V).sum(axis=0) @ self.power_prices + center)

    @cached_property
    def _least_magnitude(self) -> float:
        return max(0.01 * (max(self.weights.tolist()) or 1.0), self.power_cost(self.origin))

    def magnitude(self, objective: float) -> float:
        """What a gap is relative to: the objective, floored so that an optimum near 0 has a gap."""
        return max(abs(objective), self._least_magnitude)

    def score(self, point: Point) -> Score:
        """Evaluate `point`, taking R_j as the least R̄ (or `point.rates`, if lower) and σ as the excess."""
        R = rates.least_per_service(self.access(point.V), self.access.service, len(self.weights))
        S = R
        objective = self.rho1 * squared(point.V - self.origin.V) + self.power_cost(point)
        if point.U is not None and self.origin.U is not None:
            objective += self.rho2 * squared(point.U - self.origin.U)
        breaches = [self.budget_breach(point), (self.demand - self.energy(point.V)).max(initial=0.0)]
        if self.rho3:
            assert self.origin.rates is not None
            breaches.append(((self.min_rates - R) / np.where(self.min_rates > 0, self.min_rates, 1.0)).max())
            S = self.counted(np.maximum(R if point.rates is None else np.minimum(R, point.rates), self.min_rates))
            objective += self.rho3 * np.sum(self.rate_curvature * (S - self.counted(self.origin.rates)) ** 2)
            R = np.maximum(S, self.min_rates)
        capacity = self.capacity(point)
        excess = np.maximum(self.load(point) + R @ self.carried - capacity, 0.0)
        if math.isfinite(self.penalty):
            objective += self.penalty * excess.sum()
        else:
            breaches.append((excess / np.maximum(capacity, 1.0)).max(initial=0.0))
        return Score(float(objective - self.weights @ S), float(np.max(breaches)), R)


@dataclass(frozen=True, eq=False, kw_only=True)
class FeasibilitySubproblem(Subproblem):
    """Minimise Σ_q (demand − energy(V))⁺ + Σ_n (load(V) − capacity(U))⁺ within the power budgets."""

    def score(self, point: Point) -> Score:
        """The objective, and the worst of its relative terms and the budget breaches."""
        capacity = self.capacity(point)
        short = np.maximum(self.demand - self.energy(point.V), 0.0)
        excess = np.maximum(self.load(point) - capacity, 0.0)
        breaches = [self.budget_breach(point), *short, *(excess / np.maximum(capacity, 1.0))]
        return Score(float(short.sum() + excess.sum()), float(np.max(breaches)))
