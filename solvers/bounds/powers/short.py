"""A bound from a search of some milliseconds. It drops the fronthaul, the EUs and all IUs of a group but one.

Beams that keep each RRH's budget also keep any weighted mean of the budgets. So with *prices* on several RRHs that sum
to 1, their antennas make one site, whose optimum is a bound. It is least where that optimum keeps every budget.
"""

import math

import numpy as np

from cranbench.problems.arrays import Array, squared
from cranbench.problems.errors import Unavailable
from cranbench.problems.network import Network
from cranbench.solvers.bounds.powers import KERNEL, Topology, is_resolved
from cranbench.solvers.bounds.tree import Tree
from cranbench.solvers.common import kernels

GAP = 0.002
MOST_USERS = 64
ROUNDS = 14
"""Of the tree, each of about a millisecond."""
PRICE_STEPS, LEAST_PRICE = 6, 1e-3
"""The second is relative to the mean."""


def is_ready(topology: Topology | None) -> bool:
    """Whether there is a search for the layout. Loads its kernel."""
    if topology is None or not 1 < len(topology.users) <= MOST_USERS:
        return False
    try:
        kernels.load(KERNEL)
    except Unavailable:
        return False
    return True


def _priced(channel: Array, prices: Array) -> Array:
    return np.asarray(channel / np.repeat(np.sqrt(prices), channel.shape[1] // len(prices)))


def _prices(network: Network, topology: Topology, channel: Array) -> Array:
    """Raise those of the RRHs that a good solution overdraws. Returns the prices at which that solution was worst."""
    prices = np.full(len(topology.rrhs), 1 / len(topology.rrhs))
    search, tried = topology.search(network, 0.0), [(math.inf, prices)]
    for _ in range(PRICE_STEPS):
        search.load(search.channels(_priced(channel, prices)[None])[0])
        search.expand(search.root(), 10 * GAP)
        if not search.best > 0:
            break
        tried.append((search.best, prices))
        drawn = squared(search.beams().reshape(len(prices), -1), 1) / prices
        prices = np.maximum(prices * np.sqrt(drawn), LEAST_PRICE / len(prices))
        prices /= prices.sum()
    return min(tried, key=lambda each: each[0])[1]


def most_utility(network: Network, ceiling: float) -> float:
    """At most the `ceiling`, a bound that is known already."""
    topology = Topology.of(network.instance)
    if topology is None or not is_ready(topology):
        return ceiling
    channel, watts = topology.channel(network.H, network.antennas), network.instance.p_rrh[topology.rrhs]
    if not topology.has_own_budgets and is_resolved(channel):
        prices = _prices(network, topology, channel)
        channel, watts = _priced(channel, prices), (watts / prices).min()
    if not is_resolved(channel):
        return ceiling
    search = topology.search(network, watts)
    search.load(search.channels(channel[None])[0])
    tree = Tree(search, GAP, ceiling)
    while not tree.finished and tree.rounds < ROUNDS:
        tree.advance(bool)
    return tree.bound
