import copy
import dataclasses

import numpy as np
import pytest

import cranbench as cb
from cranbench.problems.harvester import TABLE_I, harvested, required_input
from tests.support import small


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"H": None}, "missing key 'H'"),
        ({"p_center": None}, "missing key 'p_center'"),
        ({"e_min": None}, "missing key 'e_min'"),
        ({"F": None}, "missing key 'F'"),
        ({"G": None}, "'fronthaul_capacity'"),
        ({"fronthaul_capacity": 3}, "not both"),
        ({"H": np.ones((3, 8))}, r"'H' has shape \(3, 8\)"),
        ({"H": np.ones((3, 2, 7))}, "NM should be 8"),
        ({"H": np.full((3, 2, 8), np.nan)}, "'H' holds NaN"),
        ({"F": np.ones((2, 1, 3))}, "'F' has shape"),
        ({"p_rrh": -1}, "'p_rrh' is a power in watts"),
        ({"p_rrh": [1, 1]}, "one per RRH"),
        ({"p_rrh": np.ones((2, 2))}, "one per RRH"),
        ({"p_rrh": "high"}, "must hold numbers"),
        ({"noise_access": -94}, "in dBm, it is 3.981e-13 W"),
        ({"weights": [1, -1, 1]}, "'weights' must not be negative"),
        ({"groups": [1, 3, 3]}, "2 has no IU"),
        ({"groups": [1, 1.5, 2]}, "whole numbers"),
        ({"streams_access": 3}, "from 1 to 2"),
        ({"allowed": np.ones((4, 3))}, r"\(G\+1, N\)"),
        ({"harvester": [1, 2]}, "four numbers"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(cb.InputError, match=words):
        small(**change)


def test_an_instance_cannot_be_changed():
    channel = np.ones((3, 2, 8), complex)
    instance = small(H=channel)
    channel[:] = 5
    assert np.all(instance.H == 1)
    for each in (instance, copy.deepcopy(instance)):
        with pytest.raises(ValueError, match="read-only"):
            each.H[0] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        instance.noise_access = 1


def test_harvester_matches_the_printed_formula_and_inverts():
    most, threshold, a, b = TABLE_I
    x = np.array([0, 5e-5, 1e-3, 4e-3, 0.03, 1.0])
    edge = np.exp(-a * threshold + b)
    printed = np.maximum(most / edge * ((1 + edge) / (1 + np.exp(-a * x + b)) - 1), 0)
    table = np.array(TABLE_I)
    assert harvested(x, table) == pytest.approx(printed, rel=1e-12)
    assert required_input(printed[2:5], table) == pytest.approx(x[2:5], rel=1e-10)
    assert required_input(np.array([0, 2e-3, most]), table) == pytest.approx([0, 4.2019e-3, np.inf], rel=2e-5)


def test_a_draw_depends_on_the_seed_but_not_on_powers():
    one, swept = cb.generate(seed=3), cb.generate(seed=3, p_center="20 dBm", p_rrh=2, e_min="1 mW")
    for name in "HFG":
        assert np.array_equal(getattr(one, name), getattr(swept, name))
    assert swept.p_center == pytest.approx(0.1)
    assert not np.array_equal(one.H, cb.generate(seed=4).H)


def test_paper_channels_follow_the_stated_laws():
    instance = cb.generate(rrhs=600, seed=1)
    km = np.linalg.norm(instance.iu_positions[:, None] - instance.rrh_positions, axis=2).clip(10) / 1e3
    gain = 10 * np.log10(np.mean(np.abs(instance.H.reshape(9, 2, 600, 4)) ** 2, axis=(1, 3)))
    residual = gain + 140.7 + 36.7 * np.log10(km)
    assert abs(residual.mean()) < 0.7
    assert residual.std() == pytest.approx(8.15, abs=0.3)
    km = np.linalg.norm(instance.rrh_positions, axis=1).clip(35) / 1e3
    gain = 10 * np.log10(np.mean(np.abs(instance.G) ** 2, axis=(1, 2)))
    assert np.mean(gain + 128.1 + 37.6 * np.log10(km)) == pytest.approx(9, abs=1)
    nearest = np.linalg.norm(instance.eu_positions[:, None] - instance.rrh_positions, axis=2).min(axis=1)
    assert np.all(nearest <= 2)


def test_colocated_hall_has_all_antennas_and_the_summed_power():
    spread, joined = cb.generate("hall", rrhs=5), cb.generate("hall", rrhs=5, colocated=True)
    assert (joined.n_rrhs, joined.rrh_antennas) == (1, 20)
    assert joined.p_rrh.sum() == pytest.approx(spread.p_rrh.sum())
    assert np.array_equal(spread.eu_positions, joined.eu_positions)
