"""Bracket the largest share of its RF demand that every EU can get at once.

That share is a semidefinite programme. Power iteration on the EUs' channels, weighted towards the hungriest, gives
beams that reach a share and multipliers that limit it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.network import Network
from cranbench.solvers.bounds import checker
from cranbench.solvers.bounds.beams import first_beams, site_norms, stretch, within

MAX_STEPS, CHECK_EVERY = 4000, 5
DECIDED_STEPS = 400
"""Once a share is proved out of reach, more steps only sharpen the figure."""
PATIENCE = 200
"""Steps without a gain, after which V counts as having too few columns to reach the bracket."""
SETTLED = 1e-3
"""The relative width of a finished bracket."""
LEARNING, LOOK_AHEAD = 0.1, 0.3
"""Each step divides an EU's multiplier by input^LEARNING, and uses it divided by input^LOOK_AHEAD once more.
Without the second, beams and multipliers circle each other."""
LEAST_SHARE = 1e-12
"""Of the weighted inputs, so that an EU that was well off for long can count again."""


class Bracket(NamedTuple):
    """`beams`, one array for each of the `clusters`, reach a share of `reached`. `at_most` is proved."""

    reached: float
    at_most: float
    clusters: Array
    beams: list[Array]


def _iterates(
    network: Network, clusters: Array, beams: list[Array]
) -> Iterator[tuple[list[Array], Array, Array, Array]]:
    """Beams at full power on their clusters, each EU's input, its multiplier, and each RRH's price."""
    eus, height, width = network.F.shape
    F, masks = network.F.reshape(-1, width), network.per_antenna(clusters)
    adjoint = hermitian(F)
    learnt = 1 / np.maximum(squared(network.F, (1, 2)), np.finfo(float).tiny * eus)
    for _ in range(MAX_STEPS):
        norms = network.per_antenna(site_norms(beams, network.antennas))
        beams = [each / norms for each in beams]
        heard = [F @ each for each in beams]
        inputs = np.sum([squared(each.reshape(eus, -1), 1) for each in heard], axis=0)
        # A limited lead keeps one step from silencing an EU that is far better off than the rest.
        least = inputs.min()
        lead = np.minimum(inputs, 1e3 * least) / least if least > 0 else 1.0 + 1e3 * (inputs > 0)
        learnt = learnt / learnt.max() * lead**-LEARNING
        floor = LEAST_SHARE * (learnt * inputs).max()
        learnt = np.maximum(learnt, np.divide(floor, inputs, out=np.zeros(eus), where=inputs > 0))
        shares = learnt * lead**-LOOK_AHEAD
        pulled = [
            adjoint @ (np.repeat(shares, height)[:, None] * y) * mask for y, mask in zip(heard, masks, strict=True)
        ]
        yield beams, inputs, shares, site_norms(pulled, network.antennas)
        beams = pulled


def _widest(allowed: Array) -> Array:
    """The services' distinct clusters, without those that lie within another."""
    distinct = np.array(list({row.tobytes(): row for row in allowed}.values()))
    return distinct[within(distinct, distinct).sum(axis=1) == 1]


def bracket(network: Network, enough: float = math.inf) -> Bracket:
    """It stops early, with nothing proved, once a share of `enough` is reached."""
    clusters, F = _widest(network.allowed), network.F.reshape(-1, network.F.shape[2])
    masks = np.repeat(clusters, network.antennas, axis=1)
    reached, least, best, proposal = -1.0, math.inf, [], None
    iterates = _iterates(network, clusters, [first_beams(F * mask) for mask in masks])
    for step, (beams, inputs, shares, prices) in enumerate(iterates):
        if inputs.min() > reached:
            reached, best = float(inputs.min()), beams
        if reached >= enough:
            return Bracket(reached, math.inf, clusters, best)
        if step % CHECK_EVERY == 0:
            rows = F * np.repeat(np.sqrt(shares / shares.sum()), network.F.shape[1])[:, None]
            share = stretch([rows * mask for mask in masks], prices) * prices.sum()
            if share < least:
                least, proposal = share, (shares, prices)
            decided = math.isfinite(enough) and least < (1 - SETTLED) * enough
            if least <= (1 + SETTLED) * reached or (decided and step >= DECIDED_STEPS):
                break
    proved = proposal and checker.energy_share(network, *proposal)
    return Bracket(reached, math.inf if proved is None else proved, clusters, best)


def energy_beams(network: Network, found: Bracket, rng: np.random.Generator) -> Array:
    """V with the largest common share that was found within its columns.

    The strongest directions of the bracket's beams are dealt out to the services, the broadcast first, since IUs cancel
    it. Power iteration then makes up for those that did not fit.
    """
    streams = network.instance.streams_access
    # A trace of every direction, from which the iteration can grow those that it needs.
    V = 1e-3 * network.random_point(rng).V
    free = [(j, column) for j in range(len(V)) for column in range(streams)]
    directions = []
    for cluster, own in zip(found.clusters, found.beams, strict=True):
        left, values, _ = np.linalg.svd(own, full_matrices=False)
        directions += [(value, cluster, value * beam) for value, beam in zip(values, left.T, strict=True)]
    for _, cluster, beam in sorted(directions, key=lambda each: -each[0]):
        if slot := next((slot for slot in free if np.array_equal(network.allowed[slot[0]], cluster)), None):
            free.remove(slot)
            V[slot[0], :, slot[1]] += beam
    reached, best, since = -1.0, list(V), 0
    for beams, inputs, _, _ in _iterates(network, network.allowed, list(V)):
        since = 0 if inputs.min() > reached * (1 + SETTLED / 100) else since + 1
        if inputs.min() > reached:
            reached, best = float(inputs.min()), beams
        if reached >= (1 - SETTLED) * found.reached or since > PATIENCE:
            break
    return np.array(best)
