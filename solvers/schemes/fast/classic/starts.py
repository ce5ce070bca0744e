"""Other starts for a classic network, where the first answer may be a poor local optimum.

An ascent soon gives up a stream that it could have kept by aligning the interference, since the way there leads through
lower rates. So an *aligning* start keeps some streams at equal powers while the SNR rises: they can only turn.
"""

from collections.abc import Callable

import numpy as np

from cranbench.problems.arrays import Array, squared
from cranbench.solvers.schemes import served
from cranbench.solvers.schemes.fast.classic.design import Designed, Start, UnicastDesign
from cranbench.solvers.schemes.fast.classic.options import Options
from cranbench.solvers.schemes.fast.classic.state import ALIGNING, CAUTIOUS
from cranbench.solvers.schemes.unicast import Unicast

MOST_STARTS = 12
WORK_PER_DECADE, EVALUATIONS = 10_000, 120
"""The work that they may take for each factor of 10 in interference over noise, and the evaluations that one takes."""
MORE_STREAMS = (1, 1, 0, 1, 2, 1)
"""Than the first answer has, for each start in turn."""
FIRST_INTERFERENCE = (30.0, 100.0, 10.0, 300.0, 100.0)
"""Over the noise, at the start of each start in turn. A low one favours strong beams, and a high one aligned ones."""
NEXT_STREAM = (0.01, 0.01, 0.8, 0.01, 0.01, 0.5, 0.01, 0.01, 0.9)
"""An IU's claim to another stream, relative to its last, for each start in turn. Alignment needs them spread evenly."""
SHUFFLE = 0.3
"""The spread of the random factors on the IUs' strengths, by which the streams are dealt out."""
MILD = 200.0
"""Interference over noise, up to which cautious steps are quick enough to be worth a try."""


def _evaluation_work(link: Unicast) -> float:
    _, users, height, _ = link.H.shape
    streams, work = users * link.streams, 0.0
    for _, members in link.clusters:
        side = min(streams, np.count_nonzero(link.allowed[members[0]]) * link.network.antennas)
        work += 1.5 + 0.002 * streams * side * (side + height * (1 + len(members)))
    return work


def _directions(link: Unicast, count: int, rng: np.random.Generator) -> Array:
    return rng.normal(size=(count, link.users, link.streams, link.H.shape[2], 2)).view(complex)[..., 0]


def _aligning_starts(link: Unicast, found: Designed, rng: np.random.Generator) -> Start:
    """With axes for the draws and the starts. All draws get the same random numbers, so none depends on another."""
    gains = (squared(link.H, 2) * link.mask[:, :: link.streams].T).sum(axis=2)
    strengths = link.weights * np.log1p(gains)
    shuffled = strengths[:, None] * rng.lognormal(0, SHUFFLE, (MOST_STARTS, link.users))
    decay = np.resize(NEXT_STREAM, MOST_STARTS)[:, None, None] ** np.arange(link.streams)
    claims = (shuffled[..., None] * decay).reshape(len(gains), MOST_STARTS, -1)
    turns = np.argsort(np.argsort(-claims)).reshape(*shuffled.shape, link.streams)
    served = np.round(found.progress["live"])
    wanted = np.maximum(served[:, None] + np.resize(MORE_STREAMS, MOST_STARTS), 1)
    filters = _directions(link, MOST_STARTS, rng) * (turns < wanted[..., None, None])[..., None]
    dim = np.resize(FIRST_INTERFERENCE, MOST_STARTS) / np.maximum(found.progress["crowding"][:, None], 1.0)
    return Start(filters, np.minimum(dim, 0.5))


def align(
    link: Unicast, found: Designed, options: Options, tol: float, expired: Callable[[], bool], seed: int = 0
) -> None:
    """Improve `found` by as many aligning starts as each draw's crowding warrants."""
    decades = np.log10(np.fmax(found.progress["crowding"], 1.0))
    affordable = np.round(decades * WORK_PER_DECADE / (EVALUATIONS * _evaluation_work(link)))
    counts = np.minimum(np.ceil(options.aligning_starts * decades), affordable)
    draws, starts = np.nonzero(np.arange(MOST_STARTS) < counts[:, None])
    if len(draws) and not expired():
        filters, dim = _aligning_starts(link, found, np.random.default_rng(seed))
        start = Start(filters[draws, starts], np.asarray(dim)[draws, starts])
        found.keep_better(draws, UnicastDesign(link.only(draws), options, ALIGNING, start).optimise(tol, expired))


def step_cautiously(link: Unicast, found: Designed, options: Options, tol: float, expired: Callable[[], bool]) -> None:
    """Improve `found` where long steps may have misled the prices: they did not settle, or a cell lost its power."""
    draws = np.flatnonzero(~found.balanced | (found.progress["idle"] & (found.progress["crowding"] < MILD)))
    if len(draws) and not expired():
        found.keep_better(draws, UnicastDesign(link.only(draws), options, CAUTIOUS).optimise(tol, expired))


def greedy(link: Unicast, found: Designed, options: Options, tol: float, expired: Callable[[], bool]) -> None:
    """Improve `found` from the modes that greedy zero-forcing picks, where that promises more."""
    powers, promised = served.greedy_powers(link.stream_rows(), link.weights.repeat(link.streams))
    draws = np.flatnonzero(promised > found.wsr)
    if len(draws) and not expired():
        behind = link.only(draws)
        filters = behind.mode_filters() * np.sqrt(powers[draws]).reshape(len(draws), link.users, link.streams, 1)
        found.keep_better(draws, UnicastDesign(behind, options, start=Start(filters)).optimise(tol, expired))


def restart(
    link: Unicast, found: Designed, options: Options, tol: float, expired: Callable[[], bool], rng: np.random.Generator
) -> None:
    """Improve the one draw of `found` from its strongest modes with random errors and powers."""
    filters = link.mode_filters() + rng.random() * _directions(link, 1, rng)
    filters *= rng.lognormal(0, 2 * rng.random(), (link.users, 1, 1))
    found.keep_better(np.zeros(1, int), UnicastDesign(link, options, start=Start(filters)).optimise(tol, expired))
