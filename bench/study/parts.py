"""A study, once it has been read and checked."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cranbench.bench.suite.catalogue import Member
from cranbench.solvers.common.sources import Sources

if TYPE_CHECKING:
    from cranbench.bench.study.functions import Function


@dataclass(frozen=True)
class Entry:
    """A solver or scheme of a study: its name or path, its own options, and perhaps a label.

    `function` is a method that was given from Python.
    """

    name: str
    options: dict[str, Any] = field(default_factory=dict)
    label: str | None = None
    function: "Function | None" = None


@dataclass(frozen=True, kw_only=True)
class Part:
    """Every combination of instance, swept value, seed, scheme and solver, under one measure.

    `code` is the user's code as a folder of results has kept it, by the names under which it is asked for.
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
    time_limit: float
    memory_limit: float | None
    figures: list[str] | None
    snr: bool
    math_labels: bool
    folder: str
    code: dict[str, Sources] = field(default_factory=dict)


@dataclass(frozen=True)
class Study:
    name: str
    about: str
    parts: list[Part]
