"""What the rivals that solve cone programmes share."""

import time
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from cranbench.problems import rates
from cranbench.problems.arrays import Array
from cranbench.problems.instance import Solution, beam_shapes
from cranbench.problems.network import Network, Point
from cranbench.solvers.backends.conic import engines
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.backends.ipm import Ipm
from cranbench.solvers.schemes.direct import Direct, refuse_start
from cranbench.solvers.schemes.interface import Run, Stop

ACCURACY = 1e-8
"""Asked of each programme. It is Clarabel's own default."""
MARGIN = 1e-5
"""Asked on top of a minimum rate, so that an inexact answer still meets it."""


class Links:
    """Those of the services that have a weight, at IUs of one antenna.

    Attributes:
        channel: (links, NM).
        place: (links,) each one's service, counted among those `services`.
        disturbs: (links, services).
        highest: a level t that no beams exceed.
    """

    def __init__(self, network: Network) -> None:
        self.services = np.flatnonzero(network.weights)
        user, service = rates.link_table(network.groups)
        user, service = user[network.weights[service] > 0], service[network.weights[service] > 0]
        self.channel, self.place = network.H[user, 0], np.searchsorted(self.services, service)
        self.disturbs = rates.interferers(service, len(network.weights))[:, self.services]
        self.weights, self.minima = network.weights[service], network.min_rates[service] * (1 + MARGIN)
        amplitudes = (np.sqrt(network.link_gains())[user] * network.allowed[service]).sum(axis=1)
        self.highest = float((np.log1p(amplitudes**2) / self.weights).min())

    def sinrs(self, level: float) -> Array:
        """(links,) what each needs at the level t."""
        return np.expm1(np.maximum(level * self.weights, self.minima))


class Bracket:
    """The caller says of each level that it is given whether that was `reached`."""

    def __init__(self, low: float, high: float, tol: float) -> None:
        self.low, self.high, self.tol, self._least = low, high, tol, 1e-9 * high

    def __iter__(self) -> Iterator[float]:
        while self.high - self.low > self.tol * self.high and self.high > self._least:
            yield (self.low + self.high) / 2

    def reached(self, level: float, reached: bool) -> None:
        if reached:
            self.low = level
        else:
            self.high = level


@dataclass(frozen=True)
class ConicRival(Direct):
    """`engine=auto` is MOSEK where a licence works, else Clarabel."""

    engine: Literal["auto", "clarabel", "mosek", "scs"] = "auto"

    @abstractmethod
    def beams(self, run: Run, links: Links) -> Iterator[Array]:
        """Ever better ones, (services, NM). They are scaled until the first RRH meets its budget."""

    @abstractmethod
    def cheapest_beams(self, run: Run) -> Iterator[Array]:
        """Ever cheaper ones that meet the demands, (G+1, NM) in √W."""

    def points(self, run: Run) -> Iterator[Point]:
        refuse_start(run, self.name)
        network = run.network
        silence = np.zeros(beam_shapes(network.instance)["V"], complex)
        if network.criterion.prices_power:
            for beams in self.cheapest_beams(run):
                V = silence.copy()
                V[:, :, 0] = beams
                yield network.scale(Solution(V))
            return
        links = Links(network) if network.weights.any() else None
        if links is None or not links.highest:
            yield Point(silence)
            return
        for beams in self.beams(run, links):
            V = silence.copy()
            V[links.services, :, 0] = beams
            yield Point(V / np.sqrt(network.block_powers(V).sum(axis=0).max()))

    def plugins(self) -> list[Any]:
        return [Ipm(engine=self.engine)]

    def prepare(self) -> None:
        Ipm(engine=self.engine).prepare()

    def runs_on(self) -> str:
        return engines.describe(engines.resolve(self.engine))

    def solved(self, run: Run, program: Any) -> bool:
        """At the edge of what power can do, an engine may fail."""
        import cvxpy as cp

        run.check_clock()
        engine = engines.resolve(self.engine)
        left = run.begun + run.time_limit - time.perf_counter()
        keywords = engines.settings(engine, ACCURACY, ACCURACY, max(left, 1e-3), threads=1, care=2)
        try:
            engines.run(program, engine, keywords)
        except cp.SolverError:
            return False
        return program.status in ("optimal", "optimal_inaccurate")

    def within_budgets(self, run: Run, program: Any) -> bool:
        """Whether the least share of the budgets is at most 1."""
        return self.solved(run, program) and bool(program.value <= 1)

    def require_solved(self, run: Run, program: Any) -> None:
        if not self.solved(run, program):
            raise Stop(Status.NO_FEASIBLE_POINT, f"its programme ended as {program.status}, which is no proof")

    def require_answer(self, bracket: Bracket) -> None:
        if not bracket.low:
            raise Stop(Status.NO_FEASIBLE_POINT, "no level was reached, and none is proved impossible")
