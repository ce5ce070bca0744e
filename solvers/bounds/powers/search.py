"""The relaxation over boxes of powers, as `tree.Tree` takes it."""

from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array, hermitian
from cranbench.problems.audit import LN2
from cranbench.problems.criteria import RateTerm
from cranbench.problems.network import Network
from cranbench.solvers.bounds import duality
from cranbench.solvers.bounds.fairness import ACCEPTED
from cranbench.solvers.bounds.powers import boxes
from cranbench.solvers.bounds.powers.state import HIGH, POINT, Problem, Work
from cranbench.solvers.bounds.tree import Nodes

PRODUCTS_AT_ONCE, MOST_AT_ONCE = 2**18, 256
"""A node takes about K³ products."""


class Channel(NamedTuple):
    H: Array
    gains: Array  # (2, K, K) the two parts of HHᴴ if the budget is shared. If not, the first is |H|²
    safety: float  # a factor on the interference in a bound


class PowerSearch:
    """For IUs of one antenna that get the `services` of a network. It is given one channel after another.

    With `shared`, all antennas have one budget of `watts`. If not, IU k has antenna k alone, with its own `watts`.
    """

    def __init__(self, network: Network, services: Array, shared: bool, watts: Array | float) -> None:
        criterion, users = network.criterion, len(services)
        weights, minima = network.instance.weights[services], network.min_rates[services]
        geometric = criterion.rate_term is RateTerm.LOGARITHM
        # The kernels' utility is the criterion's over this, so that their numbers are near 1.
        total = weights.sum() or 1.0
        self.unit = float(criterion.value(np.ones(1), np.array([total]), 0.0)) / LN2
        costs = np.zeros(users)
        if criterion.prices_power:
            costs += watts / criterion.idle_power
        asked, accepted = np.expm1(minima), np.expm1(ACCEPTED * minima)
        self.problem = Problem(shared, geometric, weights / total, costs, asked, accepted)
        self.work = Work.empty(users)
        self.at_once = min(max(PRODUCTS_AT_ONCE // users**3, 1), MOST_AT_ONCE)
        self.queue = np.empty((3 * self.at_once, 4, users))
        self.bounds = np.empty(len(self.queue))
        self.whole = Nodes(np.zeros((1, 4, users)), np.array([np.inf]))
        self.whole.rows[0, HIGH], self.whole.rows[0, POINT] = 1.0, 1 / users

    def channels(self, H: Array) -> list[Channel]:
        """What `load` takes, for each of the (D, K, antennas) channels `H`, of unit noise and budgets."""
        draws, users, _ = H.shape
        gains = np.empty((draws, 2, users, users))
        if self.problem.shared:
            grams = H @ hermitian(H)
            gains[:, 0], gains[:, 1] = grams.real, grams.imag
        else:
            gains[:] = (H.real**2 + H.imag**2)[:, None]
        own = gains.reshape(draws, -1)[:, : users**2 : users + 1]
        own += duality.FAINTEST
        return list(map(Channel, H, gains, map(duality.safety, own.sum(axis=1).tolist())))

    def load(self, channel: Channel, known: float = 0.0) -> None:
        """Begin on a channel, where the utility `known` is reached."""
        self.channel, self.work.best[0] = channel, known / self.unit

    @property
    def best(self) -> float:
        return float(self.work.best[0] * self.unit)

    def root(self) -> Nodes:
        return self.whole

    def expand(self, nodes: Nodes, gap: float) -> Nodes:
        count = len(nodes.bounds)
        self.queue[:count] = nodes.rows
        self.bounds[:count] = nodes.bounds / self.unit
        _, gains, safety = self.channel
        first, last = boxes.expand(self.problem, gains, safety, self.queue, self.bounds, count, gap, self.work)
        return Nodes(self.queue[first:last].copy(), self.bounds[first:last] * self.unit)

    def beams(self) -> Array:
        """(antennas, K) those of the best powers, once the search has beaten what was known."""
        powers = self.work.best_powers
        if not self.problem.shared:
            return np.diag(np.sqrt(powers) + 0j)
        return duality.downlink_beams(self.channel.H, powers)
