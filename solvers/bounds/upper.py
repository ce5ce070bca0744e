"""What no solution of an instance can beat, by its criterion."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from cranbench.problems.arrays import Array, ignoring_underflow
from cranbench.problems.audit import LN2
from cranbench.problems.criteria import Criterion, Efficiency, LeastPower, MaxMin, Proportional, WeightedSum
from cranbench.problems.delivery import load_engine
from cranbench.problems.errors import InputError
from cranbench.problems.frames import draws_frame, frame
from cranbench.problems.instance import Instance, as_known, as_true, with_arrays
from cranbench.problems.network import Network
from cranbench.problems.sets import InstanceSet
from cranbench.solvers.bounds import checker
from cranbench.solvers.bounds.fairness import RateTests
from cranbench.solvers.bounds.infeasibility import Proof, refutation
from cranbench.solvers.bounds.least_power import power_floor
from cranbench.solvers.bounds.powers import Topology, short
from cranbench.solvers.bounds.ratios import most_efficiency, most_geometric_mean
from cranbench.solvers.bounds.weighted_sum import most_wsr
from cranbench.solvers.common.threads import single_thread

if TYPE_CHECKING:
    import pandas as pd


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

    def to_frame(self) -> "pd.DataFrame":
        """In one row."""
        return frame([self.to_dict()])


@dataclass(frozen=True, eq=False, repr=False)
class Bounds(Sequence[Bound]):
    """The `Bound` of each draw of a set. A side that a draw has not is NaN."""

    bounds: list[Bound]
    setup: Array | None

    def __len__(self) -> int:
        return len(self.bounds)

    def __getitem__(self, draw: Any) -> Any:
        return self.bounds[draw]

    @property
    def upper_bound(self) -> Array:
        return np.array([each.upper_bound for each in self], float)

    @property
    def lower_bound(self) -> Array:
        return np.array([each.lower_bound for each in self], float)

    @property
    def infeasible(self) -> Array:
        return np.array([each.infeasible for each in self])

    def to_frame(self) -> "pd.DataFrame":
        """A row for each draw."""
        rows = [each.to_dict() for each in self]
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        return draws_frame(columns | {"upper_bound": self.upper_bound, "lower_bound": self.lower_bound}, self.setup)

    def __repr__(self) -> str:
        words = [f"{len(self)} draws"]
        for name, values in {"upper_bound": self.upper_bound, "lower_bound": self.lower_bound}.items():
            if not np.isnan(values).all():
                words.append(f"mean {name}={np.nanmean(values):.6g}")
        if self.infeasible.any():
            words.append(f"{self.infeasible.sum()} infeasible")
        return f"Bounds({', '.join(words)})"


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


@overload
def bound(instance: Instance) -> Bound: ...


@overload
def bound(instance: InstanceSet) -> Bounds: ...


def bound(instance: Instance | InstanceSet) -> Bound | Bounds:
    """Prove a bound on the utility of every solution that the audit accepts, at any size. A set gets one a draw."""
    if isinstance(instance, InstanceSet):
        bounds = [_bound(instance.relaxed(each)) for each in instance]
        return Bounds(bounds, instance.setup if instance.partition else None)
    if not isinstance(instance, Instance):
        raise InputError(f"`bound` takes an Instance or an InstanceSet, not {type(instance).__name__}")
    return _bound(instance)


@ignoring_underflow
def _bound(instance: Instance) -> Bound:
    load_engine()
    short.is_ready(Topology.of(instance))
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
