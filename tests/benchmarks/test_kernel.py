"""The dual kernel against this machine's arithmetic, and what momentum gains."""

import itertools
import time

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.trajectory import first_point
from cranbench.problems.network import Network
from cranbench.problems.sca import finishing, selection
from cranbench.problems.subproblems import Parameters
from cranbench.solvers.backends.dual.function import Dual
from cranbench.solvers.backends.interface import ask
from cranbench.solvers.schemes.stages import clusters_of
from tests.benchmarks.timing import once, typical
from tests.support import gaussian, stored_subproblem


def flops(problem):
    """Real operations in one evaluation's products, factorisations and triangular solves."""
    (services, width, streams), (users, rx_antennas, _) = problem.origin.V.shape, problem.network.H.shape
    rrhs, center, beams = problem.origin.U.shape
    rank = users * rx_antennas
    access = 8 * (3 * services * streams * rank * width + services * rank**3 / 6) + 2 * services * rrhs * rank**2
    return access + 8 * (3.5 * rrhs * beams * center**2 + center**3 / 6)


def crowded():
    network = Network.of(cb.generate(rrhs=100, ius=90, groups=30))
    return selection(network, network.random_point(np.random.default_rng(0)), Parameters())


@pytest.mark.parametrize("name", ["n36-a", "n100-a", "K = 90"])
def test_share_of_the_multiply_rate(benchmark, figure, name):
    problem = crowded() if name == "K = 90" else stored_subproblem(name, "early")
    dual, square = Dual(problem), gaussian(np.random.default_rng(0), 600, 600)
    start = dual.start()
    core = np.arange(dual.size)
    # Every price moves from one evaluation to the next, so that none can build on the last.
    turns = itertools.cycle([start, 0.9 * start])
    work = [lambda: square @ square, lambda: dual.evaluate(next(turns)), dual.blocks, lambda: dual.hessian(core)]
    laps = once(benchmark, lambda: [[typical(each, 0.2) for each in work] for _ in range(5)])
    multiply, *kernel = np.median(laps, axis=0)
    for part, seconds in zip(("evaluation", "diagonal", "Hessian"), kernel, strict=True):
        figure(f"{name}: {part} milliseconds", 1e3 * seconds)
    rate = figure(f"{name}: complex multiply GFLOP/s", 8e-9 * 600**3 / multiply)
    assert figure(f"{name}: evaluation's share of it", 1e-9 * flops(problem) / kernel[0] / rate) > 0.1


def trajectory(rrhs, seed):
    instance, solver = cb.generate(rrhs=rrhs, seed=seed), cb.backend("newton")
    network = Network.of(instance)
    point, stages = first_point(instance, network, seed), [[], []]
    for step in range(50):
        if step == 30:
            clusters = clusters_of(network, point, 1e-6)
        problem = (
            selection(network, point, Parameters()) if step < 30 else finishing(network, point, clusters, Parameters())
        )
        stages[step >= 30].append(problem)
        point = solver.solve(problem, cb.Request(tol=1e-6)).point
    return stages


def test_momentum_over_warm_started_trajectories(benchmark, figure):
    stages = [stage for rrhs in (16, 25, 36) for seed in range(5) for stage in trajectory(rrhs, seed)]

    def cost(solver, stage):
        warm, total = None, np.zeros(3)
        for problem in stage:
            begun = time.perf_counter()
            answer = ask(cb.backend(solver), problem, cb.Request(warm=warm))
            total += [time.perf_counter() - begun, answer.iterations, answer.evaluations]
            warm = answer.warm
            assert answer.status == "converged"
        return total

    costs = once(benchmark, lambda: [[cost(solver, stage) for solver in ("alg1", "alg1-accel")] for stage in stages])
    plain, accelerated = np.sum(costs, axis=0)
    for name, ratio in zip(("time", "iterations", "evaluations"), plain / accelerated, strict=True):
        assert figure(f"alg1 / alg1-accel in {name}", ratio) > 1
