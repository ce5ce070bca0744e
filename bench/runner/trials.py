"""A worker's side of a study: the trials of one chunk, each reported as it ends."""

import atexit
import gc
import json
import platform
import time
from functools import cache
from typing import Any

from cranbench.bench import provenance
from cranbench.bench.runner import measures, opened
from cranbench.bench.runner.schedule import CHUNK_SECONDS, Chunk, Outcome, Task
from cranbench.bench.runner.worker import Supervised
from cranbench.bench.study.data import travel
from cranbench.bench.study.recipes import UNSOLVED, Entrant, Recipe, engines_of
from cranbench.problems.errors import InputError, Unavailable
from cranbench.problems.instance import Instance
from cranbench.problems.sets import InstanceSet
from cranbench.solvers.backends.conic import engines, licence
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common import kernels
from cranbench.solvers.common.threads import controller, single_thread
from cranbench.solvers.schemes.interface import Stop
from cranbench.solvers.schemes.plugins.matlab import MatlabMethod
from cranbench.solvers.schemes.registry import Method

_warm: set[str] = set()


def _as_planned(entrant: Entrant, recipe: Recipe) -> Method:
    """The method whose results belong under the trial's key. Where it cannot be had, this machine is at fault."""
    if not entrant.code.startswith(provenance.core_code()):
        raise Unavailable("this worker runs other cranbench code than the study was planned with")
    engines.set_auto(entrant.auto)
    try:
        method = recipe.build()
    except InputError as error:
        raise Unavailable(str(error)) from error
    here = engines_of(method) if entrant.engines else []
    if here != entrant.engines:
        raise Unavailable(
            f"the study was planned with {', '.join(entrant.engines)}, but this worker has {', '.join(here)}"
        )
    return method


@cache
def _conditions() -> dict[str, Any]:
    pools = controller().info()
    return {
        "blas": ", ".join(sorted({f"{pool['internal_api']} {pool['version']}" for pool in pools})),
        "system": f"{platform.system()} {platform.machine()}",
        "libraries": json.dumps(provenance.libraries()),
    }


def _prepare(entrant: Entrant, method: Method, instance: Instance | InstanceSet) -> None:
    if entrant.part.measure not in UNSOLVED:
        method.prepare(instance.first if isinstance(instance, InstanceSet) else instance)


def get_ready(watch: Supervised, chunk: Chunk) -> None:
    """Load what the chunk's first trial needs, and run nothing. It is for workers that run only our code."""
    # Python would take half a second to collect the libraries' objects, and none of them has a file to close.
    atexit.register(gc.freeze)
    task = chunk.tasks[0]
    method = _as_planned(chunk.entrant, task.recipe)
    with single_thread(), licence.borrowed():
        _prepare(chunk.entrant, method, task.case.instance(task.seed))


def _trial(watch: Supervised, entrant: Entrant, method: Method, task: Task) -> Outcome:
    part, instance = entrant.part, task.case.instance(task.seed)
    _prepare(entrant, method, instance)
    if part.measure not in UNSOLVED and method.scheme.name not in _warm:
        measures.warm_up(method, instance, watch)
        _warm.add(method.scheme.name)
    watch.forget()
    outcome = measures.MEASURES[part.measure](method, instance, task, part, watch)
    # This process's memory says nothing of a method that runs in another, or that ran elsewhere.
    measured = watch.peak and method.scheme.timed and not isinstance(method.scheme, MatlabMethod)
    outcome["peak_mb"] = watch.peak / 1e6 if measured and not kernels.compiled_here else None
    outcome["extra_mb"] = watch.extra / 1e6 if measured else None
    threads = [pool.num_threads for pool in controller().lib_controllers]
    outcome["threads"] = max([*threads, getattr(task.recipe.subject(method), "threads", 1)])
    return outcome | _conditions()


def perform(watch: Supervised, chunk: Chunk) -> float:
    """Returns the seconds taken. If the trials turn out slow, it stops early and leaves the rest for another chunk."""
    report = watch.take_progress()
    # To follow the steps is to ask for the whole curve of WSR against time.
    watch.progress = lambda step: None
    if chunk.entrant.data:
        opened.listen()
        travel.go_to_start(chunk.entrant)
    begun, built = time.perf_counter(), None
    for task in chunk.tasks:
        try:
            # A backend or a function may hold state, which must not pass from one trial to the next.
            if task.recipe is not built:
                method = _as_planned(chunk.entrant, task.recipe)
                built = None if method.backends or task.recipe.function else task.recipe
            # An idle worker must not keep a floating licence from the busy ones.
            with single_thread(), licence.borrowed():
                outcome = _trial(watch, chunk.entrant, method, task)
        except Stop as stop:
            outcome = {"status": stop.status, "message": str(stop)}
        except InputError as error:
            status = Status.UNAVAILABLE if isinstance(error, Unavailable) else Status.REFUSED
            outcome = {"status": status, "message": str(error)}
        if news := opened.news(chunk.entrant.data):
            outcome["opened"] = news
        report(outcome)
        if time.perf_counter() > begun + 2 * CHUNK_SECONDS:
            break
    return time.perf_counter() - begun
