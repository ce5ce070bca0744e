"""Interfering links of one antenna at each end, where only the powers are to be chosen."""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.bounds.powers import ascent
from cranbench.solvers.bounds.powers.state import Problem, Work
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import KERNEL
from cranbench.solvers.schemes.fast.classic.options import Options
from cranbench.solvers.schemes.served import search
from cranbench.solvers.schemes.served.search import Served
from cranbench.solvers.schemes.unicast import Unicast

FAINT = 0.01
"""A link outside the set begins so far below the noise at every IU. The ascent can revive it from there."""


@njit(**KERNEL)
def _solve(
    gains: Array, firsts: Array, served: Served, problem: Problem, work: Work, powers: Array, wsr: Array
) -> None:
    """The powers ascend from full power, and from the sets that the search finds from all links and from each first."""
    users, start = len(served.on), work.heard
    for d in range(len(gains)):
        loudest = work.spans
        for j in range(users):
            loudest[j] = 1.0
            for k in range(users):
                served.gram[j, k] = gains[d, 0, k, j]
                loudest[j] = max(loudest[j], gains[d, 0, k, j])
        for attempt in range(-2, firsts.shape[1]):
            search.clear(served, 0.0)
            for k in range(users):
                if attempt < 0 or k == firsts[d, attempt]:
                    search.toggle(served, k)
            if attempt > -2:
                search.improve(served, search.ALL_KINDS)
            for k in range(users):
                start[k] = 1.0 if served.on[k] else FAINT / loudest[k]
            work.best[0] = 0.0
            ascent.ascend(problem, gains[d], start, 0.0, True, work)
            if work.best[0] > wsr[d]:
                wsr[d] = work.best[0]
                for k in range(users):
                    powers[d, k] = work.best_powers[k]


def design(link: Unicast, options: Options) -> tuple[Array, Array]:
    """The (D, NM, K) beams and their WSR."""
    users, rrhs = np.nonzero(link.allowed)
    gains = np.ascontiguousarray(np.abs(link.H[:, None, :, 0][..., rrhs]) ** 2)
    gains[:, 0, users, users] += 1e-100
    alone = link.weights * np.log1p(gains[:, 0, users, users])
    firsts = np.ascontiguousarray(np.argsort(-alone)[:, : options.first_picks])
    served = Served.empty(True, np.empty(gains.shape[2:], complex), link.weights)
    problem = Problem(False, False, link.weights, *np.zeros((3, len(users))))
    powers, wsr = np.zeros(alone.shape), np.zeros(len(alone))
    _solve(gains, firsts, served, problem, Work.empty(len(users)), powers, wsr)
    beams = np.zeros(link.beam_shape, complex)
    beams[:, rrhs, users] = np.sqrt(powers)
    return beams, wsr
