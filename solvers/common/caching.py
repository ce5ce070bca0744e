"""Numba's `njit` with our cache, which is optional: a full or damaged one only means that a kernel compiles again.

Numba's own cache writes beside the source, or else goes by the source's path. It also looks only at the kernel's own
file, and would keep the old code of what that calls.
"""

import hashlib
import inspect
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba.extending

from cranbench.solvers.common import cache_folder, cache_keys


class KernelCache:
    """Takes the place of Numba's cache of one function, with a file for each signature and compiler."""

    def __init__(self, function: Any) -> None:
        if function.__closure__:
            raise TypeError(f"{function.__qualname__} cannot be cached: its key would miss what it closes over")
        self.function = function
        self.source = cache_keys.source_digest(Path(inspect.getfile(function)))

    @property
    def cache_path(self) -> Path | None:
        """Numba reads this for a kernel's `stats`."""
        return cache_folder.location()

    def _name(self, signature: Any, context: Any) -> str:
        function = self.function
        key = (function.__module__, function.__qualname__, self.source, signature, cache_keys.compiler(context))
        return f"{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """None where the file is missing or damaged, or Numba's private parts have changed."""
        folder = cache_folder.location()
        if folder is None:
            return None
        try:
            from numba.core.compiler import CompileResult

            context.refresh()
            content = cache_folder.read(folder, self._name(signature, context))
            return CompileResult._rebuild(context, *pickle.loads(content))
        except Exception:
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if cache_folder.destination is None:
            return
        with suppress(Exception):
            from numba.core.serialize import dumps

            # Such code holds addresses of this process.
            if compiled.library.has_dynamic_globals:
                return
            name = self._name(signature, compiled.target_context)
            cache_folder.write(cache_folder.destination, name, dumps(compiled._reduce()))


def njit(*, cache: bool = False, **options: Any) -> Callable[[Any], Any]:
    """As `numba.njit` with keywords."""

    def decorate(function: Any) -> Any:
        kernel = numba.njit(**options)(function)
        if cache:
            kernel._cache = KernelCache(function)
        return kernel

    return decorate


def intrinsic(typed: Callable[..., Any]) -> Any:
    """As Numba's. Kernels call the result without the first argument of `typed`, which its own annotations deny."""
    return numba.extending.intrinsic(typed)
