from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

import cranbench as cb
from cranbench.problems import rates
from cranbench.problems.delivery import best_sum
from tests.support import NAMES, gaussian, known, network_case, small


def textbook_rate(channel, wanted, others, noise):
    covariance = noise * np.eye(len(channel)) + sum(channel @ x @ (channel @ x).conj().T for x in others)
    signal = channel @ wanted
    return np.log2(np.linalg.det(np.eye(signal.shape[1]) + signal.conj().T @ np.linalg.solve(covariance, signal)).real)


@pytest.mark.parametrize("name", NAMES)
def test_best_known_wsr_is_reproduced(name):
    scored = cb.audit(*network_case(name, "best"))
    assert scored.feasible
    assert scored.wsr == pytest.approx(known(name)["best_known_wsr"], abs=1e-6)


@pytest.mark.parametrize("rrhs", [3, rates.FEW + 5])
def test_rates_match_the_log_determinants(rrhs):
    rng, instance = np.random.default_rng(rrhs), small(rrhs=rrhs)
    V, U = gaussian(rng, 3, 2 * rrhs, 2), gaussian(rng, rrhs, 5, 2)
    scored = cb.audit(instance, cb.Solution(V, U))
    H, noise = instance.H, instance.noise_access
    air = [
        min(textbook_rate(h, V[0], V[1:], noise) for h in H),
        min(textbook_rate(H[k], V[1], [V[2]], noise) for k in (0, 2)),
        textbook_rate(H[1], V[2], [V[1]], noise),
    ]
    front = [textbook_rate(instance.G[n], U[n], np.delete(U, n, 0), instance.noise_fronthaul) for n in range(rrhs)]
    assert scored.air_rates == pytest.approx(air)
    assert scored.fronthaul_rates == pytest.approx(front)


@pytest.mark.parametrize(("center", "streams"), [(5, 2), (40, 1)])
def test_fronthaul_rates_of_several_slabs_and_draws(center, streams):
    rng, rrhs = np.random.default_rng(center), rates.SLAB + 3 * rates.CHUNK + 1
    G, U = gaussian(rng, 2, rrhs, 2, center), gaussian(rng, 2, rrhs, center, streams)
    U[:, 7] = 0
    found = rates.fronthaul_rates(G, U)
    for n in (0, 7, 100, rates.SLAB, rrhs - 1):
        expected = [textbook_rate(g[n], u[n], np.delete(u, n, 0), 1.0) for g, u in zip(G, U, strict=True)]
        assert found[:, n] / np.log(2) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_one_antenna_gets_what_it_would_beside_a_deaf_one(seed):
    """Its rates come from sums of powers, and those of two antennas from triangular factors."""
    rng, groups = np.random.default_rng(seed), np.array([1, 2, 1, 3])
    H = gaussian(rng, 4, 1, 6) * 10.0 ** rng.integers(-2, 7, (4, 1, 1))
    V = gaussian(rng, 4, 6, 1) * rng.choice([0, 1, 1, 1e-3], (4, 1, 1))
    V[1:, :, 0] = np.linalg.pinv(H[:, 0]).T[[0, 1, 3]] if seed % 2 else V[1:, :, 0]
    both = np.concatenate([H, 0 * H], axis=1)
    assert rates.air_rates(H, groups, V) == pytest.approx(rates.air_rates(both, groups, V), rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_delivered_rates_solve_the_programme(seed):
    rng = np.random.default_rng(seed)
    weights, air, carried, capacity = rng.random(4), 9 * rng.random(4), rng.random((4, 6)) < 0.5, 9 * rng.random(6)
    best = linprog(-weights, carried.T, capacity, bounds=[(0, most) for most in air], method="highs-ipm")
    (got,), _ = best_sum(weights, air[None], carried[None], capacity[None])
    assert weights @ got == pytest.approx(-best.fun)
    assert np.all(got @ carried <= capacity + 1e-12)


def test_any_nonzero_block_carries_data():
    instance = cb.Instance(
        H=np.ones((1, 1, 2)), groups=1, p_rrh=3, noise_access=1, rrh_antennas=1, fronthaul_capacity=[np.inf, 0.5]
    )
    V = np.array([[[0], [0]], [[3**0.5], [0]]])
    assert cb.audit(instance, cb.Solution(V)).wsr == pytest.approx(2)
    V[1, 1] = 1e-200
    scored = cb.audit(instance, cb.Solution(V))
    assert (scored.wsr, scored.air_wsr) == pytest.approx((0.5, 2))


def test_each_family_of_violation():
    instance, best = network_case("n09-mixed", "best")
    scored = cb.audit(instance, best)

    def breach(family, solution, **changes):
        result = cb.audit(replace(instance, **changes), solution)
        assert result.status == "violated"
        return result.violations[family]

    used = np.sum(np.abs(best.V.reshape(4, 9, -1)) ** 2, axis=(0, 2))
    assert breach("rrh_power", best, p_rrh=used / 1.1) == pytest.approx(0.1)
    assert breach("center_power", best, p_center=np.sum(np.abs(best.U) ** 2) / 1.2) == pytest.approx(0.2)
    assert breach("energy", best, e_min=2 * scored.harvested) == pytest.approx(0.5)
    assert breach("allowed", best, allowed=~np.eye(4, 9, 1, dtype=bool)) == 1
    assert breach("rates", replace(best, rates=scored.air_rates * [0, 0, 1.5, 0])) == pytest.approx(0.5)
    assert breach("fronthaul", replace(best, rates=scored.rates, U=best.U / 100)) > 0.1
    assert breach("rates", replace(best, rates=[-1, 0, 0, 0])) == 1
    assert cb.audit(instance, replace(best, rates=scored.rates)).feasible
