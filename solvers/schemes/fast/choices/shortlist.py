"""The RRHs worth considering, so that the cluster search costs the same however many there are."""

import numpy as np

from cranbench.problems.arrays import Array, squared
from cranbench.problems.network import Network, reach
from cranbench.solvers.schemes.fast.beams.layout import modes
from cranbench.solvers.schemes.fast.choices.model import Model

CANDIDATES = 24
"""RRHs for each service. A limited fronthaul rarely pays for a cluster of more than ten."""
ENERGY_REACH = 3.0
"""An energy beam gets an EU's strongest RRHs until their amplitudes could give this many times the demand's."""
ENERGY_SHARE = 0.03
"""It leaves out those below this share of the strongest's, which would only add variables."""
CLUSTER_POWER = 2.5
"""What the estimate lets a cluster of one RRH count on, in budgets. It stands in for the gain of better beams too."""
CANCELLED = 1.5
"""With wired fronthaul many groups are served at modest rates, and IUs cancel much of the interference themselves. The
estimate divides it by this power of their antennas."""
RRHS_PER_GROUP = 3
"""With fewer, the groups must share their RRHs, and each can count on less power."""


def _candidates(network: Network, gains: Array, amplitudes: Array) -> list[Array]:
    """Each service's, by the sum over its users of the gain relative to that user's best RRH.

    An IU's gains are weighted by the root of the fronthaul gain. The EUs are users of the broadcast, and of every
    service if the broadcast cannot reach them from everywhere.
    """
    fronthaul = network.fronthaul_rates(None) > 0 if network.G is None else squared(network.G, (1, 2)) ** 0.5
    usable, found = network.allowed & (fronthaul > 0) & (network.weights > 0)[:, None], []
    for j, own in enumerate(usable):
        merits = gains[(network.groups == j) | (j == 0)] * fronthaul
        if j == 0 or not network.allowed[0].all():
            # An EU has little use for any RRH but its nearest.
            merits = np.vstack([merits, amplitudes**4])
        merit = (merits * own / ((merits * own).max(axis=1, keepdims=True) + 1e-300)).sum(axis=0)
        found.append(np.argsort(-merit - own, kind="stable")[: min(CANDIDATES, np.count_nonzero(own))])
    return found


def _energy_rrhs(amplitudes: Array) -> Array:
    """(N,) from (Q, N) amplitudes. A faint RRH stays in where the stronger ones are barely enough."""
    order = np.argsort(-amplitudes, axis=1, kind="stable")
    ranked = np.take_along_axis(amplitudes, order, axis=1)
    before = np.cumsum(ranked, axis=1) - ranked
    wanted = (before < ENERGY_REACH) & ((ranked > ENERGY_SHARE * ranked[:, :1]) | (before**2 < ENERGY_REACH))
    return np.bincount(order[wanted & (ranked > 0)], minlength=amplitudes.shape[1]) > 0


def _fronthaul_gains(network: Network, rrhs: Array) -> Array:
    if network.G is None:
        return network.fronthaul_rates(None)[rrhs, None].copy()
    gains = np.linalg.svd(network.G[rrhs], compute_uv=False)[:, : network.instance.streams_fronthaul] ** 2
    return np.exp(np.cumsum(np.log(gains + 1e-300), axis=1) / np.arange(1, gains.shape[1] + 1))


class Shortlist:
    """A network as the estimate sees it.

    Attributes:
        candidates: for each service, the RRHs that it may use, the likeliest first.
        rrhs: all of those, which the `model` numbers from 0.
        energy_rrhs: (N,) the cluster of a broadcast that carries only energy.
        strengths: (G+1,) each service's weight times the rate that its weakest IU could get alone.
    """

    def __init__(self, network: Network) -> None:
        gains = network.link_gains()
        amplitudes = reach(network.F, network.antennas) * network.allowed.any(axis=0)
        self.candidates = _candidates(network, gains, amplitudes)
        self.rrhs = rrhs = np.unique(np.concatenate(self.candidates))
        self.energy_rrhs = _energy_rrhs(amplitudes * network.allowed[0])
        weakest = [
            gains[:, own][(network.groups == j) | (j == 0)].sum(axis=1).min() for j, own in enumerate(self.candidates)
        ]
        self.strengths = network.weights * np.log1p(weakest)
        table = np.zeros((len(self.candidates), CANDIDATES), np.int64)
        for row, own in zip(table, self.candidates, strict=True):
            row[: len(own)] = np.searchsorted(rrhs, own)
        users, height, _ = network.H.shape
        blocks = network.H.reshape(users, height, -1, network.antennas)[:, :, rrhs][
            np.argsort(network.groups, kind="stable")
        ]
        rows = blocks.reshape(users, height, -1)
        groups = int(np.count_nonzero(network.weights[1:])) or 1
        fronthaul = _fronthaul_gains(network, rrhs)
        center = 0 if network.G is None else network.G.shape[2]
        self.model = Model(
            channel=np.ascontiguousarray(modes(rows) @ rows).reshape(blocks.shape),
            members=np.cumsum([0, *np.bincount(network.groups)]),
            weights=network.weights.copy(),
            floors=network.min_rates.copy(),
            required=network.required,
            rate_term=int(network.criterion.rate_term),
            candidates=table,
            lengths=np.array([len(own) for own in self.candidates]),
            gains=fronthaul,
            alone=np.arange(1, fronthaul.shape[1] + 1) * np.log1p(fronthaul / max(center, 1)),
            center=center,
            reach=np.ascontiguousarray(amplitudes[:, rrhs]),
            spare=amplitudes @ self.energy_rrhs,
            most_streams=network.instance.streams_access,
            power=CLUSTER_POWER * min(1.0, len(rrhs) / (RRHS_PER_GROUP * groups)),
            interference=1.0 if center else height**-CANCELLED,
        )
