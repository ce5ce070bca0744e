"""What no solution of an instance can beat, by its criterion."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from cranbench.problems.arrays import ignoring_underflow
from cranbench.problems.audit import LN2
from cranbench.problems.criteria import Criterion, Efficiency, LeastPower, MaxMin, Proportional, WeightedSum
from cranbench.problems.delivery import load_engine
from cranbench.problems.instance import Instance, as_known, as_true, with_arrays
from cranbench.problems.network import Network
from cranbench.solvers.bounds import checker
from cranbench.solvers.bounds.fairness import RateTests
from cranbench.solvers.bounds.infeasibility import Proof, refutation
from cranbench.solvers.bounds.least_power import power_floor
from cranbench.solvers.bounds.powers import Layout, short
from cranbench.solvers.bounds.ratios import most_efficiency, most_geometric_mean
from cranbench.solvers.bounds.weighted_sum import most_wsr
from cranbench.solvers.common.threads import single_thread


@dataclass(frozen=True, kw_only=True)
class Bound:
    """What no solution that the audit accepts can beat.

    Attributes:
        upper_bound: on the utility, in its unit; 0 if there is no solution at all. None where lower is better.
        lower_bound: on the utility, where lower is better and there may be a solution.
        argument: `no interference`, `sum capacity`, `fronthaul`, `energy` or `uplink duality`, or several joined by
            ` + `; or `branch-reduce-bound`.
        infeasible: whether it is proved that there is no solution. `message` then says why.
    """

    upper_bound: float | None = None
    lower_bound: float | None = None
    argument: str
    infeasible: bool = False
    message: str = ""
    seconds: float

    @property
    def value(self) -> float:
        """Whichever of the two bounds it has; infinite for the least of no solutions."""
        if self.upper_bound is not None:
            return self.upper_bound
        return math.inf if self.lower_bound is None else self.lower_bound

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        names = ("upper_bound", "lower_bound", "argument", "message", "seconds")
        return {"status": "infeasible" if self.infeasible else "proved"} | {name: getattr(self, name) for name in names}


def _most_level(network: Network) -> tuple[float, str]:
    weights = network.instance.weights
    if np.any(weights[network.weights == 0]):
        return 0.0, checker.NO_INTERFERENCE
    level, argument = RateTests(network).highest_level()
    heaviest = weights.argmax()
    return float(level * network.weights[heaviest] / weights[heaviest] / LN2 * (1 + checker.ROUNDING)), argument


PROVERS: dict[type[Criterion], Any] = {
    WeightedSum: most_wsr,
    MaxMin: _most_level,
    LeastPower: power_floor,
    Efficiency: most_efficiency,
    Proportional: most_geometric_mean,
}


def by_multipliers(network: Network) -> tuple[float, str]:
    """A bound in the utility's unit, by the instance's own weights, and its argument."""
    return PROVERS[type(network.criterion)](network)


def best_possible(network: Network) -> tuple[float, str]:
    """Likewise, or that of a short search where it is tighter."""
    value, argument = by_multipliers(network)
    searched = short.most_utility(network, value)
    return (searched, checker.SEARCH) if searched < value * (1 - checker.WORTH_NAMING) else (value, argument)


def _upper(instance: Instance) -> tuple[float, str]:
    # The audit accepts an outage, so the minima need not hold on true channels.
    scored = as_true(instance)
    if instance.H_true is not None:
        scored = with_arrays(scored, min_rates=0 * instance.min_rates)
    return best_possible(Network.of(scored, subproblems=False))


def _lower(instance: Instance) -> tuple[float, str]:
    # The audit accepts minima that hold on either channel.
    either = [instance] if instance.H_true is None else [as_known(instance), as_true(instance)]
    return min(best_possible(Network.of(each, subproblems=False)) for each in either)


def _beyond_budgets(instance: Instance, floor: float, argument: str) -> Proof | None:
    budgets = float(instance.p_rrh.sum()) + (instance.p_center or 0.0)
    if floor <= checker.SLACK * budgets:
        return None
    return Proof(argument, f"the demands take more than all the budgets together, {budgets:.5g} W")


@ignoring_underflow
def bound(instance: Instance) -> Bound:
    """Prove a bound on the utility of every solution that the audit accepts, at any size."""
    load_engine()
    short.is_ready(Layout.of(instance))
    lower_is_better = instance.objective.lower_is_better
    with single_thread():
        begun = time.perf_counter()
        proof = refutation(instance)
        if not proof:
            value, argument = _lower(instance) if lower_is_better else _upper(instance)
            proof = _beyond_budgets(instance, value, argument) if lower_is_better else None
        seconds = time.perf_counter() - begun
    if proof:
        none = None if lower_is_better else 0.0
        return Bound(upper_bound=none, argument=proof.argument, infeasible=True, message=proof.message, seconds=seconds)
    if lower_is_better:
        return Bound(lower_bound=value, argument=argument, seconds=seconds)
    return Bound(upper_bound=value, argument=argument, seconds=seconds)
