"""The relaxation over boxes of powers, as `tree.Tree` takes it."""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.audit import LN2
from cranbench.problems.criteria import RateTerm
from cranbench.problems.network import Network
from cranbench.solvers.bounds import duality
from cranbench.solvers.bounds.fairness import ACCEPTED
from cranbench.solvers.bounds.powers import boxes
from cranbench.solvers.bounds.powers.state import HIGH, POINT, Channel, Problem, Work
from cranbench.solvers.bounds.tree import Nodes

PRODUCTS_AT_ONCE, MOST_AT_ONCE = 2**18, 256
"""A node takes about K³ products."""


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

    def load(self, H: Array, known: float = 0.0) -> None:
        """Begin on the (K, antennas) channel `H`, of unit noise and budgets, where the utility `known` is reached."""
        self.H = H
        gains = np.empty((2, len(H), len(H)))
        if self.problem.shared:
            gram = H @ H.conj().T
            gains[0], gains[1] = gram.real, gram.imag
        else:
            gains[:] = H.real**2 + H.imag**2
        own = gains[0].reshape(-1)[:: len(H) + 1]
        own += duality.FAINTEST
        self.channel = Channel(gains, duality.safety(own.sum()))
        self.work.best[0] = known / self.unit

    @property
    def best(self) -> float:
        return float(self.work.best[0] * self.unit)

    def root(self) -> Nodes:
        rows = np.zeros((1, *self.queue.shape[1:]))
        rows[0, HIGH] = 1.0
        rows[0, POINT] = 1 / len(self.H)
        return Nodes(rows, np.array([np.inf]))

    def expand(self, nodes: Nodes, gap: float) -> Nodes:
        count = len(nodes.bounds)
        self.queue[:count] = nodes.rows
        self.bounds[:count] = nodes.bounds / self.unit
        first, last = boxes.expand(self.problem, self.channel, self.queue, self.bounds, count, gap, self.work)
        return Nodes(self.queue[first:last].copy(), self.bounds[first:last] * self.unit)

    def beams(self) -> Array:
        """(antennas, K) those of the best powers, once the search has beaten what was known."""
        powers = self.work.best_powers
        if not self.problem.shared:
            return np.diag(np.sqrt(powers) + 0j)
        return duality.downlink_beams(self.H, powers)
