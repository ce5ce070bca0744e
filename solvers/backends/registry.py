"""Find a backend by name: in this package, in a user's file, or by entry point."""

import copyreg
import inspect
from contextlib import suppress
from functools import cache
from importlib.metadata import entry_points
from typing import Any

from cranbench.problems.errors import InputError, match_name, plain_name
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


def is_backend(name: str) -> bool:
    """Entry points are slow to list, so they come last."""
    return name in _built_in() or is_file(name) or name in map(plain_name, backend_names())


def _from_file(name: str) -> type:
    code = user_modules.load(sources.read(name))
    found = defined_in(code.module, Backend)
    if not found and hasattr(code.module, "solve"):
        raise InputError(f"{name} defines solve(instance), a whole method: give it as a scheme, not as a solver")
    if len(found) != 1:
        raise InputError(f"{name} must define one subclass of Backend with a `name`; it has {len(found)}")
    return _adopted(code)


@cache
def _adopted(code: user_modules.Code) -> type:
    """The file's class, made to work while its modules are not in place."""
    (cls,) = defined_in(code.module, Backend).values()
    for name in ("solve", "prepare", "memory", "__post_init__"):
        method = inspect.getattr_static(cls, name, None)
        if inspect.isfunction(method):
            setattr(cls, name, code.running()(method))
    with code.running(), suppress(NameError):
        options.types_of(cls)
    copyreg.pickle(cls, lambda backend: (_blank, (code.sources,), backend.__getstate__()))
    return cls


def _blank(files: sources.Sources) -> object:
    return object.__new__(_adopted(user_modules.load(files)))


def backend_class(name: str) -> type[Backend]:
    if name.lower().endswith(".m"):
        raise InputError(f"{name} is a whole method: give it as a scheme, not as a solver")
    if is_file(name):
        cls = _from_file(name)
    elif name in _built_in():
        cls = _built_in()[name]
    else:
        name = match_name(name, backend_names(), "solver")
        try:
            cls = _built_in().get(name) or entry_points(group=ENTRY_POINTS)[name].load()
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
