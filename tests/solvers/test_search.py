import itertools
from dataclasses import replace

import numpy as np
import pytest

import cranbench as cb
from tests.support import ODD, known, network_case, small


def test_it_beats_the_best_known_solution():
    result = cb.solve(network_case("n16-a"), scheme="search:effort=0.5")
    assert result.status == "converged"
    assert result.audit.feasible
    assert result.wsr > known("n16-a")["best_known_wsr"]
    best = [step.best_wsr for step in result.trace if step.best_wsr]
    assert best == sorted(best)


@pytest.mark.parametrize("wired", [None, 3.0, [1, np.inf, 0, 2], np.inf])
@pytest.mark.parametrize("seed", range(2))
def test_it_repeats_and_never_falls_below_joint_or_fast(seed, wired):
    instance = small(seed, wired=wired, weights=[2 * seed, 1, 1])
    first, again = (cb.solve(instance, scheme="search:effort=0.1", seed=seed) for _ in range(2))
    assert np.array_equal(first.solution.V, again.solution.V)
    assert first.audit.feasible
    assert all(first.wsr >= cb.solve(instance, scheme=other, seed=seed).wsr for other in ("joint", "fast"))


MORE = {
    "one group": lambda x: {"groups": 1, "weights": None, "allowed": None},
    "broadcast alone": lambda x: {"weights": [1, 0, 0]},
    "no broadcast to carry energy": lambda x: {"allowed": np.outer([0, 1, 1], np.ones(4))},
    "one stream each": lambda x: {"streams_access": 1, "streams_fronthaul": 1},
    "no channel at all": lambda x: {"H": 0 * x.H, "G": 0 * x.G},
    "100 dB": lambda x: {"noise_access": 1e-10, "noise_fronthaul": 1e-10},
    "-20 dB": lambda x: {"noise_access": 100, "noise_fronthaul": 100},
}


@pytest.mark.slow
@pytest.mark.parametrize("odd", ODD | MORE)
@pytest.mark.parametrize("scheme", ["fast", "search:effort=0.1", "separate", "single-rrh"])
def test_odd_networks_under_every_scheme(odd, scheme):
    # At 100 dB, gradient steps on the dual would take most of the suite's time.
    solver = "newton" if odd == "100 dB" and "search" in scheme else None
    result = cb.solve(replace(small(), **(ODD | MORE)[odd](small())), solver, scheme=scheme)
    assert result.status in ("converged", "iteration_limit")
    assert result.audit.feasible
    assert (result.wsr > 0) == (odd != "no channel at all")


def test_it_finds_the_best_on_off_pattern_of_an_interference_channel():
    gains = np.random.default_rng(4).exponential(size=(5, 5))
    fields = {"groups": np.arange(5) + 1, "allowed": np.eye(6, 5, -1), "p_rrh": 1, "noise_access": 0.01}
    instance = cb.Instance(H=np.sqrt(gains)[:, None], **fields, rrh_antennas=1, fronthaul_capacity=np.inf)
    patterns = np.array(list(itertools.product([0, 1], repeat=5)))
    wanted = patterns * np.diag(gains)
    best = np.log2(1 + wanted / (0.01 + patterns @ gains.T - wanted)).sum(axis=1).max()
    assert cb.solve(instance, scheme="search").wsr >= 0.999 * best


def test_unlimited_effort_runs_to_the_time_limit():
    result = cb.solve(small(), scheme="search:effort=inf", time_limit=2)
    assert result.status == "time_limit"
    assert result.audit.feasible
    with pytest.raises(cb.InputError, match="time limit"):
        cb.solve(small(), scheme="search:effort=inf")
