"""The warm workers of one machine, on which chunks of trials run. A Dask worker has such a pool too."""

import atexit
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime

import psutil

from cranbench.bench import provenance
from cranbench.bench.runner import faults, metrics, trials
from cranbench.bench.runner.schedule import Chunk, Outcome, Report
from cranbench.bench.runner.supervisor import Lost, Worker, check_memory, memory_share
from cranbench.bench.study.data import travel
from cranbench.problems.errors import InputError, Unavailable
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common.threads import ONE_THREAD
from cranbench.solvers.common.watch import Watch

IDLE_WORKERS = 8


def _foreign_seconds(worker: Worker, afresh: bool = False) -> float:
    """CPU time that the machine has spent on anything but `worker` and what it has started."""
    own = worker.total(lambda process: sum(process.cpu_times()[:4]), afresh)
    machine = psutil.cpu_times()
    return machine.user + machine.system + getattr(machine, "nice", 0) - own


def _charged(lost: Lost, chunk: Chunk) -> Outcome:
    """The outcome of the trial that was running. A kill from outside before its clock started says nothing of it."""
    innocent = lost.from_outside and lost.seconds is None
    return {
        "status": Status.UNAVAILABLE if innocent else lost.status,
        "message": f"{chunk.entrant.labels['method']} {lost.cause}",
        "seconds": chunk.entrant.part.time_limit if lost.status is Status.TIMEOUT else None,
        "peak_mb": lost.peak and lost.peak / 1e6,
        "from_outside": lost.from_outside,
    }


def _without_metrics(outcome: Outcome, lost: Lost) -> Outcome:
    """The solve had ended with `outcome`, and one of the user's metrics was running."""

    def with_cause(message: str) -> str:
        return f"{message}: it {lost.cause}" if metrics.FAULT in message else message

    endings = [(status, with_cause(message)) for status, message in outcome.get("endings", ())]
    return outcome | {"message": with_cause(outcome["message"]), "endings": endings, "from_outside": lost.from_outside}


class Pool:
    """Each worker serves one set of backends, so that no solver is charged for another's memory."""

    def __init__(self) -> None:
        self.idle: list[tuple[str, Worker]] = []
        self.busy: set[Worker] = set()
        self.lock = threading.Lock()
        self.closed = False

    def _take(self, kind: str) -> Worker:
        with self.lock:
            if self.closed:
                raise RuntimeError("the run has ended")
            worker = next((each for own, each in self.idle if own == kind and each.alive), None)
            if worker is None:
                worker = Worker(ONE_THREAD, quiet=True)
            else:
                self.idle.remove((kind, worker))
            self.busy.add(worker)
            return worker

    def _release(self, kind: str, worker: Worker) -> None:
        with self.lock:
            self.busy.discard(worker)
            if worker.idle and not self.closed:
                self.idle.append((kind, worker))
            else:
                worker.close()
            if len(self.idle) > IDLE_WORKERS + len(self.busy):
                self.idle.pop(0)[1].close()

    def start(self, chunk: Chunk, jobs: int) -> None:
        """Have a worker ready for `chunk`. If that fails, the trial itself will find out why."""
        part = chunk.entrant.part
        with suppress(OSError, Lost, InputError):
            worker = self._take(chunk.entrant.worker)
            try:
                worker.run(trials.get_ready, [chunk], Watch(part.time_limit), part.memory_limit or memory_share(jobs))
            finally:
                self._release(chunk.entrant.worker, worker)

    def perform(self, chunk: Chunk, jobs: int) -> Report:
        """Run `chunk` on a machine that runs `jobs` at a time."""
        try:
            worker = self._take(chunk.entrant.worker)
        except OSError as error:
            return Report([faults.unavailable(f"no worker process could be started: {error}")])
        part, report = chunk.entrant.part, Report([])
        memory_limit = part.memory_limit or memory_share(jobs)

        def hear(outcome: Outcome) -> None:
            check_memory(1e6 * (outcome.get("peak_mb") or 0), memory_limit)
            report.outcomes.append(faults.judged(outcome, worker.folder))

        begun, others = time.monotonic(), _foreign_seconds(worker)
        watch = Watch(part.time_limit, hear)
        try:
            report.seconds = worker.run(trials.perform, [chunk], watch, memory_limit)
        except Lost as lost:
            outcome = _without_metrics(watch.fallback, lost) if watch.fallback else _charged(lost, chunk)
            report.outcomes.append(faults.judged(outcome, worker.folder))
        except (OSError, Unavailable) as error:
            report.outcomes.append(faults.of_harness(error))
        finally:
            # What looks like another program's work may be that of a process which the method has just started.
            quiet = others + 0.5 * (time.monotonic() - begun) + 0.03
            crowded = worker.idle and _foreign_seconds(worker) > quiet and _foreign_seconds(worker, True) > quiet
            self._release(chunk.entrant.worker, worker)
        finished = datetime.now(UTC).isoformat(timespec="seconds")
        for outcome in report.outcomes:
            outcome.update(contended=jobs > 1 or crowded, cpu=provenance.cpu(), finished=finished)
        return report

    def close_idle(self) -> None:
        with self.lock:
            # All at once, since each takes a moment to end.
            for _, worker in self.idle:
                worker.dismiss()
            while self.idle:
                self.idle.pop()[1].close()

    def close(self) -> None:
        with self.lock:
            self.closed = True
            for worker in self.busy:
                worker.kill()
        self.close_idle()


_shared = Pool()
atexit.register(_shared.close)


def release_on_cluster() -> None:
    """End the processes that a study has left warm on a Dask worker, with their memory."""
    _shared.close_idle()


def perform_on_cluster(chunk: Chunk, threads: int, data: dict[str, bytes]) -> Report:
    """The task that a Dask worker runs. Other workers may share its machine, so its timings are marked."""
    from distributed import get_worker

    try:
        travel.receive(chunk.entrant, data)
        report = _shared.perform(chunk, threads)
    except Unavailable as error:
        report = Report([faults.unavailable(str(error))])
    report.node = get_worker().address
    for outcome in report.outcomes:
        outcome["contended"] = True
    return report
