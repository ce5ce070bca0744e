"""Join the results of several runs in a new folder.

Parts, methods and instances are matched by what they are. So one that has two names gets the first, and of two that
share a name the second is renamed. A trial that several runs have is one row.
"""

import json
import shutil
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from cranbench.bench import store
from cranbench.bench.results import identified
from cranbench.bench.store import Labels
from cranbench.bench.study import kept, sweeps
from cranbench.problems import notices
from cranbench.problems.errors import InputError
from cranbench.problems.writing import replacing_folder
from cranbench.solvers.backends.interface import Status

NOT_RUN = (Status.SKIPPED, Status.UNAVAILABLE)
PART = ("name", "measure", "preset", "settings", "steps", "finishing", "lead", "target", "suite_version")
METHOD = ("plain_scheme", "plain_solver", "options", "user_code", "tol", "time_limit")
UNRECORDED = ("lead", "user_code", "fingerprint")
"""By earlier releases."""


class Folder(NamedTuple):
    """`name` is short, and its own among the runs."""

    folder: Path
    name: str
    description: dict[str, Any]
    db: sqlite3.Connection


class Names:
    """Of the parts, or of one part's methods or instances."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.by_identity: dict[str, list[str]] = defaultdict(list)
        self.runs: dict[str, set[str]] = {}
        self.given: dict[tuple[str, str], str] = {}

    def of(self, run: Folder, name: str, identity: Any) -> str:
        """What one run lists twice stays two."""
        if (run.name, name) not in self.given:
            alike = self.by_identity[json.dumps(identity, sort_keys=True)]
            free = [each for each in alike if run.name not in self.runs[each]]
            if not free:
                free = [self._new(run, name)]
                alike += free
            chosen = name if name in free else free[0]
            self.runs[chosen].add(run.name)
            self.given[run.name, name] = chosen
        return self.given[run.name, name]

    def _new(self, run: Folder, name: str) -> str:
        new = name
        while new in self.runs:
            new += f" ({run.name})"
        if new != name:
            notices.warn(run.folder, f"its {self.kind} '{name}' differs from an earlier run's, and is now '{new}'")
        self.runs[new] = set()
        return new


def _without_none(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


class Joined:
    """The parts, places and methods of all runs, under their new names. The first run to have one describes it."""

    def __init__(self, ignored: Sequence[str]) -> None:
        self.ignored = ignored
        self.part_names = Names("part")
        self.method_names: dict[str, Names] = defaultdict(lambda: Names("method"))
        self.instance_names: dict[str, Names] = defaultdict(lambda: Names("instance"))
        self.parts: dict[str, dict[str, Any]] = {}
        self.methods: dict[tuple[Any, ...], dict[str, Any]] = {}
        self.places: dict[str, dict[str, Any]] = {}

    def _identity(self, values: dict[str, Any], keys: Sequence[str]) -> list[Any]:
        return [values.get(key) for key in keys if key not in self.ignored]

    def _part(self, run: Folder, part: dict[str, Any]) -> dict[str, Any]:
        name = self.part_names.of(run, part["name"], [self._identity(part, PART), sorted(part["sweep"])])
        joined = self.parts.setdefault(name, part | {"name": name})
        members = {each["name"]: each for each in [*joined.get("suite", []), *part.get("suite", [])]}
        joined["suite"] = list(members.values())
        return joined

    def _method(self, run: Folder, part: dict[str, Any], method: dict[str, Any]) -> dict[str, Any]:
        """It is the same method at each value of a swept option."""
        method = identified(method)
        swept = part.get("swept_options", {}).values()
        # A later release may have a further option, which is unset by default.
        owners = json.loads(sweeps.marked(method["options"], swept) or "{}", object_hook=_without_none)
        unswept = method | {"options": owners}
        if "tol" in swept:
            unswept["tol"] = None
        name = self.method_names[part["name"]].of(run, method["method"], self._identity(unswept, METHOD))
        key = part["name"], name, method["options"], method["tol"]
        return self.methods.setdefault(key, method | {"method": name})

    def _place(self, run: Folder, part: dict[str, Any], place: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        """With a key that is its own."""
        content = [each for each in self._identity(place, ["fingerprint"]) if each]
        name = self.instance_names[part["name"]].of(run, place["instance"], content or place["instance"])
        key = json.dumps([part["name"], name, *(place[swept] for swept in part["sweep"])])
        return key, self.places.setdefault(key, place | {"part": part["name"], "instance": name})

    def plan(self, run: Folder) -> Iterator[tuple[tuple[Any, ...], str, Labels]]:
        """For each planned trial: what it is in every run, its key in this one, and its new labels."""
        parts = {part["name"]: self._part(run, part) for part in run.description["parts"]}
        shared = store.shared_values(run.db)
        renamed = {}
        rows = run.db.execute("SELECT key, seed, place, method, draw, batch FROM plan ORDER BY position")
        for key, seed, place, method, draw, batch in rows:
            if (place, method) not in renamed:
                part = parts[shared[place]["part"]]
                where, values = self._place(run, part, shared[place])
                renamed[place, method] = where, values, self._method(run, part, shared[method])
            where, values, who = renamed[place, method]
            yield (where, who["method"], seed, draw), key, Labels(values, int(seed), who, draw, batch)


def _runs(folders: Sequence[Path], stack: ExitStack) -> list[Folder]:
    runs = []
    names = [folder.resolve().name for folder in folders]
    for number, (folder, name) in enumerate(zip(folders, names, strict=True), 1):
        db = stack.enter_context(store.reading(folder))
        description = store.description(folder)
        if description is None:
            raise InputError(f"{folder} holds no study")
        runs.append(Folder(folder, name if names.count(name) == 1 else f"{name}-{number}", description, db))
    return runs


def _joined_plan(runs: list[Folder], statuses: dict[str, str]) -> tuple[list[Any], list[tuple[str, Labels]]]:
    """The parts and the trials. One that ran comes before one that was skipped, and that before one still to come."""
    earlier = [run for run in runs if not all("lead" in part for part in run.description["parts"])]
    if earlier:
        advice = "so data files and your code are matched by their names alone"
        notices.warn(earlier[0].folder, f"it was run by a release that kept no fingerprints, {advice}")

    def worth(key: str) -> int:
        return (key in statuses) + (key in statuses and statuses[key] not in NOT_RUN)

    joined = Joined(UNRECORDED if earlier else ())
    trials: dict[tuple[Any, ...], tuple[str, Labels]] = {}
    for run in runs:
        for trial, key, labels in joined.plan(run):
            first_key, first = trials.setdefault(trial, (key, labels))
            if first.batch != labels.batch:
                raise InputError(f"{run.folder} cuts {labels.place['instance']} into other batches than an earlier run")
            if worth(key) > worth(first_key):
                trials[trial] = key, labels
    return list(joined.parts.values()), list(trials.values())


def _count(run: Folder) -> int:
    """Of its finished trials. That of a method which lacks a swept option is planned several times, and counts once."""
    shared = store.shared_values(run.db)
    rows = run.db.execute("SELECT key, plan.place, plan.method, plan.batch FROM plan JOIN trials USING (key)")
    count, lacking = 0, {}
    for key, place, method, batch in rows:
        if "lacks" in shared[method]:
            lacking[key, shared[place]["part"], shared[method]["method"]] = batch or 1
        else:
            count += batch or 1
    return count + sum(lacking.values())


def merge(folders: Sequence[Path], out: Path) -> int:
    """Returns how many rows the runs had in all. Of a trial that several have finished, the first run's is shown."""
    with ExitStack() as stack:
        runs = _runs(folders, stack)
        scratch = stack.enter_context(replacing_folder(out))
        merged = stack.enter_context(store.writing(scratch))
        rows = 0
        for run in runs:
            merged.copy_from(run.db, without=merged.statuses(without=NOT_RUN))
            rows += _count(run)
            kept.copy(run.folder, scratch / kept.MERGED / run.name)
            if (run.folder / "records").is_dir():
                shutil.copytree(run.folder / "records", scratch / "records", dirs_exist_ok=True)
        parts, trials = _joined_plan(runs, merged.statuses())
        merged.set_plan(runs[0].description | {"parts": parts}, trials)
    return rows
