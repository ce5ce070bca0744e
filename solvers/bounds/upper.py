"""An upper bound on the WSR of any instance. Each argument gives cuts on the service rates, and a small linear
programme mixes them."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.audit import LN2
from cranbench.problems.delivery import load_engine, maximise
from cranbench.problems.instance import Instance
from cranbench.problems.network import Network
from cranbench.solvers.bounds import checker, multicast, uplink
from cranbench.solvers.bounds.ceilings import Air
from cranbench.solvers.bounds.checker import Corners, Cut
from cranbench.solvers.bounds.fronthaul import Demands
from cranbench.solvers.bounds.infeasibility import infeasibility_proof
from cranbench.solvers.common.threads import single_thread

NO_INTERFERENCE, SUM_CAPACITY, FRONTHAUL, ENERGY = "no interference", "sum capacity", "fronthaul", "energy"
MAX_ROUNDS = 40
"""Of splitting ranges of rates."""
WORTH_NAMING = 1e-3
"""An argument is named if the bound would be higher by this share without it."""


@dataclass(frozen=True, kw_only=True)
class Bound:
    """What no solution that the audit accepts can exceed.

    Attributes:
        upper_bound: on the WSR, in bit/s/Hz; 0 if there is no solution at all.
        argument: `no interference`, `sum capacity`, `fronthaul` or `energy`, or several joined by ` + `.
        infeasible: whether it is proved that there is no solution. `message` then says why.
    """

    upper_bound: float
    argument: str
    infeasible: bool = False
    message: str = ""
    seconds: float

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        names = ("upper_bound", "argument", "message", "seconds")
        return {"status": "infeasible" if self.infeasible else "proved"} | {name: getattr(self, name) for name in names}


def _sum_capacities(network: Network, weights: Array) -> list[Cut]:
    """A cut for all groups, and one for each set of them that have the same RRHs, as a cell's users do.

    A group counts by its weakest IU. That IU also decodes the broadcast, so one group's message may include it.
    """
    groups, allowed = (np.flatnonzero(weights[1:]) + 1).tolist(), network.allowed
    sets: dict[bytes, list[int]] = {}
    for j in groups:
        sets.setdefault(allowed[j].tobytes(), []).append(j)
    strength, cuts = np.sqrt(network.link_gains()), []
    every: list[list[int]] = [groups, *sets.values()] if len(sets) > 1 else [groups]
    for members in (each for each in every if len(each) > 1):
        used, own = allowed[members].any(axis=0), weights[members]
        if folded := weights[0] > 0 and (len(members) == len(groups) or not (allowed[0] & ~used).any()):
            used, own[own.argmax()] = used | allowed[0], max(own.max(), weights[0])
        users = [np.argmin(np.where(network.groups == j, strength @ used, np.inf)) for j in members]
        channels = network.H[users][:, :, np.repeat(used, network.antennas)]
        own, limit = uplink.sum_capacity(channels, own, int(used.sum()))
        if limit is not None:
            cuts.append(cut := Cut(np.zeros(len(weights)), limit))
            cut.weights[members], cut.weights[0] = own, folded * own.max()
    return cuts


def _mixed(weights: Array, cuts: list[Cut], corners: Corners) -> tuple[float, Array]:
    """The checked bound, and how much of each corner the best mix uses."""
    free, nothing = np.zeros(len(corners.supply)), np.zeros(len(corners.rate))
    alone = [checker.combine(weights, [], np.zeros(0), corners, free)]
    for cut in cuts:
        if cut.weights[weights > 0].all():
            share = (weights[weights > 0] / cut.weights[weights > 0]).max(keepdims=True)
            alone.append(checker.combine(weights, [cut], share, corners, free))
    if not (unit := min(alone)) > 0:
        return unit, nothing
    limits = np.array([*(cut.limit for cut in cuts), *corners.supply])
    # Rows and gain are scaled to about 1, where the engine's tolerances mean something.
    scales = np.where((limits > 0) & (limits < np.inf), limits, 1.0)
    usage = np.vstack([*(cut.weights[corners.service] * corners.rate for cut in cuts), corners.takes])
    rows = np.vstack([usage / scales[:, None], corners.service == np.arange(len(weights))[:, None]])
    gain, right = weights[corners.service] * corners.rate / unit, np.append(limits / scales, np.ones(len(weights)))
    try:
        mix, duals = maximise(gain, rows, right, nothing, nothing + np.inf)
    except ArithmeticError:
        return unit, nothing
    shares, prices = np.split(np.maximum(duals[: len(usage)], 0.0) * unit / scales, [len(cuts)])
    return min(unit, checker.combine(weights, cuts, shares, corners, prices)), mix


def _refined(weights: Array, cuts: list[Cut], demands: Demands) -> Corners:
    """Split the ranges that the best mix uses, until those are narrow."""
    for _ in range(MAX_ROUNDS):
        corners = demands.corners()
        used = np.flatnonzero(_mixed(weights, cuts, corners)[1])
        if not sum(demands.split(corners.service[at], corners.rate[at], bool(at % 2)) for at in used):
            break
    return demands.corners()


def upper_bound(network: Network) -> tuple[float, str]:
    """The bound in bit/s/Hz, by the instance's own weights, and its argument."""
    air, services = Air(network), np.flatnonzero(network.weights)
    alone = Corners(
        services, np.array([air.most(j) for j in services.tolist()]), np.zeros((0, len(services))), np.zeros(0)
    )
    weights, heard = np.zeros(len(network.weights)), services[alone.rate > 0]
    weights[heard] = network.instance.weights[heard]
    if not (heaviest := weights.max()):
        return 0.0, NO_INTERFERENCE
    weights /= heaviest
    cuts = {SUM_CAPACITY: _sum_capacities(network, weights)}
    enough = _mixed(weights, cuts[SUM_CAPACITY], alone)[0]
    cuts[NO_INTERFERENCE], cuts[ENERGY] = multicast.without_interference(network, weights, enough)
    named, limited = [name for name in (NO_INTERFERENCE, SUM_CAPACITY, ENERGY) if cuts[name]], alone
    if not network.unlimited:
        limited = _refined(weights, [cut for name in named for cut in cuts[name]], Demands(network, air))
        named.append(FRONTHAUL)

    def proved(arguments: list[str]) -> float:
        chosen = [cut for name in arguments for cut in cuts.get(name, [])]
        return _mixed(weights, chosen, limited if FRONTHAUL in arguments else alone)[0]

    least = proved(named)
    for name in named[::-1]:
        if proved(rest := [other for other in named if other != name]) <= least * (1 + WORTH_NAMING):
            named = rest
    # The cut with the demands is one without interference too, and so is a service's rate alone.
    if not named or (ENERGY in named and NO_INTERFERENCE not in named):
        named.insert(0, NO_INTERFERENCE)
    return float(max(least, 0.0) * heaviest / LN2), " + ".join(named)


def bound(instance: Instance) -> Bound:
    """Prove an upper bound on the weighted sum rate of every solution that the audit accepts, at any size."""
    load_engine()
    with single_thread():
        begun = time.perf_counter()
        network = Network.of(instance, subproblems=False)
        proof = infeasibility_proof(network)
        most, argument = (0.0, ENERGY) if proof else upper_bound(network)
        seconds = time.perf_counter() - begun
    return Bound(upper_bound=most, argument=argument, infeasible=bool(proof), message=proof or "", seconds=seconds)
