"""The first stage: the networks whose optimum, or as a rule something near it, takes no choices."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import squared
from cranbench.problems.criteria import RateTerm
from cranbench.problems.instance import Instance, beam_shapes
from cranbench.problems.network import Network, Point
from cranbench.solvers.bounds import least_power
from cranbench.solvers.bounds.balancing import balance
from cranbench.solvers.bounds.demands import cheapest_scaling
from cranbench.solvers.bounds.fairness import is_exact
from cranbench.solvers.schemes.fast import classic
from cranbench.solvers.schemes.fast.classic.options import Options
from cranbench.solvers.schemes.fast.work import broadcast_may_pay
from cranbench.solvers.schemes.unicast import Unicast, is_classic

MARGIN = 1e-7
"""Asked on top of each demand, as room for the tolerance of a linear programme."""


class FirstStage(NamedTuple):
    """A feasible `point`, if there is one, and whether the later stages have nothing to add to it."""

    point: Point | None = None
    final: bool = False


def has_plain_minima(instance: Instance) -> bool:
    """Whether all that it asks is the least power for unicast to IUs of one antenna, from any RRH."""
    criterion = instance.objective
    if criterion.rate_term is not RateTerm.NONE or not instance.allowed[instance.min_rates > 0].all():
        return False
    return instance.features == {criterion.name, "min_rates"}


def _from_relaxation(network: Network, tol: float, expired: Callable[[], bool]) -> FirstStage:
    """Beams from the covariances of the least power. They are final if they cost no more than those."""
    minima, energy = network.min_rates * (1 + MARGIN), np.full(len(network.F), 1 + MARGIN)
    relaxed = least_power.relax(network, minima, energy, 1.0, expired)
    beams = cheapest_scaling(network, relaxed.constraints, least_power.strongest_beams(relaxed))
    if beams is None:
        return FirstStage()
    arrays = {key: np.zeros(shape, complex) for key, shape in beam_shapes(network.instance).items()}
    arrays["V"][:, :, 0] = beams / np.sqrt(network.instance.p_rrh).repeat(network.antennas)
    return FirstStage(Point(**arrays), squared(beams) <= relaxed.floor * (1 + 5 * tol))


def _least_power(network: Network, tol: float, expired: Callable[[], bool]) -> FirstStage:
    if has_plain_minima(network.instance):
        link = Unicast.of(network)
        beams, settled = classic.least_power_beams(link, tol)
        if settled[0]:
            return FirstStage(link.point(beams), final=True)
    if not network.min_rates.any() or (network.unlimited and network.H.shape[1] == 1):
        return _from_relaxation(network, tol, expired)
    return FirstStage()


def solve(network: Network, options: Options, tol: float, expired: Callable[[], bool]) -> FirstStage:
    if network.criterion.rate_term is RateTerm.NONE:
        return _least_power(network, tol, expired)
    if network.criterion.rate_term is RateTerm.LEVEL and is_exact(network):
        fair = balance(network, tol, for_beams=True)
        point = Point(fair.V) if fair.reached >= 0 else None
        return FirstStage(point, fair.at_most <= fair.reached * (1 + 10 * tol))
    if is_classic(network.instance):
        link = Unicast.of(network)
        found = classic.sum_rate(link, options, tol, expired)
        point = link.point(found.beams) if found.wsr[0] >= 0 else None
        return FirstStage(point, found.balanced[0] and not broadcast_may_pay(network))
    return FirstStage()
