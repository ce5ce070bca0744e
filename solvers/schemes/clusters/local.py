"""The search over clusters: several starts, then local moves from the best, each judged by a real solve."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.audit import LN2
from cranbench.problems.network import Network, Point
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.clusters import starts
from cranbench.solvers.schemes.clusters.anneal import Chains
from cranbench.solvers.schemes.clusters.estimate import Estimate
from cranbench.solvers.schemes.interface import Run

STARTS = 24
MOVES_PER_GROUP = 200
TRIAL_STEPS = 30


@dataclass(frozen=True)
class Candidate:
    """`network` is the run's, or that with the broadcast's weight at 0, which frees it to carry energy."""

    network: Network
    clusters: Array
    point: Point
    wsr: float = 0.0


def _settled(history: list[float], rival: float, tol: float) -> bool:
    """Whether a trial has stalled, or three more steps like its last would still leave it behind `rival`."""
    if len(history) < 3:
        return False
    both = history[-1] - history[-3]
    return both < 2 * tol * history[-1] or history[-1] + 3 * (history[-1] - history[-2] or both) < rival


class ClusterSearch:
    """`left` counts down the subproblems that it may still solve."""

    def __init__(self, run: Run, steps: float) -> None:
        self.run, self.rng, network = run, run.rng, run.network
        self.left = steps
        self.muted = replace(network, weights=network.weights * (np.arange(len(network.weights)) > 0))
        self.feeders = starts.energy_rrhs(network)
        gains = network.link_gains()
        heard = [gains[(network.groups == j) | (j == 0)].sum(axis=0) for j in range(len(network.weights))]
        self.appeal = np.array(heard) ** 0.5
        limited = not network.unlimited and self.muted.weights.any()
        self.estimate = Estimate(network) if limited else None
        self.queue: list[tuple[Array, Array]] = []
        self.tried: set[bytes] = set()

    def advance(self, candidate: Candidate, steps: int, rival: float = 0.0) -> Candidate:
        """Up to `steps` SCA steps, fewer once the candidate stalls or cannot catch `rival`."""
        run, before = self.run, len(self.run.steps)
        network, clusters = candidate.network, candidate.clusters
        point = network.within_budgets(stages.on_clusters(network, candidate.point, clusters))
        fed = stages.restore(run, network, point, clusters)
        if fed is not None:
            enough = partial(_settled, rival=rival, tol=run.tol)
            done = stages.finish(
                run, network, fed, clusters, int(min(steps, max(self.left, 1))), stages.CURVATURE, enough
            )
            candidate = replace(candidate, point=done.point, wsr=done.wsr)
        self.left -= max(len(run.steps) - before, 1)
        return candidate

    def _fronthaul(self, network: Network, clusters: Array, rates: Array) -> Array | None:
        if network.G is None:
            return None
        loads = (np.maximum(rates, 0.1) * (network.weights > 0)) @ clusters
        streams = np.ones(len(loads), int)
        if self.estimate is not None:
            streams[self.estimate.rrhs] = self.estimate.stream_powers(loads[None, self.estimate.rrhs])[1][0]
        return starts.fronthaul_beams(network, loads, streams)

    def fresh(self, network: Network, clusters: Array, rates: Array, like: Candidate | None = None) -> Candidate:
        """A start on `clusters`, which keeps whatever beams of `like` still fit."""
        V, U = starts.access_beams(network, clusters, self.rng), None
        if like is not None:
            kept = ~(like.clusters & ~clusters).any(axis=1) & like.clusters.any(axis=1)
            added = network.per_antenna(clusters & ~like.clusters)
            V[kept] = (like.point.V + 1e-3 * V * added)[kept]
            if np.array_equal(*(each[network.weights > 0].sum(axis=0) for each in (clusters, like.clusters))):
                U = like.point.U
        self.tried.add(clusters.tobytes())
        return Candidate(network, clusters, Point(V, self._fronthaul(network, clusters, rates) if U is None else U))

    def _with_feeders(self, clusters: Array) -> Array:
        clusters[0] = self.feeders
        return clusters

    def _solo_starts(self) -> list[Candidate]:
        """One for each service: it at full power, and the others faint but able to grow."""
        network, found = self.run.network, []
        for service in np.flatnonzero(network.weights):
            loud = np.where(np.arange(len(network.weights)) == service, 1.4, 0.01)
            start = self.fresh(network, network.allowed, np.ones(len(loud)))
            found.append(replace(start, point=Point(start.point.V * loud[:, None, None], start.point.U)))
        return found

    def starts(self) -> list[Candidate]:
        if self.estimate is None:
            return self._solo_starts()
        chains = Chains(self.estimate, self.rng)
        moves = int(min(MOVES_PER_GROUP * len(self.estimate.services), 1.5 * self.left + 1))
        ends = chains.cool(0.05, 0.004, moves, self.run.check_clock)[:STARTS]
        return [self.fresh(self.muted, self._with_feeders(clusters), rates) for clusters, rates in ends]

    def _rates(self, candidate: Candidate) -> Array:
        return self.run.offer(candidate.point).rates * LN2

    def _estimated_move(self, best: Candidate) -> Candidate | None:
        """The next untried neighbour that the estimate thinks well of."""
        if self.estimate is None:
            return None
        if not self.queue:
            chains = Chains(self.estimate, self.rng, best.clusters, self._rates(best))
            self.queue = chains.cool(0.035, 0.02, 6, self.run.check_clock)[:12]
        while self.queue:
            clusters, rates = self.queue.pop(0)
            if self._with_feeders(clusters).tobytes() not in self.tried:
                return self.fresh(self.muted, clusters, rates, best if best.network is self.muted else None)
        return None

    def _link_move(self, best: Candidate) -> Candidate:
        """Add, drop or swap a random link, favouring strong ones to add and weak ones to drop."""
        network, rng = best.network, self.rng
        powers = network.block_powers(best.point.V)
        clusters = best.clusters & (powers > 1e-9)
        best = replace(best, clusters=clusters.copy())
        rated = (network.weights > 0)[:, None]
        kind = rng.integers(3)
        add = (self.appeal * rng.exponential(size=powers.shape) + 1e-300) * (network.allowed & ~clusters & rated)
        drop = rng.exponential(size=powers.shape) * (clusters & rated) / (powers + 0.1)
        if kind != 0 and drop.any():
            clusters.flat[drop.argmax()] = False
        if (kind != 1 or not clusters.any()) and add.any():
            clusters.flat[add.argmax()] = True
        return self.fresh(network, clusters, self._rates(best), best)

    def _beam_move(self, best: Candidate) -> Candidate:
        """The same clusters with one service's beams drawn again: multicast has local optima of its own."""
        service = self.rng.choice(np.flatnonzero(best.network.weights))
        V = best.point.V.copy()
        V[service] = starts.access_beams(best.network, best.clusters, self.rng)[service]
        return replace(best, point=Point(V, best.point.U), wsr=0.0)

    def _fronthaul_move(self, best: Candidate) -> Candidate | None:
        """The same clusters with the fronthaul streams dealt out again, for somewhat different rates."""
        rates = self.run.offer(best.point).air_rates * LN2 * self.rng.uniform(0.75, 1.25, len(best.clusters))
        U = self._fronthaul(best.network, best.clusters, rates)
        return None if U is None else replace(best, point=Point(best.point.V, U), wsr=0.0)

    def _broadcast_move(self, best: Candidate) -> Candidate | None:
        """Give the broadcast data again, on a few RRHs that are fed already, above weaker groups."""
        network, rng = self.run.network, self.rng
        if not network.weights[0]:
            return None
        clusters = best.clusters.copy()
        lot = rng.random(len(self.feeders)) + 0.5 * clusters[1:].any(axis=0)
        clusters[0] = network.allowed[0] & (lot >= np.sort(lot)[-min(int(rng.integers(1, 5)), len(lot))])
        if rng.random() < 0.7:
            clusters[0] |= self.feeders
        rates = self._rates(best)
        rates[0] = rng.uniform(0.2, 1) * rates.max()
        V = starts.access_beams(network, clusters, rng)
        V[1:] = best.point.V[1:] * 10 ** rng.uniform(-1.5, 0)
        return Candidate(network, clusters, Point(V, self._fronthaul(network, clusters, rates)))

    def improve(self, first: Candidate) -> Candidate:
        pool = [self.advance(first, 10)]
        for start in self.starts():
            if self.left <= 0:
                break
            pool.append(self.advance(start, TRIAL_STEPS, max(each.wsr for each in pool)))
        best = max(pool, key=lambda each: each.wsr)
        moves = [self._estimated_move, self._beam_move, self._fronthaul_move, self._link_move, self._broadcast_move]
        while self.left > 0:
            move = moves[self.rng.choice(len(moves), p=[0.32, 0.17, 0.13, 0.26, 0.12])]
            trial = self.advance(move(best) or self._link_move(best), TRIAL_STEPS, best.wsr)
            if trial.wsr > best.wsr:
                if not np.array_equal(trial.clusters, best.clusters):
                    self.queue = []
                best = trial
        return best
