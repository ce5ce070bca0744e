"""`problem.dual()`, and the steps that our own backends take on it."""

import time
from dataclasses import replace

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.checks import cases
from cranbench.solvers.backends.interface import ask
from cranbench.solvers.common import kernels
from tests.support import small

CASES = ["early", "wired", "finishing", "relaxed finishing", "max-min"]


@pytest.mark.parametrize("name", CASES)
def test_gradient_and_scaling_match_finite_differences(name):
    dual = cases.rate_cases()[name].dual()
    prices = dual.start()
    _, gradient = dual.evaluate(prices)
    scaling = dual.scaling(prices)
    for index, step in enumerate(1e-6 * np.eye(len(prices))):
        above, slope_above = dual.evaluate(prices + step)
        below, slope_below = dual.evaluate(prices - step)
        assert (above - below) / 2e-6 == pytest.approx(gradient[index], rel=1e-3, abs=1e-3)
        assert (slope_below - slope_above)[index] / 2e-6 == pytest.approx(scaling[index], rel=1e-3, abs=2e-4)


@pytest.mark.parametrize("name", CASES)
def test_every_value_is_a_bound_and_the_best_gives_the_optimum(name):
    problem, optimum = cases.rate_cases()[name], cases.baseline()["subproblems"][name]
    dual = problem.dual()
    rng = np.random.default_rng(0)
    start = dual.start()
    for _ in range(20):
        prices = dual.project(start + rng.normal(size=len(start)), rng.uniform(0.1, 10, len(start)), start / 10)
        assert np.all(prices >= start / 10 - 1e-15)
        assert dual.project(prices) == pytest.approx(prices, abs=1e-12)
        assert dual.evaluate(prices)[0] < optimum
        assert dual.error(prices) > 1e-3
    best = dual.start(cb.backend("newton").solve(problem, cb.Request(tol=1e-7)).warm)
    assert dual.error(best) < 2e-7
    assert problem.score(dual.point(best)).objective == pytest.approx(optimum, rel=1e-6)


def test_a_vector_that_does_not_fit_never_reaches_a_kernel():
    dual = cb.subproblem(small()).dual()
    start = dual.start()
    assert np.array_equal(dual.start(start[1:]), start)
    for call in (dual.evaluate, dual.point, dual.project, lambda short: dual.project(start, short)):
        with pytest.raises(cb.InputError, match=f"has {len(start)} multipliers"):
            call(start[1:])
    with pytest.raises(cb.InputError, match="must be positive"):
        dual.project(start, 0 * start)


class Counted(cb.Backend):
    name = "counted"

    def solve(self, problem, request):
        dual = problem.dual()
        prices = dual.start()
        for _ in range(3):
            # In place, which must not be taken for the same multipliers.
            prices[-1] *= 2
            dual.evaluate(prices)
            dual.error(prices)
        replace(problem, rho1=1.0).dual().evaluate(prices)
        return cb.Answer(dual.point(prices), cb.Status.ITERATION_LIMIT, evaluations=1)


def test_the_harness_counts_the_evaluations():
    rows = cb.compare(small(), [Counted(), "ipm:engine=clarabel"], steps=1).rows
    assert [row.evaluations for row in rows] == [4, None]


def test_loading_the_kernels_is_off_the_clock(monkeypatch):
    instance = small()
    cb.compare(instance, [Counted()], steps=1)
    real_clock, skipped = time.perf_counter, []
    monkeypatch.setattr(time, "perf_counter", lambda: real_clock() + sum(skipped))
    monkeypatch.setattr(kernels, "_load", lambda jobs: skipped.append(1000.0))

    class Late(Counted):
        def solve(self, problem, request):
            kernels.load("a job that is not loaded yet")
            return super().solve(problem, request)

    assert 0 < cb.compare(instance, [Late()], steps=1).rows[0].seconds < 500
    assert 0 < cb.solve(instance, Late(), options={"selection_steps": 1, "finishing_steps": 0}).seconds < 500
    assert len(skipped) >= 2


def iterations(solver, problems, warm_started=True):
    counts, warm = [], None
    for problem in problems:
        answer = ask(cb.backend(solver), problem, cb.Request(warm=warm))
        assert answer.status == "converged"
        counts.append(answer.iterations)
        warm = answer.warm if warm_started else None
    return np.array(counts)


@pytest.mark.parametrize("rrhs", [16, 160])
def test_warm_starts_and_momentum_save_iterations(rrhs):
    instance = cb.generate(rrhs=rrhs, seed=77)
    problems = [cb.subproblem(instance, step) for step in range(4)]
    assert iterations("newton", problems)[1:].sum() < 0.67 * iterations("newton", problems, False)[1:].sum()
    assert iterations("alg1-accel", problems).sum() < 0.82 * iterations("alg1", problems).sum()
