"""Networks on which a scheme has ended well below what a simple construction delivers."""

import numpy as np
import pytest

import cranbench as cb
from tests.support import DATA


def case(name):
    return cb.load_instance(DATA / "hard" / f"{name}.npz")


@pytest.mark.parametrize(("name", "greedy"), [("street8", 49.81), ("street16", 78.02)])
def test_correlated_channels_get_what_greedy_zero_forcing_gets(name, greedy):
    assert cb.solve(case(name), scheme="greedy-zf").wsr == pytest.approx(greedy, abs=0.005)
    for scheme in ("fast", "search:effort=0.05"):
        assert cb.solve(case(name), "newton", scheme=scheme).wsr >= greedy


def test_a_small_site_carries_an_iu_of_its_own():
    assert cb.solve(case("pico"), scheme="fast").wsr == pytest.approx(24.5 + 7)


@pytest.mark.parametrize("scheme", ["joint", "sparse-wmmse"])
def test_reweighting_keeps_the_large_site_in_every_cluster_as_the_manual_says(scheme):
    scored = cb.solve(case("pico"), "newton", scheme=scheme).audit
    assert scored.wsr == pytest.approx(24.5)
    assert np.all(scored.carried[scored.rates > 0, 0])


@pytest.mark.parametrize("scheme", ["fast", "joint", "search:effort=0.1"])
def test_two_services_share_the_one_rrh_that_both_may_use(scheme):
    assert cb.solve(case("starved"), "newton", scheme=scheme).utility >= 0.0177
