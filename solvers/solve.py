"""The way in: check the request, run a scheme on the clock, and have its answers judged.

A set is solved in batches where the scheme takes those, and otherwise draw by draw. One instance is a set of one.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cranbench.problems.arrays import ignoring_underflow
from cranbench.problems.delivery import load_engine
from cranbench.problems.errors import Declined, InputError, Unavailable
from cranbench.problems.instance import Instance, Solution, with_arrays
from cranbench.problems.network import Network, too_strong
from cranbench.problems.sets import InstanceSet
from cranbench.solvers.backends.conic import licence
from cranbench.solvers.backends.interface import Backend, Status
from cranbench.solvers.bounds import upper
from cranbench.solvers.bounds.infeasibility import refutation
from cranbench.solvers.common.options import label
from cranbench.solvers.common.threads import single_thread
from cranbench.solvers.common.watch import Alarm, Overdue, Watch
from cranbench.solvers.judging import Fallback, hand_in, judged
from cranbench.solvers.results import NO_USE_FOR_A_BOUND, Result, SetResult
from cranbench.solvers.schemes.given_start import solve_from_start
from cranbench.solvers.schemes.interface import ENDINGS, Batch, Run, Scheme, Step, Stop
from cranbench.solvers.schemes.registry import Method, SchemeLike, check_fit, check_limits, is_scheme


def solve(
    instance: Instance,
    solver: SchemeLike | Backend | None = None,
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
    """Optimise the instance's criterion, by default the weighted sum rate. The same seed gives the same answer.

    Args:
        solver: a backend, or its name with any options, such as `"alg1:step=1"`. A scheme will do here too.
        scheme: the whole method, `joint` by default: a name with any options, a `.py` or `.m` file, or a function.
        feasibility: the backend that finds the start, `alg2` by default.
        options: of the scheme, the backends or the subproblems, such as `{"rho1": 1e5}`.
        tol: the relative gap and violation asked of each subproblem solve.
        time_limit: seconds, after which the best solution so far is returned. Ctrl-C does the same.
        start: beamformers to begin from, instead of random phases. What is dead in them is revived.
        progress: called after each outer step.
        bound: also prove a bound on the optimum, off the clock. A gap within 1% makes the status `optimal`.
    """
    if isinstance(instance, InstanceSet):
        raise InputError("`solve` takes one instance; for a set, use `solve_set`")
    method = _method(solver, scheme, feasibility, options)
    watch = Alarm(time_limit, progress) if method.foreign else Watch(time_limit, progress)
    found = solve_once(method, instance, watch, seed, tol, start)
    return (with_proof(found, instance) if bound else found).result(0)


@ignoring_underflow
def solve_set(
    instances: InstanceSet,
    solver: SchemeLike | Backend | None = None,
    *,
    scheme: SchemeLike | None = None,
    feasibility: str | Backend | None = None,
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
    tol: float = 1e-4,
    time_limit: float | None = None,
) -> SetResult:
    """Solve every draw as `solve` would, each with the same `seed`. `time_limit` is for each draw."""
    if not isinstance(instances, InstanceSet):
        raise InputError(f"`solve_set` takes an InstanceSet, not {type(instances).__name__}")
    check_limits(tol, seed)
    method = _method(solver, scheme, feasibility, options)
    watch = Alarm(time_limit) if method.foreign else Watch(time_limit)
    watch.announce(" or ".join(method.foreign), None)
    whole = Batch(instances)
    with closing(method.scheme), licence.borrowed(), single_thread():
        for span in instances.spans():
            own = replace(method, scheme=method.scheme.for_draws(instances, span))
            whole.take_over(span, _answered(own, instances[span], watch, seed, tol))
        return judged(instances, whole, _names(method))


def _method(solver: Any, scheme: SchemeLike | None, feasibility: Any, options: Mapping[str, Any] | None) -> Method:
    """A scheme may stand in the solver's place."""
    if scheme is None and is_scheme(solver):
        return Method.of(None, solver, feasibility, options)
    return Method.of(solver, scheme, feasibility, options)


def solve_once(
    method: Method, instance: Instance, watch: Watch, seed: int, tol: float, start: Solution | None
) -> SetResult:
    """`solve_one` outside a study, where nothing is kept for a next solve, or tried again without a licence."""
    watch.announce(" or ".join(method.foreign) or label(method.scheme), Fallback(_names(method)))
    with closing(method.scheme), licence.borrowed(), single_thread():
        return solve_one(method, instance, watch, seed, tol, start, salvage=True)


def with_proof(found: SetResult, instance: Instance) -> SetResult:
    """The result of one instance, with its bound."""
    if found.status[0] in NO_USE_FOR_A_BOUND:
        return found
    try:
        proved = upper.bound(instance)
    except KeyboardInterrupt:
        return replace(found, endings={0: (found.status[0], "interrupted")})
    return found.with_bounds(np.array([proved.value]), proved.argument)


@ignoring_underflow
def solve_one(
    method: Method,
    instance: Instance,
    watch: Watch,
    seed: int = 0,
    tol: float = 1e-4,
    start: Solution | None = None,
    salvage: bool = False,
) -> SetResult:
    """With its trace. The caller holds the threads to one, and ends whatever the method has started.

    With `salvage`, a licence that is lost midway gives `failed` with the best so far, instead of `Unavailable`.
    """
    check_limits(tol, seed)
    instances = InstanceSet.of(instance)
    batch = Batch(instances, alone=[0])
    trace = _alone(method, batch, 0, instance, watch, seed, tol, start, salvage)
    return judged(instances, batch, _names(method), trace)


@ignoring_underflow
def solve_batch(method: Method, instances: InstanceSet, watch: Watch, seed: int, tol: float) -> SetResult:
    """One batch in a study."""
    return judged(instances, _answered(method, instances, watch, seed, tol), _names(method))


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


def _names(method: Method) -> dict[str, str]:
    return {"scheme": label(method.scheme), "solver": label(method.backend) if method.backends else ""}


def _answered(method: Method, instances: InstanceSet, watch: Watch, seed: int, tol: float) -> Batch:
    batch = Batch(instances)
    if method.scheme.takes_batches(instances.first):
        _together(method, batch, watch, seed, tol)
        if "H_true" in instances.drawn:
            # No scheme sees these, and a draw's own solve refuses them.
            batch.alone = np.union1d(np.flatnonzero(too_strong(instances)), batch.alone).astype(int).tolist()
    else:
        batch.alone = list(range(len(instances)))
    for draw in batch.alone:
        try:
            _alone(method, batch, draw, instances[draw], watch, seed, tol)
        except Unavailable:
            raise
        except InputError as error:
            batch.endings[draw] = Stop(Status.REFUSED, str(error))
        if str(batch.endings[draw]) == "interrupted":
            raise KeyboardInterrupt
    return batch


def _together(method: Method, batch: Batch, watch: Watch, seed: int, tol: float) -> None:
    """One call for all of `batch`, which may take the sum of its draws' time limits."""
    first, draws = batch.instances.first, np.arange(len(batch.instances))
    blank = with_arrays(first, **{key: np.zeros_like(values[0]) for key, values in batch.instances.drawn.items()})
    try:
        method.admit(first)
        run = begin(method, blank, watch, seed, tol)
        run.time_limit *= len(draws)
        with run.on_clock():
            try:
                method.scheme.solve_batch(run, batch)
            finally:
                batch.seconds[:] = run.seconds / len(draws) if method.scheme.timed else math.nan
                batch.engines |= run.engines
        if batch.seconds[0] >= watch.time_limit:
            late = Stop(Status.TIME_LIMIT, f"its batch took longer than the limit of {watch.time_limit:g} s a draw")
            batch.endings = dict.fromkeys(draws.tolist(), late) | batch.endings
    except (Declined, Stop, Overdue) as error:
        batch.end(draws, Stop.of(error))


def _alone(
    method: Method,
    batch: Batch,
    draw: int,
    instance: Instance,
    watch: Watch,
    seed: int,
    tol: float,
    start: Solution | None = None,
    salvage: bool = False,
) -> list[Step]:
    """Solve one draw of `batch`, and return its steps. Their time is added to its share of any batch's."""
    batch.answered[draw] = False
    if not method.scheme.timed:
        batch.seconds[draw] = math.nan
    try:
        method.admit(instance)
        check_fit(instance, *method.backends)
        if proof := refutation(batch.instances.relaxed(instance)):
            raise Stop(Status.INFEASIBLE, proof.message)
        run = begin(method, instance, watch, seed, tol, start)
        solve = partial(_ending, method.scheme, run, salvage)
        with run.on_clock():
            ending = solve() if run.start is None else solve_from_start(run, solve)
            batch.seconds[draw] += run.seconds
    except (Declined, Stop) as error:
        batch.endings[draw] = Stop.of(error)
        return []
    hand_in(batch, draw, instance, run.found(), _by_what_is_found(method, run, ending))
    batch.iterations[draw] = sum(step.iterations for step in run.steps)
    return run.steps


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


def _by_what_is_found(method: Method, run: Run, ending: Stop) -> Stop:
    if run.solution is not None and ending.status is Status.NO_FEASIBLE_POINT:
        # One stage has found what a later one, from another start, could not.
        return Stop(Status.CONVERGED, "")
    if run.solution is None and method.backends and ending.status not in (Status.FAILED, Status.INFEASIBLE):
        # A scheme of subproblems has a solution as soon as it has a start, so it is the start that failed.
        return Stop(Status.NO_FEASIBLE_POINT, str(ending))
    return ending
