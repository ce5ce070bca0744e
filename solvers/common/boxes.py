"""Boxes of service rates."""

import numpy as np

from cranbench.problems.arrays import Array


def halves(low: Array, high: Array, weights: Array) -> list[tuple[Array, Array]]:
    """The box, cut across the edge that spans the most weighted rate."""
    edge = np.arange(len(low)) == np.argmax(weights * (high - low))
    middle = (low + high) / 2
    return [(np.where(edge, middle, low), high), (low, np.where(edge, middle, high))]
