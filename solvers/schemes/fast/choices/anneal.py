"""Simulated annealing over clusters and streams, on their estimated worth."""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, KERNEL
from cranbench.solvers.schemes.fast.choices.air import control_power, update_air
from cranbench.solvers.schemes.fast.choices.estimate import worth
from cranbench.solvers.schemes.fast.choices.model import SEEN, Model, Scratch, State

DRAWS = 7
"""Random numbers for each move."""
ADD, SWAP, DROP, EXCHANGE, HAND_OVER = 0.2, 0.43, 0.73, 0.83, 0.88
"""Where the range of each kind of move ends in a uniform draw. The rest change a group's streams, which costs an
estimate of every service where the others cost one or two."""
MOVE_PRODUCTS = 20_000
"""A move counts as one more for each so many multiplications, which keeps the time in hand on large arrays."""
NEAR_MISS = 0.008
"""A move that fails by less than this share is judged again after power control, which may save it."""
REPLACE = 0.6
"""How often a group that comes in takes the place of another, which keeps the number of IUs to be spared."""


@njit(**INNER)
def _copy(source: State, target: State) -> None:
    for k in range(source.users.shape[1]):
        target.users[0, k], target.users[1, k] = source.users[0, k], source.users[1, k]
    for j in range(len(source.sizes)):
        target.sizes[j], target.streams[j] = source.sizes[j], source.streams[j]
        target.air[0, j], target.air[1, j] = source.air[0, j], source.air[1, j]
        for i in range(source.sizes[j]):
            target.rrhs[j, i] = source.rrhs[j, i]


@njit(**INNER)
def _add(state: State, j: int, n: int) -> bool:
    for i in range(state.sizes[j]):
        if state.rrhs[j, i] == n:
            return False
    state.rrhs[j, state.sizes[j]] = n
    state.sizes[j] += 1
    return True


@njit(**INNER)
def _drop(state: State, j: int, draw: float) -> int:
    i = int(draw * state.sizes[j])
    last = state.sizes[j] - 1
    n, state.rrhs[j, i], state.sizes[j] = state.rrhs[j, i], state.rrhs[j, last], last
    return n


@njit(**INNER)
def _served(state: State, draw: float) -> int:
    count = 0
    for streams in state.streams:
        count += streams > 0
    count = int(draw * count)
    for j in range(len(state.streams)):
        count -= state.streams[j] > 0
        if count < 0:
            return j
    return 0


@njit(**INNER)
def _move(model: Model, state: State, draws: Array) -> bool:
    """Change `state` a little, and mark the air rates that are out of date with −1. False if the move is no move."""
    kind = draws[0]
    j = _served(state, draws[1])
    other = _served(state, draws[2])
    # Cubing the draw favours the likelier candidates.
    n = model.candidates[j, int(draws[3] ** 3 * model.lengths[j])]
    if kind < DROP:
        if kind < SWAP and not _add(state, j, n):
            return False
        if kind > ADD:
            if state.sizes[j] == 1:
                return False
            _drop(state, j, draws[4] * (state.sizes[j] - (kind < SWAP)) / state.sizes[j])
        state.air[0, j] = -1
        return True
    if kind < HAND_OVER:
        # One service hands an RRH to another, and may get one back.
        if j == other:
            return False
        given = _drop(state, j, draws[4])
        taken = state.rrhs[other, int(draws[5] * state.sizes[other])]
        if kind < EXCHANGE:
            _drop(state, other, draws[5])
        for service, rrh in ((other, given), (j, taken if kind < EXCHANGE else n)):
            allowed = False
            for candidate in model.candidates[service, : model.lengths[service]]:
                allowed |= candidate == rrh
            if not (allowed and _add(state, service, rrh)):
                return False
            state.air[0, service] = -1
        return True
    # The rest changes who is to be spared, and so every rate.
    new = 1 + int(draws[2] * (len(state.sizes) - 1))
    if new >= len(state.sizes) or model.lengths[new] == 0:
        return False
    if state.streams[new]:
        state.streams[new] = (state.streams[new] + 1 + int(draws[4] * model.most_streams)) % (model.most_streams + 1)
        state.sizes[new] *= state.streams[new] > 0
    else:
        state.streams[new] = 1 + int(draws[4] * model.most_streams)
        for i in range(min(state.sizes[j], model.lengths[new])):
            _add(state, new, model.candidates[new, i])
        if j and draws[5] < REPLACE:
            state.streams[j] = state.sizes[j] = 0
    for j in range(len(state.sizes)):
        state.air[0, j] = -1
    return True


@njit(**INNER)
def _key(state: State) -> int:
    """The same for equal choices, in whatever order their clusters are, and seldom for others."""
    key = 0
    for j in range(len(state.sizes)):
        for i in range(state.sizes[j]):
            mixed = (((state.rrhs[j, i] << 20) + (j << 6) + state.streams[j]) * 0x2545F4914F6CDD1D) >> 17
            key += (mixed * mixed) >> 13
    return key & (2**52 - 1)


@njit(**INNER)
def _judge(model: Model, state: State, scratch: Scratch, enough: float) -> tuple[float, int]:
    """Its worth, and the multiplications that took. Power control follows only if the first estimate is `enough`."""
    cost, found = 0, 0.0
    for turn in range(2):
        for j in range(len(state.sizes)):
            if state.air[0, j] < 0:
                cost += update_air(model, state, scratch, j)
        found = worth(model, state, scratch)
        if turn or found < enough or not control_power(model, state):
            break
    return found, cost


@njit(**KERNEL)
def anneal(
    model: Model, states: tuple[State, State, State], scratch: Scratch, draws: Array, temperatures: Array, leave: bool
) -> float:
    """Walk on from the first of `states`, which gets the best state seen; the best other one, if it must `leave`.

    `temperatures` are relative to the best worth. Returns that.
    """
    best, current, candidate = states
    value, scale, record, seen = -np.inf, 0.0, -np.inf, scratch.seen
    _copy(best, current)
    for j in range(len(best.sizes)):
        current.air[0, j] = -1
    for slot in range(SEEN):
        seen[0, slot] = -1
    step = -1
    while step + 1 < len(temperatures):
        step += 1
        first = step == 0
        _copy(current, candidate)
        if not (first or _move(model, candidate, draws[step])):
            continue
        least = value + temperatures[step] * scale * np.log(draws[step, DRAWS - 1])
        key = _key(candidate)
        if seen[0, key % SEEN] == key and seen[1, key % SEEN] < least:
            continue
        found, cost = _judge(model, candidate, scratch, least - NEAR_MISS * scale)
        seen[0, key % SEEN], seen[1, key % SEEN] = key, found
        step += cost // MOVE_PRODUCTS
        scale = max(scale, found)
        if first or (found != 0 and found > record):
            record = -np.inf if leave and first else found
            _copy(candidate, best)
            for n in range(len(best.fronthaul_streams)):
                best.fronthaul_streams[n] = candidate.fronthaul_streams[n]
        if first or (found != 0 and found > least):
            value = found
            _copy(candidate, current)
    return record
