"""What the suite holds. `data/index.json` lists it, beside `NAME.npz` and `NAME.best.npz`."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cranbench.problems import files
from cranbench.problems.errors import InputError, match_name
from cranbench.problems.instance import Instance, Solution

DATA = Path(__file__).parent / "data"
FORMAT_VERSION = 1
VERSION = 1
"""Of the set of instances. A later one may add some, and changes none."""
MARGIN = 1e-5
"""By which a record must be beaten, so that the 1e-6 of power which the audit forgives does not do it."""


@dataclass(frozen=True, kw_only=True)
class Member:
    """One instance of the suite.

    Attributes:
        core: whether it is in the part that runs by default.
        origin: how its arrays were drawn.
        found_by: the methods that led to the best known solution, in order.
        rates: the WSR of each built-in scheme at its defaults and seed 0; None where it declines.
    """

    name: str
    family: str
    core: bool
    rrhs: int
    ius: int
    origin: str
    fingerprint: str
    best_known_wsr: float
    found_by: str
    upper_bound: float
    bound_argument: str
    rates: dict[str, float | None]

    @property
    def file(self) -> Path:
        return DATA / f"{self.name}.npz"

    @property
    def best_file(self) -> Path:
        return DATA / f"{self.name}.best.npz"

    def instance(self) -> Instance:
        if (instance := files.load_instance(self.file)).fingerprint() != self.fingerprint:
            raise InputError(f"{self.file} is not the suite's '{self.name}'; install cranbench again")
        return instance

    def best(self, instance: Instance) -> Solution:
        return files.load_solution(self.best_file, instance)


def members(names: Iterable[object] = ("all",)) -> list[Member]:
    """Those that `names` choose: `all`, `core`, a family or an instance."""
    every = [Member(**row) for row in json.loads((DATA / "index.json").read_text(encoding="utf-8"))["instances"]]
    known = dict.fromkeys(["all", "core", *(each.family for each in every), *(each.name for each in every)])
    chosen = {match_name(name, known, "part of the suite") for name in names}
    return [each for each in every if chosen & {"all", each.family, each.name} or (each.core and "core" in chosen)]


def beats(wsr: Any, best_known: Any) -> Any:
    """Takes numbers or columns."""
    return wsr > best_known * (1 + MARGIN)
