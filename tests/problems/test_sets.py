import os
import pickle
from dataclasses import dataclass, replace

import h5py
import numpy as np
import pytest
import scipy.io

import cranbench as cb
from cranbench.problems import files, formats, sets
from cranbench.problems.audit import with_claim, with_own_claim
from tests.support import gaussian, odd, small, unicast

SHARED = {"groups": [1, 2], "weights": [0, 1, 1], "p_rrh": 6, "noise_access": 1, "fronthaul_capacity": np.inf}


def redrawn(instance, draws, seed=0):
    """A set of its network, with other fading."""
    rng, channels = np.random.default_rng(seed), sets.InstanceSet.of(instance).drawn
    drawn = {key: values * gaussian(rng, draws, *values.shape[1:]) for key, values in channels.items()}
    return cb.InstanceSet(**instance.arrays() | drawn)


def by_the_book(instance, V):
    """Each group's rate from the determinants of its IUs' covariances."""
    rates = np.full(len(V), np.inf)
    for H, group in zip(instance.H / np.sqrt(instance.noise_access), instance.groups, strict=True):
        heard = [H @ beams @ (H @ beams).conj().T for beams in V]
        everything = np.eye(len(H)) + sum(heard[1:])
        ratio = np.linalg.det(everything) / np.linalg.det(everything - heard[group])
        rates[group] = min(rates[group], np.log2(ratio.real))
    return rates[1:]


@pytest.mark.parametrize("rx_antennas", [1, 2])
@pytest.mark.filterwarnings("ignore:audit_set")
def test_the_rates_of_a_batch_are_those_of_the_formula(rx_antennas):
    instances = redrawn(small(rx_antennas=rx_antennas, wired=np.inf), 5)
    V = 0.2 * gaussian(np.random.default_rng(1), 5, 3, 8, rx_antennas)
    expected = [by_the_book(instance, beams) for instance, beams in zip(instances, V, strict=True)]
    assert cb.audit_set(instances, V).air_rates[:, 1:] == pytest.approx(np.array(expected))


@pytest.mark.parametrize("seed", [*range(25), "many RRHs"])
@pytest.mark.filterwarnings("ignore:audit_set")
def test_no_draws_audit_depends_on_the_others(seed, monkeypatch):
    monkeypatch.setattr("cranbench.problems.audit.SLICE_BYTES", 2**12)
    instance = small(rrhs=70) if seed == "many RRHs" else odd(seed)
    instances, rng = redrawn(instance, 4), np.random.default_rng(0)
    shapes = sets.beam_shapes(instance)
    beams = {key: gaussian(rng, 4, *shape) * (rng.random((4, shape[0], 1, 1)) < 0.7) for key, shape in shapes.items()}
    beams["V"] *= 0.3 * np.sqrt(instance.p_rrh.min())
    together = cb.audit_set(instances, **beams)
    for draw, alone in enumerate(instances):
        expected = cb.audit(alone, cb.Solution(**{key: values[draw] for key, values in beams.items()})).to_dict()
        for key, value in together[draw].to_dict().items():
            assert value == (expected[key] if key in ("status", "clusters") else pytest.approx(expected[key], abs=1e-9))
        own = with_own_claim(together[draw])
        assert own.violations == pytest.approx(with_claim(together[draw], own.rates).violations)
        assert together.feasible[draw] == (expected["status"] == "feasible")


@pytest.mark.filterwarnings("ignore:audit_set")
def test_a_draw_that_overspends_or_is_no_number_is_violated_alone():
    instances = cb.InstanceSet(H=np.tile(np.eye(2)[:, None], (4, 1, 1, 1)), rrh_antennas=2, **SHARED)
    V = np.tile(np.sqrt(3) * np.eye(3, 2, -1), (4, 1, 1)).astype(np.complex64)
    V[1] *= 1.01
    V[2, 1, 0] = np.nan
    scored = cb.audit_set(instances, V)
    assert scored.feasible.tolist() == [True, False, False, True]
    assert scored.wsr[[0, 3]] == pytest.approx(4)
    assert scored.violation[1:3] == pytest.approx([0.0201, np.inf], rel=1e-4)
    with pytest.raises(cb.InputError, match=r"has shape \(3, 3, 2\).*\(4, 3, 2, 1\)"):
        cb.audit_set(instances, V[:3])


def test_a_set_is_a_sequence_of_instances():
    instances = cb.generate_set("paper", draws=3, seed=5, rrhs=2)
    assert [each.fingerprint() for each in instances] == [cb.generate(rrhs=2, seed=s).fingerprint() for s in (5, 6, 7)]
    assert instances[1:][0].fingerprint() == instances[-2].fingerprint()
    assert len(instances[np.array([0, 2])]) == 2
    assert instances.replace(p_rrh=7)[2].fingerprint() == replace(instances[2], p_rrh=7).fingerprint()
    assert np.array_equal(instances.replace(H=2 * instances.H)[1].H, 2 * instances[1].H)
    again = pickle.loads(pickle.dumps(instances))
    assert np.array_equal(again.G, instances.G)
    assert again.n_rrhs == 2
    assert not again.H.flags.writeable
    with pytest.raises(IndexError):
        instances[3]
    for function in (cb.solve, lambda each: cb.audit(each, None), lambda each: cb.save_instance("x.npz", each)):
        with pytest.raises(cb.InputError, match="_set`"):
            function(instances)


def test_a_users_subclass_of_instance_is_still_checked():
    @dataclass(frozen=True, eq=False, kw_only=True)
    class Named(cb.Instance):
        name: str = ""

    assert Named(H=np.ones((2, 1, 3)), rrh_antennas=3, name="mine", **SHARED).p_rrh.tolist() == [6.0]


def test_an_instance_holds_exact_types():
    instance = small(
        noise_access=np.float32([[1]]), streams_access=[2.0], groups=[[0.0], [1], [0]], p_center=np.int8(4)
    )
    kinds = [type(getattr(instance, key)) for key in ("noise_access", "streams_access", "rrh_antennas", "p_center")]
    assert kinds == [float, int, int, float]
    assert instance.groups.dtype == np.int64
    assert instance.allowed.dtype == bool


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("sliced", [False, True])
def test_a_set_comes_back_from_its_file(tmp_path, monkeypatch, suffix, sliced):
    monkeypatch.setattr(formats, "WHOLE", 0 if sliced else formats.WHOLE)
    monkeypatch.setattr(sets, "BATCH_DRAWS", 2)
    cb.save_set(path := tmp_path / f"set{suffix}", instances := cb.generate_set("paper", draws=5, rrhs=2))
    again = cb.load_set(path)
    assert all(np.array_equal(again.arrays()[key], values) for key, values in instances.arrays().items())
    assert [each.fingerprint() for each in cb.load_set(path, slice(3, None))] == [
        instances[d].fingerprint() for d in (3, 4)
    ]
    with pytest.raises(cb.InputError, match="a set of 5 draws"):
        cb.load_instance(path)


@pytest.mark.parametrize("how", ["compressed", "by columns", "v7.3"])
def test_other_peoples_layouts_are_read_in_slices_or_whole(tmp_path, monkeypatch, how):
    monkeypatch.setattr(formats, "WHOLE", 0)
    H, path = gaussian(np.random.default_rng(0), 5, 2, 1, 3).astype(np.complex64), tmp_path / "set.npz"
    keys = SHARED | {"rrh_antennas": 3, "H": np.asfortranarray(H)}
    if how == "v7.3":
        with h5py.File(path, "w", userblock_size=512) as file:
            for key, value in keys.items():
                parts = np.atleast_2d(value).T.copy()
                file[key] = parts.view([("real", "<f4"), ("imag", "<f4")]) if key == "H" else parts
                file[key].attrs["MATLAB_class"] = np.bytes_("double")
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3".ljust(124) + b"\x00\x02IM")
    else:
        (np.savez_compressed if how == "compressed" else np.savez)(path, **keys)
    assert np.array_equal(cb.load_set(path, slice(1, 4)).H, H[1:4])


def test_the_axes_that_matlab_drops_do_not_hide_a_set_or_make_one(tmp_path):
    H, path = np.arange(1.0, 5).reshape(2, 2), tmp_path / "a.mat"
    scipy.io.savemat(path, SHARED | {"H": H, "rrh_antennas": 1, "draws": 2, "format_version": 2})
    assert cb.load_set(path).H.shape == (2, 2, 1, 1)
    scipy.io.savemat(path, SHARED | {"H": H[:1], "rrh_antennas": 1, "draws": 1})
    assert cb.load_set(path).H.shape == (1, 2, 1, 1)
    for draws in (2, 100):
        scipy.io.savemat(path, SHARED | {"H": H, "rrh_antennas": 1, "draws": draws})
        assert cb.load_instance(path).H.shape == (2, 2, 1)


def test_an_array_that_all_draws_share_has_one():
    keys = small().arrays()
    drawn = {"H": np.stack([keys["H"]] * 3), "F": keys["F"][None], "G": keys["G"][None]}
    assert cb.InstanceSet(**keys | drawn)[2].fingerprint() == small().fingerprint()
    with pytest.raises(cb.InputError, match=r"'G' has shape \(4, 2, 5\); in a set it is \(draws, N, M, L\), with 3"):
        cb.InstanceSet(**keys | drawn | {"G": keys["G"]})


def test_bad_values_are_placed_from_1(tmp_path):
    H = np.ones((9, 2, 1, 3))
    H[6, 1, 0, 2] = np.inf
    np.savez(tmp_path / "set.npz", H=H, rrh_antennas=3, **SHARED)
    with pytest.raises(cb.InputError, match=r"set\.npz: 'H' holds an infinite value at draw 7, IU 2, .* antenna 3"):
        cb.load_set(tmp_path / "set.npz", slice(4, 9))
    with pytest.raises(cb.InputError, match="at IU 2, receive antenna 1, transmit antenna 3, counting from 1"):
        unicast(H[6])
    with pytest.raises(cb.InputError, match=r"'weights' holds NaN at entry \(3\)"):
        unicast(H[0], weights=[0, 1, np.nan])


def test_a_damaged_or_changed_is_not_read_in_slices(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "WHOLE", 0)
    cb.save_set(path := tmp_path / "set.npz", cb.generate_set("loaded", draws=9))
    opened, content = files.open_instances(path), bytearray(path.read_bytes())
    content[-5000] ^= 1
    path.write_bytes(content)
    os.utime(path, (0, 0))
    with pytest.raises(cb.InputError, match="has changed"):
        opened.read(slice(0, 1))
    with pytest.raises(cb.InputError, match="damaged"):
        cb.load_set(path, slice(0, 1))
