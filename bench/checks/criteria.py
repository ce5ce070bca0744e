"""Hold the schemes and the bound to closed forms, with minimum rates, by each criterion and on true channels."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cranbench.bench.checks.finding import Finding, within
from cranbench.problems.instance import Instance
from cranbench.problems.scenarios import generate
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.bounds.upper import bound
from cranbench.solvers.solve import solve

SCHEMES = ("joint", "fast", "search:effort=0.1")
RIVALS = ("bisection", "sdr")
CLOSE = 2e-3
"""Relative. These problems have one optimum, so only the stopping rules can move a result."""
LOOSE = {"proportional": 0.5}
"""The gap that the bound may leave, where that is not 1%."""
POWER, GAIN, MINIMUM = 10.0, 0.01, 0.1


def _one_site(channels: Any, **keys: Any) -> Instance:
    users, antennas = np.shape(channels)
    keys.setdefault("weights", [0] + [1] * users)
    return Instance(
        H=np.array(channels)[:, None],
        groups=np.arange(users),
        p_rrh=POWER,
        noise_access=1,
        rrh_antennas=antennas,
        fronthaul_capacity=np.inf,
        **keys,
    )


def _solved(case: str, instance: Instance, optimum: float, schemes: tuple[str, ...]) -> Iterator[Finding]:
    for scheme in schemes:
        result = solve(instance, scheme=scheme)
        yield within(scheme, case, "utility", optimum, result.utility, CLOSE * optimum, result.message)


def _closed_forms() -> dict[str, tuple[Instance, float, tuple[str, ...]]]:
    """The optimum of each, and who must find it. The IUs do not disturb each other, so only their powers are sought."""
    gains = np.array([1, GAIN])
    weak = np.diag(np.sqrt(gains))
    needed = (2**MINIMUM - 1) / gains
    # These weights make the slopes of α ln R in the power equal where each IU has half of it.
    snrs = gains * POWER / 2
    weights = (1 + snrs) * np.log1p(snrs) / gains
    mean = np.exp(weights @ np.log(np.log2(1 + snrs)) / weights.sum())
    # With a circuit power of 2 and amplifiers of 1/2, log₂(1 + P) / (2P + 2) is greatest at P = e − 1.
    efficient = _one_site(weak, criterion="efficiency", circuit_power=2, amplifier_efficiency=0.5)
    fair, least = _one_site(weak, criterion="max-min"), _one_site(weak, criterion="power", min_rates=MINIMUM)
    left_over = POWER - needed[1]
    return {
        "minimum rates": (_one_site(weak, min_rates=MINIMUM), MINIMUM + math.log2(1 + left_over), (*SCHEMES, "brb")),
        "max-min": (fair, math.log2(1 + POWER / (1 + 1 / GAIN)), (*SCHEMES, "brb", *RIVALS)),
        "power": (least, needed.sum(), SCHEMES + RIVALS),
        "efficiency": (efficient, math.log2(math.e) / (2 * math.e), SCHEMES),
        "proportional": (_one_site(weak, criterion="proportional", weights=[0, *weights]), mean, SCHEMES),
    }


def regression() -> Iterator[Finding]:
    for case, (instance, optimum, schemes) in _closed_forms().items():
        yield from _solved(case, instance, optimum, schemes)
        criterion, proved = instance.objective, bound(instance).value
        tight = bool(0 <= criterion.gap(optimum, proved) <= LOOSE.get(case, 0.01))
        yield Finding("bound", case, criterion.bound_name().replace("_", " "), tight, optimum, proved)
    estimated = _one_site([[1, 0]], H_true=[[[0.8, 0.6]]])
    yield from _solved("true channels", estimated, math.log2(1 + POWER * 0.8**2), ("fast", "wmmse"))

    # Here they do, and the cone programmes give the optimum.
    shared = generate("cell-free", rrhs=3, antennas=2, ius=4, criterion="max-min")
    level = solve(shared, scheme="bisection").utility or math.nan
    yield from _solved("max-min, three RRHs", shared, level, ("joint", "fast"))
    for scheme, share, expected in (("fast", 0.98, Status.CONVERGED), ("joint", 1.03, Status.INFEASIBLE)):
        asked = replace(shared, criterion="wsr", min_rates=share * np.nan_to_num(level) * shared.weights)
        status = solve(asked, scheme=scheme).status
        yield Finding(scheme, f"minima of {share} of max-min", expected.value, status is expected, note=status.value)
