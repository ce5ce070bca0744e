"""Estimated channels, for a design that is to be scored on the true ones."""

import zlib

import numpy as np

from cranbench.problems.arrays import Array, squared
from cranbench.problems.sets import InstanceSet


def _estimate(H: Array, antennas: int, csi_error: float, seed: int | None) -> Array:
    """H plus Gaussian errors, whose variance on each link from an RRH to an IU is `csi_error` times its mean gain.

    Without a `seed` the channel itself is one, so that a draw gets the same errors in whatever file or batch it lies.
    """
    blocks = H.reshape(*H.shape[:2], -1, antennas)
    # An IU or an RRH with fewer antennas than the others has silent ones, which must stay so.
    present = blocks.any(axis=(2, 3), keepdims=True) & blocks.any(axis=(0, 1), keepdims=True)
    entries = np.maximum(present.sum(axis=(1, 3), keepdims=True), 1)
    gains = squared(blocks, (1, 3))[:, None, :, None] / entries
    rng = np.random.default_rng([zlib.crc32(H.tobytes()) if seed is None else seed, 3])
    errors = rng.standard_normal((*blocks.shape, 2)).view(complex)[..., 0]
    return (blocks + errors * present * np.sqrt(csi_error * gains / 2)).reshape(H.shape)


def estimated(instances: InstanceSet, csi_error: float, seed: int | None = None) -> InstanceSet:
    """With a new estimate of each draw's true channels as H. An error of 0 leaves those alone."""
    true = instances.drawn.get("H_true", instances.H)
    if not csi_error:
        known = instances.as_known()
        return InstanceSet.of(known.first, known.drawn | {"H": true}, known.partition)
    H = np.array([_estimate(each, instances.rrh_antennas, csi_error, seed) for each in true])
    return InstanceSet.of(instances.first, instances.drawn | {"H": H, "H_true": true}, instances.partition)
