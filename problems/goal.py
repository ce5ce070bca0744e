"""The settings that say what is asked of a network, whether it is drawn or read from a file."""

import math
from dataclasses import dataclass, replace
from typing import Any

from cranbench.problems.errors import InputError, match_name
from cranbench.problems.estimates import estimated, estimated_set
from cranbench.problems.instance import Instance
from cranbench.problems.parsing import convert
from cranbench.problems.sets import InstanceSet
from cranbench.problems.validation import CRITERIA, in_bits


@dataclass(frozen=True, kw_only=True)
class Goal:
    """What every preset takes.

    Attributes:
        min_rates: bit/s/Hz: one value, or one for each service as text, which a table's cell can hold.
        csi_error: the relative variance of the error in the channel estimate.
    """

    min_rates: float | str = 0.0
    criterion: str = "wsr"
    csi_error: float = 0.0


SETTINGS = tuple(vars(Goal()))


def setting(name: str, value: Any) -> float | str:
    """One of the `SETTINGS`, checked and in the form that a `Goal` holds."""
    if name == "criterion":
        return match_name(value, CRITERIA, name)
    if name == "csi_error":
        error = convert(name, value, float)
        if not 0 <= error < math.inf:
            raise InputError(f"'csi_error' is a relative variance, and must be at least 0 and finite, not {error}")
        return float(error)
    rates = in_bits(value).ravel().tolist()
    if min(rates, default=-1) < 0:
        raise InputError(f"'min_rates' must hold rates of at least 0, not {value}")
    return rates[0] if len(rates) == 1 else ", ".join(map(repr, rates))


def changed(instance: Instance, settings: dict[str, Any]) -> Instance:
    """With other powers, or other `SETTINGS`."""
    keys = dict(settings)
    csi_error = keys.pop("csi_error", None)
    instance = replace(instance, **keys) if keys else instance
    return instance if csi_error is None else estimated(instance, csi_error)


def changed_set(instances: InstanceSet, settings: dict[str, Any]) -> InstanceSet:
    keys = dict(settings)
    csi_error = keys.pop("csi_error", None)
    instances = instances.replace(**keys) if keys else instances
    return instances if csi_error is None else estimated_set(instances, csi_error)
