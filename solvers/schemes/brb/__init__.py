"""The global search, with a proved bound. It starts from `fast`, and picks its relaxation by the network."""

import importlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cranbench.problems import features
from cranbench.problems.audit import score_set
from cranbench.problems.errors import InputError
from cranbench.problems.features import FAIRNESS, GOALS, PAPER
from cranbench.problems.instance import Instance
from cranbench.solvers.backends.brb import Brb
from cranbench.solvers.backends.conic import engines
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.backends.newton import Newton
from cranbench.solvers.bounds import upper
from cranbench.solvers.bounds.powers import KERNEL, Topology, is_resolved
from cranbench.solvers.common.options import require_positive
from cranbench.solvers.schemes.brb import powers
from cranbench.solvers.schemes.fast import Fast
from cranbench.solvers.schemes.interface import Batch, Run, Scheme, Stop

MAX_ANTENNAS, MAX_GROUPS, MAX_USERS = 16, 12, 64
"""Of the search over rates."""
MAX_UNICAST = 256
BATCH_USERS = 14
"""With more, and no antennas to spare, a draw can take minutes. A batch would store none until all have ended."""
UNICAST = GOALS | {"sum"}
"""The features of unicast to IUs of one antenna, which only the RRHs' power limits."""
AIM = 0.999
"""The share of the gap that a search is given. The rest is for rounding between its utility and the audit's."""


def _topology(instance: Instance) -> Topology | None:
    """That of the search over powers, if it is exact for the instance."""
    topology = Topology.of(instance) if instance.features <= UNICAST else None
    return topology if topology is not None and topology.has_own_budgets else None


def _takes_batches(instance: Instance) -> bool:
    topology = _topology(instance)
    if topology is None or instance.H_true is not None or not instance.features <= {"sum"}:
        return False
    return len(topology.users) <= max(BATCH_USERS, instance.rrh_antennas // 2)


def _too_large_for_rates(instance: Instance) -> str | None:
    sizes = [
        (instance.H.shape[2], MAX_ANTENNAS, "RRH antennas in all"),
        (instance.n_groups, MAX_GROUPS, "groups"),
        (instance.n_ius + instance.n_eus, MAX_USERS, "users"),
    ]
    for size, limit, what in sizes:
        if size > limit:
            return f"where it branches on rates, brb's limit is {limit} {what}, and this instance has {size}"
    return None


@dataclass(frozen=True)
class GlobalSearch(Scheme):
    """Branch-reduce-bound on the original problem, for the optimum and a proof of it.

    It branches on powers for IUs of one antenna at one site or on interfering links, and otherwise on rates, which
    takes a far smaller network.

    Attributes:
        gap: it ends as `optimal` once the bound is within this share of the solution's utility.
        max_seconds: the time limit where no other is given.
    """

    name: ClassVar[str] = "brb"
    solver: ClassVar[str] = "brb"
    covers = PAPER | GOALS
    takes_batches = staticmethod(_takes_batches)
    gap: float = 0.01
    max_seconds: float = 600.0

    def __post_init__(self) -> None:
        require_positive(self, "gap", "max_seconds")

    def admit(self, instance: Instance) -> None:
        if instance.features <= UNICAST:
            if instance.n_groups > MAX_UNICAST:
                raise InputError(f"brb's limit is {MAX_UNICAST} groups, and this instance has {instance.n_groups}")
            return
        features.require(
            "beyond unicast to IUs of one antenna, with unlimited fronthaul and no EUs, brb",
            instance.features,
            PAPER | FAIRNESS,
        )
        if reason := _too_large_for_rates(instance):
            raise InputError(f"{reason}; try --scheme search")

    def kernels(self, instance: Instance) -> list[str]:
        searches = [] if Topology.of(instance) is None else [KERNEL]
        return [*Newton.kernels, *Fast().kernels(instance), *searches]

    def prepare(self) -> None:
        importlib.import_module("cranbench.solvers.schemes.brb.rates")
        engines.describe("clarabel")

    def solve(self, run: Run) -> Status:
        if math.isinf(run.time_limit):
            run.time_limit = self.max_seconds
        if isinstance(run.backend, Brb):
            # Local solves only supply solutions, and need no bracket of their own.
            run.backend = Newton()
        run.engines[Fast().runs_on()] = None
        try:
            failure = _start(run)
            if run.network.criterion.lower_is_better:
                return self._from_below(run, failure)
            return self._from_above(run)
        except (Stop, KeyboardInterrupt) as ending:
            if Stop.of(ending).status is Status.INFEASIBLE:
                run.upper_bound = None
            elif run.upper_bound is None and run.best is not None:
                run.upper_bound = upper.by_multipliers(run.network)[0]
            raise

    def _from_below(self, run: Run, failure: Stop | None) -> Status:
        """The least power. The run's one bound is then a lower one."""
        if run.best is None:
            raise failure or Stop(Status.NO_FEASIBLE_POINT, "no beamformers were found that meet the minimum rates")
        run.upper_bound = upper.by_multipliers(run.network)[0]
        if run.best.utility > run.upper_bound * (1 + self.gap):
            raise Stop(Status.ITERATION_LIMIT, "the bound holds, but the dual has not settled within the gap")
        return Status.OPTIMAL

    def _from_above(self, run: Run) -> Status:
        recorded = 0.0
        try:
            for bound in _bounds(run, AIM * self.gap):
                run.upper_bound = max(bound, run.best_merit)
                if run.best is not None and bound <= run.best_merit * (1 + self.gap):
                    return Status.OPTIMAL
                if run.seconds > 1.1 * recorded:
                    recorded = run.seconds
                    run.record("bounding")
                run.check_clock()
        finally:
            run.record("bounding")
        raise Stop(Status.ITERATION_LIMIT, "the bound holds, but the relaxation is too loose here to close the gap")

    def solve_batch(self, run: Run, batch: Batch) -> None:
        topology = _topology(batch.instances.first)
        assert topology is not None
        Fast().solve_batch(run, batch)
        batch.endings.clear()
        seconds = self.max_seconds if math.isinf(run.watch.time_limit) else run.watch.time_limit
        powers.improve(run, batch, topology, AIM * self.gap, seconds)
        with run.off_clock():
            scored = score_set(batch.instances, batch.beams)
        closed = scored.feasible & (batch.bounds <= scored.utility * (1 + self.gap))
        batch.end(np.flatnonzero(closed), Stop(Status.OPTIMAL, ""))
        batch.alone = [draw for draw in range(len(closed)) if draw not in batch.endings]


def _start(run: Run) -> Stop | None:
    """Offer the answers of `fast`. Returns why it gave up, if it did."""
    try:
        for point in Fast().points(run):
            run.offer(point)
    except Stop as stop:
        return stop
    return None


def _bounds(run: Run, gap: float) -> Iterator[float]:
    """Ever lower ones, for as long as a search can make progress."""
    network, topology = run.network, _topology(run.network.instance)
    if topology is not None and is_resolved(channel := topology.channel(network.H, network.antennas)):
        yield from powers.bounds(run, topology, channel, gap)
        return
    ceiling = upper.best_possible(network)[0]
    yield ceiling
    if network.instance.features <= PAPER | FAIRNESS and not _too_large_for_rates(network.instance):
        from cranbench.solvers.schemes.brb import rates

        run.engines[engines.describe("clarabel")] = None
        yield from rates.bounds(run, ceiling, gap)
