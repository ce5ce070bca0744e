"""The commands that check accuracy."""

from argparse import Namespace
from collections.abc import Iterable
from dataclasses import asdict
from itertools import chain

from cranbench.bench.checks.finding import Finding
from cranbench.bench.cli.output import print_json, print_table, working
from cranbench.problems.errors import InputError
from cranbench.solvers.backends import registry
from cranbench.solvers.schemes.registry import scheme


def _conclude(args: Namespace, checks: Iterable[Finding], show_all: bool = False) -> int:
    findings = []
    with working() as show:
        for finding in checks:
            findings.append(finding)
            show(f"{len(findings)} checks done: {finding.solver}, {finding.case}")
    drifted = [finding for finding in findings if not finding.passed]
    if args.json:
        print_json({"status": "failed" if drifted else "passed", "checks": [asdict(each) for each in findings]})
        return int(bool(drifted))
    if listed := findings if show_all else drifted:
        rows = [asdict(each) | {"result": "ok" if each.passed else "FAILED"} for each in listed]
        names = [(name, name, "") for name in ("result", "solver", "case", "quantity")]
        numbers = [("expected", "expected", ".8g"), ("found", "found", ".8g"), ("allowed", "allowed", ".1e")]
        print_table(rows, [*names, *numbers, ("note", "note", "")])
    print(f"{len(drifted)} of {len(findings)} checks failed." if drifted else f"All {len(findings)} checks passed.")
    return int(bool(drifted))


def check(args: Namespace) -> int:
    if (args.dir is None) != (args.baseline is None) or (args.dir and args.solvers):
        raise InputError("give both DIR and --baseline DIR, or neither; --solvers goes with neither")
    if args.dir:
        from cranbench.bench.checks.runs import compare_runs

        return _conclude(args, compare_runs(args.dir, args.baseline))
    from cranbench.bench.checks import schemes
    from cranbench.bench.checks.regression import SOLVERS, regression

    names = args.solvers.split(",") if args.solvers else SOLVERS
    with working():
        backends = [registry.backend(name) for name in names]
        if not args.solvers:
            schemes.prepare()
    checks = regression(backends, every_solve=bool(args.solvers))
    return _conclude(args, checks if args.solvers else chain(checks, schemes.regression()))


def conform(args: Namespace) -> int:
    from cranbench.bench.checks import conformance, methods

    with working():
        if methods.is_method(args.solver):
            checks = methods.conformance(scheme(args.solver))
        else:
            checks = conformance.conformance(registry.backend(args.solver))
    return _conclude(args, checks, show_all=True)
