"""Find the stored solutions for the trials of a study, in a folder or in a file of answers."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cranbench.bench import provenance
from cranbench.bench.store import AVERAGED
from cranbench.bench.study.cases import Case
from cranbench.bench.study.recipes import Entrant
from cranbench.problems import notices
from cranbench.problems.errors import InputError
from cranbench.problems.files import draw_names
from cranbench.problems.solution_files import open_answers
from cranbench.solvers.schemes.interface import Scheme
from cranbench.solvers.schemes.plugins.stored import StoredAnswers, StoredSolutions


class Solutions(NamedTuple):
    """`digest` changes with the solutions. `load` is given the trial's instance, and reads them into the scheme."""

    digest: str
    load: Callable[[Any], Scheme]


Finder = Callable[[Case, range | None], Solutions]


def _in_folder(folder: StoredSolutions, cases: list[Case]) -> Finder:
    if any(case.file is None for case in cases):
        raise InputError(f"the solutions in {folder.path} go by their names, so the study needs 'files'")
    if len({case.file for case in cases if case.set_file}) > 1:
        raise InputError(f"the solutions in {folder.path} go by the numbers of draws, so a part may have only one set")
    # A draw of a set goes by the name that it has in an imported folder.
    names = {
        case.file: draw_names(case.set_file.draws) if case.set_file else [case.labels["instance"]]
        for case in cases
        if not case.point
    }
    files = {name: folder.file(name) for own in names.values() for name in own}
    if not any(files.values()):
        raise InputError(f"{folder.path} has no solution named like an instance, such as {next(iter(files))}")
    digests = {name: provenance.short_hash([name, path and provenance.digest([path])]) for name, path in files.items()}

    def find(case: Case, draws: range | None) -> Solutions:
        if draws and case.labels.get(AVERAGED):
            own = names[case.file][draws.start : draws.stop]
            return Solutions(
                provenance.short_hash([digests[name] for name in own]), partial(folder.loaded_together, own)
            )
        name = names[case.file][draws.start if draws else 0]
        return Solutions(digests[name], partial(folder.loaded, name))

    return find


def _in_file(scheme: StoredAnswers, cases: list[Case], points: int) -> Finder:
    if cases[0].file is None or len(cases) > points:
        raise InputError(f"{scheme.path} holds the answers to one set, so the study must be over that one file")
    if drawn := cases[0].set_file:
        answers = open_answers(scheme.path, drawn.first, drawn.draws, points)
    else:
        answers = open_answers(scheme.path, cases[0].loaded().instance(0), 1, points)
    if points > 1 and not answers.swept:
        advice = f"for answers of their own, give V a first axis of length {points}"
        notices.warn(scheme.path, f"the same answers are scored at every point of the sweep; {advice}")

    def find(case: Case, draws: range | None) -> Solutions:
        draws = draws or range(1)
        read = partial(answers.read, case.point, slice(draws.start, draws.stop))
        digest = hashlib.sha256()
        for values in read().values():
            digest.update(values.dtype.str.encode())
            digest.update(np.ascontiguousarray(values).data)
        return Solutions(digest.hexdigest()[:16], lambda _: replace(scheme, beams=read()))

    return find


def finder(entrant: Entrant, cases: list[Case]) -> Finder | None:
    """None for a method that runs."""
    scheme = entrant.recipe.scheme
    if isinstance(scheme, StoredAnswers):
        return _in_file(scheme, cases, math.prod(map(len, entrant.part.sweep.values())))
    return _in_folder(scheme, cases) if isinstance(scheme, StoredSolutions) else None
