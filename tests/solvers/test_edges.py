"""No bound, and no verdict of infeasibility, may contradict a solution that the audit accepts."""

from dataclasses import replace

import numpy as np
import pytest

import cranbench as cb
from tests.support import gaussian, odd, unicast

FORGIVEN = 1 + 0.999e-6
CEILING = 0.0375
EDGES = ["power", "energy", "ceiling", "min_rates", "capacity", "all"]


def simple(seed):
    """A network so plain that its bound is tight, where an EU wants the same beam as the IU."""
    rng = np.random.default_rng(seed)
    H = gaussian(rng, 1, 1, rng.integers(1, 4)) * 10 ** rng.uniform(-2, 2)
    keys = {"F": H / np.linalg.norm(H) * 10 ** rng.uniform(-1.9, -0.3), "e_min": 1e-9}
    if seed % 3 == 1:
        keys |= {"G": gaussian(rng, 1, H.shape[2], 1), "p_center": 10 ** rng.uniform(-1, 3), "noise_fronthaul": 1}
        keys["fronthaul_capacity"] = None
    instance = unicast(H, criterion=["wsr", "max-min"][seed % 2], **keys)
    V = np.stack([0 * H[0].T, H[0].conj().T / np.linalg.norm(H)])
    return instance, cb.Solution(V, np.full((1, 1, 1), instance.p_center**0.5) if instance.wireless else None)


def at_edge(instance, solution, edge):
    """The instance with these limits moved to the very last value at which the audit accepts the solution."""
    if edge in ("power", "all"):
        powers = (np.abs(solution.V.reshape(len(solution.V), instance.n_rrhs, -1)) ** 2).sum(axis=(0, 2))
        instance = replace(instance, p_rrh=np.maximum(powers, 1e-6 * instance.p_rrh) / FORGIVEN)
        if instance.wireless and solution.U.any():
            instance = replace(instance, p_center=(np.abs(solution.U) ** 2).sum() / FORGIVEN)
    if edge == "ceiling" and instance.n_eus:
        instance = replace(instance, F=instance.F * 300)
    scored = cb.audit(instance, solution)
    if edge in ("energy", "ceiling", "all") and instance.n_eus:
        instance = replace(instance, e_min=scored.harvested * FORGIVEN)
    if edge in ("min_rates", "all"):
        instance = replace(instance, min_rates=scored.rates * FORGIVEN)
    if edge in ("capacity", "all") and not instance.wireless:
        instance = replace(instance, fronthaul_capacity=scored.fronthaul_loads)
    return instance


def assert_no_contradiction(instance, solution, schemes=()):
    scored, proved = cb.audit(instance, solution), cb.bound(instance)
    assert scored.feasible
    assert not proved.infeasible
    assert proved.upper_bound >= scored.utility
    for scheme in schemes:
        result = cb.solve(instance, scheme=scheme, time_limit=0.5)
        assert result.status != "infeasible"
        assert result.upper_bound is None or result.upper_bound >= scored.utility
    return proved.upper_bound / (scored.utility or 1)


@pytest.mark.parametrize("edge", EDGES)
def test_the_optimum_of_a_plain_network_at_each_edge(edge):
    ratios = []
    for seed in range(12):
        instance, solution = simple(seed)
        schemes = ["brb", "fast"] if seed < 4 else []
        ratios.append(assert_no_contradiction(at_edge(instance, solution, edge), solution, schemes))
    assert max(ratios) < 1.01


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_good_solution_of_an_odd_network_at_each_edge(seed):
    instance = replace(odd(seed, share=1.5), criterion=["wsr", "max-min"][seed % 3 == 0])
    found = cb.solve(instance, scheme="fast").solution
    solution = cb.Solution(found.V, found.U)
    if seed % 4 == 0:
        instance = replace(instance, H_true=instance.H, H=0.9 * instance.H)
    for edge in EDGES:
        assert_no_contradiction(at_edge(instance, solution, edge), solution)


@pytest.mark.parametrize("excess", [-1e-9, 0, 4e-7, 5e-7, 6e-7, 9.99e-7, 1.0005e-6, 1.01e-6])
def test_a_demand_around_the_harvesters_ceiling(excess):
    instance = unicast(np.ones((1, 1, 1)), noise_access=1e-3, F=np.ones((1, 1, 1)), e_min=CEILING * (1 + excess))
    full = cb.Solution(np.array([0, 1.0]).reshape(2, 1, 1))
    assert cb.audit(instance, full).feasible == (excess < 1e-6)
    assert cb.bound(instance).infeasible == (excess > 1.001e-6)
    if excess < 1e-6:
        assert assert_no_contradiction(instance, full) == pytest.approx(1, abs=1e-3)
        for scheme in ("joint", "fast", "brb"):
            assert cb.solve(instance, scheme=scheme).wsr == pytest.approx(np.log2(1001), rel=1e-3)
