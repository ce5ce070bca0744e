"""From a bare array of channels, and what it does not say, to sets."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from cranbench.problems import gains, goal, notices
from cranbench.problems.arrays import Array, BadValue
from cranbench.problems.errors import InputError, match_name
from cranbench.problems.estimates import estimated
from cranbench.problems.importing.axes import Piece, axis_names, padded_rrhs, pieces
from cranbench.problems.importing.flags import Flags, entries, indices, numbers, services, watts
from cranbench.problems.importing.sources import Source
from cranbench.problems.instance import Instance
from cranbench.problems.sets import InstanceSet
from cranbench.problems.setups import AVERAGE, Partition, budget_named, first_and_partition


def _rx_rows(flags: Flags, piece: Piece) -> Array:
    """(K, T_I) the row of each user's antennas, when all are stacked; −1 where a user has fewer than the others."""
    stacked, antennas = piece.values.shape[1:3]
    sizes = np.full(stacked, antennas)
    if flags.user_antennas is not None:
        sizes = numbers("--user-antennas", flags.user_antennas)
        if antennas > 1 and sizes.tolist() != [antennas]:
            raise InputError(f"--user-antennas splits the axis `user`, but the axis `rx` gives each {antennas} already")
        if len(sizes) == 1 and sizes[0] > 0:
            sizes = sizes.repeat(stacked * antennas // sizes[0])
        if sizes.min(initial=1) < 1 or sizes.sum() != stacked * antennas:
            raise InputError(f"--user-antennas {flags.user_antennas} does not fit an axis `user` of length {stacked}")
    own = np.arange(sizes.max())
    return np.where(own < sizes[:, None], (sizes.cumsum() - sizes)[:, None] + own, -1)


def _by_rrh(flags: Flags, H: Array) -> Array:
    """(..., N, M), with the last axis split as `rrh_antennas` says."""
    rrhs, antennas = H.shape[-2:]
    sizes = np.array([antennas]) if flags.rrh_antennas is None else numbers("--rrh-antennas", flags.rrh_antennas)
    if np.all(sizes == antennas) and len(sizes) in (1, rrhs):
        return H
    if len(sizes) == 1 and sizes[0] > 0:
        sizes = sizes.repeat(antennas // sizes[0])
    if rrhs > 1 or sizes.min(initial=1) < 1 or sizes.sum() != antennas:
        raise InputError(f"--rrh-antennas {flags.rrh_antennas} does not fit {rrhs} RRH(s) of {antennas} antennas")
    return padded_rrhs(H[..., 0, :], sizes)


@dataclass
class Importer:
    """It reads the array once, a piece at a time.

    Attributes:
        partition: of all the draws, once the first piece has been made a set.
    """

    source: Source
    flags: Flags
    partition: Partition | None = None

    def __post_init__(self) -> None:
        flags = self.flags
        self.axes = axis_names(flags.axes)
        self.gains = flags.gains and match_name(flags.gains, gains.KINDS, "--gains")
        self.conjugated = match_name(flags.receive, ("hHw", "Hw"), "--receive") == "hHw"
        self.draws, self.setups, self._pieces = pieces(self.source, self.axes)
        if budget_named(flags.budget) == AVERAGE and not self.setups:
            raise InputError(
                "--budget average holds over the draws of a set-up, so --axes must name a `setup`."
                " If all the draws are one set-up, add it after the last axis"
            )
        if self.axes.count("draw") > 1 and not self.setups:
            notices.note(
                self.source.place,
                "all draws count as independent. If one axis counts drops, each with many draws of fading or with its"
                " subcarriers, name it `setup`, or the error bars are too small",
            )

    @property
    def precision(self) -> type:
        """A complex type that holds the channels."""
        as_given = self.gains in (None, "amplitude") and not self.flags.csi_error
        return self.source.precision if as_given else complex

    def _question_gains(self, values: Array) -> None:
        place, name = self.source.place, self.source.name
        advice = "Say what it holds with --gains amplitude, power, dB or loss-dB"
        if self.gains is None and (why := gains.surely_decibels(name, values)):
            raise InputError(f"'{name}' looks like power gains in dB, not amplitudes: {why}. {advice}")
        if why := gains.doubt(values, self.gains):
            notices.warn(place, f"'{name}' is read as {self.gains or 'amplitudes'}, but {why}. {advice}")
        if self.gains not in (None, "amplitude") and values[0, 0].size > 1:
            notices.note(place, "power gains have no phases, so all are 0, which matters where antennas work together")

    def _place_of(self, draw: int) -> list[str]:
        """In words, of a draw that is counted from 0."""
        if not self.setups:
            return [f"draw {draw + 1}"] if self.draws > 1 else []
        setup, within = divmod(draw, self.draws // self.setups)
        return [f"set-up {setup + 1}", f"draw {within + 1}"]

    def _amplitudes(self, name: str, piece: Piece, before: int) -> tuple[Array, Array]:
        """(draws, K, T_I, N, M), and the users' places in the array. So many draws come `before` these."""
        draws, _, _, rrhs, antennas = piece.values.shape
        rows = _rx_rows(self.flags, piece)
        users = np.arange(len(rows)) if self.flags.users is None else indices("--users", self.flags.users, len(rows))
        rows, chosen = rows[users], piece.values.reshape(draws, -1, rrhs, antennas)
        if self.flags.users is not None or rows.min() < 0:
            chosen = chosen[:, np.where(rows < 0, rows[:, :1], rows)]
        try:
            H = gains.amplitudes(name, chosen.reshape(draws, *rows.shape, rrhs, antennas), self.gains or "amplitude")
        except BadValue as bad:
            draw, user, rx, rrh, antenna = bad.index
            place = [*self._place_of(before + draw), f"user {users[user] + 1}"]
            place += [f"receive antenna {rx + 1}"] if rows.shape[1] > 1 else []
            place += [f"RRH {rrh + 1}"] if rrhs > 1 else []
            place += [f"antenna {antenna + 1}"]
            raise InputError(f"'{name}' holds {bad.flaw} at {', '.join(place)}, counting from 1") from None
        # A silent antenna changes no rate.
        H[:, rows < 0] = 0
        if self.conjugated:
            np.conjugate(H, out=H)
        return _by_rrh(self.flags, H), users

    def _groups(self, piece: Piece, users: Array) -> Any:
        """As the flag gives them, or as the axis `group` does."""
        if piece.groups is None:
            if self.flags.groups is None:
                raise InputError("--groups must say who shares a message: `each` for unicast, or `all`, or 1,1,2")
            return self.flags.groups
        if self.flags.groups is not None:
            return self.flags.groups
        first_rows = _rx_rows(self.flags, piece)[users, 0] // piece.values.shape[2]
        return np.unique(piece.groups[first_rows], return_inverse=True)[1] + 1

    def _network(self, H: Array, groups: Any) -> Instance:
        """Of one draw's (K, T_I, N, M) channels. Sets the partition."""
        flags = self.flags
        users, rx, rrhs, antennas = H.shape
        noise = watts("--noise", flags.noise)
        if len(noise) not in (1, users):
            raise InputError(f"--noise has {len(noise)} entries for {users} users")
        most = min(rx, rrhs * antennas)
        if flags.streams is None and most > 1:
            how = "as many as the antennas allow; --streams sets fewer"
            notices.note(self.source.place, f"each group gets {most} streams, {how}")
        if flags.streams is not None and not 1 <= flags.streams <= most:
            sizes = f"users of {rx} and a transmitter of {rrhs * antennas} antenna(s)"
            raise InputError(f"--streams must be from 1 to {most} for {sizes}, not {flags.streams}")
        capacity = "inf" if flags.fronthaul_capacity is None else flags.fronthaul_capacity
        keys = {
            "H": H.reshape(users, rx, -1),
            "rrh_antennas": antennas,
            "p_rrh": watts("--p-rrh", flags.p_rrh),
            "noise_access": noise,
            "streams_access": flags.streams,
            "fronthaul_capacity": numbers("--fronthaul-capacity", capacity, float),
            "setups": self.setups,
            "budget": flags.budget,
        }
        keys |= services(flags, entries(groups), users, rrhs, self.setups)
        network, self.partition = first_and_partition(keys, self.draws)
        return network

    def _true_pieces(self) -> Iterator[Piece] | None:
        true = self.flags.h_true
        if true is None:
            return None
        if self.flags.csi_error is not None:
            raise InputError("give --h-true or --csi-error, not both")
        if true.shape != self.source.shape:
            unlike = f"unlike '{self.source.name}', which has {self.source.shape}"
            raise InputError(f"--h-true {true.name} has shape {true.shape}, {unlike}")
        return pieces(true, self.axes).each

    def sets(self) -> Iterator[InstanceSet]:
        """One for each piece. Those of a cell array may differ in size."""
        name, true = self.source.name, self._true_pieces()
        first = next(self._pieces)
        self._question_gains(first.values)
        networks: dict[Any, Instance] = {}
        done, cut_off, first_case = 0, 0, ""
        for piece in chain([first], self._pieces):
            H, users = self._amplitudes(name, piece, done)
            size = (H.shape[1:], str(piece.groups))
            if size not in networks:
                networks[size] = self._network(H[0], self._groups(piece, users))
            drawn = {"H": H.reshape(*H.shape[:3], -1)}
            if true and self.flags.h_true:
                beside = next(true, None)
                if beside is None or beside.values.shape != piece.values.shape:
                    raise InputError(f"the matrices of --h-true differ in size from those of '{name}'")
                drawn["H_true"] = self._amplitudes(self.flags.h_true.name, beside, done)[0].reshape(drawn["H"].shape)
            own = self.partition and self.partition.of_draws(np.arange(done, done + len(H)))
            part = InstanceSet.of(networks[size], drawn, own)
            unreached = np.argwhere(np.concatenate([_unreached(part[span]) for span in part.spans()]))
            if len(unreached) and not cut_off:
                draw, user = unreached[0]
                first_case = f"user {users[user] + 1} has no channel"
                first_case += " to the RRHs that serve it" if self.flags.serving is not None else ""
                first_case += f" in {', '.join(self._place_of(done + draw))}" if self.draws > 1 else ""
            cut_off += len(unreached)
            done += len(H)
            if self.flags.csi_error is not None:
                part = estimated(part, float(goal.setting("csi_error", self.flags.csi_error)))
            yield part
        if cut_off:
            others = f", and there are {cut_off - 1:,} more such cases" if cut_off > 1 else ""
            notices.warn(self.source.place, f"{first_case}, so its whole group is delivered 0{others}")


def _unreached(batch: InstanceSet) -> Array:
    return gains.unreached(batch.first, batch.H)


def of_one_size(parts: Iterator[InstanceSet], advice: str) -> Iterator[InstanceSet]:
    first = None
    for part in parts:
        first = first or part.first
        if part.first.H.shape != first.H.shape or not np.array_equal(part.groups, first.groups):
            raise InputError(f"the draws of a set must have one size, not {first!r} and {part.first!r}; {advice}")
        yield part
