"""From air rates to delivered rates, which the fronthaul must carry too.

`air` and all rates are (draws, G+1), `carried` is (draws, G+1, N) and `capacity` (draws, N).
"""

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


def _run(highs: Any) -> None:
    """HiGHS keeps one pool of workers for each calling thread, and refuses a later solve that asks for another size.

    So we use the caller's pool if there is one, and else leave none behind. Older versions cannot say whether there is.
    """
    pool_size = getattr(highs, "getThreadSchedulerNumThreads", int)()
    highs.setOptionValue("threads", pool_size or 1)
    highs.run()
    if highs.getModelStatus().name == "kNotset":
        highs.setOptionValue("threads", 0)
        highs.run()
    elif not pool_size:
        highs.resetGlobalScheduler(True)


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
    _run(highs)
    if highs.getModelStatus().name != "kOptimal":
        raise ArithmeticError(f"HiGHS ended with {highs.getModelStatus().name}")
    solution = highs.getSolution()
    return np.array(solution.col_value), -np.array(solution.row_dual)


def within_capacity(rates: Array, carried: Array, capacity: Array) -> Array:
    """`rates`, with each service slowed just enough for the most overloaded RRH that carries it. Draws may lead."""
    load = rates @ carried
    share = np.divide(capacity, load, out=np.ones_like(load), where=load > capacity)
    return rates * np.where(carried, share[..., None, :], 1.0).min(axis=-1, initial=1.0)


def common_level(weights: Array, floors: Array, air: Array, carried: Array, capacity: Array) -> Array:
    """(draws,) the largest t at which the rates max(floor_j, α_j t) fit the air rates and the fronthaul.

    The floors fit by themselves. A load is convex and piecewise linear in t, so Newton's steps fall to that t exactly.
    """
    weighted = weights > 0
    level = (air[:, weighted] / weights[weighted]).min(axis=1)
    for _ in range(len(weights) + 1):
        rising = weights * level[:, None] > floors
        slope = np.einsum("dj,djn->dn", weights * rising, carried)
        room = capacity - np.einsum("dj,djn->dn", floors * ~rising, carried)
        lower = np.divide(room, slope, out=np.full(slope.shape, np.inf), where=slope > 0).min(axis=1, initial=np.inf)
        # Rounding must not take it below the level that the floors reach unaided.
        lower = np.maximum(lower, (floors[:, weighted] / weights[weighted]).min(axis=1))
        if not np.any(lower < level):
            break
        level = np.minimum(level, lower)
    return level


def minima_within(minima: Array, air: Array, carried: Array, capacity: Array) -> Array:
    """Each service's minimum rate. Where they do not fit, the worst relative shortfall is the least possible."""
    return np.minimum(air, within_capacity(minima, carried, capacity))


def best_sum(
    weights: Array, air: Array, carried: Array, capacity: Array, floors: Array | None = None
) -> tuple[Array, Array]:
    """Maximise Σ α_j R_j over floors_j ≤ R_j ≤ air_j, with each RRH's load within its capacity.

    Returns rates and loads. A service of weight 0 gets no more than its floor, which is 0 by default.
    """
    if floors is not None:
        taken = np.einsum("dj,djn->dn", floors, carried)
        rates, loads = best_sum(weights, air - floors, carried, np.maximum(capacity - taken, 0.0))
        return np.minimum(rates + floors, air), loads + taken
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


def _most_logarithms(weights: Array, offsets: Array, rows: Array) -> Array:
    """The y in [0, 1] that maximises Σ weights · ln(offsets + y) subject to rows y ≤ 1, where no entry is above 1.

    Newton's method follows the central path, with a multiplier for each row and bound. It runs within audits, where a
    cone solver would be far too slow.
    """
    count = len(weights)
    limits = np.vstack([rows, np.eye(count), -np.eye(count)])
    y = np.full(count, 0.5 / count)
    slack = np.append(np.ones(len(rows) + count), np.zeros(count)) - limits @ y
    prices = 1 / (count * slack)
    for _ in range(200):
        slope = weights / (offsets + y)
        residual = np.abs((slope - prices @ limits) * y).sum()
        if prices @ slack + residual < 1e-12:
            break
        aim = 0.1 * max(prices @ slack, min(residual, 1.0) / 10) / len(slack)
        # The curvature is that of y · price = weight, which is nearer to linear than price = weight / y.
        pull = np.maximum(prices @ limits, slope / 10) / (offsets + y)
        system = np.vstack([limits * np.sqrt(prices / slack)[:, None], np.diag(np.sqrt(pull))])
        right = np.append(-aim / np.sqrt(prices * slack), slope / np.sqrt(pull))
        step = np.linalg.lstsq(system, right, rcond=1e-15)[0]
        used = limits @ step
        shift = (aim + prices * used) / slack - prices
        length = 1 / max(1.0, (used / slack).max() / 0.99, (-shift / prices).max() / 0.99)
        y, slack, prices = y + length * step, slack - length * used, prices + length * shift
    return np.clip(y, 0.0, 1.0)


def best_product(weights: Array, air: Array, carried: Array, capacity: Array, floors: Array) -> tuple[Array, Array]:
    """As `best_sum`, for Σ α_j ln R_j."""
    rates = np.where(weights > 0, air, floors)
    overloaded = np.einsum("dj,djn->dn", rates, carried) > capacity
    for draw in overloaded.any(axis=1).nonzero()[0]:
        links, least = carried[draw][:, overloaded[draw]], floors[draw]
        spare = np.maximum(capacity[draw, overloaded[draw]] - least @ links, 0.0)
        # Each rate is measured as a share of the most that it could rise above its floor.
        room = np.minimum(rates[draw] - least, np.where(links, spare, np.inf).min(axis=1))
        free = room > 1e-15 * least
        rises = np.zeros(len(room))
        if free.any():
            rows = (links[free] * room[free, None])[:, spare > 0] / spare[spare > 0]
            shares = _most_logarithms(weights[free] / weights.sum(), least[free] / room[free], rows.T)
            rises[free] = shares * room[free]
        rates[draw] = np.minimum(least + within_capacity(rises, links, spare), air[draw])
    return rates, np.einsum("dj,djn->dn", rates, carried)
