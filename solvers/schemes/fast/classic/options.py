"""The options of `fast`. They shape the choice of whom to serve on a classic network."""

from dataclasses import dataclass

from cranbench.problems.errors import InputError
from cranbench.solvers.common.options import require_positive


@dataclass(frozen=True)
class Options:
    """Attributes:
    first_picks: the most IUs from which, each alone, a local search begins: the best of interfering links, or in
        one cluster those that tie for the best.
    few_ius: in one cluster of at most so many, it also begins from all of them. With more, that gains little.
    dormant: an IU outside the served set begins with this share of an equal power, over 1 + SNR², so that the
        ascent can revive a weak one.
    crowded: the interference over the noise from which an ascent begins at a lower SNR.
    snr_step: the factor by which that SNR then rises in each round.
    aligning_starts: for each factor of 10 by which interference exceeds the noise.
    """

    first_picks: int = 24
    few_ius: int = 32
    dormant: float = 0.7
    crowded: float = 10.0
    snr_step: float = 6.0
    aligning_starts: float = 3.0

    def __post_init__(self) -> None:
        require_positive(self, "first_picks", "crowded")
        require_positive(self, "few_ius", "dormant", "aligning_starts", zero=True)
        if not self.snr_step >= 2:
            raise InputError(f"'snr_step' must be at least 2, not {self.snr_step}")
