"""Solutions, by a local ascent from the points at which the boxes' relaxations are solved."""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.bounds.powers.interference import linearise
from cranbench.solvers.bounds.powers.state import Problem, Work
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER

STEPS, SETTLED = 50, 1e-6
"""The most steps, and the relative gain of one at which they stop."""
MARGIN = 1 + 1e-4
"""On the SINR of a minimum rate. The powers approach what they aim at from below."""


@njit(**INNER)
def utility(problem: Problem, powers: Array, heard: Array) -> float:
    """Whether or not the minimum rates are met."""
    total, consumed = 0.0, 1.0
    for k in range(len(powers)):
        rate = np.log1p(powers[k] / heard[k])
        if problem.weights[k] > 0:
            total += problem.weights[k] * (np.log(rate) if problem.geometric else rate)
        consumed += problem.costs[k] * powers[k]
    return float(np.exp(total) if problem.geometric else total / consumed)


@njit(**INNER)
def _fit_budget(problem: Problem, powers: Array, spends_all: bool) -> bool:
    """Scale the powers down into it, or up to it. Returns whether they spend it."""
    spent = 1e-300
    for power in powers:
        spent = spent + power if problem.shared else max(spent, power)
    if spent < 1 and not spends_all:
        return False
    for k in range(len(powers)):
        powers[k] /= spent
    return True


@njit(**INNER)
def _step(problem: Problem, value: float, at_budget: bool, work: Work) -> None:
    """Multiply each power by its marginal rate over its price, which are equal at a local optimum."""
    powers, heard, marginals, prices = work.powers, work.base, work.weights, work.prices
    for k in range(len(powers)):
        marginals[k] = problem.weights[k] / (heard[k] + powers[k])
        if problem.geometric and marginals[k] > 0:
            marginals[k] /= np.log1p(powers[k] / heard[k])
        prices[k] = value * problem.costs[k] + 1e-300
    for k in range(len(powers)):
        for j in range(len(powers)):
            prices[j] += marginals[k] * powers[k] / heard[k] * work.slopes[k, j]
    budget_price = 0.0
    if problem.shared and at_budget:
        for k in range(len(powers)):
            budget_price += powers[k] * (marginals[k] - prices[k])
    for k in range(len(powers)):
        wanted = powers[k] * marginals[k] / (max(budget_price, 0.0) + prices[k])
        powers[k] = min(max(wanted, MARGIN * problem.asked[k] * heard[k]), 1.0)


@njit(**INNER)
def ascend(problem: Problem, gains: Array, start: Array, least: float, spends_all: bool, work: Work) -> None:
    """From `start`, for as long as the utility is above `least` and rises. Keeps each point that meets the minima."""
    powers, heard = work.powers, work.base
    for k in range(len(powers)):
        powers[k] = start[k]
    for _ in range(STEPS):
        at_budget = _fit_budget(problem, powers, spends_all)
        linearise(gains, problem.shared, 1.0, powers, powers, work)
        value = utility(problem, powers, heard)
        if not value > least:
            return
        feasible = True
        for k in range(len(powers)):
            feasible &= powers[k] >= problem.asked[k] * heard[k]
        if feasible:
            work.best[0], least = value, value * (1 + SETTLED)
            for k in range(len(powers)):
                work.best_powers[k] = powers[k]
        _step(problem, value, at_budget, work)
