"""Tests of given service rates, which bound the max-min rate and prove minimum rates infeasible."""

import math
from functools import cached_property

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.audit import FEASIBLE
from cranbench.problems.network import Network
from cranbench.solvers.bounds import balancing, multicast, uplink
from cranbench.solvers.bounds.ceilings import Air
from cranbench.solvers.bounds.checker import (
    ENERGY,
    FRONTHAUL,
    INTERFERENCE,
    NO_INTERFERENCE,
    ROUNDING,
    SUM_CAPACITY,
    Cut,
)
from cranbench.solvers.bounds.fronthaul import Demands

SETTLED = 2e-4
"""The relative width at which the bracket of the access side is finished."""
HALVINGS = 24
ACCEPTED = 1 - 2 * FEASIBLE
"""The share of a minimum rate that every solution which the audit accepts must deliver."""


def is_exact(network: Network) -> bool:
    """Whether the dual uplink finds the optimum: single-antenna unicast, where nothing binds but the RRHs' power."""
    rated = network.weights > 0
    unicast = not rated[0] and np.bincount(network.groups)[rated].max(initial=0) == 1
    return bool(unicast and network.H.shape[1] == 1 and network.unlimited and not len(network.F))


class RateTests:
    """For the services that have a weight in a max-min `network`. The dual uplink may stop at t = `target`."""

    def __init__(self, network: Network, target: float = math.nan) -> None:
        self.network, self.target, self.air = network, target, Air(network)
        self.alone = np.array([self.air.most(j) if weight else 0.0 for j, weight in enumerate(network.weights)])

    @cached_property
    def _corner(self) -> Array | None:
        return balancing.balance(self.network, SETTLED, target=self.target).corner

    @cached_property
    def _demands(self) -> Demands:
        return Demands(self.network, self.air)

    @cached_property
    def _cuts(self) -> list[tuple[str, Cut]]:
        """For the sum of the rates, and for the sum of their shares of what each could get alone."""
        rated = self.alone > 0
        shares = np.divide(self.alone[rated].min(), self.alone, out=np.zeros(len(rated)), where=rated)
        plain, with_energy = multicast.without_interference(self.network, shares, math.inf)
        named = {NO_INTERFERENCE: plain, SUM_CAPACITY: uplink.cuts(self.network, 1.0 * rated), ENERGY: with_energy}
        return [(name, cut) for name, cuts in named.items() for cut in cuts]

    def _overloads(self, rates: Array) -> bool:
        taken = np.zeros(2)
        for j in np.flatnonzero(rates).tolist():
            if (takes := self._demands.takes_at(j, rates[j])) is None:
                return True
            taken += takes * [rates[j], 1.0]
        return bool(np.any(taken * (1 - ROUNDING) > self._demands.supply))

    def refutation(self, rates: Array) -> str | None:
        """The argument by which no solution delivers `rates` or more, if there is one."""
        if np.any(rates > self.alone):
            return NO_INTERFERENCE
        if not self.network.unlimited and self._overloads(rates):
            return FRONTHAUL
        if self._corner is not None and np.all(rates >= self._corner):
            return INTERFERENCE if self.network.H.shape[1] == 1 else NO_INTERFERENCE
        for name, cut in [] if is_exact(self.network) else self._cuts:
            if cut.weights @ rates * (1 - ROUNDING) > cut.limit:
                return name
        return None

    def highest_level(self) -> tuple[float, str]:
        """A t at which rates of t times the weights, and the minima, are refuted; and the argument."""
        weights, floors = self.network.weights, ACCEPTED * self.network.min_rates
        high = float((self.alone[weights > 0] / weights[weights > 0]).min())
        argument = NO_INTERFERENCE
        low = 0.0
        if high:
            for _ in range(HALVINGS):
                middle = (low + high) / 2
                if found := self.refutation(np.maximum(middle * weights, floors)):
                    high, argument = middle, found
                else:
                    low = middle
        return high, argument
