"""Numba's cache, made optional: a full, read-only or damaged one only means that a kernel compiles again."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache

ROOM = 2**23
"""Bytes; about what all the kernels take."""


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:
            return self._forget()

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:
            self._forget()

    def _forget(self) -> None:
        """The index is written before the code, so after a failure it may name the code of an earlier version."""
        with suppress(OSError):
            os.unlink(self._cache_file._index_path)


def njit(signature: str | None = None, *, cache: bool = False, **options: Any) -> Callable[[Any], Any]:
    """As `numba.njit` with keywords."""

    def decorate(function: Any) -> Any:
        kernel = numba.njit(**options)(function)
        if cache:
            # Numba raises this where it finds no folder that it may write to.
            with suppress(RuntimeError):
                kernel._cache = _OptionalCache(function)
        if signature:
            kernel.compile(signature)
            kernel.disable_compile()
        return kernel

    return decorate


def has_room(folder: str) -> bool:
    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(os.urandom(ROOM))
            probe.flush()
    except OSError:
        return False
    return True
