"""Local search over the set of IUs that are served. An ascent on the powers would keep whom it began with.

A move adds an IU, drops one, or swaps two. The value of a set S is Σ w_k ln(1 + p_k g_k):

- on interfering links, every p_k is 1, and g_k is the SINR beside the other links of S;
- in one cluster, p is water-filling, and g_k = 1 / [(Γ_SS + δI)⁻¹]_kk − δ, with Γ = HHᴴ. That is the gain of
  zero-forcing for δ = 0, and otherwise that of an MMSE receiver in the dual uplink, if the others send 1 / δ.

The inverse is kept by the sweep operator, so a move's value costs |S| products, and the move itself K².
"""

from typing import Any, NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common import blas
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, KERNEL

NOBODY: Any = np.int64(-1)
ADD, DROP, SWAP = np.arange(3)
ONLY_ADDING, ALL_KINDS = ADD + 1, SWAP + 1
"""NumPy's integers, for each of which Numba does not compile a function anew."""
TIE = 1e-9
"""Values that differ by less count as equal."""
DEPENDENT = 1e-13
"""An IU with less than this share of its gain left is not added: rounding would spoil the inverse."""


class Served(NamedTuple):
    links: bool
    gram: Array  # (K, K) Γ. For links, the real part of row j is what each IU hears of link j
    weights: Array  # (K,)
    table: Array  # (K, K) Γ + δI, swept on S. For links, row 0 is each IU's noise and interference
    ridge: Array  # (1,) δ
    on: Array  # (K,) S
    size: Array  # (1,) |S|
    members: Array  # (K,) the IUs of S come first
    rows: Array  # (3, K) for each member: its gain after a move, its weight, and its entry of the inverse

    @classmethod
    def empty(cls, links: bool, gram: Array, weights: Array) -> "Served":
        users = len(weights)
        sets = np.empty(users, bool), np.empty(1, np.int64), np.empty(users, np.uint64)
        return cls(links, gram, weights, np.empty_like(gram), np.empty(1), *sets, np.empty((3, users)))


@njit(inline="always")
def _squared(entry: complex) -> float:
    return entry.real**2 + entry.imag**2


@njit(**INNER)
def clear(served: Served, ridge: float) -> None:
    served.ridge[0], served.size[0] = ridge, 0
    for a in range(len(served.on)):
        served.on[a] = False
        for b in range(len(served.on)):
            served.table[a, b] = 1.0 if served.links else served.gram[a, b]
        if not served.links:
            served.table[a, a] += ridge


@njit(**INNER)
def _sweep(table: Array, j: int) -> None:
    pivot, inverse = table[j], 1 / table[j, j].real
    for a in range(len(table)):
        if a != j:
            row, share = table[a], table[a, j] * inverse
            for b in range(len(row)):
                row[b] -= share * pivot[b]
            row[j] = share
    for b in range(len(pivot)):
        pivot[b] *= inverse
    pivot[j] = -inverse


@njit(**INNER)
def _list_members(served: Served) -> None:
    count = 0
    for k in range(len(served.on)):
        if served.on[k]:
            served.members[count] = k
            served.rows[1, count], served.rows[2, count] = served.weights[k], -served.table[k, k].real
            count += 1
    served.size[0] = count


@njit(**INNER)
def toggle(served: Served, j: int) -> None:
    table = served.table
    served.on[j] = not served.on[j]
    if served.links:
        for k in range(len(table)):
            if k != j:
                table[0, k] = max(table[0, k].real + (2 * served.on[j] - 1) * served.gram[j, k].real, 1.0)
    else:
        _sweep(table, j)
    _list_members(served)


@njit(**INNER)
def _link_value(served: Served, added: int, dropped: int) -> float:
    total = 0.0
    for k in range(len(served.on)):
        if k == added or (served.on[k] and k != dropped):
            heard = served.table[0, k].real
            if added not in (NOBODY, k):
                heard += served.gram[added, k].real
            if dropped != NOBODY:
                heard -= served.gram[dropped, k].real
            total += served.weights[k] * np.log1p(served.gram[k, k].real / max(heard, 1.0))
    return total


@njit(**INNER)
def _fill_gains(served: Served, added: int, dropped: int) -> int:
    """Those after a move: of the members, where a dropped one has none, and then of the added. Returns their number."""
    table, gains, count = served.table, served.rows[0], served.size[0]
    # Sweeping on the added IU, and then on the dropped one, changes the diagonal by two terms. Either may be absent.
    first, second = table[added], table[dropped]
    first_inverse = 0.0 if added == NOBODY else 1 / first[added].real
    share = second[added] * first_inverse
    second_inverse = 0.0 if dropped == NOBODY else 1 / (second[dropped] - share * first[dropped]).real
    for i in range(count):
        k = served.members[i]
        gains[i] = _squared(first[k]) * first_inverse + _squared(second[k] - share * first[k]) * second_inverse
    for i in range(count):
        gain = max(1 / (gains[i] + served.rows[2, i]) - served.ridge[0], 1e-300)
        gains[i] = 1e-300 if served.members[i] == np.uint64(dropped) else gain
    if added == NOBODY:
        return int(count)
    gains[count] = max(1 / (first_inverse + _squared(share) * second_inverse) - served.ridge[0], 1e-300)
    served.rows[1, count] = served.weights[added]
    return int(count + 1)


@njit(**INNER)
def _water_level(gains: Array, weights: Array) -> float:
    """IU i gets the power level · weight_i − 1 / gain_i, if that is positive."""
    level = 1e100
    while True:
        floors, width = 1.0, 0.0
        for i in range(len(gains)):
            wet = level * weights[i] * gains[i] > 1
            floors += wet / gains[i]
            width += wet * weights[i]
        if not floors < level * width * (1 - 1e-12):
            return level
        level = floors / width


@njit(**INNER)
def _value(served: Served, added: int, dropped: int) -> float:
    """Of the set after a move, in nats."""
    if served.links:
        return _link_value(served, added, dropped)
    count = _fill_gains(served, added, dropped)
    gains, weights = served.rows[0, :count], served.rows[1, :count]
    level = _water_level(gains, weights)
    # Logarithms would take most of the time, so IUs of equal weight share one.
    total, product = 0.0, 1.0
    for i in range(count):
        product *= max(level * weights[i] * gains[i], 1.0)
        if i == count - 1 or weights[i + 1] != weights[i] or product > 1e200:
            total, product = total + weights[i] * np.log(product), 1.0
    return total


@njit(**INNER)
def _partner(served: Served, j: int) -> int:
    """The IU of the set that is most in the way of IU j."""
    found, most = NOBODY, 0.0
    for k in served.members[: served.size[0]]:
        overlap = _squared(served.table[j, k]) / -served.table[k, k].real
        if served.links:
            overlap = (1 + served.gram[k, j].real) * (1 + served.gram[j, k].real)
        if overlap > most:
            found, most = np.int64(k), overlap
    return int(found)


@njit(**INNER)
def _may_add(served: Served, j: int, level: float, needed: float) -> bool:
    """Whether adding IU j may gain what is `needed`. The others only lose, and power is worth 1 / `level`."""
    ratio = level * served.weights[j] * (served.table[j, j].real - served.ridge[0])
    return bool(ratio > 1 and served.weights[j] * (np.log(ratio) - 1 + 1 / ratio) > needed)


@njit(**INNER)
def _best_move(served: Served, kind: int, before: float) -> float:
    """Make the best move of a kind, if it gains on the value `before`. Returns the value afterwards."""
    best, best_added, best_dropped, level = before, NOBODY, NOBODY, 1e100
    if kind == ADD and not served.links:
        count = _fill_gains(served, NOBODY, NOBODY)
        level = _water_level(served.rows[0, :count], served.rows[1, :count])
    for j in range(len(served.on)):
        if served.on[j] != (kind == DROP):
            continue
        if kind != DROP and not served.links:
            independent = served.table[j, j].real > DEPENDENT * served.gram[j, j].real
            if not independent or (kind == ADD and not _may_add(served, j, level, best - before)):
                continue
        added, dropped = (NOBODY, j) if kind == DROP else (j, NOBODY)
        if kind == SWAP:
            dropped = _partner(served, j)
        found = _value(served, added, dropped)
        if found > best * (1 + TIE):
            best, best_added, best_dropped = found, added, dropped
    for j in (best_added, best_dropped):
        if j != NOBODY:
            toggle(served, j)
    return best


@njit(**INNER)
def improve(served: Served, kinds: int) -> float:
    """Make moves of one kind while they gain, and then of the next of the first `kinds`. Returns the final value."""
    best, kind, failed = _value(served, NOBODY, NOBODY), ADD, 0
    for _ in range(10 * len(served.on)):
        found = _best_move(served, kind, best)
        if found > best:
            best, failed = found, 0
        else:
            kind, failed = (kind + 1) % kinds, failed + 1
        if failed == kinds:
            break
    return best


@njit(**INNER)
def _write_powers(served: Served, powers: Array) -> None:
    count = _fill_gains(served, NOBODY, NOBODY)
    gains, weights = served.rows[0, :count], served.rows[1, :count]
    level = _water_level(gains, weights)
    powers[:] = 0.0
    for i in range(count):
        powers[served.members[i]] = min(max(level * weights[i] - 1 / gains[i], 0.0), 1.0)


@njit(**INNER)
def greedy_zero_forcing(served: Served, first_picks: int, powers: Array) -> float:
    """Writes its powers, and returns its WSR. Where IUs tie for the first pick, it takes the best of so many."""
    strongest = best = 0.0
    for k in range(len(powers)):
        strongest = max(strongest, served.weights[k] * np.log1p(served.gram[k, k].real))
        powers[k] = 0.0
    for k in range(len(powers)):
        if first_picks and served.weights[k] * np.log1p(served.gram[k, k].real) > strongest * (1 - TIE):
            first_picks -= 1
            clear(served, 0.0)
            toggle(served, k)
            found = improve(served, ONLY_ADDING)
            if found > best:
                best = found
                _write_powers(served, powers)
    return best


@njit(**KERNEL)
def greedy_for_each(grams: Array, served: Served, powers: Array, wsr: Array) -> None:
    for draw in range(len(grams)):
        for a in range(len(served.on)):
            for b in range(len(served.on)):
                served.gram[a, b] = grams[draw, a, b]
        wsr[draw] = greedy_zero_forcing(served, 1, powers[draw])


@njit(**INNER)
def best_set(served: Served, few: int, greedy: Array, powers: Array) -> None:
    """Write its `powers`. The search begins from those who have a `greedy` power, and from all if they are `few`."""
    count = 0
    for k in range(len(powers)):
        count += greedy[k] > 0
        powers[k] = greedy[k]
    if count == len(powers):
        return
    clear(served, max(count, 1.0))
    if not blas.cholesky(served.table):
        return
    # The same as a sweep on every IU, and much quicker.
    blas.invert(served.table)
    for a in range(len(powers)):
        served.on[a] = True
        for b in range(len(powers)):
            served.table[a, b] = -served.table[a, b]
    _list_members(served)
    from_all = 0.0
    if len(powers) <= few:
        from_all = improve(served, ALL_KINDS)
        _write_powers(served, powers)
    for k in range(len(powers)):
        if served.on[k] != (greedy[k] > 0):
            toggle(served, k)
    if improve(served, ALL_KINDS) > from_all:
        _write_powers(served, powers)
