"""A downlink to receivers of one antenna reaches the same SINRs as its dual uplink, at the same total power.

Channels are (K, antennas), with unit noise and a budget of 1.
"""

import numpy as np

from cranbench.problems.arrays import Array, hermitian
from cranbench.solvers.bounds.checker import ROUNDING, SLACK

FAINTEST = 1e-30
"""Added to each receiver's own gain, so that none is 0. That can only raise a bound."""


def gram(channel: Array) -> Array:
    return np.asarray(channel @ hermitian(channel) + FAINTEST * np.eye(len(channel)))


def safety(gains: float) -> float:
    """A factor on `interference` that leaves room for the power that the audit forgives, and for rounding.

    Rounding acts like a relative error in the channel's `gains`, here their sum, beside which the noise counts as 1.
    """
    return max(1 - ROUNDING * (1 + gains), 0.0) / SLACK


def interference(gram: Array, powers: Array) -> Array:
    """(..., K) the interference and noise behind each sender's MMSE receiver, over its gain."""
    system = np.eye(len(gram)) + gram * powers[..., None, :]
    return np.asarray(1 / np.linalg.solve(system, gram).diagonal(axis1=-2, axis2=-1).real - powers)


def downlink_beams(channel: Array, powers: Array) -> Array:
    """(antennas, K) along the uplink's MMSE receivers, with the SINRs of the uplink at these (K,) `powers`."""
    served = np.flatnonzero(powers * np.vecdot(channel, channel).real > FAINTEST)
    sent = channel[served] * np.sqrt(powers[served])[:, None]
    receivers = hermitian(np.linalg.solve(sent @ hermitian(sent) + np.eye(len(served)), sent))
    receivers /= np.linalg.norm(receivers, axis=0)
    leaks = np.abs(channel[served] @ receivers) ** 2
    np.fill_diagonal(leaks, 0.0)
    # Each SINR over its own gain is the same in both directions, where the leaks are transposed.
    ratios = powers[served] / (1 + powers[served] @ leaks)
    downlink = np.linalg.solve(np.eye(len(served)) - ratios[:, None] * leaks, ratios)
    beams = np.zeros(channel.shape[::-1], complex)
    beams[:, served] = receivers * np.sqrt(np.maximum(downlink, 0.0))
    return beams / max(float(np.linalg.norm(beams)), 1.0)
