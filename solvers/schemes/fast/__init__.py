"""Our scheme for a very good answer at once.

A solution is a `choice` of whom to serve, by which RRHs and in how many streams, and the `beams` for that choice. The
`pool` holds the choices that have been solved, and `choices` proposes new ones.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from cranbench.problems.criteria import RateTerm
from cranbench.problems.features import GOALS, PAPER
from cranbench.problems.instance import Instance
from cranbench.problems.network import Network, Point
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common import kernels
from cranbench.solvers.schemes import served, stages, starved
from cranbench.solvers.schemes.direct import Direct
from cranbench.solvers.schemes.fast import classic, exact
from cranbench.solvers.schemes.fast.classic.options import Options
from cranbench.solvers.schemes.fast.warmup import ANNEAL, DESIGN, LEAST_POWER, LINKS, UNICAST
from cranbench.solvers.schemes.interface import Batch, Run, Stop
from cranbench.solvers.schemes.unicast import Unicast, is_classic
from cranbench.solvers.schemes.unicast_batches import Iterate, Unsettled, solve_in_slices

if TYPE_CHECKING:
    from cranbench.solvers.schemes.fast.pool import Pool

MINIMA_WORK = 200_000
"""The work of the search for a choice that carries the minimum rates, once the first ones have failed."""
HEADROOM, LOWERINGS = 4.0, 3
"""Where power has a price, no budget of a pool is above this multiple of what the best solution so far sends. If its
proposals then send far less, or come near that limit, the budgets are set anew, up to so many times."""


def _is_plain(instance: Instance) -> bool:
    """Whether as a rule the first stage settles it, for many draws at once."""
    return (is_classic(instance) and not instance.weights[0]) or exact.has_plain_minima(instance)


@dataclass(frozen=True)
class Fast(Options, Direct):
    """Choices from a cheap estimate and a short search, with beams by compiled quasi-Newton steps.

    It takes any instance. For the best WSR that we can find, given seconds, use `search`.
    """

    name: ClassVar[str] = "fast"
    covers = PAPER | GOALS
    takes_batches = staticmethod(_is_plain)

    def kernels(self, instance: Instance) -> list[str]:
        if exact.has_plain_minima(instance):
            return [LEAST_POWER]
        if not is_classic(instance):
            return [DESIGN, ANNEAL]
        jobs = [UNICAST, DESIGN, ANNEAL] if instance.weights[0] else [UNICAST]
        if instance.H.shape[1] > 1:
            return [*jobs, served.KERNEL]
        may_be_links = instance.rrh_antennas == 1 and not instance.allowed[1:].all()
        return [*jobs, LINKS] if may_be_links else jobs

    def runs_on(self) -> str:
        return kernels.engine()

    def points(self, run: Run) -> Iterator[Point]:
        yield from _stages(run, run.network, self)

    def solve_batch(self, run: Run, batch: Batch) -> None:
        def iterates(link: Unicast, expired: Callable[[], bool]) -> Iterator[Iterate]:
            if link.network.criterion.rate_term is RateTerm.NONE:
                beams, settled = classic.least_power_beams(link, run.tol)
            else:
                found = classic.sum_rate(link, self, run.tol, expired)
                beams, settled = found.beams, found.balanced
            yield Iterate.of_all(beams)
            if not settled.all():
                raise Unsettled(np.flatnonzero(~settled))

        run.engines[self.runs_on()] = None
        solve_in_slices(run, batch, iterates)


def _stages(run: Run, network: Network, options: Options) -> Iterator[Point]:
    """`network` is the run's, perhaps by another criterion."""
    first = exact.solve(network, options, run.tol, run.expired)
    starts = [] if first.point is None else [first.point]
    yield from starts
    if first.final and run.start is None:
        return
    if not network.weights.any():
        yield from _without_rates(run, network, first.point)
        return

    starts += _given_start(run, network)
    if network.criterion.starts_from_sum:
        # The answer for the WSR meets the demands, says how much power they take, and is the one to beat.
        for point in _by_sum(run, network, options):
            run.offer(point)
            yield point
    if network.criterion.prices_power and run.solution is not None:
        pool = yield from _lowered_pool(run, network)
    else:
        pool = empty_pool(run, network, stream=1)
        for point in starts:
            yield from pool.adopt(point)
        by_sum = run.solution if network.criterion.starts_from_sum else None
        yield from pool.propose()
        if by_sum is not None:
            # Last, since its faint services would spoil the first try of their choice.
            yield from pool.adopt(network.scale(by_sum))
    if not pool.feasible:
        point = _feasible_point(run, network)
        point = next(starved.revivals(run, network, point), point)
        if run.offer(point).feasible:
            yield point
        yield from pool.adopt(point)
    yield from pool.carry_energy()
    yield from pool.improve(pool.short_work())
    # The margins of minimum rates cost a few tolerances of their own.
    yield from pool.polish(run.tol if network.min_rates.any() else 3 * run.tol)
    run.check_clock()
    if not pool.feasible and run.best is None:
        raise Stop(Status.NO_FEASIBLE_POINT, "no choice met every demand, and none is proved impossible")


def _by_sum(run: Run, network: Network, options: Options) -> Iterator[Point]:
    plain = network.for_sum()
    with run.off_clock():
        kernels.load(*Fast().kernels(plain.instance))
    try:
        yield from _stages(run, plain, options)
    except Stop as stop:
        if stop.status is not Status.NO_FEASIBLE_POINT:
            raise


def _without_rates(run: Run, network: Network, first: Point | None) -> Iterator[Point]:
    """Only the EUs ask for anything, so there is nothing to choose."""
    point = stages.find_start(run, network, first=first)
    yield point
    if network.criterion.prices_power:
        point = stages.back_off(run, stages.on_clusters(network, point, network.allowed))
        yield stages.finish(run, network, point, network.allowed, stages.REACHING_STEPS).point


def _lowered_pool(run: Run, network: Network) -> Generator[Point, None, "Pool"]:
    """With its first proposals, and budgets that suit the power of the best solution."""
    for _ in range(LOWERINGS):
        assert run.solution is not None
        start = stages.back_off(run, network.scale(run.solution))
        yield start
        pool = empty_pool(run, network, stream=1)
        for point in chain(pool.adopt(start), pool.propose()):
            run.offer(point)
            yield point
        assert run.best is not None
        if 1 / HEADROOM < run.best.power / network.watts(start) < HEADROOM / 2:
            break
    return pool


def empty_pool(run: Run, network: Network, stream: int) -> "Pool":
    """It draws from its own `stream` of random numbers, since `joint` must find the run's untouched."""
    # A classic network seldom comes so far, and so has not loaded these yet.
    with run.off_clock():
        kernels.load(DESIGN, ANNEAL)
        from cranbench.solvers.schemes.fast.pool import Pool
    most_watts = None
    if network.criterion.prices_power and run.best is not None and run.best.power:
        most_watts = HEADROOM * run.best.power
    return Pool(network, np.random.default_rng([run.seed, stream]), run.expired, most_watts)


def _given_start(run: Run, network: Network) -> list[Point]:
    """Made feasible, if there is one and that succeeds."""
    try:
        return [] if run.start is None else [stages.find_start(run, network)]
    except Stop as stop:
        if stop.status is not Status.NO_FEASIBLE_POINT:
            raise
        return []


def _fair_points(run: Run, fair: Network) -> Iterator[Point]:
    """The stages again, with a longer search, on a max-min network."""
    first = exact.solve(fair, Options(), run.tol, run.expired)
    if first.point is not None:
        yield first.point
    if not first.final:
        pool = empty_pool(run, fair, stream=2)
        yield from pool.propose()
        yield from pool.improve(MINIMA_WORK)
        yield from pool.polish(run.tol)


def _feasible_point(run: Run, network: Network) -> Point:
    """One that meets every demand: by max-min with the minimum rates as its weights, or else as `joint` starts."""
    if network.min_rates.any():
        for point in _fair_points(run, network.for_minima()):
            if run.offer(point).feasible:
                return point
    return stages.find_start(run, network)
