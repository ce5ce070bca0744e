"""Run what a study still lacks, and store each trial as it ends."""

import os
import queue
import re
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cranbench.bench import store
from cranbench.bench.runner import executors
from cranbench.bench.study.plan import Trial, plan
from cranbench.bench.study.spec import Study, load_study
from cranbench.bench.suite import catalogue
from cranbench.problems.errors import InputError
from cranbench.problems.files import save_solution

if TYPE_CHECKING:
    import pandas as pd

LIMITED = ("time_limit", "timeout", "out_of_memory", "refused")
BROKEN = ("crashed", "failed", "violated", "unavailable")
ATTEMPTS = 3
"""Within one run, of a trial whose licence or program is unavailable."""
Progress = Callable[[int, int, dict[str, Any]], None]


class Schedule:
    """The order of work. A series moves to a larger N only once the smaller ones have ended.

    Which trials are skipped thus depends neither on the number of jobs nor on interruptions.
    """

    def __init__(self, trials: list[Trial], known: Mapping[str, str]) -> None:
        self.open: dict[str, Counter[int]] = defaultdict(Counter)
        self.limit: dict[str, int] = {}
        self.waiting: dict[str, list[Trial]] = defaultdict(list)
        self.ready: deque[Trial] = deque()
        for trial in trials:
            if trial.key in known:
                self._note(trial, known[trial.key])
            else:
                self.open[trial.series][trial.labels["rrhs"]] += 1
        for trial in trials:
            if trial.key not in known:
                first = trial.labels["rrhs"] == min(self.open[trial.series])
                (self.ready if first else self.waiting[trial.series]).append(trial)

    def _note(self, trial: Trial, status: str) -> None:
        if status in LIMITED:
            self.limit[trial.series] = min(trial.labels["rrhs"], self.limit.get(trial.series, trial.labels["rrhs"]))

    def reason_to_skip(self, trial: Trial) -> str | None:
        reached = self.limit.get(trial.series, trial.labels["rrhs"])
        return f"it reached a limit at N = {reached}" if reached < trial.labels["rrhs"] else None

    def finish(self, trial: Trial, status: str) -> None:
        self._note(trial, status)
        sizes, waiting = self.open[trial.series], self.waiting[trial.series]
        sizes[trial.labels["rrhs"]] -= 1
        if not sizes[trial.labels["rrhs"]]:
            del sizes[trial.labels["rrhs"]]
            self.ready.extend(each for each in waiting if each.labels["rrhs"] == min(sizes))
            waiting[:] = [each for each in waiting if each.labels["rrhs"] != min(sizes)]


def _outcome(future: Any) -> dict[str, Any]:
    try:
        return future.result()
    except CancelledError:
        lost = "lost the scheduler, or every worker that has a trial's engine"
        raise InputError(f"{lost}; the trials so far are stored, and the same command resumes") from None
    except Exception as error:
        return {"status": "crashed", "message": f"{type(error).__name__}: {error}"}


def _description(study: Study) -> dict[str, Any]:
    parts = [
        {"name": part.name, "measure": part.measure, "sweep": list(part.sweep), "figures": part.figures}
        | {
            "preset": part.preset,
            "settings": part.settings,
            "steps": part.steps + part.finishing,
            "finishing": part.finishing,
            "target": part.target,
            "suite": [asdict(member) for member in part.suite],
            "suite_version": catalogue.VERSION if part.suite else None,
        }
        for part in study.parts
    ]
    return {"name": study.name, "about": study.about, "parts": parts}


def _with_record_saved(trial: Trial, outcome: dict[str, Any], out: Path) -> dict[str, Any]:
    """A worker sends a solution back only if it beats the suite's record."""
    if (solution := outcome.pop("solution", None)) is None:
        return outcome
    method = re.sub(r"[^\w.=-]+", "_", trial.labels["method"], flags=re.ASCII)[:60]
    name = f"records/{trial.labels['instance']}.{method}.{trial.key[:8]}.npz"
    save_solution(out / name, solution, trial.instance())
    return outcome | {"message": "; ".join(filter(None, [outcome["message"], f"a new record, saved as {name}"]))}


def execute(
    study: Study,
    out: Path,
    jobs: int = 1,
    scheduler: str | None = None,
    retry: bool = False,
    progress: Progress | None = None,
) -> tuple[int, int]:
    """Bring the store in `out` up to date. Returns how many trials ran, and how many were there already."""
    if not 1 <= jobs <= 1024:
        raise InputError(f"the number of jobs must be from 1 to 1024, not {jobs}")
    trials = plan(study, local=not scheduler)
    place = executors.cluster(scheduler) if scheduler else executors.local(jobs)
    with store.writing(out) as db, place as executor:
        db.set_plan(_description(study), ((trial.key, trial.labels) for trial in trials))
        again = ("skipped", "unavailable", *(LIMITED + BROKEN if retry else ()))
        known = {key: status for key, status in db.statuses().items() if status not in again}
        schedule, ended = Schedule(trials, known), queue.SimpleQueue[Any]()
        running: dict[Any, Trial] = {}
        attempts, lacking = Counter[str](), defaultdict[str, set[str]](set)
        done = reused = sum(trial.key in known for trial in trials)
        ran, room = 0, executor.room()

        def record(trial: Trial, outcome: dict[str, Any]) -> None:
            nonlocal done
            db.add(trial.key, trial.labels, outcome | {"code": trial.code})
            schedule.finish(trial, outcome["status"])
            done += 1
            if progress:
                progress(done, len(trials), trial.labels | outcome)

        while schedule.ready or running:
            if schedule.ready and len(running) < room:
                trial = schedule.ready.popleft()
                if reason := schedule.reason_to_skip(trial):
                    record(trial, {"status": "skipped", "message": reason})
                    continue
                future = executor.submit(*trial.packed(), lacking[trial.worker])
                running[future] = trial
                future.add_done_callback(ended.put)
                continue
            try:
                future = ended.get(timeout=2)
            except queue.Empty:
                room = executor.room()
                continue
            trial, outcome = running.pop(future), _outcome(future)
            node = outcome.pop("node", "")
            if outcome["status"] == "unavailable":
                # A node that has not been tried yet is worth an attempt of its own.
                attempts[trial.key] += node in lacking[trial.worker] or not node
                lacking[trial.worker].add(node)
                if attempts[trial.key] < ATTEMPTS:
                    schedule.ready.append(trial)
                    continue
            record(trial, _with_record_saved(trial, outcome, out))
            ran += 1
    return ran, reused


def run_study(
    study: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    parts: Iterable[str] = (),
    jobs: int = 1,
    scheduler: str | None = None,
) -> "pd.DataFrame":
    """Run or resume a built-in study or a study file, and return a row per trial.

    `overrides` takes the keys of a study file, such as `{"trials": 5}`.
    """
    execute(load_study(os.fspath(study), overrides, parts), Path(out), jobs, scheduler)
    return store.load_results(out)
