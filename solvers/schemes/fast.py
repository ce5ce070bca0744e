"""Our scheme for a very good answer at once."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from cranbench.problems.audit import LN2, audit
from cranbench.problems.features import FAIRNESS, PAPER
from cranbench.problems.instance import Instance
from cranbench.problems.network import Network, Point
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.bounds.balancing import balance
from cranbench.solvers.bounds.fairness import is_exact
from cranbench.solvers.common import kernels
from cranbench.solvers.schemes import stages, zero_forcing
from cranbench.solvers.schemes.direct import Direct
from cranbench.solvers.schemes.interface import Batch, Run, Stop
from cranbench.solvers.schemes.unicast import Unicast, is_classic
from cranbench.solvers.schemes.unicast_batches import Iterate, Unsettled, solve_in_slices

if TYPE_CHECKING:
    from cranbench.solvers.schemes.ascent.unicast import Designed
    from cranbench.solvers.schemes.clusters.local import ClusterSearch

UNICAST, DESIGN, ANNEAL = (
    f"cranbench.solvers.schemes.clusters.warmup:{job}" for job in ("unicast", "design", "anneal")
)
MINIMA_WORK = 200_000
"""Modelled microseconds of search for clusters that carry the minimum rates, once the first proposals have failed."""


def _classic(
    link: Unicast, tol: float, expired: Callable[[], bool], rng: np.random.Generator | None = None
) -> "Designed":
    """From the usual start, it is never below zero-forcing."""
    from cranbench.solvers.schemes.ascent.unicast import UnicastDesign

    found = UnicastDesign(link, rng).optimise(tol, expired)
    if rng is not None:
        return found
    # At one site and with a stream for every antenna of an IU, the very start is as good as zero-forcing.
    proved = link.rrhs == 1 and link.streams == link.H.shape[2]
    doubted = np.flatnonzero(np.isnan(found.wsr) if proved else ~(zero_forcing.plain_ceiling(link) <= found.wsr))
    if len(doubted) and (forced := zero_forcing.plain(link.only(doubted))) is not None:
        wsr = link.only(doubted).receive(forced).wsr
        better = wsr > np.fmax(found.wsr[doubted], -1.0)
        found.beams[doubted[better]], found.wsr[doubted[better]] = forced[better], wsr[better]
    return found


def _is_plain(instance: Instance) -> bool:
    """Whether it is classic and has no broadcast, so that as a rule one stage settles it."""
    return is_classic(instance) and not instance.weights[0]


class Attempt:
    """One run of the method, which `search` goes on from. Its generators yield each point that beats all before it."""

    def __init__(self, run: Run) -> None:
        self.run, self.network = run, run.network
        self.record, self.settled = -1.0, False
        self._search: ClusterSearch | None = None

    @cached_property
    def rng(self) -> np.random.Generator:
        """Not the run's, which `joint` must find untouched."""
        return np.random.default_rng([self.run.seed, 1])

    @property
    def search(self) -> "ClusterSearch":
        if self._search is None:
            # A classic network needs these only for a given start, or if rounding defeats its own loop.
            with self.run.off_clock():
                kernels.load(DESIGN, ANNEAL)
                from cranbench.solvers.schemes.clusters.local import ClusterSearch
            self._search = ClusterSearch(self.network, self.rng, self.run.expired)
        self._search.record = self.record = max(self._search.record, self.record)
        return self._search

    def classic(self, rng: np.random.Generator | None = None) -> Iterator[Point]:
        link = Unicast.of(self.network)
        beams, (wsr,), (balanced,) = _classic(link, self.run.tol, self.run.expired, rng)
        self.settled = balanced and not _broadcast_may_pay(self.network)
        if wsr > (self.search.record if self._search else self.record):
            self.record = float(wsr)
            yield link.point(beams)

    def adopt(self, point: Point) -> Iterator[Point]:
        """Offer a `point` that was found another way, and go on from it."""
        network = self.network
        scored = audit(network.instance, network.unscale(point))
        value = LN2 * float(network.weights @ network.counted(scored.rates))
        if scored.feasible and value > self.search.record:
            self.record = value
            yield point
        yield from self.search.adopt(point, not (scored.rates[0] > 0 or network.required[0]), 10 * self.run.tol)

    def _for_minima(self) -> Point | None:
        """The first point that meets the minimum rates, of a max-min design with those as its weights."""
        from cranbench.solvers.schemes.clusters.local import ClusterSearch

        fair, run = self.network.for_minima(), self.run
        if is_exact(fair):
            points: Iterable[Point] = [Point(balance(fair, run.tol, for_beams=True).V)]
        else:
            search = ClusterSearch(fair, self.rng, run.expired)
            points = chain(search.first(3 * run.tol), search.improve(MINIMA_WORK), search.polish(run.tol))
        return next((each for each in points if audit(fair.instance, fair.unscale(each)).feasible), None)

    def points(self) -> Iterator[Point]:
        run, network = self.run, self.network
        if is_classic(network.instance):
            yield from self.classic()
        if network.max_min and is_exact(network):
            found = balance(network, run.tol, for_beams=True)
            self.settled = found.at_most <= found.reached * (1 + 10 * run.tol)
            if found.reached >= 0:
                self.record = found.reached * float(network.weights @ network.weights)
                yield Point(found.V)
        if network.weights.any() and not self.settled:
            yield from self.search.first(3 * run.tol)
        if self.empty_handed() and network.min_rates.any() and (point := self._for_minima()):
            yield from self.adopt(point)
            yield from self.search.finish_first(3 * run.tol)
        if self.empty_handed():
            from cranbench.solvers.schemes.clusters.leftover import on_leftover_power

            if point := on_leftover_power(network, self.rng, run.expired):
                yield from self.adopt(point)
        if run.start is not None or self.empty_handed():
            yield from self.adopt(stages.find_start(run, network))

    def empty_handed(self) -> bool:
        return self.record < 0 and self.search.record < 0


def _broadcast_may_pay(network: Network) -> bool:
    if not network.weights[0]:
        return False
    from cranbench.solvers.schemes.clusters.local import broadcast_may_pay

    return broadcast_may_pay(network)


@dataclass(frozen=True)
class Fast(Direct):
    """Clusters from a cheap estimate, a zero-forcing start, and compiled quasi-Newton steps.

    It takes any instance. For the best WSR that we can find, given seconds, use `search`.
    """

    name: ClassVar[str] = "fast"
    covers = PAPER | FAIRNESS
    takes_batches = staticmethod(_is_plain)

    def kernels(self, instance: Instance) -> list[str]:
        classic = is_classic(instance)
        return [UNICAST] * classic + [DESIGN, ANNEAL] * bool(not classic or instance.weights[0])

    def runs_on(self) -> str:
        return kernels.engine()

    def points(self, run: Run) -> Iterator[Point]:
        attempt = Attempt(run)
        yield from attempt.points()
        run.check_clock()
        if run.network.instance.has_minima and run.best is None and attempt.empty_handed():
            raise Stop(Status.NO_FEASIBLE_POINT, "no design met the minimum rates, and none is proved impossible")

    def solve_batch(self, run: Run, batch: Batch) -> None:
        def iterates(link: Unicast, expired: Callable[[], bool]) -> Iterator[Iterate]:
            found = _classic(link, run.tol, expired)
            yield Iterate.of_all(found.beams)
            if not found.balanced.all():
                raise Unsettled(np.flatnonzero(~found.balanced))

        run.engines[self.runs_on()] = None
        solve_in_slices(run, batch, iterates)
