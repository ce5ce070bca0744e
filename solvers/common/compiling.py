"""How Numba compiles the kernels."""

from typing import Any

import llvmlite.binding
from numba import njit
from numba.core.compiler import Compiler

USUAL_INTERLEAVE = 4
"""What LLVM allows on current processors. Its option cannot be unset."""


def _can_cache() -> bool:
    """Numba refuses to compile at all if it finds no folder that it may write to."""
    try:
        njit(cache=True)(_can_cache)
    except RuntimeError:
        return False
    return True


def _one_vector_width(on: bool) -> None:
    llvmlite.binding.set_option("", f"-enable-epilogue-vectorization={int(not on)}")
    llvmlite.binding.set_option("", f"-force-target-max-vector-interleave={1 if on else USUAL_INTERLEAVE}")


class Repeatable(Compiler):  # type: ignore[misc]
    """Compiles loops whose rounding does not depend on where their arrays lie in memory.

    By default LLVM gives a loop a wide vector form and a narrow one, and skips both if two of its arrays begin within
    one wide step of each other. Short arrays can, by the allocator's whim, and the scalar form sums in another order.
    With one form, arrays that are long enough for it are also far enough apart.
    """

    depth = 0

    def compile_extra(self, function: Any) -> Any:
        # The settings are the whole process's, so a user's own kernels get the usual ones back.
        Repeatable.depth += 1
        _one_vector_width(True)
        try:
            return super().compile_extra(function)
        finally:
            Repeatable.depth -= 1
            _one_vector_width(Repeatable.depth > 0)


# Reassociation lets sums vectorise; NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {
    "cache": _can_cache(),
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "pipeline_class": Repeatable,
}
# Code that allocates nothing needs no reference counts, which are much of both its compile time and its run time.
LEAN = {**OPTIONS, "_nrt": False}
# What only compiled code calls is cached within its callers. With a signature it compiles on import, and needs its own.
PRIVATE = {**OPTIONS, "no_cpython_wrapper": True, "cache": False}
INNER = LEAN | PRIVATE
TYPED = {**INNER, "cache": OPTIONS["cache"]}
