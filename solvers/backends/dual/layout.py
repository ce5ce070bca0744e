"""Lay a subproblem's models out for the compiled kernels. All arrays are contiguous and writable, since any other kind
would compile the kernels again."""

import math
from typing import Any

import numpy as np

from cranbench.problems.arrays import Array, hermitian
from cranbench.problems.minorants import FronthaulModel
from cranbench.problems.subproblems import RateSubproblem
from cranbench.solvers.backends.dual import downlink_hessian, fronthaul_hessian
from cranbench.solvers.backends.dual.arrays import CHUNK, Downlink, Fronthaul, Summed

PANEL = 36
"""Real numbers of each RRH's Gram matrix that are stored together, so that a sum over RRHs reads memory in order.
Larger matrices get a multiple, which suits a sum over only some RRHs."""
DIAGONAL_BATCH = 32
"""Constraints whose gradients are worked on together, and so stay in the cache."""


def _side_by_side(stack: Array) -> Array:
    """(..., J, m, d) as (..., m, Jd)."""
    *batch, services, rows, streams = stack.shape
    return np.array(stack.swapaxes(-3, -2), order="C").reshape(*batch, rows, services * streams)


def _systems(keys: list[Any], wide: list[bool]) -> tuple[Array, Array]:
    """Each service's system and each system's first service. Services with equal `keys` share one."""
    first: dict[Any, int] = {}
    twins = [first.setdefault(key, j) for j, key in enumerate(keys)]
    leaders = sorted(first.values(), key=lambda j: not wide[j])
    number = {j: system for system, j in enumerate(leaders)}
    return np.array([number[j] for j in twins]), np.array(leaders)


def _summed(systems: int, rrhs: int, panel: int) -> Summed:
    return Summed(
        shares=np.empty((systems, rrhs)),
        largest=np.empty((systems, rrhs)),
        updates=np.zeros(1, np.int64),
        moved=np.empty(rrhs // 2, np.int64),
        steps=np.empty((systems, rrhs // 2)),
        panel=np.empty((rrhs // 2, panel)),
    )


def _downlink(
    channels: tuple[Array, Array],
    origin: Array,
    mask: Array,
    load_weights: Array,
    user: Array,
    slopes: tuple[Array, Array],
    curvature: Array,
    rho: float,
    **indices: Any,
) -> Downlink:
    """`channels` and `slopes` are those of the IUs and of the EUs. Slopes are (receivers, T, J, d)."""
    (users, height, width), (eus, eu_height, _) = (each.shape for each in channels)
    (services, rrhs), streams = mask.shape, origin.shape[2]
    rank = users * height
    antennas = width // rrhs
    beams = services * streams
    rx_antennas = rank + eus * eu_height
    links = len(user)
    columns = np.empty((width, rx_antennas), complex)
    np.conjugate(channels[0].reshape(rank, width).T, out=columns[:, :rank])
    np.conjugate(channels[1].reshape(rx_antennas - rank, width).T, out=columns[:, rank:])
    slope = np.ascontiguousarray(np.concatenate([each.reshape(-1, beams) for each in slopes]))

    n_blocks = mask.sum(axis=1)
    widths = (n_blocks * antennas).tolist()
    wide = [each > rank for each in widths]
    keys: list[Any] = list(range(services))
    if not load_weights.any():
        keys = [mask[j].tobytes() + curvature[:, j].tobytes() for j in range(services)]
    system, leader = _systems(keys, wide)
    user_sides = sum(wide[j] for j in leader.tolist())
    panel = PANEL * min(max(rank // 18, 1), 12)
    panels = math.ceil(rank * (rank + height) / panel) if user_sides else 0
    side = min(max(widths), rank)
    return Downlink(
        columns=columns,
        gains=np.zeros((rrhs, rx_antennas)),
        grams=np.empty((panels, rrhs, panel)),
        origin=_side_by_side(origin),
        floor=np.where(mask.T, rho, np.inf).repeat(2 * streams, axis=1),
        load_weights=load_weights.T.repeat(2 * streams, axis=1),
        terms=np.array([*range(0, links * height, height), *range(links * height, len(slope) + 1, eu_height)]),
        rx=np.concatenate([(user[:, None] * height + np.arange(height)).ravel(), np.arange(rank, rx_antennas)]),
        slope=slope,
        curvature=(-curvature).transpose(0, 2, 3, 1).repeat(streams, axis=3),
        blocks=(~mask).argsort(axis=1, kind="stable"),
        n_blocks=n_blocks,
        system=system,
        leader=leader,
        antennas=antennas,
        streams=streams,
        rho=float(rho),
        beams=np.empty((width, beams), complex),
        pulls=np.empty_like(slope),
        inverse=np.empty((rrhs, 2 * beams)),
        gamma=np.zeros((user_sides, panels * panel)),
        summed=_summed(user_sides, rrhs, panel),
        band=np.zeros((len(leader), height, rank), complex),
        root=np.zeros((len(leader), side * side), complex),
        quadratic=np.empty((users, height, height, beams), complex),
        drive=np.empty((rx_antennas, beams), complex),
        change=np.empty((width, beams), complex),
        heard=np.empty((rx_antennas, beams), complex),
        reach=np.empty((rx_antennas, 2 * beams)),
        chunk=np.empty((min(CHUNK, rrhs) * antennas, beams), complex),
        square=np.empty((rx_antennas, rx_antennas), complex),
        vectors=np.empty((2, rx_antennas), complex),
        **indices,
    )


def access(problem: RateSubproblem, rrhs: Array, order: Array, first_load: int) -> Downlink:
    """The access links, taken in `order`, and the EUs, on the antennas of `rrhs`."""
    network, model, energy = problem.network, problem.access, problem.energy
    columns: Array | slice = slice(None)
    if len(rrhs) < problem.mask.shape[1]:
        columns = (rrhs[:, None] * network.antennas + np.arange(network.antennas)).ravel()
    load_index, load_weights = np.full(problem.mask.shape[1], -1), np.zeros(problem.mask.shape)
    load_index[problem.served] = np.arange(first_load, first_load + len(problem.served))
    load_weights[:, problem.served] = problem.load_weights
    channel, user = network.H[:, :, columns], model.user[order]
    listening = np.bincount(user).nonzero()[0]
    if 0 < len(listening) < len(channel):
        channel, user = channel[listening], np.searchsorted(listening, user)
    factor = model.factor[order].swapaxes(2, 3)
    first_power = len(order) + len(energy.power)
    return _downlink(
        channels=(channel, energy.channel[:, :, columns]),
        origin=problem.origin.V[:, columns],
        mask=problem.mask.take(rrhs, axis=1),
        load_weights=load_weights.take(rrhs, axis=1),
        user=user,
        slopes=(model.slope[order].swapaxes(1, 2), energy.heard),
        curvature=np.vecdot(factor[..., None, :], factor[..., None, :, :]),
        rho=problem.rho1,
        power_index=np.arange(first_power, first_power + len(rrhs)),
        load_index=load_index[rrhs],
        first=0,
    )


def shared_fronthaul(model: FronthaulModel, first: int, rho: float) -> Fronthaul:
    rrhs, streams, width = model.B.shape
    B = np.require(model.B, requirements=["C", "W"]).reshape(-1, width)
    origin = np.conjugate(model.origin.swapaxes(1, 2), order="C").reshape(B.shape)
    return Fronthaul(
        B=B,
        gains=np.vecdot(B.view(float), B.view(float)),
        root=np.array(model.root, order="C"),
        pull=(model.root @ model.B).reshape(B.shape),
        origin=origin,
        first=first,
        rho=float(rho),
        beams=np.empty_like(origin),
        inverse=np.empty((2, width, width), complex),
        squares=np.empty((2, width, width), complex),
        chunks=np.empty((2, min(CHUNK, rrhs) * streams, width), complex),
        falls=np.empty(rrhs),
    )


def relaxed_fronthaul(model: FronthaulModel, first: int, rho: float) -> Downlink:
    """Relaxed curvature gives each RRH its own matrix: a downlink with one site and a service per RRH."""
    rrhs, streams, _ = model.B.shape
    own = np.arange(rrhs)
    slope = -(model.B[:, None] @ model.origin[None])
    slope[own, own] = model.slope
    curvature = np.tile(np.eye(streams, dtype=complex), (rrhs, rrhs, 1, 1))
    curvature[own, own] = hermitian(model.own) @ model.own
    return _downlink(
        channels=(model.B, model.B[:0]),
        origin=model.origin,
        mask=np.ones((rrhs, 1), bool),
        load_weights=np.zeros((rrhs, 1)),
        user=own,
        slopes=(slope.swapaxes(1, 2), slope[:0]),
        curvature=curvature,
        rho=rho,
        power_index=np.array([first + rrhs]),
        load_index=np.array([-1]),
        first=first,
    )


def downlink_scratch(data: Downlink, rrhs: int, whole: bool) -> downlink_hessian.Scratch:
    """For the `whole` Hessian of the receivers and that many RRHs, or else for its diagonal."""
    rank, rx_antennas = data.band.shape[2], len(data.square)
    count = len(data.terms) - 1 + rrhs if whole else DIAGONAL_BATCH
    return downlink_hessian.Scratch(
        chosen=np.empty(count, np.int64),
        gradients=np.empty((rx_antennas, data.streams * count), complex),
        planes=np.empty((2 * rank * data.streams * whole, count)),
        local=np.empty((count if whole else 1, count)),
        scaled=np.empty((len(data.chunk), rx_antennas - rank), complex),
        places=np.empty((2, count), np.uint64),
        weights=np.empty(count),
    )


def fronthaul_scratch(data: Fronthaul, rrhs: int, whole: bool) -> fronthaul_hessian.Scratch:
    streams, width = data.root.shape[1], data.B.shape[1]
    rows = rrhs * streams
    return fronthaul_hessian.Scratch(
        chosen=np.empty(rrhs, np.int64),
        rows=np.empty((rows, 4 * width), complex),
        columns=np.empty((3 * width * whole, rows), complex),
        bands=np.empty((2, fronthaul_hessian.BAND * streams * whole, rows), complex),
        own=np.empty((2, rrhs)),
    )
