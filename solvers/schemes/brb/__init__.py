"""The global search, with a proved upper bound."""

import importlib
import math
from dataclasses import dataclass
from typing import ClassVar

from cranbench.problems.errors import InputError
from cranbench.problems.features import FAIRNESS, PAPER
from cranbench.problems.instance import Instance
from cranbench.solvers.backends.brb import Brb
from cranbench.solvers.backends.conic import engines
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.backends.newton import Newton
from cranbench.solvers.common.options import require_positive
from cranbench.solvers.schemes.interface import Run, Scheme, Stop
from cranbench.solvers.schemes.joint import Joint

MAX_ANTENNAS = 16
MAX_GROUPS = 12
MAX_USERS = 64


@dataclass(frozen=True)
class GlobalSearch(Scheme):
    """Branch-reduce-bound on the original problem, for small instances.

    Attributes:
        gap: it ends as `optimal` once the upper bound is within this share of the solution's utility.
        max_seconds: the time limit where no other is given.
    """

    name: ClassVar[str] = "brb"
    solver: ClassVar[str] = "brb"
    covers = PAPER | FAIRNESS
    gap: float = 0.01
    max_seconds: float = 600.0

    def __post_init__(self) -> None:
        require_positive(self, "gap", "max_seconds")

    def admit(self, instance: Instance) -> None:
        super().admit(instance)
        sizes = [
            (instance.H.shape[2], MAX_ANTENNAS, "RRH antennas in all"),
            (instance.n_groups, MAX_GROUPS, "groups"),
            (instance.n_ius + instance.n_eus, MAX_USERS, "users"),
        ]
        for size, limit, what in sizes:
            if size > limit:
                raise InputError(f"brb's limit is {limit} {what}, and this instance has {size}; try --scheme search")

    def kernels(self, instance: Instance) -> list[str]:
        return list(Newton.kernels)

    def prepare(self) -> None:
        importlib.import_module("cranbench.solvers.schemes.brb.tree")
        engines.describe("clarabel")

    def solve(self, run: Run) -> Status:
        from cranbench.solvers.schemes.brb.tree import Tree

        if math.isinf(run.time_limit):
            run.time_limit = self.max_seconds
        if isinstance(run.backend, Brb):
            # Local solves only supply incumbents, and need no bracket of their own.
            run.backend = Newton()
        run.engines[engines.describe("clarabel")] = None
        tree = Tree(run, self.gap)
        try:
            Joint(selection_steps=15, finishing_steps=15, polish=True).solve(run)
        except Stop as stop:
            if stop.status is Status.TIME_LIMIT:
                raise
        tree.publish()
        return tree.search()
