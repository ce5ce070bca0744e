"""A bound on the utility in a box of powers, and what it lets us cut off the box.

Take each interference I_k as a variable of its own, and price its tie to the powers, I = base + slopes (p − low), by
multipliers μ. With a price λ on a shared budget, the Lagrangian falls into one term for each IU:

    weight_k ln(1 + p_k / I_k) − price_k (p_k − low_k) + μ_k (I_k − base_k),    price = λ + slopesᵀ μ.

A term is convex in I_k, so its maximum lies at an end of that range, where water-filling gives p_k. A minimum rate
cuts a corner off the range by p_k ≥ γ_k I_k, along which the term is linear. The maxima give a bound for any μ and λ.
It is least where each term is as high at one end as at the other, so μ is moved there.
"""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.bounds.powers.state import HIGH, LOW, MULTIPLIERS, POINT, Problem, Work
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER

ROUNDING = 1e-13
"""As in the checker."""
PRICE_STEPS, BUDGET_MET = 12, 1e-3
"""The most steps for λ, and the error in the sum of the powers at which they stop."""
TRIMMING_STEPS = 2


@njit(**INNER)
def _best_power(weight: float, price: float, heard: float, low: float, high: float) -> float:
    if price * (heard + high) <= weight:
        return high
    return max(weight / price - heard, low)


@njit(**INNER)
def _fill_ranges(problem: Problem, node: Array, spare: float, work: Work) -> None:
    """`spans`, and `heard` at the node's point, which is moved into the box."""
    low, high, point = node[LOW], node[HIGH], node[POINT]
    for k in range(len(low)):
        point[k] = min(max(point[k], low[k]), high[k])
    for k in range(len(low)):
        span = rise = 0.0
        for j in range(len(low)):
            span += work.slopes[k, j] * (high[j] - low[j])
            rise += work.slopes[k, j] * (point[j] - low[j])
        if problem.shared:
            steepest = 0.0
            for j in range(len(low)):
                steepest = max(steepest, work.slopes[k, j])
            span = min(span, steepest * spare)
        if problem.accepted[k] > 0:
            span = min(span, max(high[k] / problem.accepted[k] - work.base[k], 0.0))
        work.spans[k] = span + ROUNDING * work.base[k]
        work.heard[k] = work.base[k] + min(rise, span)


@njit(**INNER)
def _fill_tangent(problem: Problem, node: Array, work: Work) -> None:
    """The geometric mean lies below its tangent at any rates. These are the highest in the box."""
    logarithm = 0.0
    for k in range(len(work.weights)):
        rate = max(np.log1p(node[HIGH, k] / work.base[k]), 1e-100)
        work.weights[k] = problem.weights[k] / rate
        logarithm += problem.weights[k] * np.log(rate)
    for k in range(len(work.weights)):
        work.weights[k] *= np.exp(logarithm)


@njit(**INNER)
def _budget_price(node: Array, work: Work, spends_all: bool) -> float:
    """The λ at which water-filling against `heard` spends the budget, by Newton's method within a bracket."""
    low, high, weights, heard, prices = node[LOW], node[HIGH], work.weights, work.heard, work.prices
    under, over, price = np.inf, 0.0, 0.0
    for k in range(len(low)):
        under = min(under, weights[k] / (heard[k] + high[k]) - prices[k])
        over = max(over, weights[k] / (heard[k] + low[k]) - prices[k])
        price += node[POINT, k] * (weights[k] / (heard[k] + node[POINT, k]) - prices[k])
    if not spends_all:
        under = 0.0
    price = max(price, under)
    for _ in range(PRICE_STEPS):
        excess, slope = -1.0, 0.0
        for k in range(len(low)):
            power = _best_power(weights[k], price + prices[k], heard[k], low[k], high[k])
            excess += power
            if low[k] < power < high[k]:
                slope += (heard[k] + power) ** 2 / weights[k]
        if abs(excess) < BUDGET_MET:
            break
        if excess > 0:
            under = price
        else:
            over = price
        price += excess / slope
        if not under < price < over:
            price = (under + over) / 2
    return price


@njit(**INNER)
def _ends(problem: Problem, node: Array, work: Work, k: int) -> tuple[float, float, float, float]:
    """IU k's best power and its term without μ: at the least interference, and then at the most."""
    weight, price, low, high = work.weights[k], work.prices[k], node[LOW, k], node[HIGH, k]
    least, most = work.base[k], work.base[k] + work.spans[k]
    quiet = _best_power(weight, price, least, low, high)
    loud = _best_power(weight, price, most, min(max(low, problem.accepted[k] * most), high), high)
    quiet_term = weight * np.log1p(quiet / least) - price * (quiet - low)
    loud_term = weight * np.log1p(loud / most) - price * (loud - low)
    return quiet, quiet_term, loud, loud_term


@njit(**INNER)
def _corner(problem: Problem, node: Array, work: Work, k: int) -> tuple[float, float]:
    """Where a minimum rate is just met at the lowest power: I_k − base_k, and the term without μ. Or 0 and −∞."""
    sinr = problem.accepted[k]
    if sinr * (work.base[k] + work.spans[k]) <= node[LOW, k]:
        return 0.0, -np.inf
    return max(node[LOW, k] / sinr - work.base[k], 0.0), work.weights[k] * np.log1p(sinr)


@njit(**INNER)
def _update_multipliers(problem: Problem, node: Array, work: Work) -> None:
    """One sweep, which also moves the node's point between the best powers of the two ends."""
    for k in range(len(work.base)):
        quiet, quiet_term, loud, loud_term = _ends(problem, node, work, k)
        multiplier = max(quiet_term - loud_term, 0.0) / work.spans[k]
        change = multiplier - node[MULTIPLIERS, k]
        for j in range(len(work.base)):
            work.prices[j] += change * work.slopes[k, j]
        node[MULTIPLIERS, k] = multiplier
        node[POINT, k] = quiet + (loud - quiet) * (work.heard[k] - work.base[k]) / work.spans[k]


@njit(**INNER)
def _fill_prices(problem: Problem, node: Array, threshold: float, budget_price: float, work: Work) -> None:
    for j in range(len(work.prices)):
        work.prices[j] = budget_price + threshold * problem.costs[j]
    for k in range(len(work.prices)):
        for j in range(len(work.prices)):
            work.prices[j] += node[MULTIPLIERS, k] * work.slopes[k, j]


@njit(**INNER)
def excess(problem: Problem, node: Array, threshold: float, spends_all: bool, work: Work) -> float:
    """After `linearise`: at least the most that Σ weight · rate − `threshold` (1 + costs · p) reaches in the box."""
    low, users = node[LOW], len(work.base)
    spare, total = 1.0, -threshold
    for k in range(users):
        spare -= low[k]
        total -= threshold * problem.costs[k] * low[k]
        work.weights[k] = problem.weights[k]
    _fill_ranges(problem, node, spare + ROUNDING, work)
    if problem.geometric:
        _fill_tangent(problem, node, work)

    _fill_prices(problem, node, threshold, 0.0, work)
    budget_price = _budget_price(node, work, spends_all) if problem.shared else 0.0
    for k in range(users):
        work.prices[k] += budget_price
    _update_multipliers(problem, node, work)
    # Anew, so that the bound rests on nothing but the multipliers.
    _fill_prices(problem, node, threshold, budget_price, work)

    size = abs(total) + abs(budget_price)
    total += budget_price * spare
    for k in range(users):
        multiplier = node[MULTIPLIERS, k]
        _, quiet_term, _, loud_term = _ends(problem, node, work, k)
        rise, corner_term = _corner(problem, node, work, k)
        work.terms[k] = max(quiet_term, loud_term + multiplier * work.spans[k], corner_term + multiplier * rise)
        total += work.terms[k]
        size += abs(work.terms[k]) + abs(work.prices[k]) * (node[HIGH, k] - low[k]) + multiplier * work.spans[k]
    return total + ROUNDING * size


@njit(**INNER)
def _towards(weight: float, price: float, heard: float, least: float, power: float) -> float:
    """From outside the range in which weight ln(1 + p / heard) − price p ≥ `least`, Newton's steps never enter it."""
    for _ in range(TRIMMING_STEPS):
        short = least - weight * np.log1p(power / heard) + price * power
        if short <= 0:
            break
        power += short / (weight / (heard + power) - price)
    return power


@njit(**INNER)
def trim(node: Array, room: float, work: Work) -> float:
    """After `excess` gave `room`: cut off each power at which its term is further than that below its maximum.

    Returns the share of the box's volume that is left.
    """
    left = 1.0
    for k in range(len(work.base)):
        weight, price, low, high = work.weights[k], work.prices[k], node[LOW, k], node[HIGH, k]
        lowest, highest = high, low
        for rise in (0.0, work.spans[k]):
            heard = work.base[k] + rise
            least = work.terms[k] - room - node[MULTIPLIERS, k] * rise - price * low
            peak = _best_power(weight, price, heard, low, high)
            if weight * np.log1p(peak / heard) - price * peak >= least:
                lowest = min(lowest, peak, _towards(weight, price, heard, least, low))
                highest = max(highest, peak, _towards(weight, price, heard, least, high))
        if lowest <= highest and low < high:
            node[LOW, k], node[HIGH, k] = max(lowest, low), min(highest, high)
            left *= (node[HIGH, k] - node[LOW, k]) / (high - low)
    return left
