"""A closed-form estimate of what clusters can deliver.

The estimate only decides which clusters are worth a real solve. It covers the groups; the
broadcast is left to carry energy.
"""

import numpy as np

from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.network import Network

SHORTLIST = 32


class Estimate:
    """Works on a shortlist of RRHs, `rrhs`, and on the weighted groups, `services`."""

    def __init__(self, network: Network) -> None:
        self.network, instance = network, network.instance
        self.services = 1 + np.flatnonzero(network.weights[1:] > 0)
        self.weights = network.weights[self.services]
        users, ears, _ = network.H.shape
        blocks = network.H.reshape(users, ears, -1, network.antennas)
        self.rrhs = self._shortlist()
        self.allowed = network.allowed[self.services][:, self.rrhs]
        sites = blocks[:, :, self.rrhs].reshape(users * ears, len(self.rrhs), -1).swapaxes(0, 1)
        self.grams = (sites @ hermitian(sites)).reshape(len(self.rrhs), -1)
        self.streams = instance.streams_access
        if network.G is not None:
            gains = np.linalg.svd(network.G[self.rrhs], compute_uv=False)[:, : instance.streams_fronthaul] ** 2
            self.counts = np.arange(1, gains.shape[1] + 1)
            self.gains = np.exp(np.cumsum(np.log(gains + 1e-30), axis=1) / self.counts)

    def _shortlist(self) -> Array:
        """The RRHs that some IU ranks highest, by access gain times the root of the fronthaul gain."""
        network = self.network
        feed = squared(network.G, (1, 2)) ** 0.5 if network.G is not None else network.fronthaul_rates(None) > 0
        merit = network.link_gains() * feed * network.allowed[network.groups]
        rank = np.argsort(np.argsort(-merit, axis=1, kind="stable"), axis=1).min(axis=0)
        return np.sort(np.argsort(rank, kind="stable")[: max(SHORTLIST, 4 * len(self.services))])

    def air(self, group: int, clusters: Array) -> Array:
        """The rate of one group on each of (B, n) `clusters`, with beams that avoid the other IUs."""
        network = self.network
        users, ears, _ = network.H.shape
        member = np.repeat(network.groups == self.services[group], ears)
        own, other = (
            np.flatnonzero(member),
            np.flatnonzero(~member & np.repeat(network.weights[network.groups] > 0, ears)),
        )
        # The cluster's effective power, fitted to real solves of `paper` draws (seeds 2000 to 2009).
        power = 3 * np.sqrt(clusters.sum(axis=1, keepdims=True))
        gram = ((clusters * power) @ self.grams.view(float)).view(complex).reshape(-1, users * ears, users * ears)
        cross = gram[:, other[:, None], own]
        leak = gram[:, other[:, None], other] + np.eye(len(other))
        kept = gram[:, own[:, None], own] - hermitian(cross) @ np.linalg.solve(leak, cross)
        each = np.arange(len(own) // ears)
        kept = kept.reshape(len(clusters), len(each), ears, len(each), ears)[:, each, :, each]
        alone = np.linalg.slogdet(np.eye(ears) + kept / self.streams)[1] / ears
        # The members' needs add up, as if each took a beam of its own.
        return self.streams * np.log1p(1 / (1 / np.maximum(np.expm1(alone), 1e-30)).sum(axis=0))

    def stream_powers(self, loads: Array) -> tuple[Array, Array]:
        """The centre's power for each of (B, n) `loads` under zero-forcing, and each RRH's stream count."""
        assert self.network.G is not None
        center = self.network.G.shape[2]
        powers = self.counts * np.expm1(np.minimum(loads[..., None] / self.counts, 200)) / self.gains
        savings = -np.diff(powers, axis=2).reshape(len(loads), -1)
        order = np.argsort(-savings, axis=1, kind="stable")
        ranked = np.take_along_axis(savings, order, axis=1)
        # Summed from the small end, since the first savings dwarf what is left.
        left = np.cumsum(np.column_stack([ranked, powers[..., -1].sum(axis=1)])[:, ::-1], axis=1)[:, ::-1]
        spare = center + 1 - (loads > 0).sum(axis=1)[:, None] - np.arange(left.shape[1])
        # Each stream takes a dimension from the others; spare receive antennas give a little back.
        loss = np.where(
            spare > 0, center / (np.maximum(spare, 0) + 0.5), center * np.exp(np.minimum(3.0 * (1 - spare), 200))
        )
        total = np.maximum(left, 1e-30) * loss
        extra = np.argsort(order, axis=1) < total.argmin(axis=1)[:, None]
        return total.min(axis=1), 1 + extra.reshape(*loads.shape, -1).sum(axis=2)

    def worth(self, clusters: Array, rates: Array) -> Array:
        """The weighted sum of (B, G) `rates`, less what overloading the fronthaul would cost."""
        loads = np.einsum("bj,bjn->bn", rates, clusters)
        if self.network.capacity is not None:
            excess = np.maximum(loads - self.network.capacity[self.rrhs], 0.0).sum(axis=1) * 1.1 * self.weights.max()
        else:
            excess = np.maximum(np.log(self.stream_powers(loads)[0]), 0.0) * 1.1 * self.weights.sum() * self.counts[-1]
        return rates @ self.weights - excess - 0.01 * clusters.sum(axis=(1, 2))
