"""Rates of Gaussian links with unit noise, in nats.

Covariances are held as triangular factors from QR. Forming them would square a 100 dB range and
lose the weak directions that interference nulling creates.
"""

from dataclasses import dataclass

import numpy as np

from cranbench.problems.arrays import Array, hermitian, squared

CHUNK = 32
"""RRHs whose mutual fronthaul interference is taken term by term."""


@dataclass(frozen=True)
class Links:
    """A batch of links with wanted signal S and interference-plus-noise covariance J.

    Attributes:
        rate: (n,) ln det W, where W = I + SᴴJ⁻¹S = CCᴴ.
        root: (n, d, d) C.
        white: (n, T, d) A⁻¹S, where J = AAᴴ.
        noise_root: (n, T, T) A.
    """

    rate: Array
    root: Array
    white: Array
    noise_root: Array

    def receiver(self) -> Array:
        """(n, d, T) the weighted MMSE receiver P = C⁻¹SᴴJ⁻¹."""
        return np.linalg.solve(self.root, hermitian(np.linalg.solve(hermitian(self.noise_root), self.white)))


def _triangle(matrices: Array) -> Array:
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def _root(columns: Array) -> Array:
    """The lower triangular A with AAᴴ = I + XXᴴ, for a batch of X."""
    batch, size, width = columns.shape
    stacked = np.empty((batch, width + size, size), complex)
    stacked[:, :width] = columns.swapaxes(1, 2)
    stacked[:, width:] = np.eye(size)
    return _triangle(stacked).swapaxes(1, 2)


def links(signal: Array, interference: Array) -> Links:
    """Links from (n, T, d) wanted and (n, T, any) interfering received amplitudes."""
    noise_root = _root(interference)
    white = np.linalg.solve(noise_root, signal)
    root = _root(hermitian(white))
    rate = 2 * np.log(np.abs(np.diagonal(root, axis1=1, axis2=2))).sum(axis=1)
    return Links(np.maximum(rate, 0.0), root, white, noise_root)


def received(channel: Array, beams: Array) -> Array:
    """(K, T, J, d) amplitudes, from (K, T, n) channels and (J, n, d) beamformers."""
    users, antennas, width = channel.shape
    columns = beams.transpose(1, 0, 2).reshape(width, len(beams) * beams.shape[2])
    return (channel.reshape(-1, width) @ columns).reshape(users, antennas, len(beams), beams.shape[2])


def link_table(groups: Array) -> tuple[Array, Array]:
    """The IU and the service of each access link: all broadcast links, then all multicast links."""
    users = np.arange(len(groups))
    return np.concatenate([users, users]), np.concatenate([np.zeros_like(groups), groups])


def interferers(service: Array, services: int) -> Array:
    """(links, J) which services disturb each link. The broadcast is cancelled first, so it never does."""
    index = np.arange(services)
    return (index > 0) & (index != service[:, None])


def access_links(heard: Array, service: Array) -> Links:
    """Links that hear (n, T, J, d) amplitudes and want `service`."""
    count, antennas, services, streams = heard.shape
    unwanted = heard * interferers(service, services)[:, None, :, None]
    signal = heard[np.arange(count), :, service]
    return links(signal, unwanted.reshape(count, antennas, services * streams))


def least_per_service(values: Array, service: Array, services: int) -> Array:
    """The weakest link of each service; 0 for a service without links."""
    least = np.full(services, np.inf)
    np.minimum.at(least, service, values)
    return np.where(least == np.inf, 0.0, least)


def air_rates(channel: Array, groups: Array, beams: Array) -> Array:
    """(G+1,) the rate that each service's weakest IU can decode."""
    heard = received(channel, beams)
    if heard.shape[1] > 1:
        user, service = link_table(groups)
        return least_per_service(access_links(heard[user], service).rate, service, len(beams))
    # At one antenna a covariance is a sum of powers, which loses nothing.
    powers, users = squared(heard, (1, 3)), np.arange(len(groups))
    broadcast, own = powers[:, 0].copy(), powers[users, groups]
    powers[:, 0] = powers[users, groups] = 0.0
    others = 1 + powers.sum(axis=1)
    sinr = least_per_service(own / others, groups, len(beams))
    sinr[0] = (broadcast / (others + own)).min()
    return np.log1p(sinr)


def fronthaul_signals(channel: Array, beams: Array) -> tuple[Array, Array]:
    """Each RRH's wanted amplitudes (N, M, d), and a factor (N, M, any) of its interference.

    The cost is linear in N: beams outside an RRH's chunk enter through two L × L factors, one of
    the chunks before and one of those after. Nothing is subtracted, so nothing cancels.
    """
    rrhs, center, streams = beams.shape
    if rrhs <= 2 * CHUNK:
        heard = received(channel, beams)
        own = np.arange(rrhs)
        signal = heard[own, :, own]
        heard[own, :, own] = 0
        return signal, heard.reshape(rrhs, channel.shape[1], rrhs * streams)
    chunks = [slice(start, start + CHUNK) for start in range(0, rrhs, CHUNK)]

    def running(order: list[slice]) -> list[Array]:
        factors = [np.zeros((center, center), complex)]
        for chunk in order[:-1]:
            rows = beams[chunk].transpose(0, 2, 1).reshape(-1, center)
            factors.append(_triangle(np.vstack([factors[-1], rows])))
        return factors

    signal = np.empty((rrhs, channel.shape[1], streams), complex)
    others = np.zeros((rrhs, channel.shape[1], 2 * center + CHUNK * streams), complex)
    for chunk, before, after in zip(chunks, running(chunks), running(chunks[::-1])[::-1], strict=True):
        signal[chunk], inside = fronthaul_signals(channel[chunk], beams[chunk])
        others[chunk, :, : 2 * center] = channel[chunk] @ np.vstack([before, after]).T
        others[chunk, :, 2 * center : 2 * center + inside.shape[2]] = inside
    return signal, others


def fronthaul_rates(channel: Array, beams: Array) -> Array:
    """(N,) rates, from (N, M, L) channels and (N, L, d) beamformers."""
    rates = np.zeros(len(beams))
    on = beams.any(axis=(1, 2))
    if on.any():
        rates[on] = links(*fronthaul_signals(channel[on], beams[on])).rate
    return rates
