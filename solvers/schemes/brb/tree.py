"""Branch-reduce-bound on the original problem, cluster choice included.

A node is a box of service rates, with some links decided: a `paid` link counts towards its RRH's
load, a link outside `usable` is zero, and the rest may be used free of charge. Every solution lies
in some node, and is worth at most that node's top corner. Lower rates are never harder to deliver,
so a refutation of the bottom corner refutes the node. Nothing else discards a node, except that it
cannot beat an audited solution.

The first box begins at the minimum rates. By max-min, rates above t times the weights add nothing, so only those
on the path max(minima, tα) need to lie in some node, and a box is cut at a point of that path.
"""

import heapq
import itertools
from dataclasses import dataclass, replace

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.audit import LN2
from cranbench.problems.criteria import RateTerm
from cranbench.problems.network import Point
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.bounds.checker import ROUNDING
from cranbench.solvers.bounds.covariances import Verdict, beamformers
from cranbench.solvers.bounds.fairness import ACCEPTED
from cranbench.solvers.bounds.relaxation import NEGLIGIBLE, Access, Fronthaul
from cranbench.solvers.bounds.upper import best_possible
from cranbench.solvers.common.boxes import halves
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.interface import Run, Stop

STUCK_NODES = 200
"""Nodes too small to split, yet neither refuted nor reached, after which the relaxation counts as loose."""


@dataclass(frozen=True, slots=True)
class Node:
    """`passed` is the access test of this very corner and these usable links, if a parent ran it."""

    low: Array
    high: Array
    usable: Array
    paid: Array
    passed: Verdict | None = None


class Tree:
    def __init__(self, run: Run, gap: float) -> None:
        self.run, self.gap, network = run, gap, run.network
        self.access, self.fronthaul = Access(network), Fronthaul(network)
        self.weights, self.criterion = network.instance.weights, network.criterion
        self.on_path = network.criterion.rate_term is RateTerm.LEVEL
        self.floors = ACCEPTED * network.min_rates
        self.limited = np.isfinite(self.fronthaul.highest)
        self.order, self.visited, self.next_polish = itertools.count(), 0, 1
        self.stuck: list[float] = []
        self.nodes: list[tuple[float, int, Node]] = []
        self.ceiling = best_possible(network)[0]
        high = np.where(self.weights > 0, np.inf, self.floors)
        self.push(Node(self.floors, high, network.allowed, network.allowed & ~self.limited))
        self.publish()

    def worth(self, rates: Array) -> float:
        """The utility in bit/s/Hz, of rates in nats."""
        return float(self.criterion.value(rates, self.weights, None)) / LN2

    def _on_path(self, utility: float) -> Array:
        return np.maximum(self.floors, utility * LN2 * self.weights)

    def _halves(self, node: Node) -> list[tuple[Array, Array]]:
        if not self.on_path:
            return halves(node.low, node.high, self.weights)
        middle = np.clip(self._on_path((self.worth(node.low) + self.worth(node.high)) / 2), node.low, node.high)
        return [(middle, node.high), (node.low, middle)]

    def push(self, node: Node, links_changed: bool = True) -> None:
        """Lower the top corner to what the decided links allow, and queue the node."""
        high, most = node.high, self.fronthaul.highest
        if links_changed:
            high = np.minimum(high, self.access.highest(node.usable))
            high = np.minimum(high, np.where(node.usable, most, 0.0).max(axis=1))
        if self.limited.any():
            spare = np.where(node.paid, most - node.low @ node.paid, np.inf).min(axis=1)
            high = np.minimum(high, node.low + spare + ROUNDING * node.low.sum())
        if np.all(node.low <= high):
            heapq.heappush(self.nodes, (-self.worth(high), next(self.order), replace(node, high=high)))

    def publish(self) -> None:
        """Called only while no node is out of the queue, so an interruption always finds a valid bound."""
        top = -self.nodes[0][0] if self.nodes else 0.0
        self.run.upper_bound = min(max(top, self.run.best_merit, *self.stuck) * (1 + 1e-12), self.ceiling)

    @property
    def closed(self) -> bool:
        bound = self.run.upper_bound or 0.0
        return self.run.best is not None and bound <= self.run.best_merit * (1 + self.gap)

    def _reduce(self, node: Node) -> Node | None:
        """Cut off the rates that cannot beat the incumbent."""
        if self.run.best is None:
            return node
        room = self.worth(node.high) - self.run.best_merit
        if room <= 0:
            return None
        if self.on_path:
            low = np.clip(self._on_path(self.run.best_merit), node.low, node.high)
        else:
            spare = np.divide(room * LN2, self.weights, out=np.full(len(self.weights), np.inf), where=self.weights > 0)
            low = np.maximum(node.low, node.high - spare)
        return node if np.array_equal(low, node.low) else replace(node, low=low, passed=None)

    def _try(self, node: Node, covariances: Array, U: Array | None, polish: bool) -> None:
        """Turn a relaxed solution into beamformers, for the audit to judge."""
        run, network = self.run, self.run.network
        if network.G is not None and U is None:
            return
        V = beamformers(covariances, network.instance.streams_access) * network.per_antenna(node.usable)
        point, before = network.within_budgets(Point(V, U)), run.best_merit
        run.offer(point)
        if polish or run.best_merit > before * (1 + self.gap / 4):
            self.next_polish = 2 * self.visited
            fed = stages.restore(run, network, point, node.usable)
            if fed and (met := stages.reach_minima(run, network, fed, node.usable)):
                stages.finish(run, network, met, node.usable, 20, stages.CURVATURE)

    def _split_link(self, node: Node, open_links: Array, verdict: Verdict) -> None:
        """Decide the unpaid link that the relaxed solution leans on most."""
        urge = np.outer(node.low, np.ones(len(self.limited)))
        if verdict.covariances is not None:
            powers = np.einsum("jii->ji", verdict.covariances).real.reshape(*urge.shape, -1).sum(axis=2)
            urge = urge * (np.abs(powers) + 1e-6)
        link = np.zeros_like(open_links)
        link.flat[np.argmax(np.where(open_links, urge, -1.0))] = True
        self.push(replace(node, paid=node.paid | link, passed=verdict), links_changed=False)
        self.push(replace(node, usable=node.usable & ~link, passed=None))

    def expand(self) -> None:
        """Take the most promising node, and refute it or replace it with its parts."""
        self.visited += 1
        seconds = max(self.run.time_limit - self.run.seconds, 0.01)
        node = self._reduce(heapq.heappop(self.nodes)[2])
        if node is None or (self.limited.any() and self.fronthaul(node.low @ node.paid, seconds)[0]):
            return
        verdict = node.passed or self.access(node.low, node.usable, seconds)
        if verdict.refuted:
            return
        open_links = node.usable & ~node.paid & (node.low > NEGLIGIBLE)[:, None]
        overloaded, U = self.fronthaul(node.low @ node.usable, seconds)
        if self.fronthaul.network.G is None:
            open_links = open_links & (node.low @ node.usable > self.fronthaul.highest)
        if overloaded and open_links.any():
            self._split_link(node, open_links, verdict)
            return
        top, bottom = self.worth(node.high), self.worth(node.low)
        tiny = top - bottom <= self.gap * top / 20
        polish = self.visited >= self.next_polish or (tiny and len(self.stuck) < 5)
        fresh = node.passed is None or self.limited.any()
        if verdict.covariances is not None and (polish or (fresh and bottom >= self.run.best_merit)):
            self._try(node, verdict.covariances, U, bool(polish))
        if tiny:
            self.stuck.append(top)
            return
        upper, lower = self._halves(node)
        self.push(Node(*upper, node.usable, node.paid), links_changed=False)
        self.push(Node(*lower, node.usable, node.paid, verdict), links_changed=False)

    def search(self) -> Status:
        run, recorded = self.run, 0.0
        try:
            while not self.closed:
                if not self.nodes and not self.stuck:
                    run.upper_bound = None
                    asked = "meet all the demands and minimum rates" if self.floors.any() else "feed all the EUs"
                    raise Stop(Status.INFEASIBLE, f"no beamformers can {asked} at once")
                hopeless = self.stuck and (not self.nodes or -self.nodes[0][0] * (1 + self.gap) < self.stuck[0])
                if hopeless or len(self.stuck) >= STUCK_NODES:
                    raise Stop(
                        Status.ITERATION_LIMIT, "the bound holds, but the relaxation is too loose here to close the gap"
                    )
                run.check_clock()
                self.expand()
                self.publish()
                if run.seconds > 1.1 * recorded:
                    recorded = run.seconds
                    run.record("bounding")
        finally:
            run.record("bounding")
        return Status.OPTIMAL
