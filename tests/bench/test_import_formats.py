"""One pair of channels, saved in every way that `import` reads."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import cranbench as cb

H = np.array([[0.6 + 0.8j, -2e-3], [-0.25j, 0.8 - 0.6j]])
FLAGS = [
    "--axes",
    "user,tx",
    "--receive",
    "Hw",
    "--groups",
    "each",
    "--p-rrh",
    "6W",
    "--noise",
    "1W",
    "--out",
    "net.npz",
]
MATLAB = "0.6+0.8i,-0.002\n0-0.25i,0.8-0.6i\n"
TEXTS = {
    "writematrix": MATLAB,
    "semicolons": MATLAB.replace(",", ";"),
    "decimal commas": MATLAB.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": MATLAB.replace(",", "\t").replace(".", ","),
    "a declared separator": "sep=;\r\n" + MATLAB.replace(",", ";").replace("\n", ";\r\n"),
    "as displayed": "h =\n\n   0.6000 + 0.8000i  -0.0020 + 0.0000i\n  -0.0000 - 0.2500i   0.8000 - 0.6000i\n",
    "as typed": "% channels\n0.6+0.8i, −2E-3;\n-.25i,\t0.8-0.6i;",
    "old NumPy": "# h\n (6e-01+8e-01j)  (-2e-03+0e+00j)\n (0e+00+-2.5e-01j)  (8e-01+-6e-01j)\n",
    "numbered columns": "user,1,2\nA,0.6+0.8i,-0.002\nB,-0.25i,0.8-0.6i\n",
    "pairs": "(0.6,0.8) (-0.002,0)\n(0,-0.25) (0.8,-0.6)\n",
    "quoted, with names": 'Kanäle 2026,,\n,"tx 1","tx 2"\nIU 1,"0.6+0.8i","-0.002"\nIU 2,"-0.25i","0.8-0.6i"\n,,\n',
}


def imported(cli, file, *flags):
    run = cli("import", file, *FLAGS, *flags)
    assert run.code == 0, run.err
    return cb.load_instance("net.npz").H[:, 0]


@pytest.mark.parametrize("name", TEXTS)
def test_text(cli, name):
    Path("h.txt").write_bytes(TEXTS[name].encode())
    assert np.array_equal(imported(cli, "h.txt"), H)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "gbk"])
def test_encodings(cli, encoding):
    Path("h.csv").write_bytes(("été à\n" + MATLAB).encode(encoding))
    assert np.array_equal(imported(cli, "h.csv"), H)


@pytest.mark.parametrize("seed", range(8))
def test_what_numpy_and_pandas_write_comes_back_exactly(cli, seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 5, 2)
    h = (rng.normal(size=shape) + 1j * rng.normal(size=shape) * (seed > 1)) * 10.0 ** rng.integers(-9, 1, shape)
    h = h if seed > 1 else h.real
    for separator in ",;\t ":
        np.savetxt("h.csv", h, delimiter=separator, header="h")
        assert np.array_equal(imported(cli, "h.csv"), h)
        for index in (True, False)[separator == " " :]:
            pd.DataFrame(h).to_csv("h.csv", sep=separator, index=index)
            assert np.array_equal(imported(cli, "h.csv"), h)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2\n3\n4,5\n", "line 2 has 1 cell(s), but line 1 has 2"),
        ("1,,2\n3,4,5\n", "line 1, column 2: the cell is empty"),
        ("0.6+0.8k,1\n3,4\n", "line 1, column 1: '0.6+0.8k' is not a number"),
        ("1,2\nn/a,4\n", "line 2, column 1"),
        ("1,2\n#N/A,4\n3,4\n", "line 2, column 1"),
        ("1,234;0.5\n1;2\n", "'1,234' is not a number"),
        ("1,2\n3,NaN\n", "holds NaN"),
        ("0.6 +0.8i\n0.8 -0.6i\n", "may be one number or two"),
        ("1.0e-03 *\n1 2\n3 4\n", "line 1"),
        ("1,(2.5)\n", "'(2.5)' is not a number"),
        ("words alone\n", "no numbers"),
        ("\x01\x02\x03", "neither"),
    ],
)
def test_unclear_text_is_refused(cli, text, words):
    Path("h.csv").write_text(text)
    run = cli("import", "h.csv", *FLAGS)
    assert run.code == 2
    assert words in run.err
    assert not Path("net.npz").exists()


@pytest.mark.parametrize("text", ["1,2\n0.5,0.25\n", "0,1\n0.5,0.25\n", "k,h\n1,-0.5\n2,0.25\n"])
def test_numbers_that_may_be_labels_are_questioned(cli, text):
    Path("h.csv").write_text(text)
    assert "counts up" in cli("import", "h.csv", *FLAGS).err


def test_npy(cli):
    np.save("h.npy", np.asfortranarray(H.astype(">c16")))
    assert np.array_equal(imported(cli, "h.npy"), H)
    assert "cranbench import" in cli("solve", "h.npy").err
    Path("cut.npy").write_bytes(Path("h.npy").read_bytes()[:-8])
    assert "truncated" in cli("import", "cut.npy", *FLAGS).err
    np.save("objects.npy", np.array([{}]))
    assert "never unpickled" in cli("import", "objects.npy", "--var", "objects", *FLAGS).err


def test_plain_hdf5(cli):
    with h5py.File("other.h5", "w") as file:
        file["h"] = H
    with h5py.File("h.h5", "w", userblock_size=1024) as file:
        file["run/h"], file["about"], file["nothing"] = H, "text", h5py.Empty("f")
        file["run/compound"] = H.view([("real", float), ("imag", float)])
        file["run/loop"], file["link"] = file["run"], h5py.ExternalLink("other.h5", "h")
    for name in ("run/h", "/run/compound"):
        assert np.array_equal(imported(cli, "h.h5", "--var", name), H)
    assert np.array_equal(imported(cli, "other.h5"), H)
    assert "unknown variable" in cli("import", "h.h5", "--var", "link", *FLAGS).err
    assert "also needs --var" in cli("import", "h.h5", *FLAGS).err


def test_real_and_imaginary_parts(cli):
    np.savez("pair.npz", h=np.stack([H.real, H.imag], 1), users=2)
    assert np.array_equal(imported(cli, "pair.npz", "--axes", "user,complex,tx"), H)
    scipy.io.savemat(
        "split.mat", {"h_re": H.real, "h_im": H.imag, "large": np.ones((9, 9)), "h": H[:1], "row": H[:1].real}
    )
    assert np.array_equal(imported(cli, "split.mat", "--var", "h_re,h_im"), H)
    assert "--var h_re,h_im" in cli("import", "split.mat").out
    assert "'h_im' is not read" in cli("import", "split.mat", "--var", "h_re", *FLAGS).err
    for flags, words in [
        (["--var", "h_re,large"], "differ in shape"),
        (["--var", "row,h"], "complex numbers already"),
        (["--var", "large", "--axes", "complex,tx"], "length 2, not 9"),
    ]:
        assert words in cli("import", "split.mat", *FLAGS, *flags).err


def test_a_complex_array_is_suggested_before_a_larger_real_one(cli):
    scipy.io.savemat("work.mat", {"multipliers": np.ones((10, 3, 2)), "channel": np.full((2, 2, 10), 1j), "j": 1j})
    assert "--var channel" in cli("import", "work.mat").out


def test_noise_by_user(cli):
    np.save("h.npy", np.diag([0.6 + 0.8j, 0.8 - 0.6j]))
    imported(cli, "h.npy", "--noise", "1W,2W")
    # Water-filling 6 W over floors of 1 and 2 W reaches the level 4.5.
    assert cli("solve", "net.npz", "--json").json["wsr"] == pytest.approx(np.log2(4.5 * 4.5 / 2), rel=1e-4)
    assert "3 entries for 2 users" in cli("import", "h.npy", *FLAGS, "--noise", "1W,2W,3W").err


@pytest.mark.parametrize(("value", "kind"), [(-100, "dB"), (1e-10, "power"), (100, "loss-db"), (-1e-5, "amplitude")])
def test_gains(cli, value, kind):
    np.save("g.npy", [[value]])
    run = cli("import", "g.npy", *FLAGS, "--p-rrh", "30dBm", "--noise=-94dBm", "--gains", kind)
    assert run.err == ""
    assert cli("solve", "net.npz", "--json").json["wsr"] == pytest.approx(np.log2(1 + 10**2.4), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "values", "flags", "code", "words"),
    [
        ("g", [-100, -np.inf], [], 2, "looks like power gains in dB"),
        ("gainOverNoisedB", [3, -2], [], 2, "its name says so"),
        ("g", [35, -20], [], 0, "as gains in dB are"),
        ("beta", [1e-9, 1e-7], [], 0, "as power gains"),
        ("g", [90, 100], ["--gains", "dB"], 0, "as path losses are"),
        ("g", [-90, -np.inf], ["--gains", "dB"], 0, "no phases"),
        ("g", [-90, 1], ["--gains", "power"], 2, "negative only in dB"),
        ("g", [1j, 1], ["--gains", "power"], 2, "is complex"),
        ("H_10dB", [0.3, -1.2], [], 0, ""),
    ],
)
def test_what_looks_like_gains_is_questioned(cli, name, values, flags, code, words):
    np.savez("g.npz", **{name: [values]})
    run = cli("import", "g.npz", *FLAGS, *flags)
    assert run.code == code
    assert words in run.err
    assert bool(run.err) == bool(words)
    assert Path("net.npz").exists() == (code == 0)
