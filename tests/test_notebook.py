"""From arrays and tensors in memory to results that print in a few lines."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest

import cranbench as cb
from cranbench.problems.notices import InputWarning
from tests import cell_free
from tests.support import gaussian, unicast

H = gaussian(np.random.default_rng(0), 6, 2, 4)
W = H.conj() * 10**0.5 / np.linalg.norm(H, axis=(1, 2), keepdims=True)
NETWORK = {"axes": "draw,user,tx", "receive": "Hw", "groups": "each", "p_rrh": "10 W", "noise": 1}


@dataclass(frozen=True)
class Tensor:
    """Refuses NumPy where PyTorch's does."""

    values: np.ndarray
    requires_grad: bool = True
    on_gpu: bool = True
    lazily_conjugated: bool = True
    dtype: str = "torch.complex128"

    def detach(self):
        return replace(self, requires_grad=False)

    def cpu(self):
        return replace(self, on_gpu=False)

    def resolve_conj(self):
        return replace(self, lazily_conjugated=False)

    def resolve_neg(self):
        return self

    def __array__(self, dtype=None, copy=None):
        if self.requires_grad or self.on_gpu or self.lazily_conjugated:
            raise RuntimeError("Can't call numpy() on this Tensor")
        return self.values


@pytest.fixture
def instances():
    return cb.import_channels(H, **NETWORK)


def test_it_makes_the_set_that_the_command_makes(cli):
    h = gaussian(np.random.default_rng(1), 3, 4, 6)
    np.savez("h.npz", h=h, true=2 * h)
    words = {"groups": "1,1,2,3", "p_rrh": "1W,2W", "serving": "1,1+2,2", "weights": "1,2,3", "min_rates": "0.1"}
    words |= {"axes": "draw,user,tx", "receive": "hHw", "noise": "0.5W", "rrh_antennas": "3", "h_true": "true"}
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in words.items()]
    assert cli("import", "h.npz", "--var", "h", *flags, "--out", "set.npz").code == 0
    values = {"groups": [1, 1, 2, 3], "p_rrh": np.array([1, 2]), "weights": np.arange(1, 4), "min_rates": 0.1}
    values |= {"axes": ["draw", "user", "tx"], "noise": 0.5, "rrh_antennas": 3, "h_true": 2 * h}
    for serving in ("1,1+2,2", [1, [1, 2], 2], np.array([[1, 0], [1, 1], [0, 1]])):
        made = cb.import_channels(h, **words | values | {"serving": serving})
        np.testing.assert_equal(made.arrays(), cb.load_set("set.npz").arrays())


def test_the_array_stays_its_owners():
    h = H.copy()
    instances = cb.import_channels(h, **NETWORK | {"receive": "hHw"})
    assert np.array_equal(h, H)
    h[:] = 0
    assert np.array_equal(instances.H[:, :, 0], H.conj())


def test_a_tensor_with_gradients_does_wherever_an_array_does(instances):
    assert np.array_equal(cb.import_channels(Tensor(H), **NETWORK).H, instances.H)
    assert np.array_equal(instances.replace(H=Tensor(instances.H)).H, instances.H)
    V = cb.import_precoders(Tensor(W), instances, axes="draw,user,tx").V
    expected = cb.audit_set(instances, V).wsr
    assert np.array_equal(cb.audit_set(instances, Tensor(V)).wsr, expected)
    assert cb.audit(instances[0], cb.Solution(Tensor(V[0]))).wsr == pytest.approx(expected[0])

    def solve_batch(batch):
        return Tensor(V)

    assert np.array_equal(cb.solve_set(instances, solve_batch).wsr, expected)


def test_studies_bounds_and_solves_take_sets_and_precoders(instances, tmp_path):
    precoders = cb.import_precoders(W, instances, axes="draw,user,tx", name="my net")
    matched, bounds = cb.solve_set(instances, "mrt"), cb.bound(instances)
    assert np.array_equal(cb.solve_set(instances, "wmmse").V, cb.solve_set(instances, scheme="wmmse").V)
    assert bounds.upper_bound.tolist() == [cb.bound(each).upper_bound for each in instances]
    own = cb.solve_set(instances, precoders).wsr
    assert np.array_equal(own, cb.audit_set(instances, precoders).wsr)
    frame = cb.run_study(instances, tmp_path, overrides={"schemes": ["mrt", precoders]})
    assert frame.query("method == 'my net'")["wsr"].tolist() == pytest.approx(own)
    assert frame.query("method == 'mrt'")["wsr"].tolist() == pytest.approx(matched.wsr)
    assert cb.figure(tmp_path, "cdf")._repr_png_().startswith(b"\x89PNG")

    weaker = cb.import_precoders(0.8 * W, instances, axes="draw,user,tx", name="my net")
    again = cb.run_study(instances, tmp_path, overrides={"schemes": ["mrt", weaker]})
    assert again.query("method == 'my net'")["power"].tolist() == pytest.approx([6.4] * 6)
    assert again.query("method == 'mrt'")["seconds"].equals(frame.query("method == 'mrt'")["seconds"])


def test_precoders_for_a_whole_setup_and_scaled_by_setup():
    h, v, _ = cell_free.drawn(setups=2, draws=3)
    instances = cell_free.imported(h, budget="average")
    scaled = cb.import_precoders(2 * v, instances, axes=cell_free.AXES, scale=True)
    assert pytest.approx(cb.import_precoders(v, instances, axes=cell_free.AXES).V) == scaled.V
    wideband = cb.import_precoders(9 * v[:, 0], instances, axes="setup,user,rrh,tx", scale=True).V
    assert np.array_equal(wideband, wideband[[0, 0, 0, 3, 3, 3]])


def test_results_have_frames_and_print_in_a_few_lines():
    instances = cell_free.imported(cell_free.drawn(setups=3, draws=4)[0])
    found, one = cb.solve_set(instances, "mmse"), cb.solve(instances[0], "wmmse", bound=True)
    comparison = cb.compare(instances[0], ["newton", "alg1-accel"], steps=2)
    sizes = {found: 12, found.audit: 12, cb.bound(instances[:4]): 4, one: len(one.trace), one.audit: 5, comparison: 4}
    for result, rows in [*sizes.items(), (cb.bound(instances[0]), 1)]:
        assert len(result.to_frame()) == rows
        assert len(repr(result)) < 240
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    frame = found.to_frame()
    assert frame["setup"].tolist() == [1] * 4 + [2] * 4 + [3] * 4
    assert np.array_equal(frame["wsr"], found.wsr)
    assert repr(found) == f"SetResult(mmse; 12 draws: 12 converged; mean wsr={found.wsr.mean():.6g})"
    assert one.audit.to_frame()["rate"].sum() == pytest.approx(one.wsr)


def test_an_audit_of_overspent_beams_keeps_its_values_and_says_so(instances):
    V = cb.import_precoders(W, instances, axes="draw,user,tx").V * 1.02**0.5
    with pytest.warns(InputWarning, match="6 of 6 draws break rrh_power by up to 2%"):
        scored = cb.audit_set(instances, V)
    assert scored.wsr == pytest.approx(cb.audit_set(instances.replace(p_rrh=11), V).wsr)
    assert "6 of 6 draws break rrh_power by up to 2%" in repr(scored)
    assert "violated: rrh_power by 2%" in repr(scored[0])


def test_a_broadcast_that_nobody_asked_for_is_shown(tmp_path):
    keys = unicast(H[0, :, None]).arrays() | {"H": H[:, :, None]}
    del keys["weights"]
    np.savez(tmp_path / "set.npz", **keys)
    for made in (lambda: cb.InstanceSet(**keys), lambda: cb.load_set(tmp_path / "set.npz")):
        with pytest.warns(InputWarning, match=r"also a broadcast.*\[0, 1, 1\]"):
            instances = made()
        assert instances.weights.tolist() == [1, 1, 1]
        assert "broadcast" in repr(instances)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda _: cb.import_channels(H, **NETWORK, stream=1), "did you mean 'streams'"),
        (lambda _: cb.import_channels(H, **NETWORK, rrh_antennas=3), "rrh_antennas 3 does not fit"),
        (lambda _: cb.import_channels(H, **NETWORK | {"groups": None}), "groups must say who shares"),
        (lambda _: cb.import_channels(H, **NETWORK | {"noise": -94}), "if that is in dBm"),
        (lambda _: cb.import_channels("h.npy", **NETWORK), "load the file first"),
        (lambda _: cb.import_channels([H[0], H[1, :1]], **NETWORK), "must have one size"),
        (lambda each: cb.import_precoders(each, W, axes="draw,user,tx"), "and then their set"),
        (lambda each: cb.import_precoders(W[:5], each, axes="draw,user,tx"), "the set has 6"),
        (lambda _: cb.run_study(H, "out"), "`import_channels` makes a set"),
        (lambda each: cb.run_study(each, "out", overrides={"schemes": [W]}), "`import_precoders"),
        (lambda _: cb.bound(H), "takes an Instance or an InstanceSet"),
        (lambda each: cb.audit(each[0], W[0]), r"takes a Solution\(V, U\)"),
        (lambda each: cb.compare(each, ["newton"]), "one Instance"),
        (lambda each: cb.subproblem(each, 0), "one Instance"),
    ],
)
def test_a_slip_says_what_to_write(cli, instances, call, words):
    with pytest.raises(cb.InputError, match=words):
        call(instances)
