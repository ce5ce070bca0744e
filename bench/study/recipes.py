"""The methods of a study, in a form that can travel to another machine with a user's files."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cranbench.bench import provenance
from cranbench.bench.runner.metrics import Metric
from cranbench.bench.study import sweeps
from cranbench.bench.study.data import Data
from cranbench.bench.study.parts import SOLVERS_OF_A_SET, Entry, Part
from cranbench.problems.errors import InputError, Unavailable
from cranbench.problems.instance import Instance
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.conic import engines
from cranbench.solvers.backends.ipm import Ipm
from cranbench.solvers.common import options, sources, user_modules
from cranbench.solvers.common.watch import Watch
from cranbench.solvers.schemes.interface import Scheme, never
from cranbench.solvers.schemes.plugins.matlab import MatlabMethod
from cranbench.solvers.schemes.plugins.session import kind_of
from cranbench.solvers.schemes.plugins.stored import Stored
from cranbench.solvers.schemes.registry import Method, scheme
from cranbench.solvers.schemes.unicast_batches import UnicastScheme

UNSOLVED = {"energy": "most energy", "bound": "the bound"}
"""The measures that run no method, and what stands in its place."""


@dataclass(frozen=True)
class Recipe:
    """How to build a `Method`.

    Attributes:
        shared: the study's options that suit it. Its own come first.
        files: the user's code that it runs, by the name under which it is asked for. Building fills this in.
        folder: the study's, in which a file that an option names is looked for.
        kept: the code that a folder of results holds. It comes before the files on disk.
    """

    solver: Entry | None
    scheme: Entry | Scheme | None
    folder: str
    shared: dict[str, Any] = field(default_factory=dict)
    files: dict[str, sources.Sources] = field(default_factory=dict)
    kept: dict[str, sources.Sources] = field(default_factory=dict)

    @property
    def function(self) -> Any:
        return self.scheme.function if isinstance(self.scheme, Entry) else None

    def build(self) -> Method:
        with sources.snapshot(self.files, Path(self.folder), self.kept):
            outer, shared = self.scheme, self.shared
            if isinstance(outer, Entry):
                outer = scheme(outer.function.load() if outer.function else outer.name, outer.options)
            if self.solver is None:
                return self._with_own(Method.of(None, outer, None, shared))
            cls = registry.backend_class(self.solver.name)
            own, rest = options.partition(cls, self.solver.options)
            inherited, others = options.partition(cls, shared)
            backend = options.build(cls, inherited | own, self.solver.name)
            return self._with_own(Method.of(backend, outer, None, others | rest))

    def _with_own(self, method: Method) -> Method:
        if not isinstance(self.scheme, Entry):
            return method
        return replace(method, scheme=scheme(method.scheme, self.scheme.options))

    def metrics(self, part: Part) -> list[Metric]:
        if not part.metrics:
            return []
        with sources.snapshot(self.files, Path(self.folder), self.kept):
            return [Metric.of(entry) for entry in part.metrics]

    def subject(self, method: Method) -> Any:
        """The backend that a trial is about."""
        if self.solver is None:
            return method.backend
        with sources.snapshot(self.files):
            return method.feasibility if registry.backend_class(self.solver.name).feasibility else method.backend


@dataclass(frozen=True, eq=False, kw_only=True)
class Entrant:
    """One method in one part of a study.

    Attributes:
        labels: its columns in the results.
        swept: its point in the part's sweep of options, as columns of a trial's place.
        identity: a hash of all else about it that can change a result.
        worker: equal for those that may share a process.
        engines, auto: the outside programs that it must run on, and which of them `engine=auto` means.
        data: the files that its code reads.
    """

    recipe: Recipe
    part: Part
    labels: dict[str, Any]
    swept: dict[str, Any] = field(default_factory=dict)
    identity: str
    worker: str
    code: str
    engines: list[str]
    auto: str | None
    takes_batches: Callable[[Instance], bool]
    data: tuple[Data, ...] = ()

    def reading(self, data: tuple[Data, ...], digest: str) -> "Entrant":
        """With its `data`, whose `digest` then counts as that of more code."""
        if not digest:
            return replace(self, data=data)
        return replace(
            self,
            data=data,
            code=f"{self.code}+{digest}",
            labels=self.labels | {"user_code": f"{self.labels['user_code']}+{digest}"},
            identity=provenance.short_hash([self.identity, digest]),
            worker=provenance.short_hash([self.worker, digest]),
        )


def _solvers(part: Part, plain: Method) -> list[Entry | None]:
    """A scheme that solves no subproblems runs once. So does one that is a backend too, unless solvers are named."""
    unnamed = [each and each.name for each in part.solvers] == SOLVERS_OF_A_SET
    once = not plain.backends or (unnamed and plain.scheme.solver == plain.scheme.name)
    return [None] if once else part.solvers


def _recipes(part: Part, watch: Watch) -> list[Recipe]:
    """A shared option goes to the methods that have it, and must suit at least one."""
    found, known = [], []
    for outer in part.schemes:
        watch.announce(outer.name if outer else "", None)
        for entry in _solvers(part, Recipe(None, outer, part.folder, kept=part.code).build()):
            watch.announce(entry.name if entry else "", None)
            usual = Entry("alg2") if part.measure == "feasibility" else None
            recipe = Recipe(entry or usual, outer, part.folder, kept=part.code)
            names = [name for values in recipe.build().options().values() for name in values]
            found.append((recipe, names))
            known += names
    shared = {sweeps.option_named(key, known): value for key, value in part.options.items()}
    return [replace(recipe, shared={k: v for k, v in shared.items() if k in names}) for recipe, names in found]


def _scheme_label(part: Part, recipe: Recipe, plain: Method) -> str:
    """Two files of one name are told apart by their folders."""
    entry, label = recipe.scheme, options.label(plain.scheme)
    if not isinstance(entry, Entry) or entry.label:
        return getattr(entry, "label", None) or label
    path = Path(entry.name)
    twins = [each for each in part.schemes if each and each.name != entry.name and Path(each.name).name == path.name]
    return f"{path.parent.name}/{label}" if twins and path.parent.name else label


def _conic(method: Method) -> list[Ipm]:
    return [each for each in [*method.backends, *method.scheme.plugins()] if isinstance(each, Ipm)]


def engines_of(method: Method) -> list[str]:
    """The outside programs that `method` would run on this machine."""
    if isinstance(method.scheme, MatlabMethod):
        return [kind_of(method.scheme.program)]
    return [engines.describe(engines.resolve(each.engine)) for each in _conic(method)]


def _planned_engines(method: Method, local: bool) -> dict[str, Any]:
    """Those, and what `auto` stands for. A cluster's workers may have a program or licence that we lack."""
    asked = {each.engine for each in _conic(method)}
    if local and "mosek" in asked and (obstacle := engines.mosek_obstacle()):
        raise Unavailable(obstacle)
    try:
        return {"engines": engines_of(method), "auto": engines.resolve("auto") if "auto" in asked else None}
    except Unavailable:
        if local or asked:
            raise
        return {"engines": [], "auto": None}


def _names(part: Part, recipe: Recipe, plain: Method) -> dict[str, str]:
    """`plain` is the method without the study's shared options."""
    outer = _scheme_label(part, recipe, plain) if part.measure == "solve" else ""
    solver, shown = "", outer
    if part.measure in UNSOLVED:
        shown = UNSOLVED[part.measure]
    elif plain.backends:
        solver = ":".join([options.label(recipe.subject(plain)), *options.changed(plain.parameters)])
        solver = (recipe.solver and recipe.solver.label) or solver
        shown = solver if outer in ("", "joint", solver) and len(part.schemes) == 1 else f"{outer}/{solver}"
        if outer and (part.suite or recipe.solver not in part.solvers):
            # At its defaults a scheme goes by its name alone, as it does among the suite's shipped rates.
            shown = outer if recipe.solver is None else f"{outer}/{solver}"
    return {"method": shown, "scheme": outer, "solver": solver}


def _unlabelled(entry: Any) -> Any:
    return replace(entry, label=None) if isinstance(entry, Entry) else entry


def _labels(part: Part, recipe: Recipe, method: Method, code: str) -> dict[str, Any]:
    """The `plain_` names are those that it would have without its labels. They say who it is."""
    plain = replace(recipe, shared={}).build()
    bare = replace(recipe, solver=_unlabelled(recipe.solver), scheme=_unlabelled(recipe.scheme))
    labels: dict[str, Any] = _names(part, recipe, plain)
    labels |= {f"plain_{key}": name for key, name in _names(part, bare, plain).items()}
    labels["options"] = json.dumps(method.options(), default=repr)
    labels["user_code"] = code.partition("+")[2]
    return labels | {"tol": part.tol, "time_limit": part.time_limit if method.scheme.timed else None}


def _entrant(part: Part, recipe: Recipe, local: bool) -> Entrant:
    method = recipe.build()
    backend = recipe.subject(method)
    settings = method.options()
    programs = _planned_engines(method, local)
    if part.measure == "feasibility" and not backend.feasibility:
        raise InputError(f"'{backend.name}' is not a feasibility backend, which the part '{part.name}' measures")
    plugins = [*map(type, method.backends), *([] if recipe.function else method.scheme.plugins())]
    theirs = [*map(provenance.package_code, plugins), *sorted(each.digest for each in recipe.files.values())]
    code = "+".join(filter(None, [provenance.core_code(), *theirs, recipe.function and recipe.function.digest]))
    names = [method.scheme.name, *(each.name for each in [backend, *method.backends] if method.backends)]
    if part.measure in UNSOLVED:
        # Its worker warms no backend up, so no solve may share it.
        names = [part.measure]
    terms: list[Any] = [part.measure, [provenance.libraries().get(name) for name in ("numpy", "scipy", "numba")]]
    if part.measure != "bound":
        terms += [part.tol, part.lead, part.steps, part.finishing, part.target, part.bound]
        terms += [part.time_limit, part.memory_limit]
    if part.measure == "subproblem":
        terms += [part.finest_tol]
    # Solutions are not stored, so a changed metric needs its trials again.
    metrics = [metric.digest for metric in recipe.metrics(part)]
    # MOSEK fixes its threads at a process's first solve.
    threads = [getattr(each, "threads", None) for each in method.backends]
    # These load nothing beyond NumPy, and on a small set starting a process takes longer than all their work.
    loads = ["numpy"] if isinstance(method.scheme, UnicastScheme | Stored) else names[1:] or names
    return Entrant(
        recipe=replace(recipe, scheme=method.scheme if isinstance(method.scheme, Stored) else recipe.scheme, kept={}),
        part=replace(part, suite=[], schemes=[], code={}),
        labels=_labels(part, recipe, method, code),
        identity=provenance.short_hash([names, settings, code, programs, terms, metrics]),
        worker=provenance.short_hash([loads, code, programs["engines"], threads, metrics]),
        code=code,
        takes_batches=method.scheme.takes_batches if part.measure == "solve" else never,
        **programs,
    )


def _at_point(part: Part, point: dict[str, Any], watch: Watch, local: bool) -> list[Entrant]:
    """The methods, with these values of the swept options."""
    given = {key: value for key, value in point.items() if key != "tol"}
    part = replace(part, tol=point.get("tol", part.tol), options=part.options | given)
    swept = {sweeps.column(key): sweeps.shown(value) for key, value in point.items()}
    own = [replace(_entrant(part, recipe, local), swept=swept) for recipe in _recipes(part, watch)]
    shown = [each.labels["method"] for each in own]
    if twice := {name for name in shown if shown.count(name) > 1}:
        raise InputError(f"the part '{part.name}' lists '{twice.pop()}' twice; drop one or give it a label")
    return own


def _note_lacking(points: list[Entrant]) -> None:
    """Label one method, at all points, with the swept options that it lacks or has a value of its own for."""
    lacking = []
    for name in points[0].swept:
        others = [tuple(value for key, value in each.swept.items() if key != name) for each in points]
        trials = {(rest, each.identity) for rest, each in zip(others, points, strict=True)}
        if len(points) > len(set(others)) == len(trials):
            lacking.append(name)
    if lacking:
        for each in points:
            each.labels["lacks"] = " ".join(lacking)


def entrants(watch: Watch, parts: list[Part], local: bool) -> list[list[Entrant]]:
    """The methods of each part, at each point of its swept options. One with bounds has their prover at the end."""
    # Several methods are loaded here, and none may see another's modules.
    user_modules.resident = False
    every = []
    for part in parts:
        by_point = [_at_point(part, point, watch, local) for point in part.points(part.swept_options)]
        for points in zip(*by_point, strict=True):
            _note_lacking(list(points))
        own = [each for methods in by_point for each in methods]
        if part.bound:
            own.append(_entrant(replace(part, measure="bound", metrics=[]), Recipe(None, None, part.folder), local))
        every.append(own)
    return every
