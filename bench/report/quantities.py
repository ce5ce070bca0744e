"""What methods are drawn and ranked by: the utility, the power or a user's metric."""

import math
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cranbench.bench.report.digits import capital, listed
from cranbench.bench.report.statistics import SAME
from cranbench.problems import notices
from cranbench.problems.criteria import CRITERIA, DEFAULT, Criterion
from cranbench.problems.errors import plain_name
from cranbench.problems.units import dbm_from_watts

WATTS, DBM = "W", "dBm"
"""What is stored in the first is shown in the second."""


def in_dbm(watts: Any) -> Any:
    """A silent solution gets a finite value."""
    return dbm_from_watts(np.maximum(watts, 1e-30))


@dataclass(frozen=True)
class Quantity:
    """If a failure does not count as 0, methods rank by their share of answers, and then on the cases that all answer.

    Attributes:
        column: of a comparison's trials.
    """

    column: str
    words: str
    unit: str = ""
    lower_is_better: bool = False
    failure_is_zero: bool = False

    @property
    def label(self) -> str:
        return f"{self.words} ({self.unit})" if self.unit else self.words

    @property
    def difference_unit(self) -> str:
        return "dB" if self.unit == DBM else self.unit

    @property
    def best(self) -> str:
        return "lowest" if self.lower_is_better else "highest"

    @property
    def sign(self) -> int:
        """Times this, more is better."""
        return -1 if self.lower_is_better else 1

    def level(self, values: Any, other: float, share: float = SAME) -> Any:
        """Which `values` are within that `share` of the `other`."""
        scale = 10 / math.log(10) if self.unit == DBM else abs(other)
        return abs(values - other) <= share * scale

    def worded(self, text: str) -> str:
        """`text`, with this in the place of the WSR and its unit, and what a failure does in the place of FAILS."""
        text = text.replace(
            "FAILS", "counts as 0" if self.failure_is_zero else "takes its instance out for every method"
        )
        if "WSR" not in text:
            return text
        unit = self.difference_unit if "difference" in text else self.unit
        text = text.replace(f" ({DEFAULT.unit})", f" ({unit})" if unit else "")
        # A metric's name stays as its author wrote it.
        first = self.words if self.words == self.column else capital(self.words)
        return re.sub("WSR", lambda found: self.words if found.start() else first, text)


POWER = Quantity("power_dbm", "power", DBM, lower_is_better=True)


@dataclass(frozen=True)
class Quantities:
    """Those of some scored `trials`. Their `criteria` have one unit, and `place` names them in a warning."""

    criteria: set[str]
    trials: pd.DataFrame
    metrics: list[str]
    rank_by: str | None
    place: str

    @property
    def rule(self) -> type[Criterion]:
        """Any one of the criteria."""
        return CRITERIA[min(self.criteria)]

    @property
    def is_wsr(self) -> bool:
        return self.criteria == {DEFAULT.name}

    @property
    def bounded(self) -> bool:
        name = self.rule.bound_name()
        return name in self.trials and bool(self.trials[name].notna().any())

    @cached_property
    def utility(self) -> Quantity:
        rule = self.rule
        words = rule.quantity if len(self.criteria) == 1 else "utility"
        unit = DBM if rule.unit == WATTS else rule.unit
        return Quantity("delivered", words, unit, rule.lower_is_better, failure_is_zero=rule.failure == 0)

    @cached_property
    def others(self) -> dict[str, Quantity]:
        """By name: the power and the user's metrics, where some trial has them."""
        every = {"power": POWER} | {name: Quantity(name, name) for name in self.metrics}
        return {name: each for name, each in every.items() if self.trials[each.column].notna().any()}

    def other(self, name: str) -> Quantity | None:
        """A name in another letter case will do."""
        alike = [each for known, each in self.others.items() if plain_name(known) == plain_name(name)]
        return self.others.get(name, alike[0] if alike else None)

    @cached_property
    def contest(self) -> Quantity:
        """What the methods are ranked by."""
        if not self.rank_by:
            return self.utility
        end, _, name = self.rank_by.partition(" ")
        if quantity := self.other(name):
            return replace(quantity, lower_is_better=end == "lowest")
        instead = f"so it is ranked by its {self.utility.words}. Its trials have {listed(self.others) or 'none'}"
        notices.warn(self.place, f"no trial has '{name}' to rank by, {instead}")
        return self.utility

    @property
    def further(self) -> list[Quantity]:
        """The metrics; and the power if it is ranked by, or is only a part of the utility."""
        with_power = self.contest.column == POWER.column or (self.rule.prices_power and self.utility.unit != DBM)
        return [each for each in self.others.values() if with_power or each is not POWER]
