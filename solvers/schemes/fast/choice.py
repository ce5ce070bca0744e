"""The discrete side of a solution."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.network import Network, Point

FAINT = 1e-5
"""The share of its neighbour's power below which a stream of a given point counts as unused."""


@dataclass(frozen=True, eq=False)
class Choice:
    """Who carries what, in how many streams.

    Attributes:
        clusters: (G+1, N).
        streams: (G+1,), 0 for a service that is not sent.
        fronthaul_streams: (N,), for the RRHs that carry data.
        muted: the broadcast carries only energy, and loads no fronthaul.
    """

    clusters: Array
    streams: Array
    fronthaul_streams: Array
    muted: bool

    @classmethod
    def of(cls, network: Network, point: Point, muted: bool) -> "Choice":
        """The choice that `point` has made."""
        clusters = (network.block_powers(point.V) > 0) & network.allowed
        clusters[0] &= not muted or len(network.F) > 0
        fronthaul_streams = np.ones(clusters.shape[1], np.int64)
        if point.U is not None:
            on = point.U.any(axis=(1, 2))
            powers = np.linalg.svd(point.U[on], compute_uv=False) ** 2
            fronthaul_streams[on] = (powers > FAINT * powers[:, :1]).sum(axis=1)
        streams = np.where(clusters.any(axis=1), network.instance.streams_access, 0)
        return cls(clusters, streams, fronthaul_streams, muted)

    @classmethod
    def everything(cls, network: Network, muted: bool, energy_rrhs: Array | bool = False) -> "Choice":
        """Every service that has a weight, on all its RRHs with all streams; a muted broadcast on `energy_rrhs`."""
        clusters = network.allowed & (network.weights > 0)[:, None]
        if muted:
            clusters[0] = energy_rrhs
        streams = np.where(clusters.any(axis=1), network.instance.streams_access, 0)
        return cls(clusters, streams, np.ones(clusters.shape[1], np.int64), muted)

    def serves(self, services: Array) -> bool:
        """Whether all of the (G+1,) `services` are sent with data."""
        return bool(self.streams[services].all() and not (self.muted and services[0]))

    def sends_data(self, weights: Array) -> bool:
        """Whether some service with a weight is sent with data."""
        return bool((weights * self.streams)[int(self.muted) :].any())

    @cached_property
    def key(self) -> bytes:
        """Equal for equal choices."""
        links = np.flatnonzero(self.clusters)
        of_rrhs = self.fronthaul_streams[links % len(self.fronthaul_streams)]
        return np.concatenate([links, self.streams, of_rrhs, [self.muted]]).tobytes()
