"""From a bare array of precoders, as a trained network emits it, to the answers for a set."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from cranbench.problems import arrays, notices
from cranbench.problems.arrays import Array
from cranbench.problems.audit import FEASIBLE, score_set
from cranbench.problems.errors import InputError
from cranbench.problems.explanations import faint_blocks
from cranbench.problems.importing.axes import axis_names, length, pieces
from cranbench.problems.importing.sources import Source
from cranbench.problems.instance import Instance, Solution, beam_shapes
from cranbench.problems.sets import SLICE_BYTES, InstanceSet, spans
from cranbench.problems.setups import Partition, mean_powers

WHOSE = ("user", "group", "service")
AS_CHANNELS = {"stream": "rx", "group": "user", "service": "user"}
"""The axes of precoders that are arranged as another axis of channels is."""
SAMPLE = 100
"""Draws on which the precoders are tried."""


def _in_runs(parts: Iterator[Array], sizes: list[int]) -> Iterator[Array]:
    """The same draws, in runs of these `sizes`."""
    waiting = next(parts)
    for size in sizes:
        while len(waiting) < size:
            waiting = np.concatenate([waiting, next(parts)])
        yield waiting[:size]
        waiting = waiting[size:]


def _services(whose: str, network: Instance) -> Array:
    """For each entry of the axis."""
    if whose != "user":
        return np.arange(whose == "group", network.n_groups + 1)
    if network.n_groups < network.n_ius:
        raise InputError("users share a precoder within their group here, so name that axis `group`")
    return network.groups


class Converter:
    """For a set of so many `draws` with that `partition`, of which the `sample` has the first.

    Attributes:
        points: the axes that pick each point of a sweep, named as for channels.
    """

    def __init__(self, source: Source, axes: Any, sample: InstanceSet, draws: int, partition: Partition | None) -> None:
        if sample.wireless:
            raise InputError("with wireless fronthaul the answers need U too; save V and U in one .npz or .mat")
        self.source, self.sample, self.draws, self.partition = source, sample, draws, partition
        self.names = axis_names(axes, [*WHOSE, "stream", "rrh", "tx", "setup", "draw", "point"])
        self.whose = next((name for name in self.names if name in WHOSE), "group")
        choices = [
            map(str, range(1, size + 1)) if name == "point" else [AS_CHANNELS.get(name, name)]
            for name, size in zip(self.names, arrays.padded(source.shape, len(self.names)), strict=False)
        ]
        self.points = list(itertools.product(*choices))
        self.spans = spans(sample.first, draws, 8 * SLICE_BYTES, partition)
        self.real_antennas = sample.H.any(axis=(0, 1, 2))

    @property
    def leading(self) -> tuple[int, ...]:
        """The axes of the answers, before those of one solution."""
        return (len(self.points), self.draws) if len(self.points) > 1 else (self.draws,)

    def _runs(self, axes: tuple[str, ...]) -> Iterator[Array]:
        """One for each span. A set-up without an axis of draws has the same precoders in all."""
        draws, setups, found = pieces(self.source, axes)
        parts = (piece.values for piece in found)
        if self.partition and setups:
            if setups != self.partition.setups:
                raise InputError(f"'{self.source.name}' has {setups} set-ups, and the set has {self.partition.setups}")
            if length(self.source.shape, self.names, "draw") == 1:
                each = self.partition.draws
                draws, parts = self.draws, (row[None].repeat(each, axis=0) for part in parts for row in part)
        if draws != self.draws:
            shapes = f"shape {self.source.shape}, which --axes makes {draws} draw(s); the set has {self.draws}"
            needed = (self.draws, *beam_shapes(self.sample.first)["V"])
            raise InputError(f"'{self.source.name}' has {shapes}, and needs V of {needed}")
        return _in_runs(parts, [span.stop - span.start for span in self.spans])

    def _antennas(self, network: Instance, services: Array, rrhs: int, antennas: int) -> Array | None:
        """(services, NM) those that the precoders are for: all, all but the silent ones, or the serving RRHs'."""
        every = np.ones((len(services), network.H.shape[2]), bool)
        serving = network.allowed[services].repeat(network.rrh_antennas, axis=1)
        if rrhs > 1 and antennas != network.rrh_antennas:
            return None
        for used in (every, every & self.real_antennas, serving, serving & self.real_antennas):
            if np.all(used.sum(axis=1) == rrhs * antennas):
                return used
        return None

    def _as_answers(self, run: Array, network: Instance) -> Array:
        """(draws, G+1, NM, d). Without an axis of streams, each user's may be stacked along the users' axis."""
        draws, entries, given, rrhs, antennas = run.shape
        services, shape = _services(self.whose, network), beam_shapes(network)["V"]
        streams = entries // len(services) if given == 1 else given
        used = self._antennas(network, services, rrhs, antennas)
        if used is None or entries * given != len(services) * streams or not 1 <= streams <= shape[2]:
            raise InputError(
                f"by --axes, a draw has the shape ({self.whose}, stream, rrh, tx) = {run.shape[1:]};"
                f" the set needs {(len(services), shape[2], network.n_rrhs, network.rrh_antennas)}"
            )
        beams = run.reshape(draws, len(services), streams, -1).swapaxes(2, 3)
        V: Array = np.zeros((draws, *shape), self.source.precision)
        rows, columns = np.nonzero(used)
        V[:, services[rows], columns, :streams] = beams.reshape(draws, -1, streams)
        return V

    def _spent(self, V: Array) -> Array:
        """(draws,) the largest share of its budget that an RRH spends, in the draw or on average."""
        parts = V.reshape(*V.shape[:2], self.sample.n_rrhs, -1).astype(complex, copy=False).view(float)
        powers = np.vecdot(parts, parts).sum(axis=1)
        if self.partition and self.partition.averaged:
            powers = mean_powers(powers, self.partition.draws, np.ones(len(V), bool))
        return (powers / self.sample.p_rrh).max(axis=1)

    def _question(self, V: Array) -> None:
        """Another convention, or blocks that are all but off, give numbers that are wrong but look plausible."""
        place, count = self.source.place, min(len(self.sample), len(V), SAMPLE)
        sample = InstanceSet.of(self.sample.first, {key: values[:count] for key, values in self.sample.drawn.items()})
        V = V[:count].astype(complex)
        scored = score_set(sample, {"V": V})
        own, conjugate = scored.wsr.mean(), score_set(sample, {"V": V.conj()}).wsr.mean()
        if conjugate > 1.2 * own:
            rates = f"a WSR of {own:.3g} on the first draws, and their conjugates {conjugate:.3g}"
            notices.warn(place, f"the precoders give {rates}; was the set imported with the right --receive?")
        if np.isfinite(V[0]).all() and (loss := faint_blocks(sample[0], Solution(V[0]), scored[0])):
            notices.warn(place, f"in the first draw {loss}")

    def _question_scale(self, spent: Array) -> None:
        spent = spent[np.isfinite(spent)]
        over, typical = spent > 1 + FEASIBLE, np.median(spent) if len(spent) else 1.0
        if not 0.5 <= typical <= 1.001:
            scale = f"{typical:.3g} times the set's power budget. They are taken in √W, and are not scaled"
            notices.warn(self.source.place, f"the precoders typically spend {scale}")
        if over.any():
            advice = "--scale scales them into the budgets"
            if self.partition and not self.partition.averaged:
                advice += "; if those hold over a set-up, import the set with --budget average"
            excess = f"{over.sum():,} of {self.draws:,} draws overspend, by up to {100 * (spent.max() - 1):.2g}%"
            notices.warn(self.source.place, f"{excess}, and will count as failures. {advice}")

    def answers(self, scale: bool = False) -> Iterator[Array]:
        """Runs of V, point by point. With `scale`, a draw or set-up that overspends is scaled down by one factor."""
        swept = len(self.points) > 1
        if scale and swept:
            raise InputError("--scale needs the budgets, which the points of a sweep change; scale the array itself")
        spent = []
        for point, axes in enumerate(self.points):
            for span, run in zip(self.spans, self._runs(axes), strict=True):
                first = self.sample.first
                V = self._as_answers(run, self.partition.network(first, span.start) if self.partition else first)
                if scale:
                    V /= np.sqrt(np.fmax(self._spent(V), 1.0))[:, None, None, None]
                if not point and not span.start:
                    self._question(V)
                if not swept:
                    spent.append(self._spent(V))
                yield V
        if not swept:
            self._question_scale(np.concatenate(spent))
