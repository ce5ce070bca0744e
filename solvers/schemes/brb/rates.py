"""The relaxation over boxes of service rates, cluster choice included, as `tree.Tree` takes it.

A node is a box of rates, with some links decided: a `paid` link counts towards its RRH's load, a link outside `usable`
is zero, and the rest may be used free of charge. Every solution lies in some node, and is worth at most that node's top
corner. Lower rates are never harder to deliver, so a node is refuted if the air cannot deliver its bottom corner, or
the fronthaul its least loads. Nothing else discards a node, except that it cannot beat the threshold.

The first box begins at the minimum rates. By max-min, rates above t times the weights add nothing, so only those
on the path max(minima, tα) need to lie in some node, and a box is cut at a point of that path.
"""

from collections.abc import Iterator
from typing import NamedTuple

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
from cranbench.solvers.bounds.tree import Nodes, Tree
from cranbench.solvers.common.boxes import halves
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.interface import Run, Stop

TINY = 1 / 20
"""A box whose corners differ by less than this share of the gap is not split again."""
POLISHED_STUCK, MOST_STUCK = 5, 200
"""So many of those get SCA steps, and after so many the relaxation counts as too loose."""


class Box(NamedTuple):
    """One node, or several along a first axis. Rates are (G+1,) in nats, and links (G+1, N)."""

    low: Array
    high: Array
    usable: Array
    paid: Array

    @classmethod
    def of(cls, rows: Array) -> "Box":
        usable, paid = np.split(rows[..., 2:] > 0, 2, axis=-1)
        return cls(rows[..., 0], rows[..., 1], usable, paid)

    def rows(self) -> Array:
        return np.concatenate([self.low[..., None], self.high[..., None], self.usable, self.paid], axis=-1)

    def only(self, chosen: Array | int) -> "Box":
        return Box(*(each[chosen] for each in self))


def _loads(rates: Array, links: Array) -> Array:
    return np.asarray((rates[..., None] * links).sum(axis=-2))


class RateSearch:
    """`stuck` has the bounds of the nodes that were too small to split, yet neither refuted nor reached."""

    at_once = 128

    def __init__(self, run: Run) -> None:
        self.run, network = run, run.network
        self.access, self.fronthaul = Access(network), Fronthaul(network)
        self.weights, self.criterion = network.instance.weights, network.criterion
        self.on_path = network.criterion.rate_term is RateTerm.LEVEL
        self.floors = ACCEPTED * network.min_rates
        self.tested, self.next_polish = 0, 1
        self.stuck: list[float] = []

    @property
    def best(self) -> float:
        return -1.0 if self.run.best is None else self.run.best_merit

    def worth(self, rates: Array) -> Array:
        """The utility in bit/s/Hz, of rates in nats."""
        return np.asarray(self.criterion.value(rates, self.weights, None) / LN2)

    def root(self) -> Nodes:
        allowed, high = self.run.network.allowed, np.where(self.weights > 0, np.inf, self.floors)
        box = Box(self.floors, high, allowed, allowed & np.isinf(self.fronthaul.highest))
        return Nodes(box.rows()[None], np.array([np.inf]))

    def expand(self, nodes: Nodes, gap: float) -> Nodes:
        threshold = self.best * (1 + gap)
        boxes = self._reduced(Box.of(nodes.rows), threshold)
        boxes = boxes.only(~self.fronthaul.refutes(self._least_loads(boxes, boxes.paid, threshold)))
        overloaded = self.fronthaul.refutes(self._least_loads(boxes, boxes.usable, threshold))
        parts = [part for n in range(len(overloaded)) for part in self._parts(boxes.only(n), overloaded[n], gap)]
        if not parts:
            return nodes.only(slice(0))
        stacked = Box(*map(np.array, zip(*parts, strict=True)))
        return Nodes(stacked.rows(), self.worth(stacked.high) * (1 + 10 * ROUNDING))

    def _on_path(self, utility: Array | float) -> Array:
        return np.maximum(self.floors, utility * LN2 * self.weights)

    def _reduced(self, boxes: Box, threshold: float) -> Box:
        """Without the rates that the decided links cannot carry, or that cannot beat the threshold."""
        low, high, usable, paid = boxes
        most = self.fronthaul.highest
        high = np.minimum(high, self.access.highest(usable))
        high = np.minimum(high, np.where(usable, most, 0.0).max(axis=-1))
        for _ in range(2):
            spare = np.where(paid, (most - _loads(low, paid))[:, None], np.inf).min(axis=-1)
            high = np.minimum(high, low + spare + ROUNDING * low.sum(axis=-1, keepdims=True))
            if self.on_path:
                low = np.maximum(low, self._on_path(threshold * (1 - ROUNDING)))
            else:
                room = (self.worth(high)[:, None] * (1 + 10 * ROUNDING) - threshold) * LN2
                fall = np.divide(room, self.weights, out=np.full(high.shape, np.inf), where=self.weights > 0)
                low = np.maximum(low, high - fall)
        return Box(low, high, usable, paid).only((low <= high).all(axis=-1))

    def _least_loads(self, boxes: Box, links: Array, threshold: float) -> Array:
        """(nodes, N) of any rates in a box that reach the threshold, if each RRH carries its `links`.

        The services that an RRH does not carry are at the top. Of the others, the heaviest make up what is missing.
        """
        loads = _loads(boxes.low, links)
        if self.on_path:
            return loads
        rates = np.where(links, boxes.low[..., None], boxes.high[..., None])
        missing = threshold * LN2 * (1 - 10 * ROUNDING) - self.weights @ rates
        for j in np.argsort(-self.weights)[: np.count_nonzero(self.weights)]:
            rise = np.clip(missing / self.weights[j], 0.0, (boxes.high - boxes.low)[:, j, None] * links[:, j])
            loads += rise
            missing -= rise * self.weights[j]
        return loads

    def _parts(self, box: Box, overloaded: bool, gap: float) -> list[Box]:
        """What replaces a node that the fronthaul has not refuted. It is `overloaded` if it paid for all its links."""
        self.tested += 1
        verdict = self.access(box.low, box.usable, self.run.time_limit - self.run.seconds)
        if verdict.refuted:
            return []
        open_links = box.usable & ~box.paid & (box.high > NEGLIGIBLE)[:, None]
        if self.run.network.G is None:
            open_links &= _loads(box.high, box.usable) > self.fronthaul.highest
        if overloaded and open_links.any():
            return self._decided(box, open_links, verdict)
        top, bottom = self.worth(box.high), self.worth(box.low)
        tiny = top - bottom <= TINY * gap * top
        polish = self.tested >= self.next_polish or (tiny and len(self.stuck) < POLISHED_STUCK)
        if verdict.covariances is not None and (polish or bottom > self.best):
            self._try(box, verdict.covariances, gap, bool(polish))
        if tiny:
            self.stuck.append(float(top) * (1 + 10 * ROUNDING))
            return []
        if self.on_path:
            middle = np.clip(self._on_path((bottom + top) / 2), box.low, box.high)
            return [box._replace(low=middle), box._replace(high=middle)]
        return [box._replace(low=low, high=high) for low, high in halves(box.low, box.high, self.weights)]

    def _decided(self, box: Box, open_links: Array, verdict: Verdict) -> list[Box]:
        """With and without the unpaid link that the relaxed solution leans on most."""
        urge = (box.low + 1e-3 * box.high)[:, None] * open_links
        if verdict.covariances is not None:
            powers = np.einsum("jii->ji", verdict.covariances).real.reshape(*urge.shape, -1).sum(axis=2)
            urge *= np.abs(powers) + 1e-6
        link = np.zeros_like(open_links)
        link.flat[np.argmax(urge)] = True
        return [box._replace(paid=box.paid | link), box._replace(usable=box.usable & ~link)]

    def _try(self, box: Box, covariances: Array, gap: float, polish: bool) -> None:
        """Turn a relaxed solution into beamformers, for the audit to judge."""
        run, network = self.run, self.run.network
        V = beamformers(covariances, network.instance.streams_access) * network.per_antenna(box.usable)
        point = network.within_budgets(Point(V, self.fronthaul.beams(_loads(box.low, box.usable))))
        before = run.best_merit
        run.offer(point)
        if polish or run.best_merit > before * (1 + gap / 4):
            self.next_polish = 2 * self.tested
            supplied = stages.restore(run, network, point, box.usable)
            if supplied and (met := stages.reach_minima(run, network, supplied, box.usable)):
                stages.finish(run, network, met, box.usable, 20, stages.CURVATURE)


def bounds(run: Run, ceiling: float, gap: float) -> Iterator[float]:
    """Ever lower ones. Better solutions are offered to the run."""
    search = RateSearch(run)
    tree = Tree(search, gap, ceiling)
    while not tree.finished:
        tree.advance(run.expired)
        stuck = max(search.stuck, default=-np.inf)
        yield min(max(tree.bound, stuck), ceiling)
        hopeless = tree.bound * (1 + gap) < stuck or len(search.stuck) >= MOST_STUCK
        if hopeless and stuck > tree.threshold:
            return
    if run.best is None and not search.stuck:
        asked = "meet all the demands and minimum rates" if search.floors.any() else "supply all the EUs"
        raise Stop(Status.INFEASIBLE, f"no beamformers can {asked} at once")
