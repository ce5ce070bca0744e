"""Expand a study into trials, each with a key that changes whenever its result could."""

import hashlib
import itertools
import json
import math
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cranbench.bench import provenance
from cranbench.bench.study.recipes import Recipe, describe, recipes
from cranbench.bench.study.spec import Part, Study
from cranbench.problems import limits, scenarios
from cranbench.problems.errors import InputError
from cranbench.problems.files import load_instance
from cranbench.problems.instance import Instance
from cranbench.solvers.schemes.plugins.stored import StoredSolutions


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One method on one instance from one start. Its paths are text, which any system can unpickle.

    Attributes:
        labels: the columns that place it in its study. They are not part of `key`.
        series: equal for trials that differ only in the number of RRHs, the file and the seed. The suite's instances
            are too unlike for that, so each is a series of its own.
        record: the best known WSR, of an instance of the suite.
        worker: equal for trials that may share a process.
        engines, auto: the outside programs that it must run on, and which of them `engine=auto` means.
    """

    key: str
    labels: dict[str, Any]
    series: str
    worker: str
    code: str
    engines: list[str]
    auto: str | None
    recipe: Recipe
    part: Part
    file: str | None
    settings: dict[str, Any]
    seed: int
    fingerprint: str | None
    record: float | None

    def instance(self) -> Instance:
        if self.file is None:
            return scenarios.generate(str(self.part.preset), seed=self.seed, **self.settings)
        instance = load_instance(self.file)
        if instance.fingerprint() != self.fingerprint:
            raise InputError(f"{self.file} has changed since the study began")
        return replace(instance, **self.settings)

    def packed(self) -> tuple["Trial", Instance | None]:
        """The trial and its instance, with all that a worker without our files needs."""
        instance, outer = self.instance() if self.file else None, self.recipe.scheme
        if instance is None or not isinstance(outer, StoredSolutions):
            return self, instance
        return replace(
            self, recipe=replace(self.recipe, scheme=outer.loaded(self.labels["instance"], instance))
        ), instance


def _hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=repr).encode()).hexdigest()[:24]


def _sources(part: Part) -> list[tuple[Path | None, str, int, str | None]]:
    """Each file, or the scenario: its path, its name, its number of RRHs and its fingerprint."""
    if part.suite:
        return [(each.file, each.name, each.rrhs, each.fingerprint) for each in part.suite]
    if not part.files:
        return [(None, str(part.preset), 0, None)]
    common = os.path.commonpath([path.parent for path in part.files])
    found: list[tuple[Path | None, str, int, str | None]] = []
    for path in part.files:
        instance = load_instance(path)
        for key in (*part.settings, *part.sweep):
            if getattr(instance, key) is None:
                raise InputError(f"{path} has no '{key}' to set")
        found.append((path, path.relative_to(common).as_posix(), instance.n_rrhs, instance.fingerprint()))
    return found


def _stored(recipe: Recipe, names: list[str], part: Part) -> tuple[Recipe, dict[str, str]]:
    """For a folder of solutions, a recipe that needs no disk, and a hash of the file for each instance."""
    if not isinstance(outer := recipe.build().scheme, StoredSolutions):
        return recipe, {}
    if part.preset:
        raise InputError(f"the solutions in {outer.folder} go by their names, so the study needs 'files'")
    found = {name: provenance.digest([path]) for name in names if (path := outer.file(name))}
    if not found:
        raise InputError(f"{outer.folder} has no solution named like an instance, such as {names[0]}")
    return replace(recipe, scheme=outer), found


def _worker(identity: dict[str, Any]) -> str:
    """The threads count too, since MOSEK fixes them at a process's first solve."""
    threads = [values.get("threads") for part, values in identity["options"].items() if part != "scheme"]
    return _hash([identity["names"][1:] or identity["names"], identity["code"], identity["engines"], threads])


def _trials(part: Part, local: bool) -> list[Trial]:
    instances = _sources(part)
    names = [name for _, name, _, _ in instances]
    methods = [(*_stored(recipe, names, part), *describe(part, recipe, local)) for recipe in recipes(part)]
    shown = [labels["method"] for _, _, labels, _ in methods]
    if twice := {name for name in shown if shown.count(name) > 1}:
        raise InputError(f"the part '{part.name}' lists '{twice.pop()}' twice; drop one or give it a label")
    numerics = {name: provenance.libraries().get(name) for name in ("numpy", "scipy", "numba")}
    terms = [part.measure, part.tol, part.steps, part.finishing, part.target, part.time_limit, part.memory_limit]
    terms += ["bound"] * part.bound + [["lead", part.lead]] * bool(part.lead)
    records = {each.name: each.best_known_wsr for each in part.suite}
    trials, light = [], replace(part, files=[], suite=[], seeds=[], schemes=[])
    for (path, name, rrhs, fingerprint), values in itertools.product(
        instances, itertools.product(*part.sweep.values())
    ):
        swept = dict(zip(part.sweep, values, strict=True))
        settings = part.settings | swept
        drawn = settings if path else vars(scenarios.scenario(name, **settings))
        others = {key: value for key, value in swept.items() if key != "rrhs"}
        for seed, (recipe, stored, labels, identity) in itertools.product(part.seeds, methods):
            limits_used = {"tol": part.tol, "time_limit": None if stored else part.time_limit}
            place = {"part": part.name, "measure": part.measure, "instance": name, "rrhs": drawn.get("rrhs", rrhs)}
            trials.append(
                Trial(
                    key=_hash(
                        [
                            fingerprint or name,
                            drawn,
                            seed,
                            identity,
                            terms,
                            numerics,
                            stored and [name, stored.get(name)],
                        ]
                    ),
                    labels=place | swept | {"seed": seed} | labels | limits_used,
                    series=_hash([part.name, labels["method"], others, part.suite and name]),
                    worker=_worker(identity),
                    engines=identity["engines"],
                    auto=identity["auto"],
                    code=identity["code"],
                    recipe=recipe,
                    part=light,
                    file=str(path) if path else None,
                    settings=settings,
                    seed=seed,
                    fingerprint=fingerprint,
                    record=records.get(name),
                )
            )
    return trials


def plan(study: Study, local: bool = True) -> list[Trial]:
    """Every trial. Whatever is wrong with the study is raised here, before anything runs."""
    sizes = [
        math.prod(map(len, part.sweep.values()))
        * (len(part.files) or len(part.suite) or 1)
        * len(part.seeds)
        * len(part.solvers)
        * len(part.schemes)
        for part in study.parts
    ]
    limits.check_trials(sum(sizes))
    return [trial for part in study.parts for trial in _trials(part, local)]
