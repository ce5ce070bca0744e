"""The process in which trials run. It reads pickled tasks from its supervisor and answers the same way."""

import json
import platform
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cranbench.bench import provenance
from cranbench.bench.runner import measures, memory
from cranbench.bench.runner.process import Send, connect
from cranbench.bench.study.plan import Trial
from cranbench.bench.study.recipes import engines_of
from cranbench.bench.suite.catalogue import beats
from cranbench.problems.errors import InputError, Unavailable
from cranbench.problems.instance import Instance
from cranbench.solvers.backends.conic import engines, licence
from cranbench.solvers.common import kernels
from cranbench.solvers.common.threads import controller, single_thread
from cranbench.solvers.schemes.interface import Stop
from cranbench.solvers.schemes.plugins.matlab import MatlabMethod
from cranbench.solvers.schemes.registry import Method


class Stopwatch:
    """Tells the supervisor when timed work starts and ends, and tracks the memory that it takes."""

    def __init__(self, send: Send) -> None:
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


def _as_planned(trial: Trial) -> Method:
    """The method whose results belong under the trial's key. Where it cannot be had, this machine is at fault."""
    if not trial.code.startswith(provenance.core_code()):
        raise Unavailable("this worker runs other cranbench code than the study was planned with")
    engines.set_auto(trial.auto)
    try:
        method = trial.recipe.build()
    except InputError as error:
        raise Unavailable(str(error)) from error
    if trial.engines and (here := engines_of(method)) != trial.engines:
        raise Unavailable(
            f"the study was planned with {', '.join(trial.engines)}, but this worker has {', '.join(here)}"
        )
    return method


def _perform(trial: Trial, instance: Instance | None, send: Send, first: bool) -> dict[str, Any]:
    method, part, clock = _as_planned(trial), trial.part, Stopwatch(send)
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
            if (solution := outcome.pop("solution", None)) and trial.record and beats(outcome["wsr"], trial.record):
                outcome["solution"] = solution
        pools = controller().info()
    threads = [pool["num_threads"] for pool in pools] + [getattr(trial.recipe.subject(method), "threads", 1)]
    # This process's memory says nothing of a method that runs in another, or that ran elsewhere.
    measured = clock.peak and method.scheme.timed and not isinstance(method.scheme, MatlabMethod)
    return outcome | {
        "peak_mb": clock.peak / 1e6 if measured and not kernels.compiled_here else None,
        "extra_mb": clock.extra / 1e6 if measured else None,
        "threads": max(threads),
        "blas": ", ".join(sorted({f"{pool['internal_api']} {pool['version']}" for pool in pools})),
        "system": f"{platform.system()} {platform.machine()}",
        "libraries": json.dumps(provenance.libraries()),
    }


def main() -> None:
    (tasks, send), first = connect(), True
    for trial, instance in tasks:
        try:
            outcome = _perform(trial, instance, send, first)
        except InputError as error:
            outcome = {"status": "unavailable" if isinstance(error, Unavailable) else "refused", "message": str(error)}
        except MemoryError:
            outcome = {"status": "out_of_memory", "message": "an allocation failed"}
        except Exception as error:
            outcome = {"status": "crashed", "message": "".join(traceback.format_exception_only(error)).strip()}
        # An idle worker must not keep a floating licence from the busy ones.
        licence.check_in()
        first = first and outcome["status"] == "unavailable"
        send("done", outcome)
