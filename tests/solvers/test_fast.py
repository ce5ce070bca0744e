import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.suite import catalogue
from tests.support import NAMES, gaussian, known, network_case, odd, optima, small, unicast


def fast(instance, **keywords):
    return cb.solve(instance, scheme="fast", **keywords)


def odd_network(seed, classic=False):
    """Any size, SNR, weights and allowed links; unless `classic`, any groups, fronthaul and energy too."""
    rng = np.random.default_rng(seed)
    rrhs, antennas, users, rx_antennas = rng.integers(1, [6, 6, 7, 4])
    groups = users if classic else rng.integers(1, users + 1)
    H = gaussian(rng, users, rx_antennas, rrhs * antennas) * 10 ** -rng.uniform(0, 1.5, (users, 1, rrhs)).repeat(
        antennas, 2
    )
    H[0] *= rng.random() > 0.1
    fields = {
        "H": H,
        "groups": 1 + np.arange(users) % groups,
        "weights": rng.choice([0, 0.1, 1, 1, 5], groups + 1) * np.r_[rng.random() < 0.3, np.ones(groups)],
        "allowed": rng.random((groups + 1, rrhs)) < rng.choice([0.7, 1, 1]),
        "p_rrh": rng.uniform(0.5, 2, rrhs),
        "noise_access": 10.0 ** -rng.choice([-2, 1, 2, 4, 7]),
        "streams_access": rng.integers(1, min(rx_antennas, rrhs * antennas) + 1),
        "rrh_antennas": antennas,
    }
    if classic or rng.random() < 0.6:
        fields["fronthaul_capacity"] = np.inf if classic else rng.choice([0, 2, 10, np.inf], rrhs)
    else:
        fields |= {"G": gaussian(rng, rrhs, antennas, rng.integers(1, 9)), "p_center": 1}
        fields["noise_fronthaul"] = 10.0 ** -rng.choice([-1, 1, 3, 7])
    if not classic and rng.random() < 0.4:
        fields |= {"F": 0.05 * gaussian(rng, 2, 2, rrhs * antennas), "e_min": 1e-3}
    return cb.Instance(**fields)


@pytest.mark.slow
def test_odd_networks_are_solved_about_as_well_as_by_joint():
    ratios = []
    for seed in range(60):
        instance = odd_network(seed)
        ours, theirs = fast(instance), cb.solve(instance, "newton", options={"finishing_steps": 10})
        assert ours.status == "converged" or (ours.solution is None and theirs.solution is None), (seed, ours.message)
        ratios += [ours.wsr / theirs.wsr] if (theirs.wsr or 0) > 1e-6 else []
    assert len(ratios) > 30
    assert np.percentile(ratios, 10) > 0.97
    assert np.median(ratios) > 0.999


@pytest.mark.parametrize("seed", range(40))
def test_no_scheme_ends_below_zero_forcing(seed):
    instance = odd_network(seed, classic=True)
    forced = cb.solve(replace(instance, weights=[0, *instance.weights[1:]]), scheme="zf")
    for scheme in ["fast", "joint:finishing_steps=3", "search:effort=0.02"][: 2 if seed % 8 else 3]:
        assert cb.solve(instance, "newton", scheme=scheme).wsr >= (forced.wsr or 0) * (1 - 1e-7)


@pytest.mark.parametrize("seed", [6, 1393, 2171, 2836])
def test_ius_of_several_antennas_get_what_greedy_zero_forcing_gets(seed):
    instance = odd_network(seed, classic=True)
    instance = replace(instance, weights=[0, *instance.weights[1:]])
    assert fast(instance).wsr >= cb.solve(instance, scheme="greedy-zf").wsr * (1 - 1e-4)


@pytest.mark.parametrize("preset", ["loaded", "overloaded", "mimo", "mimo-loud", "massive", "cells", "cell-free"])
def test_it_matches_wmmse_on_its_own_ground(preset):
    instances = [cb.generate(preset, seed=seed) for seed in range(4)]
    assert sum(fast(x).wsr for x in instances) >= 0.9998 * sum(cb.solve(x, scheme="wmmse").wsr for x in instances)


def test_it_beats_the_best_known_solutions_on_average():
    assert np.mean([fast(network_case(name)).wsr / known(name)["best_known_wsr"] for name in NAMES]) > 1.05


@pytest.mark.parametrize("snr", [1e-3, 1.0, 1e8])
def test_closed_forms(snr):
    rng = np.random.default_rng(3)
    H, budgets = gaussian(rng, 1, 1, 6) * snr**0.5, np.array([0.5, 1.0, 4.0])
    in_phase = np.log2(1 + (np.linalg.norm(H.reshape(3, 2), axis=1) @ np.sqrt(budgets)) ** 2)
    one = unicast(H, rrh_antennas=2, p_rrh=budgets)
    assert fast(one).wsr == pytest.approx(in_phase, rel=1e-3)
    assert fast(replace(one, weights=[1, 0])).wsr == pytest.approx(in_phase, rel=2e-3)
    assert fast(replace(one, fronthaul_capacity=in_phase / 8)).wsr == pytest.approx(in_phase / 8)
    pair = unicast(np.diag([1.0, 2.0])[:, None] * snr**0.5, groups=1, weights=[0, 1])
    assert fast(pair).wsr == pytest.approx(np.log2(1 + snr / 1.25), rel=2e-3)


def test_a_fronthaul_that_binds_is_water_filled():
    H, G = gaussian(np.random.default_rng(0), 1, 1, 3), np.diag([3.0, 1.0, 0.1])[None]
    fields = {"p_rrh": 1, "noise_access": 1e-3, "p_center": 2, "noise_fronthaul": 1}
    filled = np.log2((2 + 1 / 9 + 1) / 2 * np.array([9, 1])).sum()
    assert fast(cb.Instance(H=H, groups=1, weights=[0, 1], G=G, **fields)).wsr == pytest.approx(filled, rel=2e-3)


@pytest.mark.parametrize(("path", "least", "most"), optima())
def test_it_reaches_each_certified_optimum(path, least, most):
    assert 0.998 * least < fast(cb.load_instance(path)).wsr <= most


@pytest.mark.parametrize("name", ["tight-1", "tight-3"])
def test_demands_near_their_limit_cost_little(name):
    (member,) = catalogue.members([name])
    assert fast(member.instance()).wsr >= 0.92 * member.best_known_wsr


@pytest.mark.parametrize("weights", [[1, 0.01], [0.01, 1]])
def test_one_service_carries_energy_from_an_rrh_without_fronthaul(weights):
    """The IU hears only the first RRH, and the EU only the second. So the lighter service must give up its rate."""
    instance = unicast(np.array([[[10.0, 0]]]), rrh_antennas=1, weights=weights, fronthaul_capacity=[20, 0])
    ceiling = cb.audit(
        with_eu := replace(instance, F=[[[0, 0.1]]], e_min=1e-3), cb.Solution(np.ones((2, 2, 1)) / 2**0.5)
    )
    tight = replace(with_eu, e_min=0.98 * ceiling.harvested)
    assert fast(tight).wsr == pytest.approx(np.log2(101), rel=0.01)


@pytest.mark.parametrize(("seed", "share"), [(1010, 1.005), (1107, 1.005), (1460, 1.1), (1620, 1.1), (1792, 1.02)])
def test_tight_demands_that_the_broadcast_alone_cannot_meet(seed, share):
    instance = odd(seed, share)
    assert fast(instance).wsr >= 0.9 * cb.solve(instance, "newton", options={"finishing_steps": 20}).wsr > 0


def test_minima_that_no_choice_meets_are_reported_as_such():
    result = fast(replace(odd_network(1182), min_rates=0.3))
    assert result.status == "no_feasible_point"
    assert result.solution is None


def test_it_repeats_whatever_the_units():
    x = small()
    other = replace(x, H=x.H / 2**20, noise_access=x.noise_access / 2**40, weights=2.0**-30)
    assert np.array_equal(fast(x, seed=3).solution.V, fast(x, seed=3).solution.V)
    assert fast(other).wsr * 2**30 == pytest.approx(fast(x).wsr, rel=1e-3)


def test_it_never_ends_below_a_given_start():
    instance, best = network_case("n16-a", "best")
    start = cb.solve(instance, scheme="search:effort=0.3", start=best)
    assert fast(instance, start=start.solution, seed=5).wsr >= start.wsr * (1 - 1e-9)


def test_a_time_limit_keeps_what_is_feasible():
    result = fast(cb.generate("cells"), time_limit=1e-6)
    assert result.status == "time_limit"
    assert result.audit.feasible
    assert result.wsr > 0


def test_more_rrhs_give_more():
    few, many = (np.mean([fast(cb.generate(rrhs=rrhs, seed=seed)).wsr for seed in range(3)]) for rrhs in (25, 2000))
    assert many > 1.4 * few


def test_only_the_kernels_that_a_solve_needs_are_loaded():
    code = "import sys, cranbench as cb; cb.solve(cb.generate('loaded'), scheme=sys.argv[1]); print(*sys.modules)"
    for scheme, absent in {"wmmse": ["numba"], "fast": ["dual.downlink", "beams.lagrangian", "anneal"]}.items():
        modules = subprocess.run(
            [sys.executable, "-c", code, scheme], capture_output=True, text=True, check=True
        ).stdout
        assert not [name for name in modules.split() if name.endswith(tuple(absent))]


def test_the_default_scheme_points_to_the_better_ones(cli):
    cb.save_instance("net.npz", small())
    quick = ["solve", "net.npz", "--option", "finishing_steps=1"]
    assert "--scheme fast" in cli(*quick).out
    assert "--scheme fast" not in cli(*quick, "--scheme", "joint").out
