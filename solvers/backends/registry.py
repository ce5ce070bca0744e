"""Find a backend by name: in this package, in a user's file, or by entry point."""

import inspect
from importlib.metadata import entry_points
from typing import Any

from cranbench.problems.errors import InputError, match_name
from cranbench.solvers.backends.interface import Backend
from cranbench.solvers.common import options, sources, user_modules
from cranbench.solvers.common.discovery import defined_in, discover

ENTRY_POINTS = "cranbench.backends"


def _built_in() -> dict[str, type]:
    return discover("cranbench.solvers.backends", Backend)


def backend_names() -> list[str]:
    return list(dict.fromkeys([*_built_in(), *entry_points(group=ENTRY_POINTS).names]))


def is_file(name: str) -> bool:
    return name.lower().endswith(".py")


def _from_file(name: str) -> type:
    module = user_modules.load(sources.read(name))
    found = list(defined_in(module, Backend).values())
    if not found and hasattr(module, "solve"):
        raise InputError(f"{name} defines solve(instance), a whole method: give it as a scheme, not as a solver")
    if len(found) != 1:
        raise InputError(f"{name} must define one subclass of Backend with a `name`; it has {len(found)}")
    return found[0]


def backend_class(name: str) -> type[Backend]:
    if name.lower().endswith(".m"):
        raise InputError(f"{name} is a whole method: give it as a scheme, not as a solver")
    if is_file(name):
        cls = _from_file(name)
    elif name in (ours := _built_in()):
        cls = ours[name]
    else:
        name = match_name(name, backend_names(), "solver")
        try:
            cls = ours.get(name) or entry_points(group=ENTRY_POINTS)[name].load()
        except Exception as error:
            raise InputError(f"the entry point '{name}' fails to load: {error}") from error
    if not (inspect.isclass(cls) and issubclass(cls, Backend)) or inspect.isabstract(cls):
        raise InputError(f"'{name}' must be a subclass of Backend that defines `solve`")
    return cls


def backend(spec: str | Backend, **settings: Any) -> Backend:
    """The backend that `spec` names: `alg1`, `alg1:step=1`, or the path of a `.py` file."""
    if isinstance(spec, Backend):
        return spec
    name, inline = options.split_spec(spec)
    return options.build(backend_class(name), inline | settings, name)


def backend_and_rest(spec: str | Backend) -> tuple[Backend, dict[str, str]]:
    """The backend that `spec` names, and those inline options that are not its own."""
    if isinstance(spec, Backend):
        return spec, {}
    name, inline = options.split_spec(spec)
    own, rest = options.partition(backend_class(name), inline)
    return backend(name, **own), rest
