"""One cold subproblem to a 1e-4 gap: our backends, set-up included, against the engines' own time.

An engine gets the loosest tolerance at which its audited answer is as accurate as ours must be. The
two sides take turns and medians are compared, so that a noisy minute hits both.
"""

from functools import cache, partial

import numpy as np
import pytest

import cranbench as cb
from cranbench.problems.subproblems import Parameters, selection
from cranbench.solvers.backends.conic import engines
from tests.benchmarks.timing import once, typical
from tests.support import known, stored_subproblem

ACCELERATED = {"n36-a": 30, "n100-a": 90}
FASTEST = {"n36-a": 100, "n100-a": 400}
OURS = ("alg1", "alg1-accel", "newton")
PATIENCE = 120.0


def accurate(name, problem, point):
    if point is None:
        return False
    score = problem.score(point)
    return score.violation <= 1e-4 and score.objective == pytest.approx(known(name)["early"]["objective"], rel=1e-4)


def calibrated(name, spec):
    """A function that runs the engine and returns its own seconds; None if it never gets accurate."""
    problem, backend = stored_subproblem(name, "early"), cb.backend(f"ipm:engine={spec}")
    backend.prepare()
    model, care = cb.conic_model(problem), 0 if backend.tuned else 2
    for tol in (1e-3, 1e-4, 1e-5, 1e-6, 1e-8):
        keywords = engines.settings(backend.engine, tol, tol, PATIENCE, 1, care, len(problem.served))
        run = partial(backend.attempt, model, backend.engine, keywords, cb.Request(tol=1.0))
        answer, seconds = run()
        if accurate(name, problem, answer.point):
            return lambda run=run: run()[1]
        if seconds > PATIENCE / 2:
            break
    return None


@cache
def race(name, spec, rounds):
    """Median seconds of the engine, of each of our backends, and of building the subproblem for either."""
    problem, engine = stored_subproblem(name, "early"), calibrated(name, spec)
    work = {solver: partial(cb.backend(solver).solve, problem, cb.Request()) for solver in OURS}
    assert all(accurate(name, problem, each().point) for each in work.values())
    work["build"] = partial(selection, problem.network, problem.origin, Parameters())
    laps = [[engine() if engine else np.inf, *(typical(each, 0.3) for each in work.values())] for _ in range(rounds)]
    return dict(zip(["engine", *work], np.median(laps, axis=0), strict=True))


@pytest.mark.parametrize("name", ACCELERATED)
def test_accelerated_against_clarabel(benchmark, figure, name):
    seconds = once(benchmark, partial(race, name, "clarabel", 15))
    for key, value in seconds.items():
        figure(f"{name}: {key} seconds", value)
    for solver in OURS:
        figure(f"{name}: Clarabel / {solver}", seconds["engine"] / seconds[solver])
    assert ACCELERATED[name] <= seconds["engine"] / seconds["alg1-accel"] < np.inf


@pytest.mark.parametrize("name", FASTEST)
def test_fastest_against_clarabel(benchmark, figure, name):
    seconds = once(benchmark, partial(race, name, "clarabel", 15))
    fastest = min(seconds[solver] for solver in OURS)
    figure(f"{name}: Clarabel / (fastest + build)", seconds["engine"] / (fastest + seconds["build"]))
    assert FASTEST[name] <= figure(f"{name}: Clarabel / fastest", seconds["engine"] / fastest) < np.inf


@pytest.mark.parametrize("name", FASTEST)
@pytest.mark.parametrize("spec", ["clarabel:tuned=false", "ecos", "scs"])
def test_other_engines(benchmark, figure, spec, name):
    pytest.importorskip(spec.split(":")[0])
    seconds = once(benchmark, partial(race, name, spec, 1))
    figure(f"{name}: {spec} seconds", seconds["engine"])
    assert figure(f"{name}: {spec} / fastest", seconds["engine"] / min(seconds[solver] for solver in OURS)) > 1
