"""The error of a backend's iterates against time. They come from further solves, so no timed one is disturbed."""

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cranbench.bench.turns import timed
from cranbench.problems.network import Point
from cranbench.problems.subproblems import Score, Subproblem
from cranbench.solvers.backends.interface import Answer, Backend, Request, Status, check_point
from cranbench.solvers.common import options
from cranbench.solvers.common.watch import Watch

EVERY_ITERATION = 200
"""After so many, an iterate is scored only if the count has grown by `GROWTH` since the last."""
GROWTH = 1.02
SHARES = (0.5, 0.7, 0.85)
"""Of a whole solve, at which one is cut short, besides at `EARLY_CUTS` that are evenly spaced on a log scale."""
EARLY_CUTS = 7
PATIENCE = 500.0
"""Seconds for one of these solves at most, since the supervisor ends untimed work soon after."""


class Iterate(NamedTuple):
    iteration: int
    seconds: float
    score: Score


class Observer:
    """Scores what a backend reports, with the clock stopped."""

    def __init__(self, problem: Subproblem) -> None:
        self.problem = problem
        self.iterates: list[Iterate] = []
        self.paused = 0.0
        self.begun = time.perf_counter()

    def _wants(self, iteration: int) -> bool:
        if not self.iterates:
            return True
        last = self.iterates[-1].iteration
        return iteration > last and (iteration <= EVERY_ITERATION or iteration >= GROWTH * last)

    def __call__(self, iteration: int, point: Point | Callable[[], Point]) -> None:
        now = time.perf_counter()
        if self._wants(iteration):
            built = point() if callable(point) else point
            check_point(self.problem, built)
            self.iterates.append(Iterate(int(iteration), now - self.begun - self.paused, self.problem.score(built)))
        self.paused += time.perf_counter() - now


def _copied(warm: Any) -> Any:
    """A backend may change its warm start in place."""
    with suppress(Exception):
        return copy.deepcopy(warm)
    return warm


def _cut_short(backend: Backend, last: Iterate, patience: float) -> Iterator[tuple[Backend, float]]:
    """The backend and its seconds for each shorter solve: by its cap on iterations, or else by the deadline."""
    shares = np.append(np.geomspace(1 / last.iteration, 1, EARLY_CUTS, endpoint=False), SHARES)
    if backend.iteration_option in options.names(type(backend)):
        for cap in np.unique((shares * last.iteration).round()):
            # The backend may refuse so low a cap.
            with suppress(Exception):
                yield options.configure(backend, {backend.iteration_option: int(cap)}), patience
    else:
        for share in np.sort(shares):
            yield backend, share * last.seconds


def _rerun(backend: Backend, problem: Subproblem, request: Request, last: Iterate, watch: Watch) -> list[Iterate]:
    found: dict[int, Iterate] = {}
    for shorter, allowed in _cut_short(backend, last, min(watch.time_limit, PATIENCE)):
        watch.count_down(None)
        own = replace(request, warm=_copied(request.warm), deadline=time.perf_counter() + allowed)
        answer, seconds = timed(shorter, problem, own)
        if answer.point is not None:
            found.setdefault(answer.iterations, Iterate(answer.iterations, seconds, problem.score(answer.point)))
    return [found[iteration] for iteration in sorted(found)]


def iterates(
    backend: Backend, problem: Subproblem, request: Request, last: Iterate, watch: Watch
) -> tuple[list[Iterate], Answer]:
    """Those that led up to the `last`, which ended the timed solve; and the answer of a watched one."""
    watch.count_down(None)
    warm = _copied(request.warm)
    observer = Observer(problem)
    deadline = time.perf_counter() + min(watch.time_limit, PATIENCE)
    answer, seconds = timed(backend, problem, replace(request, warm=warm, deadline=deadline, observer=observer))
    found = observer.iterates
    if found and answer.iterations == last.iteration:
        # The scoring empties the processor's caches, so the watched solve is the slower.
        scale = last.seconds / (seconds - observer.paused)
        found = [each._replace(seconds=scale * each.seconds) for each in found]
    if not found and last.iteration > 1 and answer.status is not Status.FAILED:
        found = _rerun(backend, problem, request, last, watch)
    found = [*(each for each in found if each.iteration < last.iteration), last]
    # Noise can make a shorter solve take longer, but a point cannot come after the next.
    times = np.minimum.accumulate([each.seconds for each in reversed(found)])[::-1]
    return [each._replace(seconds=float(own)) for each, own in zip(found, times, strict=True)], answer
