"""The best of several forms of regularised zero-forcing."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.schemes import zero_forcing
from cranbench.solvers.schemes.rivals.linear import Linear, Zf
from cranbench.solvers.schemes.unicast import Unicast


@dataclass(frozen=True)
class Rzf(Linear):
    """The best of up to four forms of regularised zero-forcing, and so stronger than the usual one, which is `mmse`.

    The forms avoid all of an IU's antennas or only its strongest modes, each at equal power and with weighted
    water-filling.

    Attributes:
        regularise: false is `zf`.
    """

    name: ClassVar[str] = "rzf"
    regularise: bool = True

    def beams(self, link: Unicast) -> Array:
        if not self.regularise:
            return Zf().beams(link)
        forms = zero_forcing.regularised(link)
        best = next(forms)
        record = link.receive(best).wsr
        for beams in forms:
            wsr = link.receive(beams).wsr
            better = wsr > record
            best[better] = beams[better]
            record = np.fmax(record, wsr)
        return best
