"""Beams to begin from: those of an earlier solution where they still fit, and else regularised zero-forcing."""

from dataclasses import dataclass

import numpy as np

from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.network import Point
from cranbench.solvers.schemes.fast.beams import phases
from cranbench.solvers.schemes.fast.beams.layout import Layout, modes
from cranbench.solvers.schemes.fast.choice import Choice

JITTER = 1e-4
"""Noise on a fresh beam, since a stream that starts at exactly zero has no gradient."""
FAINT = 0.03
"""The amplitude of a stream that is added to a solved design, relative to the others of its service."""


@dataclass(frozen=True)
class Earlier:
    """What a start may take over.

    Attributes:
        beams: for each service that may keep them, its antennas and its Vᴴ on those.
        spared: (G+1,) how many streams each group had, and so was spared by those beams.
        filters: for each RRH, its fronthaul filter.
    """

    beams: dict[int, tuple[Array, Array]]
    spared: Array
    filters: dict[int, Array]

    @classmethod
    def of(cls, point: Point, choice: Choice, antennas: int) -> "Earlier":
        used = {j: np.flatnonzero(choice.clusters[j].repeat(antennas)) for j in np.flatnonzero(choice.streams).tolist()}
        return cls({j: (own, hermitian(point.V[j, own])) for j, own in used.items()}, choice.streams, {})

    def widened(self, streams: Array, rng: np.random.Generator) -> "Earlier":
        """With faint, random streams added up to `streams`, which nobody has to spare yet."""
        beams = {}
        for j, (antennas, own) in self.beams.items():
            added = rng.normal(size=(streams[j] - len(own), len(antennas), 2)).view(complex)[..., 0]
            beams[j] = antennas, np.vstack([own, FAINT * np.sqrt(squared(own) / own.size) * added])
        return Earlier(beams, streams, self.filters)


def _aim(layout: Layout, j: int, rows: Array, others: Array, rng: np.random.Generator) -> Array:
    """The matched beams of all who want service j, added at random phases. The weaker a user, the more it counts.

    For one stream to many, the phases are chosen, for a beam that will be turned away from the `others`.
    """
    streams, part = layout.streams[j], layout.columns(j)
    if layout.weights[j]:
        wanted = rows[(layout.group == j) | (j == 0), :streams, part]
    else:
        wanted = (
            rng.normal(size=(len(layout.F), streams, layout.F.shape[1], 2)).view(complex)[..., 0] @ layout.F[:, :, part]
        )
    if streams == 1 and phases.LARGE_GROUP <= len(wanted) <= phases.LARGEST_GROUP:
        shares = phases.coefficients(_around(wanted[:, 0], others) @ hermitian(wanted[:, 0]), rng).conj()[:, None]
    else:
        shares = np.exp(2j * np.pi * rng.random(wanted.shape[:2])) / (squared(wanted, 2) + 1e-300) ** 0.75
    aim = (wanted * shares[..., None]).sum(axis=0)
    # An antenna that none of them hears can still supply an EU, and would not begin to from a power of 0.
    unheard = ~aim.any(axis=0) & layout.F[:, :, part].any(axis=(0, 1))
    return aim + unheard * (np.abs(aim).max() or 1.0)


def _around(aim: Array, B: Array) -> Array:
    """aim (I + BᴴB)⁻¹, through the smaller system."""
    if len(B) >= B.shape[1]:
        return hermitian(np.linalg.solve(hermitian(B) @ B + np.eye(B.shape[1]), hermitian(aim)))
    return aim - aim @ hermitian(B) @ np.linalg.solve(B @ hermitian(B) + np.eye(len(B)), B)


def _kept(layout: Layout, j: int, earlier: Earlier) -> tuple[Array | None, bool]:
    """Service j's earlier beams on its present antennas, if any fit, and whether they have lost no antenna."""
    own = layout.antennas[layout.columns(j)]
    before, beams = earlier.beams.get(layout.services[j], (own, own[:0]))
    if len(beams) != layout.streams[j] or not len(before):
        return None, False
    places = np.minimum(np.searchsorted(before, own), len(before) - 1)
    common = before[places] == own
    return beams[:, places] * common if common.any() else None, bool(np.count_nonzero(common) == len(before))


def access_beams(layout: Layout, earlier: Earlier | None, antennas: int, rng: np.random.Generator) -> list[Array]:
    """Each service's Vᴴ. Earlier beams that have lost an RRH, or must spare new streams, are aimed around again."""
    found = {j: _kept(layout, j, earlier) for j in layout.sent} if earlier else {}
    sparing = earlier is not None and np.all(layout.streams[1:] <= earlier.spared[layout.services[1:]])
    ready = {j: beams for j, (beams, whole) in found.items() if beams is not None and (j == 0 or (whole and sparing))}
    if len(ready) == len(layout.sent):
        return list(ready.values())
    # Each IU's modes, as its own cluster sees them. The regulariser suits a stream's share of the power.
    rows = modes(layout.H * (layout.owner == layout.group[:, None])[:, None]) @ layout.H
    rows *= min(1.0, 2 * len(layout.sites) / layout.streams.sum()) ** 0.5
    counts = np.maximum(layout.streams[layout.group], layout.streams[0] * (layout.weights[0] > 0))
    spared = np.arange(rows.shape[1]) < counts[:, None]
    for j in layout.sent:
        if j not in ready:
            others = rows[:, :, layout.columns(j)][spared & (layout.group != j)[:, None] & (j > 0)]
            aim = found[j][0] if found else None
            aim = _aim(layout, j, rows, others, rng) if aim is None else aim
            aim = aim / np.sqrt(squared(aim) + 1e-300) + JITTER * rng.normal(size=aim.shape)
            if j:
                aim = _around(aim, others)
            ready[j] = aim / np.sqrt(squared(aim.reshape(len(aim), -1, antennas), (0, 2)).max() + 1e-300)
    return [ready[j] for j in layout.sent]


def fronthaul_filters(layout: Layout, earlier: Earlier | None) -> list[Array]:
    """Each loaded RRH's: the earlier one if it has as many streams, or else its strongest modes at an equal power."""
    link, known = layout.fronthaul, earlier.filters if earlier else {}
    if not len(link.filters):
        return []
    channels, found = link.channel.reshape(len(layout.loaded), -1, link.channel.shape[1]), []
    for i, (rrh, streams) in enumerate(zip(layout.loaded.tolist(), layout.fronthaul_streams, strict=True)):
        fits = rrh in known and len(known[rrh]) == streams
        found.append(known[rrh] if fits else modes(channels[i : i + 1])[0, :streams] / np.sqrt(len(link.filters)))
    return found
