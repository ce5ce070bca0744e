import math
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

import cranbench as cb
from cranbench.bench.runner.run import execute
from cranbench.bench.study.plan import plan
from cranbench.bench.study.spec import load_study
from tests.bench.processes import dask_cluster, gone, wait_for
from tests.bench.users import MATLAB, ONE, PYTHON, halve, write_all
from tests.support import needs_octave

HALF = math.log2(2.5)


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    write_all(tmp_path, PYTHON | MATLAB | {"set/study.toml": 'files = ["*.npz"]\nsolvers = ["alg1", "newton"]'})
    cb.save_instance(tmp_path / "set" / "a.npz", ONE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PIDS", str(tmp_path / "pids"))


def keys(study="set", **overrides):
    return [trial.key for trial in plan(load_study(study, overrides), local=False)]


@needs_octave
@pytest.mark.parametrize("where", ["local", "dask"])
@pytest.mark.slow
def test_every_kind_of_method_is_a_row_of_one_report(cli, tmp_path, where):
    cb.save_solution("trained/a.mat", cb.solve(ONE, scheme="mine.py:share=0.5").solution, ONE)
    endings = {"": "converged", ":share=2": "violated", ":act=decline": "declined", ":act=hang": "timeout"}
    expected = {f"mine.{kind}{act}": status for kind in ("py", "m") for act, status in endings.items()}
    expected |= {
        "mine.py:act=crash": "crashed",
        "mine.m:act=crash": "failed",
        "wmmse": "converged",
        "trained": "converged",
    }
    command = ["run", "set", "--schemes", ",".join([*expected, "joint"]), "--solvers", "newton", "--time-limit", 1]
    if where == "dask":
        with dask_cluster(tmp_path, threads=2) as (address, workers):
            run = cli(*command, "--json", "--scheduler", address)
            assert not psutil.Process(workers[0].pid).children()
    else:
        run = cli(*command, "--json", "--jobs", 2)
    frame = cb.load_results("runs/set").set_index("method")
    assert run.code == 1
    assert frame["status"].to_dict() == expected | {"joint/newton": "converged"}
    summary = {row["method"]: row for row in run.json["summary"]}
    rates = [summary[name]["wsr"] for name in ("mine.py", "mine.m", "wmmse", "trained", "mine.m:share=2")]
    assert rates == pytest.approx([2, 2, 2, HALF, 0])
    assert summary["trained"]["seconds"] is None
    assert summary["mine.m:act=hang"]["seconds"] == pytest.approx(1)
    assert [summary["mine.py:act=decline"][key] for key in ("wsr", "seconds", "declined")] == [None, None, 1]
    page = Path(run.json["report"]).read_text(encoding="utf-8")
    assert all(name in page for name in expected)
    assert "not my kind" in page
    pids = Path("pids").read_text().split()
    assert len(pids) == 6
    wait_for(lambda: all(map(gone, pids)))


def test_a_method_without_subproblems_runs_once_and_its_own_options_win():
    trials = plan(load_study("set", {"schemes": ["mine.py", "mine.py:share=0.5", "joint"], "options": {"share": 0.1}}))
    assert [each.entrant.labels["method"] for each in trials] == [
        "mine.py",
        "mine.py:share=0.5",
        "joint/alg1",
        "joint/newton",
    ]
    assert [each.entrant.recipe.build().options()["scheme"]["share"] for each in trials[:2]] == [0.1, 0.5]


@pytest.mark.slow
def test_an_edit_changes_the_keys_of_what_uses_the_file(study):
    write_all(".", {"uses.py": Path("puppet.py").read_text() + "import helper", "plot.py": "", "plot.m": ""})
    schemes = '["mine.py", "mine.m", "search:trial_solver=uses.py", "wmmse"]'
    path = study(f"schemes = {schemes}", '[[part]]\n[[part]]\nname = "b"\nschemes = ["joint"]\nsolvers = ["uses.py"]')
    path.write_text(path.read_text().replace("options =", "#"))

    def changed_by(file):
        before = keys(path)
        Path(file).write_text(Path(file).read_text() + "\n")
        return [int(one != other) for one, other in zip(before, keys(path), strict=True)]

    assert changed_by("helper.py") == [1, 0, 1, 0, 1]
    assert changed_by("beams.m") == [0, 1, 0, 0, 0]
    assert changed_by("uses.py") == [0, 0, 1, 0, 1]
    assert changed_by("plot.py") == changed_by("plot.m") == [0] * 5


def test_a_trial_carries_the_code_that_was_hashed(study, tmp_path, monkeypatch):
    path = study('schemes = ["search:trial_solver=puppet.py:effort=0.01"]')
    path.write_text(path.read_text().replace("options =", "#"))
    monkeypatch.chdir("set")
    (trial,) = plan(load_study(path))
    (tmp_path / "puppet.py").unlink()
    assert [each.name for each in trial.entrant.recipe.build().scheme.plugins()] == ["puppet"]


def test_a_folder_of_solutions(cli):
    for name in "bc":
        cb.save_instance(f"set/{name}.npz", replace(ONE, p_rrh=ord(name)))
    cb.save_solution("trained/a.npz", cb.solve(ONE, scheme="mine.py").solution, ONE)
    Path("trained/b.npz").write_text("damaged")
    study = load_study("set", {"schemes": ["trained"]})
    assert execute(study, Path("out")) == (3, 0)
    frame = cb.load_results("out")
    assert frame["status"].tolist() == ["converged", "failed", "failed"]
    assert frame["seconds"].isna().all()
    assert "no solution named like c.npz" in frame["message"][2]
    cb.save_solution("trained/a.npz", cb.solve(ONE, scheme="mine.py:share=0.5").solution, ONE)
    assert execute(study, Path("out")) == (1, 2)
    assert cli("solve", "set/a.npz", "--scheme", "trained", "--json").json["wsr"] == pytest.approx(HALF)
    assert "needs 'files'" in cli("run", "schemes", "--schemes", "trained").err


def test_a_function_and_an_entry_point(tmp_path, monkeypatch):
    points = {"m-1.dist-info/METADATA": "Name: m\nVersion: 1\n"}
    write_all(".", points | {"m-1.dist-info/entry_points.txt": "[cranbench.schemes]\nshipped = mine:solve\n"})
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    halve("helper.py")
    answer = cb.solve(ONE, scheme="rzf").solution

    def closure(instance, factor=1.0):
        return cb.Solution(factor * answer.V)

    schemes = ["Shipped", closure, {"name": closure, "label": "off", "factor": 0}]
    frame = cb.run_study("set", "out", overrides={"schemes": schemes})
    assert dict(zip(frame["method"], frame["wsr"], strict=True)) == pytest.approx(
        {"shipped": HALF, "closure": 2, "off": 0}
    )
    assert keys(schemes=schemes) == frame["key"].tolist()


def test_declining_skips_nothing_and_fails_nothing(cli):
    Path("s.toml").write_text('schemes = ["wmmse"]\nscenario = "paper"\nsweep = {rrhs = [2, 3]}')
    run = cli("run", "s.toml", "--json")
    assert (run.code, run.json["statuses"]) == (0, {"declined": 2})
