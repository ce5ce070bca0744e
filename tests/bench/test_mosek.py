"""The MOSEK path, against a stand-in for its optimiser and its licence server."""

import json
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

import cranbench as cb
from cranbench.solvers.backends.conic import engines, licence
from tests.bench.processes import dask_cluster
from tests.support import ROOT, known, small, stored_subproblem

standin = pytest.importorskip("tests.mosek_standin")
SHORT = {"selection_steps": 3, "finishing_steps": 200}


@pytest.fixture
def mosek(tmp_path, monkeypatch):
    """The stand-in, here and in every process that a test starts. `set` changes how it behaves."""
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "sitecustomize.py").write_text(
        (ROOT / "tests" / "mosek_standin.py").read_text("utf-8") + "install()", "utf-8"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    monkeypatch.setenv("STANDIN_LOG", str(log := tmp_path / "solves.log"))
    monkeypatch.setattr(engines, "_auto", None)
    standin.install(monkeypatch.setattr)

    def behave(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(f"STANDIN_{name.upper()}", str(value))

    yield SimpleNamespace(set=behave, solves=lambda: list(map(json.loads, log.read_text().splitlines())))
    licence.check_in()


@pytest.mark.parametrize("ending", ["", "stall"])
def test_it_reaches_a_stored_optimum_at_clarabels_tolerance(mosek, ending):
    mosek.set(ending=ending)
    problem = stored_subproblem("n09-mixed", "early")
    answer = cb.backend("ipm").solve(problem, cb.Request())
    assert (answer.status, answer.engine.split()[0]) == ("converged", "mosek")
    assert problem.score(answer.point).objective == pytest.approx(known("n09-mixed")["early"]["objective"], rel=1e-4)
    probe, first = mosek.solves()[:2]
    assert probe["toy"]
    assert probe["cones"]
    assert not probe["keeps"]
    assert first["feasibility"] == engines.settings("clarabel", 1e-4, 1e-4, 1.0, 1, 0)["tol_feas"]


@pytest.mark.slow
def test_a_whole_solve_survives_stalls(mosek):
    mosek.set(ending="stall")
    instance = small(rrhs=2, ius=2, rx_antennas=1)
    theirs, ours = (cb.solve(instance, name, feasibility="fp-ipm", options=SHORT) for name in ("ipm", "newton"))
    assert theirs.status == "converged"
    assert theirs.wsr == pytest.approx(ours.wsr, rel=0.01)
    assert not mosek.solves()[-1]["keeps"]
    assert all(each["keeps"] for each in mosek.solves() if not each["toy"])


def test_an_early_stall_is_not_taken_for_an_optimum(mosek):
    mosek.set(ending="early")
    row = cb.compare(small(), ["ipm"], steps=1).rows[0]
    assert row.status == "failed"
    assert "stalled" in row.message
    assert row.objective is not None


def test_the_time_limit_keeps_the_point(mosek):
    mosek.set(ending="time")
    ours, theirs = cb.compare(small(), ["newton", "ipm"], steps=1, time_limit=1).rows
    assert theirs.status == "time_limit"
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-3)


def test_a_refusal_is_a_message_and_loses_nothing(mosek, cli):
    cb.save_instance("net.npz", small())
    mosek.set(refusal="err_license_max")
    run = cli("solve", "net.npz", "--solver", "ipm:engine=mosek")
    assert run.code == 2
    assert "err_license_max" in run.err
    run = cli("compare", "net.npz", "--solvers", "ipm", "--steps", 1, "--json")
    assert run.json[0]["engine"].startswith("clarabel")
    assert "Clarabel runs instead" in run.err
    mosek.set(**{"from": standin.Task.solves + 4})
    run = cli("solve", "net.npz", "--solver", "ipm:engine=mosek", "--json")
    assert (run.code, run.json["status"]) == (1, "failed")
    assert run.json["wsr"] > 0
    assert "licence" in run.json["message"]
    mosek.set(**{"from": standin.Task.solves + 2})
    rows = cb.compare(small(), ["newton", "ipm:engine=mosek"], steps=2).rows
    assert [row.status for row in rows] == ["converged", "failed", "converged"]


@pytest.mark.parametrize("engine", ["auto", "mosek"])
@pytest.mark.slow
def test_a_worker_without_a_licence_is_an_error_that_is_tried_again(mosek, cli, study, monkeypatch, engine):
    path = study(f'solvers = ["ipm:engine={engine}"]', "[sweep]\nrrhs = [2, 3]")
    with monkeypatch.context() as patch:
        patch.setattr("cranbench.bench.runner.pool.ONE_THREAD", {"STANDIN_REFUSAL": "err_missing_license_file"})
        run = cli("run", path, "--out", "out", "--json")
    assert (run.code, run.json["statuses"]) == (1, {"unavailable": 2})
    assert not any(row.get("seconds") or row.get("wsr") is not None for row in run.json["summary"])
    frame = cb.run_study(path, "out")
    assert frame["engine"].str.startswith("mosek").all()
    assert frame["wsr"].gt(0).all()
    # Each trial takes the tokens off the clock, and returns them.
    held = "".join(
        "r" if not each["keeps"] else "t" if each["toy"] else "S"
        for each in mosek.solves()
        if each["pid"] != os.getpid()
    )
    assert held.count("Sr") == 2
    assert held.endswith("r")
    assert "rS" not in held
    assert held[0] == "t"


def test_a_licensed_worker_still_runs_the_planned_clarabel(mosek, study, tmp_path):
    engines.set_auto("clarabel")
    assert cb.run_study(study('solvers = ["ipm"]'), tmp_path / "out")["engine"][0].startswith("clarabel")


@pytest.mark.slow
def test_trials_move_to_the_node_that_has_the_licence(mosek, study, tmp_path):
    with dask_cluster(tmp_path, 2, environments=[{"STANDIN_REFUSAL": "err_license_server"}, {}]):
        path = study('trials = 8\nsolvers = ["ipm"]')
        frame = cb.run_study(path, tmp_path / "out", scheduler=str(tmp_path / "scheduler.json"))
    assert len(frame) == 8
    assert frame["engine"].str.startswith("mosek").all()


def test_the_licence_folder_is_not_the_package(tmp_path):
    (tmp_path / "mosek").mkdir()
    (tmp_path / "mosek" / "mosek.lic").touch()
    cb.save_instance(tmp_path / "net.npz", small())
    # As where the package is not installed, and Python starts in the home folder.
    code = """
import sys, runpy
from importlib.machinery import PathFinder
class Home:
    find_spec = staticmethod(lambda name, *_: PathFinder.find_spec(name, ["."]) if name == "mosek" else None)
sys.meta_path.insert(0, Home)
runpy.run_module("cranbench", run_name="__main__")
"""
    command = [sys.executable, "-c", code, "compare", "net.npz", "--solvers", "ipm", "--steps", "1", "--json"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert json.loads(run.stdout)[0]["engine"].startswith("clarabel")
    assert "exception" not in run.stderr
