"""How Numba compiles the kernels."""

import os
from typing import Any

KERNEL: dict[str, Any] = {
    "cache": True,
    # Reassociation lets sums vectorise; NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    # Kernels allocate nothing, and so need no reference counts, which would add a tenth to their run time.
    "_nrt": False,
}
"""For what Python calls."""
INNER = {**KERNEL, "cache": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
"""For what only compiled code calls. It is cached within its callers."""
REPEATABLE_ROUNDING = (
    "-enable-epilogue-vectorization=0",
    "-force-target-max-vector-interleave=1",
    "-max-forked-scev-depth=0",
)
"""LLVM's options for loops whose rounding does not depend on where their arrays lie in memory.

A vector loop sums in another order than a scalar one, and LLVM falls back on the scalar one whenever its test finds
that two arrays may overlap. By default that test also fires for mere neighbours: if they begin within one unrolled
step of each other, or if one lies where a negative index into the other would point. These rule out both.
"""
NO_UNROLLING = ("-unroll-runtime=false", "-unroll-allow-partial=false")
"""Our loops are short, so unrolling them gains nothing, and would add a sixth to the compile time."""


def checks_bounds() -> bool:
    return os.environ.get("NUMBA_BOUNDSCHECK", "0") not in ("", "0")


def settings() -> dict[str, str]:
    """The environment of a process that compiles. It overrules what users have set to debug kernels of their own."""
    return {
        "NUMBA_BOUNDSCHECK": "1" if checks_bounds() else "0",
        "NUMBA_OPT": "2",
        "NUMBA_DEBUGINFO": "0",
        "NUMBA_LOOP_VECTORIZE": "1",
        "NUMBA_SLP_VECTORIZE": "0",
    }


def set_llvm_options() -> None:
    """Only for a process that is there to compile. The options cannot be unset, and an unknown one ends it."""
    import llvmlite.binding

    for option in REPEATABLE_ROUNDING + NO_UNROLLING:
        llvmlite.binding.set_option("", option)
