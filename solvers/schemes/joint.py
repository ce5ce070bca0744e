"""The paper's scheme: feasibility, selection, finishing."""

from dataclasses import dataclass
from typing import ClassVar

from cranbench.problems.audit import LN2
from cranbench.problems.network import Network
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common.options import require_positive
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.interface import Run, Scheme


@dataclass(frozen=True)
class Joint(Scheme):
    """Design the fronthaul and access beamformers and the clusters together.

    Attributes:
        target: bit/s/Hz per service that the start must be able to carry over the fronthaul.
        polish: finish once more with relaxed curvature, since the paper's minorant stalls at high
            SNR. By default only with wired fronthaul, so that the paper's model gets the paper's method.
    """

    name: ClassVar[str] = "joint"
    selection_steps: int = 30
    finishing_steps: int = 300
    target: float = 0.0
    polish: bool | None = None

    def __post_init__(self) -> None:
        require_positive(self, "selection_steps", "finishing_steps", "target", zero=True)

    def solve(self, run: Run) -> Status:
        return self.design(run, run.network)

    def design(self, run: Run, network: Network) -> Status:
        """Run the three stages on `network`, which may be a restriction of the run's."""
        point = stages.find_start(run, network, self.target * LN2)
        if not network.weights.any():
            return Status.CONVERGED
        clusters = network.allowed
        if not network.unlimited:
            point = stages.select(run, network, point, self.selection_steps)
            point, clusters = stages.fix_clusters(run, network, point)
        done = stages.finish(run, network, point, clusters, self.finishing_steps)
        if not network.instance.wireless if self.polish is None else self.polish:
            done = stages.finish(run, network, done.point, clusters, self.finishing_steps, stages.CURVATURE)
        return Status.CONVERGED if done.converged else Status.ITERATION_LIMIT
