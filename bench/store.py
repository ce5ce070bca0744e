"""The SQLite store of a study's trials.

`trials` keeps every result ever measured in the folder, under its key. `plan` lists the trials of
the study as last run, so results of other options or older code stay in the file but out of sight.
What many trials have in common is kept once, as JSON in `shared`: a place in the study, a method with its options, and
the conditions under which it ran.
"""

import itertools
import json
import os
import sqlite3
import sys
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from cranbench.bench.turns import SLACK
from cranbench.problems.audit import FEASIBLE
from cranbench.problems.errors import InputError
from cranbench.problems.locking import file_lock, has_locks

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 2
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
TEXTS = ("message", "engine", "contended", "threads", "cpu", "system", "blas", "code", "libraries", "finished")
BATCH = 20_000
"""Rows that are held as Python objects at a time."""
_OWN = ("status", "message", "finished", *NUMBERS)
# A seed is text, since it may have more than 64 bits.
_LABELS = "seed TEXT NOT NULL, place INTEGER NOT NULL, method INTEGER NOT NULL"
_TABLES = (
    "shared (id INTEGER PRIMARY KEY, json TEXT NOT NULL UNIQUE)",
    f"plan (position INTEGER PRIMARY KEY, key TEXT NOT NULL, {_LABELS})",
    f"trials (key TEXT PRIMARY KEY, {_LABELS}, conditions INTEGER NOT NULL, {', '.join(_OWN)}, trace BLOB NOT NULL)",
)
_NO_LOCKS = (
    "SQLite needs file locks, which some cluster file systems do not give. Put the results on a local disk with --out,"
    " and copy the folder afterwards; or have this disk mounted with locks"
)


class Labels(NamedTuple):
    """The columns that place a trial in its study. They are not part of its key."""

    place: dict[str, Any]
    seed: int
    method: dict[str, Any]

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


@contextmanager
def _connected(folder: Path, create: bool = False) -> Iterator[tuple[sqlite3.Connection, int]]:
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


class Store:
    """Each change is one transaction, so a kill at any moment leaves the file whole."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._ids: dict[tuple[Any, ...], int] = {}

    def _share(self, values: dict[str, Any]) -> int:
        if (items := tuple(values.items())) not in self._ids:
            text = json.dumps(values)
            self._db.execute("INSERT OR IGNORE INTO shared VALUES (NULL, ?)", [text])
            self._ids[items] = self._db.execute("SELECT id FROM shared WHERE json = ?", [text]).fetchone()[0]
        return self._ids[items]

    def _labelled(self, key: str, labels: Labels) -> tuple[str, str, int, int]:
        return key, str(labels.seed), self._share(labels.place), self._share(labels.method)

    def _insert(self, key: str, labels: Labels, result: dict[str, Any], trace: bytes) -> None:
        conditions = dict(result)
        status, message, finished, *numbers = [conditions.pop(name, None) for name in _OWN]
        # A path in a message need not be valid Unicode.
        texts = [str(status), message and message.encode(errors="backslashreplace").decode(), finished]
        numbers = [None if each is None else float(each) for each in numbers]
        row = [*self._labelled(key, labels), self._share(conditions), *texts, *numbers, trace]
        self._db.execute(f"INSERT OR REPLACE INTO trials VALUES (?{', ?' * (len(row) - 1)})", row)

    def upgrade(self, version: int, in_place: bool) -> None:
        """Make the tables of this version, within the caller's transaction.

        Unless that is `in_place`, they are temporary ones that hide the file's own, and the file is not written.
        """
        db, old = self._db, "old_" if in_place else "main."
        for name in ("plan", "trials") if version and in_place else ():
            db.execute(f"ALTER TABLE {name} RENAME TO old_{name}")
        for table in _TABLES if version else (*_TABLES, "study (description TEXT NOT NULL)"):
            db.execute(f"CREATE {'' if in_place else 'TEMP'} TABLE {table}")
        if version == 1:
            for position, key, labels in db.execute(f"SELECT position, key, labels FROM {old}plan"):
                row = [position, *self._labelled(key, Labels.of(json.loads(labels)))]
                db.execute("INSERT INTO plan VALUES (?, ?, ?, ?, ?)", row)
            for key, labels, result, trace in db.execute(f"SELECT key, labels, result, trace FROM {old}trials"):
                self._insert(key, Labels.of(json.loads(labels)), json.loads(result), trace)
        if in_place:
            db.execute("DROP TABLE IF EXISTS old_plan")
            db.execute("DROP TABLE IF EXISTS old_trials")
            db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

    def set_plan(self, description: dict[str, Any], trials: Iterable[tuple[str, Labels]]) -> None:
        """The same plan again leaves the file untouched."""
        with self._db as db:
            db.execute("BEGIN IMMEDIATE")
            study, rows = [(json.dumps(description),)], [self._labelled(key, labels) for key, labels in trials]
            before = db.execute("SELECT key, seed, place, method FROM plan ORDER BY position")
            changes = sum(old != new for old, new in itertools.zip_longest(before, rows))
            if changes or db.execute("SELECT description FROM study").fetchall() != study:
                db.execute("DELETE FROM study")
                db.execute("DELETE FROM plan")
                db.executemany("INSERT INTO study VALUES (?)", study)
                db.executemany("INSERT INTO plan VALUES (NULL, ?, ?, ?, ?)", rows)

    def statuses(self, without: Collection[str] = ()) -> dict[str, str]:
        rows = self._db.execute("SELECT key, status FROM trials")
        return {key: sys.intern(status) for key, status in rows if status not in without}

    def bounds(self, keys: Iterable[Any]) -> dict[str, dict[str, Any]]:
        query = "SELECT upper_bound, message FROM trials WHERE key = ?"
        rows = {key: self._db.execute(query, [key]).fetchone() for key in keys}
        return {key: {"upper_bound": bound, "message": message} for key, (bound, message) in rows.items()}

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
    with lock, _connected(folder, create=True) as (db, version):
        if version < FORMAT_VERSION:
            with db:
                db.execute("BEGIN IMMEDIATE")
                Store(db).upgrade(version, in_place=True)
        yield Store(db)


def _allowed_violation(trials: "pd.DataFrame") -> "pd.Series":
    """Above it an answer has no rates, though some stores hold them."""
    return (SLACK * trials["tol"]).where(trials["measure"] == "subproblem", FEASIBLE)


@dataclass(frozen=True)
class Results:
    """A study's description, a row for each finished trial, and how many trials are planned."""

    folder: Path
    description: dict[str, Any]
    frame: "pd.DataFrame"
    planned: int

    def traces(self, trials: "pd.DataFrame") -> Iterator[list[dict[str, Any]]]:
        """For some rows of `frame`. Every version of the store holds them in the same way."""
        with _connected(self.folder) as (db, _):
            for key, allowed in zip(trials["key"], _allowed_violation(trials), strict=True):
                (blob,) = db.execute("SELECT trace FROM trials WHERE key = ?", [key]).fetchone()
                trace = json.loads(zlib.decompress(blob))
                for step in trace:
                    if (step.get("violation") or 0) > allowed:
                        step.update({name: 0.0 for name in ("wsr", "air_wsr") if step.get(name) is not None})
                yield trace

    def steps(self, trials: "pd.DataFrame") -> "pd.DataFrame":
        """A row for each outer step, indexed as its trial is."""
        import pandas as pd

        rows = (
            {"trial": index, "key": key, "step": t} | step
            for index, key, trace in zip(trials.index, trials["key"], self.traces(trials), strict=True)
            for t, step in enumerate(trace)
        )
        batches = [pd.DataFrame(batch) for batch in iter(lambda: list(itertools.islice(rows, BATCH)), [])]
        return pd.concat(batches).infer_objects().set_index("trial") if batches else pd.DataFrame()


def _rows(db: sqlite3.Connection) -> dict[str, "pd.Series"]:
    """The columns of the planned trials that have ended."""
    import pandas as pd

    db.text_factory = lambda text: sys.intern(text.decode())
    names = f"plan.key, plan.seed, plan.place, plan.method, conditions, {', '.join(_OWN)}"
    query = f"SELECT {names} FROM plan CROSS JOIN trials USING (key) ORDER BY position"
    kinds = dict.fromkeys(NUMBERS, float) | dict.fromkeys(["seed", "message", "finished"], object)
    own = pd.concat(pd.read_sql_query(query, db, chunksize=BATCH, dtype=kinds), ignore_index=True)
    shared, columns = dict(db.execute("SELECT id, json FROM shared")), {}
    for name in ("place", "method", "conditions"):
        codes, used = pd.factorize(own.pop(name))
        for column, values in pd.DataFrame([json.loads(shared[each]) for each in used]).items():
            columns[column] = values.take(codes).reset_index(drop=True)
    columns |= dict(own.items()) | {"seed": pd.Series(map(int, own["seed"]))}
    return columns | {name: own[name].where(own[name].notna()).infer_objects() for name in ("message", "finished")}


def read(folder: Path) -> Results:
    import pandas as pd

    with _connected(folder) as (db, _):
        db.execute("BEGIN")
        # Asked again, since a run may have upgraded the file just now.
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) < FORMAT_VERSION:
            Store(db).upgrade(version, in_place=False)
        study = db.execute("SELECT description FROM study").fetchone()
        planned = db.execute("SELECT count(*) FROM plan").fetchone()[0]
        columns = _rows(db)
    description: dict[str, Any] = json.loads(study[0]) if study else {"name": folder.name, "about": "", "parts": []}
    swept = [key for part in description["parts"] for key in part["sweep"]]
    place = ["part", "measure", "instance", "rrhs", *swept, "seed", "method", "scheme", "solver"]
    names = [*place, "status", *NUMBERS, *TEXTS, "tol", "time_limit", "options", "key"]
    frame = pd.DataFrame({name: columns.get(name, float("nan")) for name in names}, copy=False)
    infeasible = frame["violation"] > _allowed_violation(frame)
    for name in ("wsr", "air_wsr"):
        frame[name] = frame[name].mask(infeasible & frame[name].notna(), 0.0)
    return Results(folder, description, frame, planned)


def load_results(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """A tidy frame with a row for each finished trial of the study in `folder`, failures included."""
    return read(Path(folder)).frame


def load_traces(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """A frame with a row for each outer step. `key` joins it to `load_results`."""
    results = read(Path(folder))
    return results.steps(results.frame.drop_duplicates("key")).reset_index(drop=True)
