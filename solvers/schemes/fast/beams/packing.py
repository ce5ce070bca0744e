"""The rates that given air rates and fronthaul deliver, compiled: the search needs them for every move."""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER


def table_for(rates: int, rows: int) -> Array:
    return np.empty((rates + rows + 2, rates + 2))


@njit(**INNER)
def pack(weights: Array, most: Array, rows: Array, limits: Array, rates: Array, table: Array) -> float:
    """Maximise weights · R over 0 ≤ R ≤ most and rows R ≤ limits, by the simplex method. No input is negative.

    Fills in `rates`, and returns the maximum. `table` is scratch, from `table_for`.
    """
    width, height = len(weights), len(weights)
    for j in range(width):
        for i in range(width):
            table[i, j] = 0
    for n in range(len(rows)):
        load = 0.0
        for j in range(width):
            table[height, j], load = rows[n, j], load + rows[n, j] * most[j]
        table[height, width], table[height, width + 1] = limits[n], -1
        height += load > limits[n]
    for j in range(width):
        table[j, j], table[j, width], table[height, j], rates[j] = 1, most[j], -weights[j], 0
    table[height, width] = 0
    # The last column names the rate that a row stands for, and the last row the rate that a column does, or −1.
    for j in range(width):
        table[j, width + 1], table[height + 1, j] = -1, j
    # Every vertex on the way is feasible, so the limit on pivots, which ends any cycle, still leaves valid rates.
    for _ in range(10 * width):
        column, row, steepest, step = -1, -1, -1e-12, np.inf
        for j in range(width):
            if table[height, j] < steepest:
                column, steepest = j, table[height, j]
        if column < 0:
            break
        for i in range(height):
            if table[i, column] > 1e-9 and table[i, width] < step * table[i, column]:
                row, step = i, table[i, width] / table[i, column]
        if row < 0:
            break
        pivot, table[row, column] = table[row, column], 1
        for j in range(width + 1):
            table[row, j] /= pivot
        for i in range(height + 1):
            if i != row and table[i, column] != 0:
                share, table[i, column] = table[i, column], 0
                for j in range(width + 1):
                    table[i, j] -= share * table[row, j]
        table[row, width + 1], table[height + 1, column] = table[height + 1, column], table[row, width + 1]
    for i in range(height):
        if table[i, width + 1] >= 0:
            rates[int(table[i, width + 1])] = max(table[i, width], 0.0)
    return table[height, width]


@njit(**INNER)
def dot(a: Array, b: Array) -> float:
    """Over the length of `a`."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@njit(**INNER)
def shares_of(needs: Array, most: Array, rows: Array, limits: Array, shares: Array) -> None:
    """The multiple of its need that each service can get, where those in a row get the same multiple."""
    for j in range(len(needs)):
        shares[j] = most[j] / needs[j] if needs[j] else np.inf
    for n in range(len(rows)):
        share = limits[n] / (dot(needs, rows[n]) + 1e-300)
        for j in range(len(needs)):
            if rows[n, j] and needs[j]:
                shares[j] = min(shares[j], share)


@njit(**INNER)
def pack_above(
    floors: Array, weights: Array, most: Array, rows: Array, limits: Array, rates: Array, spare: Array, table: Array
) -> float:
    """As `pack`, with R ≥ `floors`, which must fit. `spare` is scratch, with two rows as long as `limits` and R."""
    for j in range(len(floors)):
        spare[0, j] = max(most[j] - floors[j], 0.0)
    for n in range(len(rows)):
        spare[1, n] = max(limits[n] - dot(floors, rows[n]), 0.0)
    pack(weights, spare[0], rows, spare[1], rates, table)
    for j in range(len(floors)):
        rates[j] += floors[j]
    return dot(weights, rates)


@njit(**INNER)
def fit_and_fill(floors: Array, most: Array, rows: Array, limits: Array, rates: Array) -> None:
    """Move `rates` between the `floors` and `most`, slow them until each row fits, and then use up what is left."""
    for j in range(len(floors)):
        rates[j] = max(min(rates[j], most[j]), floors[j])
    for n in range(len(rows)):
        least = dot(floors, rows[n])
        above = dot(rates[: len(floors)], rows[n]) - least
        if above > max(limits[n] - least, 0.0):
            for j in range(len(floors)):
                if rows[n, j]:
                    rates[j] = floors[j] + (rates[j] - floors[j]) * max(limits[n] - least, 0.0) / above
    for j in range(len(floors)):
        room = most[j] - rates[j]
        for n in range(len(rows)):
            if rows[n, j]:
                room = min(room, limits[n] - dot(rates[: len(floors)], rows[n]))
        rates[j] += max(room, 0.0)


@njit(**INNER)
def common_level(floors: Array, weights: Array, most: Array, rows: Array, limits: Array) -> float:
    """The largest t at which R = max(floors, t · weights) fits. A load is convex in t, so Newton's steps fall to it."""
    level, unaided = np.inf, np.inf
    for j in range(len(weights)):
        if weights[j]:
            level = min(level, most[j] / weights[j])
            unaided = min(unaided, floors[j] / weights[j])
    for n in range(len(rows)):
        for _ in range(len(weights)):
            room, slope = limits[n], 0.0
            for j in range(len(weights)):
                if weights[j] * level > floors[j]:
                    slope += rows[n, j] * weights[j]
                else:
                    room -= rows[n, j] * floors[j]
            if not (slope and room < slope * level):
                break
            level = max(room / slope, unaided)
    return level
