"""Find a backend by name: in this package, in a user's file, or by entry point."""

import hashlib
import inspect
import sys
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from cranbench.problems.errors import InputError, match_name
from cranbench.solvers.backends.interface import Backend
from cranbench.solvers.common import options
from cranbench.solvers.common.discovery import defined_in, discover

ENTRY_POINTS = "cranbench.backends"


def _built_in() -> dict[str, type]:
    return discover("cranbench.solvers.backends", Backend)


def backend_names() -> list[str]:
    return list(dict.fromkeys([*_built_in(), *entry_points(group=ENTRY_POINTS).names]))


def is_file(name: str) -> bool:
    return name.lower().endswith(".py")


def _from_file(path: Path, source: bytes | None) -> type:
    try:
        source = path.read_bytes() if source is None else source
    except OSError as error:
        raise InputError(f"cannot read the backend file {path}: {error.strerror}") from None
    # Named by its content and compiled afresh, so an edit is never hidden by a cached module.
    name = f"cranbench_backend_{hashlib.sha256(bytes(path.resolve()) + source).hexdigest()[:16]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path.resolve())
        try:
            exec(compile(source, module.__file__, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            raise InputError(f"the backend file {path} fails to load: {type(error).__name__}: {error}") from error
    found = list(defined_in(sys.modules[name], Backend).values())
    if len(found) != 1:
        raise InputError(f"{path} must define one subclass of Backend with a `name`; it has {len(found)}")
    return found[0]


def backend_class(name: str, source: bytes | None = None) -> type[Backend]:
    """`source` stands in for the content of a file, which another machine may not have."""
    if is_file(name):
        cls = _from_file(Path(name), source)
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
