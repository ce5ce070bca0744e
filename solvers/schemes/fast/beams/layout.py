"""A choice, laid out for the compiled loops."""

import numpy as np

from cranbench.problems.arrays import Array, hermitian
from cranbench.problems.network import Network
from cranbench.solvers.schemes.fast.beams import uplink
from cranbench.solvers.schemes.fast.beams.downlink import Downlink
from cranbench.solvers.schemes.fast.beams.uplink import Uplink, edges
from cranbench.solvers.schemes.fast.choice import Choice


def modes(channels: Array) -> Array:
    """For each of a batch of channels, the receive filters of its modes as rows, the strongest first."""
    return hermitian(np.linalg.eigh(channels @ hermitian(channels))[1][:, :, ::-1])


class Layout:
    """Only the services that are sent, the IUs that listen and the antennas in use. The broadcast is always first.

    Attributes:
        services, users, sites, loaded: the network's numbers of these. The last are the RRHs whose fronthaul can bind.
        sent: the places in `services` of those that have streams, which the broadcast may lack.
        group: each IU's place in `services`, or 0 if its group has no rate.
        antennas, owner: for each column of `access.channel`, its antenna and its place in `services`.
        carried: (loaded, services).
    """

    def __init__(self, network: Network, choice: Choice) -> None:
        antennas, height = network.antennas, network.H.shape[1]
        self.services = np.concatenate([[0], 1 + np.flatnonzero(choice.streams[1:])])
        self.streams, clusters = choice.streams[self.services], choice.clusters[self.services]
        self.sent = np.flatnonzero(self.streams).tolist()
        self.shape = len(network.weights), network.H.shape[2], network.instance.streams_access
        self.weights = network.weights[self.services]
        self.weights[0] *= self.streams[0] > 0 and not choice.muted
        place = np.zeros(len(network.weights), np.int64)
        place[self.services] = np.arange(len(self.services)) * (self.weights > 0)
        group = place[network.groups]
        self.users = np.argsort(group, kind="stable")[0 if self.weights[0] else np.count_nonzero(group == 0) :]
        self.group = group[self.users]
        owner, rrhs = np.nonzero(clusters)
        self.sites = np.flatnonzero(clusters.any(axis=0))
        self.antennas = (rrhs[:, None] * antennas + np.arange(antennas)).ravel()
        self.owner = owner.repeat(antennas)
        self.H, self.F = network.H.take(self.antennas, axis=2)[self.users], network.F.take(self.antennas, axis=2)
        channel = np.concatenate([each.reshape(-1, len(self.antennas)) for each in (self.H, self.F)])
        widths = clusters.sum(axis=1) * antennas
        self.access = Downlink(
            channel=channel,
            columns=edges(widths),
            streams=edges(self.streams),
            entries=edges(self.streams * widths),
            members=edges(np.bincount(self.group, minlength=len(self.services))),
            site=np.searchsorted(self.sites, rrhs).repeat(antennas),
            costs=np.zeros(len(self.antennas)),
            heard=np.zeros((self.streams.sum(), len(channel)), complex),
            pulls=np.empty((self.streams.sum(), len(channel)), complex),
            small=np.empty((height, height), complex),
            inverses=np.empty((len(self.users), 3, height, height), complex),
            rates=np.empty((2, len(self.users))),
            powers=np.empty(len(self.sites)),
            energies=np.empty(len(self.F)),
        )
        data = clusters & (self.weights > 0)[:, None]
        self.loaded = np.flatnonzero(data.any(axis=0) & (network.capacity is None or np.isfinite(network.capacity)))
        self.carried = np.ascontiguousarray(data[:, self.loaded].T, float)
        self.fronthaul_streams = choice.fronthaul_streams[self.loaded]
        self.fronthaul = self._fronthaul(network)

    def _fronthaul(self, network: Network) -> Uplink:
        if network.G is None:
            none = np.zeros(2, np.int64)
            wired = uplink.lay_out(np.empty((0, 0), complex), none, none, [])
            return wired._replace(rates=network.fronthaul_rates(None)[self.loaded])
        center = network.G.shape[2]
        link = uplink.lay_out(
            network.G[self.loaded].reshape(-1, center),
            edges([center]),
            edges([len(self.loaded)]),
            self.fronthaul_streams.tolist(),
        )
        uplink.fill_grams(link.channel, link.grams, link.columns)
        return link

    def columns(self, j: int) -> slice:
        return slice(self.access.columns[j], self.access.columns[j + 1])

    def beams(self, x: Array, j: int) -> Array:
        """Service j's Vᴴ, as a view into the variables."""
        return x.view(complex)[self.access.entries[j] : self.access.entries[j + 1]].reshape(self.streams[j], -1)

    def spread(self, beams: list[Array]) -> Array:
        """The network's V, from the Vᴴ of each service that is sent."""
        V = np.zeros(self.shape, complex)
        for j, own in zip(self.sent, beams, strict=True):
            V[self.services[j], self.antennas[self.columns(j)], : len(own)] = hermitian(own)
        return V
