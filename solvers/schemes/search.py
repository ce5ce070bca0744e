"""Our scheme: the paper's, then a search over clusters."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

from cranbench.problems.errors import InputError
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.interface import Backend, Status
from cranbench.solvers.common.options import require_positive
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.clusters.local import Candidate, ClusterSearch
from cranbench.solvers.schemes.interface import Run, Scheme
from cranbench.solvers.schemes.joint import Joint

STEPS = 650


@dataclass(frozen=True)
class Search(Scheme):
    """`joint`, then relaxed curvature, several cluster starts and local moves; never worse than `joint`.

    Attributes:
        effort: scales the number of subproblems solved. With `inf`, it runs to the time limit.
        trial_solver: the backend for the search itself; the chosen solver runs `joint`.
    """

    name: ClassVar[str] = "search"
    effort: float = 1.0
    trial_solver: str = "newton"

    def __post_init__(self) -> None:
        require_positive(self, "effort")
        if self._trial_backend.feasibility:
            raise InputError(f"'trial_solver' must be a rate backend, not {self.trial_solver}")

    @cached_property
    def _trial_backend(self) -> Backend:
        return registry.backend(self.trial_solver)

    def plugins(self) -> list[Any]:
        return [type(self._trial_backend)]

    def prepare(self) -> None:
        self._trial_backend.prepare()

    def solve(self, run: Run) -> Status:
        if math.isinf(self.effort) and math.isinf(run.time_limit):
            raise InputError("effort=inf needs a time limit")
        network = run.network
        Joint().solve(run)
        if run.solution is None or run.best is None or not network.weights.any():
            return Status.CONVERGED
        setback, tol, given = run.setback, run.tol, run.parameters
        run.backend = self._trial_backend
        # Newton's method copes with weak proximal terms, and trials need only be ranked.
        run.parameters = replace(given, rho1=given.rho1 / 10, rho2=given.rho2 / 10, rho3=given.rho3 / 10)
        run.tol = max(tol, 1e-3)
        # Tied to the work of `joint`, whose selection steps are dear, so that all costs under ten of those.
        steps = min(STEPS, (5 if network.unlimited else 8) * len(run.steps))
        search = ClusterSearch(run, self.effort * steps)
        best = search.improve(Candidate(network, run.best.carried, network.scale(run.solution)))
        run.tol = tol
        stages.finish(run, best.network, best.point, best.clusters, 50, stages.CURVATURE)
        # A trial that its backend could not finish is just a poor candidate.
        run.setback = setback
        return Status.CONVERGED
