"""Hold the schemes, the rivals and the bounds to what the suite records of them."""

from collections.abc import Iterator

from cranbench.bench.checks.finding import Finding, mean_wsr, within
from cranbench.bench.suite import catalogue
from cranbench.problems.audit import audit
from cranbench.problems.criteria import CRITERIA
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.bounds.upper import bound
from cranbench.solvers.schemes.registry import Method
from cranbench.solvers.solve import solve

CLASSIC = ("loaded-1", "mimo-1", "cell-free-1", "tiny-5")
UNCLUSTERED = {
    "fast": (*CLASSIC, "max-min-1"),
    "wmmse": CLASSIC,
    "fp": CLASSIC,
    "rzf": CLASSIC,
    "bisection": ("max-min-1",),
}
SMOOTH = 2e-3
"""Relative. With no clusters to choose, rounding can only move the step at which a method stops."""
CLUSTERED = {
    "fast": (
        "paper-501",
        "hungry-501",
        "hall-501",
        "wired-501",
        "unicast-501",
        "broadcast-501",
        "tight-2",
        "multicast-3",
    ),
    "search": ("tiny-1", "tiny-4", "multicast-1", "broadcast-501"),
    "sparse-wmmse": ("limited-1", "limited-3", "tiny-6"),
    "single-rrh": ("tiny-1", "tiny-2", "limited-1"),
    "separate": ("tiny-1", "tiny-2", "tiny-3", "multicast-1"),
}
BOUNDED = (
    "paper-501",
    "weak-center-501",
    "tight-2",
    "wired-501",
    "overloaded-1",
    "cell-free-1",
    "cells-1",
    "multicast-1",
    "max-min-1",
)
LOOSER = 0.01
"""By which a bound may differ, since its optimisers stop on a stall."""


def prepare() -> None:
    """Load every kernel at once, so that after installing they compile side by side."""
    Method.of(None, "search").prepare(catalogue.members(CLASSIC)[0].instance())


def _share(scheme: str, member: catalogue.Member) -> tuple[float, float]:
    """The recorded utility and today's, in per cent of the best known; 0 for a solve that failed."""
    result = solve(member.instance(), scheme=scheme)
    found = 0.0 if result.status is Status.FAILED else result.utility or 0.0
    best = member.best_known_utility
    return 100 * (member.rates[scheme] or 0.0) / best, 100 * found / best


def regression() -> Iterator[Finding]:
    for scheme, names in UNCLUSTERED.items():
        for member in catalogue.members(names):
            quantity = CRITERIA[member.criterion].quantity
            expected, found = _share(scheme, member)
            yield within(scheme, member.name, f"{quantity}, % of best", expected, found, SMOOTH * expected)
    for scheme, names in CLUSTERED.items():
        recorded, today = zip(*(_share(scheme, member) for member in catalogue.members(names)), strict=True)
        yield within(scheme, "suite", "failures", 0, today.count(0.0), 0)
        yield mean_wsr(scheme, "suite, % of best", recorded, today)
    for member in catalogue.members(BOUNDED):
        instance = member.instance()
        proved = bound(instance).value
        yield within("bound", member.name, "upper bound", member.upper_bound, proved, LOOSER * member.upper_bound)
        best = audit(instance, member.best(instance)).utility
        yield Finding("bound", member.name, "above the best known", proved >= best, best, proved)
