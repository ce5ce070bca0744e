"""Many draws of one network."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, overload

import numpy as np

from cranbench.problems import arrays, notices
from cranbench.problems.arrays import Array, frozen
from cranbench.problems.errors import InputError
from cranbench.problems.instance import Instance, as_known, beam_shapes, with_arrays
from cranbench.problems.setups import AVERAGE, EACH, VARYING, Partition, first_and_partition
from cranbench.problems.setups import KEYS as SETUP_KEYS
from cranbench.problems.validation import POSITIONS

DRAWN = {"H": 4, "H_true": 4, "F": 4, "G": 4} | dict.fromkeys(POSITIONS, 3)
"""The keys that have a draw axis in a set, with their number of axes there."""
BATCH_DRAWS, BATCH_BYTES = 10_000, 2**24
"""The most that a method is given in one call."""
SLICE_BYTES = 2**19
"""Of draws that NumPy works on at a time, so that its temporary arrays stay in the processor's cache."""


def check_shape(key: str, shape: tuple[int, ...], draws: int) -> None:
    if len(shape) != DRAWN[key] or shape[0] not in (1, draws) or 0 in shape:
        axes = arrays.STACKS[key].symbols if key in arrays.STACKS else "·, 2"
        shared = "" if key == "H" else f", with {draws} draws, or 1 that all share"
        raise InputError(f"'{key}' has shape {shape}; in a set it is (draws, {axes}){shared}")


def checked_draws(key: str, values: Any, first: int = 0, copy: bool | None = True) -> Array:
    """In double precision. `first` is how many draws come before these."""
    axes = ("draw", *(arrays.STACKS[key].words if key in arrays.STACKS else ("row", "column")))
    return frozen(arrays.numeric(key, values, real=key in POSITIONS, axes=axes, skipped=first, copy=copy))


class InstanceSet:
    """Draws of one network, which differ only in their channels and positions.

    It takes the keys of an `Instance`, and has its attributes. The channels and the positions have a leading axis of
    draws, which may have length 1 where all share the array. An index gives an `Instance`, and a slice a smaller set.

    With `setups`, the draws fall into so many equal runs. `allowed` and `weights` may then have a leading axis of
    set-ups, and `budget="average"` holds each power in the mean over a set-up's draws.
    """

    first: Instance
    drawn: dict[str, Array]
    partition: Partition | None

    def __init__(self, **keys: Any) -> None:
        drawn = {key: checked_draws(key, keys[key]) for key in DRAWN if keys.get(key) is not None}
        if "H" not in drawn:
            raise InputError("missing key 'H'")
        count = len(np.atleast_1d(drawn["H"]))
        for key, values in drawn.items():
            check_shape(key, values.shape, count)
        first, partition = first_and_partition(keys | {key: values[0] for key, values in drawn.items()}, count)
        if keys.get("weights") is None and first.has_broadcast:
            notices.warn("InstanceSet", unasked_broadcast(first))
        used = {key: values for key, values in drawn.items() if getattr(first, key) is not None}
        vars(self).update(vars(InstanceSet.of(first, used, partition)))

    @classmethod
    def of(
        cls, instance: Instance, drawn: dict[str, Array] | None = None, partition: Partition | None = None
    ) -> "InstanceSet":
        """`instance` alone, or its network with the arrays that are `drawn`. Nothing is checked."""
        if drawn is None:
            drawn = {key: values[None] for key in DRAWN if (values := getattr(instance, key)) is not None}
        else:
            count = len(drawn["H"])
            drawn = {key: np.broadcast_to(values, (count, *values.shape[1:])) for key, values in drawn.items()}
            instance = with_arrays(instance, **{key: values[0] for key, values in drawn.items()})
        if partition:
            instance, partition = partition.network(instance, 0), partition.without_repeats()
        made = object.__new__(cls)
        vars(made).update(first=instance, drawn=drawn, partition=partition)
        return made

    @property
    def setups(self) -> int:
        """How many there are. In a set without any, each draw is one."""
        return self.partition.setups if self.partition else len(self)

    @property
    def setup(self) -> Array:
        """(draws,) that of each draw, from 0."""
        return np.arange(self.setups).repeat(len(self) // self.setups)

    @property
    def budget(self) -> str:
        return self.partition.budget if self.partition else EACH

    @property
    def averaged(self) -> bool:
        return self.budget == AVERAGE

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "fingerprint" or not hasattr(self.first, name):
            raise AttributeError(f"an InstanceSet has no attribute '{name}'")
        if self.partition and name in self.partition.varying:
            return self.partition.varying[name]
        return self.drawn[name] if name in self.drawn else getattr(self.first, name)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("an InstanceSet cannot be changed; `replace` gives a changed copy")

    def __reduce__(self) -> tuple[Any, ...]:
        return InstanceSet.of, (self.first, self.drawn, self.partition)

    def __len__(self) -> int:
        return len(self.drawn["H"])

    def __iter__(self) -> Iterator[Instance]:
        return (self[index] for index in range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Instance: ...

    @overload
    def __getitem__(self, index: slice | Array) -> "InstanceSet": ...

    def __getitem__(self, index: int | slice | Array) -> "Instance | InstanceSet":
        chosen = {key: values[index] for key, values in self.drawn.items()}
        if isinstance(index, int | np.integer):
            network = self.partition.network(self.first, index % len(self)) if self.partition else self.first
            return with_arrays(network, **{key: values.copy() for key, values in chosen.items()})
        if chosen["H"].ndim != DRAWN["H"] or not len(chosen["H"]):
            raise IndexError("a set takes one index, or a slice or list that picks at least one draw")
        if self.partition is None:
            return InstanceSet.of(self.first, chosen)
        draws = np.arange(*index.indices(len(self))) if isinstance(index, slice) else np.arange(len(self))[index]
        return InstanceSet.of(self.first, chosen, self.partition.of_draws(draws))

    def __repr__(self) -> str:
        return f"InstanceSet({described(repr(self.first), len(self), self.partition)})"

    def arrays(self) -> dict[str, Array]:
        """Every key that is set."""
        return self.first.arrays() | self.drawn | (self.partition.arrays() if self.partition else {})

    def spans(self, most_bytes: int = BATCH_BYTES) -> list[slice]:
        return spans(self.first, len(self), most_bytes, self.partition)

    def as_known(self) -> "InstanceSet":
        """What a method may see of it."""
        if "H_true" not in self.drawn:
            return self
        known = {key: values for key, values in self.drawn.items() if key != "H_true"}
        return InstanceSet.of(as_known(self.first), known, self.partition)

    def relaxed(self, instance: Instance) -> Instance:
        """One of its draws, with all the power that a draw may spend. What is proved of that holds in the set."""
        if not self.averaged:
            return instance
        draws = len(self) // self.setups
        return replace(instance, p_rrh=draws * instance.p_rrh, p_center=instance.p_center and draws * instance.p_center)

    def replace(self, **changes: Any) -> "InstanceSet":
        """A copy with some keys changed, such as `p_rrh=10`."""
        if changes.keys() & {*DRAWN, *SETUP_KEYS} or (self.partition and changes.keys() & set(VARYING)):
            return InstanceSet(**self.arrays() | changes)
        first = Instance(**vars(self.first) | changes)
        if self.partition:
            self.partition.check(first)
        return InstanceSet.of(first, self.drawn, self.partition)


def described(first: str, draws: int, partition: Partition | None) -> str:
    """A set in a line, from the words for its first draw."""
    if partition is None:
        return f"{draws} x {first}"
    words = [f"{partition.setups} set-ups x {partition.draws} x {first}"]
    if partition.averaged:
        words.append("average budget")
    return ", ".join([*words, *(f"{key} by set-up" for key in partition.varying)])


def unasked_broadcast(instance: Instance) -> str:
    plain = f"[0{', 1' * instance.n_groups}]" if instance.n_groups < 5 else "[0, 1, ..., 1]"
    return f"without 'weights' there is also a broadcast to all IUs, of weight 1. For none, give 'weights' as {plain}"


def stacked(instances: list[Instance]) -> InstanceSet:
    """Of instances that are known to differ only in what is `DRAWN`."""
    keys = InstanceSet.of(instances[0]).drawn
    return InstanceSet.of(instances[0], {key: np.array([getattr(each, key) for each in instances]) for key in keys})


def spans(
    instance: Instance, draws: int, most_bytes: int = BATCH_BYTES, partition: Partition | None = None
) -> list[slice]:
    """Consecutive runs of draws. They depend on the network's size alone, so results do not depend on the machine.

    With a `partition`, each has whole set-ups, which differ only in their channels.
    """
    channels = sum(each.nbytes for each in (instance.H, instance.F, instance.G) if each is not None)
    beams = 16 * sum(int(np.prod(shape)) for shape in beam_shapes(instance).values())
    size = min(max(most_bytes // max(channels, beams), 1), BATCH_DRAWS)
    if partition:
        size = max(size // partition.draws, 1) * partition.draws
    runs = partition.runs() if partition else [range(draws)]
    return [slice(start, min(start + size, run.stop)) for run in runs for start in run[::size]]


def checked_beams(instances: InstanceSet, V: Any, U: Any) -> dict[str, Array]:
    """V, and U with wireless fronthaul, for every draw and in double precision. MATLAB's shapes will do."""
    found: dict[str, Array] = {}
    given = {"V": V, "U": U}
    for key, shape in beam_shapes(instances.first).items():
        if given[key] is None:
            why = ", which wireless fronthaul needs" if key == "U" else ""
            raise InputError(f"missing key '{key}'{why}")
        values, needed = arrays.numbers(key, given[key]), (len(instances), *shape)
        if not arrays.fits(values.shape, needed):
            symbols = arrays.STACKS[key].symbols
            raise InputError(f"'{key}' has shape {values.shape}; these draws need (draws, {symbols}) = {needed}")
        found[key] = np.ascontiguousarray(values, complex).reshape(needed)
    return found
