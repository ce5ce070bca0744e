"""A user's file with the source files beside it that it uses: what is hashed, and what travels to a worker.

A neighbour counts if the file, or one that counts, names it. Code that can build such a name while it runs takes
every neighbour along, since an edit that went unnoticed would leave stale results.
"""

import ast
import atexit
import hashlib
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from importlib.machinery import PathFinder
from pathlib import Path, PureWindowsPath

from cranbench.problems.errors import InputError
from cranbench.solvers.common.keeper import scratch_folder

MAX_BYTES = 2**26
_COMPUTED_IMPORT = re.compile(rb"\b(import_module|__import__|run_path|spec_from_file_location)\b|\bsys\.path\b")
_COMPUTED_CALL = re.compile(r"\b(feval|eval|evalc|str2func|run|addpath|cd)\b")
_copies: dict[tuple[str, str, object], Path] = {}


@dataclass(frozen=True)
class Sources:
    """`files` maps paths within `folder`, written with /, to their content. `main` is the one that the user named.

    `sent` has the name of each data file that came with them to this machine, and where it lies.
    """

    folder: str
    main: str
    files: dict[str, bytes]
    sent: tuple[tuple[str, str], ...] = ()

    @cached_property
    def digest(self) -> str:
        contents = [(name, text.replace(b"\r\n", b"\n")) for name, text in sorted(self.files.items())]
        return hashlib.sha256(repr((self.main, contents)).encode()).hexdigest()[:12]

    def path(self, name: str) -> str:
        return str(Path(self.folder, name))

    def on_disk(self) -> Path:
        """Their own folder, or a copy where that is absent, lacks their data or has been edited since."""
        with suppress(OSError):
            if not self.sent and all(Path(self.path(name)).read_bytes() == text for name, text in self.files.items()):
                return Path(self.folder)
        key = self.folder, self.digest, self.sent
        if key not in _copies:
            _copies[key] = self._copy()
        return _copies[key]

    def _copy(self) -> Path:
        """With links to whatever else lies beside the files, such as their data."""
        scratch = scratch_folder()
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        copy = Path(scratch, PureWindowsPath(self.folder).name).resolve()
        for name, text in self.files.items():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            (copy / name).write_bytes(text)
        for name, place in self.sent:
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(place, copy / name)
        for level in {level for name in [*self.files, *dict(self.sent)] for level in Path(name).parents}:
            for path in Path(self.folder, level).glob("*"):
                if path.name != "__pycache__":
                    _link(path, copy / level / path.name)
        return copy


def _link(path: Path, link: Path) -> None:
    """Unless `link` exists. Windows allows few users a symbolic link, so a file may get a hard one, or a copy."""
    with suppress(OSError):
        link.symlink_to(path)
    with suppress(OSError):
        link.hardlink_to(path)
    with suppress(OSError):
        if not link.exists() and path.stat().st_size <= MAX_BYTES:
            shutil.copyfile(path, link)


def as_known(text: str) -> str:
    """`text`, with the paths within a copy as the user knows them."""
    for (folder, _, _), copy in _copies.items():
        text = text.replace(str(copy), folder)
    return text


def _imported(source: bytes) -> set[str]:
    """Every name that Python code imports, at any depth."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return set()
    names = [each.name for node in nodes if isinstance(node, ast.Import) for each in node.names]
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            names += [node.module] if node.module else [each.name for each in node.names]
    return set(names)


def _python_neighbours(folder: Path, source: bytes) -> Iterator[Path]:
    names = _imported(source)
    if _COMPUTED_IMPORT.search(source):
        names |= {path.stem for path in folder.glob("*.py")} | set(_quoted(source))
    return neighbours_named(folder, names)


def neighbours_named(folder: Path, imports: set[str]) -> Iterator[Path]:
    """The files in `folder` that these imports may load."""
    for name in sorted({name.split(".")[0] for name in imports} - sys.stdlib_module_names - {"cranbench", ""}):
        if (folder / f"{name}.py").is_file():
            yield folder / f"{name}.py"
        # As for a script, a folder without __init__.py gives way to an installed package.
        elif (folder / name / "__init__.py").is_file() or not getattr(PathFinder.find_spec(name), "origin", None):
            yield from (folder / name).rglob("*.py")


def _quoted(source: bytes) -> list[str]:
    """The first word of each quoted text, which may name a subfolder."""
    return re.findall(r"""['"][./\\]*(\w[\w-]*)[\w./\\-]*['"]""", source.decode(errors="replace"))


def _matlab_neighbours(folder: Path, source: bytes) -> Iterator[Path]:
    code = re.sub(r"(?m)^\s*[%#].*", "", source.decode(errors="replace"))
    words = set(re.findall(r"[A-Za-z]\w*", code))
    computed = _COMPUTED_CALL.search(code)
    whole_tree = "genpath" in words
    for path in [*folder.iterdir(), *folder.glob("private/*.m")]:
        if path.suffix == ".m" and (computed or path.stem in words):
            yield path
            continue
        used_package = path.name[0] in "+@" and (computed or path.name[1:] in words)
        added_to_path = computed and (whole_tree or path.name in words or path.name in _quoted(source))
        if used_package or (added_to_path and path.name[0] != "."):
            yield from path.rglob("*.m")


def _gather(main: Path) -> Sources:
    neighbours = _matlab_neighbours if main.suffix.lower() == ".m" else _python_neighbours
    folder, waiting, size = main.parent, [main], 0
    files: dict[str, bytes] = {}
    try:
        while waiting:
            path = waiting.pop()
            name = path.relative_to(folder).as_posix()
            if name not in files:
                size += path.stat().st_size
                if size > MAX_BYTES:
                    raise InputError(
                        f"{main} and the code beside it exceed {MAX_BYTES >> 20} MiB; give it its own folder"
                    )
                files[name] = path.read_bytes()
                waiting += neighbours(folder, files[name])
    except OSError as error:
        raise InputError(f"cannot read the file {error.filename or main}: {error.strerror}") from None
    return Sources(str(folder), main.name, files)


Known = dict[str, Sources]
_snapshot: ContextVar[tuple[Known, Path, Known] | None] = ContextVar("snapshot", default=None)


@contextmanager
def snapshot(known: Known, folder: Path = Path(), kept: Known | None = None) -> Iterator[None]:
    """Within the block, `read` answers from `known`, and adds to it what it has to read from disk.

    A study is planned and run within one, so a worker runs the very code that was hashed, with or without the files.
    A relative path is looked for in `folder`, as well as in the current one. What an earlier run has `kept` takes the
    place of the disk.
    """
    token = _snapshot.set((known, folder, kept or {}))
    try:
        yield
    finally:
        _snapshot.reset(token)


def read(name: str) -> Sources:
    known, folder, kept = _snapshot.get() or ({}, Path(), {})
    if name in kept:
        known.setdefault(name, kept[name])
    if name not in known:
        here, there = (each.expanduser().resolve() for each in (Path(name), folder / name))
        if here != there and here.exists() and there.exists():
            raise InputError(f"'{name}' could be {here} or {there}; give its whole path")
        known[name] = _gather(there if there.exists() else here)
    return known[name]
