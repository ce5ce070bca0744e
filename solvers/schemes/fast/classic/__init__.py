"""Where every IU has its own message and only power binds, the dual uplink is the whole problem.

Its other modules are compiled, and are imported only when they are to run.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.network import Network, Point
from cranbench.solvers.schemes import zero_forcing
from cranbench.solvers.schemes.fast.classic.options import Options
from cranbench.solvers.schemes.unicast import Unicast

if TYPE_CHECKING:
    from cranbench.solvers.schemes.fast.classic.design import Designed


def sum_rate(link: Unicast, options: Options, tol: float, expired: Callable[[], bool]) -> "Designed":
    """For each draw: the usual start, and others where that is in doubt."""
    from cranbench.solvers.schemes.fast.classic import design, links, starts

    if link.only_powers:
        return design.Designed.finished(*links.design(link, options))
    found = design.UnicastDesign(link, options).optimise(tol, expired)
    unclear = np.flatnonzero(~found.progress["clear"] | found.progress["unconfirmed"])
    if len(unclear):
        starts.step_cautiously(link, found, options, tol, expired)
        starts.align(link, found, options, tol, expired)
        if (forced := zero_forcing.plain(link.only(unclear))) is not None:
            other = design.Designed.finished(forced, link.only(unclear).receive(forced).wsr)
            other.balanced[:] = found.balanced[unclear]
            found.keep_better(unclear, other)
    # Fewer streams can pay where the IUs crowd each other, or where some count for less.
    if link.H.shape[2] > 1 and len(link.clusters) == 1 and (len(unclear) or np.ptp(link.weights)):
        starts.greedy(link, found, options, tol, expired)
    return found


def restarts(
    network: Network, count: int, tol: float, expired: Callable[[], bool], rng: np.random.Generator
) -> Iterator[Point]:
    """The points that beat all before them, from `count` random starts, each with its aligning ones."""
    from cranbench.solvers.schemes.fast.classic import starts

    link, options = Unicast.of(network), Options()
    found = sum_rate(link, options, tol, expired)
    for _ in range(count):
        before = np.fmax(found.wsr[0], 0.0)
        starts.restart(link, found, options, tol, expired, rng)
        starts.align(link, found, options, tol, expired, int(rng.integers(2**32)))
        if found.wsr[0] > before:
            yield link.point(found.beams)


def least_power_beams(link: Unicast, tol: float) -> tuple[Array, Array]:
    """For each draw, and whether they are its optimum."""
    from cranbench.solvers.schemes.fast.classic import least_power

    return least_power.design(link, tol)
