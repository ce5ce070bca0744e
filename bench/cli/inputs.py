"""The instance and the solutions that a command is given, each of which may be one draw of a larger file."""

from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from cranbench.problems import notices, solution_files
from cranbench.problems.audit import Audit, audit, score_set
from cranbench.problems.errors import InputError
from cranbench.problems.files import SetFile, draw_names, open_instances
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.sets import checked_beams
from cranbench.problems.solution_files import open_answers
from cranbench.solvers.schemes.interface import Scheme
from cranbench.solvers.schemes.plugins.stored import StoredAnswers, StoredSolutions


def _opened(args: Namespace) -> Instance | SetFile:
    """Sets `args.draws`, which is None unless the file is a set."""
    opened = open_instances(args.file)
    args.draws = opened.draws if isinstance(opened, SetFile) else None
    count = args.draws or 1
    if args.draw is None and count > 1:
        advice = "pick one with --draw, or give them all to `cranbench run`"
        raise InputError(f"{args.file} is a set of {count} draws: {advice}")
    args.draw = 1 if args.draw is None else args.draw
    if not 1 <= args.draw <= count:
        raise InputError(f"--draw counts from 1 to {count} in {args.file}, but is {args.draw}")
    return opened


def _alone(args: Namespace, opened: Instance | SetFile) -> Instance:
    if isinstance(opened, Instance):
        return opened
    if opened.partition and opened.partition.averaged:
        notices.note(args.file, "this draw is taken alone, so the budgets hold in it, and not on average")
    return opened.read(slice(args.draw - 1, args.draw))[0]


def instance(args: Namespace) -> Instance:
    return _alone(args, _opened(args))


def audited(args: Namespace) -> tuple[Instance, Solution, Audit, bool]:
    """With the audit, and whether that held the budgets on average. It does if the answers are to the whole set."""
    opened = _opened(args)
    if isinstance(opened, SetFile) and opened.partition and opened.partition.averaged:
        setup, draw = divmod(args.draw - 1, opened.partition.draws)
        span = slice(setup * opened.partition.draws, (setup + 1) * opened.partition.draws)
        instances = opened.read(span)
        with suppress(InputError):
            given = open_answers(args.solution, opened.first, opened.draws).read(0, span)
            beams = checked_beams(instances, given["V"], given.get("U"))
            own = Solution(**{key: values[draw] for key, values in beams.items()})
            return instances[draw], own, score_set(instances, beams)[draw], True
    network = _alone(args, opened)
    own = solution(args, args.solution, network)
    return network, own, audit(network, own), False


def solution(args: Namespace, path: Path, network: Instance) -> Solution:
    """From a file of its own, or from the answers to the whole set."""
    if args.draws is None:
        return solution_files.load_solution(path, network)
    try:
        answers = open_answers(path, network, args.draws)
    except InputError as error:
        try:
            return solution_files.load_solution(path, network)
        except InputError as other:
            alone = "" if str(other) == str(error) else f". As one solution: {str(other).removeprefix(f'{path}: ')}"
            raise InputError(f"{error}{alone}") from None
    beams = answers.read(0, slice(args.draw - 1, args.draw))
    return Solution(**{key: values[0] for key, values in beams.items()})


def with_stored(args: Namespace, scheme: Scheme, network: Instance) -> Scheme:
    """`scheme`, with the solution for that instance read in if it is stored ones."""
    if isinstance(scheme, StoredSolutions):
        return scheme.loaded(draw_names(args.draws)[args.draw - 1] if args.draws else args.file.name, network)
    if isinstance(scheme, StoredAnswers):
        found = solution(args, Path(scheme.path), network)
        return replace(scheme, beams={"V": found.V[None]} | ({} if found.U is None else {"U": found.U[None]}))
    return scheme
