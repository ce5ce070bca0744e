"""Beams by channel inversion.

An IU's block of the inverse Hᴴ(HHᴴ + aI)⁻¹ spans the directions that reach it and avoid the others; with a = 0 they
avoid them exactly, which is block diagonalisation. Within that span its streams take its channel's strongest modes.
"""

import math
from collections.abc import Iterator

import numpy as np

from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.network import Network, Point
from cranbench.solvers.schemes.unicast import Unicast

RANK = 1e-10
"""Singular values below this share of the largest are rounding."""


def _directions(link: Unicast, inverse: Array) -> tuple[Array, Array]:
    """Unit beams (NM, Kd) within the blocks of an (NM, K, t) `inverse`, and the (Kd,) power gain of each."""
    blocks = inverse.swapaxes(0, 1)
    if blocks.shape[2] == 1:
        beams = blocks / np.sqrt(np.maximum(squared(blocks, 1), 1e-300))[:, None]
    else:
        span, values, _ = np.linalg.svd(blocks, full_matrices=False)
        span = span * (values > RANK * values[:, :1])[:, None]
        beams = span @ hermitian(np.linalg.svd(link.H @ span)[2][:, : link.streams])
    return beams.swapaxes(0, 1).reshape(link.mask.shape) * link.mask, squared(link.H @ beams, 1).ravel()


def water_filling(gains: Array, weights: Array, budget: float) -> Array:
    """The powers that maximise Σ weight · ln(1 + gain · power): (level · weight − 1 / gain)⁺."""
    floors = 1 / np.maximum(gains, 1e-300)
    order = np.argsort(floors / weights)
    level = ((budget + np.cumsum(floors[order])) / np.cumsum(weights[order])).min()
    return np.maximum(level * weights - floors, 0.0)


def regularised(link: Unicast) -> Iterator[Array]:
    """The textbook forms of regularised zero-forcing, within the budgets."""
    weights = np.repeat(link.weights, link.streams)
    for rows in [link.strongest_modes(), link.H][: 1 + (link.H.shape[1] > link.streams)]:
        beams, gains = _directions(link, link.inverse(rows, link.regulariser * rows.shape[1] / link.streams))
        yield link.at_full_power(beams)
        powers = np.zeros(len(gains))
        for _, members in link.clusters if link.cellular else [(None, np.arange(len(link.H)))]:
            own = link.columns(members)
            powers[own] = water_filling(gains[own], weights[own], link.allowed[members].any(axis=0).sum())
        yield link.at_full_power(beams * np.sqrt(powers))


def for_any_services(network: Network, rng: np.random.Generator) -> Point:
    """A start for any network's access side: each IU's regularised beam, added up within its group.

    A broadcast that is of any use gets random phases, and as much power as a group.
    """
    link, V = Unicast.of(network), network.random_point(rng).V
    V[0] *= network.weights[0] > 0 or len(network.F) > 0
    V[1:] = 0
    beams = link.start(None).reshape(V.shape[1], len(link.H), link.streams).swapaxes(0, 1)
    np.add.at(V, link.services, beams)
    return Point(V / math.sqrt(network.block_powers(V).sum(axis=0).max() + 1e-300))


def plain(link: Unicast) -> Array | None:
    """Zero-forcing at equal power for each stream; None if there are too few antennas.

    Each cluster nulls as much as its antennas can: every IU, or else those that share an RRH with it; at all of their
    antennas, or else in their strongest modes.
    """
    (users, height, width), modes = link.H.shape, link.strongest_modes()
    inverse = np.zeros((users, height, width), complex)
    for antennas, members in link.clusters:
        near = np.flatnonzero(link.allowed[:, link.allowed[members[0]]].any(axis=1))
        choices = [(each, rows[each][:, :, antennas]) for each in (np.arange(users), near) for rows in (link.H, modes)]
        fitting = [(each, rows) for each, rows in choices if rows.shape[0] * rows.shape[1] <= rows.shape[2]]
        if not fitting:
            return None
        nulled, rows = fitting[0]
        # Rows of unit length, so that a weak IU is not taken for rounding.
        rows = rows / np.sqrt(np.maximum(squared(rows, (1, 2)), 1e-300))[:, None, None]
        found = np.linalg.pinv(rows.reshape(-1, rows.shape[2]), rcond=RANK).T.reshape(rows.shape)
        block = np.zeros((len(members), height, width), complex)
        block[:, : rows.shape[1], antennas] = found[np.searchsorted(nulled, members)]
        inverse[members] = block
    return link.at_full_power(_directions(link, inverse.transpose(2, 0, 1))[0])


def plain_ceiling(link: Unicast) -> float:
    """At least the WSR of `plain`, in nats, and much quicker where all RRHs may null all receive antennas."""
    (users, height, width), own = link.H.shape, np.arange(len(link.H))
    if users * link.streams > width and link.allowed.all():
        return 0.0
    if users * height > width or not link.allowed.all():
        return math.inf
    rows = link.H.reshape(-1, width)
    try:
        inverse = np.linalg.inv(gram := rows @ hermitian(rows))
    except np.linalg.LinAlgError:
        return math.inf
    # The product of the two diagonals says how nearly a row depends on the others.
    if not np.all(np.abs((inverse.diagonal() * gram.diagonal()).real - 5e7) < 5e7):
        return math.inf
    # A beam of unit gain has a squared norm that is an eigenvalue of its IU's block of the inverse.
    blocks = inverse.reshape(users, height, users, height)[own, :, own]
    costs, vectors = np.linalg.eigh(blocks) if height > 1 else (blocks.real[:, 0], np.ones_like(blocks))
    costs, most = costs[:, : link.streams], users * link.streams
    if link.allowed.shape[1] > 1:
        beams = hermitian(vectors[:, :, : link.streams]) @ (inverse @ rows).reshape(link.H.shape)
        most = link.powers((beams / np.sqrt(costs)[..., None]).reshape(-1, width).T).max()
    return float(link.weights @ np.log1p(1 / (most * costs)).sum(axis=1)) * (1 + 1e-7)
