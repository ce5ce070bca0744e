"""What a study costs beside its solves, by the wall clock of the whole command."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cranbench as cb
from tests.bench.processes import dask_cluster, killed_runs
from tests.bench.users import MATCHED
from tests.benchmarks.commands import command
from tests.benchmarks.timing import once
from tests.benchmarks.yardsticks import montecarlo
from tests.support import gaussian


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("trivial.py").write_text(MATCHED + "solve = matched")
    Path("s.toml").write_text('scenario = "loaded"\nschemes = ["trivial.py"]')


def run(trials, out, *flags):
    return command("run", "s.toml", "--trials", trials, "--out", out, *flags)


def test_one_more_trial(benchmark, figure):
    H = gaussian(np.random.default_rng(0), 20_000, 4, 4)

    def rounds():
        for turn in range(3):
            draws = [montecarlo.study(H, [10])[1]]
            few, many = (run(trials, f"{turn}-{trials}")[0] for trials in (2000, 22_000))
            yield (many - few) / 20_000, np.mean([*draws, montecarlo.study(H, [10])[1]]) / len(H)

    trial, draw = np.median(once(benchmark, lambda: list(rounds())), axis=0)
    figure("a trial, µs", 1e6 * trial), figure("a draw of the script, µs", 1e6 * draw)
    assert figure("a trial, in draws of the script", trial / draw) <= 38


def test_growth_and_the_same_command_again(benchmark, figure):
    def first_and_again(trials):
        (first, peak), (again, _) = run(trials, trials), run(trials, trials)
        figure(f"{trials} trials: seconds", first), figure(f"{trials} trials: peak MB", peak)
        return first, peak, figure(f"{trials} trials: again / first", again / first)

    small, large = once(benchmark, lambda: [first_and_again(trials) for trials in (20_000, 200_000)])
    assert figure("ten times the trials: times the time", large[0] / small[0]) <= 11
    assert large[1] < 1000
    assert max(small[2], large[2]) < 0.1


def test_a_million_trials(benchmark, figure):
    commands = {
        "run": ["run", "s.toml", "--trials", 10**6, "--out", "out"],
        "again": ["run", "s.toml", "--trials", 10**6, "--out", "out"],
        "report": ["report", "out"],
        "export": ["export", "out", "--out", "trials.csv"],
    }
    costs = once(benchmark, lambda: {name: command(*words) for name, words in commands.items()})
    for name, (seconds, peak) in costs.items():
        figure(f"a million trials: {name} seconds", seconds), figure(f"a million trials: {name} peak MB", peak)
    figure("a million trials: MB stored", Path("out/results.sqlite").stat().st_size / 1e6)
    begun, frame = time.perf_counter(), cb.load_results("out")
    figure("a million trials: load_results seconds", time.perf_counter() - begun)
    assert frame["seed"].nunique() == 10**6
    assert all(costs[name][0] < costs["run"][0] / 10 for name in ("again", "report", "export"))


def test_dask_against_local_jobs(benchmark, figure, tmp_path):
    def turn(number, address):
        return run(20_000, f"dask{number}", "--scheduler", address)[0] / run(20_000, f"local{number}", "--jobs", 2)[0]

    with dask_cluster(tmp_path, workers=2) as (address, _):
        ratios = once(benchmark, lambda: [turn(number, address) for number in range(3)])
    assert figure("two Dask workers / two jobs", np.median(ratios)) <= 1.5


def test_thirty_kills(benchmark, figure):
    counts = once(benchmark, lambda: killed_runs(["s.toml", "--trials", 60_000, "--jobs", 2], "out", rounds=10))
    figure("rows stored over thirty kills", counts[-1])
    resumed, whole = (cb.run_study("s.toml", out, overrides={"trials": 60_000}, jobs=2) for out in ("out", "whole"))
    same = ["key", "seed", "status", "wsr", "violation", "message"]
    pd.testing.assert_frame_equal(resumed[same], whole[same])
    assert counts == sorted(counts)
    assert 0 < counts[-1] < len(resumed) == 60_000
