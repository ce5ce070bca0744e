"""The commands that check accuracy and speed."""

import itertools
from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict
from functools import partial

from cranbench.bench.checks import verdict
from cranbench.bench.checks.finding import Finding
from cranbench.bench.cli.output import print_json, print_table, working


def _print_speed(found: verdict.Verdict) -> None:
    columns = [(name, name, "") for name in ("solver", "case", "trials")]
    columns += [(name, name, ".2f") for name in ("iterations", "evaluations", "time")]
    print("The new run over the baseline, on the trials that both solved:")
    print_table(map(asdict, found.speed), columns)
    print()


def _print_checks(checks: list[Finding]) -> None:
    rows = [asdict(each) | {"result": "ok" if each.passed else "FAILED"} for each in checks]
    names = [(name, name, "") for name in ("result", "solver", "case", "quantity")]
    numbers = [("expected", "expected", ".8g"), ("found", "found", ".8g"), ("allowed", "allowed", ".1e")]
    print_table(rows, [*names, *numbers, ("note", "note", "")])


def _conclude(args: Namespace, work: Callable[..., verdict.Verdict], show_all: bool = False) -> int:
    done = itertools.count(1)
    with working("checking") as show:
        found = work(
            time_limit=args.time_limit,
            progress=lambda finding: show(f"{next(done)} checks done: {finding.solver}, {finding.case}"),
        )
    if args.json:
        print_json(found.to_dict())
        return int(not found)
    if found.speed:
        _print_speed(found)
    if listed := found.checks if show_all else found.failures:
        _print_checks(listed)
    print(found.summary)
    return int(not found)


def check(args: Namespace) -> int:
    solvers = args.solvers.split(",") if args.solvers else []
    work = partial(verdict.check, args.dir, args.baseline, max_slowdown=args.max_slowdown, solvers=solvers)
    return _conclude(args, work)


def conform(args: Namespace) -> int:
    return _conclude(args, partial(verdict.conform, args.solver), show_all=True)
