"""Users' own metrics."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cranbench as cb
from cranbench.bench.report import display
from cranbench.bench.runner import solves
from cranbench.bench.study.sweeps import TAKEN
from tests.bench.made_up import section, stored
from tests.support import unicast

SHARE = """
import numpy as np, cranbench as cb
def solve(instance, share=1.0):
    return cb.Solution(np.sqrt([[[0]], [[share * instance.p_rrh[0]]]]))
"""
METRICS = """
from scale import FACTOR
def metrics(instance, solution, audit):
    watts = abs(solution.V).max() ** 2
    return {"peak": FACTOR * watts, "wsr": -audit.wsr, "=SNR ($dB$)": watts * abs(instance.H).max() ** 2}
"""
STUDY = """
files = ["set.npz"]
metrics = ["mine.py"]
schemes = [{name = "share.py", label = "all"}, {name = "share.py", label = "half", share = 0.5}, "rzf"]
"""


@pytest.fixture
def files(cli):
    network = unicast(np.ones((1, 1, 1)), p_rrh=4)
    cb.save_set("set.npz", cb.InstanceSet(**network.arrays() | {"H": np.arange(1.0, 4)[:, None, None, None]}))
    for name, text in {"share.py": SHARE, "mine.py": METRICS, "scale.py": "FACTOR = 1", "s.toml": STUDY}.items():
        Path(name).write_text(text)


@pytest.mark.slow
def test_they_become_columns_figures_and_a_ranking(cli, files):
    run = cli("run", "s.toml", "--rank-by", "lowest peak", "--json")
    rows = cb.load_results("runs/s").sort_values(["method", "draw"])
    assert rows["peak"].tolist() == pytest.approx([4] * 3 + [2] * 3 + [4] * 3)
    assert rows["=SNR ($dB$)"].tolist()[-3:] == pytest.approx([4, 16, 36])
    assert rows["metric_wsr"].tolist() == (-rows["wsr"]).tolist()
    assert [row["rank"] for row in run.json["summary"]] == [2, 1, 2]
    drawn = pd.read_csv("runs/s/figures/solve-peak.csv").query("mark == 'value'")
    assert dict(zip(drawn["method"], drawn["y"], strict=True)) == pytest.approx({"all": 4, "half": 2, "rzf": 4})
    assert cli("export", "runs/s", "--out", "t.csv").code == 0
    assert "'=SNR ($dB$)" in pd.read_csv("t.csv")

    other = cli("run", "s.toml", "--rank-by", "highest peak", "--no-report", "--json").json
    assert (other["ran"], [row["rank"] for row in other["summary"]]) == (0, [1, 3, 1])
    Path("scale.py").write_text("FACTOR = 10")
    assert cli("run", "s.toml", "--no-report", "--json").json["ran"] == 9
    Path("mine.py").unlink()
    assert cli("run", "runs/s", "--out", "again", "--no-report").code == 0
    assert cb.load_results("again")["peak"].max() == pytest.approx(40)


def test_a_function_from_python_is_off_the_clock_and_sees_only_feasible_answers(files):
    def slow(instance, solution, audit):
        import time

        time.sleep(0.2)
        return {"feasible": audit.feasible}

    changes = {"metrics": [slow], "schemes": ["share.py", "share.py:share=2"]}
    rows = cb.run_study("s.toml", "out", overrides=changes).sort_values("method")
    assert rows["metric_feasible"].tolist() == pytest.approx([1] * 3 + [np.nan] * 3, nan_ok=True)
    assert rows["seconds"].max() < 0.2


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("1 / 0", "ZeroDivisionError: division by zero"),
        ("return 3", "a dict of names and numbers, not int"),
        ("return {'x': audit.rates}", "'x' must be one real number, not an array of shape (2,)"),
        pytest.param("__import__('os')._exit(3)", "mine.py: it ", marks=pytest.mark.slow),
        pytest.param("__import__('time').sleep(600)", "ran on past the time limit", marks=pytest.mark.slow),
    ],
)
def test_one_that_fails_costs_the_method_nothing(cli, files, body, cause):
    Path("mine.py").write_text(f"def anything(instance, solution, audit):\n    {body}\n")
    run = cli("run", "s.toml", "--schemes", "rzf", "--time-limit", solves.LEAST_LIMIT, "--no-report")
    rows = cb.load_results("runs/s")
    assert (run.code, set(rows["status"])) == (0, {"converged"})
    assert rows["wsr"].tolist() == pytest.approx(np.log2([5, 17, 37]))
    assert all(cause in message for message in rows["message"])
    assert "3 trials with a feasible answer got no metrics from mine.py" in run.out


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("def metrics(solution): ...", [], "must give a function metrics(instance, solution, audit)"),
        ("def metrics(", [], "SyntaxError"),
        (METRICS, ["--rank-by", "peak"], '"highest peak" or "lowest peak"'),
        (METRICS, ["--metrics", "mine.m"], "a metric is a .py file"),
    ],
)
def test_bad_ones_are_refused_before_any_trial(cli, files, text, flags, cause):
    Path("mine.py").write_text(text)
    run = cli("run", "s.toml", "--schemes", "rzf", *flags)
    assert (run.code, cause in run.err) == (2, True)
    assert not Path("runs/s/results.sqlite").exists()


@pytest.mark.slow
def test_runs_with_and_without_them_merge(cli, files):
    assert cli("run", "s.toml", "--schemes", "rzf", "--no-report", "--out", "with").code == 0
    assert cli("run", "set.npz", "--schemes", "wmmse", "--no-report", "--out", "without").code == 0
    assert cli("merge", "without", "with", "--out", "both").code == 0
    shutil.rmtree("with")
    assert cb.load_results("both").groupby("method")["peak"].count().to_dict() == {"rzf": 3, "wmmse": 0}


def test_no_column_of_a_report_can_hide_one(tmp_path):
    part = section(stored(tmp_path, seed=[0, 1], power=1.0, outage=0.0, part={"rank_by": "lowest power"}))
    ours = {*part.trials, *part.tables["summary"], *display.SUMMARY} - {*part.results.frame}
    assert {name.removesuffix("_error") for name in ours} <= TAKEN
