"""The outcome of one check, and the test for drift in whole solves."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cranbench.solvers.common.watch import Watch


@dataclass(frozen=True)
class Finding:
    solver: str
    case: str
    quantity: str
    passed: bool
    expected: float | None = None
    found: float | None = None
    allowed: float | None = None
    note: str = ""

    def __str__(self) -> str:
        numbers = {"found": self.found, "expected": self.expected, "allowed": self.allowed}
        details = [f"{name} {value:.6g}" for name, value in numbers.items() if value is not None]
        return "; ".join(filter(None, [f"{self.solver}, {self.case}: {self.quantity}", *details, self.note]))


def announce(watch: Watch, solver: str, case: str) -> None:
    """Say what is about to run, and so which check fails if that is killed."""
    watch.announce(solver, Finding(solver, case, "gives an answer", False))


def within(
    solver: str, case: str, quantity: str, expected: float, found: float | None, allowed: float, note: str = ""
) -> Finding:
    passed = found is not None and bool(abs(found - expected) <= allowed)
    return Finding(solver, case, quantity, passed, expected, found, allowed, note)


def mean_wsr(solver: str, case: str, expected: Any, found: Any) -> Finding:
    """Rounding can change one solve's clusters, so whole solves are held only to their paired mean.

    It may move by three standard errors, but always by 2% and never by more than 15%.
    """
    difference = np.subtract(found, expected)
    base = float(np.mean(expected))
    error = np.std(difference, ddof=1) / np.sqrt(len(difference)) if len(difference) > 1 else np.inf
    allowed = float(np.clip(3 * error, 0.02 * base, 0.15 * base))
    return within(solver, case, "mean WSR", base, float(np.mean(found)), allowed, f"{len(difference)} paired solves")
