from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.optimize

import cranbench as cb
from cranbench.problems.network import Network
from cranbench.solvers.schemes.rivals import fp
from cranbench.solvers.schemes.rivals.separate import worth_feeding
from cranbench.solvers.schemes.unicast import Unicast
from tests.support import OUTSIDE, gaussian, needs_outside, small, unicast

ITERATIVE = ["wmmse", "fp", "sparse-wmmse"]
RIVALS = ["rzf", *ITERATIVE]


def received(instance, solution):
    """(IU, group) power."""
    return (np.abs(np.einsum("ktn,jnd->kjtd", instance.H, solution.V[1:])) ** 2).sum(axis=(2, 3))


@pytest.mark.parametrize("scheme", RIVALS)
def test_orthogonal_users_get_weighted_water_filling(scheme):
    gains, weights = np.array([4.0, 2.0, 0.01]), np.array([1.0, 3.0, 1.0])
    instance = unicast(np.diag(np.sqrt(gains))[:, None], weights=[0, *weights], p_rrh=2)
    level = (2 + 1 / 4 + 1 / 2) / 4
    best = weights[:2] @ np.log2(level * weights[:2] * gains[:2])
    assert cb.solve(instance, scheme=scheme, tol=1e-7).wsr == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("scheme", RIVALS)
def test_one_user_gets_the_mimo_capacity(scheme):
    H = gaussian(np.random.default_rng(0), 1, 3, 5)
    gains = np.linalg.svd(H[0], compute_uv=False) ** 2
    level = scipy.optimize.brentq(lambda level: np.maximum(level - 1 / gains, 0).sum() - 1, 0, 10)
    capacity = np.log2(np.maximum(level * gains, 1)).sum()
    assert cb.solve(unicast(H), scheme=scheme, tol=1e-7).wsr == pytest.approx(capacity, rel=1e-4)


@pytest.mark.parametrize("scheme", ITERATIVE)
def test_joint_transmission_to_one_user_fills_every_budget(scheme):
    H, budgets = gaussian(np.random.default_rng(1), 1, 1, 6), np.array([0.5, 1.0, 4.0])
    best = np.log2(1 + (np.linalg.norm(H.reshape(3, 2), axis=1) @ np.sqrt(budgets)) ** 2)
    result = cb.solve(unicast(H, rrh_antennas=2, p_rrh=budgets), scheme=scheme, tol=1e-7)
    assert result.wsr == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("streams", [1, 2])
def test_plain_block_diagonalisation_is_the_textbooks(streams):
    H = gaussian(np.random.default_rng(2), 3, 2, 7)
    result, expected = cb.solve(instance := unicast(H, streams_access=streams), scheme="rzf:regularise=false"), 0
    for k in range(3):
        free = scipy.linalg.null_space(np.delete(H, k, axis=0).reshape(-1, 7))
        expected += np.log2(1 + np.linalg.svd(H[k] @ free, compute_uv=False)[:streams] ** 2 / (3 * streams)).sum()
    assert result.wsr == pytest.approx(expected, rel=1e-10)
    assert np.abs(received(instance, result.solution) * (1 - np.eye(3))).max() < 1e-25


@pytest.mark.parametrize("seed", range(12))
def test_odd_networks_are_solved_and_nobody_falls_below_the_start(seed):
    rng = np.random.default_rng(seed)
    users, rx_antennas, rrhs, antennas = rng.integers(1, [7, 4, 5, 4])
    H = gaussian(rng, users, rx_antennas, rrhs * antennas) * 10 ** rng.uniform(-1, 2)
    H[0] *= seed % 3 > 0
    allowed = [np.ones((users + 1, rrhs)), np.eye(rrhs)[rng.integers(rrhs, size=users + 1)]]
    allowed = [*allowed, rng.random((users + 1, rrhs)) < 0.6][seed // 4]
    weights = [0, *rng.choice([0, 0.1, 1, 5], users)]
    instance = unicast(H, rrh_antennas=antennas, allowed=allowed, weights=weights, p_rrh=rng.uniform(0.5, 2, rrhs))
    results = {scheme: cb.solve(instance, scheme=scheme) for scheme in RIVALS}
    for result in results.values():
        assert result.status == "converged"
        assert result.audit.feasible
        assert result.wsr >= (result.trace[0].wsr or 0) - 1e-9 if result.trace else result.wsr == 0
    assert results["wmmse"].wsr >= 0.9 * max(result.wsr for result in results.values())


@pytest.mark.parametrize("preset", ["loaded", "cells", "cell-free"])
def test_wmmse_ends_where_an_interior_point_step_gains_nothing(preset):
    instance = cb.generate(preset, rrhs=1 if preset == "loaded" else 3, antennas=3, ius=5, p_rrh=10)
    instance = replace(instance, weights=[0, 1, 2, 1, 3, 1])
    found = cb.solve(instance, scheme="wmmse", tol=1e-8)
    onward = cb.solve(instance, "ipm", start=found.solution, options={"finishing_steps": 3}, tol=1e-6)
    assert found.wsr == pytest.approx(onward.wsr, rel=1e-4)


@pytest.mark.parametrize("scheme", RIVALS)
def test_what_is_out_of_scope_is_declined(scheme):
    plain = cb.generate("loaded", antennas=2, ius=2)
    beyond = {
        "broadcast": replace(plain, weights=1, allowed=1),
        "multicast": cb.generate("loaded", groups=2),
        "energy": replace(plain, F=plain.H, e_min=1e-3),
        "wireless": small(),
    }
    beyond |= {} if scheme == "sparse-wmmse" else {"limited": replace(plain, fronthaul_capacity=3)}
    for words, instance in beyond.items():
        result = cb.solve(instance, scheme=scheme)
        assert (result.status, result.wsr) == ("declined", None)
        assert words in result.message
    assert cb.solve(cb.generate("overloaded"), scheme="rzf:regularise=false").status == "declined"


def test_sparse_wmmse_splits_two_rrhs_between_two_users():
    H = np.array([[10.0, 1.0], [1.0, 10.0]])[:, None]
    result = cb.solve(unicast(H, rrh_antennas=1, fronthaul_capacity=4), scheme="sparse-wmmse")
    assert result.wsr == pytest.approx(8)
    assert result.audit.carried[1:].tolist() == [[True, False], [False, True]]


def test_separate_feeds_strong_rrhs_that_it_can_tell_apart():
    G = 30 * np.array([[1, 0], [0.99, 0.01], [0, 0.9], [0.01, 0.01]])[:, None]
    assert worth_feeding(G, 1, np.ones(4, bool)).tolist() == [True, False, True, False]


def test_separate_chooses_without_the_access_channels():
    instance, other = (cb.generate(rrhs=20, seed=seed) for seed in (0, 1))
    chosen, again = (cb.solve(each, scheme="separate") for each in (instance, replace(instance, H=other.H)))
    assert np.array_equal(chosen.solution.U, again.solution.U)
    assert chosen.wsr > 6 * cb.solve(instance, scheme="separate:feed=all").wsr


@needs_outside
@pytest.mark.slow
def test_published_means_on_ray_traced_channels():
    draws = scipy.io.loadmat(OUTSIDE / "zhu-raytraced.mat")["H_mu_test"][:, :, None]
    instances = [unicast(H, noise_access=0.1) for H in draws]
    forced, wmmse = (np.mean([cb.solve(x, scheme=s).wsr for x in instances]) for s in ("rzf:regularise=false", "wmmse"))
    assert forced == pytest.approx(10.50980322, abs=1e-8)
    assert wmmse >= 11.889


def test_fp_reaches_the_capacity_before_it_says_converged():
    H = gaussian(np.random.default_rng(2), 1, 4, 8)
    result = cb.solve(unicast(H, p_rrh=1e4 / 8, rrh_antennas=1), scheme="fp")
    assert result.status == "converged"
    assert result.wsr == pytest.approx(54.2408, rel=2e-4)


@pytest.mark.parametrize("steps", [1, 9, 13])
def test_fp_returns_its_latest_step_at_a_limit(steps):
    instance = cb.generate("loaded")
    link = Unicast.of(Network.of(instance))
    before = beams = link.start(None)
    for step in range(1, steps + 1):
        before, beams = beams, fp._step(link, beams + max(step - 3, 0) / step * (beams - before))
    result = cb.solve(instance, scheme=f"fp:max_steps={steps}")
    assert result.status == "iteration_limit"
    assert result.wsr == pytest.approx(link.receive(beams).wsr[0] / np.log(2))


@pytest.mark.parametrize(("scheme", "share"), [("fp", 0.998), ("wmmse", 0.985)])
@pytest.mark.parametrize("seed", range(2))
def test_a_rival_that_says_converged_gains_little_by_running_on(scheme, share, seed):
    """At 40 dB, where every step is tiny."""
    instance = cb.generate("cells", rrhs=3, antennas=2, ius=3, p_rrh=1e5, seed=seed)
    ended = cb.solve(instance, scheme=f"{scheme}:max_steps=1000")
    onward = cb.solve(instance, "newton", scheme="joint:selection_steps=0", start=ended.solution)
    assert ended.status == "iteration_limit" or ended.wsr >= share * onward.wsr


def test_the_promised_gain_is_that_of_the_best_beams_on_the_tangent():
    link = Unicast.of(Network.of(cb.generate("cells", rrhs=2, antennas=2, ius=3, streams=2)))
    beams = link.start(None)
    _, pull = link.rows_and_pull(beams, heard := link.receive(beams))
    way = link.at_full_power(pull) - beams
    slope = (link.receive(beams + 1e-6 * way).wsr - link.receive(beams - 1e-6 * way).wsr) / 2e-6
    assert link.promised_gain(beams, heard) == pytest.approx(slope, rel=1e-6)


def test_sparse_wmmse_has_its_own_tau():
    instance = cb.generate("cell-free", rrhs=4, ius=5, fronthaul_capacity=6)
    usual, ours, its = (
        cb.solve(instance, scheme="sparse-wmmse", options=each).wsr for each in ({}, {"epsilon": 0.01}, {"tau": 0.01})
    )
    assert usual == ours != its
