"""Run what a study still lacks, and store its trials as they end."""

import importlib
import os
import queue
import re
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cranbench.bench import store
from cranbench.bench.results import load_results
from cranbench.bench.runner import executors
from cranbench.bench.runner.schedule import Outcome, Schedule
from cranbench.bench.study import in_memory, kept, sweeps
from cranbench.bench.study.data.history import History
from cranbench.bench.study.parts import Study
from cranbench.bench.study.plan import Trial, plan
from cranbench.bench.suite.catalogue import study_name
from cranbench.problems.errors import InputError
from cranbench.problems.instance import Instance
from cranbench.problems.sets import InstanceSet
from cranbench.problems.solution_files import save_solution
from cranbench.solvers.backends.interface import BROKEN, LIMITED, Status

if TYPE_CHECKING:
    import pandas as pd

Progress = Callable[[str, int, int], None]
"""Is given a line on the latest trial, how many are stored, and how many there are."""


def _description(study: Study) -> dict[str, Any]:
    parts = [
        {"name": part.name, "measure": part.measure, "figures": part.figures}
        | {
            "sweep": [key if key in part.swept_settings else sweeps.column(key) for key in part.sweep],
            "swept_options": {sweeps.column(key): key for key in part.swept_options},
            "preset": part.preset,
            "settings": part.settings,
            "steps": part.steps + part.finishing,
            "finishing": part.finishing,
            "lead": part.lead,
            "target": part.target,
            "suite": [member.to_dict() for member in part.suite],
            "suite_version": part.suite_version,
            "snr": part.snr,
            "math_labels": part.math_labels,
            "metrics": [Path(entry.name).name for entry in part.metrics],
            "rank_by": part.rank_by,
        }
        for part in study.parts
    ]
    return {"name": study.name, "about": study.about, "parts": parts}


def _keep_versions_apart(study: Study, out: Path) -> None:
    """Another version of the suite would replace the folder's report with other means under the same names."""
    asked = {part.suite_version for part in study.parts if part.suite_version}
    earlier = store.description(out) if asked else None
    held = {part["suite_version"] for part in earlier["parts"] if part.get("suite")} if earlier else set()
    if held - asked:
        version = min(held - asked)
        raise InputError(
            f"{out} holds results on version {version} of the suite, and this study is on version {max(asked)}. Choose"
            f" another --out; or go on with version {version}, by `cranbench run {study_name(version)} --out {out}` or"
            f" by `suite_version = {version}` in a study file"
        )


def _row(trial: Trial, outcome: Outcome, out: Path) -> tuple[str, store.Labels, Outcome]:
    """A worker sends a solution back only if it beats the suite's record, and that is saved."""
    outcome["code"] = trial.entrant.code
    if trial.entrant.part.watch:
        outcome["watched"] = True
    if (solution := outcome.pop("solution", None)) is not None:
        method = re.sub(r"[^\w.=-]+", "_", trial.entrant.labels["method"], flags=re.ASCII)[:60]
        name = f"records/{trial.case.labels['instance']}.{method}.{trial.seed}.{trial.key[:8]}.npz"
        save_solution(out / name, solution, trial.case.loaded().instance(trial.seed))
        outcome["message"] = "; ".join(filter(None, [outcome["message"], f"a new record, saved as {name}"]))
    return trial.key, trial.labels, outcome


def _in_a_line(trial: Trial, outcome: Outcome) -> str:
    return f"{trial.entrant.part.name}, N = {trial.case.rrhs}, {trial.entrant.labels['method']}: {outcome['status']}"


def _import_meanwhile(starting: list[Future[None]], modules: Iterable[str]) -> None:
    """Wait for the workers, and import as many `modules` as there is time for."""
    for name in modules:
        if not all(future.done() for future in starting):
            importlib.import_module(name)
    # With a timeout, since Windows heeds Ctrl-C only between waits.
    while wait(starting, timeout=2).not_done:
        pass


def execute(
    study: Study,
    out: Path,
    jobs: int = 1,
    scheduler: str | None = None,
    retry: bool = False,
    progress: Progress | None = None,
    needed_later: Iterable[str] = (),
) -> tuple[int, int]:
    """Bring the store in `out` up to date. Returns how many trials ran, and how many were there already.

    The modules `needed_later` are imported while the workers start, since nothing may run beside a trial.
    """
    if not 1 <= jobs <= 1024:
        raise InputError(f"the number of jobs must be from 1 to 1024, not {jobs}")
    _keep_versions_apart(study, out)
    history = History(out)
    trials = plan(study, not scheduler, history)
    listed = [trial for trial in trials if trial.rows]
    # A watched trial also serves a part that does not ask for that, but not the other way round.
    to_watch = {trial.key for trial in trials if trial.entrant.part.watch}
    trials = [trial for trial in trials if not trial.repeat and trial.entrant.part.watch == (trial.key in to_watch)]
    shown = [trial for trial in trials if trial.rows]
    with store.writing(out) as db, closing(history), executors.opened(jobs, scheduler) as executor:
        kept.write(out, study, trials)
        db.set_plan(_description(study), ((trial.key, trial.labels) for trial in listed))
        known = db.statuses(without=[Status.SKIPPED, Status.UNAVAILABLE, *(LIMITED + BROKEN if retry else ())])
        for key in to_watch - db.watched():
            known.pop(key, None)
        schedule = Schedule(trials, known, db.results({key for trial in shown for key in trial.bounds} & known.keys()))
        _import_meanwhile(executor.start(schedule.first_chunks()), needed_later)
        running: dict[Any, list[Trial]] = {}
        finished = queue.SimpleQueue[Any]()
        done = reused = sum(trial.rows for trial in shown if trial.key in known)
        ran, total = 0, sum(trial.rows for trial in shown)
        while True:
            # Storing comes before the next chunk, so that with one job nothing else runs beside a trial.
            ended, schedule.ended = schedule.ended, []
            for trial, outcome in ended:
                if opened := outcome.pop("opened", None):
                    history.learn(trial.entrant, opened)
            db.add([_row(trial, outcome, out) for trial, outcome in ended])
            done += sum(trial.rows for trial, _ in ended)
            ran += sum(trial.rows for trial, outcome in ended if outcome["status"] != Status.SKIPPED)
            if progress and ended:
                progress(_in_a_line(*ended[-1]), done, total)
            room = executor.room()
            while len(running) < room and (chunk := schedule.take()):
                future = executor.submit(schedule.packed(chunk), schedule.lacking[chunk[0].entrant.worker])
                running[future] = chunk
                future.add_done_callback(finished.put)
            if not running:
                return ran, reused
            with suppress(queue.Empty):
                future = finished.get(timeout=2)
                while True:
                    schedule.finish(running.pop(future), executor.report(future))
                    future = finished.get_nowait()


def run_study(
    study: str | os.PathLike[str] | InstanceSet | Instance,
    out: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    parts: Iterable[str] = (),
    jobs: int = 1,
    scheduler: str | None = None,
) -> "pd.DataFrame":
    """Run or resume a built-in study, a study file or a set, or repeat a folder of results. Gives a row per trial.

    `overrides` takes the keys of a study file, such as `{"trials": 5}`. What is in memory is saved in `out`.
    """
    path, overrides = in_memory.saved(study, overrides or {}, Path(out))
    execute(kept.open_study(path, overrides, parts), Path(out), jobs, scheduler, needed_later=["pandas"])
    return load_results(out)
