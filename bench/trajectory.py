"""The reference trajectory: the sequence of subproblems that every backend of a study is given."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

from cranbench.problems import sca
from cranbench.problems.arrays import Array
from cranbench.problems.audit import audit
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.network import Network, Point
from cranbench.problems.subproblems import Parameters, RateSubproblem, Subproblem
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.interface import Answer, Backend, Request, Status, ask
from cranbench.solvers.bounds.infeasibility import refutation
from cranbench.solvers.common.watch import Watch
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.interface import Stop
from cranbench.solvers.schemes.registry import Method
from cranbench.solvers.solve import begin


def first_point(instance: Instance, network: Network, seed: int, start: Solution | None = None) -> Point:
    """`start` exactly, or the start that `joint` finds from the seed's random phases. May raise `Stop`."""
    if start is not None:
        return network.scale(start)
    if proof := refutation(instance):
        raise Stop(Status.INFEASIBLE, proof.message)
    return stages.find_start(begin(Method.of(), instance, Watch(), seed, 1e-4), network)


def _can_lead(problem: RateSubproblem, answer: Answer, tol: float) -> bool:
    """Only the bound must beat the study's tolerance. On a degenerate subproblem the point lags behind it."""
    if answer.point is None or answer.bound is None:
        return False
    if answer.status is Status.CONVERGED:
        return True
    score = problem.score(answer.point)
    sharp = abs(score.objective - answer.bound) <= tol / 100 * problem.magnitude(score.objective)
    return sharp and score.violation <= tol


@dataclass(frozen=True)
class Posed:
    """One step's subproblem. `warm` is from the reference answer before it."""

    step: int
    stage: str
    problem: RateSubproblem
    tol: float
    warm: object

    @cached_property
    def reference(self) -> Answer:
        """Its bound is within a hundredth of the tolerance of the optimum. May raise `Stop`."""
        problem, tol = self.problem, self.tol
        leader = registry.backend("newton" if problem.mask.shape[1] <= 200 else "alg1-accel")
        leader.prepare()
        answer = ask(leader, problem, Request(tol=tol / 100, warm=self.warm))
        if answer.status is Status.INFEASIBLE:
            raise Stop(Status.INFEASIBLE, f"the subproblem of step {self.step} has no solution")
        if not _can_lead(problem, answer, tol):
            # Where Newton's method stalls, gradient steps from a cold start seldom do.
            answer = ask(registry.backend("alg1-accel"), problem, Request(tol=tol / 100))
        if not _can_lead(problem, answer, tol):
            message = f"the reference solver, not this one, failed at step {self.step}: {answer.message}"
            raise Stop(Status.FAILED, message)
        return answer

    @property
    def bound(self) -> float:
        assert self.reference.bound is not None
        return self.reference.bound

    def given_to(self, backend: Backend, parameters: Parameters, target: float = 0.0) -> Subproblem:
        """A feasibility backend gets its own subproblem at the same point. The `target` is in nats."""
        if backend.feasibility:
            return sca.feasibility(self.problem.network, self.problem.origin, parameters, target)
        return self.problem

    def gap(self, objective: float) -> float:
        return (objective - self.bound) / self.problem.magnitude(self.bound)


def _finishing(network: Network, point: Point, clusters: Array, parameters: Parameters, tol: float) -> RateSubproblem:
    if network.instance.has_minima:
        # As in a whole solve, minimum rates that these clusters do not yet deliver must first be reached.
        scored = audit(network.instance, network.unscale(stages.on_clusters(network, point, clusters)))
        if scored.violations["min_rates"] > tol:
            network = network.for_minima()
    return sca.finishing(network, point, clusters, parameters)


Leader = Callable[[Posed], tuple[Point | None, object]]
"""Gives the point that the next step is expanded around, or None to end there; and a warm start for its reference."""


def by_reference(posed: Posed) -> tuple[Point | None, object]:
    return posed.reference.point, posed.reference.warm


def trajectory(
    network: Network,
    start: Point,
    parameters: Parameters,
    tol: float,
    selection_steps: int,
    lead: int = 0,
    leader: Leader = by_reference,
) -> Iterator[Posed]:
    """So many selection steps, and then finishing without end. A `lead` of selection steps is taken first, unseen."""
    point: Point | None = start
    clusters, warm = None, None
    for step in itertools.count(-lead):
        if point is None:
            return
        if step == selection_steps:
            clusters, warm = stages.clusters_of(network, point, parameters.epsilon), None
        if clusters is None:
            posed = Posed(step, "selection", sca.selection(network, point, parameters), tol, warm)
        else:
            posed = Posed(step, "finishing", _finishing(network, point, clusters, parameters, tol), tol, warm)
        if step >= 0:
            yield posed
        point, warm = leader(posed)
