"""The classic downlink, in which every IU has its own message, as the methods for it see it."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cranbench.problems import rates
from cranbench.problems.arrays import Array, hermitian
from cranbench.problems.features import CLASSIC
from cranbench.problems.instance import Instance
from cranbench.problems.network import Network, Point


def is_classic(instance: Instance) -> bool:
    """Whether the groups make such a downlink, whose WSR only the power limits. There may be a broadcast too."""
    has_group = np.count_nonzero(instance.weights[1:] @ instance.allowed[1:]) > 0
    return bool(has_group) and instance.features <= CLASSIC | {"broadcast"}


class Reception(NamedTuple):
    """What the IUs make of some beams.

    With wanted signal S and interference-plus-noise J, the MSE weight is α (I + SᴴJ⁻¹S) = CᴴC, and P = α C⁻ᴴSᴴJ⁻¹.
    The weighted MSE of any beams V is then ‖PHV − C‖² + ‖P‖², summed over the IUs with C in each one's columns.
    """

    wsr: Array  # (D,) in nats
    receivers: Array  # (D, K, d, T) P
    targets: Array  # (D, K, d, d) C

    def only(self, draws: Array) -> "Reception":
        return Reception(*(each[draws] for each in self))


def own_blocks(matrices: Array) -> Array:
    """(D, K, a, b) a view of what belongs to each IU in (D, K, a, K, b) `matrices`."""
    return np.einsum("dkakb->dkab", matrices)


@dataclass(frozen=True, eq=False)
class Unicast:
    """D draws of the K IUs that have a weight. One instance is one draw, and no draw's result depends on another.

    Beams are (D, NM, Kd), with IU k's in the columns kd to kd + d − 1.

    Attributes:
        H: (D, K, T, NM), scaled to unit noise and budgets.
        allowed: (K, N).
        services: (K,) their groups.
    """

    network: Network
    H: Array
    weights: Array
    allowed: Array
    services: Array
    streams: int

    @classmethod
    def of(cls, network: Network) -> "Unicast":
        users = network.weights[network.groups] > 0
        services, streams = network.groups[users], network.instance.streams_access
        H = (network.H if len(services) == len(users) else network.H[users])[None]
        return cls(network, H, network.weights[services], network.allowed[services], services, streams)

    def with_channels(self, H: Array) -> "Unicast":
        other = copy(self)
        vars(other)["H"] = H
        return other

    def only(self, draws: Array) -> "Unicast":
        return self.with_channels(self.H[draws])

    @property
    def users(self) -> int:
        return len(self.services)

    @property
    def rrhs(self) -> int:
        return self.allowed.shape[1]

    @property
    def beam_shape(self) -> tuple[int, int, int]:
        return len(self.H), self.H.shape[3], self.users * self.streams

    @property
    def rows(self) -> Array:
        """(D, KT, NM) the channel of every receive antenna."""
        draws, users, height, width = self.H.shape
        return self.H.reshape(draws, users * height, width)

    @cached_property
    def everywhere(self) -> bool:
        """Whether every RRH may serve every IU."""
        return np.count_nonzero(self.allowed) == self.allowed.size

    @cached_property
    def mask(self) -> Array:
        """(NM, Kd) the entries of the beams that may be nonzero."""
        return np.repeat(np.repeat(self.allowed.T, self.network.antennas, axis=0), self.streams, axis=1)

    @cached_property
    def cellular(self) -> bool:
        """Whether there are several RRHs, and each IU has just one."""
        return self.rrhs > 1 and not self.everywhere and bool(np.all(self.allowed.sum(axis=1) == 1))

    @property
    def only_powers(self) -> bool:
        """Whether it is a set of interfering links, with one antenna at each end."""
        single = self.network.antennas == self.H.shape[2] == 1
        return single and self.cellular and len(self.clusters) == self.users

    @cached_property
    def clusters(self) -> list[tuple[Array | slice, Array]]:
        """For each distinct set of RRHs that may serve an IU: its antennas, and its IUs."""
        if self.everywhere:
            return [(slice(None), np.arange(self.users))]
        members: dict[bytes, list[int]] = {}
        for user, row in enumerate(self.allowed):
            members.setdefault(row.tobytes(), []).append(user)
        antennas = np.repeat(self.allowed, self.network.antennas, axis=1)
        return [(np.flatnonzero(antennas[users[0]]), np.array(users)) for users in members.values()]

    def columns(self, users: Array) -> Array:
        return (users[:, None] * self.streams + np.arange(self.streams)).ravel()

    def masked(self, beams: Array) -> Array:
        return beams if self.everywhere else beams * self.mask

    def _blocks(self, beams: Array) -> Array:
        """(D, N, ·) each RRH's real and imaginary parts, on which NumPy is quicker than on complex numbers."""
        size = beams.shape[2] * self.network.antennas
        return np.ascontiguousarray(beams).reshape(len(beams), self.rrhs, size).view(float)

    def powers(self, beams: Array) -> Array:
        """(D, N) each RRH's."""
        blocks = self._blocks(beams)
        return np.vecdot(blocks, blocks)

    def scaled(self, beams: Array, factors: Array) -> Array:
        """`beams` with each RRH's block multiplied by its factor in (D, N or 1) `factors`."""
        return (self._blocks(beams) * factors[:, :, None]).view(complex).reshape(beams.shape)

    def within_budgets(self, beams: Array) -> Array:
        return self.scaled(beams, np.maximum(self.powers(beams), 1.0) ** -0.5)

    def at_full_power(self, beams: Array) -> Array:
        """RRHs that transmit jointly are scaled alike, which keeps their nulls, until the first meets its budget."""
        powers = np.maximum(self.powers(beams), 1e-300)
        return self.scaled(beams, 1 / np.sqrt(powers if self.cellular else powers.max(axis=1, keepdims=True)))

    def receive(self, beams: Array) -> Reception:
        draws, users, antennas, _ = self.H.shape
        heard = (self.rows @ beams).reshape(draws, users, antennas, users, self.streams)
        own = own_blocks(heard)
        signal = own.copy()
        own[:] = 0
        others = heard.reshape(draws, users, antennas, users * self.streams)
        amplitude = np.sqrt(self.weights)[:, None, None]
        if antennas == 1:
            filtered = signal.conj() / (1 + np.vecdot(others, others).real)[..., None]
            root = np.sqrt(1 + (filtered * signal).real)
            wsr = 2 * np.vecdot(np.log(root[:, :, 0, 0]), self.weights)
            return Reception(wsr, amplitude / root * filtered, amplitude * root)
        try:
            filtered = hermitian(np.linalg.solve(others @ hermitian(others) + np.eye(antennas), signal))
            root = np.linalg.cholesky(np.eye(self.streams) + filtered @ signal)
        except np.linalg.LinAlgError:
            if draws > 1:
                raise
            # Near 100 dB, only the slower factorisations of the audit keep their precision.
            exact = rates.links(signal[0], others[0])
            parts = self.weights @ exact.rate, amplitude * exact.receiver(), amplitude * hermitian(exact.root)
            return Reception(*(each[None] for each in parts))
        wsr = 2 * np.vecdot(np.log(np.einsum("dkii->dki", root).real).sum(axis=2), self.weights)
        receivers = filtered / root if self.streams == 1 else np.linalg.solve(root, filtered)
        return Reception(wsr, amplitude * receivers, amplitude * hermitian(root))

    def rows_and_pull(self, beams: Array, heard: Reception) -> tuple[Array, Array]:
        """B = PH, and Bᴴ(C − BV) on the allowed entries. That is half the gradient of the WSR at `beams`."""
        draws, width, streams = beams.shape
        B = (heard.receivers @ self.H).reshape(draws, streams, width)
        errors = B @ beams
        own_blocks(errors.reshape(draws, self.users, self.streams, self.users, self.streams))[:] -= heard.targets
        return B, self.masked(hermitian(B) @ -errors)

    def promised_gain(self, beams: Array, heard: Reception) -> Array:
        """(D,) the most that the WSR's tangent gains within the budgets, which is 0 at a local optimum.

        Unlike the gain of a step, it does not shrink with a method's step size.
        """
        _, pull = self.rows_and_pull(beams, heard)
        along = np.vecdot(self._blocks(pull), self._blocks(beams))
        return 2 * (np.sqrt(self.powers(pull)) - along).sum(axis=1)

    def by_user(self, beams: Array) -> Array:
        """(D, K, NM, d), as V has them."""
        return beams.reshape(*beams.shape[:2], self.users, self.streams).swapaxes(1, 2)

    def point(self, beams: Array) -> Point:
        """Of the one draw."""
        V = np.zeros((len(self.network.weights), beams.shape[1], self.streams), complex)
        (V[self.services],) = self.by_user(beams)
        return Point(V)

    def strongest_modes(self) -> Array:
        """(D, K, d, NM) each IU's channel behind the d receive filters that hear its own RRHs best."""
        return self.H if self.H.shape[2] == self.streams == 1 else self.mode_filters() @ self.H

    def stream_rows(self) -> Array:
        """(D, Kd, NM) those modes, on the RRHs that serve anybody and in units of the sum of their budgets."""
        draws, width, streams = self.beam_shape
        used = self.allowed.any(axis=0)
        scale = np.sqrt(used.sum()) * used.repeat(self.network.antennas)
        return np.asarray(self.strongest_modes().reshape(draws, streams, width) * scale)

    def mode_filters(self) -> Array:
        """(D, K, d, T) those filters."""
        own = self.H if self.everywhere else self.H * self.mask[:, :: self.streams].T[:, None]
        return hermitian(np.linalg.eigh(own @ hermitian(own))[1][..., : -self.streams - 1 : -1])

    def inverse(self, rows: Array, noise: float) -> Array:
        """(D, K, t, NM) (HHᴴ + noise I)⁻¹H for `rows` of that shape. Each cluster inverts what its own antennas see."""
        draws, users, height, width = rows.shape
        inverse = np.zeros(rows.shape, complex)
        for antennas, members in self.clusters:
            seen = rows.reshape(draws, users * height, width)[:, :, antennas]
            if users * height <= seen.shape[2]:
                found = np.linalg.inv(seen @ hermitian(seen) + noise * np.eye(users * height)) @ seen
            else:
                found = seen @ np.linalg.inv(hermitian(seen) @ seen + noise * np.eye(seen.shape[2]))
            if self.everywhere:
                return found.reshape(rows.shape)
            block = np.zeros((draws, len(members), height, width), complex)
            block[..., antennas] = found.reshape(draws, users, height, seen.shape[2])[:, members]
            inverse[:, members] = block
        return inverse

    def beams_of(self, rows: Array) -> Array:
        """The beams whose conjugates are the (D, K, d, NM) `rows`."""
        draws, width, streams = self.beam_shape
        return np.conjugate(rows.reshape(draws, streams, width).swapaxes(1, 2), order="C")

    @property
    def regulariser(self) -> float:
        """The streams' noise over the power of all RRHs, which minimises the MSE."""
        return self.users * self.streams / self.rrhs

    def start(self, given: Point | None) -> Array:
        """The start given for the one draw, or regularised zero-forcing of the strongest modes at equal power."""
        if given is not None:
            V = self.network.within_budgets(given).V[self.services]
            return self.masked(V.swapaxes(0, 1).reshape(self.beam_shape))
        return self.at_full_power(self.beams_of(unit_rows(self.inverse(self.strongest_modes(), self.regulariser))))


def unit_rows(rows: Array) -> Array:
    parts = np.ascontiguousarray(rows).view(float)
    return (parts * (1 / np.sqrt(np.maximum(np.vecdot(parts, parts), 1e-300)))[..., None]).view(complex)
