import errno
import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import cranbench as cb
from cranbench.problems import formats, limits
from cranbench.problems.importing import sources
from tests.support import DATA, ON_WINDOWS, small

MATLAB = DATA / "matlab"
SAME = ["v5", "v7", "struct", "cells", "workspace", "v7-73", "cells-73", "struct-73"]


def expected():
    (k, t, i), (q, _, j), (n, m, ell) = (1 + np.indices(shape) for shape in [(3, 2, 4), (2, 1, 4), (2, 2, 3)])
    fields = {"groups": [1, 2, 1], "weights": [1, 2, 3], "p_rrh": [1, 2], "p_center": 4, "e_min": 2**-10}
    fields |= {"noise_access": 0.25, "noise_fronthaul": 0.5, "allowed": [[1, 1], [1, 0], [1, 1]]}
    return cb.Instance(H=k + t / 4 + 1j * i, F=(q - 1j * j) / 64, G=n * ell + 1j * m**ell, **fields)


@pytest.mark.parametrize("name", SAME)
def test_every_way_of_saving_gives_the_same_instance(name):
    assert cb.load_instance(MATLAB / f"{name}.mat").fingerprint() == expected().fingerprint()


@pytest.mark.parametrize("name", ["singletons", "singletons-73"])
def test_dropped_trailing_axes(name):
    instance = cb.load_instance(MATLAB / f"{name}.mat")
    scored = cb.audit(instance, cb.load_solution(MATLAB / f"{name}.mat", instance))
    assert (scored.air_wsr, scored.wsr) == pytest.approx(np.log2([10, 5]))


def test_a_version_73_file_that_matlab_wrote():
    path = Path(scipy.io.matlab.__file__).parent / "tests" / "data" / "testhdf5_7.4_GLNX86.mat"
    if not path.exists():
        pytest.skip("this SciPy has no test data")
    with formats.variables(path) as top:
        assert top["testdouble"].read("x") == pytest.approx(np.pi / 4 * np.arange(9)[None])


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".MAT"])
@pytest.mark.parametrize(
    "instance", [small(), small(wired=np.inf, rx_antennas=1, rrhs=1, e_min=0), cb.generate(rrhs=2)], ids=repr
)
def test_round_trips(tmp_path, instance, suffix):
    cb.save_instance(tmp_path / f"net{suffix}", instance)
    assert cb.load_instance(tmp_path / f"net{suffix}").fingerprint() == instance.fingerprint()
    result = cb.solve(instance, options={"selection_steps": 2, "finishing_steps": 2})
    cb.save_solution(tmp_path / f"answer{suffix}", result.solution, instance)
    assert cb.audit(instance, cb.load_solution(tmp_path / f"answer{suffix}", instance)).wsr == result.wsr


def test_users_with_fewer_antennas_and_a_stray_g(tmp_path):
    cell = np.empty(2, object)
    cell[:] = [np.array([[1.0, 2.0]]), np.eye(2)]
    fields = {"groups": [1, 2], "p_rrh": 1, "noise_access": 1, "fronthaul_capacity": 3, "rrh_antennas": 2}
    scipy.io.savemat(tmp_path / "net.mat", {"H": cell, "G": 2, **fields})
    instance = cb.load_instance(tmp_path / "net.mat")
    assert instance.H.tolist() == [[[1, 2], [0, 0]], [[1, 0], [0, 1]]]
    assert not instance.wireless


@pytest.mark.parametrize(("name", "words"), [("two-structs", "net and twin"), ("octave-text", "-v7")])
def test_what_cannot_be_read_says_why(name, words):
    with pytest.raises(cb.InputError, match=words):
        cb.load_instance(MATLAB / f"{name}.mat")


@pytest.mark.parametrize("name", ["v5.mat", "workspace.mat", "v7-73.mat", "net.npz"])
def test_a_truncated_file_is_never_read(tmp_path, name):
    cb.save_instance(tmp_path / "net.npz", expected())
    whole = ((tmp_path if name == "net.npz" else MATLAB) / name).read_bytes()
    for length in (0, 3, 100, 131, len(whole) // 2 + 1, len(whole) - 3):
        (tmp_path / "cut.mat").write_bytes(whole[:length])
        with pytest.raises(cb.InputError, match=r"cut\.mat: .*(truncated|empty|neither)"):
            cb.load_instance(tmp_path / "cut.mat")


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_nothing_is_unpickled(cli):
    np.savez("extra.npz", **expected().arrays(), notes=np.array([Trap()]))
    np.savez("inside.npz", **expected().arrays() | {"H": np.array([Trap()])})
    assert cb.load_instance("extra.npz").fingerprint() == expected().fingerprint()
    run = cli("solve", "inside.npz")
    assert run.code == 2
    assert "never unpickled" in run.err
    assert not Path("sprung").exists()


def test_limits_are_checked_before_allocating(tmp_path, monkeypatch):
    np.savez(tmp_path / "net.npz", **{key: value for key, value in expected().arrays().items() if key != "H"})
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<c16", "fortran_order": False, "shape": (10**5,) * 3}
    )
    with zipfile.ZipFile(tmp_path / "net.npz", "a") as archive:
        archive.writestr("H.npy", header.getvalue())
    with pytest.raises(cb.InputError, match="above the limit"):
        cb.load_instance(tmp_path / "net.npz")
    # Windows would really write all those zeros.
    if not ON_WINDOWS:
        with (tmp_path / "big.npz").open("wb") as stream:
            stream.truncate(limits.MAX_FILE_BYTES + 1)
        with pytest.raises(cb.InputError, match="limit of 16 GiB"):
            cb.load_instance(tmp_path / "big.npz")
    monkeypatch.setattr(limits, "machine_memory", lambda: 2**30)
    with pytest.raises(cb.InputError, match="ipm on this instance needs about"):
        cb.compare(cb.generate(rrhs=512), ["alg1", "ipm"])
    with pytest.raises(cb.InputError, match="solving this instance needs about"):
        cb.solve(cb.generate(rrhs=100, ius=900, groups=300))
    with pytest.raises(cb.InputError, match="check the units"):
        cb.solve(small(noise_access=1e-40))


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "net.npz", **expected().arrays(), format_version=6)
    with pytest.raises(cb.InputError, match="format version is 6"):
        cb.load_instance(tmp_path / "net.npz")


def test_a_full_disk_leaves_the_old_file_whole(cli, monkeypatch):
    def full(stream, **_):
        stream.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    cli("generate", "--rrhs", 2, "--out", "net.npz")
    before = Path("net.npz").read_bytes()
    monkeypatch.setattr(np, "savez", full)
    run = cli("generate", "--out", "net.npz")
    assert run.code == 2
    assert "cannot write net.npz: No space left" in run.err
    assert Path("net.npz").read_bytes() == before
    assert [path.name for path in Path().iterdir()] == ["net.npz"]


@pytest.mark.parametrize(
    ("out", "words"), [("net.npz/x.npz", "cannot write"), ("net.npz", "input file"), ("x.csv", "format")]
)
def test_a_bad_output_path_is_refused_before_solving(cli, out, words):
    cli("generate", "--rrhs", 2, "--out", "net.npz")
    run = cli("solve", "net.npz", "--out", out)
    assert (run.code, run.out) == (2, "")
    assert words in run.err


TWO = {"H": np.eye(2)[:, None], "groups": [1, 2], "p_rrh": 10, "noise_access": 1, "rrh_antennas": 2}
TWO |= {"fronthaul_capacity": np.inf}


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("weight", "weights"),
        ("Wieghts", "weights"),
        ("user_weights", "weights"),
        ("allow", "allowed"),
        ("streamsAccess", "streams_access"),
        ("f", "F"),
    ],
)
def test_a_near_miss_of_an_absent_key_is_named(tmp_path, name, key):
    np.savez(tmp_path / "net.npz", **TWO, **{name: np.ones((3, 2))})
    with pytest.warns(UserWarning, match=f"net.npz: '{name}' is not read, and '{key}' is absent"):
        cb.load_instance(tmp_path / "net.npz")


def test_every_variable_without_a_part_is_mentioned_once(cli):
    scipy.io.savemat("a.mat", TWO | {"weights": 1, "weight": 2, "f": 3.5e9, "p_center": 1, "V": 1, "F": []})
    assert cli("bound", "a.mat").err == "cranbench: note: a.mat: not read: weight, f, p_center\n"
    scipy.io.savemat("b.mat", {"net": TWO | {"snr": 3}, "weights": [0, 1, 5]})
    said = cli("bound", "b.mat").err
    assert "warning: b.mat: 'weights' is not read" in said
    assert "not read: net.snr\n" in said
    np.savez("c.npz", **{key.replace("p_rrh", "prrh"): value for key, value in TWO.items()})
    assert "missing key 'p_rrh'; 'prrh' is not read" in cli("bound", "c.npz").err
    cb.save_instance("clean.mat", instance := cb.generate(rrhs=2))
    cb.save_solution("answer.npz", cb.solve(instance, scheme="fast").solution, instance)
    assert cli("audit", "clean.mat", "answer.npz").err == ""


def test_structs_and_cells_without_numbers_are_no_damage(cli):
    cell = np.empty(3, object)
    cell[:] = [{}, "text", {"a": 1}]
    odd = {"opts": {}, "deep": {"inner": {}, "cell": cell}, "cell": cell, "none": np.empty((0, 0), [("a", object)])}
    scipy.io.savemat("net.mat", {"net": TWO | {"weights": [0, 1, 1], "opts": {}}} | odd)
    assert cli("solve", "net.mat", "--json").json["wsr"] == pytest.approx(2 * np.log2(6), rel=1e-4)
    assert "--var net.H" in cli("import", "net.mat").out
    scipy.io.savemat("bad.mat", TWO | {"H": cell})
    assert "'H{1}' must hold numbers" in cli("solve", "bad.mat").err


def test_no_sound_file_that_matlab_wrote_is_called_damaged():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not (paths := list(folder.glob("test*_[5-7].*.mat"))):
        pytest.skip("this SciPy has no test data")
    for path in paths:
        with formats.variables(path) as top:
            assert sources.contents(top)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_noise_by_user_is_a_scaling_of_each_users_channel(tmp_path, suffix):
    noise = np.array([0.25, 1, 16]) / 16
    cb.save_instance(tmp_path / f"net{suffix}", small(noise_access=noise))
    own, scaled = (
        cb.load_instance(tmp_path / f"net{suffix}"),
        small(H=small().H / noise[:, None, None] ** 0.5, noise_access=1),
    )
    result = cb.solve(own, scheme="fast")
    assert own.noise_access.tolist() == noise.tolist()
    assert result.wsr == pytest.approx(cb.audit(scaled, result.solution).wsr) == cb.solve(scaled, scheme="fast").wsr
    assert cb.bound(own).upper_bound == pytest.approx(cb.bound(scaled).upper_bound)
    assert small(noise_access=[0.05] * 3).fingerprint() == small().fingerprint()


def test_an_instance_in_decibels_is_questioned(tmp_path):
    np.savez(tmp_path / "net.npz", **TWO | {"H": np.full((2, 1, 2), -90.0)})
    with pytest.warns(UserWarning, match="'H' is read as amplitudes, but looks like gains in dB"):
        cb.load_instance(tmp_path / "net.npz")


def test_an_infeasible_solution_is_saved_with_a_wsr_of_0(tmp_path):
    cb.save_solution(tmp_path / "loud.npz", cb.Solution(np.full((3, 2, 1), 9)), cb.Instance(**TWO))
    with np.load(tmp_path / "loud.npz") as saved:
        assert saved["wsr"] == 0
        assert saved["rates"].all()
