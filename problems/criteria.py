"""What a solution is judged by: one class for each criterion. Its value is the solution's *utility*."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cranbench.problems import delivery
from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError

TOKEN_WEIGHT = 1e-9
"""Of a service that has a minimum rate but no weight, relative to the largest: solvers rate whatever has a weight."""


class RateTerm(IntEnum):
    """How the rates enter a solver's objective. Solvers know a criterion by this and by its price on power."""

    SUM = 0
    LEVEL = 1
    LOGARITHM = 2
    NONE = 3


class RateModel(NamedTuple):
    """The rates' part of a subproblem: the fields of `RateSubproblem` with these names, and its Rᵗ as `rates`."""

    rates: Array
    weights: Array
    min_rates: Array
    max_min: bool = False
    rate_curvature: Array = np.ones(1)


@dataclass(frozen=True)
class Criterion(ABC):
    """Its fields are the keys that it takes from an instance. Rates have the services on their last axis.

    Attributes:
        quantity, unit: of the utility, as a sentence or an axis names it.
        failure: the utility of a trial without a feasible answer. It is NaN where no number is bad enough.
        needs_every_service: whether a solution that starves a service with a weight is worth nothing.
        starts_from_sum: whether our schemes also go on from what they would choose for the WSR.
        format_version: the first of the files that can name it.
    """

    name: ClassVar[str]
    quantity: ClassVar[str]
    unit: ClassVar[str] = "bit/s/Hz"
    lower_is_better: ClassVar[bool] = False
    failure: ClassVar[float] = 0.0
    needs_every_service: ClassVar[bool] = False
    format_version: ClassVar[int] = 4
    rate_term: ClassVar[RateTerm]
    prices_power: ClassVar[bool] = False
    starts_from_sum: ClassVar[bool] = True

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> "Criterion":
        """From those of an instance's `keys` that it takes. One that is None has its default."""
        return cls(**{field.name: keys[field.name] for field in fields(cls) if keys.get(field.name) is not None})

    @classmethod
    def merit(cls, utility: Any) -> Any:
        """A number of at least 0 that is the higher, the better the utility is."""
        return utility

    @classmethod
    def gap(cls, utility: Any, bound: Any) -> Any:
        """The distance between a utility and its proved bound, as a share of the larger."""
        found, most = cls.merit(utility), cls.merit(bound)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(found == most, 0.0, 1 - np.divide(found, most))

    @classmethod
    def bound_name(cls) -> str:
        """Of the field and the column that hold a bound on the optimum."""
        return "lower_bound" if cls.lower_is_better else "upper_bound"

    @abstractmethod
    def value(self, rates: Array, weights: Array, power: Any) -> Any:
        """The utility of the delivered `rates`, for which `power` watts are sent."""

    def check(self, weights: Array, has_demands: bool) -> None:
        """Raise InputError if the problem makes no sense. Demands are minimum rates or energy."""
        if self.needs_every_service and not weights.any():
            raise InputError(f"the criterion {self.name} needs a service with a positive weight")

    def deliver(
        self, weights: Array, minima: Array, air: Array, carried: Array, capacity: Array
    ) -> tuple[Array, Array]:
        """The best rates within the air rates and the fronthaul, and the RRHs' loads. The shapes are `delivery`'s."""
        floors = delivery.minima_within(minima, air, carried, capacity) if np.count_nonzero(minima) else None
        return delivery.best_sum(weights, air, carried, capacity, floors)

    def solver_weights(self, weights: Array, minima: Array) -> Array:
        """Positive for each service whose rate matters."""
        if not np.count_nonzero(minima):
            return weights
        return np.where((weights == 0) & (minima > 0), TOKEN_WEIGHT * (weights.max() or 1.0), weights)

    def counted(self, rates: Array, weights: Array) -> Array:
        """Rates whose weighted sum is a solver's objective at `rates`, before any price on power."""
        return rates

    def model(self, reached: Array, weights: Array, minima: Array) -> RateModel:
        """For a subproblem, from the rates that are `reached` at its expansion point."""
        return RateModel(np.maximum(reached, minima), weights, minima)

    @property
    def idle_power(self) -> float:
        """Watts. Where it `prices_power`, the merit is in proportion to the counted rates over this plus the power."""
        return 0.0


@dataclass(frozen=True)
class WeightedSum(Criterion):
    name = "wsr"
    quantity = "WSR"
    starts_from_sum = False
    format_version = 1
    rate_term = RateTerm.SUM

    def value(self, rates: Array, weights: Array, power: Any) -> Any:
        return np.vecdot(rates, weights)


@dataclass(frozen=True)
class MaxMin(Criterion):
    """The largest t at which each service is delivered t times its weight."""

    name = "max-min"
    quantity = "max-min rate"
    needs_every_service = True
    starts_from_sum = False
    format_version = 3
    rate_term = RateTerm.LEVEL

    def value(self, rates: Array, weights: Array, power: Any = None) -> Any:
        weighted = weights > 0
        return (rates[..., weighted] / weights[weighted]).min(axis=-1)

    def deliver(
        self, weights: Array, minima: Array, air: Array, carried: Array, capacity: Array
    ) -> tuple[Array, Array]:
        floors = delivery.minima_within(minima, air, carried, capacity)
        level = delivery.common_level(weights, floors, air, carried, capacity)
        return delivery.best_sum(weights, air, carried, capacity, np.clip(weights * level[:, None], floors, air))

    def counted(self, rates: Array, weights: Array) -> Array:
        return weights * self.value(rates, weights) if weights.any() else rates

    def model(self, reached: Array, weights: Array, minima: Array) -> RateModel:
        level = self.counted(np.maximum(reached, minima), weights)
        return RateModel(np.maximum(level, minima), weights, minima, max_min=bool(weights.any()))


@dataclass(frozen=True)
class LeastPower(Criterion):
    """All that the RRHs and the centre send to meet the minimum rates and the energy demands."""

    name = "power"
    quantity = "power"
    unit = "W"
    lower_is_better = True
    failure = math.nan
    rate_term = RateTerm.NONE
    prices_power = True

    @classmethod
    def merit(cls, utility: Any) -> Any:
        return 1 / np.maximum(utility, 1e-300)

    def value(self, rates: Array, weights: Array, power: Any) -> Any:
        return power

    def check(self, weights: Array, has_demands: bool) -> None:
        if not has_demands:
            raise InputError("the criterion power needs 'min_rates' or an energy demand: without either, it is 0 W")

    def solver_weights(self, weights: Array, minima: Array) -> Array:
        return (minima > 0) * 1.0

    def counted(self, rates: Array, weights: Array) -> Array:
        """A nat for each service, whatever it gets. That keeps the multipliers of the minima near 1."""
        return np.ones(rates.shape)

    def model(self, reached: Array, weights: Array, minima: Array) -> RateModel:
        return RateModel(minima, 0 * weights, minima)


@dataclass(frozen=True)
class Efficiency(Criterion):
    """The WSR over the power that is consumed."""

    name = "efficiency"
    quantity = "energy efficiency"
    unit = "bit/J/Hz"
    rate_term = RateTerm.SUM
    prices_power = True
    circuit_power: float
    amplifier_efficiency: float = 1.0

    def value(self, rates: Array, weights: Array, power: Any) -> Any:
        return np.vecdot(rates, weights) / (power / self.amplifier_efficiency + self.circuit_power)

    @property
    def idle_power(self) -> float:
        return self.circuit_power * self.amplifier_efficiency


@dataclass(frozen=True)
class Proportional(Criterion):
    """The weighted geometric mean of the rates of the services with a weight."""

    name = "proportional"
    quantity = "geometric mean rate"
    needs_every_service = True
    rate_term = RateTerm.LOGARITHM
    KEPT: ClassVar[float] = 0.35
    """The least share of its rate that a service keeps in a subproblem: ln(1 + x) ≥ x − x² holds down to there."""

    def value(self, rates: Array, weights: Array, power: Any = None) -> Any:
        weighted = weights > 0
        with np.errstate(divide="ignore"):
            return np.exp(np.log(rates[..., weighted]) @ weights[weighted] / weights.sum())

    def deliver(
        self, weights: Array, minima: Array, air: Array, carried: Array, capacity: Array
    ) -> tuple[Array, Array]:
        floors = delivery.minima_within(minima, air, carried, capacity)
        return delivery.best_product(weights, air, carried, capacity, floors)

    def counted(self, rates: Array, weights: Array) -> Array:
        return np.full(rates.shape, self.value(rates, weights)) if weights.any() else rates

    def model(self, reached: Array, weights: Array, minima: Array) -> RateModel:
        """The minorant of Σ α_j ln R_j, times the geometric mean so that it has the size of a weighted sum."""
        rated = weights > 0
        if not rated.any():
            return super().model(reached, weights, minima)
        rates = np.where(rated, np.maximum(np.maximum(reached, minima), 1e-12), 1.0)
        mean = self.value(rates, weights)
        # A token weight would leave a rate next to no curvature, which the dual needs.
        firmness = np.where(weights > 2 * TOKEN_WEIGHT * weights.max(), weights, 1.0)
        floors = np.maximum(minima, self.KEPT * reached * rated)
        return RateModel(rates * rated, mean * weights / rates, floors, rate_curvature=mean * firmness / rates**2)


CRITERIA: dict[str, type[Criterion]] = {
    each.name: each for each in (WeightedSum, MaxMin, LeastPower, Efficiency, Proportional)
}
DEFAULT = WeightedSum
KEYS = [field.name for each in CRITERIA.values() for field in fields(each)]
