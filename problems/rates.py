"""Rates of Gaussian links with unit noise, in nats.

Covariances are held as triangular factors from QR. Forming them would square a 100 dB range and
lose the weak directions that interference nulling creates.
"""

import math
from dataclasses import dataclass
from typing import Any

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
    """(..., K, T, J, d) amplitudes, from (..., K, T, n) channels and (..., J, n, d) beamformers."""
    *draws, users, antennas, width = channel.shape
    services, _, streams = beams.shape[-3:]
    columns = beams.swapaxes(-3, -2).reshape(*draws, width, services * streams)
    heard = channel.reshape(*draws, users * antennas, width) @ columns
    return heard.reshape(*draws, users, antennas, services, streams)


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
    """The weakest link of each service, along the last axis; 0 for a service without links."""
    least = np.full((*values.shape[:-1], services), np.inf)
    # NumPy is quick at this only along one axis.
    places = np.add.outer(np.arange(0, least.size, services), service)
    np.minimum.at(least.ravel(), places.ravel(), values.ravel())
    least[least == np.inf] = 0.0
    return least


def air_rates(channel: Array, groups: Array, beams: Array, noise: float | Array = 1.0) -> Array:
    """(..., G+1) the rate that each service's weakest IU can decode. Leading axes are draws."""
    heard = received(channel, beams)
    if isinstance(noise, np.ndarray):
        heard *= noise[:, None, None, None] ** -0.5
    elif noise != 1:
        heard *= noise**-0.5
    *draws, _, antennas, services, streams = heard.shape
    if antennas > 1:
        user, service = link_table(groups) if beams[..., 0, :, :].any() else (np.arange(len(groups)), groups)
        each = heard[..., user, :, :, :].reshape(-1, antennas, services, streams)
        found = access_links(each, np.tile(service, math.prod(draws))).rate
        return least_per_service(found.reshape(*draws, len(user)), service, services)
    # At one antenna a covariance is a sum of powers, which loses nothing.
    powers, users = squared(heard[..., 0, :, :], -1), np.arange(len(groups))
    broadcast, own = powers[..., 0].copy(), powers[..., users, groups]
    powers[..., 0] = powers[..., users, groups] = 0.0
    others = 1 + powers.sum(axis=-1)
    sinr = least_per_service(own / others, groups, services)
    sinr[..., 0] = (broadcast / (others + own)).min(axis=-1)
    return np.log1p(sinr)


def fronthaul_signals(channel: Array, beams: Array) -> tuple[Array, Array]:
    """Each RRH's wanted amplitudes (..., N, M, d), and a factor (..., N, M, any) of its interference.

    The cost is linear in N: beams outside an RRH's chunk enter through two L × L factors, one of
    the chunks before and one of those after. Nothing is subtracted, so nothing cancels.
    """
    *draws, rrhs, center, streams = beams.shape
    if rrhs <= 2 * CHUNK:
        heard = received(channel, beams)
        own = np.einsum("...nmnd->...nmd", heard)
        signal = own.copy()
        own[:] = 0
        return signal, heard.reshape(*channel.shape[:-1], rrhs * streams)
    chunks = [(..., slice(start, start + CHUNK), slice(None), slice(None)) for start in range(0, rrhs, CHUNK)]

    def running(order: list[Any]) -> list[Array]:
        factors = [np.zeros((*draws, center, center), complex)]
        for chunk in order[:-1]:
            rows = beams[chunk].swapaxes(-1, -2).reshape(*draws, -1, center)
            factors.append(_triangle(np.concatenate([factors[-1], rows], axis=-2)))
        return factors

    signal = np.empty((*channel.shape[:-1], streams), complex)
    others = np.zeros((*channel.shape[:-1], 2 * center + CHUNK * streams), complex)
    for chunk, before, after in zip(chunks, running(chunks), running(chunks[::-1])[::-1], strict=True):
        signal[chunk], inside = fronthaul_signals(channel[chunk], beams[chunk])
        outside = np.concatenate([before, after], axis=-2).swapaxes(-1, -2)
        others[chunk][..., : 2 * center] = channel[chunk] @ outside[..., None, :, :]
        others[chunk][..., 2 * center : 2 * center + inside.shape[-1]] = inside
    return signal, others


def fronthaul_rates(channel: Array, beams: Array) -> Array:
    """(..., N) rates, from (..., N, M, L) channels and (..., N, L, d) beamformers."""
    rates = np.zeros(beams.shape[:-2])
    on = beams.any(axis=(-2, -1)).reshape(-1, beams.shape[-3]).any(axis=0)
    if on.any():
        signal, others = fronthaul_signals(channel[..., on, :, :], beams[..., on, :, :])
        found = links(signal.reshape(-1, *signal.shape[-2:]), others.reshape(-1, *others.shape[-2:]))
        rates[..., on] = found.rate.reshape(signal.shape[:-2])
    return rates
