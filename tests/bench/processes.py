"""Processes that a test starts, and ends."""

import os
import random
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest

import cranbench as cb


def wait_for(condition):
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.05)
    raise AssertionError("it never happened")


def gone(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(int(pid)).status() == "zombie"
    return True


def python(*arguments):
    """What a program of a user's prints."""
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@contextmanager
def started(*arguments, **variables):
    process = subprocess.Popen(
        [sys.executable, "-m", *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | variables,
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def killed_runs(arguments, out, rounds):
    """Each round kills two workers or their keepers at random moments, and then the run. Gives the rows after each."""
    rng, counts = random.Random(0), []
    for _ in range(rounds):
        with started("cranbench", "run", *arguments, "--out", out) as process:
            run = psutil.Process(process.pid)
            # Before that the only worker plans the study, and its loss is an error.
            wait_for(lambda: any(each.path.endswith(".sqlite") for each in run.open_files()))  # noqa: B023
            for _ in range(2):
                time.sleep(rng.uniform(0.1, 2))
                with suppress(psutil.Error, IndexError):
                    rng.choice(run.children(recursive=True)).send_signal(rng.choice([signal.SIGKILL, signal.SIGTERM]))
            time.sleep(rng.uniform(0, 2))
            family = [each.pid for each in run.children(recursive=True)]
        wait_for(lambda: all(map(gone, family)))  # noqa: B023
        counts.append(len(cb.load_results(Path(out))))
    return counts


def _on_this_machine(folder):
    contact = folder / "scheduler.json"
    return ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", contact]


def dask_worker(folder, threads=1, **variables):
    flags = [*_on_this_machine(folder), "--no-nanny", "--nthreads", threads, "--local-directory", folder]
    return started("distributed.cli.dask_worker", *flags, **variables)


@contextmanager
def dask_cluster(folder, workers=1, threads=1, environments=(), scheduler_environment=None):
    """The address of a scheduler on this machine, and its workers' processes. Each may have its own variables."""
    distributed = pytest.importorskip("distributed")
    scheduler = ["distributed.cli.dask_scheduler", *_on_this_machine(folder), "--port", 0]
    with started(*scheduler, **scheduler_environment or {}), ExitStack() as stack:
        processes = [stack.enter_context(dask_worker(folder, threads, **own)) for own in environments or [{}] * workers]
        with distributed.Client(scheduler_file=str(folder / "scheduler.json"), timeout=60) as client:
            if workers:
                client.wait_for_workers(workers, timeout=60)
            address = client.scheduler.address
        yield address, processes
