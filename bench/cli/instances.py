"""The commands that work on one instance."""

import inspect
import json
import math
import sys
from argparse import Namespace
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from itertools import chain, islice
from typing import Any

from cranbench.bench import compare as comparing
from cranbench.bench.cli import inputs, solving
from cranbench.bench.cli.output import cell, plain, print_json, print_table, working
from cranbench.problems import criteria, files, keys, notices, scenarios, solution_files
from cranbench.problems.audit import Audit
from cranbench.problems.errors import InputError
from cranbench.problems.explanations import breaches, faint_blocks
from cranbench.problems.files import write_set
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.sets import spans, stacked
from cranbench.problems.subproblems import Parameters
from cranbench.problems.units import dbm_from_watts
from cranbench.problems.writing import check_writable, refuse_overwriting, write_text
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.bounds import upper
from cranbench.solvers.common import options
from cranbench.solvers.results import Result
from cranbench.solvers.schemes import registry as schemes
from cranbench.solvers.schemes.interface import Step
from cranbench.solvers.solve import with_proof

EXIT = {Status.FAILED: 1, Status.VIOLATED: 1, Status.INFEASIBLE: 3, Status.NO_FEASIBLE_POINT: 3, Status.DECLINED: 4}
TRACE_VERSION = 1


def generate(args: Namespace) -> int:
    settings = options.split_pairs(args.set) | ({} if args.rrhs is None else {"rrhs": args.rrhs})
    drawn = scenarios.many(args.preset, 1 if args.draws is None else args.draws, args.seed, settings)
    instance = next(drawn)
    if args.draws is None:
        files.save_instance(args.out, instance)
    else:
        every = chain([instance], drawn)
        parts = (stacked(list(islice(every, span.stop - span.start))) for span in spans(instance, args.draws))
        with working(f"drawing {args.draws:,} networks"):
            write_set(args.out, parts, args.draws)
    if args.json:
        sizes = {"rrhs": instance.n_rrhs, "ius": instance.n_ius, "groups": instance.n_groups, "eus": instance.n_eus}
        print_json({"file": str(args.out), "preset": args.preset, "seed": args.seed, "draws": args.draws, **sizes})
    else:
        print(f"wrote {args.out}: {f'{args.draws} x ' if args.draws else ''}{instance!r}")
    return 0


def _rate(value: float, rounding: str = ROUND_HALF_EVEN) -> str:
    """Six digits, whatever the scale of the weights."""
    return f"{float(Context(6, rounding).create_decimal(value)):.6g}"


def _bound(value: float, argument: str | None, instance: Instance) -> str:
    """Rounded so that it still holds."""
    criterion = instance.objective
    side, rounding = ("at least ", ROUND_FLOOR) if criterion.lower_is_better else ("", ROUND_CEILING)
    return f"bound      {side}{_rate(value, rounding)} {criterion.unit}, proved by {argument}"


def _print_audit(scored: Audit, instance: Instance) -> None:
    broken = ", ".join(f"{name} {value:.1e}" for name, value in scored.violations.items() if value > 0)
    criterion = instance.objective
    lines = {
        "WSR": f"{_rate(scored.wsr)} bit/s/Hz (air WSR {_rate(scored.air_wsr)})",
        "power": f"{_rate(scored.power)} W" + (f" ({dbm_from_watts(scored.power):.2f} dBm)" if scored.power else ""),
    }
    if criterion.quantity not in lines:
        print(f"{criterion.name:<10} {_rate(scored.utility)} {criterion.unit}, the {criterion.quantity}")
    for name, line in lines.items():
        print(f"{name:<10} {line}")
    print(f"violation  {scored.violation:.1e}" + (f" ({broken})" if broken else ""))
    if scored.outage:
        print("outage     a minimum rate is met on the estimate H, and missed on H_true")
    print()
    rows = [
        {
            "service": f"group {j}" if j else "broadcast",
            "weight": instance.weights[j],
            "minimum": instance.min_rates[j],
            "rate": scored.rates[j],
            "air": scored.air_rates[j],
            "rrhs": " ".join(map(str, cluster)) if 0 < len(cluster) <= 16 else f"({len(cluster)} RRHs)",
        }
        for j, cluster in enumerate(scored.to_dict()["clusters"])
    ]
    columns = [("service", "service", ""), ("weight", "weight", "g")]
    if instance.has_minima:
        columns.append(("minimum", "minimum", ".3f"))
    print_table(rows, [*columns, ("rate", "rate", ".3f"), ("air", "air rate", ".3f"), ("rrhs", "carried by", "")])
    if instance.n_eus:
        print("\nharvested  " + " ".join(f"{1e3 * each:.3f}" for each in scored.harvested) + " mW")


def _inputs(args: Namespace) -> tuple[Instance, Solution | None]:
    instance = inputs.instance(args)
    return instance, inputs.solution(args, args.start, instance) if args.start else None


def _print_result(result: Result, instance: Instance) -> None:
    print(f"instance   {instance!r}")
    print(f"status     {result.status}" + (f": {result.message}" if result.message else ""))
    if result.status in EXIT or result.solution is None:
        print(f"next       {result.status.advice}")
    if result.engine:
        print(f"method     {' with '.join(filter(None, [result.scheme, result.solver]))} ({result.engine})")
    if result.engine and math.isfinite(result.seconds):
        steps = len(result.trace) if result.solver else sum(step.iterations for step in result.trace)
        decimals = 3 if result.seconds > 0.1 else 4
        print(f"time       {result.seconds:.{decimals}f} s, {steps} {'step' if steps == 1 else 'steps'}")
    if (proved := getattr(result, instance.objective.bound_name())) is not None:
        print(f"{_bound(proved, result.bound_argument, instance)} (gap {cell(result.gap, '.2%')})")
    if result.audit:
        _print_audit(result.audit, instance)


def solve(args: Namespace) -> int:
    instance, start = _inputs(args)
    if args.plot and args.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"cannot tell the format of {args.plot}: end its name in .png, .pdf or .svg")
    for path in filter(None, (args.out, args.trace, args.plot)):
        refuse_overwriting(path, args.file)
        if path is args.out:
            keys.check_target(path)
        else:
            check_writable(path)
    quantity = instance.objective.quantity
    with working("solving") as show:

        def progress(step: Step) -> None:
            bound = "" if step.upper_bound is None else f", upper bound {step.upper_bound:.4f}"
            show(f"{step.seconds:.0f} s, {step.stage}: best {quantity} {cell(step.best_utility, '.4f')}{bound}")

        found = solving.solve(args, instance, start, progress)
        if args.bound:
            show("proving the bound")
            found = with_proof(found, instance)
    result = found.result(0)
    # The figures come first, so that a failed write does not lose them.
    if args.json:
        print_json(result.to_dict())
    else:
        _print_result(result, instance)
        if result.audit and args.scheme is None and result.scheme.split(":")[0] == "joint":
            print("\nThis is the paper's scheme. `--scheme fast` usually finds more, sooner, and `search` the most.")
    if args.trace:
        write_text(args.trace, json.dumps(plain({"format_version": TRACE_VERSION} | result.to_dict(trace=True))))
    if result.solution is None or result.audit is None:
        for path in filter(None, (args.out, args.plot)):
            print(f"there is no solution, so {path} was not written", file=sys.stderr)
        return EXIT.get(result.status, 3)
    if loss := faint_blocks(instance, result.solution, result.audit):
        notices.note(result.scheme, loss)
    if args.out:
        solution_files.save_solution(args.out, result.solution, instance)
    if args.plot:
        from cranbench.bench.report.picture import draw

        draw(args.plot, instance, result.audit)
    return EXIT.get(result.status, 0)


def audit(args: Namespace) -> int:
    instance, solution, scored, averaged = inputs.audited(args)
    broken = breaches(instance, solution, scored, averaged)
    if loss := faint_blocks(instance, solution, scored):
        notices.note(args.solution, loss)
    if args.json:
        print_json(scored.to_dict() | {"message": broken})
    else:
        print(
            f"status     {scored.status}"
            + ("" if scored.feasible else ": in a study or a solve, it would be a failure")
        )
        if broken:
            print(f"breaks     {broken}")
        _print_audit(scored, instance)
    return 0 if scored.feasible else 1


def bound(args: Namespace) -> int:
    instance = inputs.instance(args)
    with working("proving the bound"):
        proved = upper.bound(instance)
    if args.json:
        print_json(proved.to_dict())
    else:
        print(f"instance   {instance!r}")
        if proved.infeasible:
            print(f"status     infeasible: {proved.message}")
        else:
            print(_bound(proved.value, proved.argument, instance))
        print(f"time       {proved.seconds:.3f} s")
    return EXIT[Status.INFEASIBLE] if proved.infeasible else 0


def _print_comparison(result: comparing.Comparison, instance: Instance) -> None:
    rows = result.to_list()
    for row in rows:
        if row["kind"] != "rate":
            row["solver"] += " *"
    columns = [("step", "step", ""), ("solver", "solver", ""), ("status", "status", "")]
    columns += [("objective", "objective", ".6f")]
    if any(row.solver.startswith("brb") for row in result.rows):
        columns += [("bound", "lower bound", ".6f")]
    if instance.criterion != criteria.DEFAULT.name:
        columns += [("air_utility", f"air utility ({instance.objective.unit})", ".4g")]
    columns += [("air_wsr", "air WSR", ".3f"), ("violation", "violation", ".1e"), ("iterations", "iters", "")]
    columns += [("evaluations", "evals", ""), ("seconds", "seconds", ".4f"), ("setup_seconds", "set-up", ".4f")]
    print_table(rows, [*columns, ("engine", "engine", "")])
    print("\nObjectives are in nats, rates in bit/s/Hz. The air WSR leaves the fronthaul aside, since selection")
    print("switches no link off yet. It is 0 where the violation exceeds the tolerance.")
    if any(row.kind != "rate" for row in result.rows):
        print("* minimises violation only, and has no part in the verdict.")


def compare(args: Namespace) -> int:
    instance, start = _inputs(args)
    with working("solving the first subproblem") as show:

        def progress(row: comparing.Row) -> None:
            show(f"step {row.step + 1} of {args.steps}: {row.solver} took {row.seconds:.3f} s")

        result = solving.compare(args, instance, start, progress)
    if args.json:
        print_json(result.to_list())
    elif result.rows:
        print(f"{instance!r}\n")
        _print_comparison(result, instance)
    print(result.verdict, file=sys.stderr if args.json else sys.stdout)
    if result.obstacle:
        return EXIT[result.obstacle.status]
    failed = [row for row in result.rows if row.status == Status.FAILED and row.kind != "rate"]
    for row in failed:
        print(f"{row.solver} failed at step {row.step}: {row.message}", file=sys.stderr)
    if result.agree is False or result.undecided or failed:
        return 1
    return EXIT[Status.DECLINED] if result.declined and result.agree is None else 0


def solvers(args: Namespace) -> int:
    with working("loading the solvers"):
        backends = {name: registry.backend_class(name)() for name in registry.backend_names()}
        parts: list[tuple[str, str, Any]] = [
            ("feasibility" if each.feasibility else "rate", name, each) for name, each in backends.items()
        ]
        parts += [("scheme", name, schemes.scheme(name)) for name in schemes.scheme_names()]
    rows = [
        {
            "name": name,
            "kind": kind,
            "about": (inspect.getdoc(getattr(part, "function", part)) or "\n").splitlines()[0],
            "options": options.values_of(part),
        }
        for kind, name, part in [*parts, ("subproblem", "(all)", Parameters())]
    ]
    if args.json:
        print_json(rows)
        return 0
    for row in rows:
        settings = "  ".join(f"{key}={str(value).lower()}" for key, value in row["options"].items())  # type: ignore[attr-defined]
        print(f"{row['name']} [{row['kind']}]\n    {row['about']}\n    {settings or 'no options'}")
    return 0
