"""The command that writes a subproblem, and scores an answer to it."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from cranbench.bench.cli import inputs
from cranbench.bench.cli.instances import EXIT
from cranbench.bench.cli.output import cell, print_either, working
from cranbench.bench.posing import pose
from cranbench.bench.trajectory import Posed
from cranbench.bench.turns import within
from cranbench.problems.errors import InputError
from cranbench.problems.instance import Instance
from cranbench.problems.subproblem_files import load_answer, save_subproblem
from cranbench.problems.subproblems import FeasibilitySubproblem, RateSubproblem
from cranbench.problems.writing import check_writable, refuse_overwriting
from cranbench.solvers.backends.ipm import Ipm
from cranbench.solvers.common.options import split_pairs
from cranbench.solvers.common.threads import single_thread
from cranbench.solvers.schemes.interface import Stop
from cranbench.solvers.schemes.registry import check_fit, check_limits

Problem = RateSubproblem | FeasibilitySubproblem
FORMS = {"optimum": ".8g", "objective": ".8g", "gap": ".1e", "violation": ".1e"}


def _cone_programme(problem: Problem, instance: Instance) -> Any:
    from cranbench.solvers.backends.conic.cbf import ConeProgramme

    check_fit(instance, Ipm())
    return ConeProgramme(problem)


def _check_target(args: Namespace) -> None:
    if args.out.suffix.lower() not in (".npz", ".mat", ".cbf"):
        raise InputError(f"cannot tell the format of {args.out}: end its name in .npz, .mat or .cbf")
    for source in filter(None, (args.file, args.start, args.score)):
        refuse_overwriting(args.out, source)
    check_writable(args.out)


def _write(path: Path, problem: Problem, instance: Instance) -> None:
    if path.suffix.lower() == ".cbf":
        _cone_programme(problem, instance).write(path)
    else:
        save_subproblem(path, problem)


def _facts(args: Namespace, problem: Problem, instance: Instance) -> dict[str, Any]:
    """A feasibility subproblem has no reference optimum. An answer to it passes if it leaves no shortfall."""
    facts: dict[str, Any] = {"status": "posed", "file": args.out and str(args.out), "stage": args.stage}
    facts |= {"step": args.step, "seed": args.seed, **dict.fromkeys(FORMS)}
    posed = Posed(args.step, args.stage, problem, args.tol, None) if isinstance(problem, RateSubproblem) else None
    if posed:
        facts["optimum"] = posed.bound
    if args.score:
        score = problem.score(load_answer(args.score, problem, lambda x: _cone_programme(problem, instance).point(x)))
        gap = abs(posed.gap(score.objective)) if posed else None
        solved = within(score.violation, args.tol) and within(gap or 0.0, args.tol)
        facts |= {"objective": score.objective, "gap": gap, "violation": score.violation}
        facts["status"] = "converged" if solved else "failed"
    return facts


def subproblem(args: Namespace) -> int:
    if not (args.out or args.score):
        raise InputError("give --out FILE to write the subproblem, or --score ANSWER to score an answer to it")
    check_limits(args.tol, args.seed)
    if args.out:
        _check_target(args)
    instance = inputs.instance(args)
    start = inputs.solution(args, args.start, instance) if args.start else None
    try:
        with working(f"going to step {args.step} of {args.stage}"), single_thread():
            problem = pose(instance, args.step, args.seed, args.stage, start, split_pairs(args.option))
            if args.out:
                _write(args.out, problem, instance)
            facts = _facts(args, problem, instance)
    except Stop as stop:
        print_either(args.json, {"status": stop.status, "message": str(stop)}, f"{stop.status}: {stop}")
        return EXIT.get(stop.status, 1)
    lines = [f"wrote {args.out}: step {args.step} of {args.stage}"] if args.out else []
    lines += [f"{key:<10} {cell(facts[key], form)}" for key, form in FORMS.items() if facts[key] is not None]
    if args.score:
        lines.append(f"status     {facts['status']}, at a tolerance of {args.tol:g}")
    print_either(args.json, facts, "\n".join(lines))
    return int(facts["status"] == "failed")
