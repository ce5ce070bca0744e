"""Lay a subproblem's models out for the compiled kernels."""

import numpy as np

from cranbench.problems.arrays import Array, hermitian
from cranbench.problems.minorants import FronthaulModel
from cranbench.problems.subproblems import RateSubproblem
from cranbench.solvers.backends.dual.downlink import Downlink, Work, block_grams
from cranbench.solvers.backends.dual.fronthaul import Fronthaul


def _fresh(array: Array) -> Array:
    """A contiguous, writable copy: any other kind of array would compile the kernels again."""
    return np.array(array, order="C")


def _rows(beams: Array) -> Array:
    """(..., J, n, d) as (..., Jd, n)."""
    *batch, services, width, streams = beams.shape
    return _fresh(beams.swapaxes(-1, -2)).reshape(*batch, services * streams, width)


def _downlink(channel: Array, mask: Array, **fields: Array | float) -> tuple[Downlink, Work]:
    users, height, width = channel.shape
    services, rrhs = mask.shape
    size, n_blocks = users * height, mask.sum(axis=1)
    wide = n_blocks * (width // rrhs) > size
    packed = size * size if wide.any() else 0
    data = Downlink(
        channel=_fresh(channel).reshape(size, width),
        columns=_fresh(channel.reshape(size, width).T),
        grams=np.zeros((rrhs, packed)),
        blocks=np.argsort(~mask, axis=1, kind="stable"),
        n_blocks=n_blocks,
        **fields,  # type: ignore[arg-type]
    )
    block_grams(data.channel, np.flatnonzero(mask[wide].any(axis=0)), data.grams)
    side = size if packed else int(n_blocks.max()) * (width // rrhs)
    return data, Work(
        change=np.zeros_like(data.origin),
        heard=np.zeros((len(data.origin), size), complex),
        inverse=np.zeros((services, rrhs)),
        gamma=np.zeros((services, packed)),
        lower=np.zeros((services, size, height), complex),
        root=np.zeros((services, side, side), complex),
    )


def access(problem: RateSubproblem, rrhs: Array, order: Array, first_load: int) -> tuple[Downlink, Work]:
    """The access links, taken in `order`, on the antennas of `rrhs`."""
    network, model = problem.network, problem.access
    columns: Array | slice = slice(None)
    if len(rrhs) < problem.mask.shape[1]:
        columns = (rrhs[:, None] * network.antennas + np.arange(network.antennas)).ravel()
    mask = _fresh(problem.mask[:, rrhs])
    load_index, load_weights = np.full(problem.mask.shape[1], -1), np.zeros(problem.mask.shape)
    load_index[problem.served] = first_load + np.arange(len(problem.served))
    load_weights[:, problem.served] = problem.load_weights
    factor = model.factor[order]
    curvature = hermitian(factor) @ factor
    twin = np.arange(len(mask))
    if not load_weights.any():
        first: dict[bytes, int] = {}
        for j in range(len(mask)):
            twin[j] = first.setdefault(mask[j].tobytes() + curvature[:, j].tobytes(), j)
    energy_slope = problem.energy.slope[:, :, columns]
    if not mask.all():
        energy_slope = energy_slope * network.per_antenna(mask)
    return _downlink(
        network.H[:, :, columns],
        mask,
        origin=_rows(problem.origin.V[:, columns]),
        twin=twin,
        user=model.user[order],
        rate=model.rate[order],
        slope=_fresh(model.slope[order]),
        curvature=_fresh(curvature),
        energy_slope=_rows(energy_slope),
        load_weights=_fresh(load_weights[:, rrhs]),
        load_index=load_index[rrhs],
        power_index=len(order) + len(problem.energy.power) + np.arange(len(rrhs)),
        first_link=0,
        first_energy=len(order),
        rho=float(problem.rho1),
    )


def shared_fronthaul(model: FronthaulModel, first: int, rho: float) -> Fronthaul:
    width = model.B.shape[2]
    origin = _rows(model.origin.conj())
    return Fronthaul(
        B=_fresh(model.B).reshape(-1, width),
        root=_fresh(model.root),
        pull=(model.root @ model.B).reshape(-1, width),
        origin=origin,
        rate=_fresh(model.rate),
        beams=np.zeros_like(origin),
        factor=np.zeros((width, width), complex),
        first=first,
        rho=float(rho),
    )


def relaxed_fronthaul(model: FronthaulModel, first: int, rho: float) -> tuple[Downlink, Work]:
    """Relaxed curvature gives each RRH its own matrix: a downlink with one site and a service per RRH."""
    rrhs, streams, width = model.B.shape
    own = np.arange(rrhs)
    slope = -(model.B[:, None] @ model.origin[None])
    slope[own, own] = model.slope
    curvature = np.tile(np.eye(streams, dtype=complex), (rrhs, rrhs, 1, 1))
    curvature[own, own] = hermitian(model.own) @ model.own
    return _downlink(
        model.B,
        np.ones((rrhs, 1), bool),
        origin=_rows(model.origin),
        twin=own,
        user=own,
        rate=_fresh(model.rate),
        slope=_fresh(slope),
        curvature=curvature,
        energy_slope=np.zeros((0, rrhs * streams, width), complex),
        load_weights=np.zeros((rrhs, 1)),
        load_index=np.array([-1]),
        power_index=np.array([first + rrhs]),
        first_link=first,
        first_energy=0,
        rho=float(rho),
    )
