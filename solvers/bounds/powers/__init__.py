"""Branch-and-bound on the powers of IUs that have one antenna and a message of their own.

Each IU's interference only grows with the others' powers, so a box of powers bounds every rate at the cost of a small
inverse. That is exact for one site, through its dual uplink, and for interfering links. Most of this package is
compiled, and is imported only when it is to run.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.criteria import RateTerm
from cranbench.problems.instance import Instance
from cranbench.problems.network import Network
from cranbench.problems.scenarios import generate

if TYPE_CHECKING:
    from cranbench.solvers.bounds.powers.search import PowerSearch

KERNEL = f"{__name__}:warm_up"
LEAST_GAINS, MOST_GAINS = 1e-20, 1e11
"""The sum of the IUs' gains over the noise, between which the room for rounding stays small."""


class Topology(NamedTuple):
    """The access side as the search takes it.

    Attributes:
        users: (K,) one IU of each group whose rate matters, and `services` those groups.
        rrhs: those that may serve them. For links, the k-th serves the k-th IU, and no other.
    """

    users: Array
    services: Array
    rrhs: Array
    links: bool

    @classmethod
    def of(cls, instance: Instance) -> "Topology | None":
        """None unless the IUs have one antenna, the groups alone count, and the criterion is a sum or a product."""
        criterion = instance.objective
        if criterion.rate_term not in (RateTerm.SUM, RateTerm.LOGARITHM) or instance.H.shape[1] > 1:
            return None
        rated = criterion.solver_weights(instance.weights, instance.min_rates) > 0
        # Lists, since NumPy's calls would take as long as a small search.
        owners, rrhs = (each.tolist() for each in (instance.allowed & rated[:, None]).nonzero())
        services, used = sorted(set(owners)), sorted(set(rrhs))
        starved = criterion.needs_every_service and len(services) < np.count_nonzero(rated)
        if 0 in services or starved or not np.count_nonzero(instance.weights[services]):
            return None
        groups = instance.groups.tolist()
        links = instance.rrh_antennas == 1 and len(owners) == len(services) == len(used)
        users = [groups.index(service) for service in services]
        return cls(np.array(users), np.array(services), np.array(rrhs if links else used), links)

    @property
    def has_own_budgets(self) -> bool:
        """Whether the search keeps every RRH's budget, and not just a weighted sum of them."""
        return self.links or len(self.rrhs) == 1

    def antennas(self, per_rrh: int) -> Array:
        return (self.rrhs[:, None] * per_rrh + np.arange(per_rrh)).ravel()

    def channel(self, H: Array, per_rrh: int) -> Array:
        """(..., K, antennas) from the (..., IUs, 1, NM) of a network."""
        return H[..., self.users[:, None], 0, self.antennas(per_rrh)]

    def search(self, network: Network, watts: Array | float) -> "PowerSearch":
        """The caller has loaded the `KERNEL`. `watts` is what a power of 1 consumes at least."""
        from cranbench.solvers.bounds.powers.search import PowerSearch

        return PowerSearch(network, self.services, not self.links, watts)


def is_resolved(channel: Array) -> Array:
    """Whether the gains of each (K, antennas) `channel` are neither too faint nor too strong for the search."""
    gains = np.vecdot(channel, channel).real.sum(axis=-1)
    return np.asarray((gains > LEAST_GAINS) & (gains < MOST_GAINS))


def warm_up() -> None:
    from cranbench.solvers.bounds.powers.search import PowerSearch

    network = Network.of(generate("loaded", ius=2, antennas=2))
    search = PowerSearch(network, network.groups, True, 1.0)
    search.load(search.channels(network.H[None, :, 0])[0])
    search.expand(search.root(), 0.1)
