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
from cranbench.bench.study.spec import Entry, Part, Study
from cranbench.problems import limits, scenarios
from cranbench.problems.errors import InputError, match_name
from cranbench.problems.files import load_instance
from cranbench.problems.instance import Instance
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.conic import engines
from cranbench.solvers.backends.ipm import Ipm
from cranbench.solvers.common import options
from cranbench.solvers.schemes.registry import Method


@dataclass(frozen=True)
class Recipe:
    """How to build a `Method`, in a form that can travel to another machine with a user's file."""

    solver: Entry | None
    scheme: str | None
    shared: dict[str, Any]
    source: bytes | None = None

    def build(self) -> Method:
        if self.solver is None:
            return Method.of(None, self.scheme, None, self.shared)
        cls = registry.backend_class(self.solver.name, self.source)
        own, rest = options.partition(cls, self.solver.options)
        inherited, others = options.partition(cls, self.shared)
        backend = options.build(cls, inherited | own, self.solver.name)
        return Method.of(backend, self.scheme, None, others | rest)


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One method on one instance from one start.

    Attributes:
        labels: the columns that place it in its study. They are not part of `key`.
        series: equal for trials that differ only in the number of RRHs, the file and the seed.
        worker: equal for trials that may share a process.
    """

    key: str
    labels: dict[str, Any]
    series: str
    worker: str
    code: str
    recipe: Recipe
    part: Part
    file: Path | None
    settings: dict[str, Any]
    seed: int
    fingerprint: str | None

    def instance(self) -> Instance:
        if self.file is None:
            return scenarios.generate(str(self.part.preset), seed=self.seed, **self.settings)
        instance = load_instance(self.file)
        if instance.fingerprint() != self.fingerprint:
            raise InputError(f"{self.file} has changed since the study began")
        return replace(instance, **self.settings)


def _hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=repr).encode()).hexdigest()[:24]


def _recipes(part: Part) -> list[Recipe]:
    """A shared option goes to the methods that have it, and must suit at least one."""
    recipes, known = [], []
    for scheme, entry in itertools.product(part.schemes, part.solvers):
        if entry is None and part.measure == "feasibility":
            entry = Entry("alg2")
        recipe = Recipe(entry, scheme, {})
        names = [name for values in recipe.build().options().values() for name in values]
        source = Path(entry.name).read_bytes() if entry and registry.is_file(entry.name) else None
        recipes.append((replace(recipe, source=source), names))
        known += names
    shared = {match_name(key, dict.fromkeys(known), "option"): value for key, value in part.options.items()}
    return [replace(recipe, shared={k: v for k, v in shared.items() if k in names}) for recipe, names in recipes]


def subject(recipe: Recipe, method: Method) -> Any:
    """The backend that a trial is about."""
    named = recipe.solver and registry.backend_class(recipe.solver.name, recipe.source)
    return method.feasibility if getattr(named, "feasibility", False) else method.backend


def _describe(part: Part, recipe: Recipe) -> tuple[dict[str, Any], dict[str, Any]]:
    """A method's labels, and all that identifies it."""
    method, plain = recipe.build(), replace(recipe, shared={}).build()
    backend = subject(recipe, method)
    if part.measure == "feasibility" and not backend.feasibility:
        raise InputError(f"'{backend.name}' is not a feasibility backend, which the part '{part.name}' measures")
    used = [method.backend, method.feasibility]
    engine = [engines.describe(engines.resolve(each.engine)) for each in used if isinstance(each, Ipm)]
    solver = ":".join([options.label(subject(recipe, plain)), *options.changed(plain.parameters)])
    solver = (recipe.solver and recipe.solver.label) or solver
    scheme = options.label(plain.scheme) if part.measure == "solve" else ""
    shown = solver if scheme in ("", "joint", solver) and len(part.schemes) == 1 else f"{scheme}/{solver}"
    code = "+".join(filter(None, [provenance.core_code(), *(provenance.backend_code(type(each)) for each in used)]))
    settings = method.options()
    names = [method.scheme.name, backend.name, *(each.name for each in used)]
    labels = {"method": shown, "scheme": scheme, "solver": solver, "options": json.dumps(settings, default=repr)}
    return labels, {"names": names, "options": settings, "code": code, "engines": engine}


def _sources(part: Part) -> list[tuple[Path | None, str, int, str | None]]:
    """Each file, or the scenario: its path, its name, its number of RRHs and its fingerprint."""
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


def _trials(part: Part) -> list[Trial]:
    methods = [(recipe, *_describe(part, recipe)) for recipe in _recipes(part)]
    shown = [labels["method"] for _, labels, _ in methods]
    if twice := {name for name in shown if shown.count(name) > 1}:
        raise InputError(f"the part '{part.name}' lists '{twice.pop()}' twice; drop one or give it a label")
    numerics = {name: provenance.libraries().get(name) for name in ("numpy", "scipy", "numba")}
    terms = [part.measure, part.tol, part.steps, part.finishing, part.target, part.time_limit, part.memory_limit]
    trials, light = [], replace(part, files=[], seeds=[])
    for (path, name, rrhs, fingerprint), values in itertools.product(
        _sources(part), itertools.product(*part.sweep.values())
    ):
        swept = dict(zip(part.sweep, values, strict=True))
        settings = part.settings | swept
        drawn = settings if path else vars(scenarios.scenario(name, **settings))
        others = {key: value for key, value in swept.items() if key != "rrhs"}
        for seed, (recipe, labels, identity) in itertools.product(part.seeds, methods):
            place = {"part": part.name, "measure": part.measure, "instance": name, "rrhs": drawn.get("rrhs", rrhs)}
            trials.append(
                Trial(
                    key=_hash([fingerprint or name, drawn, seed, identity, terms, numerics]),
                    labels=place | swept | {"seed": seed} | labels | {"tol": part.tol, "time_limit": part.time_limit},
                    series=_hash([part.name, labels["method"], others]),
                    worker=_hash([identity["names"][1:], identity["code"], identity["engines"]]),
                    code=identity["code"],
                    recipe=recipe,
                    part=light,
                    file=path,
                    settings=settings,
                    seed=seed,
                    fingerprint=fingerprint,
                )
            )
    return trials


def plan(study: Study) -> list[Trial]:
    """Every trial. Whatever is wrong with the study is raised here, before anything runs."""
    sizes = [
        math.prod(map(len, part.sweep.values()))
        * (len(part.files) or 1)
        * len(part.seeds)
        * len(part.solvers)
        * len(part.schemes)
        for part in study.parts
    ]
    limits.check_trials(sum(sizes))
    return [trial for part in study.parts for trial in _trials(part)]
