"""Simulated annealing over clusters and rates, on their estimated worth. The chains run as one batch."""

from collections.abc import Callable

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.schemes.clusters.estimate import Estimate

CHAINS = 32


class Chains:
    """`clusters` is (chains, groups, shortlisted RRHs); `air` and `rates` are (chains, groups)."""

    def __init__(
        self, estimate: Estimate, rng: np.random.Generator, clusters: Array | None = None, rates: Array | None = None
    ) -> None:
        """Start at random, or all at the same whole-network `clusters` and `rates`."""
        self.estimate, self.rng = estimate, rng
        groups, width = estimate.allowed.shape
        if clusters is None:
            self.clusters = estimate.allowed & (rng.random((CHAINS, groups, width)) < 3 / width)
        else:
            self.clusters = np.tile(clusters[estimate.services][:, estimate.rrhs], (CHAINS, 1, 1))
        self.air = np.column_stack([estimate.air(j, self.clusters[:, j]) for j in range(groups)])
        self.rates = np.minimum(self.air, np.inf if rates is None else rates[estimate.services])
        self.value = estimate.worth(self.clusters, self.rates)

    def _accept(self, clusters: Array, rates: Array, heat: float) -> Array:
        value = self.estimate.worth(clusters, rates)
        take = value - self.value > heat * np.log1p(-self.rng.random(len(value)))
        self.clusters[take], self.rates[take], self.value[take] = clusters[take], rates[take], value[take]
        return take

    def move_link(self, group: int, heat: float) -> None:
        """Add, drop or swap one RRH of `group` in every chain."""
        rng, allowed, moved = self.rng, self.estimate.allowed[group], self.clusters.copy()
        now, every = self.clusters[:, group], np.arange(len(moved))
        kind, lot = rng.integers(4, size=len(moved)), rng.random(now.shape)
        drop, add = (lot * now).argmax(axis=1), (lot * (allowed & ~now)).argmax(axis=1)
        moved[every, group, drop] &= kind == 0
        moved[every, group, add] |= (kind != 1) & allowed[add]
        air, rates = self.estimate.air(group, moved[:, group]), self.rates.copy()
        rates[:, group] = np.where(rng.random(len(moved)) < 0.5, air, np.minimum(air, rates[:, group]))
        take = self._accept(moved, rates, heat)
        self.air[take, group] = air[take]

    def move_rates(self, heat: float) -> None:
        rng, (chains, groups) = self.rng, self.rates.shape
        change = rng.normal(size=(chains, groups)) * rng.choice([0.03, 0.15], (chains, 1)) * self.air.mean()
        change *= rng.random((chains, groups)) < 2 / groups
        self._accept(self.clusters, np.clip(self.rates + change, 0, self.air), heat)

    def cool(self, hot: float, cold: float, moves: int, check_clock: Callable[[], None]) -> list[tuple[Array, Array]]:
        """The distinct whole-network clusters that the chains end at, with their rates, best first.

        Temperatures are relative to a group's air rate.
        """
        estimate, groups = self.estimate, self.rates.shape[1]
        first = int(self.rng.integers(groups))
        for move, heat in enumerate(np.geomspace(hot, cold, moves)):
            check_clock()
            self.move_link((first + move) % groups, heat := heat * self.air.mean())
            self.move_rates(heat)
        found: dict[bytes, tuple[Array, Array]] = {}
        for chain in np.argsort(-self.value, kind="stable"):
            clusters, rates = np.zeros_like(estimate.network.allowed), np.zeros(len(estimate.network.weights))
            clusters[estimate.services[:, None], estimate.rrhs] = self.clusters[chain]
            rates[estimate.services] = self.rates[chain]
            found.setdefault(clusters.tobytes(), (clusters, rates))
        return list(found.values())
