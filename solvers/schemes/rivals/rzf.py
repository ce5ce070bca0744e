"""Zero-forcing and block diagonalisation, plain and regularised."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cranbench.problems.errors import Declined
from cranbench.problems.network import Point
from cranbench.solvers.schemes import zero_forcing
from cranbench.solvers.schemes.unicast import Unicast
from cranbench.solvers.schemes.unicast_batches import Iterate, UnicastScheme


@dataclass(frozen=True)
class Rzf(UnicastScheme):
    """Regularised zero-forcing, with block diagonalisation for IUs of several antennas.

    It covers unicast with unlimited fronthaul and no EUs. It keeps the best of its textbook forms: avoiding all of
    an IU's antennas or only its strongest modes, each at equal power and with weighted water-filling.

    Attributes:
        regularise: false is plain zero-forcing at equal power, which needs an antenna for every stream.
    """

    name: ClassVar[str] = "rzf"
    regularise: bool = True

    def iterates(self, link: Unicast, start: Point | None, tol: float) -> Iterator[Iterate]:
        if not link.users:
            yield Iterate.of_all(np.zeros(link.beam_shape))
        elif self.regularise:
            forms = zero_forcing.regularised(link)
            best = next(forms)
            record = link.receive(best).wsr
            for beams in forms:
                wsr = link.receive(beams).wsr
                better = wsr > record
                best[better] = beams[better]
                record = np.fmax(record, wsr)
            yield Iterate.of_all(best)
        elif (plain := zero_forcing.plain(link)) is not None:
            yield Iterate.of_all(plain)
        else:
            raise Declined("plain zero-forcing needs an antenna for every stream, and this network has fewer")
