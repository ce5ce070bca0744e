"""Growth with the size of the network."""

import json
import subprocess
import sys
import time
import tracemalloc
from functools import partial

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.trajectory import first_point
from cranbench.problems.network import Network
from cranbench.problems.sca import selection
from cranbench.problems.subproblems import Parameters
from tests.benchmarks.timing import once, typical

SIZES = [512, 1024, 2048, 4096]
GOALS = {"weighted sum": {}, "minimum rates": {"min_rates": 2.0}, "max-min": {"criterion": "max-min"}}
ALONE = """
import json, sys, time, numpy as np, cranbench as cb
from cranbench.problems.network import Network
from cranbench.problems.sca import selection
from cranbench.problems.subproblems import Parameters
from cranbench.solvers.common.threads import single_thread
instance = cb.generate(**json.loads(sys.argv[1]))
with single_thread():
    exec(sys.argv[2])
# The peak that `resource` gives would include that of the process which started this one.
peak_kb = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
print(json.dumps(found | {"bytes": 1024 * int(peak_kb)}))
"""
COMPARE = """
comparison = cb.compare(instance, ["newton", "alg1-accel"])
found = {"agree": comparison.agree, "verdict": comparison.verdict}
for name in ("newton", "alg1-accel"):
    found[name] = np.mean([row.seconds for row in comparison.rows if row.solver == name])
"""
ITERATE = """
network, solver = Network.of(instance), cb.backend("alg1-accel", max_iterations=20)
point, laps = network.random_point(np.random.default_rng(0)), []
solver.prepare()
for _ in range(2 if instance.n_rrhs > 10_000 else 8):
    begun = time.perf_counter()
    problem = selection(network, point, Parameters())
    built = time.perf_counter()
    assert solver.solve(problem, cb.Request(tol=1e-15)).iterations == 20
    laps.append([built - begun, (time.perf_counter() - built) / 20])
    del problem
found = {"laps": laps}
"""


def alone(scenario, code):
    """What `code` has `found` in a process of its own, with that one's peak memory."""
    if sys.platform != "linux":
        pytest.skip("peak memory is read from Linux")
    command = [sys.executable, "-c", ALONE, json.dumps(scenario), code]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def first_subproblem(rrhs, seed=0, **goal):
    network = Network.of(instance := cb.generate(rrhs=rrhs, seed=seed, **goal))
    return selection(network, first_point(instance, network, seed), Parameters())


def exponent(values):
    return np.polyfit(np.log(SIZES), np.log(values), 1)[0]


def test_growth_is_linear(benchmark, figure):
    def jobs(rrhs):
        problem = first_subproblem(rrhs)
        network, point = problem.network, problem.origin
        # A tolerance out of reach, so that every size takes the same 20 iterations.
        iterate = partial(cb.backend("alg1-accel", max_iterations=20).solve, problem, cb.Request(tol=1e-15))
        assert iterate().iterations == 20
        build = partial(selection, network, point, Parameters())
        return iterate, build, partial(cb.audit, network.instance, network.unscale(point))

    every = [jobs(rrhs) for rrhs in SIZES]
    laps = once(benchmark, lambda: [[[typical(job, 0.15) for job in size] for size in every] for _ in range(5)])
    slopes = exponent(np.median(laps, axis=0))
    for name, slope in zip(("an iteration", "building a subproblem", "the audit"), slopes, strict=True):
        figure(f"exponent of {name}", slope)
    assert slopes.max() <= 1.2


@pytest.mark.parametrize("goal", GOALS)
def test_a_step_of_newton_is_linear(benchmark, figure, goal):
    solver = cb.backend("newton")
    solver.prepare()
    problems = [[first_subproblem(rrhs, seed, **GOALS[goal]) for rrhs in SIZES] for seed in (9000, 9001, 9002)]

    def step(problem):
        begun = time.perf_counter()
        answer = solver.solve(problem, cb.Request())
        assert answer.status == "converged"
        return (time.perf_counter() - begun) / answer.iterations

    def memory(problem):
        tracemalloc.start()
        solver.solve(problem, cb.Request())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    laps = once(benchmark, lambda: [list(map(step, draw)) for _ in range(3) for draw in problems])
    assert figure(f"{goal}: exponent of a Newton step", exponent(np.median(laps, axis=0))) <= 1.2
    assert figure(f"{goal}: exponent of its memory", exponent(list(map(memory, problems[0])))) <= 1.02


@pytest.mark.parametrize("goal", GOALS)
def test_both_orders_agree_on_ten_thousand_rrhs(benchmark, figure, goal):
    found = once(benchmark, partial(alone, {"rrhs": 10_000, "seed": 9000} | GOALS[goal], COMPARE))
    for solver in ("newton", "alg1-accel"):
        figure(f"{goal}: seconds of {solver} for a subproblem", found[solver])
    assert found["agree"], found["verdict"]
    assert figure(f"{goal}: peak MB of the comparison", found["bytes"] / 1e6) < 2000


def test_a_hundred_thousand_rrhs(benchmark, figure):
    runs = once(benchmark, lambda: [alone({"rrhs": rrhs}, ITERATE) for rrhs in (10_000, 100_000) * 2])
    small, large = (np.median([lap for run in runs[side::2] for lap in run["laps"]], axis=0) for side in (0, 1))
    for what, before, after in zip(("building", "an iteration"), small, large, strict=True):
        figure(f"N = 100,000: seconds for {what}", after)
        figure(f"N = 100,000: {what} over that at 10,000", after / before)
    assert figure("N = 100,000: peak MB", runs[1]["bytes"] / 1e6) < 2000
    assert (large / small).max() <= 13


@pytest.mark.parametrize(
    "size", [{"rrhs": 100}, {"rrhs": 1024}, {"rrhs": 10_000}, {"rrhs": 100, "ius": 90, "groups": 30}], ids=str
)
@pytest.mark.parametrize("scheme", ["joint", "fast"])
def test_a_large_solve(benchmark, figure, size, scheme):
    result = once(benchmark, partial(alone, size, f"found = cb.solve(instance, scheme={scheme!r}).to_dict()"))
    for key in ("seconds", "wsr", "iterations"):
        figure(f"{size}: {scheme} {key}", result[key])
    assert figure(f"{size}: {scheme} peak MB", result["bytes"] / 1e6) < 1000
    assert result["status"] in ("converged", "iteration_limit")
    assert result["violation"] <= 1e-6
