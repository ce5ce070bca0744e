"""Choices of clusters and streams that the estimate thinks worth a solve."""

import math

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.network import Network
from cranbench.solvers.schemes.fast.choice import Choice
from cranbench.solvers.schemes.fast.choices.anneal import DRAWS, anneal
from cranbench.solvers.schemes.fast.choices.model import Model, State, empty_state, scratch_for
from cranbench.solvers.schemes.fast.choices.shortlist import CANDIDATES, Shortlist

CHAINS, STAGES = 6, 3
"""Chains begin with different groups, since adding a group is a high barrier. After each stage the worse half stops."""
HOT, COLD = 0.05, 0.004
"""Temperatures, as shares of one service's worth. A factor of 2 in either changes the WSR by under 0.5%."""
NEARBY = 0.03
"""The temperature of a short walk from a solved choice."""
USUAL_PRICE, SCARCE = 1.0, 0.3
"""The price of an RRH's budget, in nats, that the estimate allows for; and the share that calls for new choices."""
DATA_SERVICES = 3
"""How many services are tried as the only one with data."""
FEW_GROUPS = 12
"""Up to so many, half of the chains begin with all of them."""
SHARED = 4
"""At the start, an RRH counts as so many places less likely for each service that it already carries."""
HEAVY_BROADCAST, LIGHT_BROADCAST = 0.75, 1 / 3
"""The share of the moves that goes to chains with data in the broadcast, by whether it outweighs every group."""
FEW_IUS = 5
"""A light one must reach every IU, and shares each with that IU's group. Its share falls quickly beyond so many."""


class Proposals:
    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        self.network, self.rng, self.shortlist = network, rng, Shortlist(network)
        self.model = self.shortlist.model
        self._spare = empty_state(self.model), empty_state(self.model)
        self._scratch = scratch_for(self.model)

    def discount_power(self, prices: Array) -> bool:
        """Let the estimate count on less of the power that the EUs have made dear. Returns whether there is any."""
        shares = 1 / np.maximum(prices[self.shortlist.rrhs] / USUAL_PRICE, 1.0)
        if shares.min() > SCARCE:
            return False
        self.model = self.model._replace(channel=self.shortlist.model.channel * np.sqrt(shares)[:, None])
        return True

    def _first(self, broadcast: bool, plain: bool) -> State:
        """The strongest groups that clusters of some size can keep apart, each on its likeliest RRHs."""
        model, rng, state, antennas = self.model, self.rng, empty_state(self.model), self.network.antennas
        streams = model.most_streams if plain or rng.random() < 0.6 else int(rng.integers(1, model.most_streams + 1))
        strengths = self.shortlist.strengths * rng.lognormal(0, 0.02 if plain else 0.12, len(model.weights))
        groups = [j for j in np.lexsort([-strengths, ~model.required]) if j and model.lengths[j]]
        members = np.diff(model.members)[groups]
        # A group's antennas must outnumber the directions that it spares.
        needs = (np.cumsum(members) - np.minimum.accumulate(members) + 1) * streams
        if len(groups) > FEW_GROUPS or rng.random() < 0.5:
            fitting = int(np.count_nonzero(needs <= (4 if plain else rng.integers(1, 7)) * antennas))
            groups = groups[: max(fitting, int(model.required[1:].sum()), 1)]
        size = math.ceil(needs[len(groups) - 1] / antennas) if groups else 1
        size = max(min(size, (model.center or CANDIDATES**2) // max(len(groups), 1)), 1)
        state.streams[groups], state.streams[0] = streams, broadcast * model.most_streams
        state.sizes[:] = np.minimum(size, model.lengths) * (state.streams > 0)
        self._spread(state)
        return state

    def _spread(self, state: State) -> None:
        """Fill the clusters in turns, each with its likeliest RRH but for those that already carry others."""
        model, loads = self.model, [0] * len(self.shortlist.rrhs)
        served = np.flatnonzero(state.sizes).tolist()
        left = {j: list(enumerate(model.candidates[j, : model.lengths[j]].tolist())) for j in served}
        for i in range(state.sizes.max()):
            for j in served:
                if i < state.sizes[j]:
                    pick = min(left[j], key=lambda each: each[0] + SHARED * loads[each[1]])
                    left[j].remove(pick)
                    state.rrhs[j, i] = pick[1]
                    loads[pick[1]] += 1

    def _walk(self, model: Model, state: State, moves: int, hot: float, cold: float, leave: bool = False) -> float:
        cooled = hot * (cold / hot) ** (np.arange(moves + 1) / (moves + 1))
        temperatures = cooled / (np.count_nonzero(state.streams) or 1)
        draws = self.rng.random((moves + 1, DRAWS))
        return anneal(model, (state, *self._spare), self._scratch, draws, temperatures, leave)

    def _chains(self, model: Model, moves: int, broadcast: bool) -> list[tuple[float, State]]:
        states = [self._first(broadcast, plain=i == 0) for i in range(CHAINS)]
        temperatures, ended = np.geomspace(HOT, COLD, STAGES + 1), []
        for stage in range(STAGES):
            each = moves // STAGES // len(states)
            worths = [self._walk(model, state, each, temperatures[stage], temperatures[stage + 1]) for state in states]
            ranked = sorted(zip(worths, states, strict=True), key=lambda end: -end[0])
            going = len(states) // 2 if stage < STAGES - 1 else 0
            states = [state for _, state in ranked[:going]]
            ended += ranked[going:]
        return ended

    def _broadcast_share(self) -> float:
        weights, choices = self.network.weights, self.model.lengths
        if not choices[0]:
            return 0.0
        if self.model.required[0] or not choices[1:].any():
            return 1.0
        if weights[0] > weights[1:].max():
            return HEAVY_BROADCAST
        return LIGHT_BROADCAST * min(FEW_IUS / len(self.network.groups), 1.0) ** 2

    def annealed(self, moves: int, optimism: float = 1.0) -> list[Choice]:
        """Where the chains end after `moves` in all, the best first. `optimism` divides the interference."""
        model = self.model._replace(
            power=self.model.power * optimism**0.25, interference=self.model.interference / optimism
        )
        share, ends = self._broadcast_share(), []
        if share < 1 and model.lengths[1:].any():
            ends += self._chains(model, int(moves * (1 - share)), broadcast=False)
        if share > 0:
            ends += self._chains(model, int(moves * share), broadcast=True)
        return [self._choice(state) for _, state in sorted(ends, key=lambda end: -end[0])]

    def near(self, choice: Choice, moves: int) -> Choice:
        """The best other choice on a short walk from `choice`."""
        state = empty_state(self.model)
        for j, candidates in enumerate(self.shortlist.candidates):
            own = self.model.candidates[j, : len(candidates)][choice.clusters[j, candidates]]
            if len(own) and (j or not choice.muted):
                state.sizes[j], state.rrhs[j, : len(own)], state.streams[j] = len(own), own, choice.streams[j]
        if not state.streams.any():
            return choice
        self._walk(self.model, state, moves, NEARBY, NEARBY, leave=True)
        return self._choice(state)

    def widest(self, size: int) -> Choice:
        """Every group, and a broadcast that is required, with all streams, on its `size` likeliest RRHs."""
        state = empty_state(self.model)
        state.sizes[:] = np.minimum(self.model.lengths, size)
        state.sizes[0] *= self.model.required[0]
        state.streams[:] = self.model.most_streams * (state.sizes > 0)
        return self._choice(state)

    def one_with_data(self) -> list[Choice]:
        """For each of the strongest services: it on its shortlist, and every other on all the RRHs that it may use."""
        network, choices = self.network, []
        for j in np.argsort(-self.shortlist.strengths, kind="stable")[:DATA_SERVICES]:
            clusters = network.allowed.copy()
            clusters[j] = False
            clusters[j, self.shortlist.candidates[j]] = True
            streams = np.where(clusters.any(axis=1), self.model.most_streams, 0)
            choices.append(Choice(clusters, streams, np.ones(clusters.shape[1], np.int64), muted=bool(j)))
        return choices

    def _choice(self, state: State) -> Choice:
        """A service also gets every RRH whose fronthaul is unlimited, and a broadcast without data the EUs' RRHs."""
        network, rrhs, streams = self.network, self.shortlist.rrhs, state.streams.copy()
        clusters, fronthaul_streams = np.zeros_like(network.allowed), np.ones(network.allowed.shape[1], np.int64)
        for j in np.flatnonzero(streams):
            own = state.rrhs[j, : state.sizes[j]]
            clusters[j, rrhs[own]], fronthaul_streams[rrhs[own]] = True, state.fronthaul_streams[own]
        if network.capacity is not None:
            clusters |= network.allowed & np.isinf(network.capacity) & (streams > 0)[:, None]
        if muted := not streams[0]:
            clusters[0] = self.shortlist.energy_rrhs
            streams[0] = self.model.most_streams * clusters[0].any()
        return Choice(clusters, streams, fronthaul_streams, muted)
