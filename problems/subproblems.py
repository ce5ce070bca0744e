"""The convex subproblems that backends solve, in scaled units and nats."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from cranbench.problems import rates
from cranbench.problems.arrays import Array, squared
from cranbench.problems.criteria import MaxMin, RateTerm
from cranbench.problems.errors import InputError
from cranbench.problems.minorants import AccessModel, EnergyModel, FronthaulModel
from cranbench.problems.network import Network, Point

SILENT = 1e-12
"""Nats below which SCA cannot revive a service, and R ≥ 0 would leave a subproblem no interior."""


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


def _limited(network: Network) -> Array:
    """(N,) whether each RRH's fronthaul can bind."""
    if network.capacity is None:
        return np.ones(network.allowed.shape[1], bool)
    return np.isfinite(network.capacity)


def _fronthaul(network: Network, point: Point, served: Array, curvature: float | None) -> FronthaulModel | None:
    if network.G is None or point.U is None or not len(served):
        return None
    rrhs = served if len(served) < len(network.G) else slice(None)
    return FronthaulModel.at(network.G[rrhs], point.U[rrhs], curvature)


def _goal(
    network: Network, origin: Point, reached: Array, parameters: Parameters, margin: float
) -> tuple[Array, dict[str, Any]]:
    """Rᵗ, from the rates `reached` at the expansion point, and the subproblem's fields that the criterion sets."""
    criterion, instance = network.criterion, network.instance
    minima = network.min_rates * (1 + margin) * (network.weights > 0)
    goal = criterion.model(reached, network.weights, minima)._asdict()
    used = goal.pop("rates")
    if criterion.rate_term is RateTerm.LOGARITHM:
        # The logarithm has a curvature of its own, which ρ3 must not change.
        goal["rate_curvature"] = goal["rate_curvature"] / parameters.rho3
    goal |= {"rho1": parameters.rho1, "rho2": parameters.rho2}
    if criterion.prices_power:
        price = network.power_price(used, network.watts(origin))
        goal["power_prices"] = price * instance.p_rrh
        goal["center_price"] = 0.0 if origin.U is None else price * (instance.p_center or 0.0)
        # The power may be a minute share of the budgets, for which ρ1 and ρ2 are meant. Its price says how minute.
        goal["rho1"] *= 1 + float(goal["power_prices"].min())
        goal["rho2"] *= 1 + goal["center_price"]
    return used, goal


def link_threshold(network: Network, powers: Array, epsilon: float) -> Array | float:
    """The power at which a link counts as half: ε of a budget, or where power is saved, of its service's strongest."""
    if not network.criterion.prices_power:
        return epsilon
    return epsilon * np.maximum(powers.max(axis=1, keepdims=True), 1e-100)


def _overload_price(network: Network, weights: Array) -> float:
    """The most that a nat can be worth: the largest weight, or where only the minima count, all the power for one."""
    if weights.any() or not network.min_rates.any():
        return float(weights.max()) or 1.0
    return network.worth(network.min_rates) / min(network.min_rates[network.min_rates > 0].min(), 1.0)


def selection(
    network: Network, point: Point, parameters: Parameters, margin: float = 0.0, curvature: float | None = None
) -> RateSubproblem:
    """The paper's subproblem, with elastic fronthaul rows and R̂ the air rates at `point`.

    By max-min, R̂ is only what the criterion uses of those. The `margin` is asked of minimum rates as of the energy.
    """
    V = point.V * network.per_antenna(network.allowed)
    access = AccessModel.at(network, V, network.weights > 0, curvature)
    air = rates.least_per_service(access.rate, access.service, len(V))
    served = np.flatnonzero(_limited(network))
    used, goal = _goal(network, Point(V, point.U), air, parameters, margin)
    powers = network.block_powers(V)
    load_weights = (used[:, None] / (powers + link_threshold(network, powers, parameters.epsilon)))[:, served]
    return RateSubproblem(
        network=network,
        origin=Point(V, point.U, None if network.sums_rates else used),
        mask=network.allowed,
        energy=EnergyModel.at(network, V),
        demand=1.0 + margin,
        served=served,
        fronthaul=_fronthaul(network, point, served, curvature),
        load_weights=load_weights,
        access=access,
        carried=np.zeros_like(load_weights),
        rho3=0.0 if network.sums_rates else parameters.rho3,
        penalty=parameters.penalty or _overload_price(network, goal["weights"]),
        **goal,
    )


def finishing(
    network: Network,
    point: Point,
    clusters: Array,
    parameters: Parameters,
    margin: float = 0.0,
    curvature: float | None = None,
) -> RateSubproblem:
    """The subproblem on fixed (G+1, N) `clusters`, with exact fronthaul rows.

    Rᵗ is what `point` delivers. Where no fronthaul row is left, a plain weighted sum needs no term for the rates.
    A service that has fallen silent counts as one of weight 0.
    """
    V = point.V * network.per_antenna(clusters)
    weights = network.weights * clusters.any(axis=1)
    access = AccessModel.at(network, V, weights > 0, curvature)
    air = rates.least_per_service(access.rate, access.service, len(V))
    if np.any(weights[air < SILENT]):
        weights = weights * (air >= SILENT)
        access = AccessModel.at(network, V, weights > 0, curvature)
    loaded = clusters & (weights > 0)[:, None]
    needs = loaded.any(axis=0) & _limited(network)
    served = np.flatnonzero(needs)
    origin = Point(V, None if point.U is None else point.U * needs[:, None, None])
    fronthaul = _fronthaul(network, origin, served, curvature)
    capacity = network.fronthaul_rates(origin.U)[served] if fronthaul is None else fronthaul.rate
    carried = loaded[:, served]
    limits = air[None], carried[None], capacity[None]
    delivered = 0 * air
    if weights.any():
        delivered = network.criterion.deliver(weights, network.min_rates * (1 + margin), *limits)[0][0]
    used, goal = _goal(replace(network, weights=weights), origin, delivered, parameters, margin)
    return RateSubproblem(
        network=network,
        origin=replace(origin, rates=used),
        mask=clusters,
        energy=EnergyModel.at(network, V),
        demand=1.0 + margin,
        served=served,
        fronthaul=fronthaul,
        load_weights=np.zeros(carried.shape),
        access=access,
        carried=carried.astype(float),
        rho3=parameters.rho3 if len(served) or not network.sums_rates else 0.0,
        penalty=math.inf,
        **goal,
    )


def max_min_fronthaul(network: Network, U: Array, parameters: Parameters) -> RateSubproblem:
    """A step towards the best common fronthaul rate of the RRHs whose U is not zero.

    It is a finishing subproblem without V, in which they all carry one service that only they limit.
    """
    instance, served = network.instance, np.flatnonzero(U.any(axis=(1, 2)))
    V = np.zeros((len(network.weights), network.H.shape[2], instance.streams_access), complex)
    weights = np.eye(len(V))[0]
    fronthaul = _fronthaul(network, Point(V, U), served, None)
    assert fronthaul is not None
    least, access = fronthaul.rate.min(), AccessModel.at(network, V, weights > 0)
    return RateSubproblem(
        network=network,
        origin=Point(V, U, least * weights),
        mask=np.zeros_like(network.allowed),
        energy=EnergyModel.at(replace(network, F=network.F[:0]), V),
        demand=1.0,
        served=served,
        fronthaul=fronthaul,
        load_weights=np.zeros((len(V), len(served))),
        weights=weights,
        min_rates=0 * weights,
        # The proximal term stops R from gaining this much, so the links never bind.
        access=replace(access, rate=access.rate + least + 1 / parameters.rho3),
        carried=np.outer(weights, np.ones(len(served))),
        rho1=parameters.rho1,
        rho2=parameters.rho2,
        rho3=parameters.rho3,
        penalty=math.inf,
    )


def feasibility(
    network: Network,
    point: Point,
    parameters: Parameters,
    target: float = 0.0,
    mask: Array | None = None,
    margin: float = 0.0,
) -> FeasibilitySubproblem:
    """The paper's feasibility subproblem, for a rate of `target` nats on every weighted service.

    At a target of 0 the fronthaul terms vanish at Uᵗ, so they are left out and U stays as it is.
    """
    mask = network.allowed if mask is None else mask
    V = point.V * network.per_antenna(mask)
    served = np.flatnonzero(_limited(network) & (target > 0))
    wanted = target * (network.weights > 0)
    return FeasibilitySubproblem(
        network=network,
        origin=Point(V, point.U if len(served) else None),
        mask=mask,
        energy=EnergyModel.at(network, V),
        demand=1.0 + margin,
        served=served,
        fronthaul=_fronthaul(network, point, served, None),
        load_weights=(wanted[:, None] / (network.block_powers(V) + parameters.epsilon))[:, served],
    )
