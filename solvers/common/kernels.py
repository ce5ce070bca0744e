"""Load compiled kernels off the clock, and compile those that the cache lacks.

A *job* is a function, written `module:name`, that calls some kernels once. Jobs compile side by side in processes of
their own. That shortens the wait, keeps the compiler's memory out of a trial's, and makes the first solve after
installing run the same machine code as all later ones: freshly compiled code rounds differently from cached code.
"""

import gc
import importlib
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cranbench.problems import notices
from cranbench.problems.errors import Unavailable
from cranbench.problems.locking import file_lock
from cranbench.solvers.common import compiling
from cranbench.solvers.common.keeper import Kept
from cranbench.solvers.common.threads import ONE_THREAD, usable_cores
from cranbench.solvers.common.user_modules import is_installed

FIRST_UNTRIED = "0.69"
"""Of Numba's versions."""
WITHOUT_KERNELS = "use a method without kernels, such as --scheme wmmse, or --solver ipm with --feasibility fp-ipm"
_this_thread = threading.local()
_turn = threading.RLock()
_loaded: set[str] = set()
compiled_here = False
"""Whether the compiler's memory is part of this process's."""


def python_command(statement: str, *arguments: str) -> list[str]:
    """Run `statement` with this very cranbench. -P keeps the current folder from shadowing a library."""
    root = str(Path(sys.modules["cranbench"].__path__[0]).parent)
    # A clone must come before an installed cranbench, but installed packages not before Python's own.
    place = "len(sys.path)" if is_installed(root) else "0"
    start = f"import sys; sys.path.insert({place}, sys.argv.pop(1)); {statement}"
    return [sys.executable, "-P", "-c", start, root, *arguments]


@cache
def engine() -> str:
    checked = " with bounds checks" if compiling.checks_bounds() else ""
    return f"numba {version('numba')}{checked}"


def perform(job: str) -> None:
    module, name = job.split(":")
    getattr(importlib.import_module(module), name)()
    _loaded.add(job)


class _NotCached(Exception):
    """Raised in place of compiling."""


def _uncached(jobs: list[str]) -> list[str]:
    """Perform `jobs`, but give up on each that would have to compile. Returns those."""
    from numba.core import event

    class Refuse(event.Listener):  # type: ignore[misc]
        def on_start(self, happening: Any) -> None:
            kernel = happening.data["dispatcher"]
            if str(kernel.py_func.__module__).startswith("cranbench."):
                raise _NotCached

        def on_end(self, happening: Any) -> None:
            pass

    missing = []
    with event.install_listener("numba:compile", Refuse()):
        for job in jobs:
            try:
                perform(job)
            except _NotCached:
                missing.append(job)
    return missing


def take_turns(claims: str, destination: str, *jobs: str) -> None:
    """Compile into the folder `destination` each job that no other process has claimed in the folder `claims`."""
    from cranbench.solvers.common import cache_folder

    compiling.set_llvm_options()
    cache_folder.destination = Path(destination)
    # The compiler makes millions of objects, and this process ends before it pays to collect any.
    gc.disable()
    for number, job in enumerate(jobs):
        try:
            os.mkdir(Path(claims, str(number)))
        except FileExistsError:
            continue
        perform(job)


def _compile(jobs: list[str], folder: Path) -> None:
    notices.status("compiling the kernels", f"this happens once for each; they are kept in {folder}")
    environment = compiling.settings() | ONE_THREAD
    statement = f"from {__name__} import take_turns; take_turns(*sys.argv[1:])"
    silent = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
    with ExitStack() as stack:
        compilers = [stack.enter_context(closing(Kept())) for _ in range(min(len(jobs), usable_cores()))]
        claims = compilers[0].folder
        for each in compilers:
            each.start(python_command(statement, str(claims), str(folder), *jobs), environment, **silent)
        codes = [each.join() for each in compilers]
    # It would do the same to this process.
    if {-signal.SIGSEGV, -signal.SIGABRT, -signal.SIGILL} & set(codes):
        raise RuntimeError("the compiler crashed")


def _fill_cache(missing: list[str]) -> list[str]:
    """Have other processes compile these jobs, if the cache has room. Returns those still to do."""
    from cranbench.solvers.common import cache_folder

    folder = cache_folder.location()
    if not missing or folder is None or not cache_folder.has_room(folder):
        return missing
    with suppress(OSError), ExitStack() as stack:
        # Workers that start together would otherwise all compile the same.
        with suppress(OSError):
            stack.enter_context(file_lock(folder / "compiling.lock", timeout=300))
        missing = _uncached(missing)
        if missing:
            _compile(missing, folder)
            cache_folder.prune(folder)
    return _uncached(missing)


def _load(jobs: list[str]) -> None:
    global compiled_here
    import numba

    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise Unavailable(f"this method is compiled, which NUMBA_DISABLE_JIT forbids. Unset it, or {WITHOUT_KERNELS}")
    left = _fill_cache(_uncached(jobs))
    if left:
        compiled_here = True
        notices.status("compiling the kernels", "for this run only; NUMBA_CACHE_DIR can name a place to keep them")
    for job in left:
        perform(job)


def _diagnosis(error: Exception) -> str:
    if isinstance(error, ModuleNotFoundError) and not str(error.name).startswith("numba"):
        return f"the kernels of this method need '{error.name}'. Install cranbench again"
    cause = f"{type(error).__name__}: {error}".splitlines()[0]
    return (
        f"the kernels of this method do not work with {engine()} ({cause})."
        f" Install one that has been tried, by `pip install 'numba<{FIRST_UNTRIED}'`"
    )


def loading_seconds() -> float:
    """What this thread has spent on loading kernels. A user's backend may cause that within a timed solve."""
    return getattr(_this_thread, "loading_seconds", 0.0)


def load(*jobs: str) -> None:
    """Where there is no cache, or another process could not fill it, the kernels compile in this one."""
    if _loaded.issuperset(jobs):
        return
    begun = time.perf_counter()
    with _turn:
        try:
            _load([job for job in dict.fromkeys(jobs) if job not in _loaded])
            _this_thread.loading_seconds = loading_seconds() + time.perf_counter() - begun
        except (Unavailable, MemoryError):
            raise
        except Exception as error:
            raise Unavailable(f"{_diagnosis(error)}, or {WITHOUT_KERNELS}") from error
