"""The files of a report. A list of them tells whether it is current, and which are ours to remove."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cranbench.bench import provenance, store
from cranbench.bench.study.parts import FIGURES
from cranbench.problems import notices
from cranbench.problems.errors import InputError
from cranbench.problems.writing import write_text

PAGE = "report.html"
LIST = ".report.json"
FORMAT_VERSION = 1
_EARLIER_TABLES = ["summary", "ranking", "records", "instances", "paired", "percentiles", "feasibility", "outages"]
_EARLIER_TABLES += ["shortfalls", "agreement", "exponents", "failures", "declined"]


def stem(part: str) -> str:
    """For the names of a part's files, whatever it is called."""
    return re.sub(r"[^a-z0-9]+", "-", part.lower()).strip("-")[:60] or "part"


def stamp(folder: Path) -> str:
    """It changes with the store, and with the code that reports on it. Take it before reading the store."""
    states = [(path.stat().st_size, path.stat().st_mtime_ns) for path in folder.glob(store.FILE)]
    code = [path for path in (provenance.ROOT / "bench").rglob("*") if path.suffix in (".py", ".html", ".bib")]
    return provenance.short_hash([states, provenance.digest(code)])


def _digest(path: Path) -> str | None:
    with suppress(OSError):
        return hashlib.sha256(path.read_bytes()).hexdigest()[:16]
    return None


def _listed(folder: Path) -> tuple[str | None, dict[str, str | None]]:
    """The stamp of the last whole report, and the digest of each file that we wrote."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        saved = json.loads((folder / LIST).read_bytes())
        return saved["stamp"], dict(saved["files"])
    return None, {}


def is_current(folder: Path) -> bool:
    written, files = _listed(folder)
    return written == stamp(folder) and all(_digest(folder / name) == digest for name, digest in files.items())


def _of_earlier_releases(folder: Path) -> dict[str, str | None]:
    """They kept no list. Theirs are the files that are named for a part in the store, and are older than the page."""
    with store.reading(folder) as db:
        stems = {stem(place["part"]) for place in store.shared_values(db).values() if "part" in place}
    names = [f"figures/{each}-{name}.{kind}" for each in stems for name in FIGURES for kind in ("png", "pdf")]
    names += [f"tables/{each}-{name}.csv" for each in stems for name in _EARLIER_TABLES]
    written = (folder / PAGE).stat().st_mtime_ns
    present = [name for name in names if (folder / name).is_file()]
    return {name: _digest(folder / name) for name in present if (folder / name).stat().st_mtime_ns <= written}


class Outputs:
    """`earlier` and `written` have the digest of each file, by its path in the folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.written: dict[str, str | None] = {}
        self.whole = True
        _, self.earlier = _listed(folder)
        if (folder / PAGE).is_file() and not (folder / LIST).exists():
            self.earlier = _of_earlier_releases(folder)

    def _leave(self, name: str, cause: object) -> None:
        self.whole = False
        self.written[name] = self.earlier.get(name)
        notices.warn("the report", f"{cause}. It is out of date; close any program that has it open, and report again")

    @contextmanager
    def file(self, name: str) -> Iterator[Path]:
        """Around the writing of a table or figure, which another program may hold open. The page does not need it."""
        try:
            yield self.folder / name
            self.written[name] = _digest(self.folder / name)
        except InputError as error:
            self._leave(name, error)

    def remove_earlier(self) -> None:
        """Those that were not written again. One that has been edited since is the user's."""
        for path in [*self.folder.glob("figures/*"), *self.folder.glob("tables/*")]:
            name = path.relative_to(self.folder).as_posix()
            if name not in self.written and self.earlier.get(name) and self.earlier[name] == _digest(path):
                try:
                    path.unlink()
                except OSError as error:
                    self._leave(name, f"cannot remove {path}: {error.strerror}")


@contextmanager
def writing(folder: Path, of_store: str) -> Iterator[Outputs]:
    """For a report of the store with that stamp. One that is interrupted still lists what it has written."""
    outputs = Outputs(folder)
    state, files = None, outputs.earlier
    try:
        yield outputs
        outputs.remove_earlier()
        outputs.written[PAGE] = _digest(folder / PAGE)
        state, files = of_store if outputs.whole else None, {}
    finally:
        saved = {"format_version": FORMAT_VERSION, "stamp": state, "files": files | outputs.written}
        write_text(folder / LIST, json.dumps(saved))
