"""Our scheme for the best WSR: `fast`, a longer search from it, and the paper's scheme beside them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from cranbench.problems.errors import InputError
from cranbench.problems.features import GOALS, PAPER
from cranbench.problems.instance import Instance
from cranbench.problems.network import Point
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.dual.backend import DualBackend
from cranbench.solvers.backends.interface import Backend, Status
from cranbench.solvers.common import kernels
from cranbench.solvers.common.options import require_positive
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.fast import Fast, classic, empty_pool
from cranbench.solvers.schemes.fast.warmup import ANNEAL, DESIGN
from cranbench.solvers.schemes.interface import Run, Scheme, Stop
from cranbench.solvers.schemes.joint import Joint
from cranbench.solvers.schemes.unicast import is_classic

if TYPE_CHECKING:
    from cranbench.solvers.schemes.fast.pool import Pool

WORK_PER_LINK, MOST_WORK = 15_000, 1_500_000
"""Modelled microseconds of search at an effort of 1: for each link that might be used, and at most."""
WORK_PER_PROPOSAL = 10
"""If so many times the work of the first proposals is more, as on large networks, the search gets that."""
RESTARTS = 16
"""Of a classic network, from random filters, each with its attempts at alignment."""
NEAR = 0.9
"""The share of the best WSR from which the answer of `joint` is worth optimising further."""
LAST_STEPS = 5
"""Of SCA. They only take up slack, so a few are enough."""


@dataclass(frozen=True)
class Search(Scheme):
    """`fast`, then many more proposals and local moves; never worse than `fast` or `joint`.

    Attributes:
        effort: scales the work of the search. With `inf`, it runs to the time limit.
        trial_solver: the backend for the last steps from the best solution; the chosen solver runs `joint`.
    """

    name: ClassVar[str] = "search"
    covers = PAPER | GOALS
    effort: float = 1.0
    trial_solver: str = "newton"

    def __post_init__(self) -> None:
        require_positive(self, "effort")
        if self._last_backend.feasibility:
            raise InputError(f"'trial_solver' must be a rate backend, not {self.trial_solver}")

    @cached_property
    def _last_backend(self) -> Backend:
        return registry.backend(self.trial_solver)

    def plugins(self) -> list[Any]:
        return [self._last_backend]

    def kernels(self, instance: Instance) -> list[str]:
        last = self._last_backend.kernels if isinstance(self._last_backend, DualBackend) else ()
        return [*Fast().kernels(instance), DESIGN, ANNEAL, *last]

    def prepare(self) -> None:
        self._last_backend.prepare()

    def solve(self, run: Run) -> Status:
        if math.isinf(self.effort) and math.isinf(run.time_limit):
            raise InputError("effort=inf needs a time limit")
        run.engines[kernels.engine()] = None
        network = run.network
        if not (network.weights.any() or network.criterion.prices_power):
            return Joint().solve(run)
        try:
            _offer(run, "fast", Fast().points(run))
        except Stop as stop:
            if stop.status is not Status.NO_FEASIBLE_POINT:
                raise
        if not network.weights.any():
            _joint(run)
            return Status.CONVERGED

        pool = empty_pool(run, network, stream=3)
        if run.solution is not None:
            _offer(run, "search", pool.adopt(network.scale(run.solution)))
        before = pool.work
        _offer(run, "search", pool.propose())
        effort = 1.0 if math.isinf(self.effort) else self.effort
        work = effort * max(min(WORK_PER_LINK * pool.links, MOST_WORK), WORK_PER_PROPOSAL * (pool.work - before))
        _improve(run, pool, effort, work)

        theirs = _joint(run)
        if theirs is not None and theirs.merit > NEAR * run.best_merit:
            _offer(run, "search", pool.adopt(theirs.point))
        while math.isinf(self.effort):
            _improve(run, pool, effort, work)
        _offer(run, "search", pool.polish(run.tol))
        self._finish(run)
        return Status.CONVERGED

    def _finish(self, run: Run) -> None:
        """A few exact SCA steps, which take up what the method of multipliers leaves slack."""
        assert run.best is not None
        assert run.solution is not None
        network, setback, run.backend = run.network, run.setback, self._last_backend
        network = replace(network, weights=network.weights * (run.best.rates > 0))
        if network.weights.any():
            stages.finish(run, network, network.scale(run.solution), run.best.carried, LAST_STEPS, stages.CURVATURE)
        # They are a bonus, so a backend that fails at them spoils nothing.
        run.setback = setback


def _improve(run: Run, pool: "Pool", effort: float, work: float) -> None:
    if is_classic(run.network.instance):
        _offer(
            run, "search", classic.restarts(run.network, math.ceil(effort * RESTARTS), run.tol, run.expired, pool.rng)
        )
    _offer(run, "search", pool.improve(work))


def _joint(run: Run) -> stages.Finished | None:
    """`joint` gets the random numbers that it would have had alone, and so ends where it would have."""
    run.rng = np.random.default_rng(run.seed)
    try:
        return Joint().finished(run, run.network)
    except Stop as stop:
        if run.best is None or stop.status is Status.TIME_LIMIT:
            raise
        return None


def _offer(run: Run, stage: str, points: Iterable[Point]) -> None:
    for point in points:
        run.record(stage, scored=run.offer(point))
    run.check_clock()
