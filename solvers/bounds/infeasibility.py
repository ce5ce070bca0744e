"""The proof that the EUs cannot be fed, in words."""

import math

import numpy as np

from cranbench.problems.network import Network, reach, rf_demands
from cranbench.solvers.bounds import checker
from cranbench.solvers.bounds.energy import bracket


def _out_of_reach(network: Network) -> str | None:
    """An EU's RF input is at most (Σ_n √p_n ‖F_qn‖₂)², were all the power its own."""
    instance = network.instance
    assert instance.F is not None and instance.e_min is not None
    asks, (needed, accepted) = np.flatnonzero(instance.e_min > 0), rf_demands(instance)
    amplitude = np.sqrt(instance.p_rrh) * network.allowed.any(axis=0)
    most = (reach(instance.F[asks], network.antennas) @ amplitude) ** 2
    share = checker.SLACK * most / accepted
    if share[worst := int(np.argmin(share))] >= 1:
        return None
    if (asked := instance.e_min[asks[worst]]) >= instance.harvester[0]:
        return (
            f"EU {asks[worst] + 1} asks for {1e3 * asked:.4g} mW, but its harvester"
            f" saturates at {1e3 * instance.harvester[0]:.4g} mW"
        )
    shortfall = -10 * math.log10(share[worst]) if share[worst] else math.inf
    return (
        f"EU {asks[worst] + 1} needs {1e3 * needed[worst]:.5g} mW of RF input and can receive at most"
        f" {1e3 * most[worst]:.3g} mW: a shortfall of {shortfall:.1f} dB"
        f" ({np.sum(share < 1)} of {len(share)} EUs are out of reach)"
    )


def _rounded_up(share: float) -> str:
    """In per cent, to four digits or as many as tell it from 100."""
    if not share:
        return "0%"
    unit = 10.0 ** min(math.floor(math.log10(share)) - 3, math.floor(math.log10(1 - share)))
    return f"{100 * math.ceil(share / unit) * unit:.12g}%"


def infeasibility_proof(network: Network) -> str | None:
    """Why the audit accepts no solution, if that is proved."""
    if not len(network.F):
        return None
    if not (network.F * np.repeat(network.allowed.any(axis=0), network.antennas)).any(axis=(1, 2)).all():
        return _out_of_reach(network)
    if (found := bracket(network, 1.0)).reached >= 1:
        return None
    lone = _out_of_reach(network)
    if found.at_most >= 1:
        return lone
    share = f"at most {_rounded_up(found.at_most)} of every EU's RF demand can be met at once"
    return f"{lone}; {share}" if lone else f"{share}, and {100 * found.reached:.4g}% is within reach"
