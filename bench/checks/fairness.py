"""Hold the schemes and the bound to closed forms, with minimum rates, by max-min and on true channels."""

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

SCHEMES = ("joint", "fast", "search:effort=0.1", "brb")
RIVALS = ("bisection", "sdr")
CLOSE = 2e-3
"""Relative. These problems have one optimum, so only the stopping rules can move a result."""
POWER, GAIN, MINIMUM = 10.0, 0.01, 0.1


def _one_site(channels: Any, **keys: Any) -> Instance:
    users, antennas = np.shape(channels)
    return Instance(
        H=np.array(channels)[:, None],
        groups=np.arange(users),
        weights=[0] + [1] * users,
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


def regression() -> Iterator[Finding]:
    # Two IUs that do not disturb each other, so that all there is to find is how they split the power.
    weak = np.diag([1, math.sqrt(GAIN)])
    left_over = POWER - (2**MINIMUM - 1) / GAIN
    optima = {
        "minimum rates": (_one_site(weak, min_rates=MINIMUM), MINIMUM + math.log2(1 + left_over), SCHEMES),
        "max-min": (_one_site(weak, criterion="max-min"), math.log2(1 + POWER / (1 + 1 / GAIN)), SCHEMES + RIVALS),
    }
    for case, (instance, optimum, schemes) in optima.items():
        yield from _solved(case, instance, optimum, schemes)
        proved = bound(instance).value
        yield Finding("bound", case, "upper bound", optimum <= proved <= 1.01 * optimum, optimum, proved)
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
