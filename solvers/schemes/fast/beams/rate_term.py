"""The rates' term of the Lagrangian: how the service rates R follow from their variables, and what they are worth.

| term | variables | R_j | worth |
|---|---|---|---|
| sum | R | | Σ α_j R_j |
| logarithm | R | | Σ α_j times the weighted geometric mean of R |
| level | t | the larger of α_j t and its floor | Σ α_j² t |
| none | | its floor | a constant |
"""

from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.criteria import RateTerm
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER
from cranbench.solvers.schemes.fast.beams.packing import common_level, dot, fit_and_fill, pack_above

SUM, LEVEL, LOGARITHM, NONE = (int(RateTerm[name]) for name in ("SUM", "LEVEL", "LOGARITHM", "NONE"))
ROUNDED = 0.01
"""The width of the corner where α_j t passes a floor, relative to that. Line searches fail at a sharp one."""


class Term(NamedTuple):
    kind: int
    weights: Array  # (J,)
    minima: Array  # (J,)
    floors: Array  # (J,) the minima with a margin
    constant: float  # the worth, where the rates have none
    rates: Array  # (J,) written: R
    slopes: Array  # (J,) written: of the worth in R; or by the level, of R in t


@njit(**INNER)
def product_worth(weights: Array, rates: Array) -> float:
    total = logarithm = 0.0
    for j in range(len(weights)):
        if weights[j]:
            total += weights[j]
            logarithm += weights[j] * np.log(rates[j])
    return total * np.exp(logarithm / total)


@njit(**INNER)
def fill_rates(term: Term, variables: Array) -> None:
    weights, floors = term.weights, term.floors
    for j in range(len(weights)):
        term.rates[j], term.slopes[j] = variables[j], weights[j]
        if term.kind == NONE:
            term.rates[j] = floors[j]
        if term.kind == LEVEL:
            term.rates[j] = weights[j] * variables[0]
        if term.kind == LEVEL and floors[j]:
            above = term.rates[j] - floors[j]
            rounded = np.sqrt(above**2 + (ROUNDED * floors[j]) ** 2)
            term.rates[j] = floors[j] + (above + rounded) / 2
            term.slopes[j] *= (above / rounded + 1) / 2


@njit(**INNER)
def in_place_of_sum(term: Term, variables: Array, gradient: Array) -> float:
    """Turn the `gradient` in R of a Lagrangian with the weighted sum into that in the variables with this term.

    Returns the change in the value, which is NaN where a logarithm has none.
    """
    weights, rates = term.weights, term.rates
    change = slope = 0.0
    if term.kind == LEVEL:
        for j in range(len(weights)):
            change += weights[j] * (weights[j] * variables[0] - rates[j])
            slope += weights[j] * weights[j] + (gradient[j] - weights[j]) * term.slopes[j]
            gradient[j] = 0.0
        gradient[0] = slope
    if term.kind == NONE:
        change = term.constant - dot(weights, rates)
        for j in range(len(weights)):
            gradient[j] = 0.0
    if term.kind == LOGARITHM:
        worth, total = product_worth(weights, rates), 0.0
        change = worth - dot(weights, rates)
        for j in range(len(weights)):
            total += weights[j]
        for j in range(len(weights)):
            term.slopes[j] = worth / total * weights[j] / rates[j] if weights[j] else 0.0
            gradient[j] += term.slopes[j] - weights[j]
    return change


@njit(**INNER)
def deliver(
    term: Term, floors: Array, air: Array, carried: Array, limits: Array, variables: Array, spare: Array, table: Array
) -> float:
    """Set the `variables` to rates above the `floors` that fit the `air` and the fronthaul, and return their worth."""
    weights = term.weights
    if term.kind == NONE:
        return term.constant
    if term.kind == LEVEL:
        variables[0] = common_level(floors, weights, air, carried, limits)
        return variables[0] * dot(weights, weights)
    if term.kind == LOGARITHM:
        fit_and_fill(floors, air, carried, limits, variables)
        return product_worth(weights, variables)
    return pack_above(floors, weights, air, carried, limits, variables, spare, table)
