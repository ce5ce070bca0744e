import tracemalloc

import numpy as np
import pytest
from scipy.optimize import minimize

import cranbench as cb
from cranbench.problems.network import Network
from cranbench.problems.sca import finishing, selection
from cranbench.problems.subproblems import Parameters
from cranbench.solvers.backends.dual import domain, downlink, downlink_hessian, fronthaul, newton_system
from cranbench.solvers.backends.dual.arrays import CHUNK
from cranbench.solvers.backends.dual.function import Dual
from cranbench.solvers.backends.dual.newton_system import CORE
from cranbench.solvers.backends.newton import COLD_STEPS
from tests.support import odd, small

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
    hessian, (diagonal, shared), rows = dual.hessian(np.arange(dual.size)), dual.blocks(), dual.rate_rows(at)
    products = np.array([dual.hessian_product(each) for each in np.eye(dual.size)])
    pairs = [(dual.evaluate(multipliers + h), dual.evaluate(multipliers - h)) for h in 1e-6 * np.eye(dual.size)]
    assert at.gradient == pytest.approx([(a.value - b.value) / 2e-6 for a, b in pairs], rel=1e-5, abs=1e-6)
    expected = np.array([(b.slope - a.slope) / 2e-6 for a, b in pairs])
    close = {"rel": 1e-5, "abs": 1e-6}
    assert products == pytest.approx(expected, **close)
    assert diagonal == pytest.approx(np.diag(expected), **close)
    assert np.triu(hessian) == pytest.approx(np.triu(expected), **close)
    powers, loads = dual.multipliers_of_rrhs()[:, problem.served]
    assert shared[loads] == pytest.approx(expected[powers, loads], **close)
    whole = np.array([(b.gradient - a.gradient) / 2e-6 for a, b in pairs])
    assert expected + rows.T @ rows == pytest.approx(whole, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("rx_antennas", [1, 3])
def test_a_network_of_several_chunks_and_a_part_of_its_hessian(rx_antennas):
    rng = np.random.default_rng(rx_antennas)
    rrhs = 2 * CHUNK + 7
    allowed = np.array([rng.random(rrhs) < 0.8, np.arange(rrhs) == 60, np.ones(rrhs)])
    network = Network.of(small(rrhs=rrhs, rx_antennas=rx_antennas, allowed=allowed))
    problem = selection(network, network.random_point(rng), Parameters())
    dual = Dual(problem)
    start, move = dual.start(), 1e-7 * rng.normal(size=dual.size)
    ahead, behind, at = (dual.evaluate(start + side * move) for side in (1, -1, 0))
    assert dual.residuals(at)[0] == pytest.approx(problem.score(dual.point(at)).objective, rel=1e-10)
    assert 2 * dual.hessian_product(move) == pytest.approx(behind.gradient - ahead.gradient, rel=1e-4, abs=1e-12)
    products = np.array([dual.hessian_product(each) for each in np.eye(dual.size)])
    assert dual.blocks()[0] == pytest.approx(np.diag(products))
    core = np.delete(np.arange(dual.size), dual.multipliers_of_rrhs()[:, rng.random(rrhs) < 0.4])
    assert np.triu(dual.hessian(core)) == pytest.approx(np.triu(products[core][:, core]), rel=1e-9, abs=1e-10)


def test_an_evaluation_does_not_depend_on_those_before_it():
    rng, network = np.random.default_rng(0), Network.of(small(rrhs=12, noise_access=1e-7))
    problem = selection(network, network.random_point(rng), Parameters())
    dual = Dual(problem)
    multipliers, updated = dual.start(), 0
    for _ in range(60):
        multipliers = multipliers.copy()
        multipliers[rng.integers(dual.power.start, dual.loads.stop, 2)] = 10 ** rng.uniform(-3, 3, 2)
        at, fresh = dual.evaluate(multipliers), Dual(problem).evaluate(multipliers)
        assert at.gradient == pytest.approx(fresh.gradient, rel=1e-7, abs=1e-9)
        updated += dual._downlinks[0].summed.updates[0] > 1
    assert 10 < updated < 60


LARGE = {
    "paper": {},
    "wired": {"fronthaul_capacity": 8},
    "single antennas": {"antennas": 1, "iu_antennas": 1, "streams": 1, "center_antennas": 7, "eus": 0},
    "max-min": {"criterion": "max-min"},
    "minimum rates": {"min_rates": 1.0},
}


@pytest.mark.parametrize("kind", LARGE)
def test_both_orders_agree_beyond_the_core(kind):
    comparison = cb.compare(cb.generate(rrhs=3 * CORE, seed=3, **LARGE[kind]), ["newton", "alg1-accel"], steps=4)
    assert comparison.agree, comparison.verdict
    assert max(row.iterations for row in comparison.rows if row.solver == "newton") < COLD_STEPS


@pytest.mark.parametrize("stage", ["selection", "finishing"])
def test_iterating_reaches_the_optimum_that_the_whole_hessian_does(stage, monkeypatch):
    network = Network.of(small(rrhs=40))
    point = network.random_point(np.random.default_rng(0))
    problem = selection(network, point, Parameters())
    if stage == "finishing":
        problem = finishing(network, point, network.allowed, Parameters())
    whole = cb.backend("newton").solve(problem, cb.Request(tol=1e-8))
    monkeypatch.setattr(newton_system, "CORE", 0)
    iterated = cb.backend("newton").solve(problem, cb.Request(tol=1e-8))
    assert iterated.status == "converged"
    assert iterated.iterations <= 2 * whole.iterations
    assert problem.score(iterated.point).objective == pytest.approx(whole.bound, rel=1e-7)


@pytest.mark.parametrize("solver", ["newton", "alg1", "alg1-accel"])
def test_a_warm_start_without_a_finite_value_is_dropped(solver):
    network = Network.of(small())
    problem = finishing(network, network.random_point(np.random.default_rng(0)), network.allowed, Parameters())
    cold = cb.backend(solver).solve(problem, cb.Request())
    spoilt = cold.warm.copy()
    spoilt[-2] = 1e250
    assert Dual(problem).evaluate(spoilt).value == -np.inf
    warm = cb.backend(solver).solve(problem, cb.Request(warm=spoilt))
    assert (warm.status, warm.bound) == ("converged", cold.bound)


def test_no_shape_of_network_compiles_a_kernel_again():
    for seed in range(25):
        cb.solve(odd(seed), scheme="joint", solver="newton", options={"selection_steps": 1, "finishing_steps": 1})
    kernels = [downlink.evaluate, downlink_hessian.accumulate, fronthaul.evaluate, newton_system.factorise_core]
    assert [len(kernel.signatures) for kernel in kernels] == [1] * 4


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
    got = np.empty(7)
    domain.project(target, metric, least, cap, np.array([0, 3, 5]), np.array([1.0, 0.5]), got)
    sums = {"type": "eq", "fun": lambda x: [x[:3].sum() - 1, x[3:5].sum() - 0.5]}
    bounds = list(zip(least, cap, strict=True))
    best = minimize(lambda x: metric @ (x - target) ** 2, 0 * target, bounds=bounds, constraints=sums, tol=1e-13)
    assert got == pytest.approx(best.x, abs=1e-5)


@pytest.mark.parametrize("name", ["alg1-accel", "newton"])
def test_no_matrix_grows_with_the_square_of_n(name):
    instance = cb.generate(rrhs=2048)
    solver = cb.backend(name, max_iterations=3)
    solver.prepare()
    tracemalloc.start()
    rows = cb.compare(instance, [solver], steps=1).rows
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows[0].iterations == 3
    assert peak < 8 * 4096**2 / 2
