"""The classic downlink, in which every IU has its own message, as the methods for it see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cranbench.problems import rates
from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.errors import Declined
from cranbench.problems.instance import Instance
from cranbench.problems.network import Network, Point


def is_classic(instance: Instance) -> bool:
    """Whether the groups make such a downlink, with unlimited fronthaul and no EUs. There may be a broadcast too."""
    weighted = (instance.weights > 0) & instance.allowed.any(axis=1)
    plain = not instance.wireless and np.isinf(instance.fronthaul_capacity).all() and not np.any(instance.e_min)
    return bool(plain and np.bincount(instance.groups)[1:][weighted[1:]].max(initial=0) == 1)


def require_unicast(name: str, instance: Instance, capacities: bool = False) -> None:
    """Decline whatever is more than that downlink. With `capacities`, wired fronthaul may be limited."""
    weighted = (instance.weights > 0) & instance.allowed.any(axis=1)
    beyond = {
        "a broadcast (give it weight 0)": weighted[0],
        "multicast groups": np.any(np.bincount(instance.groups)[weighted] > 1),
        "energy demands": instance.n_eus and instance.e_min.any(),
        "wireless fronthaul": instance.wireless,
        "limited fronthaul": not (capacities or instance.wireless or np.isinf(instance.fronthaul_capacity).all()),
    }
    if found := [what for what, present in beyond.items() if present]:
        raise Declined(f"{name} does not cover {', '.join(found)}")


@dataclass(frozen=True, eq=False)
class Unicast:
    """The K IUs that have a weight. Beams are one (NM, Kd) matrix, whose columns kd to kd + d − 1 are IU k's.

    Attributes:
        H: (K, T, NM), scaled to unit noise and budgets.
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
        return cls(network, network.H[users], network.weights[services], network.allowed[services], services, streams)

    @cached_property
    def mask(self) -> Array:
        """(NM, Kd) the entries of the beams that may be nonzero."""
        return np.repeat(np.repeat(self.allowed.T, self.network.antennas, axis=0), self.streams, axis=1)

    @cached_property
    def cellular(self) -> bool:
        """Whether there are several RRHs, and each IU has just one."""
        return self.allowed.shape[1] > 1 and bool(np.all(self.allowed.sum(axis=1) == 1))

    @cached_property
    def clusters(self) -> list[tuple[Array | slice, Array]]:
        """For each distinct set of RRHs that may serve an IU: its antennas, and its IUs."""
        if self.allowed.all():
            return [(slice(None), np.arange(len(self.H)))]
        members: dict[bytes, list[int]] = {}
        for user, row in enumerate(self.allowed):
            members.setdefault(row.tobytes(), []).append(user)
        antennas = np.repeat(self.allowed, self.network.antennas, axis=1)
        return [(np.flatnonzero(antennas[users[0]]), np.array(users)) for users in members.values()]

    def columns(self, users: Array) -> Array:
        return (users[:, None] * self.streams + np.arange(self.streams)).ravel()

    def powers(self, beams: Array) -> Array:
        """(N,) each RRH's."""
        blocks = np.ascontiguousarray(beams).reshape(rrhs := self.allowed.shape[1], beams.size // rrhs).view(float)
        return np.einsum("ni,ni->n", blocks, blocks)

    def scaled(self, beams: Array, factors: Array) -> Array:
        """`beams` with each RRH's block multiplied by its factor."""
        return beams * np.repeat(factors, self.network.antennas)[:, None]

    def at_full_power(self, beams: Array) -> Array:
        """RRHs that transmit jointly are scaled alike, which keeps their nulls, until the first meets its budget."""
        powers = np.maximum(self.powers(beams), 1e-300)
        return self.scaled(beams, powers**-0.5) if self.cellular else beams * powers.max() ** -0.5

    def receive(self, beams: Array) -> tuple[float, Array, Array]:
        """The WSR in nats, and each IU's weighted MMSE receiver P (K, d, T) and target C (K, d, d).

        With wanted signal S and interference-plus-noise J, the MSE weight is α (I + SᴴJ⁻¹S) = CᴴC, and P = α C⁻ᴴSᴴJ⁻¹.
        The weighted MSE of any beams V is then ‖PHV − C‖² + ‖P‖², summed over the IUs with C in each one's columns.
        """
        (users, antennas, width), own = self.H.shape, np.arange(len(self.H))
        heard = (self.H.reshape(-1, width) @ beams).reshape(users, antennas, users, self.streams)
        signal = heard[own, :, own]
        heard[own, :, own] = 0
        others, amplitude = heard.reshape(users, antennas, users * self.streams), np.sqrt(self.weights)[:, None, None]
        if antennas == 1:
            filtered = hermitian(signal) / (1 + squared(others, 2))[..., None]
            root = np.sqrt(1 + (filtered * signal).real)
            return 2 * self.weights @ np.log(root.ravel()), amplitude / root * filtered, amplitude * root
        try:
            filtered = hermitian(np.linalg.solve(others @ hermitian(others) + np.eye(antennas), signal))
            root = np.linalg.cholesky(np.eye(self.streams) + filtered @ signal)
        except np.linalg.LinAlgError:
            # Near 100 dB, only the slower factorisations of the audit keep their precision.
            exact = rates.links(signal, others)
            return float(self.weights @ exact.rate), amplitude * exact.receiver(), amplitude * hermitian(exact.root)
        rate = 2 * self.weights @ np.log(np.einsum("kii->ki", root).real).sum(axis=1)
        receivers = filtered / root if self.streams == 1 else np.linalg.solve(root, filtered)
        return rate, amplitude * receivers, amplitude * hermitian(root)

    def point(self, beams: Array) -> Point:
        V = np.zeros((len(self.network.weights), len(beams), self.streams), complex)
        V[self.services] = beams.reshape(len(beams), len(self.H), self.streams).swapaxes(0, 1)
        return Point(V)

    def beams(self, point: Point) -> Array:
        return point.V[self.services].swapaxes(0, 1).reshape(self.mask.shape) * self.mask

    def strongest_modes(self) -> Array:
        """(K, d, NM) each IU's channel behind the d receive filters that hear its own RRHs best."""
        if self.H.shape[1] == self.streams == 1:
            return self.H
        own = self.H * self.mask[:, :: self.streams].T[:, None]
        return hermitian(np.linalg.eigh(own @ hermitian(own))[1][:, :, : -self.streams - 1 : -1]) @ self.H

    def inverse(self, rows: Array, noise: float) -> Array:
        """Hᴴ(HHᴴ + noise I)⁻¹ for (K, t, NM) `rows`, as (NM, K, t). Each cluster inverts what its own antennas see."""
        users, height, width = rows.shape
        inverse = np.zeros((users, height, width), complex)
        for antennas, members in self.clusters:
            seen = rows.reshape(-1, width)[:, antennas]
            if len(seen) <= seen.shape[1]:
                found = np.linalg.solve(seen @ hermitian(seen) + noise * np.eye(len(seen)), seen)
            else:
                found = seen @ np.linalg.inv(hermitian(seen) @ seen + noise * np.eye(seen.shape[1]))
            block = np.zeros((len(members), height, width), complex)
            block[:, :, antennas] = found.reshape(users, height, seen.shape[1])[members]
            inverse[members] = block
        return inverse.conj().transpose(2, 0, 1)

    @property
    def regulariser(self) -> float:
        """The streams' noise over the power of all RRHs, which minimises the MSE."""
        return len(self.H) * self.streams / self.allowed.shape[1]

    def start(self, given: Point | None) -> Array:
        """The given start, or regularised zero-forcing of the strongest modes at equal power."""
        if given is not None:
            return self.beams(self.network.within_budgets(given))
        beams = self.inverse(self.strongest_modes(), self.regulariser).reshape(self.mask.shape)
        return self.at_full_power(beams / np.sqrt(np.maximum(squared(beams, 0), 1e-300)))
