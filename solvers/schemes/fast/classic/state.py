"""What the compiled ascent on a classic network works on."""

from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.schemes.fast.beams.quasi_newton import Memory
from cranbench.solvers.schemes.served.search import Served


class Schedule(NamedTuple):
    steps: int  # in a round
    plain: int  # the first steps, which use no memory and are not lengthened
    pace: float  # a factor on those
    adaptive: bool  # whether the prices learn the size of their steps
    floor: float  # of the prices at first, relative to their mean. A cell that only interferes fades once it is there
    settled: float  # the tolerances of change over a round at which the steps stop
    aligning: bool  # whether the streams keep equal powers while the gains are dimmed


USUAL = Schedule(steps=4, plain=4, pace=1.0, adaptive=True, floor=0.0, settled=4.0, aligning=False)
"""Filters and prices settle together. Plain steps let a weak IU fade, where long ones would drop several at once."""
ALIGNING = USUAL._replace(plain=0, aligning=True)
CAUTIOUS = Schedule(steps=1, plain=10**6, pace=0.25, adaptive=False, floor=0.1, settled=0.05, aligning=False)
"""At low SNR, cells at fixed prices would give all power to one of them. The prices must then follow every step."""


PROGRESS = np.dtype(
    [
        ("rounds", np.int64),
        ("settled", bool),  # whether the next round only updates the prices
        ("dim", float),  # the factor on the gains
        ("crowding", float),  # interference over noise where all streams have equal powers; 0 if the set is chosen
        ("live", float),  # about how many streams are in use
        ("value", float),  # the uplink's WSR
        ("wsr", float),  # a lower estimate of the downlink's; NaN if rounding has defeated it
        ("balanced", bool),  # whether that reaches the value. It may not where interference dwarfs the noise
        ("idle", bool),  # whether a cell leaves power unused
        ("clear", bool),  # whether it is balanced, and neither idle nor crowded, so that no other start is called for
        ("unconfirmed", bool),  # whether the beams themselves must confirm it
        ("done", bool),
    ],
    align=True,
)


class Draws(NamedTuple):
    """What D draws have of their own, while they take turns in one `Uplink`. Its layout comes first."""

    order: Array  # (K,) the IU behind each user of the uplink
    used: Array  # (n,) the transmit antenna behind each column
    site: Array  # (n,) its RRH
    cellular: bool
    schedule: Schedule
    choosing: bool  # whether the start is the usual one, in which the IUs may crowd each other
    first_picks: int  # these five are `Options`
    few_ius: int
    dormant: float
    crowded: float
    snr_step: float
    H: Array  # (D, K, T, NM)
    x: Array  # (D, 2ST) the filters
    memory: Memory  # with a leading axis of draws
    prices: Array  # (D, 4, N) each RRH's share of the price, the exponent of its update, its last push, and its power
    progress: Array  # (D,) of type PROGRESS
    beams: Array  # (D, NM, S) written
    served: Served  # of no size, unless the IUs have one antenna and share one cluster
    grams: Array  # (1, K, K) that of `served`, which is the uplink's own if it has one
    powers: Array  # (2, K) scratch: those of greedy zero-forcing, and of the best set
    scratch: tuple[Array, Array, Array, Array]  # of `uplink.fill_beams`
