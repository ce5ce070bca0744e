"""Newton's method on the dual, which has only 2N + 2K + Q + 1 variables."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, ClassVar

from cranbench.solvers.backends.dual.backend import BARRIER, DualBackend
from cranbench.solvers.common.options import require_positive

if TYPE_CHECKING:
    from cranbench.solvers.backends.dual.function import Dual, Iterate

WARM_STEPS, COLD_STEPS = 25, 60


@dataclass(frozen=True)
class Newton(DualBackend):
    """Newton's method on the dual: few iterations at any tolerance.

    A cold start takes a barrier, and a warm one projected steps. A step is linear in N, but costs several of
    `alg1-accel`'s, which is quicker on large networks at 1e-4. On a degenerate subproblem a warm start is given up for
    a cold one, and after that gradient steps take over.
    """

    name: ClassVar[str] = "newton"
    kernels: ClassVar[tuple[str, ...]] = (*DualBackend.kernels, BARRIER)
    max_iterations: int = 2000

    def __post_init__(self) -> None:
        require_positive(self, "max_iterations")

    def iterates(self, dual: "Dual", warm: object) -> Iterator["Iterate"]:
        from cranbench.solvers.backends.dual import ascent, barrier, projected_newton

        if dual.fits(warm):
            yield from islice(projected_newton.steps(dual, dual.start(warm)), WARM_STEPS)
        for at in islice(barrier.newton(dual, dual.start()), COLD_STEPS):
            yield at
        yield from ascent.scaled(dual, dual.evaluate(at.multipliers), accelerate=True)
