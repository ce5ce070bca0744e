"""The choices that have been solved, and the stages that add to them: proposals, moves and the last steps."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from cranbench.problems.audit import audit
from cranbench.problems.network import Network, Point
from cranbench.solvers.schemes.fast.beams.design import Design
from cranbench.solvers.schemes.fast.beams.start import Earlier
from cranbench.solvers.schemes.fast.choice import Choice
from cranbench.solvers.schemes.fast.choices.moves import Moves
from cranbench.solvers.schemes.fast.choices.proposals import Proposals
from cranbench.solvers.schemes.fast.choices.thinning import thinned
from cranbench.solvers.schemes.fast.work import DESIGN_WORK, MOVE_WORK, ROUND_WORK, broadcast_may_pay, evaluation_work

MOVES_PER_LINK, MOST_MOVES = 18, 15_000
"""Moves of one annealing, for each candidate link and service, and at most. More trade time for WSR."""
OPTIMISM = (0.5, 20.0)
"""Later proposals draw a factor on the estimate's power from this range. Its errors differ by regime, and where
interference is lived with, it is too gloomy."""
PROPOSALS = 2
"""Choices of one annealing that are solved. The best of twelve would be only 0.5% better."""
FIRST_MOVES = 12_000
"""The work of the moves that follow. They mend most of what the estimate gets wrong on small, odd networks."""
WIDEST, THINNING_WORK = 16, 3000
"""RRHs for each service at the start of thinning, and the work of an evaluation above which it would take seconds."""
TRIAL_TOL = 1e-3
"""Enough to rank choices, which differ by more."""
LEAP, SLACK = 2.0, 0.003
"""A design is dropped once this many more rounds like its last would still leave it this share behind its rival."""
NEAR_RECORD = 0.96
"""A proposal within this share of the record is finished, since moves from it may overtake."""
PROPOSING = 0.45
"""The share of a search that goes to new proposals."""
SURVIVORS = (6, 3, 1)
"""The rest goes in equal parts to moves from so many of the best designs."""
HEAT = 0.003
"""The mean share of the WSR that a move may lose and still be kept, which carries the search across plateaus."""
ODDS: dict[Callable[[Moves], Choice] | None, float]
ODDS = {Moves.estimated: 0.3, Moves.link: 0.33, Moves.exchange: 0.12, Moves.streams: 0.12, Moves.feeds: 0.04}
ODDS[None] = 1 - sum(ODDS.values())
"""Roughly in proportion to what each gained. None draws one service's beams again: multicast has optima of its own."""


class Pool:
    """Its generators yield each point that beats all before it.

    Attributes:
        pool: the best design of each line of moves.
        limit: the work at which even a promising design is cut short.
        record: the `Design.value` to beat; −1 until there is a feasible design.
    """

    def __init__(self, network: Network, rng: np.random.Generator, expired: Callable[[], bool]) -> None:
        self.network, self.rng, self.expired = network, rng, expired
        self.proposals = Proposals(network, rng)
        self.links = int(self.proposals.model.choices.sum())
        self._required = network.required
        self.pool: list[Design] = []
        self.tried: set[bytes] = set()
        self.work, self.limit, self.record = 0.0, math.inf, -1.0

    def _design(self, choice: Choice, earlier: Earlier | None = None, parent: Design | None = None) -> Design:
        self.tried.add(choice.key)
        self.work += DESIGN_WORK
        return Design(self.network, choice, self.rng, earlier, parent)

    def _is_new(self, choice: Choice) -> bool:
        """And can be feasible."""
        return choice.key not in self.tried and choice.serves(self._required)

    def _round(self, design: Design, tol: float) -> float:
        before, value = design.evaluations, design.advance(tol)
        self.work += ROUND_WORK + (design.evaluations - before) * evaluation_work(self.network, design.choice)
        return value

    def refine(self, design: Design, rival: float, rounds: int, tol: float = TRIAL_TOL) -> Design:
        """Up to `rounds`, fewer once the design has converged or cannot catch `rival`."""
        for _ in range(rounds):
            if self.expired() or self.work > self.limit:
                break
            value, values = self._round(design, tol), design.values
            rise = abs(value - values[-2]) if len(values) > 1 else 4 * SLACK * abs(value)
            if not value + LEAP * rise > (1 - SLACK) * rival:
                break
            if len(values) > 1:
                if rise < tol * abs(value) and value - design.value < 3 * tol * abs(value):
                    break
        return design

    def _keep(self, design: Design) -> Iterator[Point]:
        if design.value >= 0 and design not in self.pool:
            self.pool = sorted([*self.pool, design], key=lambda each: -each.value)[: 2 * SURVIVORS[0]]
        if design.value > self.record and design.value >= 0:
            self.record = design.value
            yield design.point()

    def _race(self, designs: list[Design], tol: float, share: float = 1.0) -> Iterator[Point]:
        """Three rounds each, and then more for those that promise `share` of the record, the likeliest first."""
        for design in designs:
            yield from self._keep(self.refine(design, -np.inf, 3))
        for design in sorted(designs, key=lambda each: -each.values[-1] if each.values else 0):
            yield from self._keep(self.refine(design, share * self.record, 40, tol))

    def _proposed(self, vary: bool) -> list[Design]:
        moves = min(MOVES_PER_LINK * self.links * max(int(np.count_nonzero(self.network.weights)) - 1, 1), MOST_MOVES)
        self.work += ROUND_WORK + MOVE_WORK * moves
        optimism = np.exp(self.rng.uniform(*np.log(OPTIMISM))) if vary else 1.0
        choices = {choice.key: choice for choice in self.proposals.annealed(moves, optimism) if self._is_new(choice)}
        designs = [self._design(choice) for choice in list(choices.values())[:PROPOSALS]]
        wired = self.network.G is None and not self.network.unlimited and self.proposals.model.choices[1:].any()
        if wired and evaluation_work(self.network, widest := self.proposals.widest(WIDEST)) < THINNING_WORK:
            designs.append(thinned(self._design(widest), self.rng, 0.5 * vary, self._round))
        return designs

    def _unselected(self) -> list[Choice]:
        """Every link, where the fronthaul may be able to carry it: wired, and ample for the rates found so far."""
        network = self.network
        if network.capacity is None or self.record > 0.99 * network.weights.max() * np.median(network.capacity):
            return []
        broadcast = [False] * broadcast_may_pay(network) + [True] * bool(network.weights[1:].any())
        choices = [Choice.everything(network, muted, self.proposals.shortlist.energy_rrhs) for muted in broadcast]
        return [choice for choice in choices if self._is_new(choice)]

    @property
    def feasible(self) -> bool:
        return self.record >= 0

    def propose(self) -> Iterator[Point]:
        """One round of proposals. Unlimited fronthaul with antennas to spare everyone leaves nothing to choose."""
        network = self.network
        directions = np.count_nonzero(network.weights[network.groups]) * network.instance.streams_access
        antennas = network.allowed[network.weights > 0].sum(axis=1).min() * network.antennas
        if not (network.unlimited and directions <= antennas):
            yield from self._race(self._proposed(vary=False), TRIAL_TOL)
        yield from self._race([self._design(choice) for choice in self._unselected()], TRIAL_TOL)

    def move(self) -> Iterator[Point]:
        """A few moves from the best design, where those are cheap."""
        if self.pool and evaluation_work(self.network, self.pool[0].choice) * 20 < FIRST_MOVES:
            yield from self.climb(self.pool[0], FIRST_MOVES)

    def adopt(self, point: Point) -> Iterator[Point]:
        """Go on from a point that was found another way."""
        network = self.network
        broadcast = audit(network.instance, network.unscale(point)).rates[0]
        choice = Choice.of(network, point, muted=not (broadcast > 0 or network.required[0]))
        if (network.weights * choice.streams)[int(choice.muted) :].any():
            design = self._design(choice, Earlier.of(point, choice, network.antennas))
            yield from self._keep(self.refine(design, -np.inf, 40))

    def _neighbour(self, parent: Design) -> Design:
        moves, earlier, kinds = Moves(self.proposals, parent), parent.earlier(), list(ODDS)
        for kind in self.rng.choice(len(kinds), 10, p=list(ODDS.values())):
            if (move := kinds[kind]) is None:
                break
            if self._is_new(choice := move(moves)):
                if choice.muted != parent.choice.muted:
                    earlier.beams.pop(0, None)
                return self._design(choice, earlier, parent)
        del earlier.beams[self.rng.choice(moves.served)]
        return self._design(parent.choice, earlier, parent)

    def climb(self, best: Design, work: float) -> Iterator[Point]:
        current, end = best, self.work + work
        while self.work < end and not self.expired():
            rival = current.value * (1 - HEAT * self.rng.exponential())
            if (trial := self.refine(self._neighbour(current), rival, 15)).value > max(rival, 0):
                current = trial
            if current.value > best.value:
                self.pool, best = [each for each in self.pool if each is not best], current
                yield from self._keep(best)

    def improve(self, work: float) -> Iterator[Point]:
        end, self.limit = self.work + PROPOSING * work, self.work + 1.25 * work
        while self.work < end and not self.expired():
            yield from self._race(self._proposed(vary=True), 2 * TRIAL_TOL, NEAR_RECORD)
        for count in SURVIVORS:
            for design in (best := sorted(self.pool, key=lambda each: -each.value)[:count]):
                yield from self.climb(design, (1 - PROPOSING) * work / len(SURVIVORS) / len(best))
        self.limit = math.inf

    def polish(self, tol: float) -> Iterator[Point]:
        """Take the best design to the tolerance."""
        if self.pool:
            best = max(self.pool, key=lambda each: each.value)
            yield from self._keep(self.refine(best, -np.inf, 60, tol))
