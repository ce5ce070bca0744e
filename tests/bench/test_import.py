import itertools
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import cranbench as cb
from cranbench.problems.importing.axes import arranged
from tests.support import DATA, ON_WINDOWS, OUTSIDE, gaussian, needs_outside

POWERS = ["--p-rrh", "10 dBW", "--noise", "1W"]


def test_every_axis_order_gives_the_same_channels():
    truth = gaussian(np.random.default_rng(0), 2, 3, 4, 5, 6)
    for order in itertools.permutations(range(5)):
        names = [("draw", "user", "rx", "rrh", "tx")[axis] for axis in order]
        assert np.array_equal(arranged(truth.transpose(order), names).values, truth)


def test_a_sionna_array_with_a_chosen_subcarrier(cli):
    h = gaussian(np.random.default_rng(0), 2, 3, 2, 4, 2, 1, 5)
    np.savez("h.npz", h=h)
    flags = [
        "--axes",
        "draw,user,rx,rrh,tx,1,4",
        "--receive",
        "Hw",
        "--groups",
        "1,2",
        "--users",
        "3,1",
        "--serving",
        "1+2,4",
    ]
    assert cli("import", "h.npz", "--var", "h", *flags, *POWERS, "--fronthaul-capacity", "5", "--out", "set").code == 0
    second = cb.load_instance("set/draw-002.npz")
    assert np.array_equal(second.H, h[1, [2, 0], ..., 0, 3].reshape(2, 2, 8))
    assert second.rrh_antennas == 2
    assert second.allowed.tolist() == [[0, 0, 0, 0], [1, 1, 0, 0], [0, 0, 0, 1]]
    assert second.p_rrh[0] == pytest.approx(10)
    assert cli("import", "h.npz", "--var", "h", *flags, *POWERS, "--out", "set").code == 2


@pytest.mark.parametrize("receive", ["hHw", "Hw"])
def test_the_saved_beam_suits_the_users_own_convention(cli, receive):
    h = gaussian(np.random.default_rng(1), 4, 1)
    scipy.io.savemat("h.mat", {"data": {"h": h}})
    flags = ["--var", "data.h", "--axes", "tx,user,draw", "--receive", receive, "--groups", "all"]
    assert cli("import", "h.mat", *flags, *POWERS, "--out", "net.mat").code == 0
    assert cli("solve", "net.mat", "--out", "w.mat", "--plot", "net.png").code == 0
    w = scipy.io.loadmat("w.mat")["V"][1]
    assert abs((h.conj() if receive == "hHw" else h).T @ w) ** 2 == pytest.approx(10 * np.linalg.norm(h) ** 2, rel=1e-3)
    assert Path("net.png").read_bytes().startswith(b"\x89PNG")


def test_too_little_lists_the_variables_and_the_command(cli):
    run = cli("import", DATA / "matlab" / "cells.mat", "--noise", "1 W")
    noise = '"1 W"' if ON_WINDOWS else "'1 W'"
    assert run.code == 2
    assert "3 x 2 x 4" in run.out
    assert f"--noise={noise} --var H --axes AXIS3,AXIS2,AXIS4" in run.out
    assert "cranbench import" in cli("solve", DATA / "networks" / "n16-a.best.npz").err


@pytest.mark.parametrize(
    ("flag", "value", "words"),
    [
        ("--var", "HH", "did you mean"),
        ("--axes", "user,tx", "needs 3 axis names"),
        ("--axes", "user,tx,tx", "two axes"),
        ("--axes", "user,0,tx", "count from 1"),
        ("--streams", "3", "from 1 to 2"),
        ("--user-antennas", "3", "gives each 2 already"),
        ("--groups", "1,1", "hold 3 users"),
        ("--weights", "1", "1 entries for 3 groups"),
        ("--p-rrh", "30", "needs a unit"),
        ("--rrh-antennas", "3", "does not fit"),
    ],
)
def test_mistakes_are_explained(cli, flag, value, words):
    flags = ["--var", "H", "--axes", "user,rx,tx", "--receive", "Hw", "--groups", "each", *POWERS, "--out", "net.npz"]
    run = cli("import", DATA / "matlab" / "v7.mat", *flags, flag, value)
    assert run.code == 2
    assert words in run.err
    assert not Path("net.npz").exists()


def test_a_cell_array_whose_matrices_differ(cli):
    cell = np.empty(2, object)
    cell[:] = [np.ones((2, 3)), np.ones((5, 3))]
    scipy.io.savemat("h.mat", {"h": cell})
    assert "2 x 2..5 x 3" in cli("import", "h.mat").out
    flags = ["import", "h.mat", "--var", "h", "--receive", "Hw", "--groups", "each", *POWERS]
    assert cli(*flags, "--axes", "2,tx,user", "--out", "net.npz").code == 0
    assert cb.load_instance("net.npz").H.shape == (3, 1, 5)
    assert cli(*flags, "--axes", "draw,tx,user", "--out", "set", "--json").json["instances"] == 2
    assert "differ in shape" in cli(*flags, "--axes", "tx,rrh,user", "--out", "x.npz").err
    assert "differ in more than" in cli(*flags, "--axes", "rrh,user,tx", "--out", "x.npz").err


@needs_outside
@pytest.mark.slow
def test_a_study_of_the_multicast_draws_gives_the_published_means(cli):
    flags = ["--var", "channel", "--axes", "tx,user,draw", "--receive", "hHw", "--groups", "all"]
    assert cli("import", OUTSIDE / "luo-mao-channels.mat", *flags, *POWERS, "--out", "set").code == 0
    sweep = "p_rrh=" + ",".join(f"{snr} dBW" for snr in range(5, 31, 5))
    run = cli("run", "set", "--schemes", "fast", "--set", sweep, "--json")
    published = [2.0522, 3.4084, 4.9469, 6.5631, 8.2087, 9.8647]
    assert run.code == 0
    assert [row["wsr"] for row in run.json["summary"]] == pytest.approx(published, rel=0.005)


@needs_outside
def test_two_cells_and_a_cell_array(cli):
    flags = [
        "--var",
        "channel",
        "--axes",
        "rx,tx,user,cell",
        "--receive",
        "Hw",
        "--groups",
        "each",
        "--serving",
        "1,1,2,2",
    ]
    assert (
        cli(
            "import",
            OUTSIDE / "tran-two-cell.mat",
            *flags,
            *POWERS,
            "--weights",
            "0.14,0.21,0.28,0.36",
            "--out",
            "a.npz",
        ).code
        == 0
    )
    assert np.array_equal(
        cb.load_instance("a.npz").H[2, 0, 8:], scipy.io.loadmat(OUTSIDE / "tran-two-cell.mat")["channel"][0, :, 2, 1]
    )
    flags = ["--var", "H_total", "--axes", "draw,tx,user", "--receive", "hHw", "--groups", "each"]
    assert (
        cli("import", OUTSIDE / "isac-cell-array.mat", *flags, *POWERS, "--out", "set", "--json").json["instances"] == 3
    )
    assert cli("compare", "a.npz").code == cli("compare", "set/draw-003.npz").code == 0
