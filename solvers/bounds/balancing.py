"""Bracket the max-min rate of the access side, by the dual uplink.

Each link sends with a power of its own, its *share*, and the RRHs listen against a noise that is the price of their
power. The uplink's SINRs prove a limit on the downlink's, and its receivers are the downlink's beams. A step finds the
shares that balance the services with those beams, and raises the price at each RRH that the beams overdraw.

With one antenna at each IU and one IU in each group, the two sides meet at the optimum. For multicast they bracket the
semidefinite relaxation, and with more antennas one without interference.
"""

import math
from typing import NamedTuple

import numpy as np

from cranbench.problems import rates
from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.criteria import MaxMin
from cranbench.problems.network import Network
from cranbench.solvers.bounds import checker

MAX_STEPS, LEAST_STEPS, MOST_WORK = 600, 40, 5e8
"""Where beams mix modes the bracket closes slowly, so a large network gets only so many multiplications."""
LEVEL_STEPS = 50
"""To balance the shares for given beams. A few do, but where the noise hardly counts."""
SHARPENING = 0.1
"""Added to the sharpness at each step, where a service has several modes. Its beam then swings further with each change
of a share or a price, so those take steps of 1 / sharpness."""
STALLED, WINDOW = 1e-3, 60
"""There it also stops once so many steps have lowered the limit by less than this share."""
LEAST_SHARE = 1e-12
"""Of a link within its service, so that one which led for long can count again."""
LEAST_PRICES = 5e-5
"""The share of all prices that RRHs with power to spare keep between them. It costs the limit as much power. Without it
their IUs' uplink has no noise, and so no shares that balance it."""
OFF_MINIMUM = 2e-4
"""How far a service that needs only its minimum is aimed off it: above for beams, below for a proof."""


class Balance(NamedTuple):
    """No solution has rates of `corner` or more in every service. The beams `V` reach t = `reached`, if one stream
    each is enough for them; and t = `at_most` is the most that the corner leaves."""

    reached: float
    at_most: float
    corner: Array | None
    V: Array


class Directions(NamedTuple):
    """For each service: its uplink's SINR, and the beam, under the prices. For each link: what it hears of each."""

    sinr: Array  # (J,)
    cancel: Array  # (links, links)
    heard: Array  # (links, J)
    drawn: Array  # (J, N) the price of the power that the beam takes from each RRH
    strongest: Array  # (J, NM)


class Coupling(NamedTuple):
    """What each service's beam takes in on the uplink: from its `own` links, (J, J) `leaked` from each other service's,
    and as `noise`."""

    own: Array
    leaked: Array
    noise: Array

    @property
    def sinr(self) -> Array:
        return self.own / (self.noise + self.leaked.sum(axis=0))

    def downlink(self, totals: Array) -> Array:
        """The factors on the beams' powers that give the downlink the same SINRs, from each service's sum of shares."""
        return np.linalg.solve(np.diag(self.noise + self.leaked.sum(axis=0)) - self.leaked, totals)


class MulticastUplink:
    """The links of the J services that have a weight. Services of one cluster and size are worked on together."""

    def __init__(self, network: Network) -> None:
        self.network, self.services = network, np.flatnonzero(network.weights)
        user, service = rates.link_table(network.groups)
        self.links = np.flatnonzero(network.weights[service])
        self.channel, service = network.H[user[self.links]], service[self.links]
        self.member = service[:, None] == self.services
        self.place = self.member.argmax(axis=1)
        self.disturbs = rates.interferers(service, len(network.weights))[:, self.services] & (network.H.shape[1] == 1)
        self.mixes = self.channel[..., 0].size > len(self.services)
        self.kinds: dict[tuple[bytes, bool], dict[int, list[int]]] = {}
        for place, j in enumerate(self.services):
            by_size = self.kinds.setdefault((network.allowed[j].tobytes(), self.disturbs[:, place].any()), {})
            by_size.setdefault(self.member[:, place].sum(), []).append(place)

    @property
    def work(self) -> float:
        rows = len(self.links) * self.channel.shape[1]
        return len(self.kinds) * rows**2 * (rows + self.channel.shape[2])

    def directions(self, shares: Array, prices: Array, sharpness: float) -> Directions:
        """A multicast beam mixes the uplink's modes, each by its SINR to the power of `sharpness`."""
        (links, height, width), count, antennas = self.channel.shape, len(self.services), self.network.antennas
        every = self.channel * np.sqrt(shares)[:, None, None] / np.sqrt(prices).repeat(antennas)
        found = Directions(
            sinr=np.empty(count),
            cancel=np.zeros((links, links), complex),
            heard=np.empty((links, count)),
            drawn=np.zeros((count, len(prices))),
            strongest=np.zeros((count, width), complex),
        )
        for (cluster, disturbing), by_size in self.kinds.items():
            sites = np.flatnonzero(np.frombuffer(cluster, bool))
            columns = (sites[:, None] * antennas + np.arange(antennas)).ravel()
            A = every[:, :, columns].reshape(links * height, -1)
            if disturbing:
                root = np.linalg.inv(np.linalg.qr(np.vstack([hermitian(A), np.eye(links)]), mode="r"))
                inverse = root @ hermitian(root)
            for size, listed in by_size.items():
                places = np.array(listed)
                own = np.nonzero(self.member[:, places].T)[1].reshape(len(places), size)
                if disturbing:
                    # What is left of a service's links, once the others' have been predicted and taken off.
                    filters = np.linalg.solve(inverse[own[:, :, None], own[:, None, :]], inverse[own])
                    left = (filters.reshape(-1, links) @ A).reshape(len(places), size, -1)
                    found.cancel[own] = cancel = -filters * self.disturbs[:, places].T[:, None, :]
                    gram = left @ hermitian(left) + cancel @ hermitian(cancel)
                else:
                    left = A.reshape(links, height, -1)[own].reshape(len(places), size * height, -1)
                    gram = left @ hermitian(left)
                values, modes = np.linalg.eigh(gram)
                values = np.maximum(values, 1e-300)
                mix = (values / values[:, -1:]) ** (sharpness / 2 - 0.5) / np.sqrt(values[:, -1:])
                beams = (hermitian(modes) @ left * mix[:, :, None]).conj()
                heard = (A @ beams.reshape(-1, len(columns)).T).reshape(links, height, len(places), -1)
                found.sinr[places], found.heard[:, places] = values[:, -1], squared(heard, (1, 3))
                found.drawn[np.ix_(places, sites)] = squared(beams.reshape(*beams.shape[:2], -1, antennas), (1, 3))
                found.strongest[np.ix_(places, columns)] = beams[:, -1]
        return found

    def coupling(self, found: Directions) -> Coupling:
        return Coupling(
            own=(found.heard * self.member).sum(axis=0),
            leaked=self.member.T @ (found.heard * self.disturbs),
            noise=found.drawn.sum(axis=1),
        )


def _balanced(coupling: Coupling, totals: Array, weights: Array, floors: Array, streams: int) -> Array:
    """Factors on the services' `totals` of shares, which keep their sum of 1 and give rates of max(tα, floors).

    With fixed beams, the factors for a given t solve a linear system. Their sum grows with t up to a pole, so Newton's
    steps go by its reciprocal, within a bracket.
    """
    levels = streams * np.log1p(coupling.sinr / streams) / weights
    low = 0.0
    high = levels.max()
    level = levels.min()
    found = np.ones(len(totals))
    for _ in range(LEVEL_STEPS):
        sinr = streams * np.expm1(np.maximum(level * weights, floors) / streams)
        inverse = np.linalg.inv(np.eye(len(sinr)) - (sinr / coupling.own)[:, None] * coupling.leaked.T)
        factors = inverse @ (sinr / coupling.own * coupling.noise)
        following = math.nan
        if np.all(factors > 0):
            found, total = factors, totals @ factors
            if abs(total - 1) < 1e-7:
                break
            rising = weights * (level * weights >= floors)
            slope = totals @ inverse @ (factors * (1 / sinr + 1 / streams) * rising)
            following = level + total * (1 - total) / slope
        if np.all(factors > 0) and total < 1:
            low = level
        else:
            high = level
        level = following if low < following < high else (low + high) / 2
    return found


def _level(found: Array, weights: Array, minima: Array) -> float:
    """The most that t can be, if some service falls short of its rate in `found`."""
    return float((found / weights)[found > minima * (1 - OFF_MINIMUM / 2)].max(initial=0.0))


@np.errstate(all="ignore")
def balance(network: Network, tol: float, for_beams: bool = False, target: float = math.nan) -> Balance:
    """For a max-min `network` in which every service can be heard. It stops once the bracket is within `tol`, or
    `target` is reached."""
    uplink, streams = MulticastUplink(network), network.instance.streams_access
    weights, minima = network.weights[uplink.services], network.min_rates[uplink.services]
    aim = minima * (1 + OFF_MINIMUM if for_beams else 1 - OFF_MINIMUM)
    shares = 1 / np.maximum(squared(uplink.channel, (1, 2)), 1e-300)
    prices = np.ones(network.allowed.shape[1])
    reached, least, proposal = -1.0, math.inf, None
    history = [math.inf] * WINDOW
    V = np.zeros((len(network.weights), network.H.shape[2], streams), complex)
    for step in range(int(np.clip(MOST_WORK / uplink.work, LEAST_STEPS, MAX_STEPS)) if uplink.mixes else MAX_STEPS):
        shares = shares / shares.sum()
        prices = prices / prices.sum()
        sharpness = 2 + SHARPENING * step * uplink.mixes
        try:
            found = uplink.directions(shares, prices, sharpness)
            coupling = uplink.coupling(found)
            sinr, factors = coupling.sinr, coupling.downlink(shares @ uplink.member)
            change = _balanced(coupling, shares @ uplink.member, weights, aim, streams)
        except np.linalg.LinAlgError:
            break
        level = _level(streams * np.log1p(found.sinr / streams), weights, minima)
        if level < least:
            least, proposal = level, checker.UplinkMultipliers(uplink.links, shares, prices, found.cancel)
        if not (np.all(factors > 0) and np.all(sinr > 0)):
            break
        drawn = factors @ found.drawn / prices
        signal = (found.heard * uplink.member) @ factors
        interference = (found.heard * uplink.disturbs) @ factors
        link_rates = streams * np.log1p(signal / (shares * drawn.max() + interference) / streams)
        within_budgets = rates.least_per_service(link_rates, uplink.place, len(weights))
        level = MaxMin().value(within_budgets, weights)
        if level > reached and np.all(within_budgets >= minima):
            amplitudes = np.sqrt(factors[:, None] / (drawn.max() * prices.repeat(network.antennas)))
            reached, V[uplink.services, :, 0] = float(level), found.strongest * amplitudes
        history.append(least)
        stalled = uplink.mixes and least > (1 - STALLED) * history[-1 - WINDOW]
        if least <= reached * (1 + tol) or reached >= target or stalled:
            break

        totals = shares @ uplink.member * change
        lead = signal / (shares + interference) / sinr[uplink.place]
        within = shares * np.clip(lead, 0.01, 100) ** (-1 / sharpness)
        within = np.maximum(within, LEAST_SHARE * (within @ uplink.member)[uplink.place])
        shares = within * (totals / (within @ uplink.member))[uplink.place]
        prices = np.maximum(prices * np.maximum(drawn, 0.01) ** (1 / sharpness), LEAST_PRICES / len(prices))
    corner = proposal and checker.unreachable_rates(network, proposal)
    return Balance(reached, least, corner, V)
