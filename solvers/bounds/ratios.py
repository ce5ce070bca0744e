"""Bounds on the geometric mean of the rates and on the energy efficiency, from those on weighted sums."""

from dataclasses import replace

import numpy as np

from cranbench.problems.audit import LN2
from cranbench.problems.instance import Instance, with_arrays
from cranbench.problems.network import Network
from cranbench.solvers.bounds.ceilings import Air, lone_fronthaul_rates
from cranbench.solvers.bounds.checker import NO_INTERFERENCE, ROUNDING, SLACK
from cranbench.solvers.bounds.least_power import power_floor
from cranbench.solvers.bounds.weighted_sum import most_wsr

RANGES, NARROW = 24, 1.02
"""The most ranges of the power that are bounded, and the ratio of the ends of one that is not split again."""


def most_geometric_mean(network: Network) -> tuple[float, str]:
    """For any r > 0, the geometric mean of R is that of r times that of R / r, and so at most that times their mean.

    That is tight where R is in proportion to r. The guesses are the weights, and what each service could get alone.
    """
    instance, criterion, air = network.instance, network.criterion, Air(network)
    weights = instance.weights
    alone = np.array([air.most(j) for j in range(len(weights))])
    alone = np.minimum(alone, np.where(network.allowed, lone_fronthaul_rates(network), 0.0).max(axis=1)) / LN2
    found = [(float(criterion.value(alone, weights, None)), NO_INTERFERENCE)]
    if found[0][0]:
        for guess in (weights, alone):
            ratios = np.divide(weights, guess * weights.sum(), out=np.zeros(len(weights)), where=weights > 0)
            mean, argument = most_wsr(replace(network, instance=with_arrays(instance, weights=ratios)))
            found.append((mean * float(criterion.value(guess, weights, None)), argument))
    least, argument = min(found)
    return least * (1 + 100 * ROUNDING), argument


def _at_one_site(instance: Instance, watts: float) -> Instance:
    """With one budget for all antennas, and no other constraint."""
    return Instance(
        H=instance.H,
        groups=instance.groups,
        weights=instance.weights * instance.allowed.any(axis=1),
        noise_access=instance.noise_access,
        streams_access=instance.streams_access,
        p_rrh=watts,
        rrh_antennas=instance.H.shape[2],
        fronthaul_capacity=np.inf,
    )


def most_efficiency(network: Network) -> tuple[float, str]:
    """Cut the RRHs' total power into ranges [a, b], and split the one that leaves the highest efficiency.

    With W(P) a bound on the WSR at the power P, a range has at most W(b). It also has at most W(a) P / a, since turning
    a solution down costs its rates no more than in proportion. The efficiency is highest where the two meet.
    """
    instance, criterion = network.instance, network.criterion
    whole, argument = most_wsr(network)
    most = SLACK * float(instance.p_rrh.sum())
    least = min(power_floor(network)[0], most)
    # The floor counts the centre's power too, so it limits what is consumed and not the ranges.
    bounds = {0.0: (0.0, argument), most: (whole, argument)}

    def highest(low: float, high: float) -> float:
        wsr = min(bounds[high][0], whole)
        needed = low * max(wsr / bounds[low][0], 1.0) if bounds[low][0] else low
        return float(criterion.value(np.array([wsr]), np.ones(1), max(min(needed, high), least)))

    ranges = [(0.0, most)]
    while len(ranges) < RANGES:
        low, high = max(ranges, key=lambda ends: highest(*ends))
        if high <= NARROW * max(low, least):
            break
        middle = float(np.sqrt(low * high)) if low else min(high / 8, max(criterion.idle_power, least))
        bounds[middle] = most_wsr(Network.of(_at_one_site(instance, middle), subproblems=False))
        ranges.remove((low, high))
        ranges += [(low, middle), (middle, high)]
    low, high = max(ranges, key=lambda ends: highest(*ends))
    return highest(low, high) * (1 + 100 * ROUNDING), min(bounds[high], (whole, argument))[1]
