"""The work of `solve` and `compare`, in this process or, where a user's code has a time limit, under the guard."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from cranbench.bench import compare as comparing
from cranbench.bench.cli import guard
from cranbench.bench.runner.process import Send
from cranbench.bench.turns import Row, Turns
from cranbench.problems.instance import Instance, Solution
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common import options
from cranbench.solvers.schemes import registry as schemes
from cranbench.solvers.schemes.interface import Step
from cranbench.solvers.schemes.plugins.stored import StoredSolutions
from cranbench.solvers.solve import Result, solve_once, without_solution


def _method(args: Namespace, instance: Instance) -> schemes.Method:
    outer = args.scheme and schemes.scheme(args.scheme)
    if isinstance(outer, StoredSolutions):
        outer = outer.loaded(args.file.name, instance)
    settings = options.split_pairs(args.option) | ({"gap": args.gap} if args.gap else {})
    return schemes.Method.of(args.solver, outer, args.feasibility, settings)


def _limits(args: Namespace, start: Solution | None) -> dict[str, Any]:
    return {"seed": args.seed, "tol": args.tol, "time_limit": args.time_limit, "start": start}


def _guarded_solve(send: Send, args: Namespace, instance: Instance, start: Solution | None) -> Result:
    method = _method(args, instance)
    send("best", without_solution(method, Status.TIME_LIMIT, ""))
    send("name", " or ".join(method.foreign) or method.scheme.name)
    hooks: dict[str, Any] = {"watch": partial(send, "clock"), "keep": partial(send, "best")}
    hooks["progress"] = lambda step: send("step", replace(step, inner=[]))
    return solve_once(method, instance, **_limits(args, start), **hooks)


def solve(args: Namespace, instance: Instance, start: Solution | None, progress: Callable[[Step], None]) -> Result:
    if not guard.is_needed(args.time_limit, [args.solver, args.scheme, args.feasibility, *args.option]):
        return solve_once(_method(args, instance), instance, progress=progress, **_limits(args, start))
    best: list[Result] = []
    steps: list[Step] = []

    def hear(kind: str, value: Any) -> None:
        if kind == "best":
            best[:] = [value]
        else:
            steps.append(value)
            progress(value)

    try:
        return guard.run(_guarded_solve, [args, instance, start], args.time_limit, hear)
    except guard.Lost as lost:
        return replace(best[0], status=lost.status, message=str(lost), seconds=lost.seconds, trace=steps)
    except KeyboardInterrupt:
        if not best:
            raise
        return replace(best[0], status=Status.TIME_LIMIT, message="interrupted", trace=steps)


def _names(args: Namespace) -> list[str]:
    return [
        name
        for name in (comparing.DEFAULT_SOLVERS if args.solvers is None else args.solvers.split(","))
        if name.strip()
    ]


def _compare(args: Namespace, instance: Instance, start: Solution | None, **rest: Any) -> comparing.Comparison:
    settings = options.split_pairs(args.option)
    return comparing.compare_with(
        instance, _names(args), steps=args.steps, options=settings, **_limits(args, start), **rest
    )


def _guarded_compare(
    send: Send, args: Namespace, instance: Instance, start: Solution | None, ended: dict[int, Row]
) -> comparing.Comparison:
    def announce(index: int, row: Row) -> None:
        send("turn", (index, row))
        send("name", row.solver)

    turns = Turns(ended, partial(send, "clock"), announce)
    return _compare(args, instance, start, progress=partial(send, "row"), turns=turns)


def compare(
    args: Namespace, instance: Instance, start: Solution | None, progress: Callable[[Row], None]
) -> comparing.Comparison:
    if not guard.is_needed(args.time_limit, _names(args)):
        return _compare(args, instance, start, progress=progress, turns=Turns())
    ended: dict[int, Row] = {}
    turns: list[tuple[int, Row]] = []

    def hear(kind: str, value: Any) -> None:
        turns.append(value) if kind == "turn" else progress(value)

    # A backend that is killed takes the others' warm starts with it, so they all begin again.
    while True:
        try:
            return guard.run(_guarded_compare, [args, instance, start, ended], args.time_limit, hear)
        except guard.Lost as lost:
            index, row = turns[-1]
            ended[index] = replace(row, status=lost.status.value, message=str(lost), seconds=lost.seconds)
