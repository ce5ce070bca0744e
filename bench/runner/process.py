"""A Python process that exchanges pickled messages with its parent, and can be killed with all that it has started."""

import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import psutil

from cranbench.solvers.common.kernels import python_command

UNTIMED_LIMIT = 600.0
"""Seconds for what is off the clock: imports, compilation and a reference solve."""
Send = Callable[[str, Any], None]


class Child:
    """The parent's side. The child runs `main` of `module`, which begins with `connect`.

    Attributes:
        handle: the process that does the work. On Windows a venv's python.exe only launches it.
    """

    def __init__(self, module: str, environment: Mapping[str, str], quiet: bool) -> None:
        self.log = tempfile.TemporaryFile() if quiet else None  # noqa: SIM115 (closed with the child)
        # Its own folder for temporary files, which a killed child cannot remove.
        self.scratch = tempfile.TemporaryDirectory(prefix="cranbench-", ignore_cleanup_errors=True)
        self.children: set[psutil.Process] = set()
        self.process = subprocess.Popen(
            python_command(f"from {module} import main; main()", str(os.getpid()), self.scratch.name),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            env={**os.environ, **environment, "TMPDIR": self.scratch.name},
            # Ctrl-C is for the parent alone. The first says so on POSIX, the second on Windows.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self.handle = psutil.Process(self.process.pid)
        self.messages: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self.listener = threading.Thread(target=self._listen, daemon=True)
        self.listener.start()

    def _listen(self) -> None:
        assert self.process.stdout is not None
        with suppress(Exception), self.process.stdout as stream:
            self.handle = psutil.Process(pickle.load(stream)[1])
            while True:
                self.messages.put(pickle.load(stream))
        self.messages.put(("ended", None))

    def send(self, task: Any) -> None:
        assert self.process.stdin is not None
        with suppress(OSError):
            self.process.stdin.write(pickle.dumps(task))
            self.process.stdin.flush()

    def receive(self) -> tuple[str, Any]:
        """The next message's kind and value. The kind is empty if none comes soon, and `ended` once the child has."""
        try:
            return self.messages.get(timeout=0.05)
        except queue.Empty:
            if self.process.poll() is None:
                return "", None
        # Its last words may still be on their way, and a process that it forked may hold the pipe open for ever.
        self.listener.join(1)
        return ("ended", None) if self.messages.empty() else self.messages.get()

    def family(self) -> list[psutil.Process]:
        """The processes that the child has started. They are remembered, since its death would orphan them."""
        with suppress(psutil.Error):
            self.children |= set(self.handle.children(recursive=True))
        self.children = {each for each in self.children if each.is_running() and each != self.handle}
        return list(self.children)

    def kill(self) -> None:
        family = [self.handle, *self.family()]
        # Also after a crash: the child's process group lives on in whatever it started.
        with suppress(OSError):
            os.killpg(self.process.pid, signal.SIGKILL) if hasattr(os, "killpg") else self.process.kill()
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
        if self.log:
            self.log.close()
        self.scratch.cleanup()

    def cause_of_death(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(5)
        code, words = self.process.returncode or 0, []
        if self.log:
            self.log.seek(max(self.log.seek(0, os.SEEK_END) - 300, 0))
            words = self.log.read().decode(errors="replace").strip().splitlines()[-1:]
        cause = f"was ended by signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exited with code {code}"
        return ": ".join([cause, *words])


def _die_with(parent: psutil.Process, scratch: str) -> None:
    """A parent that was killed outright cannot end its children, so they watch for it."""
    with suppress(psutil.Error):
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    shutil.rmtree(scratch, ignore_errors=True)
    if hasattr(os, "killpg"):
        os.killpg(0, signal.SIGKILL)
    for each in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            each.kill()
    os._exit(1)


def connect() -> tuple[Iterator[Any], Send]:
    """The child's side: the tasks that it is sent, and a function to answer with."""
    # A user's code may print or read, so the channel moves off the standard streams.
    tasks, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    threading.Thread(target=_die_with, args=[psutil.Process(int(sys.argv[1])), sys.argv[2]], daemon=True).start()

    def send(kind: str, value: Any) -> None:
        answers.write(pickle.dumps((kind, value)))
        answers.flush()

    send("pid", os.getpid())
    return (pickle.load(tasks) for _ in iter(lambda: tasks.peek(1), b"")), send
