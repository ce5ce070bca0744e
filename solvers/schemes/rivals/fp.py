"""The extrapolated quadratic transform of Shen, Zhao, Chen, Zhang and Cheng (IEEE JSAC, 2024).

The quadratic transform bounds the WSR below by −‖BV − C‖² plus a constant, with B = PH and the targets C of
`Unicast.receive`. Replacing BᴴB by λI ⪰ BᴴB keeps it a bound, and its maximiser then needs no inverse of the size of
the array: it is V + Bᴴ(C − BV) / λ, projected onto the power budgets. That is a gradient step, so Nesterov's
extrapolation applies: step k begins from V_k + (k − 2) / (k + 1) · (V_k − V_{k−1}).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.instance import Instance
from cranbench.problems.network import Point
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common.options import require_positive
from cranbench.solvers.schemes.direct import Direct
from cranbench.solvers.schemes.interface import Run, Stop
from cranbench.solvers.schemes.unicast import Unicast, require_unicast

WINDOW = 10
"""Steps between two looks at the WSR, each of which costs half a step."""


def _largest_eigenvalue_bound(B: Array) -> Array:
    """λ for each of a batch of B: ‖D²‖_F^½ with D = BᴴB. The paper's ‖D‖_F is looser, and so slower."""
    gram = B @ hermitian(B) if B.shape[1] < B.shape[2] else hermitian(B) @ B
    return squared(gram @ gram, (1, 2)) ** 0.25 + 1e-300


def _step(link: Unicast, beams: Array) -> Array:
    _, receivers, targets = link.receive(beams)
    B, own = (receivers @ link.H).reshape(-1, len(beams)), np.arange(len(targets))
    errors = (B @ beams).reshape(len(own), link.streams, len(own), link.streams)
    errors[own, :, own] -= targets
    # Cells share no beam, so each may have its own λ.
    blocks = B.reshape(len(B), -1, link.network.antennas).swapaxes(0, 1) if link.cellular else B[None]
    lengths = np.broadcast_to(1 / _largest_eigenvalue_bound(blocks), link.allowed.shape[1])
    moved = beams - link.scaled(hermitian(B) @ errors.reshape(len(B), -1), lengths) * link.mask
    return link.scaled(moved, np.maximum(link.powers(moved), 1.0) ** -0.5)


@dataclass(frozen=True)
class Fp(Direct):
    """Fractional programming without matrix inverses, with extrapolation, from regularised zero-forcing.

    It covers the networks of `wmmse`. Its steps shorten as the SNR grows, so it suits large arrays at modest SNR.
    """

    name: ClassVar[str] = "fp"
    max_steps: int = 5000

    def __post_init__(self) -> None:
        require_positive(self, "max_steps")

    def admit(self, instance: Instance) -> None:
        require_unicast(self.name, instance)

    def points(self, run: Run) -> Iterator[Point]:
        link = Unicast.of(run.network)
        yield link.point(beams := link.start(run.start))
        if not (best := link.receive(beams)[0]) > 0:
            return
        before, gain = beams, 0.0
        for step in range(1, self.max_steps + 1):
            before, beams = beams, _step(link, beams + max(step - 3, 0) / step * (beams - before))
            if step % WINDOW:
                continue
            earlier, gain = gain, link.receive(beams)[0] - best
            if gain > 0:
                best += gain
                yield link.point(beams)
            # While the gains still grow, the momentum is only building up.
            if gain < WINDOW * run.tol * best and gain <= earlier:
                return
        raise Stop(Status.ITERATION_LIMIT, f"still gaining after {self.max_steps} steps")
