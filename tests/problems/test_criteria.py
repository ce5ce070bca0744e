"""Minimum rates, max-min and true channels: in the instance, its files and the audit."""

import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.optimize

import cranbench as cb
from cranbench.problems.audit import score_set
from cranbench.problems.estimates import estimated
from tests.support import DATA, gaussian, small, unicast

WEAK = unicast(np.diag([1, 0.1])[:, None], p_rrh=10)
POSED = small(min_rates=[0, 0.5, 1], criterion="max-min", H_true=small(1).H)


def split(first):
    """For WEAK, with so many watts for the first IU."""
    return cb.Solution(np.array([[0, 0], [first**0.5, 0], [0, (10 - first) ** 0.5]])[..., None])


class TestKeys:
    def test_the_defaults_leave_an_instance_as_it_was(self):
        assert WEAK.criterion == "wsr"
        assert WEAK.min_rates.tolist() == [0, 0, 0]
        assert WEAK.H_true is None
        assert not {"criterion", "min_rates", "H_true"} & WEAK.arrays().keys()
        assert replace(WEAK, min_rates=0, criterion="WSR").fingerprint() == WEAK.fingerprint()
        assert replace(WEAK, groups=[1, 1], weights=1, allowed=1).min_rates.tolist() == [0, 0]

    @pytest.mark.parametrize("change", [{"min_rates": 1}, {"criterion": "max-min"}, {"H_true": WEAK.H}])
    def test_each_is_part_of_the_fingerprint(self, change):
        assert replace(WEAK, **change).fingerprint() != WEAK.fingerprint()

    @pytest.mark.parametrize(
        ("given", "meant"),
        [
            (2, [0, 2, 2]),
            ("0 dB", [0, 1, 1]),
            ("-10dB", [0, np.log2(1.1), np.log2(1.1)]),
            ([1, "0 dB", "2 bit/s/Hz"], [1, 1, 2]),
            ("0, 1.5, 0dB", [0, 1.5, 1]),
        ],
    )
    def test_minima_as_rates_or_sinrs(self, given, meant):
        assert replace(WEAK, min_rates=given).min_rates == pytest.approx(meant)

    def test_one_minimum_includes_a_broadcast_that_has_a_weight(self):
        assert small(min_rates=2).min_rates.tolist() == [2, 2, 2]

    @pytest.mark.parametrize(
        ("change", "words"),
        [
            ({"min_rates": [1, 1]}, "broadcast first"),
            ({"min_rates": -1}, "negative"),
            ({"min_rates": "-3"}, "add the unit dB"),
            ({"min_rates": "3 dBm"}, "10 dB"),
            ({"min_rates": np.nan}, "NaN"),
            ({"min_rates": [1, [2, 3]]}, "ragged"),
            ({"criterion": "maxmin"}, "did you mean 'max-min'"),
            ({"criterion": 1}, "must be the text"),
            ({"criterion": "max-min", "weights": 0}, "positive weight"),
            ({"H_true": np.ones((2, 1, 3))}, "unlike 'H'"),
        ],
    )
    def test_bad_values_are_named(self, change, words):
        with pytest.raises(cb.InputError, match=words):
            replace(WEAK, **change)

    def test_features(self):
        assert WEAK.features == {"sum"}
        assert replace(WEAK, H_true=WEAK.H).features == {"sum"}
        assert POSED.features == {"broadcast", "multicast", "energy", "wireless", "mimo", "min_rates", "max-min"}
        assert "broadcast" in replace(WEAK, min_rates=[1, 0, 0]).features


class TestFiles:
    @pytest.mark.parametrize("name", ["net.npz", "net.mat"])
    def test_round_trips(self, tmp_path, name):
        cb.save_instance(tmp_path / name, POSED)
        assert cb.load_instance(tmp_path / name).fingerprint() == POSED.fingerprint()
        drawn = cb.generate_set("loaded", draws=3, ius=2, antennas=1, min_rates=1, criterion="max-min", csi_error=0.1)
        cb.save_set(tmp_path / name, drawn)
        for loaded in (cb.load_set(tmp_path / name), pickle.loads(pickle.dumps(drawn))):
            assert [each.fingerprint() for each in loaded] == [each.fingerprint() for each in drawn]

    @pytest.mark.parametrize("change", [{}, {"min_rates": 1}, {"criterion": "max-min"}, {"H_true": WEAK.H}])
    def test_only_the_new_keys_take_the_new_version(self, tmp_path, change):
        cb.save_instance(tmp_path / "one.npz", instance := replace(WEAK, **change))
        cb.save_set(tmp_path / "set.npz", cb.load_set(tmp_path / "one.npz"))
        with np.load(tmp_path / "one.npz") as one, np.load(tmp_path / "set.npz") as many:
            assert (one["format_version"], many["format_version"]) == ((3, 3) if change else (1, 2))
        assert cb.load_set(tmp_path / "set.npz")[0].fingerprint() == instance.fingerprint()

    def test_a_released_set_opens(self):
        drawn = cb.generate_set("loaded", draws=4, antennas=3, ius=2)
        assert pytest.approx(drawn.H) == cb.load_set(DATA / "store-13955cb" / "set.npz").H

    def test_keys_added_to_an_older_file_are_read(self, tmp_path):
        np.savez(
            tmp_path / "a.npz", **WEAK.arrays(), format_version=1, Criterion=b"MAX_MIN", min_rates="0 dB", h_true=WEAK.H
        )
        loaded = cb.load_instance(tmp_path / "a.npz")
        assert loaded.max_min
        assert loaded.min_rates == pytest.approx([0, 1, 1])
        assert loaded.H_true is not None

    def test_text_in_a_struct_and_in_version_73(self, tmp_path):
        scipy.io.savemat(tmp_path / "struct.mat", {"net": WEAK.arrays() | {"criterion": "max-min"}})
        (tmp_path / "73.mat").write_bytes((DATA / "matlab" / "v7-73.mat").read_bytes())
        with h5py.File(tmp_path / "73.mat", "a") as file:
            file["criterion"] = np.array([[ord(letter)] for letter in "max-min"], np.uint16)
            file["criterion"].attrs["MATLAB_class"] = np.bytes_("char")
        assert cb.load_instance(tmp_path / "struct.mat").max_min
        assert cb.load_instance(tmp_path / "73.mat").max_min

    def test_slips_are_not_silent(self, tmp_path):
        np.savez(tmp_path / "a.npz", **WEAK.arrays(), min_rate=1)
        with pytest.warns(UserWarning, match="'min_rate' is not read, and 'min_rates' is absent"):
            cb.load_instance(tmp_path / "a.npz")
        np.savez(tmp_path / "a.npz", **WEAK.arrays(), criterion=2)
        with pytest.raises(cb.InputError, match="must be text"):
            cb.load_instance(tmp_path / "a.npz")


class TestAudit:
    def test_a_shortfall_is_a_relative_violation(self):
        scored = cb.audit(replace(WEAK, min_rates=[0, 4, 0]), split(7))
        assert scored.violation == scored.violations["min_rates"] == pytest.approx(0.25)
        assert not scored.outage
        assert cb.audit(replace(WEAK, min_rates=[0, 3, 0]), split(7)).feasible

    def test_max_min_leaves_the_wsr_its_meaning(self):
        scored = cb.audit(replace(WEAK, criterion="max-min", weights=[0, 2, 0.5]), split(7))
        assert scored.utility == pytest.approx(2 * np.log2(1.03))
        assert scored.wsr == pytest.approx(6 + 0.5 * np.log2(1.03))
        assert cb.audit(WEAK, split(7)).utility == cb.audit(WEAK, split(7)).wsr

    @pytest.mark.parametrize("seed", range(40))
    def test_against_linear_programmes(self, seed):
        rng = np.random.default_rng(seed)
        weights = np.append(rng.choice([0, 1, 3], 4), 1) * rng.uniform(0.5, 1, 5)
        minima = rng.choice([0, 0.1, 0.5], 5) * rng.random(5) + 1e-3 * np.eye(5)[1]
        keys = {"groups": [1, 2, 3, 4], "weights": weights, "min_rates": minima, "F": None, "e_min": None, "p_rrh": 100}
        instance = small(seed, ius=4, wired=rng.uniform(0.2, 3, 4), criterion=["wsr", "max-min"][seed % 2], **keys)
        clusters = (rng.random((5, 4)) < 0.5) | (np.arange(4) == rng.integers(4, size=(5, 1)))
        scored = cb.audit(instance, cb.Solution(gaussian(rng, 5, 8, 2) * clusters.repeat(2, axis=1)[..., None]))

        def most(gain, slopes, floors):
            """Over the rates, and a level t that each must reach its slope's multiple of."""
            rows = np.block([[clusters.T, np.zeros((4, 1))], [-np.eye(5), slopes[:, None]]])
            bounds = [*zip(floors, scored.air_rates, strict=True), (0, None)]
            return -scipy.optimize.linprog(-gain, rows, [*instance.fronthaul_capacity, *[0] * 5], bounds=bounds).fun

        share = most(np.eye(6)[5], minima, np.zeros(5))
        assert scored.violations["min_rates"] == pytest.approx(max(1 - share, 0), abs=1e-9)
        assert np.all(scored.rates @ clusters <= instance.fronthaul_capacity + 1e-12)
        if share >= 1:
            level = most(np.eye(6)[5], weights, minima) * instance.max_min
            wsr = most(np.append(weights, 0), 0 * weights, np.maximum(minima, level * weights * (1 - 1e-12)))
            assert (scored.wsr, scored.utility) == pytest.approx((wsr, level or wsr))

    @pytest.mark.parametrize(
        ("minimum", "true_gain", "status"),
        [(2.9, 0.8, "outage"), (2.9, 1, "feasible"), (3.1, 0.8, "violated"), (3.1, 1.2, "feasible")],
    )
    def test_an_outage_is_no_violation(self, minimum, true_gain, status):
        instance = replace(WEAK, min_rates=[0, minimum, 0], H_true=WEAK.H * true_gain)
        scored = cb.audit(instance, split(7))
        assert (scored.status, scored.outage, scored.feasible) == (status, status == "outage", status != "violated")
        assert scored.wsr == pytest.approx(np.log2((1 + 7 * true_gain**2) * (1 + 0.03 * true_gain**2)))
        many = cb.InstanceSet(**instance.arrays() | {"H": instance.H[None], "H_true": instance.H_true[None]})
        assert score_set(many, {"V": split(7).V[None]})[0].to_dict() == scored.to_dict()

    def test_rates_may_be_claimed_on_the_estimate(self):
        instance = replace(WEAK, H_true=WEAK.H / 2)
        assert cb.audit(instance, replace(split(7), rates=[0, 3, 0])).feasible
        assert cb.audit(instance, replace(split(7), rates=[0, 3.3, 0])).violations["rates"] == pytest.approx(0.1)


class TestEstimates:
    @pytest.mark.parametrize("preset", ["paper", "cell-free"])
    def test_each_link_has_the_variance_that_was_asked(self, preset):
        drawn = cb.generate_set(preset, draws=20, csi_error=0.04)
        assert np.array_equal(drawn.H_true, cb.generate_set(preset, draws=20).H)
        error, gain = (
            (abs(each.reshape(20, drawn.n_ius, -1, drawn.n_rrhs, 4)) ** 2).sum(axis=(2, 4))
            for each in (drawn.H - drawn.H_true, drawn.H_true)
        )
        assert (error / gain).mean() == pytest.approx(0.04, rel=0.03)

    def test_a_sweep_scales_one_error(self):
        less, more, none = (cb.generate("loaded", csi_error=each) for each in (0.01, 0.04, 0))
        assert more.H - more.H_true == pytest.approx(2 * (less.H - less.H_true))
        assert none.fingerprint() == cb.generate("loaded").fingerprint()
        with pytest.raises(cb.InputError, match="relative variance"):
            cb.generate("loaded", csi_error=-0.1)

    def test_a_draw_gets_the_same_error_alone_and_silent_antennas_get_none(self):
        drawn = cb.generate_set("mimo", draws=3, antennas=4, ius=2)
        drawn = drawn.replace(H=drawn.H * [[1], [1], [1], [0]])
        found = estimated(drawn, 0.1)
        assert found[2].fingerprint() == estimated(drawn[2:3], 0.1).first.fingerprint()
        assert not found.H[:, :, 3].any()
        assert estimated(found, 0)[1].fingerprint() == drawn[1].fingerprint()
