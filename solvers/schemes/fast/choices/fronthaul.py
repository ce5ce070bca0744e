"""An estimate of the RRHs' rates on a wireless fronthaul.

The centre has a stream for each of its antennas. Every loaded RRH gets one, and the rest go to those that are most
overloaded. With β other streams for each antenna, a stream of SNR s is left the SINR γ of a large MMSE receiver, which
solves γ = s (1 − βγ / (1 + γ)). No stream gets more power than its load needs, and the others share the rest equally.
"""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER
from cranbench.solvers.schemes.fast.choices.model import Model

NULL_EXPONENT = 0.7
"""A null costs a whole antenna of the centre, times the share of the RRHs' antennas in use to this power."""
HIGH_LOAD = 0.8
"""The load, relative to its rate, above which an RRH gets another stream if there is one."""
FIRST_SHARE = 0.5
"""The share of the centre's power that a stream is offered before the loads are known."""


@njit(**INNER)
def deal_streams(model: Model, rrhs: Array, demands: Array, counts: Array, out: Array) -> float:
    """Deal out the centre's streams. Returns β, the other streams for each of its antennas."""
    count, most, antennas = len(rrhs), model.gains.shape[1], model.channel.shape[3]
    total = count
    for i in range(count):
        counts[rrhs[i]] = 1
        out[i] = model.alone[rrhs[i], 0]
    while total < model.center:
        busiest, worst = -1, HIGH_LOAD
        for i in range(count):
            if counts[rrhs[i]] < most and demands[i] > worst * out[i]:
                busiest, worst = i, demands[i] / out[i]
        if busiest < 0:
            break
        total, n = total + 1, rrhs[busiest]
        counts[n] += 1
        out[busiest] = model.alone[n, counts[n] - 1]
    if total > model.center:
        return total / model.center
    # An RRH with antennas to spare can turn away from the others, until the streams outnumber the centre's antennas.
    return (total - 1) / model.center * (total / (count * antennas)) ** NULL_EXPONENT


@njit(**INNER)
def capacities(model: Model, rrhs: Array, counts: Array, crowding: float, power: float, out: Array) -> None:
    """Each RRH's fronthaul rate, with that `power` in each of its streams."""
    for i in range(len(rrhs)):
        streams = counts[rrhs[i]]
        snr = min(power, 1 / streams) * model.gains[rrhs[i], streams - 1]
        half = (snr * (1 - crowding) - 1) / 2
        root = np.sqrt(half**2 + snr)
        out[i] = streams * np.log1p(half + root if half > 0 else snr / (root - half))


@njit(**INNER)
def affordable(model: Model, rrhs: Array, counts: Array, crowding: float, loads: Array, power: float) -> float:
    """The most `power` for a stream at which the centre keeps its budget, where none gets more than its load needs."""
    needs = loads
    for i in range(len(rrhs)):
        streams = counts[rrhs[i]]
        sinr = np.expm1(loads[i] / streams)
        needs[i] = sinr / max(1 - crowding * sinr / (1 + sinr), 1e-9) / (model.gains[rrhs[i], streams - 1])
    total = 0.0
    for i in range(len(rrhs)):
        total += counts[rrhs[i]] * needs[i]
    if total <= 1:
        return power
    level = 0.0
    for _ in range(len(rrhs)):
        spent, capped = 0.0, 1e-300
        for i in range(len(rrhs)):
            if needs[i] > level:
                capped += counts[rrhs[i]]
            else:
                spent += counts[rrhs[i]] * needs[i]
        if not (1 - spent) / capped > level:
            break
        level = (1 - spent) / capped
    return min(level, power)
