"""Closed forms for the most that one link can get, and the least that it takes. Rates are in nats."""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.network import Network, reach
from cranbench.solvers.bounds.checker import ROUNDING, SLACK


def air_rate(amplitude: Array, streams: int) -> Array:
    """What a received power of `amplitude`² carries if it is spread evenly over the streams."""
    return streams * (np.log1p(SLACK * amplitude**2 / streams) + ROUNDING * (amplitude > 0))


class Air:
    """What each RRH can add, at full power, to the signal S = H V of an IU.

    A rate of R over d streams needs both ‖S‖_F ≥ √(d (e^(R/d) − 1)) and Σ singular values ≥ d (e^(R/2d) − 1). Both are
    norms, so the RRHs' parts add up at best; one RRH's is at most ‖H_n‖₂ and ‖H_n‖_F.
    """

    def __init__(self, network: Network) -> None:
        self.network, self.streams = network, network.instance.streams_access
        self.parts = np.array([reach(network.H, network.antennas), np.sqrt(network.link_gains())])

    def _of(self, service: int) -> Array:
        parts = self.parts[:, self.network.groups == service] if service else self.parts
        return parts * self.network.allowed[service]

    def most(self, service: int) -> float:
        """A service's rate, were it alone on all its RRHs."""
        power, nuclear = self._of(service).sum(axis=2).min(axis=1)
        spread = 2 * self.streams * (np.log1p(SLACK * nuclear / self.streams) + ROUNDING)
        return float(min(air_rate(power, self.streams), spread))

    def cover(self, service: int, rate: float) -> Array:
        """(rows, N): a cluster reaches `rate` only if its entries in every row sum to 1 or more."""
        each = rate / self.streams - ROUNDING
        if each <= 0:
            return np.zeros((0, self.parts.shape[2]))
        needed = np.array([np.sqrt(self.streams * np.expm1(each)), self.streams * np.expm1(each / 2)])
        cover = SLACK * self._of(service) / needed[:, None, None]
        return np.minimum(cover.reshape(-1, cover.shape[2]), 1.0)


def _stream_gains(network: Network) -> Array:
    """(N, d_f) the gains of each RRH's best fronthaul streams, in descending order."""
    assert network.G is not None
    values = np.linalg.svd(network.G, compute_uv=False)[:, : network.instance.streams_fronthaul]
    return (values + ROUNDING * values[:, :1]) ** 2


def lone_fronthaul_rates(network: Network) -> Array:
    """(N,) each RRH's fronthaul rate, were it served alone: its capacity, or water-filling with all the power."""
    if network.capacity is not None:
        return network.capacity * (1 + ROUNDING)
    exact = _stream_gains(network)
    streams = exact.shape[1]
    gains = np.maximum(exact, np.finfo(float).tiny * streams)
    level = ((SLACK + np.cumsum(1 / gains, axis=1)) / np.arange(1, streams + 1)).min(axis=1)
    rates = np.log(np.maximum(level[:, None] * gains, 1.0)).sum(axis=1) + ROUNDING * streams
    return np.where(exact[:, 0] > 0, rates, 0.0)


class Streams:
    """The centre has only L antennas, so Σ SINR / (1 + SINR) over all fronthaul streams is at most L, their `supply`.

    An RRH uses the least of that sum if it fills its best stream first. A wired RRH counts as one stream of N.
    """

    def __init__(self, network: Network) -> None:
        self.rates = None if network.G is None else np.log1p(SLACK * _stream_gains(network)) + ROUNDING
        self.supply = float(network.allowed.shape[1] if network.G is None else network.G.shape[2])

    def used(self, load: float) -> Array | float:
        """(N,) the least that each RRH takes of the supply to receive `load`."""
        if self.rates is None:
            return 1.0
        before = np.cumsum(self.rates, axis=1) - self.rates
        return -np.expm1(-np.clip(load - before - ROUNDING, 0.0, self.rates)).sum(axis=1)
