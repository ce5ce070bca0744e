"""Choices of clusters and streams that the estimate thinks worth a solve."""

import math

import numpy as np

from cranbench.problems.network import Network
from cranbench.solvers.schemes.fast.choice import Choice
from cranbench.solvers.schemes.fast.choices.anneal import DRAWS, anneal
from cranbench.solvers.schemes.fast.choices.estimate import State, scratch_for
from cranbench.solvers.schemes.fast.choices.shortlist import CANDIDATES, Shortlist

CHAINS, STAGES = 8, 3
"""Chains begin with different groups, since adding a group is a high barrier. After each stage the worse half stops."""
HOT, COLD = 0.06, 0.006
"""Temperatures, as shares of one service's worth. A factor of 2 in either changes the WSR by under 0.5%."""
NEARBY = 0.03
"""The temperature of a short walk from a solved choice."""
FEW_GROUPS = 12
"""Up to so many, half of the chains begin with all of them."""
BROADCAST_MOVES = {True: 0.7, False: 0.15}
"""The share of the moves that goes to chains in which the broadcast carries data, by whether it outweighs every group.
If it does not, it seldom pays: it needs most RRHs, and shares each IU with that IU's group."""


class Proposals:
    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        self.network, self.rng, self.shortlist = network, rng, Shortlist(network)
        self.model = self.shortlist.model
        self._spare, self._scratch = (self._empty(), self._empty()), scratch_for(self.model)

    def _empty(self) -> State:
        sizes, streams = np.zeros((2, len(self.network.weights)), np.int64)
        feeds = np.ones(len(self.shortlist.rrhs), np.int64)
        return State(
            self.model.candidates.copy(),
            sizes,
            streams,
            np.zeros((2, len(sizes))),
            np.full((2, len(self.network.groups)), 0.2),
            np.zeros(len(sizes)),
            feeds,
        )

    def _first(self, broadcast: bool, plain: bool) -> State:
        """The strongest groups that clusters of some size can keep apart, each on its likeliest RRHs."""
        model, rng, state, antennas = self.model, self.rng, self._empty(), self.network.antennas
        streams = model.most_streams if plain or rng.random() < 0.6 else int(rng.integers(1, model.most_streams + 1))
        strengths = self.shortlist.strengths * rng.lognormal(0, 0.02 if plain else 0.12, len(model.weights))
        groups = [j for j in np.lexsort([-strengths, ~model.required]) if j and model.choices[j]]
        members = np.diff(model.members)[groups]
        # A group's antennas must outnumber the directions that it spares.
        needs = (np.cumsum(members) - np.minimum.accumulate(members) + 1) * streams
        if len(groups) > FEW_GROUPS or rng.random() < 0.5:
            fitting = int(np.count_nonzero(needs <= (4 if plain else rng.integers(1, 7)) * antennas))
            groups = groups[: max(fitting, int(model.required[1:].sum()), 1)]
        size = math.ceil(needs[len(groups) - 1] / antennas) if groups else 1
        size = max(min(size, (model.center or CANDIDATES**2) // max(len(groups), 1)), 1)
        state.streams[groups], state.streams[0] = streams, broadcast * model.most_streams
        state.sizes[:] = np.minimum(size, model.choices) * (state.streams > 0)
        return state

    def _walk(self, state: State, moves: int, hot: float, cold: float, leave: bool = False) -> float:
        heats = hot * (cold / hot) ** (np.arange(moves + 1) / (moves + 1)) / (np.count_nonzero(state.streams) or 1)
        return anneal(
            self.model, (state, *self._spare), self._scratch, self.rng.random((moves + 1, DRAWS)), heats, leave
        )

    def _chains(self, moves: int, broadcast: bool) -> list[tuple[float, State]]:
        states, ended = [self._first(broadcast, plain=i == 0) for i in range(CHAINS)], []
        heats = np.geomspace(HOT, COLD, STAGES + 1)
        for stage in range(STAGES):
            each = moves // STAGES // len(states)
            ranked = sorted(((self._walk(s, each, *heats[stage : stage + 2]), s) for s in states), key=lambda p: -p[0])
            going = len(states) // 2 if stage < STAGES - 1 else 0
            states = [state for _, state in ranked[:going]]
            ended += ranked[going:]
        return ended

    def annealed(self, moves: int, optimism: float = 1.0) -> list[Choice]:
        """Where the chains end after `moves` in all, the best first. `optimism` is a factor on the clusters' power."""
        self.model = self.model._replace(power=self.shortlist.model.power * optimism)
        weights, choices = self.network.weights, self.model.choices
        share = 0.0 if not choices[0] else BROADCAST_MOVES[bool(weights[0] > weights[1:].max())]
        share = 1.0 if share and self.model.required[0] else share
        shares = {False: 1 - share, True: share} if choices[1:].any() else {True: share and 1.0}
        ends = [end for on, part in shares.items() if part for end in self._chains(int(moves * part), on)]
        return [self._choice(state) for _, state in sorted(ends, key=lambda end: -end[0])]

    def near(self, choice: Choice, moves: int) -> Choice:
        """The best other choice on a short walk from `choice`."""
        state = self._empty()
        for j, candidates in enumerate(self.shortlist.candidates):
            own = self.model.candidates[j, : len(candidates)][choice.clusters[j, candidates]]
            if len(own) and (j or not choice.muted):
                state.sizes[j], state.rrhs[j, : len(own)], state.streams[j] = len(own), own, choice.streams[j]
        if not state.streams.any():
            return choice
        self._walk(state, moves, NEARBY, NEARBY, leave=True)
        return self._choice(state)

    def widest(self, size: int) -> Choice:
        """Every group, and a broadcast that is required, with all streams, on its `size` likeliest RRHs."""
        state = self._empty()
        state.sizes[:] = np.minimum(self.model.choices, size)
        state.sizes[0] *= self.model.required[0]
        state.streams[:] = self.model.most_streams * (state.sizes > 0)
        return self._choice(state)

    def _choice(self, state: State) -> Choice:
        """A service also gets every RRH whose fronthaul is unlimited, and a broadcast without data the EUs' RRHs."""
        network, rrhs, streams = self.network, self.shortlist.rrhs, state.streams.copy()
        clusters, feeds = np.zeros_like(network.allowed), np.ones(network.allowed.shape[1], np.int64)
        for j in np.flatnonzero(streams):
            own = state.rrhs[j, : state.sizes[j]]
            clusters[j, rrhs[own]], feeds[rrhs[own]] = True, state.feeds[own]
        if network.capacity is not None:
            clusters |= network.allowed & np.isinf(network.capacity) & (streams > 0)[:, None]
        if muted := not streams[0]:
            clusters[0] = self.shortlist.energy_rrhs
            streams[0] = self.model.most_streams * clusters[0].any()
        return Choice(clusters, streams, feeds, muted)
