"""What a kernel's machine code depends on. No path or date is part of it, so installations can share a cache."""

import hashlib
import platform
import re
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np

from cranbench.solvers.common.compiling import settings

ROOT = Path(__file__).parents[2]
IMPORT = re.compile(r"^ *from cranbench\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
"""Parsing every file would slow down each start."""


@cache
def _source(path: Path) -> str:
    return path.read_text(encoding="utf-8")


@cache
def imported_files(path: Path) -> set[Path]:
    """Those of ours that this file imports, or imports from."""
    candidates = []
    for module, names in IMPORT.findall(_source(path)):
        place = ROOT.joinpath(*module.split("."))
        if place.is_dir():
            candidates.append(place / "__init__.py")
            for name in re.findall(r"\w+", names):
                candidates += [place / f"{name}.py", place / name / "__init__.py"]
        else:
            candidates.append(place.with_suffix(".py"))
    return set(filter(Path.is_file, candidates))


@cache
def source_digest(path: Path) -> str:
    """Of this file and all that it draws on, since a kernel holds the functions that it calls and their constants."""
    found, waiting = {path}, [path]
    while waiting:
        new = imported_files(waiting.pop()) - found
        found |= new
        waiting += new
    sources = sorted(map(_source, found))
    return hashlib.sha256("".join(sources).encode()).hexdigest()


def compiler(context: Any) -> dict[str, Any]:
    """The versions and settings that compile, and the processor that Numba's target `context` compiles for."""
    return {
        "python": platform.python_version_tuple()[:2],
        "numpy": np.__version__,
        "numba": numba.__version__,
        "llvmlite": llvmlite.__version__,
        "llvm": llvmlite.binding.llvm_version_info,
        # Code that calls Intel's vector library would crash in an environment without it.
        "svml": getattr(numba.config, "USING_SVML", False),
        "settings": settings(),
        "processor": context.codegen().magic_tuple(),
    }
