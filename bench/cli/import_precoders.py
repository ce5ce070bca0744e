"""From a bare array of precoders, as a trained network emits it, to the answers for a set."""

import itertools
import math
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cranbench.problems import arrays, channels, keys, notices
from cranbench.problems.arrays import Array
from cranbench.problems.audit import audit_set
from cranbench.problems.errors import InputError, match_name
from cranbench.problems.files import SetFile, open_instances
from cranbench.problems.instance import Instance, beam_shapes
from cranbench.problems.sets import InstanceSet

WHOSE = ("user", "group", "service")
AS_CHANNELS = {"stream": "rx", "group": "user", "service": "user"}
"""The axes of precoders that are arranged as another axis of channels is."""
SAMPLE = 100
"""Draws on which the precoders are tried."""


def _axes(text: str) -> list[str]:
    known = [*WHOSE, "stream", "rrh", "tx", "draw", "point", "complex", *channels.ALIASES]
    names = [axis if axis.strip().isdecimal() else match_name(axis, known, "axis") for axis in text.split(",")]
    return [channels.ALIASES.get(name, name) for name in names]


def _rows(whose: str, network: Instance) -> Array:
    """Of V, for each entry of the axis."""
    if whose != "user":
        return np.arange(whose == "group", network.n_groups + 1)
    if network.n_groups < network.n_ius:
        raise InputError("users share a precoder within their group here, so name that axis `group`")
    return network.groups


def _as_answers(piece: Array, network: Instance, whose: str, precision: type) -> Array:
    """(draws, G+1, NM, d). Without an axis of streams, each user's may be stacked along the users' axis."""
    draws, entries, given, rrhs, antennas = piece.shape
    rows, shape = _rows(whose, network), beam_shapes(network)["V"]
    streams = entries // len(rows) if given == 1 else given
    split = rrhs in (1, network.n_rrhs) and rrhs * antennas == shape[1]
    if not (split and entries * given == len(rows) * streams and 1 <= streams <= shape[2]):
        raise InputError(
            f"by --axes, a draw has the shape ({whose}, stream, rrh, tx) = {piece.shape[1:]};"
            f" the set needs {(len(rows), shape[2], network.n_rrhs, network.rrh_antennas)}"
        )
    V: Array = np.zeros((draws, *shape), precision)
    V[:, rows, :, :streams] = piece.reshape(draws, len(rows), streams, shape[1]).swapaxes(2, 3)
    return V


def _question(args: Namespace, sample: InstanceSet, V: Array, swept: bool) -> None:
    """The two usual slips, another scale and another convention, give numbers that are wrong but look plausible."""
    own, conjugate = (audit_set(sample, each).wsr.mean() for each in (V, V.conj()))
    if conjugate > 1.2 * own:
        rates = f"a WSR of {own:.3g} on the first draws, and their conjugates {conjugate:.3g}"
        notices.warn(args.file, f"the precoders give {rates}; was the set imported with the right --receive?")
    powers = arrays.squared(V.reshape(*V.shape[:2], sample.n_rrhs, -1), (1, 3))
    share = np.median((powers / sample.p_rrh).max(axis=1))
    if not swept and (share < 0.5 or share > 1.001):
        scale = f"{share:.3g} times the set's power budget. They are taken in √W, and are not scaled"
        notices.warn(args.file, f"on the first draws the precoders spend {scale}")


def write(args: Namespace, source: channels.Source, out: Path) -> tuple[int, int]:
    """Returns the numbers of draws and of swept points."""
    opened = open_instances(getattr(args, "for"))
    names = _axes(args.axes)
    draws = opened.draws if isinstance(opened, SetFile) else 1
    sample = opened.read(slice(0, SAMPLE)) if isinstance(opened, SetFile) else InstanceSet.of(opened)
    if sample.wireless:
        raise InputError("with wireless fronthaul the answers need U too; save V and U in one .npz or .mat")
    whose = next((name for name in names if name in WHOSE), "group")
    lengths = arrays.padded(source.shape, len(names))
    choices = [
        map(str, range(1, length + 1)) if name == "point" else [AS_CHANNELS.get(name, name)]
        for name, length in zip(names, lengths, strict=False)
    ]
    points = list(itertools.product(*choices))

    def parts() -> Iterator[dict[str, Array]]:
        for axes in points:
            count, pieces = channels.pieces(source, axes)
            if count != draws:
                shapes = f"shape {source.shape}, which --axes makes {count} draw(s); the set has {draws}"
                raise InputError(
                    f"'{args.var}' has {shapes}, and needs V of {(draws, *beam_shapes(sample.first)['V'])}"
                )
            for piece in pieces:
                yield {"V": _as_answers(piece, sample.first, whose, source.precision)}

    each = parts()
    first = next(each)
    tried = min(len(sample), len(first["V"]))
    _question(args, sample[:tried], first["V"][:tried], len(points) > 1)
    leading = (len(points), draws) if len(points) > 1 else (draws,)
    if math.prod(leading) == 1 and isinstance(opened, Instance):
        keys.write(out, {"V": first["V"][0]})
    else:
        keys.write_draws(out, {}, leading, itertools.chain([first], each))
    return draws, len(points)
