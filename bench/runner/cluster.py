"""Run chunks of trials on a Dask cluster. Instances and a user's files travel with them."""

import json
import pickle
import secrets
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from cranbench.bench.runner import faults
from cranbench.bench.runner.pool import perform_on_cluster, release_on_cluster
from cranbench.bench.runner.schedule import CHUNK_SECONDS, Chunk, Report
from cranbench.bench.study.data import travel
from cranbench.bench.study.recipes import Entrant
from cranbench.problems import notices
from cranbench.problems.errors import InputError, Unavailable

CONNECT_SECONDS = 10
SECONDS_AHEAD = 10
"""The work to hand over for each thread. An adaptive cluster grows while it sees more than 5 s for each."""
BYTES_AHEAD = 2**24
"""For each thread, unless two chunks are larger."""


def _address(scheduler: str) -> str:
    """`scheduler` itself, or the address in the file of that name, which a scheduler may be about to write."""
    path = Path(scheduler).expanduser()
    like_a_file = path.suffix.lower() == ".json" or len(path.parts) > 1
    if "://" in scheduler or not (like_a_file or path.is_file()):
        return scheduler
    for tenth in range(10 * CONNECT_SECONDS):
        if path.is_file() and path.stat().st_size:
            break
        if not tenth:
            notices.status(path, f"waiting up to {CONNECT_SECONDS} s for this scheduler file")
        time.sleep(0.1)
    try:
        return str(json.loads(path.read_bytes())["address"])
    except OSError as error:
        raise InputError(f"cannot read the scheduler file {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not a Dask scheduler file, which is JSON with an 'address'") from None


class _Task(NamedTuple):
    """Unpickling it runs the chunk, so Dask is given only bytes and `pickle.loads`.

    Dask itself unpickles a task in the scheduler, and in a worker's main loop. Either would then need cranbench, and a
    worker without it would leave the cluster unexplained. The method's `data` are left out of the pickle, and
    come as its buffers, so that they travel only once.
    """

    chunk: Chunk
    jobs: int
    data: dict[str, pickle.PickleBuffer]

    def __reduce__(self) -> tuple[Any, ...]:
        return perform_on_cluster, (self.chunk, self.jobs, self.data)

    def pickled(self) -> bytes:
        gaps = set(map(id, self.data.values()))
        return pickle.dumps(self, protocol=5, buffer_callback=lambda buffer: id(buffer) not in gaps)


class Cluster:
    """An `Executor`. Dask gives the chunks of a lost worker to the others.

    Attributes:
        threads: of each worker that has cranbench.
        obstacles: for each worker seen so far, why it cannot import cranbench, or None.
        restricted: the chunks that only some workers may take, with those.
        withdrawn: the chunks whose workers have all gone.
        data: for each method, the futures of its files, by their digests.
    """

    def __init__(self, client: Any, address: str) -> None:
        self.client, self.address = client, address
        self.threads: dict[str, int] = {}
        self.obstacles: dict[str, str | None] = {}
        self.restricted: dict[Any, set[str]] = {}
        self.withdrawn: set[Any] = set()
        self.data: dict[Entrant, dict[str, Any]] = {}
        self.largest_bytes = 0
        self.waiting = False

    def _examine(self, nodes: list[str]) -> None:
        answers = self.client.run(exec, "import cranbench.bench.runner.pool", {}, workers=nodes, on_error="return")
        for node in nodes:
            error = answers.get(node)
            self.obstacles[node] = None
            # An OSError only says that it has left.
            if error is not None and not isinstance(error, OSError):
                self.obstacles[node] = (
                    f"the Dask worker {node} cannot import cranbench ({type(error).__name__}: {error})."
                    " Install cranbench in the environment that runs `dask worker`"
                )
                notices.status(self.address, str(self.obstacles[node]))

    def _find_workers(self) -> None:
        """Raises if for some time there are workers, but none with cranbench."""
        deadline = time.monotonic() + CONNECT_SECONDS
        while True:
            present = self.client.nthreads()
            if new := [node for node in present if node not in self.obstacles]:
                self._examine(new)
            self.threads = {node: count for node, count in present.items() if not self.obstacles[node]}
            if self.threads or not present:
                return
            if time.monotonic() > deadline:
                raise Unavailable(f"{self.obstacles[min(present)]}; the same command then resumes")
            time.sleep(0.2)

    def start(self, chunks: Iterable[Chunk]) -> list[Any]:
        """A cluster's workers get ready as their chunks come."""
        return []

    def room(self) -> int:
        self._find_workers()
        if not self.threads and not self.waiting:
            notices.status(self.address, "waiting for workers; start some with `dask worker`")
        self.waiting = not self.threads
        for future, nodes in list(self.restricted.items()):
            if future.done():
                del self.restricted[future]
            elif not nodes & self.threads.keys():
                # Dask would wait for ever for those very workers to come back.
                self.withdrawn.add(future)
                future.cancel()
        ahead = min(SECONDS_AHEAD / CHUNK_SECONDS, BYTES_AHEAD / (self.largest_bytes or BYTES_AHEAD))
        return max(2, int(ahead)) * max(1, sum(self.threads.values()))

    def _data_of(self, entrant: Entrant) -> dict[str, Any]:
        """As tasks, which the scheduler keeps. What is scattered would be lost with the workers that hold it."""
        if entrant not in self.data:
            known = {digest: future for own in self.data.values() for digest, future in own.items()}
            paths = travel.to_send(entrant)
            for digest in paths.keys() - known.keys():
                with notices.ignoring("Sending large graph"):
                    content, key = travel.content(paths[digest], digest), f"data-{secrets.token_hex(12)}"
                    known[digest] = self.client.submit(bytes, content, key=key)
            self.data[entrant] = {digest: known[digest] for digest in paths}
        return self.data[entrant]

    def submit(self, chunk: Chunk, avoided: set[str]) -> Any:
        data = self._data_of(chunk.entrant)
        gaps = {digest: pickle.PickleBuffer(b"") for digest in data}
        task = _Task(chunk, max(self.threads.values(), default=1), gaps).pickled()
        self.largest_bytes = max(self.largest_bytes, len(task))
        nodes: set[str] = set()
        if avoided & self.threads.keys() or any(self.obstacles.values()):
            nodes = self.threads.keys() - avoided or set(self.threads)
        key = f"chunk-{secrets.token_hex(12)}"
        future = self.client.submit(
            pickle.loads, task, buffers=list(data.values()), key=key, workers=list(nodes) or None
        )
        if nodes:
            self.restricted[future] = nodes
        return future

    def report(self, future: Any) -> Report:
        if future in self.withdrawn:
            self.withdrawn.remove(future)
            return Report([])
        try:
            return future.result()
        except CancelledError:
            raise InputError("lost the scheduler; the trials so far are stored, and the same command resumes") from None
        except Exception as error:
            # Such as when several Dask workers died with the chunk. Its trials then go one at a time.
            return Report([faults.of_harness(error)])


@contextmanager
def connected(scheduler: str) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install cranbench with its 'dask' extra") from None
    address = _address(scheduler)
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        yield Cluster(client, address)
        with suppress(OSError):
            client.run(release_on_cluster, on_error="ignore")
