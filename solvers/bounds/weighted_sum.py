"""An upper bound on the WSR. Each argument gives cuts on the service rates, and a small linear programme mixes them."""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.audit import LN2
from cranbench.problems.delivery import maximise
from cranbench.problems.network import Network
from cranbench.solvers.bounds import checker, multicast, uplink
from cranbench.solvers.bounds.ceilings import Air
from cranbench.solvers.bounds.checker import (
    ENERGY,
    FRONTHAUL,
    NO_INTERFERENCE,
    SUM_CAPACITY,
    WORTH_NAMING,
    Corners,
    Cut,
)
from cranbench.solvers.bounds.fairness import ACCEPTED
from cranbench.solvers.bounds.fronthaul import Demands

MAX_ROUNDS = 40
"""Of splitting ranges of rates."""


def _mixed(weights: Array, floors: Array, cuts: list[Cut], corners: Corners) -> tuple[float, Array]:
    """The checked bound for rates of at least `floors`, and how much of each corner the best mix uses."""
    # A floor is a cut with its signs turned.
    cuts = cuts + [Cut(-row, -floor) for row, floor in zip(np.eye(len(floors)), floors, strict=True) if floor]
    free = np.zeros(len(corners.supply))
    nothing = np.zeros(len(corners.rate))
    alone = [checker.combine(weights, [], np.zeros(0), corners, free)]
    for cut in cuts:
        if np.all(cut.weights[weights > 0] > 0):
            share = (weights[weights > 0] / cut.weights[weights > 0]).max(keepdims=True)
            alone.append(checker.combine(weights, [cut], share, corners, free))
    unit = min(alone)
    if not unit > 0:
        return unit, nothing
    limits = np.array([*(cut.limit for cut in cuts), *corners.supply])
    # Rows and gain are scaled to about 1, where the engine's tolerances mean something.
    scales = np.where((limits != 0) & (limits < np.inf), np.abs(limits), 1.0)
    usage = np.vstack([*(cut.weights[corners.service] * corners.rate for cut in cuts), corners.takes])
    rows = np.vstack([usage / scales[:, None], corners.service == np.arange(len(weights))[:, None]])
    gain = weights[corners.service] * corners.rate / unit
    right = np.append(limits / scales, np.ones(len(weights)))
    try:
        mix, duals = maximise(gain, rows, right, nothing, nothing + np.inf)
    except ArithmeticError:
        return unit, nothing
    shares, prices = np.split(np.maximum(duals[: len(usage)], 0.0) * unit / scales, [len(cuts)])
    return min(unit, checker.combine(weights, cuts, shares, corners, prices)), mix


def _refined(weights: Array, floors: Array, cuts: list[Cut], demands: Demands) -> Corners:
    """Split the ranges that the best mix uses, until those are narrow."""
    for _ in range(MAX_ROUNDS):
        corners = demands.corners()
        used = np.flatnonzero(_mixed(weights, floors, cuts, corners)[1])
        if not sum(demands.split(corners.service[at], corners.rate[at], bool(at % 2)) for at in used):
            break
    return demands.corners()


def most_wsr(network: Network) -> tuple[float, str]:
    """In bit/s/Hz, by the instance's own weights, with its argument."""
    air, services = Air(network), np.flatnonzero(network.weights)
    most = np.array([air.most(j) for j in services.tolist()])
    alone = Corners(services, most, takes=np.zeros((0, len(services))), supply=np.zeros(0))
    weights, heard = np.zeros(len(network.weights)), services[alone.rate > 0]
    weights[heard] = network.instance.weights[heard]
    if not (heaviest := weights.max()):
        return 0.0, NO_INTERFERENCE
    weights /= heaviest
    floors = ACCEPTED * network.min_rates * (weights > 0)
    cuts = {SUM_CAPACITY: uplink.cuts(network, weights)}
    enough = _mixed(weights, floors, cuts[SUM_CAPACITY], alone)[0]
    cuts[NO_INTERFERENCE], cuts[ENERGY] = multicast.without_interference(network, weights, enough, floors)
    named, limited = [name for name in (NO_INTERFERENCE, SUM_CAPACITY, ENERGY) if cuts[name]], alone
    if not network.unlimited:
        every = [cut for name in named for cut in cuts[name]]
        limited = _refined(weights, floors, every, Demands(network, air))
        named.append(FRONTHAUL)

    def proved(arguments: list[str]) -> float:
        chosen = [cut for name in arguments for cut in cuts.get(name, [])]
        return _mixed(weights, floors, chosen, limited if FRONTHAUL in arguments else alone)[0]

    least = proved(named)
    for name in named[::-1]:
        rest = [other for other in named if other != name]
        if proved(rest) <= least * (1 + WORTH_NAMING):
            named = rest
    # The cut with the demands is one without interference too, and so is a service's rate alone.
    if not named or (ENERGY in named and NO_INTERFERENCE not in named):
        named.insert(0, NO_INTERFERENCE)
    return float(max(least, 0.0) * heaviest / LN2), " + ".join(named)
