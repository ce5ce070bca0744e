"""The audit: the one score for every solver. It sees only the instance and the solution."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cranbench.problems import rates
from cranbench.problems.arrays import Array, squared
from cranbench.problems.delivery import delivered_rates
from cranbench.problems.harvester import harvested
from cranbench.problems.instance import Instance, Solution

FEASIBLE = 1e-6
LN2 = math.log(2)


@dataclass(frozen=True, eq=False)
class Audit:
    """What a solution achieves. Rates are in bit/s/Hz, powers in watts.

    Attributes:
        wsr: the weighted sum of the delivered rates.
        air_wsr: the weighted sum of the air rates, which ignores the fronthaul.
        violations: the worst relative breach in each family of constraints.
        rates, air_rates: (G+1,) delivered, and decodable over the air.
        carried: (G+1, N) whether the RRH's block of the service is not all zero.
        fronthaul_rates, fronthaul_loads: (N,) what each RRH can receive, and what it must.
        harvested: (Q,).
    """

    wsr: float
    air_wsr: float
    violations: dict[str, float]
    rates: Array
    air_rates: Array
    carried: Array
    fronthaul_rates: Array
    fronthaul_loads: Array
    harvested: Array

    @property
    def violation(self) -> float:
        return max(self.violations.values())

    @property
    def feasible(self) -> bool:
        return self.violation <= FEASIBLE

    @property
    def status(self) -> str:
        return "feasible" if self.feasible else "violated"

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        scores = {"status": self.status, "wsr": self.wsr, "air_wsr": self.air_wsr}
        lists = ("rates", "air_rates", "fronthaul_rates", "fronthaul_loads", "harvested")
        return {
            **scores,
            "violation": self.violation,
            "violations": dict(self.violations),
            **{name: getattr(self, name).tolist() for name in lists},
            "clusters": [(np.flatnonzero(row) + 1).tolist() for row in self.carried],
        }


def _worst(breach: Any) -> float:
    """The largest breach. One that overflowed to NaN counts as infinite, never as none."""
    worst = float(np.maximum.reduce(breach, None, initial=0.0))
    return math.inf if math.isnan(worst) else worst


@np.errstate(over="ignore", invalid="ignore")
def audit(instance: Instance, solution: Solution) -> Audit:
    """Score `solution`. An RRH carries a service unless that block of V is exactly zero."""
    solution.check(instance)
    blocks = solution.V.reshape(len(solution.V), instance.n_rrhs, -1)
    carried = np.asarray(blocks.any(axis=2))
    H, noise = instance.H, instance.noise_access
    if isinstance(noise, np.ndarray):
        H, noise = H / np.sqrt(noise)[:, None, None], 1.0
    air = rates.air_rates(H, instance.groups, solution.V / math.sqrt(noise)) / LN2
    violations = {
        "energy": 0.0,
        "rrh_power": _worst(squared(blocks, (0, 2)) / instance.p_rrh - 1),
        "center_power": 0.0,
        "allowed": float((carried & ~instance.allowed).any()),
    }
    capacity = instance.fronthaul_capacity
    if instance.wireless:
        assert solution.U is not None
        capacity = rates.fronthaul_rates(instance.G, solution.U / math.sqrt(instance.noise_fronthaul)) / LN2
        capacity = np.nan_to_num(capacity, posinf=0.0)
        violations["center_power"] = _worst(squared(solution.U) / instance.p_center - 1)
    energy = np.zeros(0)
    if instance.n_eus:
        energy = harvested(squared(rates.received(instance.F, solution.V), (1, 2, 3)), instance.harvester)
        asks = instance.e_min > 0
        violations["energy"] = _worst(1 - energy[asks] / instance.e_min[asks])
    air[~np.isfinite(air)] = 0.0
    delivered = delivered_rates(instance.weights, air, carried, capacity)
    scored = Audit(
        wsr=float(instance.weights @ delivered),
        air_wsr=float(instance.weights @ air),
        violations=violations,
        rates=delivered,
        air_rates=air,
        carried=carried,
        fronthaul_rates=capacity,
        fronthaul_loads=delivered @ carried,
        harvested=energy,
    )
    return scored if solution.rates is None else with_claim(scored, solution.rates)


@np.errstate(over="ignore", invalid="ignore")
def with_claim(scored: Audit, rates: Array) -> Audit:
    """The audit of the same beamformers, had they claimed `rates`."""
    claimed, capacity, air = np.maximum(rates, 0.0), scored.fronthaul_rates, scored.air_rates
    excess = np.maximum(claimed @ scored.carried - capacity, 0.0)
    claims = {
        "fronthaul": _worst(excess / np.maximum(capacity, 1.0)),
        "rates": max(_worst((claimed - air) / np.maximum(air, 1.0)), _worst(-rates)),
    }
    return replace(scored, violations=scored.violations | claims)


@np.errstate(over="ignore", invalid="ignore")
def breaches(instance: Instance, solution: Solution, scored: Audit) -> str:
    """In words, each family of constraints that `solution` breaks, by how much, and its worst member."""

    def where(family: str) -> str:
        if family == "rrh_power":
            powers = squared(solution.V.reshape(len(solution.V), instance.n_rrhs, -1), (0, 2))
            n = np.argmax(powers / instance.p_rrh)
            return f"RRH {n + 1} sends {powers[n]:.7g} W, and may send {instance.p_rrh[n]:.7g} W"
        if family == "center_power" and solution.U is not None:
            return f"the centre sends {squared(solution.U):.7g} W, and may send {instance.p_center:.7g} W"
        if family == "energy":
            q = np.argmin(np.where(instance.e_min > 0, scored.harvested / np.maximum(instance.e_min, 1e-300), 1.0))
            return f"EU {q + 1} harvests {1e3 * scored.harvested[q]:.7g} mW, and needs {1e3 * instance.e_min[q]:.7g} mW"
        if family == "allowed":
            j, n = np.argwhere(scored.carried & ~instance.allowed)[0]
            return f"RRH {n + 1} carries {f'group {j}' if j else 'the broadcast'}, and may not"
        return f"the claimed rates exceed what the {'fronthaul carries' if family == 'fronthaul' else 'IUs decode'}"

    broken = {family: value for family, value in scored.violations.items() if value > FEASIBLE}
    return "; ".join(f"{family} by {100 * value:.3g}% ({where(family)})" for family, value in broken.items())
