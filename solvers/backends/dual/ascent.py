"""Projected gradient ascent on the dual, with the paper's two momenta."""

import math
from collections.abc import Iterator

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.backends.dual import domain
from cranbench.solvers.backends.dual.function import Dual, Iterate

KEPT = 0.3
"""The least share of a multiplier that a step keeps: the dual steepens towards 0."""
SOON, RARELY = 5, 25
"""Iterations until the next exact diagonal: after a cold start or a rejected step, and otherwise."""
MOST_WEIGHT = 0.45
"""The two momenta add up, so each must stay below a half."""
MOST_CURVATURE = 1.9
"""Relative to the metric. At 2, a step on a quadratic gains nothing."""


class Momentum:
    """The heavy-ball and Nesterov terms, each weighted by (π_{s−1} − 1) / π_s, up to `most`."""

    def __init__(self, most: float) -> None:
        self.most = most
        self.restart()

    def restart(self) -> None:
        self.pi = 1.0
        self.before: tuple[Array, Array] | None = None

    def push(self, multipliers: Array, target: Array) -> Array:
        """The overshoot of a gradient step from `multipliers` to `target`."""
        following = (1 + math.sqrt(1 + 4 * self.pi**2)) / 2
        weight = min((self.pi - 1) / following, self.most)
        self.pi = following
        heavy = overshoot = target
        if self.before is not None:
            heavy = target + weight * (multipliers - self.before[0])
            overshoot = heavy + weight * (heavy - self.before[1])
        self.before = multipliers, heavy
        return overshoot


def fixed(dual: Dual, at: Iterate, step: float, accelerate: bool) -> Iterator[Iterate]:
    """The iteration as printed: one step size for all multipliers, and no safeguard."""
    metric = np.ones(dual.size)
    momentum = Momentum(1.0 if accelerate else 0.0)
    while True:
        yield at
        target = momentum.push(at.multipliers, at.multipliers + step * at.gradient)
        at = dual.evaluate(dual.project(target, metric))


def _growth(relative: float) -> float:
    """The factor for the next step, from the last one's curvature relative to its metric."""
    return min(max(0.8 / max(relative, 1e-9), 1.5), 4.0) if relative <= 1 else 0.7


def _useful_weight(curvature: float) -> float:
    """Of each momentum, where the moves meet this curvature relative to the diagonal. At 1, a plain step is exact."""
    root = math.sqrt(curvature)
    return min(0.7 * (1 - root) / (1 + root), MOST_WEIGHT)


def scaled(dual: Dual, at: Iterate, accelerate: bool, warm: bool = False) -> Iterator[Iterate]:
    """Steps divided by the Hessian's diagonal, with backtracking and restarts.

    Each evaluation estimates that diagonal. Now and then it is computed exactly, and the ratio corrects the estimates
    that follow. A plain step passes if the dual curves no more than the metric. That guarantees ascent and, unlike a
    test on values, still works when the gain is below rounding. One that curves a little more passes if it has gained.
    """

    def examine(candidate: Iterate) -> tuple[float, float, float]:
        if candidate.value == -math.inf:
            return math.inf, 0.0, 0.0
        return domain.along(
            at.multipliers, candidate.multipliers, at.slope, candidate.slope, candidate.gradient, metric
        )

    momentum = Momentum(0.0)
    floor = dual.least_curvature
    # The exact diagonal costs the more evaluations, the larger the services' systems are.
    soon = max(SOON, dual.largest_system // 6)
    step, curvature = 1.0, 1.0
    age = due = 0
    while True:
        yield at
        if age >= due:
            correction = dual.blocks()[0] / at.estimate
            age, due = 0, RARELY if warm or due else SOON
        diagonal = np.fmax(correction * at.estimate, floor)
        age += 1
        metric, least = diagonal / step, KEPT * at.multipliers
        plain = dual.advance(at, metric, least)
        candidate = None
        if momentum.before is not None:
            candidate = dual.evaluate(dual.project(momentum.push(at.multipliers, plain), metric, least))
            relative, curved, onward = examine(candidate)
            rise = candidate.value - at.value
            if abs(rise) < 1e-10 * (abs(at.value) + 1):
                rise = onward + curved / 2
            if not rise > 0:
                candidate, due = None, min(due, soon)
            if candidate is None or onward < 0:
                momentum.restart()
        while candidate is None:
            candidate = dual.evaluate(plain)
            relative = examine(candidate)[0]
            if not (relative <= 1 or (relative < MOST_CURVATURE and candidate.value > at.value)):
                candidate, due = None, min(due, soon)
                step /= 2
                if step < 1e-20:
                    return
                metric = diagonal / step
                plain = dual.advance(at, metric, least)
            elif accelerate:
                momentum.push(at.multipliers, plain)
        at = candidate
        if accelerate:
            curvature = (curvature + min(max(relative / step, 0.0), 1.0)) / 2
            momentum.most = _useful_weight(curvature)
        # With momentum, a shorter step pays.
        step = min(step * _growth(relative), 1 - 2 / 3 * momentum.most)
