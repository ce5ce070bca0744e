"""Pose the subproblem of each stage of SCA, around a point of a network."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cranbench.problems import rates
from cranbench.problems.arrays import Array
from cranbench.problems.criteria import RateTerm
from cranbench.problems.minorants import AccessModel, EnergyModel, FronthaulModel
from cranbench.problems.network import Network, Point
from cranbench.problems.subproblems import FeasibilitySubproblem, Parameters, RateSubproblem

SILENT = 1e-12
"""Nats below which SCA cannot revive a service, and R ≥ 0 would leave a subproblem no interior."""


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
