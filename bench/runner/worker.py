"""The process in which trials run. It reads pickled tasks from its supervisor and answers the same way."""

import json
import os
import pickle
import platform
import shutil
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import psutil

from cranbench.bench import provenance
from cranbench.bench.runner import measures, memory
from cranbench.bench.study.plan import Trial
from cranbench.problems.errors import InputError
from cranbench.problems.instance import Instance
from cranbench.solvers.common.threads import controller, single_thread
from cranbench.solvers.schemes.interface import Stop
from cranbench.solvers.schemes.plugins.matlab import MatlabMethod


class Stopwatch:
    """Tells the supervisor when timed work starts and ends, and tracks the memory that it takes."""

    def __init__(self, send: Callable[..., None]) -> None:
        self.send, self.peak, self.extra = send, 0, 0

    def watch(self, left: float | None) -> None:
        """Within timed work, a method's clock stops (None) or starts again."""
        self.send("clock", left)

    @contextmanager
    def __call__(self, limit: float) -> Iterator[None]:
        self.send("clock", limit)
        before = memory.reset_peak()
        try:
            yield
        finally:
            peak = memory.peak()
            self.peak, self.extra = max(self.peak, peak), max(self.extra, peak - before)
            self.send("clock", None)


def _perform(trial: Trial, instance: Instance | None, send: Callable[..., None], first: bool) -> dict[str, Any]:
    if not trial.code.startswith(provenance.core_code()):
        raise RuntimeError("this worker runs other cranbench code than the study was planned with")
    method, part, clock = trial.recipe.build(), trial.part, Stopwatch(send)
    instance = instance or trial.instance()
    with single_thread():
        try:
            if part.measure != "energy":
                method.prepare(instance)
                if first:
                    measures.warm_up(method, instance, Stopwatch(send), part.time_limit)
        except Stop as stop:
            return {"status": stop.status.value, "message": str(stop)}
        if part.measure == "energy":
            outcome = measures.most_energy(instance, trial.seed, part, clock)
        elif part.measure == "subproblem":
            backend = trial.recipe.subject(method)
            outcome = measures.subproblem(backend, method.parameters, instance, trial.seed, part, clock)
        else:
            perform = measures.whole_solve if part.measure == "solve" else measures.feasibility
            outcome = perform(method, instance, trial.seed, part, clock)
        pools = controller().info()
    threads = [pool["num_threads"] for pool in pools] + [getattr(trial.recipe.subject(method), "threads", 1)]
    # This process's memory says nothing of a method that runs in another, or that ran elsewhere.
    measured = clock.peak and method.scheme.timed and not isinstance(method.scheme, MatlabMethod)
    return outcome | {
        "peak_mb": clock.peak / 1e6 if measured else None,
        "extra_mb": clock.extra / 1e6 if measured else None,
        "threads": max(threads),
        "blas": ", ".join(sorted({f"{pool['internal_api']} {pool['version']}" for pool in pools})),
        "system": f"{platform.system()} {platform.machine()}",
        "libraries": json.dumps(provenance.libraries()),
    }


def _die_with(parent: psutil.Process, scratch: str) -> None:
    """A supervisor that was killed outright cannot end its workers, so they watch for it."""
    while parent.is_running() and (os.name != "posix" or os.getppid() == parent.pid):
        time.sleep(0.5)
    shutil.rmtree(scratch, ignore_errors=True)
    if os.name == "posix":
        os.killpg(0, signal.SIGKILL)
    os._exit(1)


def main() -> None:
    # A backend may print or read, so the channel moves off the standard streams.
    tasks, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    threading.Thread(target=_die_with, args=[psutil.Process(int(sys.argv[1])), sys.argv[2]], daemon=True).start()

    def send(*message: Any) -> None:
        answers.write(pickle.dumps(message))
        answers.flush()

    first = True
    while tasks.peek(1):
        trial, instance = pickle.load(tasks)
        try:
            outcome = _perform(trial, instance, send, first)
        except InputError as error:
            outcome = {"status": "refused", "message": str(error)}
        except MemoryError:
            outcome = {"status": "out_of_memory", "message": "an allocation failed"}
        except Exception as error:
            outcome = {"status": "crashed", "message": "".join(traceback.format_exception_only(error)).strip()}
        first = False
        send("done", outcome)


if __name__ == "__main__":
    main()
