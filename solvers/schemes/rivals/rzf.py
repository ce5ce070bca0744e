"""Zero-forcing and block diagonalisation, plain and regularised."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cranbench.problems.errors import Declined
from cranbench.problems.instance import Instance
from cranbench.problems.network import Point
from cranbench.solvers.schemes import zero_forcing
from cranbench.solvers.schemes.direct import Direct
from cranbench.solvers.schemes.interface import Run
from cranbench.solvers.schemes.unicast import Unicast, require_unicast


@dataclass(frozen=True)
class Rzf(Direct):
    """Regularised zero-forcing, with block diagonalisation for IUs of several antennas.

    It covers unicast with unlimited fronthaul and no EUs. It keeps the best of its textbook forms: avoiding all of
    an IU's antennas or only its strongest modes, each at equal power and with weighted water-filling.

    Attributes:
        regularise: false is plain zero-forcing at equal power, which needs an antenna for every stream.
    """

    name: ClassVar[str] = "rzf"
    regularise: bool = True

    def admit(self, instance: Instance) -> None:
        require_unicast(self.name, instance)

    def points(self, run: Run) -> Iterator[Point]:
        link = Unicast.of(run.network)
        if not len(link.H):
            yield link.point(np.zeros(link.mask.shape))
        elif self.regularise:
            yield link.point(max(zero_forcing.regularised(link), key=lambda beams: link.receive(beams)[0]))
        elif (beams := zero_forcing.plain(link)) is not None:
            yield link.point(beams)
        else:
            raise Declined("plain zero-forcing needs an antenna for every stream, and this network has fewer")
