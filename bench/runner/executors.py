"""Where chunks of trials run: in processes on this machine, or on a Dask cluster."""

from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing
from itertools import islice
from typing import Any, Protocol

from cranbench.bench.runner import cluster
from cranbench.bench.runner.pool import IDLE_WORKERS, Pool
from cranbench.bench.runner.schedule import Chunk, Report
from cranbench.solvers.common.threads import usable_cores


class Executor(Protocol):
    def start(self, chunks: Iterable[Chunk]) -> list[Future[None]]:
        """Begin to get workers ready for these, side by side. No trial may run until the futures are done."""

    def room(self) -> int:
        """How many chunks may be under way."""

    def submit(self, chunk: Chunk, avoided: set[str]) -> Any:
        """Returns a future. The chunk goes to none of the nodes `avoided`, if there are others."""

    def report(self, future: Any) -> Report:
        """Of a future that is done."""


class Local:
    def __init__(self, jobs: int) -> None:
        self.jobs = jobs
        self.pool = Pool()
        self.threads = ThreadPoolExecutor(max(jobs, usable_cores()))

    def start(self, chunks: Iterable[Chunk]) -> list[Future[None]]:
        return [self.threads.submit(self.pool.start, chunk, self.jobs) for chunk in islice(chunks, IDLE_WORKERS)]

    def room(self) -> int:
        return self.jobs

    def submit(self, chunk: Chunk, avoided: set[str]) -> Future[Report]:
        return self.threads.submit(self.pool.perform, chunk, self.jobs)

    def report(self, future: Future[Report]) -> Report:
        return future.result()

    def close(self) -> None:
        self.pool.close()
        self.threads.shutdown(cancel_futures=True)


def opened(jobs: int, scheduler: str | None) -> AbstractContextManager[Executor]:
    if scheduler:
        return cluster.connected(scheduler)
    return closing(Local(jobs))
