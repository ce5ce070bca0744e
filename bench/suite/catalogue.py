"""What the suite holds. `data/index.json` lists it, beside `NAME.npz` and `NAME.best.npz`."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from cranbench.problems import files, solution_files
from cranbench.problems.errors import InputError, match_name
from cranbench.problems.instance import Instance, Solution

DATA = Path(__file__).parent / "data"
FORMAT_VERSION = 2
VERSION = 2
"""The newest set of instances. A later one may add some, and changes none."""
VERSIONS = range(1, VERSION + 1)
EXACT, PROVED = 2e-4, 0.01
"""The largest gaps to the bound at which a record is of those kinds. The first is a tight bound's own precision."""
MARGIN = 1e-5
"""By which a record must be beaten, so that the 1e-6 of power which the audit forgives does not do it."""


@dataclass(frozen=True, kw_only=True)
class Member:
    """One instance of the suite.

    Attributes:
        since: the version of the suite that added it.
        core: whether it is in the part that runs by default.
        origin: how its arrays were drawn, as `origins.draw` reads it. Some of version 1 are only described.
        best_known_utility: the record. Like the bound, the closed form and the rates, it is by the `criterion`.
        found_by: the methods that led to the best known solution, in order.
        closed_form: what the formula `closed_form_by` delivers, where one is known. It need not be the optimum.
        rates: what each built-in scheme for the criterion delivers at its defaults and seed 0; None where it declines.
    """

    name: str
    family: str
    since: int
    core: bool
    rrhs: int
    ius: int
    origin: str
    fingerprint: str
    criterion: str
    best_known_utility: float
    found_by: str
    upper_bound: float
    bound_argument: str
    closed_form: float | None
    closed_form_by: str | None
    rates: dict[str, float | None]

    @property
    def best_known_wsr(self) -> float | None:
        """None where the WSR is not what is maximised."""
        return self.best_known_utility if self.criterion == "wsr" else None

    @property
    def gap(self) -> float:
        return 1 - self.best_known_utility / self.upper_bound

    @property
    def record_kind(self) -> str:
        """The most that is known of the record. It follows from the numbers, so it cannot outlive them."""
        if self.gap <= EXACT:
            return "exact"
        if self.gap <= PROVED:
            return "proved"
        if self.closed_form is not None and self.closed_form >= (1 - EXACT) * self.best_known_utility:
            return "closed form"
        return "local best"

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as the listing's JSON and a store have them."""
        derived = ("best_known_wsr", "gap", "record_kind")
        return asdict(self) | {name: getattr(self, name) for name in derived}

    @property
    def file(self) -> Path:
        return DATA / f"{self.name}.npz"

    @property
    def best_file(self) -> Path:
        return DATA / f"{self.name}.best.npz"

    def instance(self) -> Instance:
        instance = files.load_instance(self.file)
        if instance.fingerprint() != self.fingerprint:
            raise InputError(f"{self.file} is not the suite's '{self.name}'; install cranbench again")
        return instance

    def best(self, instance: Instance) -> Solution:
        return solution_files.load_solution(self.best_file, instance)


def _listed() -> list[Member]:
    return [Member(**row) for row in json.loads((DATA / "index.json").read_text(encoding="utf-8"))["instances"]]


def _first_versions(names: Iterable[object], every: list[Member]) -> dict[str, int]:
    """Each name in its usual spelling, with the first version that has it."""
    first = {"all": 1, "core": 1}
    for each in every:
        first.setdefault(each.family, each.since)
    first |= {each.name: each.since for each in every}
    chosen = [match_name(name, first, "part of the suite") for name in names]
    return {name: first[name] for name in chosen}


def oldest_version(names: Iterable[object]) -> int:
    """That has all of `names`. Unlike the newest, it stays the same from one release to the next."""
    return max(_first_versions(names, _listed()).values())


def members(names: Iterable[object] = ("all",), version: int = VERSION) -> list[Member]:
    """Those of one version that `names` choose: `all`, `core`, a family or an instance."""
    if version not in VERSIONS:
        raise InputError(f"this cranbench has versions 1 to {VERSION} of the suite, not {version}")
    listed = _listed()
    chosen = _first_versions(names, listed)
    for name, since in chosen.items():
        if since > version:
            raise InputError(f"'{name}' is not in version {version} of the suite; version {since} adds it")
    every = [each for each in listed if each.since <= version]
    return [
        each for each in every if chosen.keys() & {"all", each.family, each.name} or (each.core and "core" in chosen)
    ]


def study_name(version: int) -> str:
    """Of the built-in study that runs it."""
    return "suite" if version == VERSION else f"suite-v{version}"


def beats(utility: Any, best_known: Any) -> Any:
    """Takes numbers or columns."""
    return utility > best_known * (1 + MARGIN)
