"""Propose the multipliers of the bound without interference.

The relaxed problem is convex: services share only the RRHs' power and the EUs' demands. Each step moves the
beams along the gradient of the Lagrangian, rescales every RRH to full power, and shifts the multipliers towards the
weakest links. The norm of an RRH's gradient is the price of its power.
"""

import numpy as np

from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.network import Network
from cranbench.solvers.bounds import checker
from cranbench.solvers.bounds.beams import first_beams, site_norms, stretch, within

MAX_STEPS, CHECK_EVERY = 400, 4
SETTLED = 2e-3
"""It stops when the relaxed problem's own value is within this share of the bound."""
MOVE = 0.5
"""The share of the way that the beams go towards their gradient."""
LEARNING, LOOK_AHEAD = 0.25, 1.0
"""A multiplier's logarithm falls by LEARNING times its link's lead, in units of ln(power). A step is taken with
multipliers that have moved LOOK_AHEAD times more, without which beams and multipliers circle each other."""
FIRST_ENERGY = 0.01
"""An EU's first multiplier, relative to the price of all the power. Most demands cost little."""
LEAST_SHARE = 1e-9
"""Relative to the largest, so that a link that led for long can count again."""


class Relaxed:
    """The links that can bind, and each service's stack of channels: its links', then the EUs'."""

    def __init__(self, network: Network, weights: Array, floors: Array) -> None:
        self.network, self.floors, allowed, groups = network, floors, network.allowed, network.groups
        # A group that weighs as much as the broadcast, and has all its RRHs, does better with the broadcast's power.
        heirs = np.flatnonzero((weights >= weights[0]) & within(allowed[:1], allowed)[0])[1:]
        self.heir = heirs[0] if len(heirs) and weights[0] and not floors[0] else 0
        self.weights = weights * (np.arange(len(weights)) >= bool(self.heir))
        self.kind, self.user = np.nonzero([np.full(len(groups), self.weights[0] > 0), weights[groups] > 0])
        self.group = groups[self.user]
        self.serves = np.eye(len(weights), dtype=bool)[self.group] & (weights > 0)
        self.serves[:, 0] = self.kind == 0
        # A service without a weight matters only if it can send energy from where no other can.
        covered = within(allowed, allowed[self.weights > 0]).any(axis=1)
        services = np.flatnonzero((self.weights > 0) | (~covered & bool(len(network.F))))
        self.links = [np.flatnonzero(self.serves[:, j]) for j in services]
        width = network.H.shape[2]
        self.channels = [
            np.vstack([network.H[self.user[links]].reshape(-1, width), network.F.reshape(-1, width)])
            * np.repeat(allowed[j], network.antennas)
            for j, links in zip(services, self.links, strict=True)
        ]

    def hear(self, beams: list[Array]) -> tuple[list[Array], Array, Array, Array]:
        """Each service's amplitudes; each link's received powers by mode, and its filter; each EU's input."""
        height, (eus, eu_antennas, _) = self.network.H.shape[1], self.network.F.shape
        heard = [channel @ each for channel, each in zip(self.channels, beams, strict=True)]
        covariances = np.zeros((len(self.user), height, height), complex)
        inputs = np.zeros(eus)
        for links, each in zip(self.links, heard, strict=True):
            own = each[: len(links) * height].reshape(len(links), height, each.shape[1])
            covariances[links] += own @ hermitian(own)
            inputs += squared(each[len(links) * height :].reshape(eus, eu_antennas * each.shape[1]), 1)
        powers, modes = np.linalg.eigh(covariances)
        powers = np.maximum(powers, 1e-15 * powers[:, -1:])
        return heard, powers, hermitian(modes) / np.sqrt(1 + powers)[..., None], inputs

    def weigh(self, filters: Array, energy: Array, links: Array, rows: Array) -> Array:
        """A service's `rows`, with each link's multiplied by its filter and each EU's by its root multiplier."""
        height = filters.shape[1]
        own = filters[links] @ rows[: len(links) * height].reshape(len(links), height, rows.shape[1])
        return np.vstack([own.reshape(-1, rows.shape[1]), energy[:, None] * rows[len(links) * height :]])

    def gradients(self, filters: Array, energy: Array, heard: list[Array]) -> list[Array]:
        """Of the Lagrangian in each service's beams B: AᴴA B, where A is its channels, weighed."""
        twice = [
            self.weigh(hermitian(filters), energy, links, self.weigh(filters, energy, links, each))
            for links, each in zip(self.links, heard, strict=True)
        ]
        return [hermitian(hermitian(each) @ channel) for each, channel in zip(twice, self.channels, strict=True)]

    def least(self, values: Array, kind: int) -> Array:
        """(G+1,) the least value among each group's links of a kind."""
        least = np.full(len(self.weights), np.inf)
        np.minimum.at(least, self.group[self.kind == kind], values[self.kind == kind])
        return least

    def best_rates(self, link_rates: Array) -> Array:
        """The service rates of the most weight. The broadcast's lies at a corner, since the rest follow from it."""
        both = self.least(link_rates, 0)
        alone = np.where(self.weights > 0, self.least(link_rates, 1), 0.0)
        alone[0], most = 0.0, both.min() if self.weights[0] else 0.0
        corners = np.clip(np.append(both - alone, 0.0), min(self.floors[0], most), most)
        rates = np.minimum(alone, both - corners[:, None])
        rates[:, 0] = corners
        return rates[np.argmax(rates @ self.weights)]

    def shift(self, shares: Array, rates: Array, link_rates: Array, step: float) -> tuple[Array, Array]:
        """Move shares to the weakest links. A service keeps its weight in all, and gets more only at its floor."""
        lead = np.clip(step * (link_rates - self.serves @ rates), -3, 3)
        shares = np.maximum(shares * np.exp(-lead), LEAST_SHARE * shares.max())
        rates = rates.copy()
        services = np.flatnonzero(self.weights)
        for block in [services[1:], services[:1]] * 3 if self.weights[0] else [services]:
            serves = self.serves[:, block]
            above = rates[block] - self.floors[block]
            change = np.maximum(np.log(self.weights[block] / (shares @ serves)), -step * above)
            shares = shares * np.exp(serves @ change)
            rates[block] = rates[block] + change / step
        return shares, rates

    def proposal(self, shares: Array, filters: Array, energy: Array, prices: Array) -> checker.Tangents:
        users, height = self.network.H.shape[:2]
        kind = np.where(self.group == self.heir, 0, self.kind)
        every = np.zeros((2, users)), np.tile(np.eye(height, dtype=complex), (2, users, 1, 1))
        every[0][kind, self.user], every[1][kind, self.user] = shares, filters
        return checker.Tangents(*every, energy, prices)


def _climb(relaxed: Relaxed, with_demands: bool, enough: float) -> tuple[checker.Tangents | None, float, bool]:
    """The best multipliers, their bound, and whether the EUs were left short."""
    network, weights = relaxed.network, relaxed.weights
    beams, weighted = [first_beams(channel) for channel in relaxed.channels], weights > 0
    shares = (relaxed.serves * weights / np.maximum(relaxed.serves.sum(axis=0), 1)).max(axis=1)
    best, least, learnt = None, enough, np.zeros(len(network.F))
    for step in range(MAX_STEPS):
        norms = network.per_antenna(site_norms(beams, network.antennas))
        beams = [each / norms for each in beams]
        heard, powers, filters, inputs = relaxed.hear(beams)
        link_rates = np.log1p(powers).sum(axis=1)
        gains = (powers / (1 + powers)).sum(axis=1)
        # `gains` is how much a rate grows with ln(power), which at low SNR is as little as the rate itself.
        weakest = np.minimum(relaxed.least(gains, 0), relaxed.least(gains, 1))
        pace = weakest[np.isfinite(weakest)].max()
        if not pace > 0:
            break
        if step == 0:
            rates = np.maximum(relaxed.best_rates(link_rates), relaxed.floors)
            learnt = learnt + with_demands * FIRST_ENERGY * (shares @ gains)
        shares, rates = relaxed.shift(shares, rates, link_rates, LEARNING / pace)
        ahead = relaxed.shift(shares, rates, link_rates, LOOK_AHEAD * LEARNING / pace)[0]
        shortage = np.clip(inputs, 0.05, 20) ** -LEARNING
        learnt = learnt * shortage
        energy = learnt * shortage**LOOK_AHEAD
        scaled = filters * np.sqrt(ahead)[:, None, None]
        root = np.repeat(np.sqrt(energy), network.F.shape[1])
        pulled = relaxed.gradients(scaled, root, heard)
        prices = site_norms(pulled, network.antennas)
        if step % CHECK_EVERY == 0:
            found = relaxed.best_rates(link_rates)
            reached = weights @ found if np.all(found >= (1 - SETTLED) * relaxed.floors) else 0.0
            if reached > enough and (not with_demands or inputs.min() >= 1):
                break
            rows = [relaxed.weigh(scaled, root, *pair) for pair in zip(relaxed.links, relaxed.channels, strict=True)]
            bound = ahead @ (link_rates - gains) + stretch(rows, prices) * prices.sum() - energy.sum()
            scale = (weights[weighted] / (ahead @ relaxed.serves)[weighted]).max()
            bound = scale * bound - (scale * ahead @ relaxed.serves - weights) @ relaxed.floors
            if bound < least:
                best, least = relaxed.proposal(ahead, filters, energy, prices), bound
            if least <= 0 or least - reached + 2 * energy @ np.maximum(1 - inputs, 0) < SETTLED * least:
                break
        beams = [(1 - MOVE) * b + MOVE * p / network.per_antenna(prices) for b, p in zip(beams, pulled, strict=True)]
    return best, least, bool(np.any(inputs < 1))


def without_interference(
    network: Network, weights: Array, enough: float, floors: Array | float = 0.0
) -> tuple[list[checker.Cut], list[checker.Cut]]:
    """A checked cut for `weights` without the demands, and one with them; each only if it beats `enough`.

    A service that is held at its floor has more than its weight in them.
    """
    if not weights.any():
        return [], []
    relaxed = Relaxed(network, weights, floors * (weights > 0))
    plain, least, starved = _climb(relaxed, False, enough)
    with_energy = _climb(relaxed, True, least)[0] if starved else None
    cuts = [each and checker.without_interference(network, each) for each in (plain, with_energy)]
    return [cuts[0]] if cuts[0] else [], [cuts[1]] if cuts[1] else []
