"""Set-ups: independent drops of a network, each with equally many consecutive draws of fading, or subcarriers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from cranbench.problems import arrays
from cranbench.problems.arrays import Array, frozen
from cranbench.problems.errors import InputError, match_name
from cranbench.problems.instance import Instance, with_arrays

EACH, AVERAGE = BUDGETS = ("each", "average")
KEYS = ("setups", "budget")
"""Those that a set has, and an instance has not."""
VARYING = ("allowed", "weights")
"""The keys that may have a first axis of set-ups."""


@dataclass(frozen=True, eq=False)
class Partition:
    """How the draws of a set fall into `setups`, each of so many `draws`.

    Attributes:
        budget: whether a power is held in `each` draw, or on `average` over a set-up's.
        varying: those of the `VARYING` keys that differ between the set-ups.
    """

    setups: int
    draws: int
    budget: str
    varying: dict[str, Array]

    @property
    def averaged(self) -> bool:
        return self.budget == AVERAGE

    def arrays(self) -> dict[str, Array]:
        """Under their keys in a file."""
        return {"setups": np.asarray(self.setups), "budget": np.asarray(self.budget)} | self.varying

    def network(self, instance: Instance, draw: int) -> Instance:
        """`instance`, with what is particular to the set-up of that `draw`."""
        return with_arrays(instance, **{key: values[draw // self.draws] for key, values in self.varying.items()})

    def of_draws(self, chosen: Array) -> "Partition":
        """That of a smaller set."""
        owners = chosen // self.draws
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        sizes = np.diff(starts, append=len(owners))
        if sizes.min() != sizes.max() or len(np.unique(owners[starts])) < len(starts):
            advice = "a part of it takes equally many draws of each of its set-ups, one set-up after another"
            raise InputError(f"each set-up of this set has {self.draws} draws, and {advice}")
        own = {key: frozen(values[owners[starts]]) for key, values in self.varying.items()}
        return Partition(len(starts), int(sizes[0]), self.budget, own)

    def without_repeats(self) -> "Partition":
        """What all set-ups share is left to their instance."""
        return replace(self, varying={key: rows for key, rows in self.varying.items() if np.any(rows != rows[0])})

    def runs(self) -> list[range]:
        """The draws of consecutive set-ups that differ only in their channels."""
        changes = np.zeros(self.setups - 1, bool)
        for values in self.varying.values():
            rows = values.reshape(self.setups, -1)
            changes |= (rows[1:] != rows[:-1]).any(axis=1)
        edges = [0, *(np.flatnonzero(changes) + 1).tolist(), self.setups]
        return [range(first * self.draws, last * self.draws) for first, last in pairwise(edges)]

    def check(self, first: Instance) -> None:
        """Raise InputError unless every set-up makes an instance, as the `first` does."""
        for key, values in self.varying.items():
            needed = (self.setups, *getattr(first, key).shape)
            if values.shape != needed:
                raise InputError(f"'{key}' has shape {values.shape}; with a first axis of set-ups it is {needed}")
        if "weights" in self.varying:
            lightest = self.varying["weights"].max(axis=1).argmin()
            replace(first, weights=self.varying["weights"][lightest])


def _by_setup(key: str, value: Any) -> Array | None:
    """None if it is one value for all set-ups, which the instance checks."""
    values = arrays.numeric(key, value)
    if key == "weights":
        if values.ndim != 2 or min(values.shape) < 2:
            return None
        arrays.refuse_where(key, values < 0, "a negative value", ("set-up", "service"))
        return frozen(values)
    if values.ndim != 3:
        return None
    arrays.refuse_where(key, (values != 0) & (values != 1), "neither 0 nor 1", ("set-up", "service", "RRH"))
    return frozen(values != 0)


def budget_named(value: Any) -> str:
    named = np.asarray(EACH if value is None else value)
    return match_name(named.item() if named.size == 1 else value, BUDGETS, "budget")


def first_and_partition(keys: Mapping[str, Any], draws: int) -> tuple[Instance, Partition | None]:
    """From the `keys` of a set of so many `draws`, which have only the first draw's channels."""
    own = {key: value for key, value in keys.items() if key not in KEYS}
    budget = budget_named(keys.get("budget"))
    if keys.get("setups") is None:
        if budget == AVERAGE:
            raise InputError("missing key 'setups': an average budget holds over the draws of a set-up")
        return Instance(**own), None
    setups = arrays.count("setups", keys["setups"], draws, "the number of draws")
    if draws % setups:
        raise InputError(f"{draws} draws do not make {setups} set-ups of equal size")
    varying = {}
    for key in VARYING:
        if keys.get(key) is not None and (values := _by_setup(key, keys[key])) is not None:
            own[key] = values[0]
            if len(values) > 1:
                varying[key] = values
    first, partition = Instance(**own), Partition(setups, draws // setups, budget, varying)
    partition.check(first)
    return first, partition.without_repeats()


def mean_powers(powers: Array, draws: int, counted: Array) -> Array:
    """For each of some whole set-ups' draws, the mean of the (D, ·) `powers` over the `counted` draws of its set-up.

    A power that is no number stays so, and counts as 0 for the others: such a draw fails alone.
    """
    finite = np.isfinite(powers)
    totals = np.where(finite, powers, 0.0).reshape(-1, draws, powers.shape[1]).sum(axis=1)
    sizes = np.maximum(counted.reshape(-1, draws).sum(axis=1, keepdims=True), 1)
    return np.where(finite, (totals / sizes).repeat(draws, axis=0), powers)
