"""The way in: check the request, run a scheme on the clock, and audit its answer."""

import math
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

from cranbench.problems.audit import Audit
from cranbench.problems.delivery import load_engine
from cranbench.problems.errors import Declined, InputError, Unavailable
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.network import Network
from cranbench.problems.sets import InstanceSet
from cranbench.solvers.backends.conic import licence
from cranbench.solvers.backends.interface import Backend, Status
from cranbench.solvers.bounds import upper
from cranbench.solvers.bounds.infeasibility import infeasibility_proof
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
        upper_bound: on the optimal WSR, where one is proved.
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
        return self.audit.wsr if self.audit else 0.0 if self.rejected else None

    @property
    def gap(self) -> float | None:
        """(upper bound − WSR) / upper bound."""
        if self.upper_bound is None or self.wsr is None:
            return None
        return 1 - self.wsr / self.upper_bound if self.upper_bound else 0.0

    def to_dict(self, trace: bool = False) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        scores = dict.fromkeys(["status", "wsr", "air_wsr", "violation"]) | (self.audit.to_dict() if self.audit else {})
        if self.rejected:
            scores |= {"wsr": 0.0, "violation": self.rejected.violation, "violations": dict(self.rejected.violations)}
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
    """Maximise the weighted sum rate. The same seed gives the same answer.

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
    return with_bound(result, proved.upper_bound, proved.argument)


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
    network = Network.of(instance, subproblems=bool(method.backends))
    # ρ is meant for weights near 1, and the answer must not depend on their scale.
    if len(positive := network.weights[network.weights > 0]) and (mean := positive.sum() / len(positive)) != 1:
        network = replace(network, weights=network.weights / mean)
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
        method.scheme.admit(instance)
        check_fit(instance, *method.backends)
        with single_thread():
            if instance.n_eus and (proof := infeasibility_proof(Network.of(instance, subproblems=False))):
                return without_solution(method, Status.INFEASIBLE, proof)
            run = begin(method, instance, watch, seed, tol, start)
            solve = partial(_ending, method.scheme, run, salvage)
            with run.on_clock():
                return _result(method, run, solve() if run.start is None else solve_from_start(run, solve))
    except (Declined, Stop) as error:
        stop = Stop.of(error)
        return without_solution(method, stop.status, str(stop))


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
