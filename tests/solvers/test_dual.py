import tracemalloc

import numpy as np
import pytest
from scipy.optimize import minimize

import cranbench as cb
from cranbench.problems.network import Network
from cranbench.problems.subproblems import Parameters, finishing, selection
from cranbench.solvers.backends.dual import domain
from cranbench.solvers.backends.dual.function import Dual
from tests.support import small

CASES = {
    "user side": {},
    "antenna side": {"rrhs": 2, "ius": 4},
    "one stream": {"streams_access": 1, "streams_fronthaul": 1},
    "wired": {"wired": [1, 2, np.inf, 3]},
    "unlimited": {"wired": np.inf},
    "restricted": {"weights": [0, 1, 2], "allowed": [[1, 1, 1, 1], [1, 0, 1, 0], [0, 1, 1, 1]]},
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("stage", ["selection", "finishing"])
@pytest.mark.parametrize("curvature", [None, 2.0])
def test_derivatives_match_finite_differences(case, stage, curvature):
    rng, network = np.random.default_rng(1), Network.of(small(**CASES[case]))
    point = network.random_point(rng)
    if stage == "selection":
        problem = selection(network, point, Parameters(), curvature=curvature)
    else:
        problem = finishing(network, point, network.allowed, Parameters(), curvature=curvature)
    dual = Dual(problem)
    multipliers = dual.start() * rng.uniform(0.3, 0.7, dual.size)
    at = dual.evaluate(multipliers)
    hessian, diagonal = np.tril(dual.hessian(at)), dual.diagonal()
    pairs = [(dual.evaluate(multipliers + h), dual.evaluate(multipliers - h)) for h in 1e-6 * np.eye(dual.size)]
    assert at.gradient == pytest.approx([(a.value - b.value) / 2e-6 for a, b in pairs], rel=1e-5, abs=1e-6)
    assert diagonal == pytest.approx(np.diag([(b.slope - a.slope) / 2e-6 for a, b in pairs]), rel=1e-5, abs=1e-6)
    assert hessian == pytest.approx(np.tril([(b.gradient - a.gradient) / 2e-6 for a, b in pairs]), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_the_kernel_and_the_harness_score_a_point_alike(case):
    network = Network.of(small(**CASES[case]))
    problem = selection(network, network.random_point(np.random.default_rng(2)), Parameters())
    dual = Dual(problem)
    at = dual.evaluate(dual.start())
    objective, _, breach = dual.residuals(at)
    score = problem.score(dual.point(at))
    assert (objective, breach) == pytest.approx((score.objective, score.violation), abs=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_projection_solves_its_programme(seed):
    rng = np.random.default_rng(seed)
    target, metric, cap = rng.normal(size=7), rng.uniform(0.1, 10, 7), np.array([np.inf] * 6 + [0.2])
    least = 0.15 * rng.random(7) * (seed % 2)
    got = domain.project(target, metric, least, cap, np.array([0, 3, 5]), np.array([1.0, 0.5]))
    sums = {"type": "eq", "fun": lambda x: [x[:3].sum() - 1, x[3:5].sum() - 0.5]}
    bounds = list(zip(least, cap, strict=True))
    best = minimize(lambda x: metric @ (x - target) ** 2, 0 * target, bounds=bounds, constraints=sums, tol=1e-13)
    assert got == pytest.approx(best.x, abs=1e-5)


def test_no_matrix_grows_with_the_square_of_n():
    instance = cb.generate(rrhs=1024)
    solver = cb.backend("alg1-accel", max_iterations=3)
    solver.prepare()
    tracemalloc.start()
    rows = cb.compare(instance, [solver], steps=1).rows
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows[0].iterations == 3 and peak < 16 * 4096**2 / 4
