"""Least power, energy efficiency and proportional fairness: in the instance, its files and the audit."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cranbench as cb
from cranbench.problems import delivery
from cranbench.problems.criteria import CRITERIA
from tests.support import gaussian, small, unicast

PAIR = unicast(np.eye(2)[:, None], p_rrh=10, weights=[0, 1, 3])
SPLIT = cb.Solution(np.sqrt([[0, 0], [1, 0], [0, 7]])[..., None])
"""It delivers 1 and 3 bit/s/Hz, with 8 W."""
POSED = {
    "power": {"min_rates": 0.5},
    "efficiency": {"circuit_power": 4, "amplifier_efficiency": 0.5},
    "proportional": {},
}


@pytest.mark.parametrize(
    ("criterion", "value"), [("power", 8), ("efficiency", 10 / (16 + 4)), ("proportional", 27**0.25)]
)
def test_the_value_by_hand(criterion, value):
    scored = cb.audit(replace(PAIR, criterion=criterion, **POSED[criterion]), SPLIT)
    assert (scored.utility, scored.power, scored.wsr) == pytest.approx((value, 8, 10))


def test_the_power_includes_the_centres():
    instance, rng = small(), np.random.default_rng(0)
    V, U = gaussian(rng, 3, 8, 2), gaussian(rng, 4, 5, 2)
    expected = np.linalg.norm(V) ** 2 + np.linalg.norm(U) ** 2
    assert cb.audit(instance, cb.Solution(V, U)).power == pytest.approx(expected)


def test_a_shared_fronthaul_is_split_by_the_weights():
    scored = cb.audit(replace(PAIR, criterion="proportional", fronthaul_capacity=2), SPLIT)
    assert scored.rates == pytest.approx([0, 0.5, 1.5], abs=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_the_best_product_is_that_of_a_cone_solver(seed):
    rng = np.random.default_rng(seed)
    services, rrhs = rng.integers(2, 7, 2)
    weights, air = rng.uniform(0.2, 2, services), 10 ** rng.uniform(-1, 1, services)
    carried, capacity = rng.random((services, rrhs)) < 0.6, 10 ** rng.uniform(-0.5, 1, rrhs)
    floors = (seed % 2) * np.minimum(air, capacity.min() / services) * rng.random(services)
    (found,), _ = delivery.best_product(weights, air[None], carried[None], capacity[None], floors[None])
    rates = cp.Variable(services)
    limits = [rates >= floors, rates <= air, rates @ (1.0 * carried) <= capacity]
    best = cp.Problem(cp.Maximize(weights @ cp.log(rates)), limits).solve(solver="CLARABEL")
    assert weights @ np.log(found) == pytest.approx(best, abs=1e-6)
    assert np.all((floors <= found) & (found <= air))
    assert np.all(found @ carried <= capacity)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"criterion": "power"}, "needs 'min_rates' or an energy demand"),
        ({"criterion": "efficiency"}, "circuit_power"),
        ({"criterion": "efficiency", "circuit_power": -1}, "circuit_power"),
        ({"criterion": "efficiency", "circuit_power": 1, "amplifier_efficiency": 35}, "amplifier_efficiency"),
        ({"criterion": "proportional", "weights": 0}, "positive weight"),
        ({"criterion": "eficiency"}, "did you mean 'efficiency'"),
    ],
)
def test_what_makes_no_sense_is_refused(keys, cause):
    with pytest.raises(cb.InputError, match=cause):
        replace(PAIR, **keys)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("criterion", POSED)
def test_files_keep_them(tmp_path, criterion, suffix):
    instance = replace(PAIR, criterion=criterion, **POSED[criterion])
    instances = cb.InstanceSet(**instance.arrays() | {"H": np.array([instance.H, 2 * instance.H])})
    cb.save_instance(tmp_path / f"one{suffix}", instance)
    cb.save_set(tmp_path / f"many{suffix}", instances)
    assert cb.load_instance(tmp_path / f"one{suffix}").objective == instance.objective
    assert cb.load_set(tmp_path / f"many{suffix}")[0].fingerprint() == instance.fingerprint()
    if suffix == ".npz":
        assert [np.load(tmp_path / name)["format_version"] for name in ("one.npz", "many.npz")] == [4, 4]


def test_each_criterion_is_another_problem():
    keys = {"min_rates": 0.5, "circuit_power": 1}
    assert len({replace(PAIR, criterion=name, **keys).fingerprint() for name in CRITERIA}) == len(CRITERIA)
