"""Run a scheme from a user's start.

Zero is a fixed point of SCA and of WMMSE: the minorant of a rate at zero is flat, so a service, a stream or a fronthaul
link that starts without a signal never gets one. Such parts are revived from the usual start.
"""

from collections.abc import Callable

import numpy as np

from cranbench.problems import rates
from cranbench.problems.arrays import Array, hermitian
from cranbench.problems.explanations import service_name
from cranbench.problems.network import Network, Point
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.schemes import zero_forcing
from cranbench.solvers.schemes.interface import Run, Stop

DEAD = 1e-3
"""The share of its rate at the usual start below which a service or link has none to speak of."""
SILENT = 1e-6
"""The same for a stream, as a share of the strongest one's amplitude."""
ROUNDING = 1e-15
"""A rate below this, in bit/s/Hz, delivers nothing."""
NAMED = 4


def _with_all_streams(beams: Array, usual: Array) -> Array | None:
    """`beams` with its silent streams taken from `usual`, on the antennas that it uses. None if it has none."""
    used = np.count_nonzero(beams, axis=1) > 0
    _, values, directions = np.linalg.svd(beams[used], full_matrices=False)
    silent = directions[values < SILENT * values.max(initial=0.0)]
    return beams + (usual * used[:, None]) @ hermitian(silent) @ silent if len(silent) else None


def _revive(blocks: Array, usual: Array, wanted: Array, dead: Array) -> tuple[Array, Array]:
    """`blocks` with the `wanted` ones alive in every stream, and which of them had to change."""
    blocks = np.where((wanted & dead)[:, None, None], usual, blocks)
    changed = wanted & dead
    for index in np.flatnonzero(wanted & ~dead & blocks.any(axis=(1, 2))):
        if (filled := _with_all_streams(blocks[index], usual[index])) is not None:
            blocks[index], changed[index] = filled, True
    return blocks, changed


def revived(network: Network, start: Point, rng: np.random.Generator) -> tuple[Point, list[str]]:
    """A point in which every weighted service, and the fronthaul of each RRH that carries one, has a signal.

    With it come the names of the parts that had to change.
    """
    if not network.weights.any():
        return start, []
    usual = network.random_point(rng) if network.G is not None else zero_forcing.for_any_services(network, rng)
    before, after = (rates.air_rates(network.H, network.groups, each.V) for each in (start, usual))
    weighted = network.weights > 0
    V, changed = _revive(start.V, usual.V, weighted, before < DEAD * after)
    names = [service_name(j) for j in np.flatnonzero(changed)]
    names = names if len(names) <= NAMED else [f"{len(names)} services"]
    U = start.U
    if U is not None and usual.U is not None:
        dead = network.fronthaul_rates(U) < DEAD * network.fronthaul_rates(usual.U)
        U, changed = _revive(U, usual.U, network.block_powers(V)[weighted].sum(axis=0) > 0, dead)
        if changed.any():
            names.append(f"U for {changed.sum()} of {len(U)} RRHs")
    return network.within_budgets(Point(V, U)), names


def solve_from_start(run: Run, solve: Callable[[], Stop]) -> Stop:
    """The start itself is the first solution, so that no scheme ends below it.

    What is dead in a start may have been switched off for good reason. So one that delivers anything is tried as it
    is, and then revived.
    """
    network, given = run.network, run.start
    assert given is not None
    usable = network.within_budgets(Point(given.V * network.per_antenna(network.allowed), given.U))
    run.offer(given)
    delivers, own = run.offer(usable).rates.max() > ROUNDING, run.best
    start, dead = revived(network, usable, np.random.default_rng([run.seed, 2]))
    end = solve() if delivers or not dead else None
    notes = []
    if end is None or (dead and end.status in (Status.CONVERGED, Status.ITERATION_LIMIT)):
        run.start = start
        end = solve()
        notes.append(f"the start was revived where a signal was missing: {', '.join(dead)}")
    if delivers and own is not None and run.best is own:
        notes.append("nothing better than the start was found")
    return Stop(end.status, "; ".join(filter(None, [str(end), *notes])))
