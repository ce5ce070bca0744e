"""Run a trial in a worker process, and kill that at its time or memory limit."""

import atexit
import os
import pickle
import queue
import signal
import subprocess
import tempfile
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import psutil

from cranbench.bench import provenance
from cranbench.bench.study.plan import Trial
from cranbench.problems.instance import Instance
from cranbench.problems.limits import machine_memory
from cranbench.solvers.common.kernels import python_command
from cranbench.solvers.common.threads import ONE_THREAD
from cranbench.solvers.schemes.interface import grace

UNTIMED_LIMIT = 600.0
"""Seconds for what is off the clock: imports, compilation and the reference solve."""
IDLE_WORKERS = 8


class Worker:
    def __init__(self, kind: str) -> None:
        self.kind, self.trials = kind, 0
        self.log = tempfile.TemporaryFile()  # noqa: SIM115 (closed with the worker)
        # Its own folder for temporary files, which a killed worker cannot remove.
        self.scratch = tempfile.TemporaryDirectory(prefix="cranbench-", ignore_cleanup_errors=True)
        self.children: set[psutil.Process] = set()
        self.process = subprocess.Popen(
            python_command(
                "from cranbench.bench.runner.worker import main; main()", str(os.getpid()), self.scratch.name
            ),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            env=os.environ | ONE_THREAD | {"TMPDIR": self.scratch.name},
            # Ctrl-C is for the runner alone; a worker that it hit would be recorded as crashed.
            start_new_session=True,
        )
        self.handle = psutil.Process(self.process.pid)
        self.messages: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self.listener = threading.Thread(target=self._listen, daemon=True)
        self.listener.start()

    def _listen(self) -> None:
        assert self.process.stdout is not None
        with suppress(Exception), self.process.stdout as stream:
            while True:
                self.messages.put(pickle.load(stream))
        self.messages.put(("ended", None))

    def family(self) -> list[psutil.Process]:
        """The processes that the worker has started. They are remembered, since its death would orphan them."""
        with suppress(psutil.Error):
            self.children |= set(self.handle.children(recursive=True))
        self.children = {each for each in self.children if each.is_running()}
        return list(self.children)

    def kill(self) -> None:
        family = self.family()
        # Also after a crash: the worker's process group lives on in whatever it started.
        with suppress(OSError):
            os.killpg(self.process.pid, signal.SIGKILL) if os.name == "posix" else self.process.kill()
        for each in family:
            with suppress(psutil.Error):
                each.kill()

    def close(self) -> None:
        self.kill()
        self.process.wait()
        self.listener.join(5)
        with suppress(OSError):
            assert self.process.stdin is not None
            self.process.stdin.close()
        self.log.close()
        self.scratch.cleanup()

    def _usage(self, family: bool) -> int:
        with suppress(psutil.Error):
            children = self.family() if family else []
            return sum(each.memory_info().rss for each in [self.handle, *children])
        return 0

    def _cause_of_death(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(5)
        code = self.process.returncode or 0
        self.log.seek(max(self.log.seek(0, os.SEEK_END) - 300, 0))
        words = self.log.read().decode(errors="replace").strip().splitlines()[-1:]
        cause = f"was ended by signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exited with code {code}"
        return ": ".join([f"the worker {cause}", *words])

    def perform(self, trial: Trial, instance: Instance | None, memory_limit: float) -> dict[str, Any]:
        """The trial's outcome. After `timeout`, `out_of_memory` or `crashed`, the worker must be closed."""
        assert self.process.stdin is not None
        with suppress(OSError):
            self.process.stdin.write(pickle.dumps((trial, instance)))
            self.process.stdin.flush()
        limit, untimed = trial.part.time_limit, max(UNTIMED_LIMIT, trial.part.time_limit)
        deadline, doing, peak, polls = time.monotonic() + untimed, "setting up", 0, 0
        while True:
            try:
                kind, value = self.messages.get(timeout=0.05)
            except queue.Empty:
                kind, value, polls = "", None, polls + 1
                peak = max(peak, self._usage(family=doing == "solving" and polls % 20 == 0))
            # A process that the worker forked may hold its pipe open after its death.
            if kind == "ended" or (not kind and self.process.poll() is not None):
                return {"status": "crashed", "message": self._cause_of_death()}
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
    """End the processes that a study has left warm on a Dask worker, with their memory and licences."""
    _shared.close_idle()


def perform_on_cluster(trial: Trial, instance: Instance | None, threads: int) -> dict[str, Any]:
    """The task that a Dask worker runs. Other workers may share its machine, so its timing is marked."""
    return _shared.perform(trial, instance, threads) | {"contended": True}
