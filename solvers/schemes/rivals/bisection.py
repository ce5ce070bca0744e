"""Unicast by second-order cone programmes: max-min by bisection over them, and the least power by a single one.

A beam's phase is free, so what its IU hears can be taken as real. An SINR of γ is then the cone
√γ ‖(what the IU hears of the other beams, 1)‖ ≤ what it hears of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cranbench.problems.arrays import Array, squared
from cranbench.problems.network import Network
from cranbench.solvers.schemes.interface import Run
from cranbench.solvers.schemes.rivals.conic import Bracket, ConicRival, Links


def _cones(network: Network, links: Links, slopes: Any, unit: float = 1.0) -> tuple[Any, Any, list[Any]]:
    """The beams in this `unit` of amplitude, each RRH's norm, and the rules for SINRs of 1 / `slopes`²."""
    import cvxpy as cp

    users, rrhs = len(links.channel), network.allowed.shape[1]
    allowed = network.per_antenna(network.allowed[links.services])[..., 0].T
    beams = cp.Variable(allowed.shape, complex=True)
    # Each IU's row has unit length, so that the engine sees the same numbers whatever the SNR.
    lengths = np.linalg.norm(links.channel, axis=1, keepdims=True)
    heard = links.channel / lengths @ beams
    own = heard[np.arange(users), np.arange(users)]
    others = cp.multiply(heard, links.disturbs)
    disturbance = cp.hstack([cp.real(others), cp.imag(others), 1 / (unit * lengths)])
    blocks = cp.reshape(cp.hstack([cp.real(beams), cp.imag(beams)]), (rrhs, -1), order="C")
    rules: list[Any] = [cp.SOC(cp.multiply(slopes, cp.real(own)), disturbance, axis=1)]
    if not allowed.all():
        rules.append(beams[~allowed] == 0)
    return beams, cp.norm(blocks, axis=1), rules


@dataclass(frozen=True)
class Bisection(ConicRival):
    """The exact max-min rate or least power, by cone programmes in CVXPY.

    It covers unicast to IUs of one antenna, with unlimited fronthaul and no EUs. By max-min, it bisects over the least
    common share of the RRHs' budgets that reaches a level.
    """

    name: ClassVar[str] = "bisection"
    covers = frozenset({"min_rates", "max-min", "power"})

    def beams(self, run: Run, links: Links) -> Iterator[Array]:
        import cvxpy as cp

        network = run.network
        share, slopes = cp.Variable(), cp.Parameter(len(links.channel), nonneg=True)
        beams, norms, rules = _cones(network, links, slopes)
        program = cp.Problem(cp.Minimize(share), [rules[0], norms <= share, *rules[1:]])
        bracket = Bracket(0.0, links.highest, run.tol)
        for level in bracket:
            slopes.value = links.sinrs(level) ** -0.5
            reached = self.within_budgets(run, program)
            bracket.reached(level, reached)
            if reached:
                yield beams.value.T * network.per_antenna(network.allowed[links.services])[..., 0]
        self.require_answer(bracket)

    def cheapest_beams(self, run: Run) -> Iterator[Array]:
        import cvxpy as cp

        network, links = run.network, Links(run.network)
        sinrs, amplitudes = links.sinrs(0.0), np.sqrt(network.instance.p_rrh)
        # The least power may be a minute share of the budgets, so the unit is what the IUs would need alone.
        unit = min(float(np.sqrt(np.sum(sinrs / squared(links.channel, 1)))), 1.0)
        beams, norms, rules = _cones(network, links, sinrs**-0.5, unit)
        cost = cp.norm(cp.multiply(amplitudes / amplitudes.max(), norms))
        self.require_solved(run, cp.Problem(cp.Minimize(cost), [*rules, unit * norms <= 1]))
        found = np.zeros((len(network.weights), len(beams.value)), complex)
        found[links.services] = unit * beams.value.T
        yield found * network.per_antenna(network.allowed * amplitudes)[..., 0]
