"""The SQLite store of a study's trials.

`trials` keeps every result ever measured in the folder, under its key. `plan` lists the trials of
the study as last run, so results of other options or older code stay in the file but out of sight.
"""

import json
import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cranbench.bench.turns import within
from cranbench.problems.audit import FEASIBLE
from cranbench.problems.errors import InputError
from cranbench.problems.locking import file_lock

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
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
_SCHEMA = f"""
BEGIN;
CREATE TABLE study (description TEXT NOT NULL);
CREATE TABLE plan (position INTEGER PRIMARY KEY, key TEXT NOT NULL, labels TEXT NOT NULL);
CREATE TABLE trials (
    key TEXT PRIMARY KEY, status TEXT NOT NULL, labels TEXT NOT NULL, result TEXT NOT NULL, trace BLOB NOT NULL
);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


@contextmanager
def _connected(folder: Path, create: bool) -> Iterator[sqlite3.Connection]:
    path = folder / FILE
    if not create and not path.is_file():
        raise InputError(f"{folder} holds no results: there is no {FILE} in it")
    try:
        with closing(sqlite3.connect(path, timeout=60)) as connection:
            found = connection.execute("PRAGMA user_version").fetchone()[0]
            if found == 0 and create and not connection.execute("SELECT * FROM sqlite_master").fetchone():
                connection.executescript(_SCHEMA)
            elif found > FORMAT_VERSION:
                raise InputError(f"{path} has format version {found}; this cranbench reads up to {FORMAT_VERSION}")
            elif found == 0:
                raise InputError(f"{path} is not a cranbench store")
            yield connection
    except sqlite3.Error as error:
        kept = "; the trials stored so far are kept" if isinstance(error, sqlite3.OperationalError) else ""
        raise InputError(f"cannot {'write' if create else 'read'} {path}: {error}{kept}") from error


class Store:
    """Each change is one transaction, so a kill at any moment leaves the file whole."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def set_plan(self, description: dict[str, Any], trials: Iterable[tuple[str, dict[str, Any]]]) -> None:
        with self._connection as db:
            db.execute("DELETE FROM study")
            db.execute("DELETE FROM plan")
            db.execute("INSERT INTO study VALUES (?)", [json.dumps(description)])
            db.executemany("INSERT INTO plan VALUES (NULL, ?, ?)", ((key, json.dumps(each)) for key, each in trials))

    def statuses(self) -> dict[str, str]:
        return dict(self._connection.execute("SELECT key, status FROM trials"))

    def add(self, key: str, labels: dict[str, Any], result: dict[str, Any]) -> None:
        result = dict(result)
        trace = zlib.compress(json.dumps(result.pop("trace", [])).encode())
        with self._connection as db:
            row = [key, result["status"], json.dumps(labels), json.dumps(result), trace]
            db.execute("INSERT OR REPLACE INTO trials VALUES (?, ?, ?, ?, ?)", row)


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
    with lock, _connected(folder, create=True) as connection:
        yield Store(connection)


def _counted(scores: dict[str, Any], trial: Mapping[str, Any]) -> dict[str, Any]:
    """A trial's or a step's `scores`, without rates if its answer is infeasible. Some stores hold those rates."""
    if (violation := scores.get("violation")) is None or scores.get("wsr") is None:
        return scores
    feasible = within(violation, trial["tol"]) if trial["measure"] == "subproblem" else violation <= FEASIBLE
    return scores if feasible else scores | {name: 0.0 for name in ("wsr", "air_wsr") if scores.get(name) is not None}


@dataclass(frozen=True)
class Results:
    """A study's description, a row for each finished trial, and how many trials are planned."""

    folder: Path
    description: dict[str, Any]
    frame: "pd.DataFrame"
    planned: int

    def traces(self, keys: Iterable[str]) -> Iterator[list[dict[str, Any]]]:
        with _connected(self.folder, create=False) as db:
            for key in keys:
                labels, blob = db.execute("SELECT labels, trace FROM trials WHERE key = ?", [key]).fetchone()
                trial = json.loads(labels)
                yield [_counted(step, trial) for step in json.loads(zlib.decompress(blob))]


def read(folder: Path) -> Results:
    import pandas as pd

    with _connected(folder, create=False) as db:
        db.execute("BEGIN")
        study = db.execute("SELECT description FROM study").fetchone()
        query = "SELECT plan.key, plan.labels, result FROM plan LEFT JOIN trials USING (key) ORDER BY position"
        stored = db.execute(query).fetchall()
    description: dict[str, Any] = json.loads(study[0]) if study else {"name": folder.name, "about": "", "parts": []}
    rows = [{"key": key} | json.loads(labels) | json.loads(result) for key, labels, result in stored if result]
    rows = [_counted(row, row) for row in rows]
    swept = [key for part in description["parts"] for key in part["sweep"]]
    place = dict.fromkeys(["part", "measure", "instance", "rrhs", *swept, "seed", "method", "scheme", "solver"])
    frame = pd.DataFrame(rows, columns=[*place, "status", *NUMBERS, *TEXTS, "tol", "time_limit", "options", "key"])
    return Results(folder, description, frame.astype(dict.fromkeys(NUMBERS, float)), len(stored))


def load_results(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """A tidy frame with a row for each finished trial of the study in `folder`, failures included."""
    return read(Path(folder)).frame


def load_traces(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """A frame with a row for each outer step. `key` joins it to `load_results`."""
    import pandas as pd

    results = read(Path(folder))
    keys = results.frame["key"].unique()
    traces = zip(keys, results.traces(keys), strict=True)
    return pd.DataFrame([{"key": key, "step": t} | step for key, trace in traces for t, step in enumerate(trace)])
