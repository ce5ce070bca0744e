"""Arrays as people really hold them: nested, stacked, holed, large, or as precoders."""

import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import cranbench as cb
from cranbench.problems import formats
from cranbench.problems.importing import axes as arranging
from tests.support import gaussian

FLAGS = ["--receive", "Hw", "--p-rrh", "10W", "--noise", "1W", "--out", "net.npz"]
EACH = ["--groups", "each", *FLAGS]


def cell(*items):
    return np.array([[*items, None]], object)[:, :-1]


def wsr():
    return cb.solve(cb.load_instance("net.npz"), scheme="fast").wsr


def test_files_of_pickles_are_named_and_never_opened(cli):
    class Trap:
        def __reduce__(self):
            return Path.touch, (Path("opened"),)

    with zipfile.ZipFile("h.pt", "w") as archive:
        archive.writestr("archive/data.pkl", pickle.dumps(Trap()))
    Path("old.pth").write_bytes(pickle.dumps(0x1950A86A20F9469CFC6C, 2) + pickle.dumps(Trap()))
    Path("h.pkl").write_bytes(pickle.dumps(Trap()))
    Path("h.safetensors").write_bytes((9).to_bytes(8, "little") + b'{"h": {}}')
    for name, kind in {
        "h.pt": "PyTorch",
        "old.pth": "PyTorch",
        "h.pkl": "pickle",
        "h.safetensors": "safetensors",
    }.items():
        for run in (cli("import", name), cli("solve", name)):
            assert run.code == 2
            assert kind in run.err
            assert f"numpy.save('{Path(name).stem}.npy'" in run.err
    assert not Path("opened").exists()


def test_fields_inside_cells(cli):
    users = [{"channel": np.eye(2)[k].reshape(1, 2, 1) * np.ones(3) + 0j, "name": "u"} for k in range(2)]
    scipy.io.savemat("nested.mat", {"D": cell({"user": cell(*users)})})
    assert "--var D.user.channel --axes AXIS1,AXIS2,AXIS1,AXIS2,AXIS3" in cli("import", "nested.mat").out
    assert "D.user.channel, D.user.name" in cli("import", "nested.mat", "--var", "D.user", "--axes", "1", *EACH).err
    assert cli("import", "nested.mat", "--var", "D.user.channel", "--axes", "rrh,user,rx,tx,1", *EACH).code == 0
    assert wsr() == pytest.approx(2 * np.log2(6))


@pytest.mark.parametrize("layout", ["struct array", "cells of cells", "v7.3 struct array"])
def test_each_container_gives_its_axes_in_order(cli, layout):
    h = gaussian(np.random.default_rng(0), 2, 3, 1, 4)
    if layout == "struct array":
        structs = np.empty((2, 3), [("h", object), ("place", object)])
        for index in np.ndindex(2, 3):
            structs[index] = h[index], np.zeros(2)
        scipy.io.savemat("h.mat", {"s": structs})
    elif layout == "cells of cells":
        scipy.io.savemat("h.mat", {"s": {"h": cell(*(cell(*draw) for draw in h))}})
    else:
        with h5py.File("h.mat", "w", userblock_size=512) as file:
            references = np.empty((3, 2), h5py.ref_dtype)
            for draw, user in np.ndindex(2, 3):
                file[name := f"#refs#/{draw}{user}"] = h[draw, user].T.copy().view([("real", "<f8"), ("imag", "<f8")])
                file[name].attrs["MATLAB_class"] = np.bytes_("double")
                references[user, draw] = file[name].ref
            file["s/h"] = references
            file["s"].attrs["MATLAB_class"] = np.bytes_("struct")
        with open("h.mat", "r+b") as file:
            file.write(b"MATLAB 7.3".ljust(124) + b"\x00\x02IM")
    assert cli("import", "h.mat", "--var", "s.h", "--axes", "draw,user,rx,tx", *EACH).code == 0
    assert np.array_equal(cb.load_set("net.npz").H, h)


def test_users_stacked_along_one_axis(cli):
    np.save("stacked.npy", np.eye(4)[[0, 0, 2, 2]] + 0j)
    flags = ["import", "stacked.npy", "--axes", "user,tx", *EACH, "--user-antennas"]
    assert "each group gets 2 streams" in cli(*flags, 2).err
    assert wsr() == pytest.approx(2 * np.log2(11), rel=1e-4)
    assert cli(*flags, 2, "--streams", 1).err == ""
    assert cb.load_instance("net.npz").streams_access == 1
    assert cli(*flags, "3,1", "--users", "2,1").code == 0
    assert cb.load_instance("net.npz").H.real.argmax(axis=2).tolist() == [[2, 0, 0], [0, 0, 2]]
    assert np.abs(cb.load_instance("net.npz").H).sum(axis=2).tolist() == [[1, 0, 0], [1, 1, 1]]
    for sizes in (3, 0, -2, 5, "2,1", "x"):
        assert cli(*flags, sizes).code == 2


@pytest.mark.parametrize(
    ("value", "flags", "words"),
    [
        (np.nan, ["--axes", "draw,user,tx"], "NaN at draw 3, user 2, antenna 1, counting from 1"),
        (np.nan, ["--axes", "draw,user,tx", "--users", "4,2"], "draw 3, user 2, antenna 1"),
        (np.inf, ["--axes", "rrh,user,tx"], "an infinite value at user 2, RRH 3, antenna 1"),
        (np.nan, ["--axes", "tx,user,draw", "--user-antennas", 2], "draw 1, user 1, receive antenna 2, antenna 3"),
        (-3, ["--axes", "draw,user,tx", "--gains", "power"], "only in dB) at draw 3, user 2, antenna 1"),
    ],
)
def test_bad_values_are_placed_in_the_users_terms(cli, monkeypatch, value, flags, words):
    monkeypatch.setattr(arranging, "PIECE", 8)
    holed = np.ones((4, 4, 2))
    holed[2, 1, 0] = value
    np.save("holed.npy", holed)
    run = cli("import", "holed.npy", *flags, *EACH)
    assert run.code == 2
    assert words in run.err
    assert [each.name for each in Path().iterdir()] == ["holed.npy"]


def test_a_user_without_a_channel_is_named(cli):
    np.save("blocked.npy", np.array([[1, 1j], [0, 0]]))
    assert (
        "warning: blocked.npy: user 2 has no channel"
        in cli("import", "blocked.npy", "--axes", "user,tx", "--groups", "all", *FLAGS).err
    )
    assert "IU 2 has no channel" in cli("bound", "net.npz").err
    np.save("cells.npy", np.array([[[1, 1j], [1, 1]], [[1, 1], [1, 0]], [[0, 1], [1, 1]]]))
    said = cli("import", "cells.npy", "--axes", "draw,user,rrh", "--serving", "1,2", *EACH).err
    assert "user 2 has no channel to the RRHs that serve it in draw 2" in said
    assert "1 more" in said


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5"])
def test_a_large_array_comes_through_in_pieces(cli, monkeypatch, suffix):
    monkeypatch.setattr(arranging, "PIECE", 50)
    monkeypatch.setattr(formats, "WHOLE", 0)
    h = gaussian(np.random.default_rng(0), 4, 5, 2, 3).astype(np.complex64)
    with open(name := f"h{suffix}", "wb") as stream:
        if suffix == ".h5":
            with h5py.File(name, "w") as file:
                file["h"] = h
        else:
            (np.save if suffix == ".npy" else np.savez)(stream, h)
    assert (
        cli("import", name, "--axes", "tx,draw,user,draw", *EACH, "--receive", "hHw", "--json").json["instances"] == 15
    )
    assert np.array_equal(cb.load_set("net.npz").H, h.conj().transpose(1, 3, 2, 0).reshape(15, 2, 1, 4))
    with np.load("net.npz") as saved:
        assert saved["H"].dtype == np.complex64
        assert saved["draws"] == 15
        assert saved["format_version"] == 2


def test_draws_of_different_sizes_make_no_set(cli):
    scipy.io.savemat("h.mat", {"h": cell(np.ones((2, 3)) * 1j, np.ones((3, 3)) * 1j)})
    assert "name a folder instead" in cli("import", "h.mat", "--axes", "draw,user,tx", *EACH).err
    assert not Path("net.npz").exists()


@pytest.fixture
def precoders(cli):
    """(draws, user, stream, tx) for the set in net.npz, whose users are in the groups 2 and 1."""
    h = gaussian(np.random.default_rng(0), 3, 2, 2, 6)
    np.save("h.npy", h)
    assert cli("import", "h.npy", "--axes", "draw,user,rx,tx", "--groups", "2,1", *FLAGS).code == 0
    w = np.linalg.pinv(h.reshape(3, 4, 6)).swapaxes(1, 2).reshape(h.shape)
    return w * np.sqrt(10 / (abs(w) ** 2).sum((1, 2, 3), keepdims=True))


@pytest.mark.parametrize(
    ("axes", "arranged"),
    [
        ("draw,user,stream,tx", lambda w: w),
        ("tx,group,draw,stream", lambda w: w[:, ::-1].transpose(3, 1, 0, 2)),
        ("draw,tx,user", lambda w: w.reshape(3, 4, 6).swapaxes(1, 2).astype(np.complex64)),
        ("draw,service,stream,tx", lambda w: np.concatenate([0 * w[:, :1], w[:, ::-1]], axis=1)),
        ("draw,complex,user,stream,tx", lambda w: np.stack([w.real, w.imag], axis=1)),
    ],
)
def test_bare_precoders(cli, precoders, axes, arranged):
    np.save("w.npy", arranged(precoders))
    assert cli("import", "w.npy", "--for", "net.npz", "--axes", axes, "--out", "answers.mat").err == ""
    # Zero-forcing gives each of the four streams the same gain.
    gain = abs(np.load("h.npy")[2, 0, 0] @ precoders[2, 0, 0]) ** 2
    scored = cli("audit", "net.npz", "answers.mat", "--draw", 3, "--json").json
    assert scored["status"] == "feasible"
    assert scored["wsr"] == pytest.approx(4 * np.log2(1 + gain), rel=1e-5)


@pytest.mark.parametrize(
    ("changed", "flags", "code", "words"),
    [
        (lambda w: w[:2], [], 2, "makes 2 draw(s); the set has 3, and needs V of (3, 3, 6, 2)"),
        (lambda w: w[..., :5], [], 2, "= (2, 2, 1, 5); the set needs (2, 2, 1, 6)"),
        (lambda w: w, ["--noise", "1W"], 2, "--noise describes channels"),
        (lambda w: w, ["--out", "net.npz"], 2, "would be overwritten"),
        (lambda w: w.conj(), [], 0, "the right --receive"),
        (lambda w: w / 10**0.5, [], 0, "spend 0.1 times the set's power budget"),
    ],
)
def test_slips_in_precoders_are_explained(cli, precoders, changed, flags, code, words):
    np.save("w.npy", changed(precoders))
    run = cli("import", "w.npy", "--for", "net.npz", "--axes", "draw,user,stream,tx", "--out", "answers.npz", *flags)
    assert run.code == code
    assert words in run.err
    assert Path("answers.npz").exists() == (code == 0)
