"""Bare arrays of channels and precoders, from files or from memory, as sets and their answers."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import numpy as np

from cranbench.problems.arrays import as_array, frozen
from cranbench.problems.errors import InputError, match_name
from cranbench.problems.importing.channels import Importer, of_one_size
from cranbench.problems.importing.flags import Flags
from cranbench.problems.importing.precoders import Converter
from cranbench.problems.importing.sources import in_memory
from cranbench.problems.instance import Instance
from cranbench.problems.sets import InstanceSet
from cranbench.problems.solution_files import Precoders


@contextmanager
def _naming_keywords() -> Iterator[None]:
    """In an error, `--p-rrh` becomes `p_rrh`."""
    try:
        yield
    except InputError as error:
        raise InputError(re.sub(r"--([a-z-]+)", lambda flag: flag[1].replace("-", "_"), str(error))) from None


def _is_table(value: Any, truths: bool) -> bool:
    """Whether `value` is an array with several axes, rather than a list with an entry for each group."""
    if value is None or isinstance(value, str):
        return False
    try:
        array = as_array(value)
    except ValueError:
        return False
    if truths and isinstance(value, list | tuple):
        return array.dtype == bool
    return array.dtype.kind in "biuf" and (array.ndim > 1 or array.dtype == bool)


def import_channels(
    channels: Any, *, axes: str | Sequence[str | int], receive: str, p_rrh: Any, noise: Any, **flags: Any
) -> InstanceSet:
    """A set, from an array or a tensor. The keywords are the flags of `cranbench import`, such as `groups="each"`.

    Args:
        axes: what each axis is: `setup`, `draw`, `group`, `user`, `rx`, `rrh`, `tx`, `complex`, or an index from 1.
        receive: `"Hw"` if a user receives H w, or `"hHw"` if it receives hᴴw.
        p_rrh, noise: watts, or text with a unit; one value, or one for each RRH or user.
        flags: a list may stand for text with commas. `h_true` is an array, and `serving` and `weights` may be.
    """
    known = [field.name for field in fields(Flags)]
    given = {match_name(key, known, "keyword"): value for key, value in flags.items() if value is not None}
    tables = [key for key in ("serving", "weights") if _is_table(given.get(key), truths=key == "serving")]
    given |= {key: in_memory(key, given[key]) for key in [*tables, "h_true"] if key in given}
    with _naming_keywords():
        described = Flags(axes=axes, receive=receive, p_rrh=p_rrh, noise=noise, **given)
        importer = Importer(in_memory("channels", channels), described)
        drawn, done = {}, 0
        for part in of_one_size(importer.sets(), "import each size on its own"):
            for key, values in part.drawn.items():
                if key not in drawn:
                    drawn[key] = np.empty((importer.draws, *values.shape[1:]), complex)
                drawn[key][done : done + len(part)] = values
            done += len(part)
    return InstanceSet.of(part.first, {key: frozen(values) for key, values in drawn.items()}, importer.partition)


def import_precoders(
    precoders: Any,
    instances: InstanceSet | Instance,
    *,
    axes: str | Sequence[str | int],
    scale: bool = False,
    name: str = "precoders",
) -> Precoders:
    """The answers to a set, from an array or a tensor in √W, as `cranbench import --for` makes them.

    Args:
        axes: as for channels, with `user`, `group` or `service` for whose precoder it is, and `stream` and `point`.
        scale: scale down each draw, or with an average budget each set-up, that overspends.
        name: under which they are ranked.
    """
    if isinstance(instances, Instance):
        instances = InstanceSet.of(instances)
    if not isinstance(instances, InstanceSet):
        raise InputError(f"`import_precoders` takes the precoders and then their set, not {type(instances).__name__}")
    with _naming_keywords():
        sample = instances[instances.spans()[0]]
        converter = Converter(in_memory(name, precoders), axes, sample, len(instances), instances.partition)
        V = np.concatenate(list(converter.answers(scale)))
    return Precoders(name, frozen(V.reshape(*converter.leading, *V.shape[1:])))
