"""Files of instances, as people save them. A set has a draw axis, and is read a slice at a time."""

import hashlib
import math
import os
from collections.abc import Iterator
from dataclasses import fields
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from cranbench.problems import arrays, formats, gains, keys, limits, notices, sets, setups
from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError
from cranbench.problems.instance import Instance
from cranbench.problems.sets import DRAWN, InstanceSet

PathLike = str | os.PathLike[str]
INSTANCE_KEYS = [field.name for field in fields(Instance)]
REQUIRED = {"H", "groups", "p_rrh", "noise_access"}


def count_draws(found: keys.Keys) -> int | None:
    """None for one instance. Where MATLAB has dropped H's last axes, the key `draws` tells a set from one."""
    if not found.names.keys() >= {"H", "groups"} or found.variable("H").kind == "cell":
        return None
    shape = found.variable("H").shape
    name = keys.named(found.scope, ["draws"]).get("draws")
    # An instance's workspace may have a variable of that name for another purpose.
    unlike_an_instance = shape[:1] != (math.prod(found.variable("groups").shape),)
    if name and shape and (found.version >= keys.SET_VERSION or unlike_an_instance or len(shape) > 3):
        if np.any(arrays.vector(name, found.scope[name].read(name), 1, "") != shape[0]):
            raise InputError(f"'{name}' is not the length of the first axis of 'H', which has shape {shape}")
        return shape[0]
    return shape[0] if len(shape) > 3 else None


def question_channels(path: PathLike, instance: Instance) -> None:
    for key in ("H", "H_true", "F", "G"):
        if getattr(instance, key) is not None and (why := gains.surely_decibels(key, getattr(instance, key))):
            notices.warn(path, f"'{key}' is read as amplitudes, but looks like gains in dB: {why}")
    cut_off = np.flatnonzero(gains.unreached(instance, instance.H))
    if len(cut_off):
        notices.note(path, f"IU {cut_off[0] + 1} has no channel to an RRH that may serve it, so its group gets 0")


def _setup_keys(found: keys.Keys, draws: int) -> dict[str, Any]:
    """A workspace that names no version may have variables of these names for another purpose."""
    given = [key for key in setups.KEYS if key in found.names]
    if found.version >= keys.KEY_VERSIONS["setups"]:
        return {key: found.value(key) for key in given}
    own = {}
    if "setups" in given and found.variable("setups").readable and math.prod(found.variable("setups").shape) == 1:
        count = found.value("setups").item()
        if count in range(1, draws + 1) and draws % count == 0:
            own["setups"] = count
        else:
            notices.warn(found.path, f"'setups' is not read, since {draws} draws do not make {count} equal set-ups")
    if "budget" in given and found.variable("budget").text:
        if own:
            own["budget"] = found.value("budget")
        else:
            notices.warn(found.path, "'budget' is not read, since there are no 'setups'")
    return own


class SetFile:
    """`first` is the first draw, whose attributes the file has too. `batches` are the runs in which it is read."""

    def __init__(self, found: keys.Keys, draws: int) -> None:
        limits.check_trials(draws, "draws", "set")
        self.path, self.draws = found.path, draws
        self._arrays = {key: found.sliced(key) for key in found.names if key in DRAWN}
        for key, array in self._arrays.items():
            sets.check_shape(key, arrays.padded(array.shape, DRAWN[key]), draws)
        given = {key: found.value(key) for key in found.names if key not in (*DRAWN, *setups.KEYS)}
        given |= {key: self._part(key, slice(0, 1))[0] for key in self._arrays}
        of_setups = _setup_keys(found, draws)
        self.setups, self.budget = of_setups.get("setups"), of_setups.get("budget")
        self.first, self.partition = setups.first_and_partition(given | of_setups, draws)
        if "weights" not in given and self.first.has_broadcast:
            notices.warn(self.path, sets.unasked_broadcast(self.first))
        self._arrays = {key: array for key, array in self._arrays.items() if getattr(self.first, key) is not None}
        self.batches = sets.spans(self.first, draws, partition=self.partition)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("first"), name)

    def _part(self, key: str, span: slice) -> Array:
        array = self._arrays[key]
        span = span if array.shape[0] == self.draws else slice(0, 1)
        part = array.read((span,))
        return sets.checked_draws(key, part.reshape(arrays.padded(part.shape, DRAWN[key])), span.start, copy=None)

    def _partition(self, span: slice) -> setups.Partition | None:
        return self.partition and self.partition.of_draws(np.arange(*span.indices(self.draws)))

    def read(self, span: slice) -> InstanceSet:
        with formats.blamed(self.path):
            partition = self._partition(span)
            return InstanceSet.of(self.first, {key: self._part(key, span) for key in self._arrays}, partition)

    def fingerprint(self, span: slice) -> str:
        """A hash of everything that bears on those draws, which are checked on the way."""
        digest = hashlib.sha256(self._first_fingerprint.encode())
        if partition := self._partition(span):
            for key, values in partition.arrays().items():
                digest.update(key.encode() + values.tobytes())
        with formats.blamed(self.path):
            for key in self._arrays:
                part = self._part(key, span)
                digest.update(part.data if key in arrays.STACKS else b"")
        return digest.hexdigest()[:16]

    @cached_property
    def _first_fingerprint(self) -> str:
        return self.first.fingerprint()


def draw_names(draws: int, prefix: str = "") -> list[str]:
    """Counted from 1, and so wide that they sort in order."""
    first = 10 ** max(len(str(draws)), 3) + 1
    return [f"{prefix}draw-{str(number)[1:]}" for number in range(first, first + draws)]


def open_instances(path: PathLike, with_draws: bool = True) -> Instance | SetFile:
    """Whichever the file holds. Without `with_draws`, a set is refused."""

    def build(found: keys.Keys) -> Instance | SetFile:
        if draws := count_draws(found):
            if not with_draws:
                raise InputError(f"it is a set of {draws} draws; pick one with --draw, or in Python use `load_set`")
            return SetFile(found, draws)
        if found.names.keys() <= arrays.STACKS.keys():
            missing = "'H'" if "H" not in found.names else "'groups', 'p_rrh', 'noise_access'"
            raise InputError(f"missing key {missing}; for a bare channel array, use `cranbench import`")
        instance = Instance(**{key: found.value(key) for key in found.names if key in INSTANCE_KEYS})
        if "weights" not in found.names and instance.has_broadcast:
            notices.note(path, sets.unasked_broadcast(instance))
        return instance

    opened = keys.load(Path(path), [*INSTANCE_KEYS, *setups.KEYS], REQUIRED, build)
    question_channels(path, opened.first if isinstance(opened, SetFile) else opened)
    return opened


def load_instance(path: PathLike) -> Instance:
    """Read and check an instance from a `.npz` or `.mat` file."""
    opened = open_instances(path, with_draws=False)
    assert isinstance(opened, Instance)
    return opened


def load_set(path: PathLike, draws: slice = slice(None)) -> InstanceSet:
    """Read and check a set, or only some consecutive `draws` of it. A file of one instance is a set of one."""
    opened = open_instances(path)
    count = opened.draws if isinstance(opened, SetFile) else 1
    if not isinstance(draws, slice) or draws.step not in (None, 1) or not range(count)[draws]:
        raise InputError(f"`draws` must be a slice of some of the {count} draws of {path}, not {draws}")
    if isinstance(opened, Instance):
        return InstanceSet.of(opened)
    return opened.read(slice(*draws.indices(count)[:2]))


def save_instance(path: PathLike, instance: Instance) -> None:
    """Write `instance` as `.npz`, or as MATLAB v5 if the name ends in `.mat`."""
    if not isinstance(instance, Instance):
        raise InputError(f"`save_instance` takes an Instance, not {type(instance).__name__}; a set has `save_set`")
    keys.write(Path(path), instance.arrays())


def write_set(
    path: Path,
    parts: Iterator[InstanceSet],
    draws: int,
    partition: setups.Partition | None = None,
    precision: type = complex,
) -> None:
    """`parts` hold `draws` in all, and the `partition` is that of all. H is kept in the `precision` given."""
    limits.check_trials(draws, "draws", "set")
    first = next(parts)
    shared = {key: value for key, value in first.first.arrays().items() if key not in DRAWN}
    if partition:
        shared |= partition.arrays()
    drawn = (part.drawn | {"H": part.H.astype(precision, copy=False)} for part in chain([first], parts))
    keys.write_draws(path, shared | {"draws": draws}, (draws,), drawn)


def save_set(path: PathLike, instances: InstanceSet) -> None:
    """Write `instances` as `.npz`, or as MATLAB v5 if the name ends in `.mat`."""
    if not isinstance(instances, InstanceSet):
        raise InputError(f"`save_set` takes an InstanceSet, not {type(instances).__name__}")
    write_set(Path(path), (instances[span] for span in instances.spans()), len(instances), instances.partition)
