"""One cold subproblem to a 1e-4 gap: our backends, set-up included, against the engines' own time.

An engine gets the loosest tolerance at which its audited answer is as accurate as ours must be. The
two sides take turns and medians are compared, so that a noisy minute hits both.
"""

from functools import cache, partial

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.trajectory import first_point
from cranbench.problems.network import Network
from cranbench.problems.sca import selection
from cranbench.problems.subproblems import Parameters
from cranbench.solvers.backends.conic import engines
from tests.benchmarks.timing import once, typical
from tests.support import known, stored_subproblem

STORED = ("n36-a", "n100-a")
ROUNDS = dict.fromkeys(STORED, 11) | {f"n{rrhs}-{seed}": 3 for rrhs in (36, 100) for seed in (9000, 9001, 9002)}
ACCELERATED = {"n36": 70, "n100": 450}
FASTEST = {"n36": 130, "n100": 620}
OURS = ("alg1", "alg1-accel", "newton")
PATIENCE = 120.0


@cache
def case(name):
    """The subproblem and its optimum. That of a fresh draw is bracketed by a dual bound and an audited point."""
    if name in STORED:
        return stored_subproblem(name, "early"), known(name)["early"]["objective"]
    rrhs, seed = map(int, name[1:].split("-"))
    network = Network.of(instance := cb.generate(rrhs=rrhs, seed=seed))
    problem = selection(network, first_point(instance, network, seed), Parameters())
    answer = cb.backend("newton").solve(problem, cb.Request(tol=1e-7))
    assert problem.score(answer.point).objective == pytest.approx(answer.bound, rel=1e-6)
    return problem, answer.bound


def accurate(name, point):
    if point is None:
        return False
    problem, optimum = case(name)
    score = problem.score(point)
    return score.violation <= 1e-4 and score.objective == pytest.approx(optimum, rel=1e-4)


def calibrated(name, spec):
    """A function that runs the engine and returns its own seconds; None if it never gets accurate."""
    problem, backend = case(name)[0], cb.backend(f"ipm:engine={spec}")
    backend.prepare()
    model, care = cb.conic_model(problem), 0 if backend.tuned else 2
    for tol in (1e-3, 1e-4, 1e-5, 1e-6, 1e-8):
        keywords = engines.settings(backend.engine, tol, tol, PATIENCE, 1, care, len(problem.served))
        run = partial(backend.attempt, model, backend.engine, keywords, cb.Request(tol=1.0))
        answer, _, seconds = run()
        if accurate(name, answer.point):
            return lambda run=run: run()[2]
        if seconds > PATIENCE / 2:
            break
    return None


@cache
def race(name, spec, rounds):
    """Median seconds of the engine, of each of our backends, and of building the subproblem for either."""
    problem, engine = case(name)[0], calibrated(name, spec)
    work = {solver: partial(cb.backend(solver).solve, problem, cb.Request()) for solver in OURS}
    assert all(accurate(name, each().point) for each in work.values())
    work["build"] = partial(selection, problem.network, problem.origin, Parameters())
    laps = [[engine() if engine else np.inf, *(typical(each, 0.3) for each in work.values())] for _ in range(rounds)]
    return dict(zip(["engine", *work], np.median(laps, axis=0), strict=True))


@pytest.mark.parametrize("name", ROUNDS)
def test_against_clarabel(benchmark, figure, name):
    seconds = once(benchmark, partial(race, name, "clarabel", ROUNDS[name]))
    for key, value in seconds.items():
        figure(f"{name}: {key} seconds", value)
    leads = {solver: figure(f"{name}: Clarabel / {solver}", seconds["engine"] / seconds[solver]) for solver in OURS}
    fastest, size = min(seconds[solver] for solver in OURS), name.split("-")[0]
    figure(f"{name}: Clarabel / (fastest + build)", seconds["engine"] / (fastest + seconds["build"]))
    assert ACCELERATED[size] <= leads["alg1-accel"]
    assert FASTEST[size] <= max(leads.values()) < np.inf


@pytest.mark.parametrize("name", STORED)
@pytest.mark.parametrize("spec", ["clarabel:tuned=false", "ecos", "scs"])
def test_other_engines(benchmark, figure, spec, name):
    pytest.importorskip(spec.split(":")[0])
    seconds = once(benchmark, partial(race, name, spec, 1))
    figure(f"{name}: {spec} seconds", seconds["engine"])
    assert figure(f"{name}: {spec} / fastest", seconds["engine"] / min(seconds[solver] for solver in OURS)) > 1
