"""Metrics of your own. Add them to any study with `--metrics my_metrics.py`."""

import numpy as np

import cranbench as cb


def metrics(instance: cb.Instance, solution: cb.Solution, audit: cb.Audit) -> dict[str, float]:
    antenna_powers = (np.abs(solution.V) ** 2).sum(axis=(0, 2))
    return {
        "peak_power": antenna_powers.max(),
        "active_rrhs": audit.carried.any(axis=0).sum(),
        "least_rate": audit.rates[1:].min(),
    }
