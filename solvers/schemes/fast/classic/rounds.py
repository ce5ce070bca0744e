"""The compiled ascent on the uplink of a classic network.

With one RRH it has no constraint at all. With several, it goes in *rounds*: a few steps on the filters, and then an
update of the prices, which raises that of an RRH that is over its budget.
"""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, KERNEL
from cranbench.solvers.schemes.fast.beams import uplink
from cranbench.solvers.schemes.fast.beams.quasi_newton import Memory, ascend
from cranbench.solvers.schemes.fast.classic import prices
from cranbench.solvers.schemes.fast.classic.objective import Objective, evaluate, scale
from cranbench.solvers.schemes.fast.classic.state import Draws
from cranbench.solvers.schemes.served import search

ROUNDS, ALONE = 100, 1000
"""The most rounds, and the most steps where one RRH needs no prices."""
DIM_STEPS = 20
"""In each round of a rising SNR."""
TRUSTED_SNR = 1e11
"""The sum of the priced gains beyond which the Gram matrices lose the noise to rounding."""
OVERLOAD = 3
"""The tolerances of WSR that scaling into the budgets may cost, by a bound that is a few times too high."""
IDLE, FADED = 0.99, 0.01
"""The shares of its budget below which a cell counts as losing its power, and as having lost it."""
SINKING = 0.93
"""The factor on the prices' floor in each round."""


@njit(**INNER)
def _write_filters(powers: Array, gram: Array, dormant: float, x: Array) -> None:
    for k in range(len(powers)):
        snr = gram[k, k].real / len(powers)
        x[2 * k] = np.sqrt(max(powers[k], dormant / len(powers) / (1 + snr**2)))
        x[2 * k + 1] = 0.0


@njit(**INNER)
def _choose(link: uplink.Uplink, draws: Draws, d: int) -> float:
    """Begin from the best set of IUs. Returns the WSR of greedy zero-forcing."""
    gram = draws.served.gram
    if not link.grams.size:
        uplink.fill_grams(link.channel, draws.grams, link.columns)
    greedy = search.greedy_zero_forcing(draws.served, draws.first_picks, draws.powers[0])
    search.best_set(draws.served, draws.few_ius, draws.powers[0], draws.powers[1])
    _write_filters(draws.powers[1], gram, draws.dormant, draws.x[d])
    draws.memory.counts[d, 2] = 0
    return greedy


@njit(**INNER)
def _dim(data: Objective, draws: Draws, d: int) -> bool:
    """Where all IUs drown each other the WSR is flat, so begin at an SNR at which the ascent sees whom to drop."""
    at = draws.progress[d]
    if uplink.forward(data.link, draws.x[d]) > 0:
        at.crowding = uplink.interference_over_noise(data.link, data.weights)
        at.dim = draws.crowded / max(at.crowding, draws.crowded)
    return bool(at.dim < 1)


@njit(**INNER)
def _conclude(data: Objective, draws: Draws, d: int, value: float, gains: float, tol: float) -> None:
    """After the steps of a round, which ended at `value`: write the beams and the progress."""
    link, weights, at = data.link, data.weights, draws.progress[d]
    most, priced = prices.downlink(link, draws, d)
    # Less power costs each stream at most its relative amount, and a weak stream less.
    loss, streams = 0.0, link.streams[1]
    for k in range(len(weights)):
        loss -= np.log(most) * streams * weights[k] * np.expm1(-link.rates[k] / streams)
    at.rounds += 1
    at.settled = abs(value - at.value) < draws.schedule.settled * tol * value or draws.prices.shape[2] == 1
    at.value = value
    at.wsr = value - max(loss, 0.0)
    at.live = uplink.live_streams(link)
    at.balanced = at.dim == 1 and value > 0 and loss < OVERLOAD * tol * value
    at.idle = False
    for n in draws.site:
        power = draws.prices[d, 3, n]
        at.idle |= draws.cellular and power < IDLE
        at.settled &= not (draws.schedule.floor and FADED < power < IDLE and at.rounds < ROUNDS - 20)
    at.clear = at.balanced and not at.idle and at.crowding <= 1
    # Duality makes the priced power 1. If it is not, or the gains are huge, rounding may have spoilt the beams.
    at.unconfirmed = not (at.balanced and abs(priced - 1) < 1e-6 and gains < TRUSTED_SNR)
    finished = at.dim == 1 if draws.prices.shape[2] == 1 else at.settled and at.balanced
    at.done = finished or at.rounds == ROUNDS or not value > 0


@njit(**KERNEL)
def advance(data: Objective, draws: Draws, rounds: int, tol: float) -> bool:
    """Up to so many more rounds for each draw. Returns whether all are done."""
    kept, schedule, done = draws.memory, draws.schedule, True
    for d in range(len(draws.H)):
        at = draws.progress[d]
        memory = Memory(
            kept.steps[d], kept.changes[d], kept.curvatures[d], kept.shares[d], kept.vectors[d], kept.counts[d]
        )
        for _round in range(rounds):
            if at.done:
                break
            held = schedule.aligning and at.dim < 1
            if at.rounds == 0:
                prices.begin(draws.prices[d], draws.cellular)
            else:
                at.dim = min(at.dim * draws.snr_step, 1.0)
                if not held:
                    prices.update(draws.prices[d], schedule.adaptive, schedule.floor * SINKING**at.rounds)
            data.held[0] = held and at.dim < 1
            if held and at.dim == 1:
                memory.counts[0] = 0
            gains = prices.load(data.link, draws, d)
            greedy = 0.0
            if at.rounds == 0 and draws.choosing:
                if len(draws.served.on):
                    greedy = _choose(data.link, draws, d)
                elif _dim(data, draws, d):
                    gains = prices.load(data.link, draws, d)
            steps = 0 if at.settled else schedule.steps
            if draws.prices.shape[2] == 1:
                steps = ALONE
            if at.dim < 1:
                steps = DIM_STEPS
            while True:
                value = ascend(evaluate, scale, data, draws.x[d], memory, steps, tol / 2)
                if value >= greedy or greedy < 1e-9 or draws.prices.shape[2] > 1:
                    break
                # The set's value was only an estimate. From here the ascent cannot end below greedy zero-forcing.
                _write_filters(draws.powers[0], draws.served.gram, 0.0, draws.x[d])
                greedy, memory.counts[0] = 0.0, 0
            _conclude(data, draws, d, value, gains, tol)
        done &= at.done
    return done
