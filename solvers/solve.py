"""The way in: check the request, run a scheme on the clock, and audit its answer."""

import math
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

from cranbench.problems.arrays import ignoring_underflow
from cranbench.problems.audit import Audit, audit, breaches, with_own_claim
from cranbench.problems.delivery import load_engine
from cranbench.problems.errors import Declined, InputError, Unavailable
from cranbench.problems.instance import Instance, Solution, claiming
from cranbench.problems.network import Network
from cranbench.problems.sets import InstanceSet
from cranbench.solvers.backends.conic import licence
from cranbench.solvers.backends.interface import Backend, Status
from cranbench.solvers.bounds import upper
from cranbench.solvers.bounds.infeasibility import refutation
from cranbench.solvers.common.options import label
from cranbench.solvers.common.threads import single_thread
from cranbench.solvers.common.watch import Alarm, Watch
from cranbench.solvers.schemes.given_start import solve_from_start
from cranbench.solvers.schemes.interface import ENDINGS, Run, Scheme, Step, Stop
from cranbench.solvers.schemes.registry import Method, SchemeLike, check_fit, check_limits

OPTIMAL_GAP = 0.01
_NO_USE_FOR_A_BOUND = (Status.INFEASIBLE, Status.DECLINED)


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The best feasible solution found, if any, with its audit and the way there.

    Attributes:
        seconds: without imports, compilation and the audit of the final answer. NaN for a stored solution.
        rejected: the audit of an answer that broke a constraint, where there was no other. It counts as 0.
        upper_bound: on the optimal utility, where one is proved.
        bound_argument: what proves it.
        trace: the outer steps, each with its inner iterations.
    """

    status: Status
    message: str
    solution: Solution | None = None
    audit: Audit | None = field(default=None, repr=False)
    seconds: float
    scheme: str
    solver: str
    engine: str = ""
    upper_bound: float | None = None
    bound_argument: str | None = None
    trace: list[Step] = field(default_factory=list, repr=False)
    rejected: Audit | None = field(default=None, repr=False)

    @property
    def wsr(self) -> float | None:
        return self.audit.wsr if self.audit else self._without_solution

    @property
    def utility(self) -> float | None:
        """The value of the instance's criterion."""
        return self.audit.utility if self.audit else self._without_solution

    @property
    def _without_solution(self) -> float | None:
        return 0.0 if self.rejected else None

    @property
    def outage(self) -> bool:
        """Whether the solution misses a minimum rate on the true channels, though not on the estimated ones."""
        return self.audit is not None and self.audit.outage

    @property
    def gap(self) -> float | None:
        """(upper bound − utility) / upper bound."""
        if self.upper_bound is None or self.utility is None:
            return None
        return 1 - self.utility / self.upper_bound if self.upper_bound else 0.0

    def to_dict(self, trace: bool = False) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        scores = dict.fromkeys(["status", "wsr", "air_wsr", "violation"]) | (self.audit.to_dict() if self.audit else {})
        if self.rejected:
            scores |= {"wsr": 0.0, "violation": self.rejected.violation, "violations": dict(self.rejected.violations)}
        scores |= {"utility": self.utility, "outage": self.outage}
        names = ("seconds", "upper_bound", "gap", "bound_argument", "scheme", "solver", "engine", "message")
        return {
            **scores,
            "status": self.status.value,
            **{name: getattr(self, name) for name in names},
            "steps": len(self.trace),
            "iterations": sum(step.iterations for step in self.trace),
            **({"trace": [asdict(step) for step in self.trace]} if trace else {}),
        }


def solve(
    instance: Instance,
    solver: str | Backend | None = None,
    *,
    scheme: SchemeLike | None = None,
    feasibility: str | Backend | None = None,
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
    tol: float = 1e-4,
    time_limit: float | None = None,
    start: Solution | None = None,
    progress: Callable[[Step], None] | None = None,
    bound: bool = False,
) -> Result:
    """Maximise the instance's criterion, by default the weighted sum rate. The same seed gives the same answer.

    Args:
        solver: a backend, or its name with any options, such as `"alg1:step=1"`.
        scheme: the whole method, `joint` by default: a name with any options, a `.py` or `.m` file, or a function.
        feasibility: the backend that finds the start, `alg2` by default.
        options: of the scheme, the backends or the subproblems, such as `{"rho1": 1e5}`.
        tol: the relative gap and violation asked of each subproblem solve.
        time_limit: seconds, after which the best solution so far is returned. Ctrl-C does the same.
        start: beamformers to begin from, instead of random phases. What is dead in them is revived.
        progress: called after each outer step.
        bound: also prove an upper bound, off the clock. A gap within 1% makes the status `optimal`.
    """
    if isinstance(instance, InstanceSet):
        raise InputError("`solve` takes one instance; for a set, use `solve_set`")
    method = Method.of(solver, scheme, feasibility, options)
    watch = Alarm(time_limit, progress) if method.foreign else Watch(time_limit, progress)
    result = solve_once(method, instance, watch, seed, tol, start)
    return with_proof(result, instance) if bound else result


def solve_once(
    method: Method, instance: Instance, watch: Watch, seed: int, tol: float, start: Solution | None
) -> Result:
    """`solve_with` outside a study, where nothing is kept for a next solve, or tried again without a licence."""
    watch.announce(" or ".join(method.foreign) or label(method.scheme), without_solution(method, Status.FAILED, ""))
    with closing(method.scheme), licence.borrowed():
        return solve_with(method, instance, watch, seed, tol, start, salvage=True)


def with_proof(result: Result, instance: Instance) -> Result:
    if result.status in _NO_USE_FOR_A_BOUND:
        return result
    try:
        proved = upper.bound(instance)
    except KeyboardInterrupt:
        return replace(result, message="interrupted")
    return with_bound(result, proved.value, proved.argument)


def with_bound(result: Result, upper_bound: float, argument: str | None = None) -> Result:
    """`result` with a proved bound, unless it has a lower one of its own. A failure is never hidden."""
    if result.status in _NO_USE_FOR_A_BOUND:
        return result
    if result.upper_bound is None or upper_bound < result.upper_bound:
        result = replace(result, upper_bound=upper_bound, bound_argument=argument)
    closed = result.audit is not None and result.gap is not None and result.gap <= OPTIMAL_GAP
    return replace(result, status=Status.OPTIMAL) if closed and result.status is not Status.FAILED else result


def begin(
    method: Method, instance: Instance, watch: Watch, seed: int, tol: float, start: Solution | None = None
) -> Run:
    """Warm everything up, off the clock."""
    network = Network.of(instance, subproblems=bool(method.backends)).with_unit_weights()
    point = None if start is None else network.scale(start)
    method.prepare(instance)
    load_engine()
    return Run(
        network=network,
        backend=method.backend,
        feasibility=method.feasibility,
        parameters=method.parameters,
        tol=tol,
        seed=seed,
        start=point,
        watch=watch,
        time_limit=watch.time_limit,
    )


@ignoring_underflow
def solve_with(
    method: Method,
    instance: Instance,
    watch: Watch,
    seed: int = 0,
    tol: float = 1e-4,
    start: Solution | None = None,
    salvage: bool = False,
) -> Result:
    """As `solve`, but whatever the method has started stays running for its next solve.

    With `salvage`, a licence that is lost midway gives `failed` with the best so far, instead of `Unavailable`.
    """
    check_limits(tol, seed)
    try:
        method.admit(instance)
        check_fit(instance, *method.backends)
        with single_thread():
            if proof := refutation(instance):
                return without_solution(method, Status.INFEASIBLE, proof.message)
            run = begin(method, instance, watch, seed, tol, start)
            solve = partial(_ending, method.scheme, run, salvage)
            with run.on_clock():
                result = _result(method, run, solve() if run.start is None else solve_from_start(run, solve))
            return on_true_channels(result, instance, run.rejected and run.rejected[0])
    except (Declined, Stop) as error:
        stop = Stop.of(error)
        return without_solution(method, stop.status, str(stop))


def on_true_channels(result: Result, instance: Instance, rejected: Solution | None = None) -> Result:
    """The `result` of a method that knew only H, as the audit scores it. What it has proved holds only for H.

    An answer that was `rejected` on H may yet pass.
    """
    if instance.H_true is None:
        return result
    result = replace(result, upper_bound=None, bound_argument=None)
    if result.status is Status.OPTIMAL:
        result = replace(result, status=Status.CONVERGED, message="it is optimal for the estimate H")
    if result.status is Status.INFEASIBLE:
        result = replace(result, status=Status.NO_FEASIBLE_POINT, message=f"for the estimate H, {result.message}")
    if (solution := result.solution or rejected) is None:
        return result
    scored = audit(instance, solution)
    if result.status is Status.VIOLATED:
        end = Stop(Status.CONVERGED, "") if scored.feasible else Stop.for_breach(breaches(instance, solution, scored))
        result = replace(result, status=end.status, message=str(end))
    if not scored.feasible:
        return replace(result, rejected=scored)
    return replace(result, solution=claiming(solution, scored.rates), audit=with_own_claim(scored), rejected=None)


def names_of(method: Method) -> dict[str, Any]:
    return {"scheme": label(method.scheme), "solver": label(method.backend) if method.backends else ""}


def without_solution(method: Method, status: Status, message: str) -> Result:
    seconds = 0.0 if method.scheme.timed else math.nan
    return Result(status=status, message=message, seconds=seconds, **names_of(method))


def _result(method: Method, run: Run, end: Stop) -> Result:
    seconds = run.seconds if method.scheme.timed else math.nan
    # A scheme of subproblems has a solution as soon as it has a start, so without one it is the start that failed.
    lost = method.backends and run.solution is None and end.status not in (Status.FAILED, Status.INFEASIBLE)
    status = Status.NO_FEASIBLE_POINT if lost else end.status
    if status is Status.NO_FEASIBLE_POINT and run.solution is not None:
        # One stage has found what a later one, from another start, could not.
        status, end = Status.CONVERGED, Stop(Status.CONVERGED, "")
    return Result(status=status, message=str(end), seconds=seconds, trace=run.steps, **names_of(method), **run.found())


def _ending(scheme: Scheme, run: Run, salvage: bool) -> Stop:
    try:
        end = Stop(scheme.solve(run), "")
        return end if end.status is Status.OPTIMAL else run.setback or end
    except ENDINGS as error:
        return Stop.of(error)
    except Unavailable as error:
        if not salvage or run.best is None:
            raise
        return Stop(Status.FAILED, str(error))
