"""The proof that the EUs' demands or the minimum rates cannot be met, in words."""

import math
from typing import NamedTuple

import numpy as np

from cranbench.problems.audit import LN2
from cranbench.problems.explanations import service_name
from cranbench.problems.instance import Instance, as_true
from cranbench.problems.network import Network, reach, rf_demands
from cranbench.solvers.bounds import checker
from cranbench.solvers.bounds.energy import bracket
from cranbench.solvers.bounds.fairness import ACCEPTED, RateTests


class Proof(NamedTuple):
    argument: str
    message: str


def _out_of_reach(network: Network) -> str | None:
    """An EU's RF input is at most (Σ_n √p_n ‖F_qn‖₂)², were all the power its own."""
    instance = network.instance
    assert instance.F is not None
    assert instance.e_min is not None
    asks, (needed, accepted) = np.flatnonzero(instance.e_min > 0), rf_demands(instance)
    amplitude = np.sqrt(instance.p_rrh) * network.allowed.any(axis=0)
    most = (reach(instance.F[asks], network.antennas) @ amplitude) ** 2
    share = checker.SLACK * most / accepted
    worst = int(np.argmin(share))
    if share[worst] >= 1:
        return None
    asked = instance.e_min[asks[worst]]
    if asked >= instance.harvester[0]:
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


def _unfed(network: Network) -> str | None:
    if not len(network.F):
        return None
    if not (network.F * np.repeat(network.allowed.any(axis=0), network.antennas)).any(axis=(1, 2)).all():
        return _out_of_reach(network)
    found = bracket(network, 1.0)
    if found.reached >= 1:
        return None
    lone = _out_of_reach(network)
    if found.at_most >= 1:
        return lone
    share = f"at most {_rounded_up(found.at_most)} of every EU's RF demand can be met at once"
    return f"{lone}; {share}" if lone else f"{share}, and {100 * found.reached:.4g}% is within reach"


def unmet_minima(network: Network) -> Proof | None:
    """Why no solution meets the minimum rates on the network's channels, if that is proved."""
    if not network.min_rates.any():
        return None
    fair, asked = network.for_minima(), network.min_rates
    level = asked.max() / (fair.weights.max() or 1.0)
    tests = RateTests(fair, level)
    hopeless = ACCEPTED * asked > tests.alone
    if np.any(hopeless):
        j = np.argmax(hopeless)
        most = f"even alone it can get at most {tests.alone[j] / LN2:.5g}"
        return Proof(checker.NO_INTERFERENCE, f"{service_name(j)} needs {asked[j] / LN2:.5g} bit/s/Hz, and {most}")
    if not (argument := tests.refutation(ACCEPTED * asked)):
        return None
    share = _rounded_up(min(tests.highest_level()[0] / level, ACCEPTED))
    return Proof(argument, f"at most {share} of every minimum rate can be delivered at once, as proved by {argument}")


def refutation(instance: Instance) -> Proof | None:
    """Why the audit accepts no solution, if that is proved.

    It accepts minimum rates that are met on either the estimated or the true channels, so both need a proof.
    """
    if not (instance.n_eus or instance.has_minima):
        return None
    network = Network.of(instance, subproblems=False)
    if message := _unfed(network):
        return Proof(checker.ENERGY, message)
    proof = unmet_minima(network)
    if proof is None or instance.H_true is None:
        return proof
    true = unmet_minima(Network.of(as_true(instance), subproblems=False))
    return true and Proof(true.argument, f"on H, {proof.message}; and on H_true, {true.message}")
