"""The work of `solve` and `compare`, and what stands for its result if a user's code has to be killed."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace

from cranbench.bench.cli import inputs
from cranbench.bench.compare import DEFAULT_SOLVERS, Comparison, compare_with
from cranbench.bench.runner.supervisor import Lost, supervise, users_code
from cranbench.bench.study.spec import memory_limit
from cranbench.bench.turns import Row
from cranbench.problems.instance import Instance, Solution
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common import options
from cranbench.solvers.common.watch import Watch
from cranbench.solvers.results import SetResult
from cranbench.solvers.schemes import registry as schemes
from cranbench.solvers.schemes.interface import Step, Stop
from cranbench.solvers.solve import solve_once


def _solve(watch: Watch, args: Namespace, instance: Instance, start: Solution | None) -> SetResult:
    outer = args.scheme and inputs.with_stored(args, schemes.scheme(args.scheme), instance)
    settings = options.split_pairs(args.option) | ({"gap": args.gap} if args.gap else {})
    method = schemes.Method.of(args.solver, outer, args.feasibility, settings)
    return solve_once(method, instance, watch, args.seed, args.tol, start)


def solve(args: Namespace, instance: Instance, start: Solution | None, progress: Callable[[Step], None]) -> SetResult:
    steps: list[Step] = []

    def hear(step: Step) -> None:
        steps.append(step)
        progress(step)

    watch, theirs = Watch(args.time_limit, hear), users_code([args.solver, args.scheme, args.feasibility, *args.option])
    try:
        return supervise(_solve, [args, instance, start], watch, theirs, memory_limit(args.memory_limit))
    except Lost as lost:
        status, message, seconds = lost.outside_a_study, f"{watch.name} {lost.cause}", lost.seconds
    except KeyboardInterrupt:
        if not (theirs and watch.fallback):
            raise
        status, message, seconds = Status.TIME_LIMIT, "interrupted", None
    seconds = max([seconds or 0.0, *(step.seconds for step in steps)])
    return watch.fallback.judged(instance, Stop(status, message), seconds, steps)


def compare(args: Namespace, instance: Instance, start: Solution | None, progress: Callable[[Row], None]) -> Comparison:
    names = DEFAULT_SOLVERS if args.solvers is None else [name for name in args.solvers.split(",") if name.strip()]
    out: dict[int, Row] = {}
    arguments = [instance, names, args.steps, args.tol, start, options.split_pairs(args.option), args.seed, out]
    # A backend that is killed takes the others' warm starts with it, so they all begin again.
    while True:
        watch = Watch(args.time_limit, progress)
        try:
            return supervise(compare_with, arguments, watch, users_code(names), memory_limit(args.memory_limit))
        except Lost as lost:
            index, row = watch.fallback
            ending = {"status": lost.outside_a_study.value, "message": f"{row.solver} {lost.cause}"}
            out[index] = replace(row, seconds=lost.seconds or 0.0, **ending)
