"""The paper's Algorithm 1 and its accelerated form: projected gradient ascent on the dual."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from cranbench.solvers.backends.dual.backend import DualBackend
from cranbench.solvers.common.options import require_positive

if TYPE_CHECKING:
    from cranbench.solvers.backends.dual.function import Dual, Iterate


@dataclass(frozen=True)
class Alg1(DualBackend):
    """Projected dual gradient ascent, scaled by the dual Hessian's diagonal, with backtracking.

    An iteration is linear in N. Tolerances far below 1e-6 suit `newton` better.

    Attributes:
        step: a fixed, unscaled step without backtracking. The paper prints 1, which diverges.
    """

    name: ClassVar[str] = "alg1"
    momentum: ClassVar[bool] = False
    max_iterations: int = 20_000
    step: float | None = None

    def __post_init__(self) -> None:
        require_positive(self, "step", "max_iterations")

    def iterates(self, dual: "Dual", warm: object) -> Iterator["Iterate"]:
        from cranbench.solvers.backends.dual import ascent

        at = dual.evaluate(dual.start(warm))
        if self.step is not None:
            return ascent.fixed(dual, at, self.step, self.momentum)
        return ascent.scaled(dual, at, self.momentum, warm is not None)


@dataclass(frozen=True)
class Alg1Accel(Alg1):
    """Algorithm 1 with heavy-ball and Nesterov momentum, restarted when the dual value falls."""

    name: ClassVar[str] = "alg1-accel"
    momentum: ClassVar[bool] = True
