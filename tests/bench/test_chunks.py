"""Trials go in chunks, and no result can tell."""

import os
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import cranbench as cb
from cranbench.bench.report import sections, statistics
from cranbench.bench.runner import schedule
from cranbench.bench.runner.run import execute
from cranbench.bench.study.plan import plan
from cranbench.bench.study.spec import load_study
from tests.bench.processes import dask_cluster, killed_runs
from tests.bench.users import MATCHED, TWO
from tests.support import ON_WINDOWS, needs_posix

ROW = ["key", "seed", "method", "status", "wsr", "air_wsr", "violation", "steps", "message"]
UNRULY = """
def prepare():
    open("prepared", "a").write("1")

def solve(instance, seed):
    open("calls", "a").write(f"{seed} ")
    if seed == 130 and not os.path.exists("killed"):
        open("killed", "w")
        os.kill(os.getpid(), 9)
    seed in (39, 70) and print("at", seed)
    acts = {40: os.abort, 70: lambda: os._exit(0), 71: sys.exit, 100: lambda: time.sleep(1000)}
    acts.get(seed, int)()
    seed == 160 and os.kill(os.getpid(), 9)
    return matched(instance, np.random.rand())
"""


@pytest.fixture(autouse=True)
def _files(cli):
    Path("s.toml").write_text('schemes = ["mine.py"]\nfigures = []\n[scenario]\npreset = "loaded"\nius = 3')
    Path("mine.py").write_text(MATCHED + "def solve(instance):\n    return matched(instance, np.random.rand())")


@pytest.mark.parametrize("where", ["local", "dask"])
@pytest.mark.slow
def test_a_crash_a_hang_or_an_exit_costs_its_own_trial(tmp_path, where):
    Path("mine.py").write_text(MATCHED + UNRULY)
    overrides = {"trials": 200, "limits": {"time": 0.5}}
    if where == "dask":
        with dask_cluster(tmp_path) as (address, _):
            frame = cb.run_study("s.toml", "out", overrides=overrides, scheduler=address)
    else:
        frame = cb.run_study("s.toml", "out", overrides=overrides)
    odd = frame[frame["status"] != "converged"]
    statuses = {40: "crashed", 70: "crashed", 71: "failed", 100: "timeout", 160: "crashed"}
    # Only a kill, which may have come from anybody, is worth another attempt. On Windows it looks like any exit.
    attempts = dict.fromkeys(range(200), 1)
    if ON_WINDOWS:
        statuses[130] = "crashed"
    else:
        attempts |= {130: 2, 160: 3}
    assert odd["status"].to_dict() == statuses
    assert odd["message"].str.contains("mine.py").all()
    assert frame["seed"].tolist() == list(range(200))
    assert odd["message"][70] == "mine.py exited with code 0: at 70"
    assert "at 39" not in odd["message"][40]
    assert Counter(map(int, Path("calls").read_text().split())) == attempts
    assert len(Path("prepared").read_text()) <= 8, "once in each worker"


@pytest.mark.slow
def test_results_depend_on_neither_the_chunks_nor_the_jobs(monkeypatch):
    rng = np.random.default_rng(0)

    def stateful(instance):
        return cb.Solution(rng.random((4, 16, 1)))

    overrides = {"trials": 60, "schemes": ["mine.py", "rzf", stateful], "sweep": {"rrhs": [1, 2]}}
    chunked = cb.run_study("s.toml", "chunked", overrides=overrides, jobs=2)
    monkeypatch.setattr(schedule, "GROWTH", 1)
    pd.testing.assert_frame_equal(chunked[ROW], cb.run_study("s.toml", "single", overrides=overrides)[ROW])
    alone = cb.solve(cb.generate("loaded", ius=3, seed=59), scheme="mine.py", seed=59)
    assert chunked.query("method == 'mine.py' and rrhs == 1")["wsr"].iloc[-1] == alone.wsr


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_a_forked_child_answers_for_nobody():
    body = "def solve(x):\n    os.wait() if os.fork() else sys.exit()\n    return matched(x)"
    Path("mine.py").write_text(MATCHED + body)
    frame = cb.run_study("s.toml", "out", overrides={"trials": 8})
    assert frame["status"].eq("converged").all()
    assert frame["wsr"].nunique() == 8


def test_methods_take_turns_and_a_slow_trial_goes_alone():
    order = schedule.Schedule(plan(load_study("s.toml", {"trials": 900, "schemes": ["rzf", "fp"]})), {}, {})
    sizes, done = {"rzf": [], "fp": []}, Counter()
    while trials := order.take():
        name = trials[0].entrant.labels["method"]
        assert done[name] == min(done[each] for each in sizes)
        sizes[name].append(len(trials))
        done[name] += len(trials)
        seconds = len(trials) * {"rzf": 2**-10, "fp": 1}[name]
        order.finish(trials, schedule.Report([{"status": "converged"} for _ in trials], seconds))
    assert sizes == {"rzf": [1, 4, 16, 64, 256, 256, 256, 47], "fp": [1] * 900}
    assert len(order.ended) == 1800


@pytest.mark.slow
def test_a_chunk_that_turns_out_slow_hands_the_rest_back():
    Path("mine.py").write_text(
        MATCHED + "def solve(x, seed):\n    time.sleep(0.6 * (seed > 20))\n    return matched(x)"
    )
    counts = []
    execute(load_study("s.toml", {"trials": 24}), Path("out"), progress=lambda _, done, __: counts.append(done))
    assert counts[-3:] == [22, 23, 24]


@pytest.mark.slow
def test_a_bound_is_proved_once_for_each_instance(monkeypatch):
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(
        "from cranbench.solvers.bounds import upper\nreal = upper.bound\n"
        "upper.bound = lambda x: (open('proofs', 'a').write('1'), real(x))[1]"
    )
    monkeypatch.setenv("PYTHONPATH", str(Path("site").absolute()))
    frame = cb.run_study("s.toml", "out", overrides={"trials": 3, "bound": True, "schemes": ["rzf", "fp"]}, jobs=2)
    proved = [cb.bound(cb.generate("loaded", ius=3, seed=seed)).upper_bound for seed in frame["seed"]]
    assert frame["upper_bound"].tolist() == pytest.approx(proved)
    assert len(Path("proofs").read_text()) == 3
    assert execute(load_study("s.toml", {"trials": 3, "bound": True}), Path("out")) == (3, 0)
    assert cb.load_results("out")["gap"].notna().all()
    assert len(Path("proofs").read_text()) == 3
    cb.save_instance("two.npz", TWO)
    frame = cb.run_study("s.toml", "out", overrides={"trials": 3, "bound": True, "files": ["two.npz"]})
    assert frame["upper_bound"].notna().all()
    assert len(Path("proofs").read_text()) == 4


@pytest.mark.slow
def test_a_finished_study_keeps_its_report_until_something_changes(cli):
    command = ["run", "s.toml", "--out", "out", "--trials"]
    first, page = cli(*command, 3, "--json").json, Path("out/report.html")
    written = page.stat().st_mtime_ns
    assert cli(*command, 3, "--json").json == first | {"ran": 0, "reused": 3}
    assert "3 of 3" in cli(*command, 3).out
    assert page.stat().st_mtime_ns == written
    page.unlink()
    assert cli(*command, 3).code == 0
    assert page.exists()
    assert cli(*command, 2, "--json").json["trials"] == 2


@pytest.mark.slow
def test_curves_of_very_many_trials_say_that_they_rest_on_some(monkeypatch):
    monkeypatch.setattr(sections, "MOST_TRACED", 10)
    cb.run_study("s.toml", "out", overrides={"trials": 40, "figures": ["anytime"]})
    page = cb.write_report("out").read_text(encoding="utf-8")
    assert "rest on 10 of the trials" in page
    assert "40 of 40" in page


@pytest.mark.parametrize("count", [300, 100_000])
def test_an_interval_is_that_of_the_normal_law(count):
    values = np.random.default_rng(1).normal(5, 2, count)
    low, high = statistics.interval(values)
    half = 1.96 * values.std() / count**0.5
    assert [values.mean() - low, high - values.mean()] == pytest.approx([half, half], rel=0.1)


@pytest.mark.skipif(not psutil.LINUX, reason="memory is exact on Linux only")
def test_memory_is_that_of_the_trial_and_not_of_its_chunk():
    Path("mine.py").write_text(
        MATCHED + "def solve(x, seed):\n    np.ones(5_000_000 * (seed == 30))\n    return matched(x)"
    )
    extra = cb.run_study("s.toml", "out", overrides={"trials": 60})["extra_mb"]
    assert extra.pop(30) == pytest.approx(40, abs=2)
    assert extra[1:].max() < 1


@pytest.mark.slow
@needs_posix
def test_kills_lose_and_double_nothing():
    Path("mine.py").write_text(
        Path("mine.py").read_text().replace("return matched", "time.sleep(0.004); return matched")
    )
    counts = killed_runs(["s.toml", "--trials", 2000, "--jobs", 2], "out", rounds=3)
    assert counts == sorted(counts)
    assert counts[-1] > 0
    assert counts[0] < 2000
    resumed, whole = (cb.run_study("s.toml", out, overrides={"trials": 2000}, jobs=2) for out in ("out", "whole"))
    pd.testing.assert_frame_equal(resumed[ROW], whole[ROW])
