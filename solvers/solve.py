"""The way in: check the request, run a scheme on the clock, and audit its answer."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from cranbench.problems.audit import Audit, with_claim
from cranbench.problems.delivery import load_engine
from cranbench.problems.errors import Declined, Unavailable
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.network import Network
from cranbench.solvers.backends.conic import licence
from cranbench.solvers.backends.interface import Backend, Status
from cranbench.solvers.bounds import upper
from cranbench.solvers.bounds.infeasibility import infeasibility_proof
from cranbench.solvers.common.alarm import Watch, interrupting
from cranbench.solvers.common.options import label
from cranbench.solvers.common.threads import single_thread
from cranbench.solvers.schemes.given_start import solve_from_start
from cranbench.solvers.schemes.interface import ENDINGS, Run, Scheme, Step, Stop
from cranbench.solvers.schemes.registry import Method, SchemeLike, check_fit, check_limits

OPTIMAL_GAP = 0.01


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
    solution: Solution | None
    audit: Audit | None = field(repr=False)
    seconds: float
    scheme: str
    solver: str
    engine: str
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
    method = Method.of(solver, scheme, feasibility, options)
    result = solve_once(method, instance, seed=seed, tol=tol, time_limit=time_limit, start=start, progress=progress)
    return with_bound(result, instance) if bound else result


def solve_once(
    method: Method, instance: Instance, *, time_limit: float | None, watch: Watch | None = None, **rest: Any
) -> Result:
    """`solve_with` outside a study, where no supervisor ends a method that hangs, or tries again without a licence."""
    try:
        with interrupting(" or ".join(method.foreign), (method.foreign and time_limit) or math.inf, watch) as both:
            return solve_with(method, instance, time_limit=time_limit, watch=both, salvage=True, **rest)
    finally:
        method.scheme.close()
        licence.check_in()


def with_bound(result: Result, instance: Instance) -> Result:
    """`result` with the proved bound, unless it has a lower one of its own. A failure is never hidden."""
    if result.status in (Status.INFEASIBLE, Status.DECLINED):
        return result
    try:
        proved = upper.bound(instance)
    except KeyboardInterrupt:
        return replace(result, message="interrupted")
    if result.upper_bound is None or proved.upper_bound < result.upper_bound:
        result = replace(result, upper_bound=proved.upper_bound, bound_argument=proved.argument)
    closed = result.audit is not None and result.gap is not None and result.gap <= OPTIMAL_GAP
    return replace(result, status=Status.OPTIMAL) if closed and result.status is not Status.FAILED else result


def begin(method: Method, instance: Instance, seed: int, tol: float, start: Solution | None = None, **rest: Any) -> Run:
    """Warm everything up, then start the clock."""
    network = Network.of(instance, subproblems=bool(method.backends))
    if network.weights.any():
        # ρ is meant for weights near 1, and the answer must not depend on their scale.
        network = replace(network, weights=network.weights / network.weights[network.weights > 0].mean())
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
        rng=np.random.default_rng(seed),
        start=point,
        **rest,
    )


def solve_with(
    method: Method,
    instance: Instance,
    *,
    seed: int = 0,
    tol: float = 1e-4,
    time_limit: float | None = None,
    start: Solution | None = None,
    progress: Callable[[Step], None] | None = None,
    watch: Watch | None = None,
    keep: Callable[[Result], None] | None = None,
    salvage: bool = False,
) -> Result:
    """As `solve`, but whatever the method has started stays running for its next solve.

    Args:
        keep: given the result so far, without its trace, whenever that improves.
        salvage: if a licence is lost midway, end as `failed` with the best so far, instead of raising `Unavailable`.
    """
    check_limits(tol, time_limit, seed)
    try:
        method.scheme.admit(instance)
        check_fit(instance, *method.backends)
        with single_thread():
            if instance.n_eus and (proof := infeasibility_proof(Network.of(instance, subproblems=False))):
                return without_solution(method, Status.INFEASIBLE, proof)
            run = begin(
                method, instance, seed, tol, start, time_limit=time_limit or math.inf, progress=progress, watch=watch
            )
            if keep:
                run.keep = lambda run: keep(replace(_result(method, run, Stop(Status.TIME_LIMIT, "")), trace=[]))
            run.start_clock()
            solve = partial(_ending, method.scheme, run, salvage)
            result = _result(method, run, solve() if run.start is None else solve_from_start(run, solve))
            if watch:
                watch(None)
            return result
    except Declined as reason:
        return without_solution(method, Status.DECLINED, str(reason) or "the instance is outside the method's scope")
    except Stop as stop:
        return without_solution(method, stop.status, str(stop))


def without_solution(method: Method, status: Status, message: str) -> Result:
    names: dict[str, Any] = {"scheme": label(method.scheme), "solver": label(method.backend) if method.backends else ""}
    seconds = 0.0 if method.scheme.timed else math.nan
    return Result(status=status, message=message, solution=None, audit=None, seconds=seconds, engine="", **names)


def _result(method: Method, run: Run, end: Stop) -> Result:
    seconds = run.seconds
    # A scheme of subproblems has a solution as soon as it has a start, so without one it is the start that failed.
    lost = method.backends and run.solution is None and end.status not in (Status.FAILED, Status.INFEASIBLE)
    return replace(
        without_solution(method, Status.NO_FEASIBLE_POINT if lost else end.status, str(end)),
        solution=run.solution,
        audit=run.best and with_claim(run.best, run.best.rates),
        rejected=None if run.best else run.rejected,
        seconds=seconds if method.scheme.timed else math.nan,
        engine=", ".join(run.engines),
        upper_bound=run.upper_bound,
        bound_argument=None if run.upper_bound is None else "branch-reduce-bound",
        trace=run.steps,
    )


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
