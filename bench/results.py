"""A study's store as a table, with a row for each trial and for each draw of a batch."""

import itertools
import json
import os
import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cranbench.bench.store import DRAWS_EACH, LATER, METRIC, NUMBERS, connected, names_in, reading, shared_values
from cranbench.bench.study.sweeps import TAKEN
from cranbench.bench.turns import SLACK
from cranbench.problems import notices
from cranbench.problems.arrays import Array
from cranbench.problems.audit import FEASIBLE
from cranbench.problems.criteria import CRITERIA, DEFAULT
from cranbench.problems.files import draw_names

if TYPE_CHECKING:
    import pandas as pd

TEXTS = ("message", "engine", "contended", "threads", "cpu", "system", "blas", "code", "libraries", "finished")
NAMES = ("method", "scheme", "solver")
ITERATE = {"iteration": int, "seconds": float, "gap": float, "violation": float}
"""What is known of each."""
HELD = 20_000
"""Rows that are held as Python objects at a time."""
_SHARED = ("place", "method", "conditions")
_BLOBS = ("rates", "moments")
_PAIR = "(plan.place << 32) + plan.method AS pair"
_ENDED = "FROM plan CROSS JOIN trials USING (key)"


def _allowed_violation(trials: "pd.DataFrame") -> "pd.Series":
    """Above it an answer has no rates, though some stores hold them."""
    return (SLACK * trials["tol"]).where(trials["measure"] == "subproblem", FEASIBLE)


def by_criterion(trials: "pd.DataFrame", attribute: str) -> Any:
    """That attribute of each trial's criterion: a column, or one value if they all have the default."""
    if "criterion" not in trials:
        return getattr(DEFAULT, attribute)
    return trials["criterion"].map({name: getattr(each, attribute) for name, each in CRITERIA.items()})


class Moments(NamedTuple):
    """For the hardening bound. `starts` says for each row where those of its set-up begin, or is −1."""

    values: Array
    starts: Array


class Rates(NamedTuple):
    """The rate of each service, for each row of a table of results."""

    values: Array
    starts: Array  # where each row's begin in `values`; −1 where it has none
    groups: "pd.Series"  # of each row's IUs, as text; missing in the rows that a release without rates planned


@dataclass(frozen=True)
class Results:
    """A study's description, and in `frame` a row for each finished trial.

    The trial of a method that lacks a swept option is in `frame` at each value of that, and in `trials` once.

    Attributes:
        plan: a row for each method at each place of the study, with their labels, the number of the `place`, and how
            many trials are `planned` there. The `plain_` names are the method's without its label.
        plan_rows: for each trial, its row of `plan`.
        conditions: a row for each distinct machine, engine and version under which the trials ran.
        metrics: the columns of `frame` that are users' own.
    """

    folder: Path
    description: dict[str, Any]
    frame: "pd.DataFrame"
    plan: "pd.DataFrame"
    plan_rows: Array
    rates: Rates
    moments: Moments
    conditions: "pd.DataFrame"
    metrics: list[str]

    def _once(self, rows: "pd.DataFrame", lacks: Array) -> "pd.DataFrame":
        """`rows`, without a value for the options that each `lacks`, and without the repeats that this leaves."""
        import pandas as pd

        swept = list(dict.fromkeys(key for part in self.description["parts"] for key in part["sweep"]))
        names = pd.Series(lacks, rows.index).fillna("").astype(str).str.get_dummies(" ").astype(bool)
        rows = rows.assign(**{name: rows[name].mask(names[name]) for name in names})
        repeats = rows.filter(["part", "instance", *swept, "seed", "method"]).duplicated()
        return rows[~(repeats & names.any(axis=1))]

    @cached_property
    def trials(self) -> "pd.DataFrame":
        if "lacks" not in self.plan:
            return self.frame
        return self._once(self.frame, self.plan["lacks"].to_numpy()[self.plan_rows])

    @property
    def unfinished(self) -> str:
        """A sentence that says so, or nothing."""
        plan = self._once(self.plan, self.plan["lacks"].to_numpy()) if "lacks" in self.plan else self.plan
        ended, planned = len(self.trials), int(plan["planned"].sum())
        return (
            f"The study is unfinished: only {ended:,} of {planned:,} trials have finished." if ended < planned else ""
        )

    def user_rates(self, trials: "pd.DataFrame") -> Iterator[tuple[Array, Array, Array, Array]]:
        """For those rows of `frame` whose IUs are grouped alike: their labels, the (K,) groups, and what each IU's
        group (rows, K) and the broadcast (rows,) are delivered. A trial without a feasible solution delivers 0."""
        groups = self.rates.groups.iloc[trials.index]
        for text, rows in groups.groupby(groups, sort=False, observed=True).indices.items():
            labels = trials.index.to_numpy()[rows]
            members = np.array(text.split(), int)
            starts = self.rates.starts[labels]
            rates = np.zeros((len(labels), 1 + len(members)))
            solved = starts >= 0
            for column, service in enumerate([0, *members]):
                rates[solved, column] = self.rates.values[starts[solved] + service]
            yield labels, members, rates[:, 1:], rates[:, 0]

    def traces(self, trials: "pd.DataFrame") -> Iterator[list[dict[str, Any]]]:
        """For some rows of `frame`. Every version of the store holds them in the same way. A batch has none."""
        with connected(self.folder) as (db, _):
            for key, allowed in zip(trials["key"], _allowed_violation(trials), strict=True):
                found = db.execute("SELECT trace FROM trials WHERE key = ?", [key]).fetchone()
                trace = json.loads(zlib.decompress(found[0])) if found else []
                for step in trace:
                    if (step.get("violation") or 0) > allowed:
                        step.update({name: 0.0 for name in ("wsr", "air_wsr") if step.get(name) is not None})
                yield trace

    def steps(self, trials: "pd.DataFrame") -> "pd.DataFrame":
        """A row for each outer step, indexed as its trial is."""
        import pandas as pd

        trials = trials[trials["batch"].isna()] if "batch" in trials else trials
        rows = (
            {"trial": index, "key": key, "step": t} | step
            for index, key, trace in zip(trials.index, trials["key"], self.traces(trials), strict=True)
            for t, step in enumerate(trace)
        )
        batches = [pd.DataFrame(batch) for batch in iter(lambda: list(itertools.islice(rows, HELD)), [])]
        return pd.concat(batches).infer_objects().set_index("trial") if batches else pd.DataFrame()


def _numbers(
    db: sqlite3.Connection, shared: dict[int, dict[str, Any]], layouts: Array, counts: Array
) -> dict[str, Array]:
    """With an entry for each draw, of the trials that have these `layouts` and so many draws."""
    starts, total = counts.cumsum() - counts, int(counts.sum())
    columns: dict[str, Array] = defaultdict(lambda: np.full(total, np.nan))
    cursor = db.execute(f"SELECT numbers {_ENDED} ORDER BY position")
    at_once = max(HELD // counts.max(initial=1), 1)
    for first in range(0, len(counts), at_once):
        blobs = cursor.fetchmany(at_once)
        trials = slice(first, first + at_once)
        for layout, draws in dict.fromkeys(zip(layouts[trials].tolist(), counts[trials].tolist(), strict=True)):
            alike = np.flatnonzero((layouts[trials] == layout) & (counts[trials] == draws))
            names = names_in(shared[layout])
            values = np.frombuffer(b"".join([blobs[index][0] for index in alike.tolist()]), "<f8")
            rows = starts[first + alike, None] + np.arange(draws)
            for name, own in zip(names, values.reshape(len(alike), len(names), draws).swapaxes(0, 1), strict=True):
                columns[name][rows] = own
    return columns


def _spread(stored: "pd.DataFrame", counts: Array, chosen: Array) -> "pd.DataFrame":
    """`stored` with a row for each draw of a batch, which has the `chosen` one of that batch's endings."""
    import pandas as pd

    ends = counts.cumsum()
    columns = {name: values.to_numpy().repeat(counts) for name, values in stored.drop(columns="endings").items()}
    columns["draw"] += np.arange(1, ends[-1] + 1) - (ends - counts).repeat(counts)
    suffixes = np.array([f".{number}" for number in range(counts.max())], object)
    for index in np.flatnonzero(stored["batch"].notna()):
        rows = slice(ends[index] - counts[index], ends[index])
        columns["key"][rows] += suffixes[: counts[index]]
        if isinstance(endings := stored.at[index, "endings"], str):
            own = np.array(json.loads(endings), object)[chosen[rows].astype(int)]
            columns["status"][rows], columns["message"][rows] = own.T
    objects = {name: pd.Series(columns[name], dtype=object) for name in ("message", "finished")}
    return pd.DataFrame(columns | objects, copy=False)


def _instance_names(places: Array, shared: dict[int, dict[str, Any]], draws: Array) -> Array:
    """Each draw of a set is an instance of its own, such as set.npz/draw-007."""
    names = np.empty(len(places), object)
    known: dict[tuple[str, int], Array] = {}
    order = np.argsort(places, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(places[order])) + 1):
        place = shared[places[rows[0]]]
        name, count = place["instance"], place.get("draws")
        if count and (name, count) not in known:
            known[name, count] = np.array(draw_names(count, f"{name}/"), object)
        names[rows] = known[name, count][draws[rows].astype(int) - 1] if count else name
    return names


def identified(method: dict[str, Any]) -> dict[str, Any]:
    """A method's labels. Stores from before there were plain names have only those under which it was shown."""
    return {f"plain_{name}": method[name] for name in NAMES} | method


def _plan(db: sqlite3.Connection, shared: dict[int, dict[str, Any]]) -> "pd.DataFrame":
    """`pair` is the number of the place and the method together."""
    import pandas as pd

    columns = f"place, method, {_PAIR}, total(coalesce(batch, 1))"
    query = f"SELECT {columns} FROM plan GROUP BY place, method ORDER BY min(position)"
    rows = [
        shared[place] | identified(shared[method]) | {"place": place, "pair": pair, "planned": int(count)}
        for place, method, pair, count in db.execute(query)
    ]
    return pd.DataFrame(rows, columns=None if rows else ["part", "pair", "planned"])


def _stored(db: sqlite3.Connection, with_rates: bool) -> tuple["pd.DataFrame", dict[str, Array]]:
    """The planned trials that have ended, and all the values of each of their `_BLOBS`, whose columns count those."""
    import pandas as pd

    planned = f"plan.key, plan.seed, plan.place, plan.method, {_PAIR}, plan.draw, plan.batch"
    own = "conditions, layout, status, message, finished, endings"
    names = ", ".join([planned, own, *(name if with_rates else f"NULL AS {name}" for name in _BLOBS)])
    kinds: dict[str, type] = {"draw": float, "batch": float, "layout": int}
    kinds |= dict.fromkeys(["seed", "message", "finished", "endings", *_BLOBS], object)
    parts = []
    packed = {name: bytearray() for name in _BLOBS}
    for part in pd.read_sql_query(f"SELECT {names} {_ENDED} ORDER BY position", db, chunksize=HELD, dtype=kinds):
        for name in _BLOBS:
            blobs = [blob or b"" for blob in part[name].tolist()]
            packed[name] += b"".join(blobs)
            part[name] = np.array([len(blob) // 8 for blob in blobs], int)
        for name in ("status", "message", "finished"):
            # Equal texts become one object.
            firsts: dict[str | None, str | None] = {}
            texts = [firsts.setdefault(text, text) for text in part[name].tolist()]
            part[name] = pd.Series(texts, part.index, part[name].dtype)
        # A column of objects is a view, which would keep every value that was read alive.
        parts.append(part.copy())
    return pd.concat(parts, ignore_index=True), {name: np.frombuffer(each, "<f8") for name, each in packed.items()}


def _of_setups(stored: "pd.DataFrame", shared: dict[int, dict[str, Any]], counts: Array) -> dict[str, Array]:
    """For each draw of these trials: its `setup`, from 1, and where the `moments` of that begin. Or nothing."""
    sizes = {place: shared[place].get(DRAWS_EACH, np.nan) for place in stored["place"].unique()}
    each = stored["place"].map(sizes).to_numpy(float)
    if np.isnan(each).all():
        return {}
    within = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
    lengths = stored["moments"].to_numpy()
    widths = lengths / np.ceil(counts / each)
    starts = (lengths.cumsum() - lengths).repeat(counts) + within // each.repeat(counts) * widths.repeat(counts)
    return {
        "setup": (stored["draw"].to_numpy().repeat(counts) + within) // each.repeat(counts) + 1,
        "moments": np.where(lengths.repeat(counts) > 0, starts, -1).astype(int),
    }


def _rows(
    db: sqlite3.Connection, shared: dict[int, dict[str, Any]], stored: "pd.DataFrame"
) -> tuple["pd.DataFrame", dict[str, Array]]:
    """A row for each draw, and their numbers."""
    import pandas as pd

    counts = stored["batch"].fillna(1).to_numpy(int)
    numbers = _numbers(db, shared, stored.pop("layout").to_numpy(), counts)
    chosen = numbers.pop("ending", np.zeros(0))
    of_setups = _of_setups(stored, shared, counts)
    stored = stored.drop(columns="moments")
    stored = stored.assign(seed=pd.Series(map(int, stored["seed"])), rates=stored["rates"] // counts)
    if stored["draw"].isna().all():
        return stored.drop(columns=["draw", "batch", "endings"]), numbers
    rows = _spread(stored, counts, chosen).assign(**of_setups)
    rows["instance"] = _instance_names(rows["place"].to_numpy(), shared, rows["draw"].to_numpy())
    return rows, numbers


def _metric_columns(stored: Iterable[str], others: Iterable[str]) -> dict[str, str]:
    """For each of the `stored` numbers that is a metric, its name; behind `metric_` where that is taken."""
    names = [name.removeprefix(METRIC) for name in stored if name.startswith(METRIC)]
    taken = {*TAKEN, *others}
    taken |= {f"{name}_error" for name in [*taken, *names]}
    columns = {}
    for name in names:
        column = name
        while column in taken or (column != name and column in names):
            column = f"metric_{column}"
        columns[METRIC + name] = column
    return columns


def _columns(rows: "pd.DataFrame", shared: dict[int, dict[str, Any]], wanted: list[str]) -> dict[str, "pd.Series"]:
    """Those of `rows`, and the `wanted` ones of their places, methods and conditions."""
    import pandas as pd

    columns = {str(name): values for name, values in rows.items() if name not in _SHARED}
    for name in _SHARED:
        codes, used = pd.factorize(rows[name])
        distinct = pd.DataFrame([shared[each] for each in used])
        # A part that sweeps the tolerance has it in its places too, but every method has it.
        distinct = distinct.drop(columns="tol", errors="ignore") if name == "place" else distinct
        for column in [each for each in distinct if each in wanted and each not in columns]:
            values = distinct[column].astype("category") if column == "iu_groups" else distinct[column]
            columns[column] = values.take(codes).reset_index(drop=True)
    texts = {name: rows[name].where(rows[name].notna()).infer_objects() for name in ("message", "finished")}
    return columns | texts


def read(folder: Path, with_rates: bool = True) -> Results:
    import pandas as pd

    with reading(folder) as db:
        study = db.execute("SELECT description FROM study").fetchone()
        shared = shared_values(db)
        plan = _plan(db, shared)
        rows, values = _stored(db, with_rates)
        rows, numbers = _rows(db, shared, rows)
    description: dict[str, Any] = json.loads(study[0]) if study else {"name": folder.name, "about": "", "parts": []}
    swept = [key for part in description["parts"] for key in part["sweep"]]
    place = ["part", "measure", "instance", "rrhs", *swept, "seed", "method", "scheme", "solver"]
    names = [*place, "status", *NUMBERS, *TEXTS, "tol", "time_limit", "options", "key"]
    columns = _columns(rows, shared, [*names, "criterion", "iu_groups"])
    columns |= {name: pd.Series(values, copy=False) for name, values in numbers.items()}
    later = {name: columns[name] for name in LATER if name in columns and columns[name].notna().any()}
    frame = pd.DataFrame({name: columns.get(name, float("nan")) for name in names}, copy=False)
    if "draw" in columns:
        frame[["draw", "batch"]] = rows[["draw", "batch"]].astype("Int64")
    frame["utility"] = later.pop("utility", np.nan)
    if "criterion" in columns:
        frame["criterion"] = columns["criterion"].fillna(DEFAULT.name)
    if "outage" in later:
        frame["outage"] = later.pop("outage").astype("boolean")
    if versions := {part["name"]: part["suite_version"] for part in description["parts"] if part.get("suite")}:
        frame["suite_version"] = frame["part"].map(versions).astype("Int64")
    if "setup" in rows:
        frame["setup"] = rows["setup"].astype("Int64")
    metrics = _metric_columns(numbers, frame.columns)
    frame = pd.concat([frame, pd.DataFrame(later | {metrics[name]: columns[name] for name in metrics})], axis=1)
    infeasible = frame["violation"] > _allowed_violation(frame)
    failures = {"wsr": 0.0, "air_wsr": 0.0, "utility": by_criterion(frame, "failure")}
    for name, failure in failures.items():
        frame[name] = frame[name].mask(infeasible & frame[name].notna(), failure)
    groups = columns.get("iu_groups", pd.Series(None, frame.index, "category"))
    widths = rows["rates"].to_numpy()
    rates = Rates(values["rates"], np.where(widths > 0, widths.cumsum() - widths, -1), groups)
    moments = Moments(values["moments"], rows["moments"].to_numpy() if "moments" in rows else np.zeros(0, int))
    conditions = pd.DataFrame([shared[each] for each in rows["conditions"].unique()]).reindex(columns=TEXTS)
    plan_rows = pd.Index(plan["pair"]).get_indexer(rows["pair"])
    return Results(folder, description, frame, plan, plan_rows, rates, moments, conditions, list(metrics.values()))


def load_results(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """A tidy frame with a row for each finished trial of the study in `folder`, failures included."""
    return read(Path(folder), with_rates=False).trials.reset_index(drop=True)


def load_traces(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """A frame with a row for each outer step. `key` joins it to `load_results`."""
    results = read(Path(folder), with_rates=False)
    steps = results.steps(results.frame.drop_duplicates("key"))
    return steps.drop(columns="iterates", errors="ignore").reset_index(drop=True)


def iterates_of(steps: "pd.DataFrame") -> "pd.DataFrame":
    """A row for each scored iterate of `steps`, with their index, and their other columns in the place of its own."""
    import pandas as pd

    steps = steps.dropna(subset="iterates") if "iterates" in steps else steps[:0].assign(iterates=None)
    counts = [len(each["iteration"]) for each in steps["iterates"]]
    rows = steps.drop(columns="iterates").iloc[np.repeat(np.arange(len(steps)), counts)]
    for name, kind in ITERATE.items():
        rows[name] = pd.Series([value for each in steps["iterates"] for value in each[name]], rows.index, kind)
    return rows


def with_warm(steps: "pd.DataFrame") -> "pd.DataFrame":
    """All the steps of some trials, with a column that says which follow another of their stage."""
    return steps.assign(warm=steps.groupby([steps.index, "stage"]).cumcount().to_numpy() > 0)


def load_iterations(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """A frame with a row for each iterate that the harness scored. `key` joins it to `load_results`."""
    results = read(Path(folder), with_rates=False)
    trials = results.frame[results.frame["measure"] == "subproblem"].drop_duplicates("key")
    steps = results.steps(trials)
    if "iterates" not in steps:
        notices.warn(folder, 'no backend was watched: that takes `measure = "subproblem"`, with `watch = true`')
        return steps[:0].reindex(columns=["key", "step", "stage", "warm", *ITERATE]).reset_index(drop=True)
    return iterates_of(with_warm(steps)[["key", "step", "stage", "warm", "iterates"]]).reset_index(drop=True)
