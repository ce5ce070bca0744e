"""What a folder of results knows of the files that its methods read and write.

Which file is which shows only once trials have run, under a key that was made before. So each file keeps the part that
it had in that key, until somebody else changes it. A log thus reruns nothing, and neither does a newly found input.
"""

import json
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from cranbench.bench import provenance
from cranbench.bench.study.data import MAX_BYTES, Data, digest, of_content
from cranbench.bench.study.data.naming import named_files, words_in
from cranbench.bench.study.recipes import Entrant
from cranbench.problems import notices
from cranbench.problems.errors import InputError
from cranbench.problems.writing import write_text

FILE = ".data-files.json"
FORMAT_VERSION = 1


@dataclass
class Record:
    """Of one file.

    Attributes:
        keyed: the digest that stands for it in keys, or None.
        seen: its digest when it was last read or written.
        named: whether the code or an option names it.
    """

    keyed: str | None = None
    seen: str | None = None
    named: bool = False
    read: bool = False
    written: bool = False

    @property
    def is_output(self) -> bool:
        return self.written and not self.read


class Reader(NamedTuple):
    """A file of a user's with its helpers, or a function. `words` may be names of files."""

    digest: str
    folder: str
    files: tuple[str, ...]
    words: frozenset[str]


def _codes(entrant: Entrant) -> Iterator[Reader]:
    options = json.loads(entrant.labels["options"]).values()
    given = {os.path.expanduser(value) for each in options for value in each.values() if isinstance(value, str)}
    for sources in entrant.recipe.files.values():
        words = set(given)
        for name, text in sources.files.items():
            words |= words_in(text.decode(errors="replace"), name.endswith(".m"))
        yield Reader(sources.digest, sources.folder, tuple(sources.files), frozenset(words))
    for function in [entrant.recipe.function, *(metric.function for metric in entrant.part.metrics)]:
        if function and function.folder:
            yield Reader(function.digest, function.folder, (), function.words | given)


def _was_appended_to(path: Path, size: int, before: str | None) -> bool:
    with suppress(OSError), path.open("rb") as stream:
        return size <= MAX_BYTES and of_content(stream.read(size)) == before
    return False


class History:
    """Of the folder `out`."""

    def __init__(self, out: Path) -> None:
        self.out = out.resolve()
        self.records: dict[str, dict[str, Record]] = {}
        self._named: dict[Reader, set[str]] = {}
        self._sizes: dict[Path, int] = {}
        self._planned = cache(digest)
        self._saved = "{}"
        # Without it, trials run again.
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            saved = json.loads((out / FILE).read_bytes())
            self._saved = json.dumps(saved["methods"])
            for code, files in saved["methods"].items():
                self.records[code] = {name: Record(**each) for name, each in files.items()}
        if self.records and saved["format_version"] > FORMAT_VERSION:
            raise InputError(f"{out / FILE} is newer than version {FORMAT_VERSION}, which this cranbench reads")

    def _place(self, folder: str) -> str:
        """The same if the results move with the code."""
        with suppress(ValueError):
            return Path(os.path.relpath(folder, self.out)).as_posix()
        return folder

    def _of(self, code: str, folder: str) -> dict[str, Record]:
        return self.records.setdefault(f"{code} {self._place(folder)}", {})

    def _names(self, code: Reader) -> set[str]:
        """Without what lies in the results, or is new in a folder that takes its output."""
        records = self._of(code.digest, code.folder)
        outputs = {Path(name).parent for name, record in records.items() if record.is_output} - {Path()}
        names = named_files(code.folder, code.files, set(code.words))
        names = {name for name in names if name in records or name in code.words or Path(name).parent not in outputs}
        return {name for name in names if not self._is_result(Path(code.folder, name), code.folder)}

    def _is_result(self, path: Path, folder: str) -> bool:
        return path.is_relative_to(self.out) and not Path(folder).is_relative_to(self.out)

    def _inputs(self, code: Reader) -> tuple[Data, dict[str, str]]:
        """What it reads now, and the digests for its keys."""
        records = self._of(code.digest, code.folder)
        if code not in self._named:
            self._named[code] = self._names(code)
        for name in self._named[code]:
            records.setdefault(name, Record()).named = True
        present, keyed = {}, {}
        for name, record in sorted(records.items()):
            if name not in self._named[code] and (record.named or not record.read) and not record.written:
                continue
            path = Path(code.folder, name)
            if not record.is_output:
                if (now := self._planned(path)) != record.seen:
                    record.keyed = record.seen = now
                if now:
                    present[name], self._sizes[path] = now, path.stat().st_size
            if record.keyed:
                keyed[name] = record.keyed
        here = Path.cwd()
        start = here.relative_to(code.folder).as_posix() if here.is_relative_to(code.folder) else None
        return Data(code.digest, code.folder, present, start), keyed

    def with_data(self, parts: list[list[Entrant]]) -> list[list[Entrant]]:
        """The entrants of each part. Copies of one file in several folders are told apart, since their data may be."""
        codes = {entrant: list(_codes(entrant)) for part in parts for entrant in part}
        copies = Counter(each for each, _ in {(code.digest, code.folder) for own in codes.values() for code in own})

        def changed(entrant: Entrant) -> Entrant:
            data, terms = [], []
            for code in codes[entrant]:
                own, keyed = self._inputs(code)
                data.append(own)
                # A file elsewhere is known by its content alone.
                terms += sorted(("" if Path(name).is_absolute() else name, each) for name, each in keyed.items())
                if copies[code.digest] > 1:
                    terms.append(("folder", self._place(code.folder)))
            return entrant.reading(tuple(data), provenance.short_hash(terms)[:12] if terms else "")

        return [[changed(entrant) if codes[entrant] else entrant for entrant in part] for part in parts]

    def learn(self, entrant: Entrant, opened: list[dict[str, Any]]) -> None:
        """What a worker has seen it open: for each of its `data`, the digests of what was `read`, and the `written`."""
        for data, news in zip(entrant.data, opened, strict=True):
            records = self._of(data.code, data.folder)
            for name in news["written"]:
                records.setdefault(name, Record()).written = True
            for name, seen in news["read"].items():
                path = Path(data.folder, name)
                if self._is_result(path, data.folder):
                    continue
                record = records.setdefault(name, Record())
                if name not in data.digests and not record.read:
                    record.seen, record.named = seen, False
                    if not record.written and digest(path) not in (seen, None):
                        cause = "its name is computed, so it did not travel to the worker"
                        notices.warn(path, f"{cause}. The same command now sends it, and runs those trials again")
                record.read = True
        self.save()

    def close(self) -> None:
        """After a run. MATLAB and compiled code open files unseen: what is new or only longer is then their output."""
        for code, before in self._named.items():
            records = self._of(code.digest, code.folder)
            for name in self._names(code):
                path, record = Path(code.folder, name), records.get(name, Record())
                if record.read or record.written or (name in before and digest(path) == record.seen):
                    continue
                if name not in before or _was_appended_to(path, self._sizes.get(path, 0), record.seen):
                    records[name] = replace(record, written=True)
                    notices.note(path, "it was written during the run, so it counts as a method's output")
            for name, record in records.items():
                if record.written and record.read:
                    record.seen = digest(Path(code.folder, name))
        self.save()

    def save(self) -> None:
        used = {code: own for code, own in self.records.items() if own}
        methods = {code: {name: asdict(record) for name, record in own.items()} for code, own in used.items()}
        if (text := json.dumps(methods)) != self._saved:
            write_text(self.out / FILE, json.dumps({"format_version": FORMAT_VERSION, "methods": methods}))
            self._saved = text
