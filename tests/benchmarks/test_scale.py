"""Growth with the size of the network."""

import json
import subprocess
import sys
from functools import partial

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.compare import first_point
from cranbench.problems.network import Network
from cranbench.problems.subproblems import Parameters, selection
from tests.benchmarks.timing import once, typical

SIZES = [128, 256, 512, 1024]
ALONE = """
import json, sys, cranbench as cb
from cranbench.bench.runner.memory import peak
result = cb.solve(cb.generate(**json.loads(sys.argv[1])), scheme=sys.argv[2])
print(json.dumps(result.to_dict() | {"bytes": peak()}))
"""


def test_growth_is_linear(benchmark, figure):
    def jobs(rrhs):
        instance = cb.generate(rrhs=rrhs)
        network = Network.of(instance)
        build = partial(selection, network, first_point(instance, network, 0), Parameters())
        # A tolerance out of reach, so that every size takes the same 20 iterations.
        iterate = partial(cb.backend("alg1-accel", max_iterations=20).solve, build(), cb.Request(tol=1e-15))
        assert iterate().iterations == 20
        return iterate, build, partial(cb.audit, instance, network.unscale(build().origin))

    every = [jobs(rrhs) for rrhs in SIZES]
    laps = once(benchmark, lambda: [[[typical(job, 0.15) for job in size] for size in every] for _ in range(5)])
    slopes = np.polyfit(np.log(SIZES), np.log(np.median(laps, axis=0)), 1)[0]
    for name, slope in zip(("an iteration", "building a subproblem", "the audit"), slopes, strict=True):
        figure(f"exponent of {name}", slope)
    assert slopes.max() <= 1.15


@pytest.mark.parametrize(
    "size", [{"rrhs": 100}, {"rrhs": 1024}, {"rrhs": 10_000}, {"rrhs": 100, "ius": 90, "groups": 30}], ids=str
)
@pytest.mark.parametrize("scheme", ["joint", "fast"])
def test_a_large_solve(benchmark, figure, size, scheme):
    command = [sys.executable, "-c", ALONE, json.dumps(size), scheme]
    result = json.loads(once(benchmark, lambda: subprocess.run(command, capture_output=True, check=True)).stdout)
    for key in ("seconds", "wsr", "iterations"):
        figure(f"{size}: {scheme} {key}", result[key])
    assert figure(f"{size}: {scheme} peak MB", result["bytes"] / 1e6) < 1000
    assert result["status"] in ("converged", "iteration_limit") and result["violation"] <= 1e-6
