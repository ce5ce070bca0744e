"""Beamformers from which SCA on given clusters converges in few steps."""

import math

import numpy as np

from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.network import Network, reach


def energy_rrhs(network: Network) -> Array:
    """(N,) the RRHs that could give some EU a fair part of its amplitude."""
    amplitude = reach(network.F, network.antennas) * network.allowed[0]
    return np.asarray((amplitude > 0.1 * amplitude.max(axis=1, keepdims=True)).any(axis=0))


def access_beams(network: Network, clusters: Array, rng: np.random.Generator) -> Array:
    """Each group's beams serve its members alike and avoid the other IUs. The broadcast aims at the EUs."""
    streams = network.instance.streams_access
    V = np.zeros((len(clusters), network.H.shape[2], streams), complex)
    listening = network.weights[network.groups] > 0
    for j in np.flatnonzero(clusters.any(axis=1)):
        on = np.repeat(clusters[j], network.antennas)
        members = network.groups == j if j else np.ones_like(listening)
        wanted = (network.H[members] if network.weights[j] or not len(network.F) else network.F)[:, :, on]
        avoided = network.H[~members & listening & (j > 0)][:, :, on].reshape(-1, on.sum())
        rows = wanted.reshape(-1, on.sum())
        kept = rows - rows @ hermitian(avoided) @ np.linalg.solve(
            avoided @ hermitian(avoided) + np.eye(len(avoided)), avoided
        )
        _, values, right = np.linalg.svd(kept.reshape(wanted.shape), full_matrices=False)
        count = min(streams, values.shape[1])
        phases = np.exp(2j * np.pi * rng.random((len(wanted), count)))
        scale = np.minimum(1 / (values[:, :count] + 1e-30), 10 / (values[:, :1] + 1e-30)) * (values[:, :1] > 0)
        beams = np.zeros((on.sum(), streams), complex)
        beams[:, :count] = (hermitian(right[:, :count]) * (phases * scale)[:, None]).sum(axis=0)
        beams += 1e-5 * (np.abs(beams).max() or 1.0) * rng.standard_normal(beams.shape)
        V[j, on] = beams
    peak = network.block_powers(V).max(axis=1)
    V /= np.sqrt(np.maximum(peak, 1e-300) * 2)[:, None, None]
    return V


def fronthaul_beams(network: Network, loads: Array, streams: Array) -> Array:
    """Regularised zero-forcing of each loaded RRH's strongest `streams`; any others start faint."""
    assert network.G is not None
    most, on = network.instance.streams_fronthaul, np.flatnonzero(loads > 0)
    _, values, right = np.linalg.svd(network.G[on], full_matrices=False)
    used = np.arange(most) < streams[on, None]
    rows = (values[:, :most, None] * right[:, :most]).reshape(-1, network.G.shape[2])
    heard = rows[used.ravel()]
    beams = np.linalg.solve(hermitian(heard) @ heard + max(used.sum(), 1) * np.eye(rows.shape[1]), hermitian(rows)).T
    beams /= np.sqrt(squared(beams, 1))[:, None] + 1e-300
    gain = np.abs((rows * beams).sum(axis=1)).reshape(used.shape) ** 2
    power = np.expm1(np.minimum(loads[on] / streams[on], 50))[:, None] / (gain + 1e-9) * used
    power = np.where(used, np.maximum(power / (power.sum() or 1.0), 1e-3), 1e-6)
    U = np.zeros((len(loads), network.G.shape[2], most), complex)
    U[on] = (beams.reshape(len(on), most, rows.shape[1]) * np.sqrt(power)[..., None]).swapaxes(1, 2)
    return U / max(math.sqrt(squared(U)), 1.0)
