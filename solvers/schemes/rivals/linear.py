"""The linear precoders of the textbooks. An IU of several antennas takes its streams in its strongest modes."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cranbench.problems.arrays import Array, hermitian
from cranbench.problems.errors import Declined
from cranbench.problems.instance import Instance
from cranbench.problems.network import Point
from cranbench.solvers.common import kernels
from cranbench.solvers.schemes import served, zero_forcing
from cranbench.solvers.schemes.unicast import Unicast, unit_rows
from cranbench.solvers.schemes.unicast_batches import Iterate, UnicastScheme


class Linear(UnicastScheme):
    """A closed form, with nothing to iterate."""

    @abstractmethod
    def beams(self, link: Unicast) -> Array:
        """Within the budgets."""

    def iterates(self, link: Unicast, start: Point | None, tol: float) -> Iterator[Iterate]:
        yield Iterate.of_all(self.beams(link) if link.users else np.zeros(link.beam_shape))


@dataclass(frozen=True)
class Mrt(Linear):
    """Maximum-ratio transmission: each beam along its IU's channel, at equal power."""

    name: ClassVar[str] = "mrt"

    def beams(self, link: Unicast) -> Array:
        own = link.allowed.repeat(link.network.antennas, axis=1)[:, None]
        return link.at_full_power(link.beams_of(unit_rows(link.strongest_modes() * own)))


@dataclass(frozen=True)
class Zf(Linear):
    """Zero-forcing, or block diagonalisation, at equal power. It needs an antenna for every stream."""

    name: ClassVar[str] = "zf"

    def beams(self, link: Unicast) -> Array:
        beams = zero_forcing.plain(link)
        if beams is None:
            raise Declined("plain zero-forcing needs an antenna for every stream, and this network has fewer")
        return beams


@dataclass(frozen=True)
class Mmse(Linear):
    """Regularised zero-forcing as the textbooks have it: with the ridge K σ²/P, at equal power."""

    name: ClassVar[str] = "mmse"

    def beams(self, link: Unicast) -> Array:
        return link.start(None)


@dataclass(frozen=True)
class GreedyZf(Linear):
    """Zero-forcing with water-filling, which adds the best IU for as long as that raises the WSR.

    Every RRH must be allowed to serve every IU.
    """

    name: ClassVar[str] = "greedy-zf"

    def kernels(self, instance: Instance) -> list[str]:
        return [served.KERNEL]

    def runs_on(self) -> str:
        return kernels.engine()

    def beams(self, link: Unicast) -> Array:
        if len(link.clusters) > 1:
            raise Declined("greedy-zf needs the same RRHs for every IU")
        rows = link.stream_rows()
        powers, _ = served.greedy_powers(rows, link.weights.repeat(link.streams))
        # The others' rows are 0, with a 1 on the diagonal, so that draws with different sets share one call.
        chosen = unit_rows(rows) * (powers > 0)[..., None]
        gram = chosen @ hermitian(chosen) + np.eye(rows.shape[1]) * (powers == 0)[..., None]
        directions = unit_rows(np.linalg.solve(gram, chosen))
        return link.at_full_power(link.beams_of(directions * np.sqrt(powers)[..., None]))
