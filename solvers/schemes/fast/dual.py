"""The first stage: where every IU has its own message and only power binds, the dual uplink is the whole problem."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cranbench.problems.network import Network, Point
from cranbench.solvers.bounds.balancing import balance
from cranbench.solvers.bounds.fairness import is_exact
from cranbench.solvers.schemes import zero_forcing
from cranbench.solvers.schemes.fast.work import broadcast_may_pay
from cranbench.solvers.schemes.unicast import Unicast, is_classic

if TYPE_CHECKING:
    from cranbench.solvers.schemes.fast.beams.unicast import Designed


class Answer(NamedTuple):
    """A feasible `point`, if there is one, and whether the later stages have nothing to add to it."""

    point: Point | None = None
    final: bool = False


def sum_rate(
    link: Unicast, tol: float, expired: Callable[[], bool], rng: np.random.Generator | None = None
) -> "Designed":
    """For each draw. From the usual start, and not from `rng`, it is never below zero-forcing."""
    from cranbench.solvers.schemes.fast.beams.unicast import UnicastDesign

    found = UnicastDesign(link, rng).optimise(tol, expired)
    if rng is not None:
        return found
    # At one site and with a stream for every antenna of an IU, the very start is as good as zero-forcing.
    proved = link.rrhs == 1 and link.streams == link.H.shape[2]
    doubted = np.flatnonzero(np.isnan(found.wsr) if proved else ~(zero_forcing.plain_ceiling(link) <= found.wsr))
    if len(doubted) and (forced := zero_forcing.plain(link.only(doubted))) is not None:
        wsr = link.only(doubted).receive(forced).wsr
        better = wsr > np.fmax(found.wsr[doubted], -1.0)
        found.beams[doubted[better]], found.wsr[doubted[better]] = forced[better], wsr[better]
    return found


def solve(network: Network, tol: float, expired: Callable[[], bool]) -> Answer:
    if network.max_min and is_exact(network):
        found = balance(network, tol, for_beams=True)
        point = Point(found.V) if found.reached >= 0 else None
        return Answer(point, found.at_most <= found.reached * (1 + 10 * tol))
    if is_classic(network.instance):
        link = Unicast.of(network)
        beams, (wsr,), (balanced,) = sum_rate(link, tol, expired)
        point = link.point(beams) if wsr >= 0 else None
        return Answer(point, balanced and not broadcast_may_pay(network))
    return Answer()
