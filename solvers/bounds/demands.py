"""Minimum rates, energy demands and budgets, as constraints that are linear in the covariances Q_j = V_jV_jᴴ."""

from typing import NamedTuple

import numpy as np

from cranbench.problems import rates
from cranbench.problems.arrays import Array, squared
from cranbench.problems.delivery import maximise
from cranbench.problems.network import Network


class Constraints(NamedTuple):
    """Constraint i is Σ_j signs_ij ‖R_i V_j‖² ≥ needs_i, where R_i holds its `rows` and V is in √W.

    The links come first, then the EUs, then the budgets. Interference counts only at IUs of one antenna.
    """

    rows: Array  # (m, NM)
    owner: Array  # (m,) each row's constraint
    signs: Array  # (constraints, G+1)
    needs: Array  # (constraints,)
    links: int
    masks: Array  # (G+1, NM) the antennas of each service that is of any use

    @classmethod
    def of(cls, network: Network, minima: Array, energy: Array, rrhs: Array, budget: float = 1.0) -> "Constraints":
        """For `minima` in nats, each EU's share `energy` of its demand, and a share `budget` of those of `rrhs`."""
        services, streams, antennas = len(minima), network.instance.streams_access, network.antennas
        user, service = rates.link_table(network.groups)
        user, service = user[minima[service] > 0], service[minima[service] > 0]
        # A rate over d streams takes the least received power if that is spread evenly.
        sinrs = streams * np.expm1(minima[service] / streams)
        disturbs = rates.interferers(service, services) & (network.H.shape[1] == 1)
        link_signs = (service[:, None] == np.arange(services)) / sinrs[:, None] - disturbs
        columns = rrhs[:, None] * antennas + np.arange(antennas)
        blocks = [network.H[user], network.F, 1.0 * (columns[:, :, None] == np.arange(network.H.shape[2]))]
        rows = np.concatenate([each.reshape(-1, network.H.shape[2]) for each in blocks])
        heights = [each.shape[1] for each in blocks for _ in each]
        useful = (minima > 0) | (len(network.F) > 0)
        return cls(
            rows=rows / np.sqrt(network.instance.p_rrh).repeat(antennas),
            owner=np.arange(len(heights)).repeat(heights),
            signs=np.vstack([link_signs, np.ones((len(network.F), services)), -np.ones((len(rrhs), services))]),
            needs=np.concatenate([np.ones(len(user)), energy, np.full(len(rrhs), -budget)]),
            links=len(user),
            masks=np.repeat(network.allowed & useful[:, None], antennas, axis=1),
        )

    def without_interference(self) -> "Constraints":
        """Weaker, but each service then meets only its own links."""
        signs = self.signs.copy()
        signs[: self.links] = np.maximum(signs[: self.links], 0.0)
        return self._replace(signs=signs)

    def of_service(self, j: int) -> tuple[Array, Array]:
        """The rows that service j affects, on its antennas, and the constraint of each."""
        affected = self.signs[self.owner, j] != 0
        return self.rows[affected][:, self.masks[j]], self.owner[affected]


def cheapest_scaling(network: Network, constraints: Constraints, beams: Array) -> Array | None:
    """(G+1, NM) `beams` in √W, each scaled for the least power that keeps `constraints` and every budget.

    That is a linear programme. None if it has no solution.
    """
    heard = np.zeros(constraints.signs.shape)
    np.add.at(heard, constraints.owner, np.abs(constraints.rows @ beams.T) ** 2)
    drawn = squared(beams.reshape(len(beams), -1, network.antennas), 2).T
    rows = np.vstack([-constraints.signs * heard, drawn / network.instance.p_rrh[:, None]])
    limits = np.append(-constraints.needs, np.ones(len(drawn)))
    costs, none = drawn.sum(axis=0), np.zeros(len(beams))
    if not costs.any():
        return None
    try:
        factors = maximise(-costs / costs.max(), rows, limits, none, none + np.inf)[0]
    except ArithmeticError:
        return None
    return beams * np.sqrt(np.maximum(factors, 0.0))[:, None]
