from dataclasses import replace

import numpy as np
import pytest

import cranbench as cb
from tests.support import gaussian, odd, small, unicast

SCHEMES = ["joint", "single-rrh", "separate", "fast", "search", "wmmse", "fp", "rzf", "sparse-wmmse", "brb"]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("amplitude", [0, 1e-9])
def test_a_silent_start_reaches_the_capacity_of_one_link(scheme, amplitude):
    result = cb.solve(
        unicast(np.ones((1, 1, 1)), p_rrh=15), scheme=scheme, start=cb.Solution(np.full((2, 1, 1), amplitude))
    )
    assert result.wsr == pytest.approx(4, rel=1e-3)
    assert "revived" in result.message
    assert "group 1" in result.message


@pytest.mark.parametrize("scheme", ["joint", "separate:feed=all"])
def test_a_good_v_with_a_zero_u(scheme):
    fronthaul = {"fronthaul_capacity": None, "G": np.ones((1, 1, 1)), "p_center": 7, "noise_fronthaul": 1}
    start = cb.Solution(np.array([0, 15**0.5]).reshape(2, 1, 1), np.zeros((1, 1, 1)))
    result = cb.solve(unicast(np.ones((1, 1, 1)), p_rrh=15, **fronthaul), scheme=scheme, start=start)
    assert result.wsr == pytest.approx(3, rel=1e-3)
    assert "U for 1 of 1 RRHs" in result.message


@pytest.mark.parametrize("scheme", ["joint", "wmmse", "fp"])
@pytest.mark.parametrize(
    ("H", "V"),
    [
        (np.eye(2)[:, None], [[[0], [0]], [[3], [0]], [[0], [0]]]),
        (np.eye(2)[:, None], [[[0], [0]], [[2], [0]], [[2], [0]]]),
        (np.eye(2)[None], [np.zeros((2, 2)), np.ones((2, 2))]),
    ],
    ids=["a dead service", "a beam that its user cannot hear", "a dead stream"],
)
def test_two_parallel_channels_both_come_alive(scheme, H, V):
    result = cb.solve(unicast(H, p_rrh=10), scheme=scheme, start=cb.Solution(np.array(V)))
    assert result.wsr == pytest.approx(2 * np.log2(6), rel=2e-3)
    assert "revived" in result.message


def test_a_live_start_is_left_alone():
    start = cb.Solution(0.2 * gaussian(rng := np.random.default_rng(0), 3, 8, 2), 0.2 * gaussian(rng, 4, 5, 2))
    assert "revived" not in cb.solve(small(), start=start, options={"finishing_steps": 2}).message


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 8))])
def test_no_scheme_ends_below_its_start(seed):
    instance = (
        replace(odd(seed), F=None, e_min=None)
        if seed
        else unicast(gaussian(np.random.default_rng(0), 4, 1, 3), p_rrh=100)
    )
    best = cb.solve(instance, scheme="search:effort=0.1")
    for scheme in ["joint:selection_steps=2:finishing_steps=2", "single-rrh:finishing_steps=2", "fast", "rzf", "wmmse"]:
        result = cb.solve(instance, scheme=scheme, start=best.solution)
        assert result.status == "declined" or result.wsr >= best.wsr * (1 - 1e-12)
        if scheme == "rzf" and not seed:
            assert "nothing better than the start" in result.message
