"""Seeded networks for the criteria power, efficiency and proportional."""

from dataclasses import replace

import numpy as np

import cranbench as cb
from tests.support import gaussian, unicast


def with_budgets(seed):
    """Unicast from several RRHs by the least power, with minima up to 0.97 of what their budgets allow."""
    rng = np.random.default_rng(seed)
    rrhs, antennas = rng.integers(1, 7), rng.integers(1, 5)
    ius = min(rng.integers(1, rrhs * antennas + 3), 12)
    H = gaussian(rng, ius, 1, rrhs * antennas) * np.repeat(10 ** rng.uniform(-1.5, 0, (ius, 1, rrhs)), antennas, 2)
    H *= 10 ** rng.uniform(-1, 1.5)
    keys = {"p_rrh": rng.uniform(0.3, 3, rrhs), "weights": [0, *rng.uniform(0.5, 2, ius)]}
    fair = unicast(H, rrh_antennas=antennas, criterion="max-min", **keys)
    level = cb.solve(fair, scheme="fast").utility
    return replace(fair, criterion="power", min_rates=rng.choice([0.1, 0.5, 0.8, 0.97]) * level * fair.weights)


def with_eus(seed):
    """One site by the least power."""
    rng = np.random.default_rng(seed)
    antennas = rng.integers(2, 9)
    ius, eus = rng.integers(1, antennas + 1), rng.integers(1, 5)
    H = gaussian(rng, ius, 1, antennas)
    keys = {"noise_access": 10 ** rng.uniform(-3, 0), "min_rates": rng.uniform(0.3, 3)}
    keys |= {"F": 0.05 * gaussian(rng, eus, rng.integers(1, 3), antennas), "e_min": 10 ** rng.uniform(-4, -2.3, eus)}
    return unicast(H, p_rrh=1e3, criterion="power", **keys)


def one_site(seed, criterion):
    """Up to five IUs, from -5 to 35 dB."""
    rng = np.random.default_rng(seed)
    ius, antennas = rng.integers(1, 6), rng.integers(1, 7)
    H = gaussian(rng, ius, 1, antennas) * 10 ** rng.uniform(-1, 0, (ius, 1, 1))
    budget = 10 ** rng.uniform(-0.5, 3.5)
    keys = {"weights": [0, *rng.uniform(0.5, 2, ius) ** (seed % 2)]}
    keys |= {"circuit_power": budget * 10 ** rng.uniform(-3, 0.5), "amplifier_efficiency": rng.uniform(0.3, 1)}
    return unicast(H, p_rrh=budget, criterion=criterion, **keys)


def posed(instance, criterion, rates):
    """By that criterion. For the power, it asks 0.7 of the `rates` that some solution delivers."""
    if criterion == "power":
        return replace(instance, criterion=criterion, min_rates=0.7 * rates * (rates > 1e-3))
    return replace(instance, criterion=criterion, circuit_power=0.1 * instance.p_rrh.sum())
