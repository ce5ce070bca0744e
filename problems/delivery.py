"""The linear programme that turns air rates into delivered rates."""

import threading
from typing import Any

import numpy as np

from cranbench.problems.arrays import Array

_local = threading.local()


def load_engine() -> Any:
    """This thread's HiGHS. SciPy's wrapper costs ten times the solve at this size, on every SCA step."""
    if not hasattr(_local, "highs"):
        import highspy

        _local.highs = highspy.Highs()
        _local.highs.setOptionValue("output_flag", False)
        _local.highs.setOptionValue("presolve", "off")
        _local.highs.setOptionValue("primal_feasibility_tolerance", 1e-10)
        _local.highs.setOptionValue("dual_feasibility_tolerance", 1e-10)
    return _local.highs


def maximise(gain: Array, rows: Array, limit: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The x and row multipliers of: maximise gain·x subject to rows x ≤ limit, lower ≤ x ≤ upper."""
    highs = load_engine()
    height, width = rows.shape
    row, column = np.nonzero(rows)
    highs.clearModel()
    highs.addVars(width, lower, upper)
    highs.changeColsCost(width, np.arange(width, dtype=np.int32), -gain)
    starts = np.searchsorted(row, np.arange(height))
    highs.addRows(height, np.full(height, -np.inf), limit, len(row), starts, column, rows[row, column])
    highs.run()
    if highs.getModelStatus().name != "kOptimal":
        raise ArithmeticError(f"HiGHS ended with {highs.getModelStatus().name}")
    solution = highs.getSolution()
    return np.array(solution.col_value), -np.array(solution.row_dual)


def within_capacity(rates: Array, carried: Array, capacity: Array) -> Array:
    """`rates`, with each service slowed just enough for the most overloaded RRH that carries it."""
    load = rates @ carried
    share = np.divide(capacity, load, out=np.ones_like(load), where=load > capacity)
    return rates * np.where(carried, share, 1.0).min(axis=1)


def delivered_rates(weights: Array, air: Array, carried: Array, capacity: Array) -> tuple[Array, Array]:
    """Maximise Σ α_j R_j over 0 ≤ R_j ≤ air_j, with each RRH's load within its capacity. Returns rates and loads.

    `air` is (draws, G+1), `carried` (draws, G+1, N) and `capacity` (draws, N). A service of weight 0 gets rate 0.
    """
    rates = np.where(weights > 0, air, 0.0)
    loads = np.add.reduce(rates[:, :, None] * carried, 1)
    overloaded = loads > capacity
    for draw in np.logical_or.reduce(overloaded, 1).nonzero()[0]:
        most, tight = rates[draw], overloaded[draw]
        links, limits = carried[draw][:, tight], capacity[draw, tight]
        found, _ = maximise(weights / weights.max(), links.T.astype(float), limits, 0 * most, most)
        rates[draw] = within_capacity(np.clip(found, 0.0, most), links, limits)
        loads[draw] = rates[draw] @ carried[draw]
    return rates, loads
