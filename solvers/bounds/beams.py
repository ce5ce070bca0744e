"""What the proposers share. They hold a covariance Q = BBᴴ as beams B, (NM, any number of columns)."""

import numpy as np

from cranbench.problems.arrays import Array, hermitian, squared

LEAST_NORM = 1e-9
"""Relative to the largest. An RRH that nobody hears still needs a price."""


def first_beams(channels: Array) -> Array:
    """A matched beam of unit power for each row of `channels`; or, if they are fewer, one for each antenna."""
    if len(channels) > channels.shape[1]:
        return np.diag(channels.any(axis=0)).astype(complex)
    return hermitian(channels) / np.maximum(np.sqrt(squared(channels, 1)), np.finfo(float).tiny)


def site_norms(beams: list[Array], antennas: int) -> Array:
    """(N,) the norm of each RRH's rows in all `beams`, kept above 0."""
    norms = np.sqrt(sum(squared(each.reshape(len(each) // antennas, -1), 1) for each in beams))
    return np.maximum(norms, LEAST_NORM * norms.max() or 1.0)


def stretch(rows: list[Array], prices: Array) -> float:
    """The factor by which `prices` must rise until no beam gains more in ‖rows · beam‖² than its power costs."""
    scale = np.repeat(prices**-0.5, rows[0].shape[1] // len(prices))
    scaled = (each * scale for each in rows)
    grams = (A @ hermitian(A) if len(A) <= A.shape[1] else hermitian(A) @ A for A in scaled)
    return max(float(np.linalg.eigvalsh(gram)[-1]) for gram in grams)


def within(clusters: Array, others: Array) -> Array:
    """(clusters, others) whether each cluster lies within each other one."""
    return np.asarray(clusters.astype(float) @ ~others.T == 0)
