"""Bracket the max-min rate of the access side, by the dual uplink.

Each link sends with a power of its own, its *share*, and the RRHs listen against a noise that is the price of their
power. The uplink's SINRs prove a limit on the downlink's, and its receivers are the downlink's beams. A step moves the
shares towards the services that lag, and raises the price at each RRH that the beams overdraw.

With one antenna at each IU and one IU in each group, the two sides meet at the optimum. For multicast they bracket the
semidefinite relaxation, and with more antennas one without interference.
"""

import math
from typing import NamedTuple

import numpy as np

from cranbench.problems import rates
from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.delivery import common_level, utility_of
from cranbench.problems.network import Network
from cranbench.solvers.bounds import checker

MAX_STEPS, LEAST_STEPS, MOST_WORK = 600, 40, 5e8
"""Where beams mix modes the bracket closes slowly, so a large network gets only so many multiplications."""
SHARE_STEP = 0.7
"""The exponent of a multiplicative step. At 1, two services can hand their lead back and forth for ever."""
SHARPENING = 0.1
"""Added to the sharpness at each step, where a service has several modes. Its beam then swings further with each change
of a share or a price, so those take steps of 1 / sharpness."""
STALLED = 1e-3
"""Where beams mix modes, it also stops once two cycles have lowered the limit by less than this share."""
CYCLE, HELD = 30, 6
"""The last few steps of each cycle hold the prices. While those fall, the shares lag and so prove less."""
LEAST_SHARE = 1e-12
"""Relative to the largest, for the prices and within a group, so that either can count again."""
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


class Uplink:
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

    def powers(self, found: Directions, shares: Array) -> tuple[Array, Array]:
        """The uplink's SINRs with these beams, and the factor on each beam's power that gives the downlink the same."""
        leaked = self.member.T @ (found.heard * self.disturbs)
        costs = found.drawn.sum(axis=1) + leaked.sum(axis=0)
        sinr = (found.heard * self.member).sum(axis=0) / costs
        return sinr, np.linalg.solve(np.diag(costs) - leaked, shares @ self.member)


def _level(found: Array, weights: Array, minima: Array) -> float:
    """The most that t can be, if some service falls short of its rate in `found`."""
    return float((found / weights)[found > minima * (1 - OFF_MINIMUM / 2)].max(initial=0.0))


@np.errstate(all="ignore")
def balance(network: Network, tol: float, for_beams: bool = False, target: float = math.nan) -> Balance:
    """For a max-min `network` in which every service can be heard. It stops once the bracket is within `tol`, or
    `target` is reached."""
    uplink, streams = Uplink(network), network.instance.streams_access
    weights, minima = network.weights[uplink.services], network.min_rates[uplink.services]
    aim = minima * (1 + OFF_MINIMUM if for_beams else 1 - OFF_MINIMUM)
    shares, prices = 1 / np.maximum(squared(uplink.channel, (1, 2)), 1e-300), np.ones(network.allowed.shape[1])
    reached, least, proposal = -1.0, math.inf, None
    history = [math.inf] * 2 * CYCLE
    V = np.zeros((len(network.weights), network.H.shape[2], streams), complex)
    for step in range(int(np.clip(MOST_WORK / uplink.work, LEAST_STEPS, MAX_STEPS)) if uplink.mixes else MAX_STEPS):
        shares, prices = shares / shares.sum(), prices / prices.sum()
        sharpness = 2 + SHARPENING * step * uplink.mixes
        try:
            found = uplink.directions(shares, prices, sharpness)
            sinr, factors = uplink.powers(found, shares)
        except np.linalg.LinAlgError:
            break
        if (level := _level(streams * np.log1p(found.sinr / streams), weights, minima)) < least:
            least, proposal = level, checker.Uplink(uplink.links, shares, prices, found.cancel)
        if not (np.all(factors > 0) and np.all(sinr > 0)):
            break
        drawn = factors @ found.drawn / prices
        signal, interference = (found.heard * uplink.member) @ factors, (found.heard * uplink.disturbs) @ factors
        link_rates = streams * np.log1p(signal / (shares * drawn.max() + interference) / streams)
        within_budgets = rates.least_per_service(link_rates, uplink.place, len(weights))
        if np.all(within_budgets >= minima) and (level := utility_of(within_budgets, weights, True)) > reached:
            amplitudes = np.sqrt(factors[:, None] / (drawn.max() * prices.repeat(network.antennas)))
            reached, V[uplink.services, :, 0] = float(level), found.strongest * amplitudes
        history.append(least)
        stalled = uplink.mixes and least > (1 - STALLED) * history[-1 - 2 * CYCLE]
        if least <= reached * (1 + tol) or reached >= target or stalled:
            break

        totals, now = shares @ uplink.member, streams * np.log1p(sinr / streams)
        # The level that the present shares could pay for, if each rate's price stayed as it is.
        dear = totals * (1 / sinr + 1 / streams)
        limits = now.max() / weights.min() * weights[None], dear[None, :, None], np.array([[dear @ now]])
        wanted = np.maximum(weights * common_level(weights, aim[None], *limits), aim)
        totals = totals * np.clip(streams * np.expm1(wanted / streams) / sinr, 1e-3, 1e3) ** SHARE_STEP
        lead = signal / (shares + interference) / sinr[uplink.place]
        within = shares * np.clip(lead, 0.01, 100) ** (-1 / sharpness)
        within = np.maximum(within, LEAST_SHARE * (within @ uplink.member)[uplink.place])
        shares = within * (totals / (within @ uplink.member))[uplink.place]
        if step % CYCLE < CYCLE - HELD:
            prices = np.maximum(prices * np.maximum(drawn, 0.01) ** (1 / sharpness), LEAST_SHARE * prices.max())
    corner = proposal and checker.unreachable_rates(network, proposal)
    return Balance(reached, least, corner, V)
