"""Expand a study into trials, each with a key that changes whenever its result could."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from cranbench.bench import provenance
from cranbench.bench.runner.supervisor import supervise, users_code
from cranbench.bench.store import AVERAGED, DRAWS_EACH, Labels
from cranbench.bench.study import stored
from cranbench.bench.study.cases import Case, cases
from cranbench.bench.study.data.history import History
from cranbench.bench.study.parts import Part, Study
from cranbench.bench.study.recipes import Entrant, entrants
from cranbench.problems import goal, limits
from cranbench.problems.sets import InstanceSet
from cranbench.solvers.common.watch import Watch


class Trial(NamedTuple):
    """One method on one instance from one start, or on a batch of a set's draws, each of which is a row.

    Attributes:
        bounds: the keys of the trials that prove its instances' bounds.
        draws: of the case's set.
        solutions: where the method is stored ones.
        repeat: whether it only stands for an earlier trial, at another value of an option that its method lacks.
    """

    key: str
    entrant: Entrant
    case: Case
    seed: int
    bounds: tuple[str, ...] = ()
    draws: range | None = None
    batched: bool = False
    solutions: stored.Solutions | None = None
    repeat: bool = False

    @property
    def labels(self) -> Labels:
        draw = None if self.draws is None else self.draws.start
        place = self.case.labels | self.entrant.swept if self.entrant.swept else self.case.labels
        return Labels(place, self.seed, self.entrant.labels, draw, self.rows if self.batched else None)

    @property
    def rows(self) -> int:
        """The proof of a bound is run and stored like a trial, but is no row of the study."""
        if self.entrant.part.measure == "bound":
            return 0
        return 1 if self.draws is None else len(self.draws)

    @property
    def series(self) -> tuple[Entrant, str]:
        return self.entrant, self.case.series


def _cut(batch: range | None, size: int = 1) -> list[range | None]:
    return [None] if batch is None else [range(draw, draw + size) for draw in batch[::size]]


def _key(stem: str, seed: int, draws: range | None) -> str:
    """The seed and the draw come last, so that a run of them lies together in the store."""
    return f"{stem}{seed:08x}" if draws is None else f"{stem}{seed:08x}-{draws.start:05x}"


def _in_batches(case: Case, methods: list[Entrant]) -> list[bool]:
    """Which methods take the draws of a set many at a time, as the study's settings leave them."""
    if case.set_file is None:
        return [False] * len(methods)
    first = goal.changed(InstanceSet.of(case.set_file.first), case.settings).first
    return [entrant.takes_batches(first) for entrant in methods]


def _trials(part: Part, methods: list[Entrant], every: list[Case], proofs: set[str]) -> Iterator[Trial]:
    prover = methods.pop() if part.bound else None
    firsts: dict[tuple[str, str], Entrant] = {}
    for entrant in methods:
        firsts.setdefault((entrant.labels["method"], entrant.identity), entrant)
    repeats = set(methods) - set(firsts.values())
    finders = [stored.finder(entrant, every) for entrant in methods]
    in_batches = {case: _in_batches(case, methods) for case in every}
    sources = [(case, batch, source) for case in every for batch, source in case.sources.items()]
    for case, batch, source in sources:
        problem = [source, case.settings if case.file else vars(case.settings)]
        stems = [provenance.short_hash([problem, entrant.identity]) for entrant in methods]
        batched = in_batches[case]
        proof = provenance.short_hash([problem, prover.identity]) if prover else ""
        singles = _cut(batch) if prover or not all(batched) else []
        # No draw can be judged alone by an average budget, so a trial is then at least a set-up.
        by_setup = part.measure == "solve" and case.labels.get(AVERAGED, False)
        smallest = _cut(batch, case.labels[DRAWS_EACH]) if by_setup else singles
        for seed in part.seeds:
            # A file is the same instance for every seed.
            drawn_by = 0 if case.file else seed
            bounds = {draws: _key(proof, drawn_by, draws) for draws in singles} if prover else {}
            for draws, key in bounds.items():
                if prover and key not in proofs:
                    proofs.add(key)
                    yield Trial(key, prover, case, seed, (), draws)
            for entrant, stem, together, find in zip(methods, stems, batched, finders, strict=True):
                for draws in [batch] if together else smallest:
                    found = find(case, draws) if find else None
                    key = _key(stem, seed, draws) + (found.digest if found else "")
                    needed = tuple(bounds[each] for each in _cut(draws)) if bounds else ()
                    repeat = entrant in repeats
                    yield Trial(key, entrant, case, seed, needed, draws, together or by_setup, found, repeat)


def plan(study: Study, local: bool = True, history: History | None = None) -> list[Trial]:
    """Every trial, and the proof of each bound. Whatever is wrong with the study is raised before anything runs."""
    at_least = [len(part.seeds) * math.prod(map(len, part.sweep.values())) for part in study.parts]
    limits.check_trials(sum(at_least))
    every = [list(cases(part)) for part in study.parts]
    entries = [each for part in study.parts for each in part.schemes + part.solvers + part.metrics if each]
    options = [*(each.options for each in entries), *(part.options for part in study.parts)]
    values = [value for each in options for value in each.values()]
    values += [value for part in study.parts for key in part.swept_options for value in part.sweep[key]]
    theirs = users_code([*(each.name for each in entries), *values])
    theirs += [each.name for each in entries if each.function]
    light = [replace(part, files=[], seeds=[]) for part in study.parts]
    methods = supervise(entrants, [light, local], Watch(max(part.time_limit for part in light)), theirs)
    if history:
        methods = history.with_data(methods)
    sizes = [
        sum(case.labels.get("draws", 1) for case in own) * len(part.seeds) * (len(runners) - part.bound)
        for part, runners, own in zip(study.parts, methods, every, strict=True)
    ]
    limits.check_trials(sum(sizes))
    proofs: set[str] = set()
    return [trial for each in zip(study.parts, methods, every, strict=True) for trial in _trials(*each, proofs)]
