"""Sweeps of options and of the tolerance, and the figures of a race."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cranbench as cb
from cranbench.bench.report import display
from cranbench.bench.report.sections import sections
from cranbench.bench.results import read
from cranbench.bench.study import kept
from cranbench.bench.study.plan import plan
from cranbench.bench.study.spec import load_study
from tests.bench.made_up import plotted, said, section, stored

RACE = """
measure = "subproblem"
trials = 2
steps = 2
solvers = ["alg1", "newton"]
scenario = { rrhs = 3, ius = 3, groups = 2, eus = 1 }
[[part]]
name = "curves"
[[part]]
name = "precision"
sweep = { tol = [1e-2, 1e-7] }
watch = false
[[part]]
name = "option"
solvers = ["alg1:max_iterations=300", "newton"]
sweep = { step = ["none", 1e-6] }
watch = false
"""


@pytest.fixture(scope="module")
def race(tmp_path_factory):
    folder = tmp_path_factory.mktemp("race")
    (folder / "race.toml").write_text(RACE)
    cb.run_study(folder / "race.toml", folder / "out")
    return folder / "out"


def part(folder, name):
    return sections(read(folder), [name])[0]


def test_iterations_join_their_trials_and_end_at_their_steps(race):
    rows = cb.load_iterations(race)
    assert list(rows) == ["key", "step", "stage", "warm", "iteration", "seconds", "gap", "violation"]
    assert set(rows["key"]) == set(cb.load_results(race).query("part == 'curves'")["key"])
    assert rows["warm"].equals(rows["step"] > 0)
    steps = cb.load_traces(race).set_index(["key", "step"])
    last = rows.groupby(["key", "step"]).last().join(steps.add_suffix("_step"))
    assert last["seconds"].equals(last["seconds_step"])
    assert last["gap"].equals(last["gap_step"].abs())
    assert rows.groupby(["key", "step"]).size().tolist() == (last["iterations_step"] + 1).tolist()


def test_the_figure_of_errors_ends_at_the_median_of_the_answers(race):
    drawn = plotted(part(race, "curves"), "error")
    rows = cb.load_iterations(race).merge(cb.load_results(race)[["key", "method"]])
    rows["error"] = rows[["gap", "violation"]].max(axis=1)
    for (warm, method), own in rows.groupby(["warm", "method"]):
        curve = drawn[(drawn["panel"] == ("warm" if warm else "cold")) & (drawn["method"] == method)]
        assert curve["x"].iloc[-1] == pytest.approx(own["seconds"].max())
        assert curve["y"].iloc[-1] == pytest.approx(own.groupby("key")["error"].last().median())
        assert curve["y"].iloc[0] > 1e-2


def test_every_tolerance_gets_the_same_subproblems_and_is_drawn_by_what_it_reached(race):
    trials = cb.load_results(race).query("part == 'precision'")
    assert trials["status"].eq("converged").all()
    errors = trials[["gap", "violation"]].max(axis=1)
    assert errors.le(1.05 * trials["tol"]).all()
    assert cb.load_traces(race).merge(trials[["key", "seed"]]).groupby(["seed", "step"])["magnitude"].std().max() < 0.2
    drawn = plotted(part(race, "precision"), "precision").query("panel == 'iterations'").set_index(["tol", "method"])
    cells = [trials["tol"], trials["method"]]
    assert drawn["x"].to_dict() == pytest.approx(np.exp(np.log(errors).groupby(cells).mean()).to_dict())
    assert drawn["y"].to_dict() == trials["iterations"].groupby(cells).mean().to_dict()
    assert drawn.loc[1e-7, "y"].gt(drawn.loc[1e-2, "y"]).all()


def test_a_method_that_lacks_the_option_runs_once_and_is_compared_at_every_value(race):
    trials = cb.load_results(race).query("part == 'option'")
    assert trials.groupby("method").size().to_dict() == {"alg1:max_iterations=300": 4, "newton": 2}
    assert trials["option_step"].isna().equals(trials["method"] == "newton")
    assert trials["status"].eq("iteration_limit").equals(trials["option_step"] == 1e-6)
    own = part(race, "option")
    drawn = plotted(own, "tuning").query("panel == 'time'")
    assert drawn.query("method == 'newton'")["y"].nunique() == 1
    assert drawn["mark"].tolist() == ["value", "value", "unsolved", "value"]
    assert own.tables["best"][["option_step", "decided_by"]].to_numpy().tolist() == [["none", "solved"]]
    assert "2 of 18 trials did not end solved" in said(read(race))


def test_selection_is_shown_by_its_air_wsr(race):
    own = part(race, "curves")
    trials = cb.load_results(race).query("part == 'curves'")
    assert own.tables["summary"]["air_wsr"].tolist() == pytest.approx(trials.groupby("method")["air_wsr"].mean())
    assert own.tables["summary"]["wsr"].tolist() == pytest.approx(trials.groupby("method")["wsr"].mean())
    headings = [column.heading for column in display.tables(own)["summary"].columns.values()]
    assert [each for each in headings if "WSR" in each] == ["Air WSR (bit/s/Hz)"]


def test_a_swept_study_is_repeated_merged_and_checked(cli, race):
    assert [each.sweep for each in kept.open_study(str(race)).parts] == [
        {},
        {"tol": [1e-2, 1e-7]},
        {"step": ["none", 1e-6]},
    ]
    shutil.copytree(race, "copy")
    merged = cli("merge", race, "copy", "--out", "both", "--no-report", "--json").json
    assert (merged["trials"], merged["repeated"]) == (18, 18)
    pd.testing.assert_frame_equal(cb.load_results("both"), cb.load_results(race))
    verdict = cb.check("both", race, max_slowdown=1)
    assert verdict
    assert "precision tol=1e-07" in [each.case for each in verdict.speed]


@pytest.mark.slow
def test_only_a_trial_that_must_be_watched_runs_again(cli, race):
    shutil.copytree(race, "out")
    Path("race.toml").write_text(RACE.replace('name = "curves"', 'name = "curves"\nfigures = ["gaps"]'))
    assert cli("run", "race.toml", "--out", "out", "--no-report", "--json").json["ran"] == 0
    Path("race.toml").write_text(RACE.replace("1e-7] }\nwatch = false", "1e-7] }"))
    assert cli("run", "race.toml", "--out", "out", "--no-report", "--json").json["ran"] == 8
    assert cb.load_iterations("out")["key"].nunique() == 12


def planned(**overrides):
    trials = plan(load_study("quick", {"trials": 1} | overrides, ["solves"]))
    return [(trial.entrant.labels["method"], *trial.entrant.swept.values()) for trial in trials if not trial.repeat]


def test_options_of_schemes_and_subproblems_are_swept_unless_a_method_has_its_own():
    schemes = {"schemes": ["joint", "search", "search:effort=3"], "solvers": ["newton"]}
    found = planned(**schemes, sweep={"Effort": ["1", 1.0, 2]})
    assert found == [("joint/newton", 1), ("search/newton", 1), ("search:effort=3/newton", 1), ("search/newton", 2)]
    found = planned(solvers=["newton"], sweep={"rho1": [0.1, 1], "finishing-steps": [5, 6]})
    assert [name for name, *_ in found].count("fast") == 1
    assert len(found) == 5


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("rho9=1,2", "unknown option or setting 'rho9'"),
        ("rrh=4,9", "did you mean 'rrhs'"),
        ("rrh=4", "did you mean 'rrhs'"),
        ("tol=1e-3,2", "'tol' must be below 1"),
        ("rho1=1,-1", "'rho1' must be positive"),
        ("max_iterations=5,many", "must be a whole number"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_runs(cli, setting, words):
    run = cli("run", "quick", "--part", "solves", "--set", setting)
    assert run.code == 2
    assert words in run.err
    assert not Path("runs").exists()


def test_one_value_ends_a_sweep(cli):
    (only,) = load_study("race", {"tol": 1e-3}, ["precision"]).parts
    assert (only.sweep, only.tol) == ({}, 1e-3)


def tuned(folder, **columns):
    swept = {"sweep": ["effort"], "part": {"swept_options": {"effort": "effort"}}}
    return stored(folder, **swept, effort=[1, 2, 4] * 3, seed=np.repeat([0, 1, 2], 3), **columns)


def test_the_best_value_has_the_highest_wsr_and_of_equals_the_least_time(tmp_path):
    results = tuned(tmp_path / "a", wsr=[1, 3, 2, 1, 3.1, 2, 1, 2.9, 2], seconds=[1, 2, 4] * 3)
    assert "m is best with effort = 2: it has its highest mean WSR there, on 3 instances. Next is effort = 4" in said(
        results
    )
    assert plotted(section(results), "tuning").query("panel == 'wsr'")["y"].tolist() == pytest.approx([1, 3, 2])
    results = tuned(tmp_path / "b", wsr=[1, 3, 3] * 3, seconds=[1, 5, 4] * 3)
    assert "m is best with effort = 4: it is quickest" in said(results)


def test_a_value_is_not_best_for_lacking_the_hard_instance(tmp_path):
    statuses = ["converged"] * 6 + ["planned", "converged", "converged"]
    results = tuned(tmp_path, wsr=[8, 9, 7, 8, 9, 7, 0, 1, 1], status=statuses)
    assert section(results).tables["best"][["effort", "instances"]].to_numpy().tolist() == [[2, 2]]


def test_the_scaling_figure_shows_the_exponents(tmp_path):
    sizes = np.tile([10, 20, 40], 2)
    stored(
        tmp_path, sweep=["rrhs"], rrhs=sizes, method=np.repeat(["a", "b"], 3), seconds=sizes ** np.repeat([1, 2.5], 3)
    )
    (axis,) = cb.figure(tmp_path, "scaling", panels="time").axes
    assert [text.get_text() for text in axis.get_legend().get_texts()] == ["1.00", "2.50"]
