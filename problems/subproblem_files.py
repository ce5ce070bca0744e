"""A subproblem as named arrays in a `.npz` or `.mat` file, and an answer to it from such a file."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cranbench.problems import arrays, keys
from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError
from cranbench.problems.network import Point
from cranbench.problems.subproblems import RateSubproblem, Subproblem


def _rate_keys(problem: RateSubproblem) -> dict[str, Any]:
    access = problem.access
    values = {name: getattr(problem, name) for name in ("weights", "carried", "rho1", "rho2", "rho3", "penalty")}
    values |= {"min_rates": problem.min_rates + 0 * problem.weights, "max_min": problem.max_min}
    values |= {f"access_{name}": getattr(access, name) for name in ("channel", "rate", "slope", "factor")}
    values |= {"access_user": access.user + 1, "access_service": access.service + 1}
    if problem.rho3:
        values["origin_rates"] = problem.origin.rates
    if problem.prices_power:
        values |= {"power_prices": problem.power_prices, "center_price": problem.center_price}
    if (problem.rate_curvature != 1).any():
        values["rate_curvature"] = problem.rate_curvature
    return values


def _fronthaul_keys(problem: Subproblem) -> dict[str, Any]:
    values = {"served": problem.served + 1, "load_weights": problem.load_weights}
    if problem.fronthaul is None:
        return values | {"capacity": problem.capacity(problem.origin)}
    names = ("rate", "B", "slope", "own", "leakage")
    return values | {f"fronthaul_{name}": getattr(problem.fronthaul, name) for name in names}


def save_subproblem(path: Path, problem: Subproblem) -> None:
    """The keys are the attributes' names. Indices count from 1."""
    values = {"origin_V": problem.origin.V, "mask": problem.mask, "demand": problem.demand}
    values |= {"energy_power": problem.energy.power, "energy_slope": problem.energy.slope}
    if problem.origin.U is not None:
        values["origin_U"] = problem.origin.U
    values |= _fronthaul_keys(problem)
    if isinstance(problem, RateSubproblem):
        values |= _rate_keys(problem)
    keys.write(path, values, keys.SINGLE_VERSION)


@dataclass(frozen=True)
class _Read:
    """What is None here was in the file, but has no use."""

    V: Array | None = None
    U: Array | None = None
    rates: Array | None = None
    x: Array | None = None


def _shaped(found: keys.Keys, key: str, like: Array) -> Array:
    if key not in found.names:
        raise InputError(f"missing key '{key}', of shape {like.shape}")
    values = arrays.numeric(key, found.value(key), real=key == "rates")
    if key == "rates":
        values = values.ravel()
    if values.shape != like.shape:
        raise InputError(f"'{key}' has shape {values.shape}, but this subproblem's is {like.shape}")
    return values


def load_answer(path: Path, problem: Subproblem, from_variables: Callable[[Array], Point]) -> Point:
    """From `V`, `U` and `rates` in the subproblem's units; or from `x`, the variables of its cone programme."""
    origin = problem.origin

    def build(found: keys.Keys) -> _Read:
        if "x" in found.names and "V" not in found.names:
            return _Read(x=arrays.numeric("x", found.value("x"), real=True).ravel())
        V = _shaped(found, "V", origin.V)
        U = None if origin.U is None else _shaped(found, "U", origin.U)
        claims_rates = origin.rates is not None and "rates" in found.names
        return _Read(V, U, _shaped(found, "rates", origin.rates) if claims_rates and origin.rates is not None else None)

    read = keys.load(path, ["V", "U", "rates", "x"], {"V"}, build)
    if read.V is None:
        assert read.x is not None
        return from_variables(read.x)
    return Point(read.V, read.U, read.rates)
