"""The search over powers, for one instance and for a batch."""

from collections.abc import Callable, Iterator

import numpy as np

from cranbench.problems.arrays import Array, times
from cranbench.problems.audit import score_set
from cranbench.problems.network import Network, Point, access_scale
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.bounds import upper
from cranbench.solvers.bounds.powers import Topology, is_resolved
from cranbench.solvers.bounds.tree import Tree
from cranbench.solvers.schemes.interface import Batch, Run, Stop

CEILING_ROUND = 12
"""A search that takes so many rounds can afford the bound that any instance has, which is tighter for many IUs."""


def _rounds(tree: Tree, network: Callable[[], Network], expired: Callable[[], bool]) -> Iterator[None]:
    """After each there is a finite bound, however short the time."""
    while True:
        tree.advance(expired)
        late = not tree.finished and expired()
        if tree.rounds == CEILING_ROUND or (late and tree.rounds < CEILING_ROUND):
            tree.ceiling = upper.by_multipliers(network())[0]
        yield
        if late or tree.finished:
            return


def bounds(run: Run, topology: Topology, channel: Array, gap: float) -> Iterator[float]:
    """Ever lower ones. Better solutions are offered to the run."""
    network = run.network
    search = topology.search(network, network.instance.p_rrh[topology.rrhs])
    search.load(search.channels(channel[None])[0], run.best_merit)
    tree, offered = Tree(search, gap), search.best
    for _ in _rounds(tree, lambda: network, run.expired):
        if search.best > offered:
            offered = search.best
            V = np.zeros((len(network.weights), network.H.shape[2], 1), complex)
            V[topology.services, topology.antennas(network.antennas)[:, None], 0] = search.beams()
            run.offer(Point(V))
        yield tree.bound
    if tree.finished and not tree.bound:
        raise Stop(Status.INFEASIBLE, "no beamformers can meet all the minimum rates at once")


def improve(run: Run, batch: Batch, topology: Topology, gap: float, seconds: float) -> None:
    """Search each draw for up to so many `seconds`, from the answer that it has. Writes its beams and its bound."""
    instances, network, V = batch.instances, run.network, batch.beams["V"]
    channels = topology.channel(times(instances.H, access_scale(instances.first)), network.antennas)
    batch.alone = np.union1d(batch.alone, np.flatnonzero(~is_resolved(channels))).astype(int).tolist()
    scored = score_set(instances, batch.beams)
    known = np.where(scored.feasible, scored.utility, 0.0).tolist()
    watts, antennas = network.instance.p_rrh[topology.rrhs], topology.antennas(network.antennas)[:, None]
    amplitudes = np.sqrt(watts).repeat(network.antennas)[:, None]
    search = topology.search(network, watts)
    loaded = search.channels(channels)

    def solve(draw: int) -> None:
        deadline = run.seconds + seconds
        search.load(loaded[draw], known[draw])
        tree, first = Tree(search, gap), search.best
        for _ in _rounds(tree, lambda: Network.of(instances[draw], subproblems=False), lambda: run.seconds > deadline):
            batch.iterations[draw] += 1
        if search.best > first:
            V[draw, topology.services, antennas, 0] = amplitudes * search.beams()
        batch.bounds[draw] = tree.bound
        if not tree.finished:
            batch.endings[draw] = Stop(Status.TIME_LIMIT, f"stopped at the time limit of {seconds:g} s")

    for draw in np.setdiff1d(np.arange(len(instances)), batch.alone).tolist():
        solve(draw)
