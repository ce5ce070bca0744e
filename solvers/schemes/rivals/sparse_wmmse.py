"""The dynamic clustering of Dai and Yu, "Sparse Beamforming and User-Centric Clustering for Downlink Cloud Radio
Access Network" (IEEE Access, 2014).

An RRH's load counts the rate of every IU whose beam there is not zero. Each step replaces that count by a reweighted
ℓ₁ norm, freezes the rates at their last values R̂, and minimises the weighted MSE subject to the power budgets and

    Σ_k R̂_k ‖V_kn‖² / (‖Vᵗ_kn‖² + τ) ≤ C_n    for each RRH n.

Weak links then fade from step to step. As the authors advise, a link is removed once it is negligible, and an IU once
its rate is. The weighted MSE is the minorant of `problems/minorants.py` with its sign turned, so that programme is a
selection subproblem with hard rows, and any backend can solve it.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from cranbench.problems import rates, sca
from cranbench.problems.features import CLASSIC
from cranbench.problems.network import Network, Point
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common.options import require_positive
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.interface import Run, Scheme
from cranbench.solvers.schemes.unicast import Unicast

NEGLIGIBLE_POWER = 0.01
"""A link's, as a share of τ."""
NEGLIGIBLE_RATE = 1e-4
"""An IU's, as a share of the best IU's."""


@dataclass(frozen=True)
class SparseWmmse(Scheme):
    """Dai and Yu's reweighted WMMSE, which chooses clusters under wired fronthaul capacities.

    It covers unicast with wired fronthaul and no EUs. The frozen rates lag, so the clusters that it ends with are
    finished under the exact capacities, as those of our own schemes are.

    Attributes:
        tau: τ, as a share of an RRH's budget. Of the powers of ten, the default gave the best mean WSR.
    """

    name: ClassVar[str] = "sparse-wmmse"
    solver: ClassVar[str | None] = "newton"
    covers = CLASSIC | {"limited"}
    max_steps: int = 100
    tau: float = 1e-5

    def __post_init__(self) -> None:
        require_positive(self, "max_steps", "tau")

    def solve(self, run: Run) -> Status:
        network = run.network
        assert network.capacity is not None
        allowed = network.allowed & (network.capacity > 0) & (network.weights > 0)[:, None]
        network = replace(network, allowed=allowed, weights=network.weights * allowed.any(axis=1))
        link = Unicast.of(network)
        point = link.point(link.start(run.start))
        if not run.offer(point).air_wsr:
            return Status.CONVERGED
        if not network.unlimited:
            point = self._reweight(run, network, point)
        clusters = stages.clusters_of(network, point, self.tau)
        done = stages.finish(
            run, network, stages.on_clusters(network, point, clusters), clusters, 300, stages.CURVATURE
        )
        return Status.CONVERGED if done.converged else Status.ITERATION_LIMIT

    def _reweight(self, run: Run, network: Network, point: Point) -> Point:
        parameters, warm, history = replace(run.parameters, epsilon=self.tau, penalty=np.inf), None, []
        for _ in range(self.max_steps):
            answer = run.ask(sca.selection(network, point, parameters), warm)
            run.record("selection", answer)
            if answer.point is None or answer.status is not Status.CONVERGED:
                run.note_setback("selection", answer)
                break
            point, warm = network.within_budgets(answer.point), answer.warm
            air = rates.air_rates(network.H, network.groups, point.V)
            allowed = network.block_powers(point.V) > NEGLIGIBLE_POWER * parameters.epsilon
            allowed &= (air > NEGLIGIBLE_RATE * air.max())[:, None]
            network = replace(network, allowed=allowed, weights=network.weights * allowed.any(axis=1))
            history.append(network.weights @ air)
            recent = history[-1 - stages.STALL_WINDOW :]
            settled = len(recent) > stages.STALL_WINDOW and np.ptp(recent) < 10 * run.tol * recent[-1]
            if settled or not allowed.any():
                break
        return point
