"""Solutions that a formula gives on some of the suite's instances. They are reachable, and need not be optimal."""

from itertools import combinations

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.audit import audit
from cranbench.problems.instance import Instance, Solution

MOST_IUS = 12
"""Up to which every set of IUs is tried."""


def alignment(instance: Instance) -> Solution:
    """Interference alignment on three links of 2 × 2 antennas, with one stream each at full power.

    Each IU must hear its two interferers along one line. Going round the three IUs maps the first beam onto a multiple
    of itself, so it is one of two eigenvectors.
    """
    blocks = instance.H.reshape(3, 2, 3, 2)

    def following(iu: int, rrh: int, other: int) -> Array:
        """From the beam of `rrh` to the beam of `other` that `iu` hears along the same line."""
        return np.linalg.solve(blocks[iu, :, other], blocks[iu, :, rrh])

    to_second = following(2, 0, 1)
    to_third = following(0, 1, 2) @ to_second
    to_first = following(1, 2, 0) @ to_third
    candidates = []
    for first in np.linalg.eig(to_first).eigenvectors.T:
        V = np.zeros((4, 3, 2, instance.streams_access), complex)
        for rrh, beam in enumerate([first, to_second @ first, to_third @ first]):
            V[1 + rrh, rrh, :, 0] = np.sqrt(instance.p_rrh[rrh]) * beam / np.linalg.norm(beam)
        candidates.append(Solution(V.reshape(4, 6, -1)))
    return max(candidates, key=lambda each: audit(instance, each).wsr)


def zero_forcing(instance: Instance) -> Solution:
    """Zero-forcing from one RRH with water-filling, to the best set of single-antenna IUs."""
    channels = instance.H[:, 0] / np.sqrt(np.reshape(instance.noise_access, (-1, 1)))
    ius, antennas = channels.shape
    best, V = 0.0, np.zeros((1 + ius, antennas, 1), complex)
    sets = [np.array(each) for size in range(1, antennas + 1) for each in combinations(range(ius), size)]
    for served in sets:
        beams, weights = np.linalg.pinv(channels[served]).T, instance.weights[1 + served]
        costs = np.linalg.norm(beams, axis=1) ** 2
        level = (instance.p_rrh[0] + costs.sum()) / weights.sum()
        snrs = level * weights / costs - 1
        # Where the water does not cover an IU, the set without it has its own turn.
        if snrs.min() <= 0:
            continue
        wsr = weights @ np.log2(1 + snrs)
        if wsr > best:
            best = wsr
            V[:] = 0
            V[1 + served, :, 0] = np.sqrt(snrs)[:, None] * beams
    return Solution(V)


def closed_form(family: str, instance: Instance) -> tuple[str, Solution] | None:
    """The formula that applies, if any does, and its solution."""
    if family == "links" and instance.H.shape == (3, 2, 6):
        return "alignment", alignment(instance)
    if family == "close" and instance.n_ius <= MOST_IUS:
        return "zero-forcing", zero_forcing(instance)
    return None
