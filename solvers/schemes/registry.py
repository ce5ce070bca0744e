"""Find a scheme by name, and put it together with its backends and options as a `Method`."""

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from cranbench.problems import limits
from cranbench.problems.errors import InputError, match_name, plain_name
from cranbench.problems.instance import Instance, as_known
from cranbench.problems.solution_files import Precoders
from cranbench.problems.subproblems import Parameters
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.dual.backend import DualBackend
from cranbench.solvers.backends.interface import Backend, require_cover
from cranbench.solvers.common import kernels, options, sources, user_modules
from cranbench.solvers.common.discovery import discover
from cranbench.solvers.schemes.interface import Scheme
from cranbench.solvers.schemes.plugins.matlab import MatlabMethod
from cranbench.solvers.schemes.plugins.python import PythonMethod
from cranbench.solvers.schemes.plugins.stored import StoredAnswers, StoredSolutions

ENTRY_POINTS = "cranbench.schemes"
LATER_NAMES = frozenset({"mrt", "zf", "mmse", "greedy-zf"})
"""Built-in names that a user's entry point or folder of solutions may have had first, and so keeps."""
SchemeLike = str | os.PathLike[str] | Scheme | Precoders | Callable[..., Any]


def schemes() -> dict[str, type]:
    """The built-in ones."""
    return discover("cranbench.solvers.schemes", Scheme) | discover("cranbench.solvers.schemes.rivals", Scheme)


def scheme_names() -> list[str]:
    return list(dict.fromkeys([*schemes(), *entry_points(group=ENTRY_POINTS).names]))


def is_path(name: str, folder: Path = Path()) -> bool:
    """Whether `name` is a method's file, or stored solutions. A scheme's name wins over a folder's."""
    if name.lower().endswith((".py", ".m", ".npz", ".mat", ".npy")) or "/" in name or "\\" in name:
        return True
    is_folder = bool(name) and (folder / name).is_dir()
    if is_folder and plain_name(name) in map(plain_name, LATER_NAMES):
        return any(path.suffix.lower() in (".npz", ".mat") for path in (folder / name).iterdir())
    return is_folder and plain_name(name) not in map(plain_name, scheme_names())


def is_scheme(spec: Any) -> bool:
    """Whether `spec` can only stand for a scheme, and not for a backend."""
    if not isinstance(spec, str):
        return isinstance(spec, Scheme | Precoders) or inspect.isfunction(spec)
    name = plain_name(options.split_spec(spec)[0])
    if registry.is_backend(name):
        return False
    return name in map(plain_name, scheme_names()) or name.endswith((".m", ".npz", ".mat"))


def _named(name: str) -> Scheme:
    if name in schemes() and name not in LATER_NAMES:
        return schemes()[name]()
    if name.lower().endswith(".py"):
        code = user_modules.load(sources.read(name))
        return PythonMethod.of(code.sources.main, code.module, code.running)
    if name.lower().endswith(".m"):
        return MatlabMethod.of(sources.read(name))
    if is_path(name):
        path = Path(name).expanduser().resolve()
        if path.is_dir():
            return StoredSolutions(name=path.name, path=str(path))
        if path.suffix.lower() in (".npz", ".mat"):
            return StoredAnswers(name=path.name, path=str(path))
        hint = "; for a bare array of precoders, use `cranbench import --for SET`" if path.is_file() else ""
        raise InputError(f"'{name}' is neither a .py or .m file, nor a file of answers or a folder of solutions{hint}")
    name = match_name(name, scheme_names(), "scheme")
    taken = name in LATER_NAMES and name in entry_points(group=ENTRY_POINTS).names
    if name in schemes() and not taken:
        return schemes()[name]()
    try:
        source = entry_points(group=ENTRY_POINTS)[name].load()
    except Exception as error:
        raise InputError(f"the entry point '{name}' fails to load: {user_modules.describe(error)}") from error
    return PythonMethod.of(name, source)


def scheme(spec: SchemeLike, settings: Mapping[str, Any] | None = None) -> Scheme:
    """The scheme that `spec` stands for: `search:effort=2`, a `.py` or `.m` file, stored solutions, or a function."""
    inline: dict[str, Any] = {}
    if isinstance(spec, Scheme):
        found = spec
    elif isinstance(spec, Precoders):
        found = StoredAnswers(name=spec.name, path=spec.name, beams={"V": spec.V})
    elif callable(spec):
        found = PythonMethod.of(getattr(spec, "__name__", type(spec).__name__), spec)
    elif isinstance(spec, str):
        name, inline = options.split_spec(spec)
        found = _named(name)
    elif isinstance(spec, os.PathLike):
        found = _named(str(Path(spec).absolute()))
    else:
        raise InputError(
            f"a scheme is a name, a path, a function or what `import_precoders` gives, not {type(spec).__name__}"
        )
    return distribute([found], inline | dict(settings or {}), f"option of {found.name}")[0]


def distribute(targets: list[Any], settings: Mapping[str, Any], what: str = "option") -> list[Any]:
    """`targets`, with each setting applied to every one that has an option of that name."""
    if not settings:
        return targets
    known = list(dict.fromkeys(name for target in targets for name in options.values_of(target)))
    named = {key if key in known else match_name(key, known, what): value for key, value in settings.items()}
    return [options.configure(target, named) for target in targets]


def check_limits(tol: float, seed: int) -> None:
    if not 0 < tol < 1:
        raise InputError(f"the tolerance must lie between 0 and 1, not {tol}")
    if seed < 0:
        raise InputError(f"the seed must not be negative, not {seed}")


def check_fit(instance: Instance, *backends: Backend) -> None:
    for backend in backends:
        limits.check_memory(f"{backend.name} on this instance", backend.memory(as_known(instance)))


@dataclass(frozen=True)
class Method:
    """Everything that a whole solve is run with."""

    scheme: Scheme
    backend: Backend
    feasibility: Backend
    parameters: Parameters

    @classmethod
    def of(
        cls,
        solver: str | Backend | None = None,
        outer: SchemeLike | None = None,
        feasibility: str | Backend | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> "Method":
        """A feasibility backend given as `solver` takes that stage, and the default takes the rest.

        A scheme that solves no subproblems has no use for either.
        """
        settings = dict(settings or {})
        chosen, shared = (None, {}) if solver is None else registry.backend_and_rest(solver)
        if chosen is not None and chosen.feasibility:
            if feasibility is not None:
                raise InputError(f"'{chosen.name}' only finds feasible points, and '{feasibility}' is set for that")
            chosen, feasibility = None, chosen
        whole = scheme(outer or (chosen.scheme if chosen else "joint"))
        starter = registry.backend(feasibility or "alg2")
        if not starter.feasibility:
            raise InputError(f"'{starter.name}' is not a feasibility backend; use alg2 or fp-ipm")
        chosen = chosen or registry.backend(whole.solver or str(Scheme.solver))
        if whole.solver is None:
            return cls(distribute([whole], shared | settings)[0], chosen, starter, Parameters())
        whole, chosen, parameters = distribute([whole, chosen, Parameters()], shared)
        return cls(*distribute([whole, chosen, starter, parameters], settings))

    @property
    def backends(self) -> list[Backend]:
        """Those that will be used."""
        return [] if self.scheme.solver is None else [self.backend, self.feasibility]

    @property
    def foreign(self) -> list[str]:
        """The names of the parts that run a user's Python code."""
        names = [options.label(each) for each in self.backends if not user_modules.is_ours(each)]
        return names if all(map(user_modules.is_ours, self.scheme.plugins())) else [*names, options.label(self.scheme)]

    def admit(self, instance: Instance) -> None:
        """Raise Declined unless every part covers `instance`."""
        self.scheme.admit(instance)
        for backend in [*self.backends, *self.scheme.plugins()]:
            if isinstance(backend, Backend):
                require_cover(backend, instance)

    def prepare(self, instance: Instance) -> None:
        # All kernels at once, so that they compile side by side.
        dual = [job for backend in self.backends if isinstance(backend, DualBackend) for job in backend.kernels]
        kernels.load(*dual, *self.scheme.kernels(instance))
        for backend in reversed(self.backends):
            backend.prepare()
        self.scheme.prepare()

    def options(self) -> dict[str, dict[str, Any]]:
        """Every option's value, defaults included."""
        parts: dict[str, Any] = {"scheme": self.scheme}
        if self.backends:
            parts |= {"solver": self.backend, "feasibility": self.feasibility, "parameters": self.parameters}
        return {key: options.values_of(part) for key, part in parts.items()}
