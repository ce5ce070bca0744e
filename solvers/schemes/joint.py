"""The paper's scheme: feasibility, selection, finishing."""

from dataclasses import dataclass
from itertools import chain
from typing import ClassVar

from cranbench.problems import notices
from cranbench.problems.arrays import Array
from cranbench.problems.audit import LN2
from cranbench.problems.features import GOALS, PAPER
from cranbench.problems.network import Network, Point
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common.options import require_positive
from cranbench.solvers.schemes import stages, starved, zero_forcing
from cranbench.solvers.schemes.interface import Run, Scheme, Stop
from cranbench.solvers.schemes.unicast import Unicast, is_classic

COARSER = (1, 100, 10_000)
"""Multiples of ε. A link that overloads its RRH only a little fades slowly, and settles above ε."""


def _structured_start(run: Run, network: Network) -> Point | None:
    """Regularised zero-forcing. The paper's model, with wireless fronthaul, keeps the paper's random phases."""
    if network.instance.wireless or run.start is not None or not network.weights.any():
        return None
    return zero_forcing.for_any_services(network, run.rng)


@dataclass(frozen=True)
class Joint(Scheme):
    """Design the fronthaul and access beamformers and the clusters together.

    Attributes:
        target: bit/s/Hz per service that the start must be able to carry over the fronthaul. It is no minimum rate.
        polish: finish once more with relaxed curvature, since the paper's minorant stalls at high
            SNR. By default only with wired fronthaul, so that the paper's model gets the paper's method,
            and for the criteria power, efficiency and proportional.
    """

    name: ClassVar[str] = "joint"
    covers = PAPER | GOALS
    selection_steps: int = 30
    finishing_steps: int = 300
    target: float = 0.0
    polish: bool | None = None

    def __post_init__(self) -> None:
        require_positive(self, "selection_steps", "finishing_steps", "target", zero=True)
        if self.target:
            meaning = "it only sizes the fronthaul of the start, and a service may still get 0"
            notices.note("target", f"this is no minimum rate: {meaning}. For that, give the instance 'min_rates'")

    def solve(self, run: Run) -> Status:
        return self.design(run, run.network)

    def design(self, run: Run, network: Network) -> Status:
        """Solve `network`, which may be a restriction of the run's."""
        done = self.finished(run, network)
        return Status.CONVERGED if done is None or done.converged else Status.ITERATION_LIMIT

    def finished(self, run: Run, network: Network) -> stages.Finished | None:
        """The three stages. None if there is nothing to gain after the first."""
        point = stages.find_start(run, network, self.target * LN2, _structured_start(run, network))
        if not (network.weights.any() or network.criterion.prices_power):
            return None
        if not network.unlimited and network.weights.any():
            return self._with_selection(run, network, point)
        # SCA from another start can end below zero-forcing, by a little at a very high SNR.
        forced = None
        if is_classic(network.instance):
            link = Unicast.of(network)
            forced = zero_forcing.plain(link)
        least = -1.0 if forced is None else run.offer(link.point(forced)).wsr
        done = self._serve_all(run, network, point, network.allowed)
        if forced is not None and done.merit < least:
            return self._finish(run, network, link.point(forced), network.allowed)
        return done

    def _with_selection(self, run: Run, network: Network, start: Point) -> stages.Finished:
        """A criterion that may gain from it also gets the clusters that the WSR would have."""
        done = self._serve_all(run, network, *self._select(run, network, network, start))
        if not network.criterion.starts_from_sum:
            return done
        other = self._serve_all(run, network, *self._select(run, network, network.for_sum(), start))
        return max(done, other, key=lambda each: each.merit)

    def _serve_all(self, run: Run, network: Network, point: Point, clusters: Array) -> stages.Finished:
        """Finish; and again, if a service that the criterion needs had nothing before or after.

        A minimum rate on a large cluster can leave the others next to no fronthaul, so single RRHs are then tried too.
        """
        ends = [self._finish(run, network, point, clusters)]
        if network.criterion.needs_every_service:
            starts = [ends[0].point, point]
            if network.min_rates.any() and not network.unlimited:
                starts.append(starved.silence(point))
            for revived in chain.from_iterable(starved.revivals(run, network, each) for each in starts):
                ends.append(self._finish(run, network, revived, network.block_powers(revived.V) > 0))
        return max(ends, key=lambda each: each.merit)

    def _select(self, run: Run, network: Network, first_aim: Network, start: Point) -> tuple[Point, Array]:
        """Clusters that cannot carry the minimum rates are thinned further, and then chosen for those rates alone.

        Failing that, each service that is required gets a single RRH.
        """
        for aim in (first_aim, network.for_minima()):
            selected = stages.select(run, aim, start, self.selection_steps)
            for factor in COARSER:
                point, clusters = stages.fix_clusters(run, network, selected, factor * run.parameters.epsilon)
                if met := stages.reach_minima(run, network, point, clusters):
                    return met, clusters
        if run.best is None and (met := next(starved.revivals(run, network, starved.silence(start)), None)):
            return met, network.block_powers(met.V) > 0
        if run.solution is None or run.best is None:
            message = "no clusters were found whose fronthaul carries the minimum rates, and none are proved impossible"
            raise Stop(Status.NO_FEASIBLE_POINT, message)
        best = run.network.scale(run.solution)
        return Point(best.V, None if network.G is None else best.U), run.best.carried

    def _finish(self, run: Run, network: Network, point: Point, clusters: Array) -> stages.Finished:
        if network.criterion.prices_power:
            point = stages.back_off(run, point)
        done = stages.finish(run, network, point, clusters, self.finishing_steps)
        usually = not network.instance.wireless or network.criterion.starts_from_sum
        if usually if self.polish is None else self.polish:
            done = stages.finish(run, network, done.point, clusters, self.finishing_steps, stages.CURVATURE)
        return stages.use_up_margin(run, network, done, clusters) if network.min_rates.any() else done
