"""Best-first branch-and-bound, for any relaxation.

A node is a row of an array, whose meaning only the relaxation knows. Every solution that is better than the
*threshold*, the best so far times 1 + gap, lies in some open node and is worth at most that node's bound.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from cranbench.problems.arrays import Array

ROUND_SHARE = 1 / 8
"""Of the open nodes, which one round expands. Less keeps closer to best first, and copies the others more often."""
MAX_BYTES = 2**28
"""Of open nodes. Beyond it the search goes depth first, which can still close the gap but no longer narrows it."""


class Nodes(NamedTuple):
    rows: Array
    bounds: Array

    def only(self, chosen: Array | slice) -> "Nodes":
        return Nodes(self.rows[chosen], self.bounds[chosen])

    def in_parts(self, size: int) -> list["Nodes"]:
        return [self.only(slice(first, first + size)) for first in range(0, len(self.bounds), size)]


class Relaxation(Protocol):
    """`at_once` is the most nodes for one call of `expand`."""

    at_once: int

    @property
    def best(self) -> float:
        """The utility of the best solution so far. Without one, it is at most 0."""

    def root(self) -> Nodes:
        """Nodes that hold every solution."""

    def expand(self, nodes: Nodes, gap: float) -> Nodes:
        """Smaller nodes, which hold every solution of these that is above the threshold."""


class Tree:
    """`ceiling` is a bound on the utility that is known from elsewhere."""

    def __init__(self, relaxation: Relaxation, gap: float, ceiling: float = math.inf) -> None:
        self.relaxation, self.gap, self.ceiling = relaxation, gap, ceiling
        self.open, self.rounds = relaxation.root(), 0

    @property
    def threshold(self) -> float:
        return self.relaxation.best * (1 + self.gap)

    @property
    def bound(self) -> float:
        """On the utility. It is valid at any time, also after an interruption within a round."""
        highest = float(self.open.bounds.max()) if len(self.open.bounds) else -math.inf
        return min(max(highest, self.threshold), self.ceiling)

    @property
    def finished(self) -> bool:
        return not len(self.open.bounds) or self.ceiling <= self.threshold

    def advance(self, expired: Callable[[], bool]) -> None:
        """One round: replace the nodes with the highest bounds by their parts."""
        at_once, waiting, kept = self.relaxation.at_once, [self.open], []
        if len(self.open.bounds) > at_once:
            count = max(at_once, int(ROUND_SHARE * len(self.open.bounds)))
            order = np.argpartition(self.open.bounds, -count)
            kept = [self.open.only(order[:-count])]
            waiting = self.open.only(order[-count:]).in_parts(at_once)
        depth_first = self.open.rows.nbytes > MAX_BYTES
        while waiting and not expired():
            parts = self.relaxation.expand(waiting.pop(), self.gap)
            if depth_first:
                waiting += parts.in_parts(at_once)
            else:
                kept.append(parts)
        self.open = self._promising(kept + waiting)
        self.rounds += 1

    def _promising(self, parts: list[Nodes]) -> Nodes:
        nodes = parts[0] if len(parts) == 1 else Nodes(*map(np.concatenate, zip(*parts, strict=True)))
        if len(nodes.bounds) and nodes.bounds.min() <= self.threshold:
            return nodes.only(nodes.bounds > self.threshold)
        return nodes
