"""The files that some code names. A name too many costs a rerun, and one too few may leave a stale result."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from cranbench.bench import store
from cranbench.bench.study.data import CODE, name_in

MOST_FILES = 1000
"""Of a folder or a pattern. Beyond that, only those count that the method is seen to open."""
_QUOTED = re.compile(r"""(?=['"]([^'"\n]{1,260})['"])""")
_LOADED = re.compile(r"\bload\s+([\w./-]+)")
_COMMENT = re.compile(r"\s*[#%]")
_WRITING = re.compile(r""",\s*(mode\s*=\s*)?['"][wax][bt+]*['"]|\b(save\w*|diary|to_csv|FileHandler)\b|write\w*\s*\(""")
_READING = re.compile(r"load|read")
_PLACEHOLDER = re.compile(r"\{[^{}]*\}|%[-\d.]*[dsfgi]")
_LOG = re.compile(r".*\.log|events\.out\..*")


def words_in(text: str, matlab: bool) -> set[str]:
    """All that stands between quotes, but for what a line only writes to. MATLAB's `load` needs no quotes or suffix."""
    words = set()
    for line in text.splitlines():
        if not _COMMENT.match(line) and (_READING.search(line) or not _WRITING.search(line)):
            words.update(_QUOTED.findall(line))
            if matlab:
                words.update(_LOADED.findall(line))
    return words | {".mat"} if matlab else words


def _files_below(folder: Path) -> Iterator[Path]:
    for place, folders, files in os.walk(folder):
        folders[:] = [] if store.FILE in files else sorted(name for name in folders if not name.startswith("."))
        if store.FILE not in files:
            yield from (Path(place, name) for name in sorted(files))


def _few(paths: Iterable[Path]) -> list[Path]:
    found = list(islice(paths, MOST_FILES + 1))
    return found if len(found) <= MOST_FILES else []


def _matches(base: Path, words: set[str], stems: set[str], is_named: bool) -> Iterator[Path]:
    """By a whole name; by a stem and a suffix, with a number between them; or by a pattern.

    A pattern must begin with something fixed, unless `base` is a folder that the code names.
    """
    suffixes = {word for word in words if re.fullmatch(r"\.\w+", word)}
    if suffixes:
        for path in base.iterdir():
            if path.suffix in suffixes and {path.stem, re.sub(r"\d+$", "", path.stem)} & (words | stems):
                yield path
    for word in words:
        yield base / word
        if "/" in word:
            for suffix in suffixes:
                yield base / f"{word}{suffix}"
        pattern = _PLACEHOLDER.sub("*", word)
        if "*" in pattern and re.fullmatch(r"[\w*][\w*/ .-]*\.\w+", pattern) and (is_named or pattern[0] != "*"):
            yield from _few(base / name for name in glob.iglob(pattern, root_dir=base))


def _folders(folder: Path, words: set[str], depth: int = 3) -> Iterator[Path]:
    """Those below `folder` that the words lead to, the deepest first."""
    if depth:
        for word in sorted(words):
            if os.path.isdir(folder / word) and name_in(str(folder), folder / word) not in (None, "."):
                yield from _folders(folder / word, words, depth - 1)
                yield folder / word


def named_files(folder: str, code_files: Iterable[str], words: set[str]) -> set[str]:
    """By their names in `Data.digests`. A folder stands for all its files, unless some of them are named."""
    own = [Path(folder, name) for name in code_files]
    stems = {path.stem for path in own}
    words = {word for word in words if "\0" not in word}
    found: set[Path] = set()
    for base in {Path(folder), Path.cwd(), *(path.parent for path in own)}:
        if base.is_dir():
            found.update(filter(os.path.isfile, _matches(base, words, stems, is_named=False)))
    for base in _folders(Path(folder), words):
        found.update(filter(os.path.isfile, _matches(base, words, stems, is_named=True)))
        if not any(path.is_relative_to(base) and path.suffix not in CODE for path in found):
            found.update(_few(_files_below(base)))
    names = set()
    for path in map(Path, map(os.path.abspath, found)):
        if path.suffix.lower() not in CODE and not _LOG.fullmatch(path.name):
            is_beside = path.is_relative_to(folder)
            # What lies elsewhere without a suffix is the system's, such as /proc/cpuinfo.
            names.add(name_in(folder, path) if is_beside else path.suffix and path.as_posix())
    return set(filter(None, names))
