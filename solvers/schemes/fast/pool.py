"""The choices that have been solved, and the stages that add to them: proposals, moves and the last steps."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import cycle

import numpy as np

from cranbench.problems.audit import audit
from cranbench.problems.network import Network, Point
from cranbench.solvers.schemes.fast.beams.design import Design
from cranbench.solvers.schemes.fast.beams.phases import LARGE_GROUP
from cranbench.solvers.schemes.fast.beams.start import Earlier
from cranbench.solvers.schemes.fast.choice import Choice
from cranbench.solvers.schemes.fast.choices.moves import Moves
from cranbench.solvers.schemes.fast.choices.proposals import Proposals
from cranbench.solvers.schemes.fast.choices.thinning import thinned
from cranbench.solvers.schemes.fast.work import (
    DESIGN_WORK,
    MOVE_WORK,
    ROUND_WORK,
    annealing_moves,
    broadcast_may_pay,
    evaluation_work,
    short_search,
)

OPTIMISM = (8.0, 60.0, 1.0, 20.0, 3.0, 0.5)
"""By these in turn, later proposals divide the interference. The estimate is too gloomy where IUs have antennas to
cancel it with, or live with it."""
MEMBERS_PER_LINK = 2
"""So many IUs of a large group count as one more link: their beam has optima of its own."""
PROPOSALS = 3
"""Choices of one annealing that are solved, and the best whose broadcast is muted, the surest to supply the EUs."""
WIDEST, THINNING_WORK = 12, 3000
"""RRHs for each service at the start of thinning, and the work of an evaluation above which it would take seconds."""
CARRIER_WORK = 100
"""The work of an evaluation up to which all services are tried as carriers of energy, where that is optional."""
RANKING_TOL = 1e-3
"""Enough to rank choices, which differ by more."""
ROUNDS_AHEAD, SLACK = 2.0, 0.003
"""A design is dropped once this many more rounds like its last would still leave it this share behind its rival."""
DIVERGED = 10.0
"""On a choice that cannot meet the demands, the Lagrangian falls without end. This multiple of its start shows it."""
NEAR_BEST = 0.96
"""A proposal within this share of the best value is finished, since moves from it may overtake."""
PROPOSING = 0.45
"""The share of a search that goes to new proposals."""
SURVIVORS, LEAST_CLIMB = (6, 3, 1), 10_000
"""The rest goes in equal parts to moves from so many of the best designs, or fewer so that each gets this work."""
MOVE_EVALUATIONS = 20
"""About what a move takes that fails."""
TEMPERATURE = 0.003
"""The mean share of the WSR that a move may lose and still be kept, which carries the search across plateaus."""
ODDS: dict[Callable[[Moves], Choice] | None, float]
ODDS = {Moves.estimated: 0.4, Moves.link: 0.24, Moves.exchange: 0.1, Moves.streams: 0.17, Moves.fronthaul_stream: 0.04}
ODDS[None] = 1 - sum(ODDS.values())
"""Roughly in proportion to what each gained. None draws one service's beams again: multicast has optima of its own."""


def _is_scarce(network: Network) -> bool:
    """Unlimited fronthaul, with antennas to spare everyone, leaves the estimate nothing to choose."""
    directions = np.count_nonzero(network.weights[network.groups]) * network.instance.streams_access
    antennas = network.allowed[network.weights > 0].sum(axis=1).min() * network.antennas
    return not (network.unlimited and directions <= antennas)


class Pool:
    """Its generators yield each point that beats all before it.

    Attributes:
        designs: the best feasible design of each line of moves.
        best_value: the `Design.value` to beat.
        links: how many the proposals choose from, which sets the work of a search.
        limit: the work at which even a promising design is cut short.
        network: the `given` one, but for budgets of at most `most_watts`. The estimate and the starts assume that the
            budgets are spent, so those must be about what will be. Points come and go in the units of the given one.
    """

    def __init__(
        self, given: Network, rng: np.random.Generator, expired: Callable[[], bool], most_watts: float | None = None
    ) -> None:
        network = given if most_watts is None else given.with_budgets(most_watts)
        self.given, self.network, self.rng, self.expired = given, network, rng, expired
        self.proposals = Proposals(network, rng)
        members = np.bincount(network.groups)
        self.links = int(self.proposals.model.lengths.sum() + members[members >= LARGE_GROUP].sum() // MEMBERS_PER_LINK)
        self.designs: list[Design] = []
        self.work, self.limit, self.best_value = 0.0, math.inf, -math.inf
        self._required = network.required
        self._tried: set[bytes] = set()
        self._costs: dict[bytes, float] = {}
        self._optimism = cycle(OPTIMISM)
        self._supplied: list[bool] = []

    @property
    def feasible(self) -> bool:
        return self.best_value > -math.inf

    def propose(self) -> Iterator[Point]:
        """The first proposals, and again if they show that the EUs make some power dear."""
        network = self.network
        if _is_scarce(network):
            first = self._proposed(optimism=1.0, spread=0.0)
            yield from self._race(first, RANKING_TOL)
            best = max(first, key=lambda design: design.value, default=None)
            self._supplied = [design.feasible for design in first]
            if len(network.F) and best is not None and self.proposals.discount_power(best.power_prices()):
                yield from self._race(self._proposed(optimism=1.0, spread=0.0), RANKING_TOL)
        yield from self._race([self._design(choice) for choice in self._unselected()], RANKING_TOL)

    def adopt(self, point: Point) -> Iterator[Point]:
        """Go on from a point that was found another way."""
        network = self.network
        point = network.from_units_of(self.given, point)
        broadcast = audit(network.instance, network.unscale(point)).rates[0]
        choice = Choice.of(network, point, muted=not (broadcast > 0 or network.required[0]))
        if choice.sends_data(network.weights):
            design = self._design(choice, Earlier.of(point, choice, network.antennas))
            yield from self._keep(self.refine(design, -np.inf, 40))

    def carry_energy(self) -> Iterator[Point]:
        """Where the EUs' demands bind: one service for data, and every other on all its RRHs, to carry energy.

        That costs no fronthaul, since a service may have a rate of 0. The estimate knows this only of the broadcast.
        """
        if not (len(self.network.F) and self.designs):
            return
        (best,) = self._best(1)
        if all(self._supplied) and not best.data.multipliers[best.energies].any():
            return
        choices = [choice for choice in self.proposals.one_with_data() if self._is_new(choice)]
        if any(self._supplied):
            choices = [choice for choice in choices if evaluation_work(self.network, choice) < CARRIER_WORK]
        # Near the limit, the beams that supply the EUs have local optima of their own.
        starts = best.earlier(), None
        yield from self._race([self._design(choice, start) for choice in choices for start in starts], RANKING_TOL)

    def short_work(self) -> float:
        return short_search(self.network, self._best(1)[0].choice, self.links) if self.designs else 0.0

    def improve(self, work: float) -> Iterator[Point]:
        """More proposals, and then moves from ever fewer of the best designs."""
        end = self.work + work
        proposing = self.work + PROPOSING * work
        self.limit = end + max(work / 4, LEAST_CLIMB)
        annealing = MOVE_WORK * annealing_moves(self.network, self.links)
        while _is_scarce(self.network) and self.work + annealing < proposing and not self.expired():
            yield from self._race(self._proposed(next(self._optimism), spread=0.5), 2 * RANKING_TOL, NEAR_BEST)
        for stage, count in enumerate(SURVIVORS):
            part = (end - self.work) / (len(SURVIVORS) - stage)
            best = self._best(min(count, max(int(part / LEAST_CLIMB), 1)))
            for design in best:
                yield from self._climb(design, part / len(best))
        self.limit = math.inf

    def polish(self, tol: float) -> Iterator[Point]:
        """Let the best design use every stream that it may, which at low SNR it often can, and take it to `tol`."""
        for design in self._best(1):
            streams = np.where(design.choice.streams > 0, self.network.instance.streams_access, 0)
            widest = replace(design.choice, streams=streams)
            if self._is_new(widest):
                widened = self._design(widest, design.earlier().widened(streams, self.rng), design)
                yield from self._keep(self.refine(self.refine(widened, -np.inf, 1), self.best_value, 15))
        for design in self._best(1):
            yield from self._keep(self.refine(design, -np.inf, 60, tol))

    def refine(self, design: Design, rival: float, rounds: int, tol: float = RANKING_TOL) -> Design:
        """Up to `rounds`, fewer once the design has converged or cannot catch `rival`."""
        for _ in range(rounds):
            if self.expired() or self.work > self.limit:
                break
            value, values = self._round(design, tol), design.values
            rise = abs(value - values[-2]) if len(values) > 1 else 4 * SLACK * abs(value)
            beaten = not value + ROUNDS_AHEAD * rise > (1 - SLACK) * rival
            slight = tol * abs(value)
            converged = len(values) > 1 and rise < slight and value - design.value < 3 * slight
            diverged = not design.feasible and value < -DIVERGED * max(map(abs, values[:3]))
            if beaten or converged or diverged:
                break
        return design

    def _best(self, count: int) -> list[Design]:
        return sorted(self.designs, key=lambda design: -design.value)[:count]

    def _design(self, choice: Choice, earlier: Earlier | None = None, parent: Design | None = None) -> Design:
        self._tried.add(choice.key)
        self.work += DESIGN_WORK
        return Design(self.network, choice, self.rng, earlier, parent)

    def _is_new(self, choice: Choice) -> bool:
        """And can be feasible, and of some worth."""
        is_useful = choice.serves(self._required) and choice.sends_data(self.network.weights)
        return choice.key not in self._tried and is_useful

    def _round(self, design: Design, tol: float) -> float:
        before, choice = design.evaluations, design.choice
        value = design.advance(tol)
        if choice.key not in self._costs:
            self._costs[choice.key] = evaluation_work(self.network, choice)
        self.work += ROUND_WORK + (design.evaluations - before) * self._costs[choice.key]
        return value

    def _keep(self, design: Design) -> Iterator[Point]:
        if not design.feasible:
            return
        if design not in self.designs:
            self.designs.append(design)
            self.designs = self._best(2 * SURVIVORS[0])
        if design.value > self.best_value:
            self.best_value = design.value
            yield self.given.from_units_of(self.network, design.point())

    def _race(self, designs: list[Design], tol: float, share: float = 1.0) -> Iterator[Point]:
        """Three rounds each, and then more for those that promise `share` of the best value, the likeliest first."""
        for design in designs:
            yield from self._keep(self.refine(design, -np.inf, 3))
        for design in sorted(designs, key=lambda each: -each.values[-1] if each.values else 0):
            yield from self._keep(self.refine(design, share * self.best_value, 40, tol))

    def _proposed(self, optimism: float, spread: float) -> list[Design]:
        """From one annealing, and with wired fronthaul from one thinning, whose penalties vary by `spread`."""
        network, moves = self.network, annealing_moves(self.network, self.links)
        self.work += ROUND_WORK + MOVE_WORK * moves
        new = {choice.key: choice for choice in self.proposals.annealed(moves, optimism) if self._is_new(choice)}
        ranked = list(new.values())
        muted = [choice for choice in ranked if choice.muted][:1]
        designs = [self._design(choice) for choice in dict.fromkeys(ranked[:PROPOSALS] + muted)]
        if network.G is None and not network.unlimited and self.proposals.model.lengths[1:].any():
            widest = self.proposals.widest(WIDEST)
            if evaluation_work(network, widest) < THINNING_WORK:
                designs.append(thinned(self._design(widest), self.rng, spread, self._round))
        return designs

    def _unselected(self) -> list[Choice]:
        """Every link, where the fronthaul may be able to carry it: wired, and ample for the rates found so far."""
        network = self.network
        worth = max((design.worth for design in self.designs), default=-1.0)
        if network.capacity is None or worth > 0.99 * network.weights.max() * np.median(network.capacity):
            return []
        kinds = {False: broadcast_may_pay(network), True: network.weights[1:].any()}
        energy_rrhs = self.proposals.shortlist.energy_rrhs
        choices = [Choice.everything(network, muted, energy_rrhs) for muted, wanted in kinds.items() if wanted]
        return [choice for choice in choices if self._is_new(choice)]

    def _neighbour(self, parent: Design) -> Design:
        moves = Moves(self.proposals, parent)
        earlier = parent.earlier()
        kinds = list(ODDS)
        for kind in self.rng.choice(len(kinds), 10, p=list(ODDS.values())):
            move = kinds[kind]
            if move is None:
                break
            choice = move(moves)
            if self._is_new(choice):
                if choice.muted != parent.choice.muted:
                    earlier.beams.pop(0, None)
                return self._design(choice, earlier, parent)
        del earlier.beams[self.rng.choice(moves.served)]
        # Fresh beams begin far behind, so they are not judged at once.
        return self.refine(self._design(parent.choice, earlier, parent), -np.inf, 1)

    def _climb(self, best: Design, work: float) -> Iterator[Point]:
        """Moves, for as long as the `work` leaves room for about one more."""
        current = best
        end = self.work + work - MOVE_EVALUATIONS * evaluation_work(self.network, best.choice)
        while self.work < end and not self.expired():
            rival = current.value * (1 - TEMPERATURE * self.rng.exponential())
            candidate = self.refine(self._neighbour(current), rival, 15)
            if candidate.value > max(rival, 0):
                current = candidate
            if current.value > best.value:
                self.designs = [each for each in self.designs if each is not best]
                best = current
                yield from self._keep(best)
