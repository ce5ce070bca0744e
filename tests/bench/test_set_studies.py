"""Studies over sets. In draw d of `set.npz`, two orthogonal users have the gains d² and 1."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cranbench as cb
from cranbench.problems import sets
from tests.bench.processes import dask_cluster, killed_runs
from tests.support import DATA, ROOT, needs_octave, needs_posix, unicast

GAINS = np.column_stack([np.arange(1.0, 8) ** 2, np.ones(7)])
EQUAL = np.tile(np.eye(3, 2, -1), (7, 1, 1))
"""V at a watt for each user."""
BATCH = """import os, numpy as np
def solve_batch(instances):
    if os.environ.get("FATAL") and instances.H.real.max() == 6:
        os.abort()
    return np.tile(np.eye(3, 2, -1), (len(instances), 1, 1))
"""
SAME = ["instance", "draw", "seed", "method", "status", "wsr", "message", "key"]


@pytest.fixture(autouse=True)
def _set(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sets, "BATCH_DRAWS", 3)
    H = (np.sqrt(GAINS)[:, :, None] * np.eye(2))[:, :, None]
    cb.save_set("set.npz", cb.InstanceSet(**unicast(H[0], p_rrh=2).arrays() | {"H": H}))
    np.savez("answers.npz", V=EQUAL)
    Path("batch.py").write_text(BATCH)


def run(schemes, out="out", **overrides):
    return cb.run_study("set.npz", out, overrides={"schemes": schemes, **overrides})


def test_from_a_set_and_its_answers_to_the_report(cli):
    V = EQUAL.astype(np.float32)
    V[1] *= 2
    V[4, 1, 0] = np.nan
    np.savez("=net.npz", V=V)
    done = cli("run", "set.npz", "--schemes", "rzf:regularise=false,=net.npz")
    frame = cb.load_results("runs/set")
    forced, learned = (rows.set_index("draw") for _, rows in frame.groupby("method", sort=False))
    assert done.code == 1
    assert "14 trials ran" in done.out
    assert "shared equally among its draws" in done.out
    assert forced["wsr"].to_numpy() == pytest.approx(np.log2(1 + GAINS).sum(axis=1))
    assert forced["instance"][7] == "set.npz/draw-007"
    assert forced["batch"].tolist() == [3] * 6 + [1]
    assert forced["seconds"][1] == forced["seconds"][3] > 0
    assert learned["seconds"].isna().all()
    assert frame["key"].is_unique
    assert learned["status"].tolist() == ["converged", "violated", *["converged"] * 2, "failed", *["converged"] * 2]
    assert learned["wsr"][2] == 0
    assert "rrh_power by 300%" in learned["message"][2]
    assert "shared equally" in Path("runs/set/report.html").read_text("utf-8")
    assert {each.name for each in Path("runs/set/figures").glob("*.png")} == {"solve-wsr.png", "solve-cdf.png"}

    assert cli("export", "runs/set", "--rates", "--out", "rates.csv", "--json").json["rows"] == 28
    rates, expected = pd.read_csv("rates.csv"), np.log2(1 + GAINS)
    assert rates["method"].unique().tolist() == ["rzf:regularise=False", "'=net.npz"]
    percentiles = pd.read_csv("runs/set/tables/solve-percentiles.csv")
    for (_, rows), lost, row in zip(
        rates.groupby("method", sort=False), [[], [1, 4]], percentiles.itertuples(), strict=True
    ):
        expected[lost] = 0
        assert rows.pivot(index="draw", columns="iu", values="rate").to_numpy() == pytest.approx(expected)
        assert [row.rate_p5, row.rate_p50] == pytest.approx(np.percentile(expected, [5, 50]), rel=1e-4)
        assert row.wsr_p5 == pytest.approx(np.percentile(expected.sum(axis=1), 5), rel=1e-4)


@pytest.mark.slow
def test_a_set_gives_the_rows_of_a_folder(cli):
    Path("folder").mkdir(), Path("trained").mkdir()
    for draw, instance in enumerate(cb.load_set("set.npz"), 1):
        cb.save_instance(f"folder/draw-00{draw}.npz", instance)
        np.savez(f"trained/draw-00{draw}.npz", V=EQUAL[0] / draw)
    Path("folder/study.toml").write_text('files = "."')
    schemes = ["wmmse", "trained", str(ROOT / "examples" / "my_method.py")]
    study = {"schemes": schemes, "sweep": {"p_rrh": ["2 W", "20 W"]}, "trials": 2, "bound": True}
    order = ["instance", "p_rrh", "seed", "method"]
    tables = [cb.run_study(name, f"out-{name}", overrides=study).sort_values(order) for name in ("set.npz", "folder")]
    same = [*order[1:], "status", "message", "wsr", "air_wsr", "upper_bound", "gap", "iterations"]
    pd.testing.assert_frame_equal(*(table[same].reset_index(drop=True) for table in tables), atol=1e-9)
    assert len(tables[0]) == 84
    assert tables[0]["status"].eq("optimal").any()
    assert "draw" not in tables[1]
    assert set(cb.load_traces("out-set.npz")["key"]) == set(tables[0].query("method == 'my_method.py'")["key"])


def test_a_sweep_may_have_answers_for_each_point(cli):
    np.save("w.npy", np.stack([EQUAL[:, 1:], 3 * EQUAL[:, 1:]], axis=1))
    assert cli("import", "w.npy", "--for", "set.npz", "--axes", "draw,point,user,tx", "--out", "both.mat").err == ""
    with pytest.warns(UserWarning, match="answers.npz: the same answers are scored at every point"):
        frame = run(["both.mat", "answers.npz"], sweep={"p_rrh": ["2 W", "18 W"]})
    loud = frame[frame["p_rrh"] == 18].pivot(index="draw", columns="method", values="wsr")
    assert loud["both.mat"].to_numpy() == pytest.approx(np.log2(1 + 9 * GAINS).sum(axis=1))
    assert loud["answers.npz"].to_numpy() == pytest.approx(np.log2(1 + GAINS).sum(axis=1))
    assert set(frame["status"]) == {"converged"}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"V": EQUAL[:6]}, "'V' has shape (6, 3, 2); the set needs (draws, G+1, NM, d_a) = (7, 3, 2, 1)"),
        ({"V": EQUAL[:, 1:, :, None]}, "(7, 2, 2, 1); the set needs"),
        ({"V": EQUAL[None].repeat(2, 0)}, "(2, 7, 3, 2); the set needs"),
        ({"W": EQUAL}, "import --for SET"),
    ],
)
def test_answers_that_do_not_fit_stop_the_run_before_it_starts(cli, keys, words):
    np.savez("bad.npz", **keys)
    done = cli("run", "set.npz", "--schemes", "rzf,bad.npz")
    assert done.code == 2
    assert words in done.err
    assert not Path("runs").exists()


def test_answers_with_wireless_fronthaul(cli):
    assert cli("generate", "--rrhs", 2, "--set", "eus=0", "--draws", 2, "--seed", 3, "--out", "set.npz").code == 0
    found = cb.solve_set(cb.load_set("set.npz"), scheme="fast")
    np.savez("answers.npz", V=found.V)
    assert "missing key 'U'" in cli("run", "set.npz", "--schemes", "answers.npz").err
    np.savez("answers.npz", V=found.V, U=found.U)
    assert run(["answers.npz"])["wsr"][1] == pytest.approx(
        cb.solve(cb.generate(rrhs=2, eus=0, seed=4), scheme="fast").wsr
    )


def test_one_instance_is_a_set_of_one():
    cb.save_instance("set.npz", cb.load_set("set.npz")[2])
    np.savez("answers.npz", V=EQUAL[:1])
    np.savez("solution.npz", V=EQUAL[0])
    assert run(["answers.npz", "solution.npz"])["wsr"].tolist() == pytest.approx([np.log2(20)] * 2)


def test_a_command_picks_a_draw(cli):
    assert "a set of 7 draws: pick one with --draw" in cli("solve", "set.npz").err
    assert "from 1 to 7" in cli("bound", "set.npz", "--draw", 0).err
    flags = ["set.npz", "--draw", 3, "--json"]
    for scheme in ("answers.npz", "batch.py"):
        assert cli("solve", *flags, "--scheme", scheme, "--out", "one.npz").json["wsr"] == pytest.approx(np.log2(20))
    assert cli("audit", *flags, "one.npz").json["wsr"] == pytest.approx(np.log2(20))
    # Water-filling gives the strong user 13/9 W.
    best = cli("solve", *flags, "--scheme", "wmmse", "--start", "answers.npz").json["wsr"]
    assert best == pytest.approx(np.log2(14 * 14 / 9), rel=1e-3)
    assert best <= cli("bound", *flags).json["upper_bound"]


@pytest.mark.slow
def test_a_crash_costs_its_batch_and_an_edit_only_the_batches_that_it_touches(cli, monkeypatch):
    monkeypatch.setenv("FATAL", "1")
    frame = run(["batch.py", "answers.npz"])
    assert frame.loc[frame["status"] == "crashed", "draw"].tolist() == [4, 5, 6]
    monkeypatch.delenv("FATAL")
    np.savez("answers.npz", V=EQUAL * np.array([1] * 6 + [0.5])[:, None, None])
    done = cli("run", "set.npz", "--schemes", "batch.py,answers.npz", "--out", "out", "--retry", "--json")
    assert (done.code, done.json["ran"], done.json["reused"]) == (0, 4, 10)


def test_rates_of_groups_declined_trials_and_earlier_stores(cli):
    Path("s.toml").write_text('schemes = ["fast", "rzf"]\n[scenario]\npreset = "loaded"\nius = 3\ngroups = 2')
    cb.run_study("s.toml", "out")
    assert cli("export", "out", "--rates", "--out", "rates.csv").code == 0
    rates, scored = pd.read_csv("rates.csv"), cb.solve(cb.generate("loaded", ius=3, groups=2), scheme="fast").audit
    assert rates["group"].tolist() == [1, 2, 1] * 2
    assert rates["rate"][3:].isna().all()
    assert rates["rate"][:3].to_numpy() == pytest.approx(scored.rates[[1, 2, 1]])
    assert "run it again" in cli("export", DATA / "store-0b0e203", "--rates", "--out", "old.csv").err


@pytest.mark.slow
@needs_posix
def test_a_killed_run_resumes(monkeypatch):
    monkeypatch.setattr(sets, "BATCH_DRAWS", 10_000)
    cb.save_set("set.npz", cb.generate_set("loaded", draws=40_000, ius=6, antennas=6))
    schemes = ["wmmse", "fast"]
    counts = killed_runs(["set.npz", "--schemes", ",".join(schemes), "--jobs", 2], "out", rounds=2)
    pd.testing.assert_frame_equal(run(schemes)[SAME], run(schemes, "whole")[SAME])
    assert counts[0] < 80_000


@needs_octave
@pytest.mark.slow
def test_a_matlab_method_takes_batches_in_a_study():
    frame = run([str(ROOT / "examples" / "my_batch_method.m")])
    assert frame["wsr"].to_numpy() == pytest.approx(np.log2(1 + GAINS).sum(axis=1))
    assert frame["batch"].tolist() == [3] * 6 + [1]
    assert frame["seconds"].between(0, 1, "neither").all()


@pytest.mark.slow
def test_a_set_runs_on_dask(tmp_path):
    study = {"schemes": ["rzf", "batch.py", "answers.npz", str(ROOT / "examples" / "my_method.py")]}
    with dask_cluster(tmp_path, workers=2) as (address, _):
        there = cb.run_study("set.npz", "dask", overrides=study, scheduler=address)
    pd.testing.assert_frame_equal(there[SAME], run(**study)[SAME])
    assert len(there) == 28
    assert set(there["status"]) == {"converged"}


@pytest.mark.slow
def test_a_batch_that_hangs_is_killed_at_the_sum_of_its_limits():
    Path("hangs.py").write_text("import time\ndef solve_batch(instances):\n    time.sleep(600)")
    frame = run(["hangs.py"], limits={"time": 0.2})
    assert frame["status"].tolist() == ["timeout"] * 7
    assert set(frame["seconds"]) == {0.2}


def test_a_set_gives_each_methods_distance_from_the_optimum(cli):
    draws = cb.generate_set("loaded", draws=20, ius=4, antennas=4)
    cb.save_set("small.npz", draws)
    done = cli("run", "small.npz", "--schemes", "mmse,rzf,brb")
    frame = cb.load_results("runs/small")
    assert frame["method"].unique().tolist() == ["mmse", "rzf", "brb"]
    assert frame["batch"].notna().all()
    wsr = frame.pivot(index="draw", columns="method", values="wsr")
    table = pd.read_csv("runs/small/tables/solve-shortfalls.csv").set_index("method")
    behind = 100 * (1 - wsr["mmse"] / wsr["brb"]).mean()
    assert table.loc["mmse", "mean_below_best"] == pytest.approx(behind, rel=1e-3)
    assert behind < table.loc["mmse", "mean"] < behind + 1
    words = " ".join(done.out.split())
    assert "The optimum is proved on every instance" in words
    assert "rzf takes the best of up to four forms" in words
