"""Import a user's Python file as Python itself would, and say where in it an error arose.

Its folder is on the path and its modules have their own names, so pickles, process pools and caches work. Both hold
only while its code runs. Two methods may thus each have a `utils.py`, and a caller's own is left alone.
"""

import importlib
import re
import sys
import sysconfig
import threading
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from cranbench.problems.errors import InputError
from cranbench.solvers.common.sources import Sources, as_known

_OURS = tuple(str(Path(__file__).parents[2] / name / "_")[:-1] for name in ("bench", "solvers", "problems"))
resident = False
"""Whether modules stay in place between calls, as they may in a process that is there to run them."""
_loaded: dict[tuple[Path, str], "Code"] = {}
_calls: list[tuple["Code", int]] = []
"""Those under way, each with its thread."""
_placed: list["Code"] = []
_callers_path = sys.path
_turn = threading.Condition()


def is_installed(file: str) -> bool:
    """Whether `file` belongs to Python or to an installed library."""
    return file.startswith(("<frozen", sysconfig.get_path("stdlib"))) or bool(
        {"site-packages", "dist-packages"} & set(Path(file).parts)
    )


def _is_library(name: str) -> bool:
    origin = getattr(PathFinder.find_spec(name), "origin", None)
    return name in sys.stdlib_module_names or name == "cranbench" or is_installed(origin or "")


class Code:
    """One version of a file and its helpers, which lie in `folder`.

    Attributes:
        name: of the file's module. It is within a package for the folder if it has relative imports, or if it is
            named after a library, as scs.py may be after the one that it wraps.
        names: of all the modules.
    """

    module: ModuleType

    def __init__(self, sources: Sources, folder: Path) -> None:
        self.sources, self.folder = sources, folder
        self.name = Path(sources.main).stem.replace(".", "_")
        paths = [name[:-3].removesuffix("/__init__").split("/") for name in sources.files if name != sources.main]
        self.names = {".".join(parts[: n + 1]) for parts in paths for n in range(len(parts))} - {self.name}
        if _is_library(self.name) or re.search(rb"(?m)(^|[;:])\s*from\s+\.", sources.files[sources.main]):
            package = folder.name.replace(".", "_")
            if not package or package in self.names or _is_library(package):
                package += "_"
            self.names |= {package, *(f"{package}.{name}" for name in self.names)}
            self.name = f"{package}.{self.name}"
        self.names.add(self.name)
        # A file that merely lies there must not hide a library from us.
        hides = any(_is_library(path.stem) for path in folder.glob("*.py") if path.stem not in self.names)
        self.path = [*filter(is_installed, sys.path if hides else []), str(folder)]
        if "." in self.name:
            self.path += [*filter(is_installed, sys.path), str(folder.parent)]
        self.aside: dict[str, ModuleType] = {}

    def _swap(self) -> None:
        """Put these modules in the place of their namesakes, or the other way round."""
        taken = {name: sys.modules.pop(name) for name in self.names if name in sys.modules}
        sys.modules.update(self.aside)
        self.aside = taken
        if self in _placed:
            _leave_path(self)
        else:
            _join_path(self)

    def _is_free(self) -> bool:
        others = [code for code, thread in _calls if code is not self and thread != threading.get_ident()]
        return not any(code.names & self.names for code in others)

    @staticmethod
    def _put_away_idle() -> None:
        for code in reversed(_placed.copy()):
            if all(code is not running for running, _ in _calls):
                code._swap()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Around a call into the code. It waits while another thread runs modules of the same names."""
        call = (self, threading.get_ident())
        with _turn:
            _turn.wait_for(self._is_free)
            _calls.append(call)
            self._put_away_idle()
            if self not in _placed:
                self._swap()
        try:
            yield
        finally:
            with _turn:
                _calls.remove(call)
                if _calls or not resident:
                    self._put_away_idle()
                _turn.notify_all()

    def _drop_stale_caches(self) -> None:
        """Bytecode goes by whole seconds, so it misses a quick edit. Numba's may name a module of ours that is gone."""
        for path in map(self.folder.joinpath, self.sources.files):
            for cached in path.parent.glob(f"__pycache__/{path.stem}.*"):
                with suppress(OSError):
                    outdated = cached.suffix == ".pyc" and cached.stat().st_mtime_ns <= path.stat().st_mtime_ns
                    if outdated or (cached.suffix == ".nbc" and b"cranbench_user_" in cached.read_bytes()):
                        cached.unlink()

    def execute(self) -> None:
        self._drop_stale_caches()
        importlib.invalidate_caches()
        file = str(self.folder / self.sources.main)
        spec = spec_from_file_location(self.name, file, loader=SourceFileLoader(self.name, file))
        assert spec
        assert spec.loader
        with self.running():
            if spec.parent:
                package = sys.modules[spec.parent] = module_from_spec(ModuleSpec(spec.parent, None, is_package=True))
                package.__path__.append(str(self.folder))
            self.module = sys.modules[self.name] = module_from_spec(spec)
            spec.loader.exec_module(self.module)


def _join_path(code: Code) -> None:
    """The path becomes a new list, since an import in another thread would miss entries of one that shifts."""
    global _callers_path
    if not _placed:
        _callers_path = sys.path
    _placed.append(code)
    sys.path = code.path + sys.path


def _leave_path(code: Code) -> None:
    _placed.remove(code)
    path = list(sys.path)
    for entry in filter(path.__contains__, code.path):
        path.remove(entry)
    if _placed:
        sys.path = path
    else:
        _callers_path[:] = path
        sys.path = _callers_path


def load(sources: Sources) -> Code:
    key = (sources.on_disk(), sources.digest)
    if key not in _loaded:
        code = Code(sources, key[0])
        try:
            code.execute()
        except (Exception, SystemExit) as error:
            raise InputError(f"the file {sources.path(sources.main)} fails to load: {describe(error)}") from error
        _loaded[key] = code
    return _loaded[key]


def is_ours(part: Any) -> bool:
    """Whether a class or function, or an object's class, is built in."""
    return str(getattr(part, "__module__", "")).startswith("cranbench.")


def at_line(text: str, frames: Iterable[tuple[str, Any]]) -> str:
    """`text`, with the innermost of these files and lines that is a user's own, or else the outermost not ours."""
    place = None
    for file, line in frames:
        if not file.startswith((*_OURS, "<frozen", "<string>")) and (place is None or not is_installed(file)):
            place = f"{as_known(file)}, line {line}"
    return f"{text} ({place})" if place else text


def located(text: str, error: BaseException) -> str:
    return at_line(text, [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)])


def describe(error: BaseException) -> str:
    if isinstance(error, SyntaxError) and error.filename:
        return f"{type(error).__name__}: {error.msg} ({error.filename}, line {error.lineno})"
    return located(f"{type(error).__name__}: {error}".removesuffix(": "), error)
