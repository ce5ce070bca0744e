"""Beams by channel inversion.

An IU's block of Hᴴ(HHᴴ + aI)⁻¹ spans the directions that reach it and avoid the others; with a = 0 they
avoid them exactly, which is block diagonalisation. Within that span its streams take its channel's strongest modes.
"""

import math
from collections.abc import Iterator

import numpy as np

from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.network import Network, Point
from cranbench.solvers.schemes.unicast import Unicast, unit_rows

RANK = 1e-10
"""Singular values below this share of the largest are rounding."""


def _directions(link: Unicast, inverse: Array) -> tuple[Array, Array]:
    """Unit beams (D, NM, Kd) within the blocks of a (D, K, t, NM) `inverse`, and the (D, Kd) power gain of each."""
    if inverse.shape[2] == 1:
        rows = unit_rows(inverse)
    else:
        _, values, span = np.linalg.svd(inverse, full_matrices=False)
        span = span * (values > RANK * values[..., :1])[..., None]
        rows = np.linalg.svd(link.H @ hermitian(span))[2][..., : link.streams, :] @ span
    gains = squared(np.vecdot(rows[:, :, :, None], link.H[:, :, None]), 3)
    return link.masked(link.beams_of(rows)), gains.reshape(len(gains), -1)


def water_filling(gains: Array, weights: Array, budget: float) -> Array:
    """The powers that maximise Σ weight · ln(1 + gain · power) along the last axis: (level · weight − 1 / gain)⁺."""
    floors = 1 / np.maximum(gains, 1e-300)
    order = np.argsort(floors / weights)
    levels = (budget + np.take_along_axis(floors, order, -1).cumsum(axis=-1)) / weights[order].cumsum(axis=-1)
    return np.maximum(levels.min(axis=-1, keepdims=True) * weights - floors, 0.0)


def regularised(link: Unicast) -> Iterator[Array]:
    """The textbook forms of regularised zero-forcing, within the budgets."""
    weights = np.repeat(link.weights, link.streams)
    for rows in [link.strongest_modes(), link.H][: 1 + (link.H.shape[2] > link.streams)]:
        beams, gains = _directions(link, link.inverse(rows, link.regulariser * rows.shape[2] / link.streams))
        yield link.at_full_power(beams)
        powers = np.zeros(gains.shape)
        for _, members in link.clusters if link.cellular else [(None, np.arange(link.users))]:
            own = link.columns(members)
            powers[:, own] = water_filling(gains[:, own], weights[own], link.allowed[members].any(axis=0).sum())
        yield link.at_full_power(beams * np.sqrt(powers)[:, None])


def for_any_services(network: Network, rng: np.random.Generator) -> Point:
    """A start for any network's access side: each IU's regularised beam, added up within its group.

    A broadcast that is of any use gets random phases, and as much power as a group.
    """
    link, V = Unicast.of(network), network.random_point(rng).V
    V[0] *= network.weights[0] > 0 or len(network.F) > 0
    V[1:] = 0
    np.add.at(V, link.services, link.by_user(link.start(None))[0])
    return Point(V / math.sqrt(network.block_powers(V).sum(axis=0).max() + 1e-300))


def plain(link: Unicast) -> Array | None:
    """Zero-forcing at equal power for each stream; None if there are too few antennas.

    Each cluster nulls as much as its antennas can: every IU, or else those that share an RRH with it; at all of their
    antennas, or else in their strongest modes.
    """
    draws, users, height, width = link.H.shape
    modes = None
    inverse = np.zeros(link.H.shape, complex)
    for antennas, members in link.clusters:
        near = np.flatnonzero(link.allowed[:, link.allowed[members[0]]].any(axis=1))
        own = np.arange(width)[antennas]
        choices = [(who, dimensions) for who in (np.arange(users), near) for dimensions in (height, link.streams)]
        fitting = [(who, dimensions) for who, dimensions in choices if len(who) * dimensions <= len(own)]
        if not fitting:
            return None
        nulled, dimensions = fitting[0]
        if dimensions < height and modes is None:
            modes = link.strongest_modes()
        rows = (link.H if dimensions == height or modes is None else modes)[:, nulled][..., own]
        # Rows of unit length, so that a weak IU is not taken for rounding.
        rows = rows / np.sqrt(np.maximum(squared(rows, (2, 3)), 1e-300))[..., None, None]
        found = hermitian(np.linalg.pinv(rows.reshape(draws, -1, rows.shape[3]), rcond=RANK)).reshape(rows.shape)
        block = np.zeros((draws, len(members), height, width), complex)
        block[:, :, : rows.shape[2], antennas] = found[:, np.searchsorted(nulled, members)]
        inverse[:, members] = block
    return link.at_full_power(_directions(link, inverse)[0])
