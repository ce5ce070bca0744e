"""A study, once it has been read and checked."""

import itertools
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cranbench.bench.suite.catalogue import Member
from cranbench.problems import scenarios
from cranbench.solvers.common.sources import Sources

if TYPE_CHECKING:
    from cranbench.bench.study.functions import Function

SOLVERS_OF_A_SET = ["alg1-accel", "newton"]
"""Those that a set is run with, if none are named."""


FIGURES = (
    "scaling",
    "wsr",
    "feasible",
    "outage",
    "harvested",
    "learning",
    "inner",
    "outer",
    "gaps",
    "anytime",
    "bounds",
    "profile",
    "ranking",
    "cdf",
    "error",
    "precision",
    "tuning",
    "utility",
    "power",
)


@dataclass(frozen=True)
class Entry:
    """A solver, scheme or metric of a study: its name or path, its own options, and perhaps a label.

    `function` is one that was given from Python.
    """

    name: str
    options: dict[str, Any] = field(default_factory=dict)
    label: str | None = None
    function: "Function | None" = None


@dataclass(frozen=True, kw_only=True)
class Part:
    """Every combination of instance, swept value, seed, scheme and solver, under one measure.

    Attributes:
        sweep: the values of settings of the scenario, of `tol` and of options, in the order of the axes.
        watch: whether the iterates of its subproblems are scored.
        rank_by: `highest` or `lowest`, a space, and the column that takes the utility's place in the ranking.
        code: the user's code as a folder of results has kept it, by the names under which it is asked for.
    """

    name: str
    measure: str
    preset: str | None
    files: list[Path]
    suite: list[Member]
    suite_version: int | None
    settings: dict[str, Any]
    sweep: dict[str, list[Any]]
    seeds: list[int]
    solvers: list[Entry | None]
    schemes: list[Entry | None]
    options: dict[str, Any]
    tol: float
    lead: int
    steps: int
    finishing: int
    target: float
    bound: bool
    watch: bool
    time_limit: float
    memory_limit: float | None
    figures: list[str] | None
    snr: bool
    math_labels: bool
    folder: str
    metrics: list[Entry]
    rank_by: str | None
    code: dict[str, Sources] = field(default_factory=dict)

    @property
    def swept_settings(self) -> list[str]:
        """The keys of the sweep that change the instance."""
        return [key for key in self.sweep if key in scenarios.SETTINGS]

    @property
    def swept_options(self) -> list[str]:
        """Those that change the methods, `tol` among them."""
        return [key for key in self.sweep if key not in scenarios.SETTINGS]

    def points(self, keys: list[str]) -> list[dict[str, Any]]:
        """Every combination of the values of those keys."""
        combinations = itertools.product(*(self.sweep[key] for key in keys))
        return [dict(zip(keys, values, strict=True)) for values in combinations]

    @property
    def finest_tol(self) -> float:
        """It sets the reference trajectory, so that every swept tolerance is tried on the same subproblems."""
        return min(self.sweep.get("tol", [self.tol]))


@dataclass(frozen=True)
class Study:
    name: str
    about: str
    parts: list[Part]
