"""The hardening bound: the rate of a single-antenna IU that knows only the mean of its own gain over a set-up.

With the own gain g = h_k v_k and all that it hears t = Σ_j |h_k v_j|², both over unit noise, the rate is
log2((1 + E t) / (1 + E t − |E g|²)). Means add up, so each trial gives those of its own draws.
"""

import numpy as np

from cranbench.problems import rates
from cranbench.problems.arrays import Array, squared
from cranbench.problems.instance import Instance
from cranbench.problems.sets import SLICE_BYTES, InstanceSet, spans

REAL, IMAGINARY, HEARD, WEIGHT = ROWS = range(4)
"""Of the moments of a set-up, which have a column for each IU: E g, E t, and the weight of its rate."""


def applies(instance: Instance) -> bool:
    """To single-antenna unicast."""
    return instance.H.shape[1] == 1 and instance.n_groups == instance.n_ius and not instance.has_broadcast


def moments(instances: InstanceSet, V: Array, sent: Array, in_phase: bool) -> Array:
    """(set-ups, ROWS, K) on the true channels. Only the draws in `sent` transmit. All set-ups have the same weights.

    `in_phase` turns each beam so that g is real and positive on the known channel, which changes no other score.
    """
    first = instances.first
    users, true = np.arange(first.n_ius), instances.drawn.get("H_true", instances.H)
    gains, heard = np.empty((len(V), len(users)), complex), np.empty((len(V), len(users)))
    for span in spans(first, len(V), SLICE_BYTES):
        amplitudes = rates.received(true[span], V[span, 1:])[:, :, 0, :, 0]
        gains[span] = amplitudes[:, users, first.groups - 1]
        heard[span] = np.vecdot(amplitudes, amplitudes).real
    if in_phase and "H_true" in instances.drawn:
        known = np.einsum("dka,dka->dk", instances.H[:, :, 0], V[..., 0][:, first.groups])
        gains *= np.exp(-1j * np.angle(known))
    elif in_phase:
        gains = np.abs(gains)
    gains[~sent], heard[~sent] = 0.0, 0.0
    by_setup = (instances.setups, -1, len(users))
    gain = gains.reshape(by_setup).mean(axis=1) / np.sqrt(first.noise_access)
    power = heard.reshape(by_setup).mean(axis=1) / first.noise_access
    weights = np.broadcast_to(first.weights[first.groups], power.shape)
    return np.stack([gain.real, gain.imag, power, weights], axis=1)


def bound(means: Array) -> Array:
    """(set-ups, K) bit/s/Hz, from the moments of whole set-ups."""
    useful = squared(means[:, REAL] + 1j * means[:, IMAGINARY], ())
    return np.log2(1 + useful / (1 + np.maximum(means[:, HEARD] - useful, 0.0)))
