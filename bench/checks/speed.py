"""Whether one run of a study is slower than another."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from cranbench.bench.checks.finding import Finding

if TYPE_CHECKING:
    import pandas as pd

NOISE = 2.0
"""The factor by which a median time may move between two runs. On a shared machine we have seen 1.7."""
MORE_NOISE = 4.0
"""With fewer than `FEW` timings, between processors, or beside other jobs."""
FEW = 3
JITTER = 0.01
"""Seconds that the system may take from any run."""


@dataclass(frozen=True)
class Ratios:
    """The new run over the old, on the `trials` of one method at one setting that both solved.

    Attributes:
        iterations, evaluations: of their sums; None unless both runs count them.
        time: the median of the trials' ratios.
        noise: the factor that the time may owe to the machine.
        seconds, old_seconds: their sums.
    """

    solver: str
    case: str
    trials: int
    iterations: float | None
    evaluations: float | None
    time: float | None
    noise: float
    seconds: float
    old_seconds: float


def _of_sums(pairs: "pd.DataFrame", name: str) -> float | None:
    both = pairs.reindex(columns=[name, f"{name}_old"]).dropna()
    new, old = both.sum()
    return float(new / old) if old else None


def ratios(method: str, case: str, pairs: "pd.DataFrame") -> Ratios:
    """`pairs` has the old run's columns with the suffix `_old`."""
    timed = pairs[(pairs["seconds"] > 0) & (pairs["seconds_old"] > 0)]
    each = timed["seconds"] / timed["seconds_old"]
    # The draws of a batch share one measurement.
    few = each.nunique() < FEW
    crowded = timed[["contended", "contended_old"]].eq(True).any(axis=None)
    moved = timed["cpu"].fillna("").ne(timed["cpu_old"].fillna("")).any()
    return Ratios(
        solver=method,
        case=case,
        trials=len(pairs),
        iterations=_of_sums(pairs, "iterations"),
        evaluations=_of_sums(pairs, "evaluations"),
        time=float(each.median()) if len(each) else None,
        noise=MORE_NOISE if few or crowded or moved else NOISE,
        seconds=float(timed["seconds"].sum()),
        old_seconds=float(timed["seconds_old"].sum()),
    )


def slowdowns(found: Ratios, most: float) -> Iterator[Finding]:
    """Counts do not vary from run to run, so only the time is given room for noise."""
    for name in ("iterations", "evaluations"):
        if (ratio := getattr(found, name)) is not None:
            yield Finding(found.solver, found.case, f"ratio of {name}", ratio <= most, 1.0, ratio, most)
    if found.time is not None:
        allowed = max(most, found.noise)
        passed = found.time <= allowed or found.seconds <= most * found.old_seconds + JITTER
        note = f"noise can cause a ratio of {found.noise:g}" if found.noise > most else ""
        yield Finding(found.solver, found.case, "ratio of time", passed, 1.0, found.time, allowed, note)
