"""Where trials run: in processes on this machine, or on a Dask cluster."""

import secrets
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from cranbench.bench.runner.supervisor import Pool, perform_on_cluster, release_on_cluster
from cranbench.bench.study.plan import Trial
from cranbench.problems.errors import InputError
from cranbench.problems.instance import Instance


class Executor(NamedTuple):
    """`submit` returns a future of the outcome; `room` says how many may be under way."""

    submit: Callable[[Trial, Instance | None], Any]
    room: Callable[[], int]


@contextmanager
def local(jobs: int) -> Iterator[Executor]:
    pool = Pool()
    with ThreadPoolExecutor(jobs) as threads:
        try:
            yield Executor(lambda trial, instance: threads.submit(pool.perform, trial, instance, jobs), lambda: jobs)
        finally:
            pool.close()


@contextmanager
def cluster(address: str) -> Iterator[Executor]:
    """Dask gives the trials of a lost worker to the others. Instances and a user's file travel with them."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install cranbench with its 'dask' extra") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    threads = [1]

    def room() -> int:
        threads[:] = client.nthreads().values() or [1]
        return 2 * sum(threads)

    def submit(trial: Trial, instance: Instance | None) -> Any:
        key = f"trial-{secrets.token_hex(12)}"
        return client.submit(perform_on_cluster, trial, instance, max(threads), key=key)

    with client:
        yield Executor(submit, room)
        with suppress(OSError):
            client.run(release_on_cluster, on_error="ignore")
