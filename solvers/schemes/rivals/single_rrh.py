"""Our reading of the paper's Benchmark 1."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from cranbench.solvers.backends.interface import Status
from cranbench.solvers.schemes.interface import Run
from cranbench.solvers.schemes.joint import Joint


@dataclass(frozen=True)
class SingleRrh(Joint):
    """The paper's Benchmark 1: a group may use only the strongest RRH of each of its users.

    The broadcast stays free, so that the EUs can be supplied.
    """

    name: ClassVar[str] = "single-rrh"

    def solve(self, run: Run) -> Status:
        network = run.network
        strongest = np.where(network.allowed[network.groups], network.link_gains(), -1.0).argmax(axis=1)
        allowed = np.zeros_like(network.allowed)
        allowed[0] = allowed[network.groups, strongest] = True
        return self.design(run, replace(network, allowed=allowed & network.allowed))
