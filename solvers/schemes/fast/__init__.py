"""Our scheme for a very good answer at once.

A solution is a `choice` of whom to serve, by which RRHs and in how many streams, and the `beams` for that choice. The
`pool` holds the choices that have been solved, and `choices` proposes new ones.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from cranbench.problems.features import FAIRNESS, PAPER
from cranbench.problems.instance import Instance
from cranbench.problems.network import Network, Point
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common import kernels
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.direct import Direct
from cranbench.solvers.schemes.fast import dual
from cranbench.solvers.schemes.fast.warmup import ANNEAL, DESIGN, UNICAST
from cranbench.solvers.schemes.interface import Batch, Run, Stop
from cranbench.solvers.schemes.unicast import Unicast, is_classic
from cranbench.solvers.schemes.unicast_batches import Iterate, Unsettled, solve_in_slices

if TYPE_CHECKING:
    from cranbench.solvers.schemes.fast.pool import Pool

MINIMA_WORK = 200_000
"""The work of the search for a choice that carries the minimum rates, once the first ones have failed."""


def _is_plain(instance: Instance) -> bool:
    """Whether it is classic and has no broadcast, so that as a rule the first stage settles it."""
    return is_classic(instance) and not instance.weights[0]


@dataclass(frozen=True)
class Fast(Direct):
    """Choices from a cheap estimate and a short search, with beams by compiled quasi-Newton steps.

    It takes any instance. For the best WSR that we can find, given seconds, use `search`.
    """

    name: ClassVar[str] = "fast"
    covers = PAPER | FAIRNESS
    takes_batches = staticmethod(_is_plain)

    def kernels(self, instance: Instance) -> list[str]:
        if not is_classic(instance):
            return [DESIGN, ANNEAL]
        return [UNICAST, DESIGN, ANNEAL] if instance.weights[0] else [UNICAST]

    def runs_on(self) -> str:
        return kernels.engine()

    def points(self, run: Run) -> Iterator[Point]:
        network = run.network
        first = dual.solve(network, run.tol, run.expired)
        if first.point is not None:
            yield first.point
        if first.final and run.start is None:
            return
        if not network.weights.any():
            yield stages.find_start(run, network)
            return

        pool = empty_pool(run, network, stream=1)
        if first.point is not None:
            yield from pool.adopt(first.point)
        for point in _given_start(run):
            yield from pool.adopt(point)
        yield from pool.propose()
        if not pool.feasible:
            yield from pool.adopt(_feasible_point(run))
        yield from pool.feed()
        yield from pool.improve(pool.short_work())
        # The margins of minimum rates cost a few tolerances of their own.
        yield from pool.polish(run.tol if network.min_rates.any() else 3 * run.tol)
        run.check_clock()
        if not pool.feasible and run.best is None:
            raise Stop(Status.NO_FEASIBLE_POINT, "no choice met every demand, and none is proved impossible")

    def solve_batch(self, run: Run, batch: Batch) -> None:
        def iterates(link: Unicast, expired: Callable[[], bool]) -> Iterator[Iterate]:
            found = dual.sum_rate(link, run.tol, expired)
            yield Iterate.of_all(found.beams)
            if not found.balanced.all():
                raise Unsettled(np.flatnonzero(~found.balanced))

        run.engines[self.runs_on()] = None
        solve_in_slices(run, batch, iterates)


def empty_pool(run: Run, network: Network, stream: int) -> "Pool":
    """It draws from its own `stream` of random numbers, since `joint` must find the run's untouched."""
    # A classic network seldom comes so far, and so has not loaded these yet.
    with run.off_clock():
        kernels.load(DESIGN, ANNEAL)
        from cranbench.solvers.schemes.fast.pool import Pool
    return Pool(network, np.random.default_rng([run.seed, stream]), run.expired)


def _given_start(run: Run) -> list[Point]:
    """Made feasible, if there is one and that succeeds."""
    try:
        return [] if run.start is None else [stages.find_start(run, run.network)]
    except Stop as stop:
        if stop.status is not Status.NO_FEASIBLE_POINT:
            raise
        return []


def _fair_points(run: Run, fair: Network) -> Iterator[Point]:
    """The stages again, with a longer search, on a max-min network."""
    first = dual.solve(fair, run.tol, run.expired)
    if first.point is not None:
        yield first.point
    if not first.final:
        pool = empty_pool(run, fair, stream=2)
        yield from pool.propose()
        yield from pool.improve(MINIMA_WORK)
        yield from pool.polish(run.tol)


def _feasible_point(run: Run) -> Point:
    """One that meets every demand: by max-min with the minimum rates as its weights, or else as `joint` starts."""
    network = run.network
    if network.min_rates.any():
        for point in _fair_points(run, network.for_minima()):
            if run.offer(point).feasible:
                return point
    return stages.find_start(run, network)
