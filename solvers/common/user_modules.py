"""Run a user's Python `Sources` as modules, and say where in them an error arose.

Each version of a file becomes a package of its own, in which `import helper` means the helper beside it. So two
methods may each have a `utils.py`, an edit is never hidden by a cached module, and the files need not be on disk.
"""

import builtins
import hashlib
import importlib
import linecache
import sys
import sysconfig
import traceback
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from cranbench.problems.errors import InputError
from cranbench.solvers.common.sources import Sources

PREFIX = "cranbench_user_"
_MAIN = "__entry__"


class _Importer:
    """The finder and loader of one `Sources`."""

    def __init__(self, package: str, sources: Sources) -> None:
        self.package, self.sources = package, sources
        stems = {name: name[:-3].removesuffix("/__init__").replace("/", ".") for name in sources.files}
        self.files = {stem: name for name, stem in stems.items() if stem.isidentifier() or "/" in name}
        self.main = stems[sources.main] if stems[sources.main] in self.files else _MAIN
        self.files[self.main] = sources.main
        self.tops = {stem.split(".")[0] for stem in self.files} - sys.stdlib_module_names - {"cranbench"}

    def _is_package(self, stem: str) -> bool:
        return (
            not stem
            or self.files.get(stem, "").endswith("/__init__.py")
            or any(each.startswith(f"{stem}.") for each in self.files)
        )

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        top, _, stem = name.partition(".")
        if top != self.package or not (stem in self.files or self._is_package(stem)):
            return None
        return ModuleSpec(name, self, is_package=self._is_package(stem))  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if name := self.files.get(module.__name__.partition(".")[2]):
            text, module.__file__ = self.sources.files[name], self.sources.path(name)
            lines = text.decode(errors="replace").splitlines(keepends=True)
            linecache.cache[module.__file__] = (len(text), None, lines, module.__file__)
            vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
            exec(compile(text, module.__file__, "exec", dont_inherit=True), vars(module))

    def _import(self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> Any:
        top = name.split(".")[0]
        # A file named after the library that it wraps, such as scs.py, means that library when it imports it.
        itself = top == self.main and (globals or {}).get("__name__") == f"{self.package}.{top}"
        if level or itself or top not in self.tops:
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self.package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{self.package}.{top}"]


class _LastResort:
    """Serves `importlib.import_module("helper")`, which passes `__import__` by, to the user's code that calls it."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        for frame, _ in traceback.walk_stack(None):
            importer = frame.f_globals.get("__loader__")
            if isinstance(importer, _Importer):
                if name in importer.tops:
                    return ModuleSpec(name, self, loader_state=f"{importer.package}.{name}")  # type: ignore[arg-type]
                break
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)


_importers: dict[str, _Importer] = {}
_last_resort = _LastResort()


def load(sources: Sources) -> ModuleType:
    package = PREFIX + hashlib.sha256(f"{sources.folder}{sources.digest}".encode()).hexdigest()[:16]
    if package not in _importers:
        _importers[package] = _Importer(package, sources)
        sys.meta_path.insert(0, _importers[package])
    if _last_resort not in sys.meta_path:
        sys.meta_path.append(_last_resort)
    # Plain names that the last resort gave to another version's modules must not serve this one.
    for name in _importers[package].tops:
        if getattr(sys.modules.get(name), "__name__", "").startswith(PREFIX):
            del sys.modules[name]
    try:
        return importlib.import_module(f"{package}.{_importers[package].main}")
    except (Exception, SystemExit) as error:
        raise InputError(f"the file {sources.path(sources.main)} fails to load: {describe(error)}") from error


def is_installed(file: str) -> bool:
    """Whether `file` belongs to Python or to an installed library."""
    return file.startswith(("<frozen", sysconfig.get_path("stdlib"))) or bool(
        {"site-packages", "dist-packages"} & set(Path(file).parts)
    )


def is_ours(part: Any) -> bool:
    """Whether a class or function, or an object's class, is built in."""
    return str(getattr(part, "__module__", "")).startswith("cranbench.")


def located(text: str, error: BaseException) -> str:
    """`text`, with the innermost line of a user's own code that led to `error`."""
    place = None
    for frame, line in traceback.walk_tb(error.__traceback__):
        module, file = frame.f_globals.get("__name__", ""), frame.f_code.co_filename
        if module.split(".")[0] == "cranbench" or file.startswith(("<frozen", "<string>")):
            continue
        if module.startswith(PREFIX) or not is_installed(file) or place is None:
            place = f"{file}, line {line}"
    return f"{text} ({place})" if place else text


def describe(error: BaseException) -> str:
    if isinstance(error, SyntaxError) and error.filename:
        return f"{type(error).__name__}: {error.msg} ({error.filename}, line {error.lineno})"
    return located(f"{type(error).__name__}: {error}", error)
