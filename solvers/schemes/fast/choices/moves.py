"""Small changes to a solved choice. Its multipliers say where the fronthaul binds, which biases the draws."""

from dataclasses import replace

import numpy as np

from cranbench.problems.arrays import Array, squared
from cranbench.solvers.schemes.fast.beams.design import Design
from cranbench.solvers.schemes.fast.choice import Choice
from cranbench.solvers.schemes.fast.choices.proposals import Proposals

WALK = 20
"""The most moves of a walk on the estimate. Longer ones all end at the estimate's own optimum."""
LEAST_PRICE = 0.05
"""Added to each RRH's price of fronthaul, per nat, so that one with rate to spare still has a chance to be drawn."""


class Moves:
    """Each takes the `parent`'s choice to a neighbour, or gives it back where it does not apply."""

    def __init__(self, proposals: Proposals, parent: Design) -> None:
        self.proposals, self.parent, self.choice = proposals, parent, parent.choice
        self.network, self.rng, layout = proposals.network, proposals.rng, parent.layout
        self.served = layout.services[layout.weights > 0]
        self.prices = np.full(self.choice.clusters.shape[1], LEAST_PRICE)
        self.prices[layout.loaded] += parent.data.multipliers[parent.loads]

    def _draw(self, options: Array, odds: Array | float = 1.0) -> int:
        return int(options[np.argmax(odds / self.rng.exponential(size=len(options)))])

    def estimated(self) -> Choice:
        return self.proposals.near(self.choice, int(self.rng.integers(2, WALK)))

    def link(self) -> Choice:
        """Add a likely, cheap RRH to a service, drop a dear one, or both; sometimes for a second service too."""
        clusters = self.choice.clusters.copy()
        for _ in range(1 + (self.rng.random() < 0.3)):
            j, kind = self._draw(self.served), self.rng.random()
            own, others = np.flatnonzero(clusters[j]), self.proposals.shortlist.candidates[j]
            others = others[~clusters[j, others]]
            if kind < 0.7 and len(others):
                clusters[j, self._draw(others, 1 / (3 + np.arange(len(others))) / self.prices[others] ** 0.5)] = True
            if kind > 0.3 and np.count_nonzero(clusters[j]) > 1:
                clusters[j, self._draw(own, self.prices[own] ** 0.5)] = False
        return self._with(clusters)

    def exchange(self) -> Choice:
        """One service hands an RRH to another, and may get one back."""
        before, clusters = self.choice.clusters, self.choice.clusters.copy()
        pair = self._draw(self.served), self._draw(self.served)
        for giver, taker in (pair, pair[::-1])[: self.rng.integers(1, 3)]:
            own = np.flatnonzero(before[giver] & ~before[taker] & self.network.allowed[taker])
            if len(own):
                clusters[[giver, taker], self._draw(own)] = False, True
        return self._with(clusters) if clusters[list(pair)].any(axis=1).all() else self.choice

    def streams(self) -> Choice:
        """Give a service another number of streams, which may serve it for the first time or no longer."""
        shortlist, most = self.proposals.shortlist, self.proposals.model.most_streams
        if not self.proposals.model.lengths.any():
            return self.choice
        clusters, streams = self.choice.clusters.copy(), self.choice.streams.copy()
        streams[0] *= not self.choice.muted
        j = self._draw(np.flatnonzero(self.proposals.model.lengths))
        if not streams[j]:
            usual = np.count_nonzero(clusters[self._draw(self.served)])
            size = self.rng.integers(1, usual + 3)
            candidates = shortlist.candidates[j]
            odds = 1 / (1 + np.arange(len(candidates))) / self.prices[candidates]
            clusters[j] = False
            clusters[j, candidates[np.argsort(self.rng.exponential(size=len(odds)) / odds**2)[:size]]] = True
        streams[j] = (streams[j] + self.rng.integers(1, most + 1)) % (most + 1)
        clusters[j] &= streams[j] > 0
        if not streams.any():
            return self.choice
        muted = not streams[0]
        if muted:
            clusters[0] = shortlist.energy_rrhs
            streams[0] = most * clusters[0].any()
        return self._with(clusters, replace(self.choice, streams=streams, muted=muted))

    def fronthaul_stream(self) -> Choice:
        """Move a fronthaul stream from a cheap RRH to a dear one."""
        layout, fronthaul_streams, G = self.parent.layout, self.choice.fronthaul_streams.copy(), self.network.G
        if G is None:
            return self.choice
        more = layout.loaded[layout.fronthaul_streams < self.network.instance.streams_fronthaul]
        fewer = layout.loaded[layout.fronthaul_streams > 1]
        if len(more):
            fronthaul_streams[self._draw(more, self.prices[more])] += 1
        if len(fewer) and (not len(more) or layout.fronthaul_streams.sum() >= G.shape[2]):
            fronthaul_streams[self._draw(fewer, 1 / self.prices[fewer])] -= 1
        return replace(self.choice, fronthaul_streams=fronthaul_streams)

    def _with(self, clusters: Array, choice: Choice | None = None) -> Choice:
        """New clusters, with as many of the centre's streams moved as their loads at the parent's rates call for."""
        choice = replace(choice or self.choice, clusters=clusters)
        if (G := self.network.G) is None:
            return choice
        layout, rates = self.parent.layout, np.zeros(len(clusters))
        rates[layout.services] = self.parent.service_rates()
        # A service that is new, or starved, should get the chance of a fair rate.
        rates = np.maximum(rates, 0.3 * rates.max() + 1e-300) * (np.arange(len(rates)) >= choice.muted)
        loaded = np.flatnonzero(rates @ clusters)
        per_stream = np.log1p(squared(G[loaded], (1, 2)) / G[0].size) + 1e-300
        wanted = rates @ clusters[:, loaded] / per_stream * self.rng.lognormal(0, 0.1, len(loaded))
        fronthaul_streams = np.ones_like(choice.fronthaul_streams)
        fronthaul_streams[layout.loaded] = layout.fronthaul_streams
        own, most = fronthaul_streams[loaded], self.network.instance.streams_fronthaul
        while own.sum() > G.shape[2] and own.max() > 1:
            own[np.argmin(np.where(own > 1, wanted / np.maximum(own - 1, 1), np.inf))] -= 1
        while own.sum() < G.shape[2]:
            need = wanted / own * (own < most)
            if not need.max() > 0.9:
                break
            own[need.argmax()] += 1
        fronthaul_streams[loaded] = own
        return replace(choice, fronthaul_streams=fronthaul_streams)
