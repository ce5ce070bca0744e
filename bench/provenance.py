"""What produced a result: the code, the libraries and the machine."""

import hashlib
import inspect
import json
import platform
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from cranbench.bench.version import VERSION

ROOT = Path(__file__).parent.parent
LIBRARIES = ("numpy", "scipy", "numba", "cvxpy", "clarabel", "highspy", "mosek", "ecos", "scs")


def digest(paths: Iterable[Path]) -> str:
    hashed = hashlib.sha256()
    for path in sorted(paths, key=Path.as_posix):
        hashed.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return hashed.hexdigest()[:12]


def short_hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=repr).encode()).hexdigest()[:16]


@cache
def core_code() -> str:
    """A hash of all our code that bears on a trial's numbers."""
    names = ["trajectory.py", "turns.py", "runner/measures.py", "runner/solves.py", "runner/metrics.py"]
    names += ["runner/race.py", "runner/iterates.py"]
    measuring = [ROOT / "bench" / name for name in names]
    return digest(
        [
            *(ROOT / "problems").rglob("*.py"),
            *(ROOT / "solvers").rglob("*.py"),
            *(ROOT / "solvers").rglob("*.m"),
            *measuring,
        ]
    )


def package_code(plugin: Any) -> str:
    """A hash of the module or package behind an entry point. Empty for our code, and for a file given by its path."""
    package = plugin.__module__.split(".")[0]
    if package == "cranbench" or package not in sys.modules:
        return ""
    folders = getattr(sys.modules[package], "__path__", None)
    if folders is None:
        return digest([Path(inspect.getfile(sys.modules[package]))])
    return digest(path for folder in folders for path in Path(folder).rglob("*.py"))


@cache
def libraries() -> dict[str, str]:
    found = {"python": platform.python_version(), "cranbench": VERSION}
    for name in LIBRARIES:
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            continue
    return found


@cache
def cpu() -> str:
    with suppress(OSError, subprocess.SubprocessError):
        if platform.system() == "Darwin":
            return subprocess.check_output(["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"], text=True).strip()
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.split(":", 1)[1].strip()
    return platform.processor() or platform.machine()
