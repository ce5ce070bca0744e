"""The settings that say what is asked of a network, whether it is drawn or read from a file."""

import math
from dataclasses import dataclass
from typing import Any

from cranbench.problems import criteria
from cranbench.problems.errors import InputError, match_name
from cranbench.problems.estimates import estimated
from cranbench.problems.parsing import convert
from cranbench.problems.sets import InstanceSet
from cranbench.problems.units import parse_power
from cranbench.problems.validation import consumption, in_bits


@dataclass(frozen=True, kw_only=True)
class Goal:
    """What every preset takes.

    Attributes:
        min_rates: bit/s/Hz: one value, or one for each service as text, which a table's cell can hold.
        csi_error: the relative variance of the error in the channel estimate.
    """

    min_rates: float | str = 0.0
    criterion: str = criteria.DEFAULT.name
    csi_error: float = 0.0
    circuit_power: float | None = None
    amplifier_efficiency: float | None = None

    @property
    def instance_keys(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("min_rates", "criterion", *criteria.KEYS)}


SETTINGS = tuple(vars(Goal()))


def setting(name: str, value: Any) -> float | str:
    """One of the `SETTINGS`, checked and in the form that a `Goal` holds."""
    if name == "criterion":
        return match_name(value, criteria.CRITERIA, name)
    if name == "circuit_power" and isinstance(value, str):
        value = parse_power(name, value)
    if name in criteria.KEYS:
        return consumption({name: convert(name, value, float)})[name]
    if name == "csi_error":
        error = convert(name, value, float)
        if not 0 <= error < math.inf:
            raise InputError(f"'csi_error' is a relative variance, and must be at least 0 and finite, not {error}")
        return float(error)
    rates = in_bits(value).ravel().tolist()
    if min(rates, default=-1) < 0:
        raise InputError(f"'min_rates' must hold rates of at least 0, not {value}")
    return rates[0] if len(rates) == 1 else ", ".join(map(repr, rates))


def changed(instances: InstanceSet, settings: dict[str, Any]) -> InstanceSet:
    """With other powers, or other `SETTINGS`."""
    keys = dict(settings)
    csi_error = keys.pop("csi_error", None)
    instances = instances.replace(**keys) if keys else instances
    return instances if csi_error is None else estimated(instances, csi_error)
