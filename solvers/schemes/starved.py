"""Serve the services that a solution starves, where the criterion needs every one.

A service gets nothing if it has no beam, or if one of its RRHs has no fronthaul. Neither SCA nor an ascent on fixed
clusters can mend that. On a single RRH and at a low power, it can always get something of what the demands leave.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from cranbench.problems.arrays import Array, squared
from cranbench.problems.audit import LN2, Audit
from cranbench.problems.network import Network, Point
from cranbench.solvers.bounds.ceilings import lone_fronthaul_rates
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.interface import Run

STARVED = 1e-6
"""The share of the highest rate below which a service, or an RRH's fronthaul, has none."""
AMPLITUDES = (0.3, 0.03)
"""Of the new beams, in turn. The fainter disturb less, but take more steps to grow."""
UNFED = (0.1, 1.0)
"""The share of its lone rate that an RRH without fronthaul is expected to get, in turn."""


def starved(network: Network, scored: Audit) -> Array:
    """The numbers of such services."""
    return np.flatnonzero(network.required & (scored.rates <= STARVED * scored.air_rates.max()))


def _with_new_beams(run: Run, network: Network, point: Point, scored: Audit, amplitude: float, share: float) -> Point:
    """Each starved service moves to the RRH that promises it most, which gets a fronthaul beam if it has none."""
    fresh, V = network.random_point(run.rng), point.V.copy()
    U = None if point.U is None else point.U.copy()
    rates = LN2 * scored.fronthaul_rates
    unfed = rates <= STARVED * LN2 * scored.air_rates.max()
    expected = np.where(unfed, share * lone_fronthaul_rates(network), rates)
    for j in starved(network, scored):
        weakest = network.link_gains()[(network.groups == j) | (j == 0)].min(axis=0)
        n = np.argmax(np.where(network.allowed[j], np.minimum(np.log1p(weakest), expected), -1.0))
        V[j] = fresh.V[j] * network.per_antenna(np.arange(len(rates)) == n)
        V[j] *= amplitude / np.sqrt(squared(V[j]))
        if U is not None and fresh.U is not None and unfed[n]:
            U[n] = amplitude * fresh.U[n] / np.sqrt(squared(fresh.U[n]))
    return network.within_budgets(Point(V, U))


def revivals(run: Run, network: Network, point: Point) -> Iterator[Point]:
    """Points near `point` that meet the demands and starve nobody, each on other clusters; if it starves anybody."""
    scored = run.offer(point)
    if not len(starved(network, scored)):
        return
    found: set[bytes] = set()
    for share, amplitude in product(UNFED, AMPLITUDES):
        moved = _with_new_beams(run, network, point, scored, amplitude, share)
        clusters = network.block_powers(moved.V) > 0
        if clusters.tobytes() in found:
            continue
        supplied = stages.restore(run, network, moved, clusters)
        met = supplied and stages.reach_minima(run, network, supplied, clusters)
        if met and run.merit(run.offer(met)) > 0:
            found.add(clusters.tobytes())
            yield met


def silence(point: Point) -> Point:
    """From there, every required service gets a single RRH."""
    return Point(0 * point.V, None if point.U is None else 0 * point.U)
