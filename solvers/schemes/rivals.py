"""Our readings of the two schemes that the paper compares itself with."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from cranbench.problems import subproblems
from cranbench.problems.arrays import Array, squared
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.interface import Run
from cranbench.solvers.schemes.joint import Joint


@dataclass(frozen=True)
class SingleRrh(Joint):
    """The paper's Benchmark 1: a group may use only the strongest RRH of each of its users.

    The broadcast stays free, so that the EUs can be fed.
    """

    name: ClassVar[str] = "single-rrh"

    def solve(self, run: Run) -> Status:
        network = run.network
        strongest = np.where(network.allowed[network.groups], network.link_gains(), -1.0).argmax(axis=1)
        allowed = np.zeros_like(network.allowed)
        allowed[0] = allowed[network.groups, strongest] = True
        return self.design(run, replace(network, allowed=allowed & network.allowed))


@dataclass(frozen=True)
class Separate(Joint):
    """The paper's Benchmark 2: max-min fronthaul rates first, then the access side under those capacities."""

    name: ClassVar[str] = "separate"

    def solve(self, run: Run) -> Status:
        network = run.network
        if network.G is None:
            return self.design(run, network)
        run.fixed_fronthaul = self._max_min(run)
        return self.design(run, replace(network, G=None, capacity=network.fronthaul_rates(run.fixed_fronthaul)))

    def _max_min(self, run: Run) -> Array:
        network, warm = run.network, None
        point = run.start or network.random_point(run.rng)
        assert point.U is not None and network.G is not None
        served = (network.allowed[network.weights > 0].sum(axis=0) > 0) & (squared(network.G, (1, 2)) > 0)
        U, history = point.U * served[:, None, None], [0.0]
        U = U / max(math.sqrt(squared(U)), 1.0)
        while served.any() and len(history) <= self.finishing_steps and not stages.stalled(history, run.tol):
            answer = run.ask(subproblems.max_min_fronthaul(network, U, run.parameters), warm)
            run.record("fronthaul", answer)
            if answer.point is None or answer.point.U is None:
                run.note_setback("fronthaul", answer)
                break
            moved, warm = answer.point.U / max(math.sqrt(squared(answer.point.U)), 1.0), answer.warm
            if (least := network.fronthaul_rates(moved)[served].min()) <= history[-1]:
                if answer.status is not Status.CONVERGED:
                    run.note_setback("fronthaul", answer)
                break
            U = moved
            history.append(least)
        return U
