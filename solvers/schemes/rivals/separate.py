"""Our reading of the paper's Benchmark 2."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from cranbench.problems import sca
from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.criteria import Proportional
from cranbench.problems.features import FAIRNESS, PAPER
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.interface import Run
from cranbench.solvers.schemes.joint import Joint


def _modes(G: Array, streams: int) -> Array:
    """(N, streams, L) each RRH's channel in its strongest directions."""
    _, values, right = np.linalg.svd(G, full_matrices=False)
    return values[:, :streams, None] * right[:, :streams]


def _zero_forcing(modes: Array) -> Array:
    """(n, L, streams) regularised beams that give all streams about the same rate, at full power."""
    rows = modes.reshape(-1, modes.shape[2])
    gram = rows @ hermitian(rows) + len(rows) * np.eye(len(rows))
    beams = np.linalg.solve(gram, rows).reshape(modes.shape)
    return hermitian(beams) / math.sqrt(squared(beams))


def worth_feeding(G: Array, streams: int, candidates: Array) -> Array:
    """(N,) the RRHs whose number times their common fronthaul rate is largest, judged by (N, M, L) `G` alone.

    RRHs join one by one, each the one that zero-forcing serves most cheaply beside those before it. A stream whose
    beam has squared norm c needs the power c (e^r − 1) for the rate r, so a budget of 1 gives all r = ln(1 + 1 / Σc).
    """
    modes = _modes(G, streams)
    chosen: list[int] = []
    best, most = chosen, 0.0
    for _ in range(min(np.count_nonzero(candidates), G.shape[2] // streams)):
        left = np.setdiff1d(np.flatnonzero(candidates), chosen)
        rows = modes[np.column_stack([np.tile(np.array(chosen, int), (len(left), 1)), left])]
        gains = np.linalg.svd(rows.reshape(len(left), -1, G.shape[2]), compute_uv=False) ** 2
        costs = (1 / np.maximum(gains, 1e-300)).sum(axis=1)
        chosen = [*chosen, left[costs.argmin()]]
        total = len(chosen) * math.log1p(1 / costs.min())
        if total > most:
            best, most = chosen, total
    return np.isin(np.arange(len(G)), best)


@dataclass(frozen=True)
class Separate(Joint):
    """The paper's Benchmark 2: max-min fronthaul rates first, then the access side under those capacities.

    Attributes:
        feed: `best` lets the fronthaul stage choose whom to feed, without seeing the access channels. `all` feeds
            every RRH, which leaves each next to nothing once they outnumber the centre's antennas.
    """

    name: ClassVar[str] = "separate"
    # Its fronthaul stage spends all of the centre's power, whatever that costs.
    covers = PAPER | FAIRNESS | {Proportional.name}
    feed: Literal["best", "all"] = "best"

    def solve(self, run: Run) -> Status:
        network = run.network
        if network.G is None:
            return self.design(run, network)
        run.fixed_fronthaul = self._max_min(run)
        capacity = network.fronthaul_rates(run.fixed_fronthaul)
        wired = replace(network, G=None, capacity=capacity)
        if self.feed == "best":
            # A service on an RRH that is not fed has no rate. The broadcast may make that sacrifice for the EUs.
            allowed = network.allowed & (capacity > 0)
            if len(network.F):
                suppliers = slice(1 if network.allowed[0].all() else None)
                allowed[suppliers] = network.allowed[suppliers]
            wired = replace(wired, allowed=allowed, weights=network.weights * allowed.any(axis=1))
        return self.design(run, wired)

    def _max_min(self, run: Run) -> Array:
        network, warm = run.network, None
        point = run.start or network.random_point(run.rng)
        assert point.U is not None
        assert network.G is not None
        served = (network.allowed[network.weights > 0].sum(axis=0) > 0) & (squared(network.G, (1, 2)) > 0)
        U, history = point.U * served[:, None, None], [0.0]
        if self.feed == "best" and served.any():
            served, U = worth_feeding(network.G, U.shape[2], served), np.zeros_like(U)
            if served.any():
                U[served] = _zero_forcing(_modes(network.G[served], U.shape[2]))
        U = U / max(math.sqrt(squared(U)), 1.0)
        while served.any() and len(history) <= self.finishing_steps and not stages.stalled(history, run.tol):
            answer = run.ask(sca.max_min_fronthaul(network, U, run.parameters), warm)
            run.record("fronthaul", answer)
            if answer.point is None or answer.point.U is None:
                run.note_setback("fronthaul", answer)
                break
            moved = answer.point.U / max(math.sqrt(squared(answer.point.U)), 1.0)
            warm = answer.warm
            least = network.fronthaul_rates(moved)[served].min()
            if least <= history[-1]:
                if answer.status is not Status.CONVERGED:
                    run.note_setback("fronthaul", answer)
                break
            U = moved
            history.append(least)
        return U
