"""The SQLite store of a study's trials.

`trials` keeps every result ever measured in the folder, under its key. `plan` lists the trials of
the study as last run, so results of other options or older code stay in the file but out of sight.
What many trials have in common is kept once, as JSON in `shared`: a place in the study, a method with its options, and
the conditions under which it ran. A batch of a set's draws is one trial here, which holds their numbers in `draws`.
`rates` has the rate of each service, for each draw, as little-endian doubles.
"""

import itertools
import json
import sqlite3
import sys
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError
from cranbench.problems.locking import file_lock, has_locks

FORMAT_VERSION = 4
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
OWN = ("status", "message", "finished", *NUMBERS)
ADDED = {"utility": 3, "outage": 3, "evaluations": 4}
"""The columns after all others, with the version that brought each. A row without a utility has its WSR as that."""
# A seed is text, since it may have more than 64 bits.
_LABELS = "seed TEXT NOT NULL, place INTEGER NOT NULL, method INTEGER NOT NULL, draw INTEGER, batch INTEGER"
_BLOBS = "trace BLOB NOT NULL, rates BLOB, draws BLOB"
_RESULTS = ", ".join([*OWN, _BLOBS, *ADDED])
_TABLES = (
    "shared (id INTEGER PRIMARY KEY, json TEXT NOT NULL UNIQUE)",
    f"plan (position INTEGER PRIMARY KEY, key TEXT NOT NULL, {_LABELS})",
    f"trials (key TEXT PRIMARY KEY, {_LABELS}, conditions INTEGER NOT NULL, {_RESULTS})",
)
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


def _packed_batch(draws: int, columns: dict[str, Array], endings: dict[int, tuple[str, str]]) -> bytes:
    """A line of JSON with the columns' names and the distinct endings; then each draw's ending, and the columns."""
    columns = {name: values for name, values in columns.items() if not np.isnan(values).all()}
    distinct, chosen = {("converged", ""): 0}, np.zeros(draws)
    for draw, (status, message) in endings.items():
        chosen[draw] = distinct.setdefault((str(status), _storable(message)), len(distinct))
    head = {"columns": list(columns), "endings": list(distinct)}
    numbers = np.array([chosen, *columns.values()], "<f8")
    return json.dumps(head).encode() + b"\n" + numbers.tobytes()


def unpacked_batch(packed: bytes) -> dict[str, Array]:
    """The columns in which the draws of a batch differ."""
    line, _, numbers = packed.partition(b"\n")
    head = json.loads(line)
    chosen, *columns = np.frombuffer(numbers, "<f8").reshape(1 + len(head["columns"]), -1)
    statuses, messages = np.array(head["endings"], object)[chosen.astype(int)].T
    return {"status": statuses, "message": messages} | dict(zip(head["columns"], columns, strict=True))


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

    def _insert(self, key: str, labels: Labels, result: dict[str, Any], trace: bytes) -> None:
        conditions = dict(result)
        rates, batch = conditions.pop("rates", None), conditions.pop("batch", None)
        draws = _packed_batch(labels.batch, *batch) if labels.batch and batch else None
        status, message, finished, *values = [conditions.pop(name, None) for name in [*OWN, *ADDED]]
        texts = [str(status), message and _storable(message), finished]
        numbers = [None if each is None else float(each) for each in values]
        head = [*self._labelled(key, labels), self._share(conditions), *texts]
        self._write([*head, *numbers[: len(NUMBERS)], trace, rates, draws, *numbers[len(NUMBERS) :]])

    def _write(self, row: list[Any]) -> None:
        self._db.execute(f"INSERT OR REPLACE INTO trials VALUES (?{', ?' * (len(row) - 1)})", row)

    def upgrade(self, version: int, in_place: bool) -> None:
        """Make the tables of this version, within the caller's transaction.

        Unless that is `in_place`, they are temporary ones that hide the file's own, and the file is not written.
        """
        db = self._db
        lacking = [name for name, since in ADDED.items() if since > version]
        if version < 2:
            self._rebuild(version, in_place)
        elif in_place:
            for name in lacking:
                db.execute(f"ALTER TABLE trials ADD COLUMN {name}")
        else:
            blanks = ", ".join(f"NULL AS {name}" for name in lacking)
            db.execute(f"CREATE TEMP VIEW trials AS SELECT *, {blanks} FROM main.trials")
        if in_place:
            db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

    def _rebuild(self, version: int, in_place: bool) -> None:
        """From nothing, or from the JSON of version 1."""
        db, old = self._db, "old_" if in_place else "main."
        for name in ("plan", "trials") if version and in_place else ():
            db.execute(f"ALTER TABLE {name} RENAME TO old_{name}")
        for table in _TABLES if version else (*_TABLES, "study (description TEXT NOT NULL)"):
            db.execute(f"CREATE {'' if in_place else 'TEMP'} TABLE {table}")
        if version == 1:
            for position, key, labels in db.execute(f"SELECT position, key, labels FROM {old}plan"):
                row = [position, *self._labelled(key, Labels.of(json.loads(labels)))]
                db.execute("INSERT INTO plan VALUES (?, ?, ?, ?, ?, ?, ?)", row)
            for key, labels, result, trace in db.execute(f"SELECT key, labels, result, trace FROM {old}trials"):
                self._insert(key, Labels.of(json.loads(labels)), json.loads(result), trace)
        if in_place:
            db.execute("DROP TABLE IF EXISTS old_plan")
            db.execute("DROP TABLE IF EXISTS old_trials")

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

    def bounds(self, keys: Iterable[Any]) -> dict[str, dict[str, Any]]:
        query = "SELECT upper_bound, message FROM trials WHERE key = ?"
        rows = {key: self._db.execute(query, [key]).fetchone() for key in keys}
        return {key: {"upper_bound": bound, "message": message} for key, (bound, message) in rows.items()}

    def copy_from(self, other: sqlite3.Connection, without: Collection[str]) -> None:
        """Take over every trial of another store, but for those with the keys `without`."""
        with self._db as db:
            db.execute("BEGIN")
            numbers = {number: self._share(values) for number, values in shared_values(other).items()}
            for key, seed, place, method, draw, batch, conditions, *result in other.execute("SELECT * FROM trials"):
                if key not in without:
                    row = [key, seed, numbers[place], numbers[method], draw, batch, numbers[conditions], *result]
                    self._write(row)

    def add(self, rows: Iterable[tuple[str, Labels, dict[str, Any]]]) -> None:
        """Each row is a key, its labels and its result."""
        with self._db as db:
            db.execute("BEGIN")
            for key, labels, result in rows:
                result = dict(result)
                self._insert(key, labels, result, _packed(result.pop("trace", [])))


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
