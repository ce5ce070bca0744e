"""Run a trial in a worker process, and kill that at its time or memory limit."""

import atexit
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import psutil

from cranbench.bench import provenance
from cranbench.bench.runner.process import UNTIMED_LIMIT, Child
from cranbench.bench.study.plan import Trial
from cranbench.problems.instance import Instance
from cranbench.problems.limits import machine_memory
from cranbench.solvers.common.alarm import grace
from cranbench.solvers.common.threads import ONE_THREAD

IDLE_WORKERS = 8


class Worker(Child):
    def __init__(self, kind: str) -> None:
        super().__init__("cranbench.bench.runner.worker", ONE_THREAD, quiet=True)
        self.kind, self.trials = kind, 0

    def _usage(self, family: bool) -> int:
        with suppress(psutil.Error):
            children = self.family() if family else []
            return sum(each.memory_info().rss for each in [self.handle, *children])
        return 0

    def perform(self, trial: Trial, instance: Instance | None, memory_limit: float) -> dict[str, Any]:
        """The trial's outcome. After `timeout`, `out_of_memory` or `crashed`, the worker must be closed."""
        self.send((trial, instance))
        limit, untimed = trial.part.time_limit, max(UNTIMED_LIMIT, trial.part.time_limit)
        deadline, doing, peak, polls = time.monotonic() + untimed, "setting up", 0, 0
        while True:
            kind, value = self.receive()
            if not kind:
                polls += 1
                peak = max(peak, self._usage(family=doing == "solving" and polls % 20 == 0))
            if kind == "ended":
                return {"status": "crashed", "message": f"the worker {self.cause_of_death()}"}
            if kind == "clock":
                deadline = time.monotonic() + (untimed if value is None else value + grace(limit))
                doing = "setting up" if value is None else "solving"
            if kind == "done" and max(peak, 1e6 * (value.get("peak_mb") or 0)) <= memory_limit:
                return value
            if kind == "done" or peak > memory_limit:
                message = f"killed at the memory limit of {memory_limit / 1e6:,.0f} MB"
                return {"status": "out_of_memory", "message": message, "peak_mb": max(peak, memory_limit) / 1e6}
            if time.monotonic() > deadline:
                message = f"killed while {doing}, at the limit of {limit if doing == 'solving' else untimed:g} s"
                return {"status": "timeout", "message": message, "seconds": limit, "peak_mb": peak / 1e6}


class Pool:
    """Warm workers. Each serves one set of backends, so that no solver is charged for another's memory."""

    def __init__(self) -> None:
        self.idle: list[Worker] = []
        self.busy: set[Worker] = set()
        self.lock = threading.Lock()
        self.closed = False

    def _take(self, kind: str) -> Worker:
        with self.lock:
            if self.closed:
                raise RuntimeError("the run has ended")
            worker = next((each for each in self.idle if each.kind == kind and each.process.poll() is None), None)
            if worker is None:
                worker = Worker(kind)
            else:
                self.idle.remove(worker)
            self.busy.add(worker)
            return worker

    def _release(self, worker: Worker, healthy: bool) -> None:
        with self.lock:
            self.busy.discard(worker)
            if healthy and not self.closed:
                self.idle.append(worker)
            else:
                worker.close()
            if len(self.idle) > IDLE_WORKERS + len(self.busy):
                self.idle.pop(0).close()

    def perform(self, trial: Trial, instance: Instance | None, jobs: int) -> dict[str, Any]:
        """Run `trial` on a machine that runs `jobs` at a time."""
        worker, healthy = self._take(trial.worker), False
        try:
            begun, others = time.monotonic(), _foreign_seconds(worker)
            outcome = worker.perform(trial, instance, trial.part.memory_limit or 0.8 * machine_memory() / jobs)
            healthy = outcome["status"] not in ("crashed", "timeout", "out_of_memory")
            if not worker.trials:
                worker.family()
            worker.trials += 1
            crowded = healthy and _foreign_seconds(worker) - others > 0.5 * (time.monotonic() - begun) + 0.03
        finally:
            self._release(worker, healthy)
        finished = datetime.now(UTC).isoformat(timespec="seconds")
        return outcome | {"contended": jobs > 1 or crowded, "cpu": provenance.cpu(), "finished": finished}

    def close_idle(self) -> None:
        with self.lock:
            while self.idle:
                self.idle.pop().close()

    def close(self) -> None:
        with self.lock:
            self.closed = True
            for worker in self.busy:
                worker.kill()
        self.close_idle()


def _foreign_seconds(worker: Worker) -> float:
    """CPU time that the machine has spent on anything but `worker` and its known children."""
    machine, own = psutil.cpu_times(), 0.0
    for each in [worker.handle, *worker.children]:
        with suppress(psutil.Error):
            own += sum(each.cpu_times()[:4])
    return machine.user + machine.system + getattr(machine, "nice", 0) - own


_shared = Pool()
atexit.register(_shared.close)


def release_on_cluster() -> None:
    """End the processes that a study has left warm on a Dask worker, with their memory."""
    _shared.close_idle()


def perform_on_cluster(trial: Trial, instance: Instance | None, threads: int) -> dict[str, Any]:
    """The task that a Dask worker runs. Other workers may share its machine, so its timing is marked."""
    from distributed import get_worker

    return _shared.perform(trial, instance, threads) | {"contended": True, "node": get_worker().address}
