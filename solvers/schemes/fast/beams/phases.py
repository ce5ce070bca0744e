"""One beam for many IUs. The phases with which they hear it are a choice that an ascent cannot undo."""

import numpy as np

from cranbench.problems.arrays import Array

LARGE_GROUP, LARGEST_GROUP = 8, 128
"""With fewer, a few random phases do. With more, this would take longer than the ascent."""
STARTS, STEPS, RIDGE = 16, 50, 0.5


def coefficients(gram: Array, rng: np.random.Generator) -> Array:
    """(K,) the a whose beam Hᴴa gives the weakest IU the most, |(Γa)_k|² / aᴴΓa, where Γ = HHᴴ is the `gram`.

    ADMM on min aᴴΓa subject to |Γa| ≥ 1, from many random phases at once.
    """
    gains = gram.diagonal().real
    gram = gram / (max(gains.min(), 1e-9 * gains.max()) + 1e-300)
    fit = np.linalg.inv(gram + RIDGE * np.eye(len(gram)))
    targets = np.exp(2j * np.pi * rng.random((len(gram), STARTS)))
    multipliers = np.zeros_like(targets)
    for _ in range(STEPS):
        found = fit @ (targets + multipliers)
        wanted = targets - RIDGE * found
        targets = wanted / np.clip(np.abs(wanted), 1e-300, 1.0)
        multipliers = targets - wanted
    heard = gram @ found
    weakest = np.abs(heard).min(axis=0) ** 2 / (np.vecdot(found.T, heard.T).real + 1e-300)
    return np.asarray(found[:, weakest.argmax()])
