import itertools
from dataclasses import replace

import numpy as np
import pytest

import cranbench as cb
from cranbench.problems.harvester import TABLE_I, required_input
from cranbench.solvers.bounds import covariances
from cranbench.solvers.schemes.fast import Fast
from tests.support import NETWORKS, gaussian, optima, small


def tiny(seed, wireless):
    """Two single-antenna RRHs, two IUs and an EU, all with real channels."""
    rng = np.random.default_rng(seed)
    F = rng.uniform(0.5, 1, (1, 1, 2))
    fields = {
        "H": rng.normal(size=(2, 1, 2)),
        "groups": [1, 2],
        "weights": [0, 1, 1.5],
        "p_rrh": 1,
        "noise_access": 0.2,
    }
    fields |= {"F": F / F.sum() * np.sqrt(4.2019e-3 / 0.8), "e_min": 2e-3}
    if wireless:
        return cb.Instance(**fields, G=np.diag(rng.uniform(2, 4, 2))[:, None], p_center=1, noise_fronthaul=1)
    return cb.Instance(**fields, fronthaul_capacity=rng.uniform(1, 3, 2), rrh_antennas=1)


def exhaustive(instance):
    """The best WSR over a grid of signed amplitudes, whose zeros are the cluster choices."""
    a, b = (each.ravel() for each in np.meshgrid(*[np.arange(-20, 21) / 20] * 2))
    a, b = a[a * a + b * b <= 1], b[a * a + b * b <= 1]
    half = (a >= 0) & (b >= 0)
    one, two = np.array([a[half], b[half]])[:, :, None], np.array([a, b])[:, None, :]
    spare = [np.sqrt(np.maximum(1 - (each**2).sum(axis=0), 0)) for each in (one, two)]
    H, F = instance.H[:, 0].real, instance.F[0, 0].real
    rf = ((F[0] * one + F[1] * two) ** 2).sum(axis=0) + (F[0] * spare[0] + F[1] * spare[1]) ** 2
    fed = rf >= required_input(np.array(2e-3), np.array(TABLE_I))
    heard = [(h[0] * one + h[1] * two) ** 2 for h in H]
    air = [np.log2(1 + heard[k][k] / (0.2 + heard[k][1 - k])) for k in range(2)]
    options = [instance.fronthaul_capacity]
    if instance.wireless:
        gains = np.diag(instance.G[:, 0].real) ** 2
        options = [np.log2(1 + gains * [share, 1 - share]) for share in np.linspace(0, 1, 41)]
    best = 0
    for capacity in options:
        # The heavier group takes what it can; that is optimal, as each RRH's rates only add up.
        second = np.minimum(
            air[1], np.minimum(*(np.where(x[1] != 0, c, np.inf) for x, c in zip((one, two), capacity, strict=True)))
        )
        left = [
            np.where(x[0] != 0, c - second * (x[1] != 0), np.inf) for x, c in zip((one, two), capacity, strict=True)
        ]
        best = max(best, (np.minimum(air[0], np.minimum(*left)) + 1.5 * second)[fed].max())
    return best


@pytest.mark.parametrize("wireless", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_it_agrees_with_exhaustive_search(seed, wireless):
    instance = tiny(seed, wireless)
    result, grid = cb.solve(instance, "brb"), exhaustive(instance)
    assert result.status == "optimal"
    assert result.audit.feasible
    assert result.gap <= 0.01
    assert grid <= result.upper_bound
    assert result.wsr <= 1.03 * grid


@pytest.mark.parametrize(("path", "least", "most"), optima())
def test_the_bracket_overlaps_the_certified_one(path, least, most):
    instance = cb.load_instance(path)
    result = cb.solve(instance, "brb")
    assert result.status == "optimal"
    assert least / 1.01 <= result.wsr <= most
    assert least <= result.upper_bound <= 1.01 * result.wsr


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_no_scheme_beats_the_bound(seed):
    antennas, rx_antennas, wired = 1 + seed % 2, 1 + seed // 2 % 2, [None, [2.0, 5.0]][seed // 4]
    instance = small(
        seed, rrhs=2, antennas=antennas, rx_antennas=rx_antennas, wired=wired, e_min=2e-4, weights=[0.5, 1, 2]
    )
    bound = cb.solve(instance, "brb", time_limit=2).upper_bound
    schemes = ("joint:polish=true:finishing_steps=30", "single-rrh:finishing_steps=30", "separate:finishing_steps=30")
    found = [
        cb.solve(instance, "newton", scheme=scheme, seed=start).wsr
        for scheme, start in itertools.product(schemes, (1, 2))
    ]
    assert 0 < max(found) <= bound < np.inf


@pytest.mark.parametrize("fault", ["raises", "nan", "noise", "claims infeasible", "sometimes raises"])
@pytest.mark.slow
def test_the_bound_survives_a_faulty_engine(monkeypatch, fault):
    instance = tiny(1, wireless=True)
    optimum, honest, rng = cb.solve(instance, "brb:gap=0.001").wsr, covariances.run_engine, np.random.default_rng(0)

    def faulty(cost, *rest):
        if fault == "raises" or (fault == "sometimes raises" and rng.random() < 0.3):
            raise RuntimeError("engine down")
        x, z = honest(cost, *rest)
        spoil = {"nan": np.nan, "noise": rng.lognormal(0, 0.3, len(x)), "claims infeasible": 1 - cost}
        return x * spoil.get(fault, 1), z

    monkeypatch.setattr(covariances, "run_engine", faulty)
    # Without local solves the incumbent stays poor, so only the bound itself can reach the optimum.
    monkeypatch.setattr(Fast, "points", lambda *_: iter(()))
    monkeypatch.setattr(cb.backend("newton").__class__, "solve", lambda *_: cb.Answer(None, cb.Status.FAILED))
    result = cb.solve(instance, "brb", time_limit=2)
    assert result.upper_bound >= optimum
    if result.solution is None:
        assert (fault, result.status) == ("raises", "no_feasible_point")
        return
    assert result.audit.feasible
    assert result.status != "optimal" or result.wsr >= optimum / 1.01


def test_an_interruption_returns_the_bracket():
    def interrupt(step):
        if step.stage == "bounding" and not seen:
            seen.append(step)
            raise KeyboardInterrupt

    seen = []
    result = cb.solve(cb.generate("small", seed=1), "brb", progress=interrupt)
    assert result.status == "time_limit"
    assert result.audit.feasible
    assert result.upper_bound > 1.01 * result.wsr


def test_one_multi_antenna_link_is_bracketed():
    H = gaussian(np.random.default_rng(0), 1, 1, 3)
    G = np.diag([3.0, 1.0, 0.1])[None]
    instance = cb.Instance(
        H=H, groups=1, weights=[0, 1], p_rrh=1, noise_access=1e-3, G=G, p_center=2, noise_fronthaul=1
    )
    filled = np.log2((2 + 1 / 9 + 1) / 2 * np.array([9, 1])).sum()
    result = cb.solve(instance, "brb")
    assert result.status == "optimal"
    assert result.wsr <= filled <= result.upper_bound


def test_a_large_instance_is_refused(cli):
    run = cli("solve", NETWORKS / "n16-a.npz", "--solver", "brb")
    assert run.code == 2
    assert "limit is 16" in run.err


@pytest.mark.parametrize("wired", [None, 2.0])
def test_subproblem_brackets_hold_the_interior_point_optimum(wired):
    rows = cb.compare(small(wired=wired), ["ipm", "brb"], steps=3).rows
    for exact, ours in zip(rows[::2], rows[1::2], strict=True):
        assert ours.status == "converged"
        assert ours.objective - ours.bound <= 1e-4 * ours.magnitude
        assert ours.bound <= exact.objective + 1e-5
        assert exact.objective <= ours.objective + 1e-4 * ours.magnitude


@pytest.mark.slow
def test_both_constraints_bind_on_the_small_preset():
    instance = cb.generate("small", seed=3)
    bound = cb.solve(instance, "brb").upper_bound
    for easier, gap in (({"e_min": 0}, 0.05), ({"p_center": 1.0}, 0.3)):
        assert cb.solve(replace(instance, **easier), "brb", options={"gap": gap}).wsr > bound


@pytest.mark.parametrize("solver", ["alg1-accel", "ipm"])
def test_single_rrh_keeps_to_each_users_strongest(solver):
    instance = small(3, p_rrh=1)
    strongest = (np.abs(instance.H.reshape(3, 2, 4, 2)) ** 2).sum(axis=(1, 3)).argmax(axis=1)
    result = cb.solve(instance, solver, scheme="single-rrh:finishing_steps=5:selection_steps=5")
    assert result.audit.feasible
    assert result.wsr > 1
    for group in (1, 2):
        assert set(np.flatnonzero(result.audit.carried[group])) <= set(strongest[instance.groups == group])


@pytest.mark.parametrize("solver", ["alg1-accel", "newton", "ipm"])
def test_separate_finds_the_max_min_fronthaul(solver):
    instance = tiny(0, wireless=True)
    common = np.log2(1 + 1 / np.sum(np.diag(instance.G[:, 0].real) ** -2.0))
    result = cb.solve(instance, solver, scheme="separate:feed=all")
    assert result.audit.feasible
    assert result.audit.fronthaul_rates == pytest.approx([common] * 2, rel=0.01)
