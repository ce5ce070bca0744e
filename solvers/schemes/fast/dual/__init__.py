"""Where every IU has its own message and only power binds, the dual uplink is the whole problem.

Its other modules are compiled, and are imported only when they are to run.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.network import Network, Point
from cranbench.solvers.schemes import zero_forcing
from cranbench.solvers.schemes.unicast import Unicast

if TYPE_CHECKING:
    from cranbench.solvers.schemes.fast.dual.design import Designed


def sum_rate(link: Unicast, tol: float, expired: Callable[[], bool]) -> "Designed":
    """For each draw: the usual start, then any trials, and never less than zero-forcing."""
    from cranbench.solvers.schemes.fast.dual import design, trials

    found = design.UnicastDesign(link).optimise(tol, expired)
    if np.count_nonzero(found.progress["clear"]) < len(link.H):
        trials.step_cautiously(link, found, tol, expired)
        trials.align(link, found, tol, expired)
    if np.count_nonzero(found.progress["forced"] <= found.wsr) < len(link.H):
        _at_least_zero_forcing(link, found)
    return found


def _at_least_zero_forcing(link: Unicast, found: "Designed") -> None:
    doubted = np.flatnonzero(~(zero_forcing.plain_ceiling(link) <= found.wsr))
    forced = zero_forcing.plain(link.only(doubted)) if len(doubted) else None
    if forced is not None:
        wsr = link.only(doubted).receive(forced).wsr
        better = wsr > np.fmax(found.wsr[doubted], -1.0)
        found.beams[doubted[better]] = forced[better]
        found.wsr[doubted[better]] = wsr[better]


def restarts(
    network: Network, count: int, tol: float, expired: Callable[[], bool], rng: np.random.Generator
) -> Iterator[Point]:
    """The points that beat all before them, from `count` more starts and their trials."""
    from cranbench.solvers.schemes.fast.dual import trials

    link = Unicast.of(network)
    found = sum_rate(link, tol, expired)
    for _ in range(count):
        before = np.fmax(found.wsr[0], 0.0)
        trials.restart(link, found, tol, expired, rng)
        trials.align(link, found, tol, expired, int(rng.integers(2**32)))
        if found.wsr[0] > before:
            yield link.point(found.beams)


def least_power_beams(link: Unicast, tol: float) -> tuple[Array, Array]:
    """For each draw, and whether they are its optimum."""
    from cranbench.solvers.schemes.fast.dual import least_power

    return least_power.design(link, tol)
