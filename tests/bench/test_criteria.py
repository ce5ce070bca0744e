"""Minimum rates, max-min and true channels in the commands, studies and reports."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cranbench as cb
from cranbench.bench.study.spec import BUILTIN
from tests.support import gaussian, needs_octave, unicast

IMPORT = ["--axes", "draw,user,tx", "--receive", "hHw", "--groups", "each", "--p-rrh", "10W", "--noise", "1W"]
TINY = {"antennas": 3, "ius": 3}


def save(name, H, **keys):
    cb.save_instance(name, unicast(np.array(H, float)[:, None], p_rrh=10, **keys))
    return name


def test_a_target_is_said_to_be_no_minimum_rate(cli):
    run = cli("solve", save("weak.npz", np.diag([1, 0.1])), "--option", "target=5")
    assert run.code == 0
    assert "no minimum rate" in run.err
    assert "min_rates" in run.err


def test_the_weak_user(cli):
    weak = np.diag([1, 0.1])
    run = cli("solve", save("a.npz", weak, min_rates=[0, 0.1, 0.1]), "--json")
    assert run.code == 0
    assert run.json["utility"] == run.json["wsr"] == pytest.approx(2.0346, abs=2e-4)
    for command in ("solve", "bound"):
        run = cli(command, save("b.npz", weak, min_rates=[0, 5, 5]), "--json")
        assert (run.code, run.json["status"]) == (3, "infeasible")
        assert "at most 3.4594" in run.json["message"]
    run = cli("solve", save("c.npz", weak, criterion="max-min"), "--bound", "--out", "fair.mat", "--json")
    assert run.json["rates"][1:] == pytest.approx([0.1362] * 2, abs=1e-4)
    assert run.json["status"] == "optimal"
    assert run.json["wsr"] == pytest.approx(2 * run.json["utility"], rel=1e-3)
    assert 0 <= run.json["gap"] < 1e-3
    run = cli("audit", "c.npz", "fair.mat")
    assert "max-min    0.1362" in run.out
    assert not run.err


def test_a_design_for_an_estimate(cli):
    cli("solve", save("estimate.npz", [[1, 0]]), "--out", "beams.npz")
    run = cli("audit", save("true.npz", [[0.8, 0.6]]), "beams.npz")
    assert run.code == 1
    assert "only the claimed rates fail" in run.out
    assert "H_true" in run.out
    both = save("both.npz", [[1, 0]], H_true=[[[0.8, 0.6]]])
    for run in (cli("audit", both, "beams.npz", "--json"), cli("solve", both, "--json")):
        assert run.code == 0
        assert run.json["wsr"] == pytest.approx(2.8875, abs=1e-4)
    run = cli("audit", save("short.npz", [[1, 0]], H_true=[[[0.8, 0.6]]], min_rates=3), "beams.npz", "--json")
    assert (run.code, run.json["status"], run.json["outage"]) == (0, "outage", True)


def test_generate(cli):
    settings = ["--set", "min_rates=0,1,0 dB", "--set", "criterion=max-min", "--set", "csi_error=0.1", "--set", "ius=2"]
    assert cli("generate", "--preset", "loaded", *settings, "--draws", 2, "--out", "set.mat").code == 0
    made = cb.load_set("set.mat")
    assert made.min_rates == pytest.approx([0, 1, 1])
    assert made.max_min
    assert made.H_true.shape == made.H.shape


class TestImport:
    @pytest.fixture(autouse=True)
    def channels(self, cli):
        self.true, self.estimate = gaussian(np.random.default_rng(0), 2, 4, 2, 3)
        np.savez("h.npz", est=self.estimate, true=self.true, other=np.ones((2, 2)))
        np.save("true.npy", self.true)

    @pytest.mark.parametrize("true", ["true", "true.npy", "h.npz:true"])
    def test_the_flags(self, cli, true):
        flags = ["--h-true", true, "--min-rates", "1,0 dB", "--criterion", "max-min"]
        assert cli("import", "h.npz", "--var", "est", *IMPORT, *flags, "--out", "set.npz").code == 0
        made = cb.load_set("set.npz")
        assert made.min_rates == pytest.approx([0, 1, 1])
        assert made.max_min
        assert np.array_equal(made.H[:, :, 0], self.estimate.conj())
        assert np.array_equal(made.H_true[:, :, 0], self.true.conj())

    def test_an_error_is_the_same_in_a_set_and_in_a_folder(self, cli):
        for out in ("set.npz", "folder"):
            assert cli("import", "true.npy", *IMPORT, "--csi-error", 0.1, "--out", out).code == 0
        third = cb.load_instance("folder/draw-003.npz")
        assert third.fingerprint() == cb.load_set("set.npz")[2].fingerprint()
        assert not np.allclose(third.H, third.H_true)

    @pytest.mark.parametrize(
        ("flags", "words"),
        [
            (["--h-true", "other"], "has shape (2, 2)"),
            (["--h-true", "h.npz"], "name one"),
            (["--h-true", "true", "--csi-error", "0.1"], "not both"),
            (["--min-rates", "1,1,1,1"], "4 entries for 2 groups"),
            (["--min-rates", "1,1,1"], "--broadcast-weight"),
            (["--criterion", "fair"], "unknown criterion"),
            (["--csi-error", "much"], "must be a number"),
        ],
    )
    def test_slips(self, cli, flags, words):
        run = cli("import", "h.npz", "--var", "est", *IMPORT, *flags, "--out", "set.npz")
        assert run.code == 2
        assert words in run.err
        assert not Path("set.npz").exists()


@pytest.mark.slow
def test_a_report_follows_the_criterion_and_counts_outages(cli):
    drawn = cb.generate_set("loaded", draws=6, **TINY)
    cb.save_set("set.npz", drawn)
    # These have the higher WSR, and serve one IU.
    V = np.zeros((6, 4, 3, 1), complex)
    V[:, 1] = 10 * (drawn.H[:, 0] / np.linalg.norm(drawn.H[:, 0], axis=2, keepdims=True)).conj().swapaxes(1, 2)
    np.savez("greedy.npz", V=V)
    settings = ["--set", "criterion=max-min", "--set", "csi_error=0,0.1", "--set", "min_rates=0,0.8"]
    run = cli("run", "set.npz", "--schemes", "greedy.npz,fast,wmmse", *settings, "--bound", "--out", "out", "--json")
    frame = cb.load_results("out")
    assert set(frame["criterion"]) == {"max-min"}
    assert set(frame[frame["method"] == "wmmse"]["status"]) == {"declined"}
    plain = frame[(frame["csi_error"] == 0) & (frame["min_rates"] == 0)].groupby("method")
    exact = [cb.solve(each, scheme="fast").utility for each in drawn.replace(criterion="max-min")]
    assert plain.get_group("fast")["utility"].tolist() == pytest.approx(exact)
    assert plain["gap"].max()["fast"] < 1e-3
    assert plain["gap"].min()["greedy.npz"] == 1
    assert plain["wsr"].min()["greedy.npz"] > 0 == plain["utility"].max()["greedy.npz"]
    found = " ".join(each["text"] for each in run.json["findings"])
    assert "fast has the highest mean max-min rate" in found
    assert "on the true channels only" in found
    table = pd.read_csv("out/tables/solve-outages.csv").set_index(["csi_error", "min_rates", "method"])
    short = frame[(frame["method"] == "fast") & (frame["csi_error"] > 0) & (frame["min_rates"] > 0)]
    assert table.loc[(0.1, 0.8, "fast"), "outage_percent"] == pytest.approx(100 * (short["utility"] < 0.8).mean(), 1e-4)
    assert table.loc[(0.1, 0.8, "fast"), "violated_percent"] == 0 == table.loc[(0, 0.8, "fast"), "outage_percent"]
    assert table.loc[(0.1, 0.8, "greedy.npz")].tolist() == [6, 0, 100, "Left out, for want of shared values: wmmse."]
    assert "Max-min rate (bit/s/Hz)" in Path("out/report.html").read_text("utf-8")
    assert cli("export", "out", "--out", "table.tex").code == 0
    assert "Max-min" in Path("table.tex").read_text()


@pytest.mark.slow
def test_lists_of_minima_and_criteria_can_be_swept(cli):
    sweep = '[sweep]\nmin_rates = [0.5, [0, 1, 0, "0 dB"]]\ncriterion = ["wsr", "max-min"]'
    Path("s.toml").write_text(f'schemes = ["fast"]\nscenario = {{preset = "loaded", antennas = 3, ius = 3}}\n{sweep}')
    run = cli("run", "s.toml", "--out", "out")
    frame = cb.load_results("out")
    assert run.code == 0
    assert "Utility (bit/s/Hz)" in run.out
    assert ((frame["utility"] == frame["wsr"]) == (frame["criterion"] == "wsr")).all()
    assert len(frame) == 4
    assert "4 entries, but loaded has 3 services" in cli("run", "s.toml", "--set", "ius=2", "--out", "out").err


@needs_octave
def test_a_matlab_method_gets_the_goal_and_not_the_true_channels(cli):
    checks = "assert(~isfield(x, 'H_true') && numel(x.min_rates) == 2 && ischar(x.criterion));"
    beams = "V = zeros(2, 2); V(2, 1) = sqrt(x.p_rrh) * (1 - 0.5 * strcmp(x.criterion, 'max-min'));"
    Path("mine.m").write_text(f"function V = mine(x)\n{checks}\n{beams}\nend\n")
    for keys, power in (({}, 10), ({"criterion": "max-min"}, 2.5)):
        result = cb.solve(cb.load_instance(save("a.npz", [[1, 0]], H_true=[[[0.8, 0.6]]], **keys)), scheme="mine.m")
        assert result.utility == pytest.approx(np.log2(1 + 0.64 * power))


@pytest.mark.slow
def test_subproblems_along_a_trajectory_agree(cli):
    head = 'measure = "subproblem"\nsteps = 3\nfinishing = 3\nwatch = false\nsolvers = ["alg1-accel", "ipm"]\n'
    sweep = '[sweep]\nmin_rates = [0, 2]\ncriterion = ["wsr", "max-min"]'
    Path("s.toml").write_text(f"{head}scenario = {{rrhs = 4}}\n{sweep}")
    run = cli("run", "s.toml", "--out", "out")
    assert run.code == 0
    assert "First and second order agree" in run.out
    assert "No trial failed" in run.out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "axis", "rises"), [("min-rate", "min_rates", -1), ("max-min", "p_rrh", 1), ("csi-error", "csi_error", -1)]
)
def test_the_built_in_studies(cli, name, axis, rises):
    assert cli("run", BUILTIN / f"{name}.toml", "--trials", 2, "--out", "out").code == 0
    frame = cb.load_results("out").query("method == 'fast'").fillna({"utility": 0})
    for part, rows in frame.groupby("part"):
        means = rows.groupby(axis)["utility"].mean()
        assert rises * (means.iloc[-1] - means.iloc[0]) > 0
        assert Path("out/figures", f"{part.replace(' ', '-')}-wsr.png").is_file()
