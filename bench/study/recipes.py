"""The methods of a study, in a form that can travel to another machine with a user's files."""

import hashlib
import json
import pickle
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cranbench.bench import provenance
from cranbench.bench.study.spec import Entry, Part
from cranbench.problems.errors import InputError, Unavailable, match_name
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.conic import engines
from cranbench.solvers.backends.ipm import Ipm
from cranbench.solvers.common import options, sources
from cranbench.solvers.schemes.interface import Scheme
from cranbench.solvers.schemes.plugins.matlab import MatlabMethod
from cranbench.solvers.schemes.plugins.session import kind_of
from cranbench.solvers.schemes.registry import Method, scheme


@dataclass(frozen=True)
class Recipe:
    """How to build a `Method`.

    Attributes:
        shared: the study's options that suit it. Its own come first.
        files: the user's code that it runs, by the name under which it is asked for. Building fills this in.
        folder: the study's, in which a file that an option names is looked for.
    """

    solver: Entry | None
    scheme: Entry | Scheme | None
    folder: str
    shared: dict[str, Any] = field(default_factory=dict)
    files: dict[str, sources.Sources] = field(default_factory=dict)

    def build(self) -> Method:
        with sources.snapshot(self.files, Path(self.folder)):
            outer, shared = self.scheme, self.shared
            if isinstance(outer, Entry):
                outer = scheme(pickle.loads(outer.function) if outer.function else outer.name, outer.options)
            if self.solver is None:
                return self._with_own(Method.of(None, outer, None, shared))
            cls = registry.backend_class(self.solver.name)
            own, rest = options.partition(cls, self.solver.options)
            inherited, others = options.partition(cls, shared)
            backend = options.build(cls, inherited | own, self.solver.name)
            return self._with_own(Method.of(backend, outer, None, others | rest))

    def _with_own(self, method: Method) -> Method:
        return (
            replace(method, scheme=scheme(method.scheme, self.scheme.options))
            if isinstance(self.scheme, Entry)
            else method
        )

    def subject(self, method: Method) -> Any:
        """The backend that a trial is about."""
        with sources.snapshot(self.files):
            named = self.solver and registry.backend_class(self.solver.name)
        return method.feasibility if getattr(named, "feasibility", False) else method.backend


def recipes(part: Part) -> list[Recipe]:
    """A shared option goes to the methods that have it, and must suit at least one."""
    found, known = [], []
    for outer in part.schemes:
        # A scheme that solves no subproblems runs once, however many solvers there are.
        alone = not Recipe(None, outer, part.folder).build().backends
        for entry in [None] if alone else part.solvers:
            recipe = Recipe(entry or (Entry("alg2") if part.measure == "feasibility" else None), outer, part.folder)
            names = [name for values in recipe.build().options().values() for name in values]
            found.append((recipe, names))
            known += names
    shared = {match_name(key, dict.fromkeys(known), "option"): value for key, value in part.options.items()}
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


def describe(part: Part, recipe: Recipe, local: bool = True) -> tuple[dict[str, Any], dict[str, Any]]:
    """A method's labels, and all that identifies it."""
    method, plain = recipe.build(), replace(recipe, shared={}).build()
    backend = recipe.subject(method)
    if part.measure == "feasibility" and not backend.feasibility:
        raise InputError(f"'{backend.name}' is not a feasibility backend, which the part '{part.name}' measures")
    outer = _scheme_label(part, recipe, plain) if part.measure == "solve" else ""
    solver, shown = "", outer
    if part.measure == "energy":
        shown = "most energy"
    elif method.backends:
        solver = ":".join([options.label(recipe.subject(plain)), *options.changed(plain.parameters)])
        solver = (recipe.solver and recipe.solver.label) or solver
        shown = solver if outer in ("", "joint", solver) and len(part.schemes) == 1 else f"{outer}/{solver}"
        if part.suite and outer:
            # At its defaults a scheme goes by its name alone, as it does among the suite's shipped rates.
            shown = outer if recipe.solver is None else f"{outer}/{solver}"
    function = getattr(recipe.scheme, "function", None)
    plugins = [*map(type, method.backends), *([] if function else method.scheme.plugins())]
    theirs = [*map(provenance.package_code, plugins), *sorted(each.digest for each in recipe.files.values())]
    theirs.append(hashlib.sha256(function).hexdigest()[:12] if function else "")
    settings = method.options()
    names = [method.scheme.name, *(each.name for each in [backend, *method.backends] if method.backends)]
    if part.measure == "energy":
        # Its worker warms no backend up, so no solve may share it.
        names = [part.measure]
    labels = {"method": shown, "scheme": outer, "solver": solver, "options": json.dumps(settings, default=repr)}
    code = "+".join(filter(None, [provenance.core_code(), *theirs]))
    return labels, {"names": names, "options": settings, "code": code} | _planned_engines(method, local)
