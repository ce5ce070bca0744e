"""The SQLite store of a study's trials.

`trials` keeps every result ever measured in the folder, under its key. `plan` lists the trials of
the study as last run, so results of other options or older code stay in the file but out of sight.
What many trials have in common is kept once, as JSON in `shared`: a place in the study, a method with its options, and
the conditions under which it ran.

A trial has one draw, or the several of a batch. Its `numbers` are little-endian doubles: for each name that its
`layout` has in `shared`, one for each draw. Its `rates` are those of each draw's services. Where its draws have ended
in different ways, `endings` lists each status with its message, and the number `ending` says which is whose. Its
`moments` are those of `problems/hardening.py`, for each set-up that it has draws of.
"""

import itertools
import json
import sqlite3
import struct
import sys
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cranbench.bench import old_stores
from cranbench.problems.errors import InputError
from cranbench.problems.locking import file_lock, has_locks

FORMAT_VERSION = 6
FILE = "results.sqlite"
NUMBERS = (
    "wsr",
    "air_wsr",
    "violation",
    "objective",
    "gap",
    "upper_bound",
    "harvested",
    "seconds",
    "setup_seconds",
    "iterations",
    "steps",
    "peak_mb",
    "extra_mb",
)
LATER = ("utility", "outage", "evaluations", "power", "lower_bound")
"""Further numbers. A table has them after all its other columns, since released programs may count those."""
METRIC = "metric:"
"""Begins the name of a number that is a user's own."""
DRAWS_EACH, AVERAGED, HARDENING = "draws of a set-up", "average budget", "hardening bound"
"""What a place says of a set with set-ups. No option can have such a name."""
# A seed is text, since it may have more than 64 bits.
_LABELS = "seed TEXT NOT NULL, place INTEGER NOT NULL, method INTEGER NOT NULL, draw INTEGER, batch INTEGER"
_RESULTS = "layout INTEGER NOT NULL, status, message, finished, endings, numbers BLOB, rates BLOB, trace BLOB NOT NULL"
_RESULTS += ", moments BLOB"
_TABLES = {
    "shared": "id INTEGER PRIMARY KEY, json TEXT NOT NULL UNIQUE",
    "plan": f"position INTEGER PRIMARY KEY, key TEXT NOT NULL, {_LABELS}",
    "trials": f"key TEXT PRIMARY KEY, {_LABELS}, conditions INTEGER NOT NULL, {_RESULTS}",
    "study": "description TEXT NOT NULL",
}
_NO_LOCKS = (
    "SQLite needs file locks, which some cluster file systems do not give. Put the results on a local disk with --out,"
    " and copy the folder afterwards; or have this disk mounted with locks"
)


class Labels(NamedTuple):
    """The columns that place a trial in its study. They are not part of its key.

    Attributes:
        draw: its first in a set, from 0.
        batch: how many draws it solves in one call; None for an ordinary trial.
    """

    place: dict[str, Any]
    seed: int
    method: dict[str, Any]
    draw: int | None = None
    batch: int | None = None

    @classmethod
    def of(cls, columns: dict[str, Any]) -> "Labels":
        place = dict(columns)
        names = ("method", "scheme", "solver", "options", "tol", "time_limit")
        method = {name: place.pop(name, None) for name in names}
        return cls(place, place.pop("seed"), method)


def _packed(trace: list[dict[str, Any]]) -> bytes:
    # With its usual tables, zlib takes ten times longer to set up than to pack a short trace.
    packer = zlib.compressobj(wbits=12, memLevel=4)
    return packer.compress(json.dumps(trace).encode()) + packer.flush()


def _storable(message: str) -> str:
    """A path in a message need not be valid Unicode."""
    return message.encode(errors="backslashreplace").decode()


def names_in(layout: dict[str, str]) -> list[str]:
    return layout["names"].splitlines()


def _numbers(result: dict[str, Any], draws: int) -> tuple[tuple[str, ...], bytes]:
    """Take the numbers out of `result`. Its `draws` are some names, and their packed values. Any other is for all."""
    names, packed = result.pop("draws", ((), b""))
    same = {name: result.pop(name) for name in (*NUMBERS, *LATER) if name in result}
    same = {name: value for name, value in same.items() if value is not None and name not in names}
    return (*names, *same), packed + b"".join(struct.pack("<d", value) * draws for value in same.values())


@contextmanager
def connected(folder: Path, create: bool = False) -> Iterator[tuple[sqlite3.Connection, int]]:
    """With the store's version, which is 0 if it is new."""
    path, verb = folder / FILE, "write" if create else "read"
    if not create and not path.is_file():
        raise InputError(f"{folder} holds no results: there is no {FILE} in it")
    # SQLite would take some refusals for another program's lock, and wait.
    if not has_locks(folder, "lockf"):
        raise InputError(f"cannot {verb} {path}: its disk refuses locks. {_NO_LOCKS}")
    try:
        with closing(sqlite3.connect(path, timeout=60, isolation_level=None)) as db:
            found = db.execute("PRAGMA user_version").fetchone()[0]
            if found > FORMAT_VERSION:
                raise InputError(f"{path} has format version {found}; this cranbench reads up to {FORMAT_VERSION}")
            if found == 0 and db.execute("SELECT * FROM sqlite_master").fetchone():
                raise InputError(f"{path} is not a cranbench store")
            yield db, found
    except sqlite3.Error as error:
        kept = "; the trials stored so far are kept" if isinstance(error, sqlite3.OperationalError) else ""
        locks = "LOCK" in getattr(error, "sqlite_errorname", "") or "lock" in str(error)
        hint = f". Unless another program holds it: {_NO_LOCKS}" if locks else ""
        raise InputError(f"cannot {verb} {path}: {error}{kept}{hint}") from error


@contextmanager
def reading(folder: Path) -> Iterator[sqlite3.Connection]:
    """The store at one moment, in the tables of this version. The file is not written."""
    with connected(folder) as (db, _):
        db.execute("BEGIN")
        # Asked again, since a run may have upgraded the file just now.
        version = db.execute("PRAGMA user_version").fetchone()[0]
        if version < FORMAT_VERSION:
            Store(db).upgrade(version, in_place=False)
        yield db


def shared_values(db: sqlite3.Connection) -> dict[int, dict[str, Any]]:
    """The places, methods and conditions, by their numbers."""
    return {number: json.loads(text) for number, text in db.execute("SELECT id, json FROM shared")}


def description(folder: Path) -> dict[str, Any] | None:
    """Of the study as last run in `folder`, if any was. The store is not upgraded."""
    if not (folder / FILE).is_file():
        return None
    with connected(folder) as (db, version):
        row = db.execute("SELECT description FROM study").fetchone() if version else None
    return json.loads(row[0]) if row else None


class Store:
    """Each change is one transaction, so a kill at any moment leaves the file whole."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._ids: dict[tuple[Any, ...], int] = {}

    def _share(self, values: dict[str, Any]) -> int:
        items = tuple(values.items())
        if items not in self._ids:
            text = json.dumps(values)
            self._db.execute("INSERT OR IGNORE INTO shared VALUES (NULL, ?)", [text])
            self._ids[items] = self._db.execute("SELECT id FROM shared WHERE json = ?", [text]).fetchone()[0]
        return self._ids[items]

    def _labelled(self, key: str, labels: Labels) -> tuple[Any, ...]:
        return key, str(labels.seed), self._share(labels.place), self._share(labels.method), labels.draw, labels.batch

    def _insert(self, labelled: tuple[Any, ...], result: dict[str, Any], trace: bytes) -> None:
        """What `result` has beside its numbers, rates, moments and endings are the conditions under which it ran."""
        rest = dict(result)
        names, numbers = _numbers(rest, labelled[-1] or 1)
        status, message, finished = (rest.pop(name, None) for name in ("status", "message", "finished"))
        endings = [(str(each), _storable(text)) for each, text in rest.pop("endings", ())]
        texts = [str(status), message and _storable(message), finished, json.dumps(endings) if endings else None]
        rates, moments = rest.pop("rates", None), rest.pop("moments", None)
        layout = self._share({"names": "\n".join(names)})
        self._write([*labelled, self._share(rest), layout, *texts, numbers, rates, trace, moments])

    def _write(self, row: list[Any]) -> None:
        self._db.execute(f"INSERT OR REPLACE INTO trials VALUES (?{', ?' * (len(row) - 1)})", row)

    def upgrade(self, version: int, in_place: bool) -> None:
        """Make the tables of this version, within the caller's transaction.

        Unless that is `in_place`, they are temporary ones that hide the file's own, and the file is not written.
        """
        db, old = self._db, "old_" if in_place else "main."
        replaced = {0: [], 1: ["plan", "trials"], 5: ["trials"]}.get(version, ["shared", "trials"])
        if in_place:
            for name in replaced:
                db.execute(f"ALTER TABLE {name} RENAME TO old_{name}")
        for name in {0: list(_TABLES), 1: ["shared", *replaced]}.get(version, replaced):
            db.execute(f"CREATE {'' if in_place else 'TEMP'} TABLE {name} ({_TABLES[name]})")
        if version == 1:
            self._take_json(old)
        elif version == 5:
            db.execute(f"INSERT INTO trials SELECT *, NULL FROM {old}trials")
        elif version:
            db.execute(f"INSERT INTO shared SELECT * FROM {old}shared")
            for trial in old_stores.trials(db, f"{old}trials", shared_values(db)):
                self._insert(*trial)
        if in_place:
            for name in replaced:
                db.execute(f"DROP TABLE old_{name}")
            db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

    def _take_json(self, old: str) -> None:
        """From the tables of version 1, whose names begin with `old`."""
        db = self._db
        for position, key, labels in db.execute(f"SELECT position, key, labels FROM {old}plan"):
            row = [position, *self._labelled(key, Labels.of(json.loads(labels)))]
            db.execute("INSERT INTO plan VALUES (?, ?, ?, ?, ?, ?, ?)", row)
        for key, labels, result, trace in db.execute(f"SELECT key, labels, result, trace FROM {old}trials"):
            labelled = self._labelled(key, Labels.of(json.loads(labels)))
            self._insert(labelled, old_stores.with_utility(json.loads(result)), trace)

    def set_plan(self, description: dict[str, Any], trials: Iterable[tuple[str, Labels]]) -> None:
        """The same plan again leaves the file untouched."""
        with self._db as db:
            db.execute("BEGIN IMMEDIATE")
            study = [(json.dumps(description),)]
            rows = [self._labelled(key, labels) for key, labels in trials]
            before = db.execute("SELECT key, seed, place, method, draw, batch FROM plan ORDER BY position")
            changes = sum(old != new for old, new in itertools.zip_longest(before, rows))
            if changes or db.execute("SELECT description FROM study").fetchall() != study:
                db.execute("DELETE FROM study")
                db.execute("DELETE FROM plan")
                db.executemany("INSERT INTO study VALUES (?)", study)
                db.executemany("INSERT INTO plan VALUES (NULL, ?, ?, ?, ?, ?, ?)", rows)

    def statuses(self, without: Collection[str] = ()) -> dict[str, str]:
        rows = self._db.execute("SELECT key, status FROM trials")
        return {key: sys.intern(status) for key, status in rows if status not in without}

    def watched(self) -> set[str]:
        """The keys of the trials whose backends were watched."""
        numbers = [number for number, values in shared_values(self._db).items() if values.get("watched")]
        rows = self._db.execute(f"SELECT key FROM trials WHERE conditions IN ({', '.join(map(str, numbers))})")
        return {key for (key,) in rows}

    def results(self, keys: Iterable[str]) -> dict[str, dict[str, Any]]:
        """The message and the numbers of some trials of one draw."""
        query = "SELECT message, json, numbers FROM trials JOIN shared ON id = layout WHERE key = ?"
        found = {}
        for key in keys:
            message, layout, numbers = self._db.execute(query, [key]).fetchone()
            values = np.frombuffer(numbers, "<f8").tolist()
            found[key] = dict(zip(names_in(json.loads(layout)), values, strict=True)) | {"message": message}
        return found

    def copy_from(self, other: sqlite3.Connection, without: Collection[str]) -> None:
        """Take over every trial of another store, but for those with the keys `without`."""
        with self._db as db:
            db.execute("BEGIN")
            ids = {number: self._share(values) for number, values in shared_values(other).items()}
            rows = other.execute("SELECT * FROM trials")
            for key, seed, place, method, draw, batch, conditions, layout, *result in rows:
                if key not in without:
                    labelled = [key, seed, ids[place], ids[method], draw, batch]
                    self._write([*labelled, ids[conditions], ids[layout], *result])

    def add(self, rows: Iterable[tuple[str, Labels, dict[str, Any]]]) -> None:
        """Each row is a key, its labels and its result."""
        with self._db as db:
            db.execute("BEGIN")
            for key, labels, result in rows:
                result = dict(result)
                self._insert(self._labelled(key, labels), result, _packed(result.pop("trace", [])))


@contextmanager
def writing(folder: Path) -> Iterator[Store]:
    """The store, for this process alone. The lock dies with its holder, however that ends."""
    from filelock import Timeout

    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not 0, since the first attempt only clears a lock file that a killed run has left.
        lock = file_lock(folder / ".lock", timeout=0.3).acquire()
    except Timeout:
        raise InputError(f"another run is using {folder}; wait for it, or choose another --out") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from error
    with lock, connected(folder, create=True) as (db, version):
        if version < FORMAT_VERSION:
            with db:
                db.execute("BEGIN IMMEDIATE")
                Store(db).upgrade(version, in_place=True)
        yield Store(db)
