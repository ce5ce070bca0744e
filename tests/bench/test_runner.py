import signal
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest

import cranbench as cb
from cranbench.bench import store
from cranbench.bench.runner.run import execute
from cranbench.bench.study.spec import load_study
from tests.bench.processes import dask_cluster, started, wait_for
from tests.support import ABORTED, ON_WINDOWS, small

OUTCOME = ["part", "rrhs", "seed", "method", "status", "wsr", "air_wsr", "violation", "iterations", "key"]


def run(path, out, **overrides):
    return execute(load_study(path, overrides), out)


def stored(out):
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"file:{out / store.FILE}?mode=ro", uri=True)) as db:
        return db.execute("SELECT count(*) FROM trials").fetchone()[0]
    return 0


@pytest.mark.slow
def test_every_failure_is_a_row_and_larger_sizes_are_skipped(study, tmp_path):
    acts = ", ".join(f'"puppet.py:act={act}"' for act in ("crash", "hang", "hog", "raise", "behave"))
    path = study(f"solvers = [{acts}]", '[sweep]\nrrhs = [4, 2, 3]\n[limits]\ntime = 3\nmemory = "500 MB"')
    frame = cb.run_study(path, tmp_path / "out", jobs=2).replace("iteration_limit", "converged")
    assert frame.pivot(index="method", columns="rrhs", values="status").T.to_dict("list") == {
        "puppet": ["converged"] * 3,
        "puppet:act=crash": ["converged", "crashed", "crashed"],
        "puppet:act=hang": ["converged", "timeout", "skipped"],
        "puppet:act=hog": ["converged", "out_of_memory", "skipped"],
        "puppet:act=raise": ["converged", "failed", "failed"],
    }
    causes = " ".join(frame["message"])
    assert all(words in causes for words in (ABORTED, "limit of 3 s", "500 MB", "out of luck", "at N = 3"))
    good = frame[frame["status"] == "converged"]
    assert good["contended"].all()
    assert (good["threads"] == 1).all()
    assert (good["peak_mb"] > 20).all() if psutil.LINUX else good["peak_mb"].isna().all()
    assert good[["cpu", "code", "libraries", "engine", "options", "blas"]].notna().all(axis=None)
    assert (frame[frame["wsr"].notna()].groupby("rrhs")["wsr"].nunique() == 1).all(), "one instance and start for all"


@pytest.mark.slow
def test_only_what_changed_runs_again(study, tmp_path):
    path, out = study('trials = 2\nsolvers = ["puppet.py", "puppet.py:from_rrhs=9"]'), tmp_path / "out"
    assert run(path, out) == (4, 0)
    swapped = [f"{tmp_path}/puppet.py:from_rrhs=9", {"name": f"{tmp_path}/puppet.py", "label": "renamed"}]
    assert run(path, out, solvers=swapped) == (0, 4)
    assert run(path, out, trials=3) == (2, 4)
    assert run(path, out, options={"rho1": 0.5}) == (4, 0)
    assert run(path, out, scenario={"p_rrh": "20 dBm"}) == (4, 0)
    assert run(path, out) == (0, 4)
    assert len(cb.load_results(out)) == 4
    with (tmp_path / "puppet.py").open("a") as source:
        source.write("# edited\n")
    assert run(path, out) == (4, 0)


@pytest.mark.slow
def test_an_edited_instance_file_runs_again(study, tmp_path):
    path = tmp_path / "files.toml"
    path.write_text('files = ["set/*.npz"]\nsolvers = ["puppet.py"]\n[sweep]\np_rrh = ["1 W", "2 W"]')
    for name in "ab":
        cb.save_instance(tmp_path / "set" / f"{name}.npz", small(ord(name), F=None, e_min=None))
    assert run(path, tmp_path / "out") == (4, 0)
    cb.save_instance(tmp_path / "set" / "a.npz", small(0, F=None, e_min=None))
    assert run(path, tmp_path / "out") == (2, 2)


@pytest.mark.parametrize("blow", [] if ON_WINDOWS else [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_table(study, tmp_path, blow):
    path, out = study('trials = 8\nsolvers = ["puppet.py:pause=0.3"]'), tmp_path / "out"
    with started("cranbench", "run", path, "--out", out) as process:
        wait_for(lambda: stored(out) >= 1)
        with pytest.raises(cb.InputError, match="another run"):
            run(path, out)
        workers = psutil.Process(process.pid).children()
        process.send_signal(blow)
        assert process.wait() == (130 if blow == signal.SIGINT else -9)
    assert workers
    wait_for(lambda: not any(each.is_running() and each.status() != "zombie" for each in workers))
    assert "trials have finished" in cb.write_report(out).read_text()
    ran, reused = run(path, out)
    assert ran > 0
    assert reused > 0
    assert ran + reused == 8
    pd.testing.assert_frame_equal(
        cb.load_results(out)[OUTCOME], cb.run_study(path, tmp_path / "whole", jobs=2)[OUTCOME]
    )


@pytest.mark.slow
def test_dask_matches_local_results_with_a_worker_killed(study, tmp_path):
    path, out = study('trials = 8\nsolvers = ["puppet.py:pause=0.5", "newton"]'), tmp_path / "dask"
    with (
        dask_cluster(tmp_path, workers=2) as (address, (victim, _)),
        started("cranbench", "run", path, "--out", out, "--scheduler", address) as process,
    ):
        wait_for(lambda: stored(out) >= 2)
        victim.kill()
        assert stored(out) < 16
        assert process.wait(120) == 0
    pd.testing.assert_frame_equal(
        cb.load_results(out)[OUTCOME], cb.run_study(path, tmp_path / "local", jobs=2)[OUTCOME]
    )


@pytest.mark.slow
def test_a_false_claim_of_convergence_is_a_failed_row(study, tmp_path):
    path = study('measure = "subproblem"\nsteps = 2\nfinishing = 1\nsolvers = ["puppet.py", "alg1", "alg2"]')
    frame = cb.run_study(path, tmp_path / "out").set_index("method")
    assert frame["status"].tolist() == ["failed", "converged", "converged"]
    assert "gap" in frame.loc["puppet", "message"]
    assert frame.loc["alg1", "gap"] <= 1e-4
    assert frame.loc["alg1", "steps"] == 3
    assert cb.load_traces(tmp_path / "out")["stage"].tolist()[1:4] == ["selection", "selection", "finishing"]


def test_an_entry_point_is_found(study, tmp_path, monkeypatch):
    (tmp_path / "puppet-1.dist-info").mkdir()
    (tmp_path / "puppet-1.dist-info" / "METADATA").write_text("Name: puppet\nVersion: 1\n")
    (tmp_path / "puppet-1.dist-info" / "entry_points.txt").write_text("[cranbench.backends]\npuppet = puppet:Puppet\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert cb.run_study(study('solvers = ["Puppet"]'), tmp_path / "out")["status"].tolist() == ["converged"]


@pytest.mark.slow
def test_a_full_disk_keeps_the_earlier_trials(cli, study, monkeypatch):
    path, add = study('trials = 3\nsolvers = ["puppet.py:pause=0.3"]'), store.Store.add

    def until_full(self, rows):
        for _, labels, result in rows:
            if labels.seed == 2:
                self._db.execute("PRAGMA max_page_count = 1")
                result["message"] = "x" * 100_000
        add(self, rows)

    with monkeypatch.context() as patch:
        patch.setattr(store.Store, "add", until_full)
        failed = cli("run", path, "--out", "out")
    assert failed.code == 2
    assert "disk is full" in failed.err
    assert len(cb.load_results("out")) == 2
    assert run(path, Path("out")) == (1, 2)
    assert "cannot write" in cli("run", path, "--out", "puppet.py/out").err
