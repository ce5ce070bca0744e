"""Channels and precoders as people lay them out, and files that only look like them."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import cranbench as cb
from tests.support import gaussian, unicast

POWERS = ["--receive", "Hw", "--p-rrh", "10W", "--noise", "1W", "--out", "o.npz"]
FLAGS = ["--groups", "each", *POWERS]


def fading(*shape):
    return gaussian(np.random.default_rng(shape), *shape)


def imported(cli, *arguments):
    done = cli("import", *arguments)
    assert done.code == 0, done.err
    return cb.load_set("o.npz")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"version https://git-lfs.github.com/spec/v1\noid sha256:{'ab' * 32}\nsize 5000000\n", "`git lfs pull`"),
        ("/annex/objects/SHA256E-s500--ab.mat\n", "`git annex get`"),
        ("\n<!DOCTYPE html>\n<html>\n404\n</html>", "this is a web page"),
    ],
)
def test_a_stand_in_for_the_file_is_named(cli, text, words):
    Path("h.mat").write_text(text)
    for arguments in (["import", "h.mat", "--axes", "tx,user,draw", *FLAGS], ["solve", "h.mat"], ["run", "h.mat"]):
        done = cli(*arguments)
        assert done.code == 2
        assert words in done.err


def test_matlab_version_4(cli):
    h, sparse = fading(3, 4), scipy.sparse.csc_matrix([[0, 2.0], [1, 0], [0, 0]])
    scipy.io.savemat("v4.mat", {"note": "text", "s": sparse, "h": h}, format="4")
    assert np.array_equal(imported(cli, "v4.mat", "--var", "h", "--axes", "user,tx", *FLAGS).H[0, :, 0], h)
    assert imported(cli, "v4.mat", "--var", "s", "--axes", "tx,user", "--gains", "amplitude", *FLAGS).H.sum() == 3
    Path("cut.mat").write_bytes(Path("v4.mat").read_bytes()[:-9])
    assert "truncated" in cli("import", "cut.mat", "--var", "h", "--axes", "user,tx", *FLAGS).err


@pytest.mark.parametrize("matrix", [np.array([[0, 2 + 1j, 0], [3, 0, 0]]), np.array([[0, 2.0, 0], [-3, 0, 0]])])
def test_a_sparse_variable_of_version_7_3(cli, matrix):
    sparse = scipy.sparse.csc_matrix(matrix)
    with h5py.File("h.mat", "w", userblock_size=512) as file:
        group = file.create_group("h")
        group.attrs.update(MATLAB_class=b"double", MATLAB_sparse=np.uint64(2))
        pairs = [("real", float), ("imag", float)]
        group["data"] = sparse.data.view(pairs) if np.iscomplexobj(matrix) else sparse.data
        group["ir"], group["jc"] = sparse.indices.astype(np.uint64), sparse.indptr.astype(np.uint64)
    with open("h.mat", "r+b") as file:
        file.write(b"MATLAB 7.3".ljust(124) + b"\x00\x02IM")
    assert np.array_equal(imported(cli, "h.mat", "--axes", "user,tx", *FLAGS).H[0, :, 0], matrix)


def test_an_axis_of_groups(cli):
    h = fading(6, 2, 3)
    np.save("h.npy", h)
    instance = imported(cli, "h.npy", "--axes", "tx,group,user", *POWERS)[0]
    assert instance.groups.tolist() == [1, 1, 1, 2, 2, 2]
    assert np.array_equal(instance.H[4, 0], h[:, 1, 1])
    assert imported(cli, "h.npy", "--axes", "tx,group,user", "--users", "6,1", *POWERS).groups.tolist() == [2, 1]


def test_groups_of_unlike_sizes_in_a_cell_array(cli):
    cells = np.empty(2, object)
    cells[:] = fading(4, 1), fading(4, 3)
    scipy.io.savemat("h.mat", {"h": cells})
    instance = imported(cli, "h.mat", "--axes", "group,tx,user", *POWERS)[0]
    assert instance.groups.tolist() == [1, 2, 2, 2]
    assert np.array_equal(instance.H[1:, 0], cells[1].T)


def test_rrhs_of_unlike_sizes_and_their_precoders(cli):
    h = fading(3, 6)
    np.savez("h.npz", h=h, h1=h[:, :2], h2=h[:, 2:], w=0.1 * h.conj())
    by_rrh = imported(cli, "h.npz", "--var", "h*", "--axes", "rrh,user,tx", *FLAGS)[0]
    instance = imported(cli, "h.npz", "--var", "h", "--axes", "user,tx", "--rrh-antennas", "2,4", *FLAGS)[0]
    assert instance.fingerprint() == by_rrh.fingerprint()
    assert np.array_equal(instance.H[:, 0], np.insert(h, [2, 2], 0, axis=1))
    assert cli("import", "h.npz", "--var", "w", "--axes", "user,tx", "--for", "o.npz", "--out", "w.npz").code == 0
    powers = np.abs(h @ h.conj().T / 10) ** 2
    expected = np.log2((1 + powers.sum(axis=1)) / (1 + powers.sum(axis=1) - powers.diagonal()))
    assert cli("audit", "o.npz", "w.npz", "--json").json["rates"][1:] == pytest.approx(expected)
    flags = ["--var", "h", "--axes", "user,tx", "--rrh-antennas", "2,4", "--csi-error", "0.1"]
    assert not imported(cli, "h.npz", *flags, *FLAGS).H[..., 2:4].any()


@pytest.mark.parametrize("name", ["h*", "h1,h2,h10"])
def test_a_variable_for_each_user(cli, name):
    users = {"h10": fading(4, 10), "h1": 2 * fading(4, 10), "h2": 3 * fading(4, 10), "h_old": np.ones(3)}
    scipy.io.savemat("h.mat", users)
    assert "--var 'h*' --axes AXIS3,AXIS4,AXIS10" in cli("import", "h.mat").out
    instances = imported(cli, "h.mat", "--var", name, "--axes", "user,tx,draw", *FLAGS)
    assert np.array_equal(instances.H[7, :, 0], [users[key][:, 7] for key in ("h1", "h2", "h10")])


def test_two_complex_variables_are_two_users_even_of_unlike_sizes(cli):
    scipy.io.savemat("h.mat", {"near": fading(1, 4), "far": fading(2, 4)})
    H = imported(cli, "h.mat", "--var", "near,far", "--axes", "user,rx,tx", *FLAGS).H[0]
    assert np.array_equal(H, [[fading(1, 4)[0], np.zeros(4)], fading(2, 4)])


@pytest.mark.parametrize("axes", ["draw,user,tx", "user,tx"])
@pytest.mark.parametrize("suffix", ["mat", "npy"])
def test_a_folder_is_read_in_numeric_order(cli, axes, suffix):
    Path("draws").mkdir()
    Path("draws/README.txt").write_text("Three draws")
    for number in (1, 2, 10):
        h = number * fading(2, 4)
        np.save(f"draws/h-{number}.npy", h) if suffix == "npy" else scipy.io.savemat(f"draws/h-{number}.mat", {"h": h})
    H = imported(cli, "draws", "--axes", axes, *FLAGS).H[:, :, 0]
    assert np.array_equal(H, [number * fading(2, 4) for number in (1, 2, 10)])
    Path(f"draws/h-3.{suffix}").write_bytes(b"")
    assert f"h-3.{suffix}: the file is empty" in cli("import", "draws", "--axes", axes, *FLAGS).err


def test_each_precoder_goes_to_its_serving_rrh(cli):
    np.save("h.npy", fading(3, 3, 2))
    np.save("w.npy", np.arange(1, 7).reshape(3, 2) / 3 + 0j)
    imported(cli, "h.npy", "--axes", "user,rrh,tx", "--serving", "2,1,3", *FLAGS)
    assert cli("import", "w.npy", "--axes", "user,tx", "--for", "o.npz", "--out", "w.npz").code == 0
    expected = [[0] * 6, [0, 0, 1, 2, 0, 0], [3, 4, 0, 0, 0, 0], [0, 0, 0, 0, 5, 6]]
    assert 3 * np.load("w.npz")["V"][..., 0] == pytest.approx(np.array(expected))


def test_half_precision_overspends_until_it_is_scaled(cli):
    h = fading(40, 4, 4)
    np.save("h.npy", h)
    w = h.conj() * 10**0.5 / np.linalg.norm(h, axis=(1, 2), keepdims=True)
    half = np.stack([w.real, w.imag], -1).astype(np.float16)
    np.save("w.npy", half)
    watts = (half.astype(float) ** 2).sum(axis=(1, 2, 3))
    instances = imported(cli, "h.npy", "--axes", "draw,user,tx", *FLAGS)
    flags = ["import", "w.npy", "--for", "o.npz", "--axes", "draw,user,tx,complex", "--out", "a.npz"]
    warning = cli(*flags).err
    assert f"{np.sum(watts > 10.00001)} of 40 draws overspend" in warning
    assert "--scale" in warning
    assert cli(*flags, "--scale").err == ""
    assert cb.audit_set(instances, np.load("a.npz")["V"]).power == pytest.approx(np.minimum(watts, 10), rel=1e-6)


def test_a_faint_block_that_loads_a_fronthaul_is_pointed_out(cli):
    cb.save_instance("net.npz", unicast(np.array([[[1e3, 1.0]]]), rrh_antennas=1, fronthaul_capacity=[24.5, 7]))
    np.savez("beams.npz", V=np.array([[0, 0], [1, 1e-9]])[..., None])
    done = cli("audit", "net.npz", "beams.npz", "--json")
    assert done.json["wsr"] == pytest.approx(7)
    assert "a block of 1e-18 W, for group 1 at RRH 2, loads that RRH's fronthaul" in done.err
    assert "the WSR is 19.93" in done.err
    flags = ["--for", "net.npz", "--axes", "service,tx,stream", "--out", "a.npz"]
    assert "the WSR is 19.93" in cli("import", "beams.npz", *flags).err
    np.savez("beams.npz", V=np.array([[0, 0], [1, 0.5]])[..., None])
    assert cli("audit", "net.npz", "beams.npz").err == ""


def test_true_channels_above_200_db_are_refused_alike():
    instance = unicast(np.ones((1, 1, 2)), H_true=np.full((1, 1, 2), 1e11))
    for command in (cb.bound, lambda each: cb.solve(each, "fast")):
        with pytest.raises(cb.InputError, match="above 200 dB"):
            command(instance)
    drawn = {"H": np.ones((2, 1, 1, 2)), "H_true": np.stack([instance.H, instance.H_true])}
    instances = cb.InstanceSet(**replace(instance, H_true=None).arrays() | drawn)
    assert cb.solve_set(instances, "wmmse").status == ["converged", "refused"]
