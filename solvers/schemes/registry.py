"""Find a scheme by name, and put it together with its backends and options as a `Method`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from cranbench.problems import limits
from cranbench.problems.errors import InputError, match_name
from cranbench.problems.instance import Instance
from cranbench.problems.subproblems import Parameters
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.interface import Backend
from cranbench.solvers.common import options
from cranbench.solvers.common.discovery import discover
from cranbench.solvers.schemes.interface import Scheme


def schemes() -> dict[str, type]:
    return discover("cranbench.solvers.schemes", Scheme)


def distribute(targets: list[Any], settings: Mapping[str, Any]) -> list[Any]:
    """`targets`, with each setting applied to every one that has an option of that name."""
    known = list(dict.fromkeys(name for target in targets for name in options.names(type(target))))
    named = {match_name(key, known, "option"): value for key, value in settings.items()}
    return [replace(target, **own) if (own := options.converted(type(target), named)) else target for target in targets]


def check_limits(tol: float, time_limit: float | None, seed: int) -> None:
    if not 0 < tol < 1:
        raise InputError(f"the tolerance must lie between 0 and 1, not {tol}")
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"the time limit must be positive, not {time_limit}")
    if seed < 0:
        raise InputError(f"the seed must not be negative, not {seed}")


def check_fit(instance: Instance, *backends: Backend) -> None:
    for backend in backends:
        limits.check_memory(f"{backend.name} on this instance", backend.memory(instance))


@dataclass(frozen=True)
class Method:
    scheme: Scheme
    backend: Backend
    feasibility: Backend
    parameters: Parameters

    @classmethod
    def of(
        cls,
        solver: str | Backend | None = None,
        scheme: str | None = None,
        feasibility: str | Backend | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> "Method":
        """A feasibility backend given as `solver` takes that stage, and the default takes the rest."""
        settings = dict(settings or {})
        chosen, shared = (None, {}) if solver is None else registry.backend_and_rest(solver)
        if chosen is not None and chosen.feasibility:
            if feasibility is not None:
                raise InputError(f"'{chosen.name}' only finds feasible points, and '{feasibility}' is set for that")
            chosen, feasibility = None, chosen
        name, inline = options.split_spec(scheme or (chosen.scheme if chosen else "joint"))
        outer = options.build(schemes()[match_name(name, schemes(), "scheme")], inline, name)
        starter = registry.backend(feasibility or "alg2")
        if not starter.feasibility:
            raise InputError(f"'{starter.name}' is not a feasibility backend; use alg2 or fp-ipm")
        chosen = chosen or registry.backend(outer.solver)
        outer, chosen, parameters = distribute([outer, chosen, Parameters()], shared)
        return cls(*distribute([outer, chosen, starter, parameters], settings))

    def prepare(self) -> None:
        self.feasibility.prepare()
        self.backend.prepare()
        self.scheme.prepare()

    def options(self) -> dict[str, dict[str, Any]]:
        """Every option's value, defaults included."""
        parts = {"scheme": self.scheme, "solver": self.backend, "feasibility": self.feasibility}
        return {key: options.values_of(part) for key, part in (parts | {"parameters": self.parameters}).items()}
