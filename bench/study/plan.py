"""Expand a study into trials, each with a key that changes whenever its result could."""

import itertools
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from cranbench.bench import provenance
from cranbench.bench.runner.supervisor import supervise, users_code
from cranbench.bench.store import Labels
from cranbench.bench.study.recipes import Entrant, entrants
from cranbench.bench.study.spec import Part, Study
from cranbench.problems import limits, scenarios
from cranbench.problems.errors import InputError
from cranbench.problems.files import load_instance
from cranbench.problems.instance import Instance
from cranbench.solvers.common.watch import Watch
from cranbench.solvers.schemes.plugins.stored import StoredSolutions


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    """A scenario or an instance file, at one swept point. Its path is text, which any system can unpickle.

    Attributes:
        labels: its columns in the results.
        series: equal for cases that differ only in the number of RRHs and the file. The suite's instances are too
            unlike for that, so each is a series of its own.
        source: the preset's name, or the file's fingerprint.
        settings: the whole scenario, or the powers that replace the file's.
        record: the best known WSR, of an instance of the suite.
        content: of the file, once it is `loaded`.
    """

    labels: dict[str, Any]
    rrhs: int
    series: str
    source: str
    settings: Any
    file: str | None
    record: float | None
    content: Instance | None = None

    def loaded(self) -> "Case":
        if self.file is None:
            return self
        instance = load_instance(self.file)
        if instance.fingerprint() != self.source:
            raise InputError(f"{self.file} has changed since the study began")
        return replace(self, content=replace(instance, **self.settings) if self.settings else instance)

    def instance(self, seed: int) -> Instance:
        return self.content or scenarios.draw(self.source, self.settings, seed)


class Trial(NamedTuple):
    """One method on one instance from one start. `bound` is the key of the trial that proves its instance's bound."""

    key: str
    entrant: Entrant
    case: Case
    seed: int
    bound: str | None = None

    @property
    def labels(self) -> Labels:
        return Labels(self.case.labels, self.seed, self.entrant.labels)

    @property
    def is_row(self) -> bool:
        """The proof of a bound is run and stored like a trial, but is no row of the study."""
        return self.entrant.part.measure != "bound"

    @property
    def series(self) -> tuple[Entrant, str]:
        return self.entrant, self.case.series


def _sources(part: Part) -> list[tuple[Path | None, str, int, str]]:
    """Each file, or the scenario: its path, its name, its number of RRHs and its fingerprint."""
    if part.suite:
        return [(each.file, each.name, each.rrhs, each.fingerprint) for each in part.suite]
    if not part.files:
        return [(None, str(part.preset), 0, str(part.preset))]
    common = os.path.commonpath([path.parent for path in part.files])
    found: list[tuple[Path | None, str, int, str]] = []
    for path in part.files:
        instance = load_instance(path)
        for key in (*part.settings, *part.sweep):
            if getattr(instance, key) is None:
                raise InputError(f"{path} has no '{key}' to set")
        found.append((path, path.relative_to(common).as_posix(), instance.n_rrhs, instance.fingerprint()))
    return found


def _cases(part: Part) -> Iterator[Case]:
    records = {each.name: each.best_known_wsr for each in part.suite}
    points = itertools.product(*part.sweep.values())
    for (path, name, rrhs, source), values in itertools.product(_sources(part), points):
        swept = dict(zip(part.sweep, values, strict=True))
        settings: Any = part.settings | swept
        if path is None:
            settings = scenarios.scenario(name, **settings)
            rrhs = settings.rrhs
        others = [value for key, value in swept.items() if key != "rrhs"]
        yield Case(
            labels={"part": part.name, "measure": part.measure, "instance": name, "rrhs": rrhs} | swept,
            rrhs=rrhs,
            series=repr([others, name if part.suite else None]),
            source=source,
            settings=settings,
            file=str(path) if path else None,
            record=records.get(name),
        )


def _stored(entrant: Entrant, cases: list[Case]) -> dict[str, Any]:
    """For a folder of solutions, what identifies the one for each instance."""
    if not isinstance(outer := entrant.recipe.scheme, StoredSolutions):
        return {}
    if entrant.part.preset:
        raise InputError(f"the solutions in {outer.folder} go by their names, so the study needs 'files'")
    files = {case.labels["instance"]: outer.file(case.labels["instance"]) for case in cases}
    if not any(files.values()):
        raise InputError(f"{outer.folder} has no solution named like an instance, such as {next(iter(files))}")
    return {name: [name, path and provenance.digest([path])] for name, path in files.items()}


def _trials(part: Part, methods: list[Entrant], proofs: set[str]) -> Iterator[Trial]:
    """A key ends in its seed, so that a run of seeds lies together in the store."""
    cases = list(_cases(part))
    prover = methods.pop() if part.bound else None
    stored = [_stored(entrant, cases) for entrant in methods]
    for case in cases:
        problem = [case.source, case.settings if case.file else vars(case.settings)]
        name = case.labels["instance"]
        stems = [
            provenance.short_hash([problem, entrant.identity, solutions.get(name)])
            for entrant, solutions in zip(methods, stored, strict=True)
        ]
        proof = provenance.short_hash([problem, prover.identity]) if prover else ""
        for seed in part.seeds:
            # A file is the same instance for every seed.
            bound = f"{proof}{0 if case.file else seed:08x}" if prover else None
            if prover and bound and bound not in proofs:
                proofs.add(bound)
                yield Trial(bound, prover, case, seed)
            for stem, entrant in zip(stems, methods, strict=True):
                yield Trial(f"{stem}{seed:08x}", entrant, case, seed, bound)


def plan(study: Study, local: bool = True) -> list[Trial]:
    """Every trial, and the proof of each bound. Whatever is wrong with the study is raised before anything runs."""
    sizes = [
        math.prod(map(len, part.sweep.values()))
        * (len(part.files) or len(part.suite) or 1)
        * len(part.seeds)
        * len(part.solvers)
        * len(part.schemes)
        for part in study.parts
    ]
    limits.check_trials(sum(sizes))
    entries = [each for part in study.parts for each in part.schemes + part.solvers if each]
    options = [*(each.options for each in entries), *(part.options for part in study.parts)]
    theirs = users_code([*(each.name for each in entries), *(value for each in options for value in each.values())])
    theirs += [each.name for each in entries if each.function]
    light = [replace(part, files=[], seeds=[]) for part in study.parts]
    methods = supervise(entrants, [light, local], Watch(max(part.time_limit for part in light)), theirs)
    proofs: set[str] = set()
    return [trial for part, own in zip(study.parts, methods, strict=True) for trial in _trials(part, own, proofs)]
