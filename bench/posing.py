"""Any step's subproblem, for a user to hold."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from cranbench.bench.trajectory import first_point, trajectory
from cranbench.problems import sca
from cranbench.problems.arrays import ignoring_underflow
from cranbench.problems.audit import LN2
from cranbench.problems.errors import InputError, match_name
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.network import Network
from cranbench.problems.parsing import convert
from cranbench.problems.subproblems import FeasibilitySubproblem, Parameters, RateSubproblem
from cranbench.solvers.backends.alg2 import Alg2
from cranbench.solvers.backends.interface import Answer, Backend, Request
from cranbench.solvers.common.options import require_positive
from cranbench.solvers.common.threads import single_thread
from cranbench.solvers.common.watch import Watch
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.interface import Stop
from cranbench.solvers.schemes.registry import Method, check_limits, distribute
from cranbench.solvers.solve import begin

STAGES = ("feasibility", "selection", "finishing")
TOL = 1e-4
"""That of a study by default, whose subproblems these then are."""


@dataclass(frozen=True)
class Stages:
    """The options of `joint` that say where its stages lead."""

    selection_steps: int = 30
    target: float = 0.0

    def __post_init__(self) -> None:
        require_positive(self, "selection_steps", "target", zero=True)


@dataclass(frozen=True)
class Recorder(Backend):
    """`alg2`, which keeps what it is given."""

    name: ClassVar[str] = "alg2"
    feasibility: ClassVar[bool] = True
    given: list[FeasibilitySubproblem] = field(default_factory=list)

    def solve(self, problem: FeasibilitySubproblem, request: Request) -> Answer:
        self.given.append(problem)
        return Alg2().solve(problem, request)


def _feasibility(
    instance: Instance, step: int, seed: int, start: Solution | None, parameters: Parameters, target: float
) -> FeasibilitySubproblem:
    recorder = Recorder()
    run = begin(replace(Method.of(), feasibility=recorder, parameters=parameters), instance, Watch(), seed, TOL, start)
    point = run.start or run.network.random_point(run.rng)
    stages.restore(run, run.network, point, target=target * LN2)
    given = recorder.given or [sca.feasibility(run.network, point, parameters, target * LN2)]
    if step >= len(given):
        raise InputError(f"from this start, the last step of the feasibility stage is {len(given) - 1}, not {step}")
    return given[step]


@ignoring_underflow
def pose(
    instance: Instance, step: int, seed: int, stage: str, start: Solution | None, options: Mapping[str, Any]
) -> RateSubproblem | FeasibilitySubproblem:
    """As `subproblem`, but an obstacle on the way is a `Stop`."""
    if not isinstance(instance, Instance):
        raise InputError(f"a subproblem is of one Instance, not of {type(instance).__name__}")
    stage = match_name(stage, STAGES, "stage")
    step = convert("step", step, int)
    if step < 0:
        raise InputError(f"the steps of a stage count from 0, so there is no step {step}")
    check_limits(TOL, seed)
    parameters, lengths = distribute([Parameters(), Stages()], options)
    with single_thread():
        if stage == "feasibility":
            return _feasibility(instance, step, seed, start, parameters, lengths.target)
        network = Network.of(instance)
        point = first_point(instance, network, seed, start)
        if stage == "selection":
            path = trajectory(network, point, parameters, TOL, 1, lead=step)
            return next(path).problem
        path = trajectory(network, point, parameters, TOL, 0, lead=lengths.selection_steps)
        return next(itertools.islice(path, step, None)).problem


def subproblem(
    instance: Instance,
    step: int = 0,
    *,
    seed: int = 0,
    stage: str = "selection",
    start: Solution | None = None,
    options: Mapping[str, Any] | None = None,
) -> RateSubproblem | FeasibilitySubproblem:
    """The subproblem at one step of the paper's scheme, as a study gives it to every backend.

    Args:
        step: counted from 0 within its stage.
        seed: of the random start.
        stage: `feasibility`, `selection` or `finishing`.
        start: beamformers to begin from instead.
        options: those of the subproblems, such as `rho1`; `selection_steps`, after which finishing begins; and the
            feasibility stage's `target`.
    """
    try:
        return pose(instance, step, seed, stage, start, options or {})
    except Stop as stop:
        raise InputError(f"there is no such subproblem: {stop.status}: {stop}") from None
