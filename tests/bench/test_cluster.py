"""Dask clusters whose machines lack something, or come and go. All of their processes run on this machine."""

import logging
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

import cranbench as cb
from cranbench.bench.runner import cluster
from tests.bench.processes import dask_cluster, dask_worker, wait_for
from tests.bench.users import MATCHED, TWO, write_all

distributed = pytest.importorskip("distributed")
METHOD = """
if os.environ.get("LACKING"):
    open(os.environ["LACKING"], "a").close()
    import a_library_that_is_not_here

def solve(instance, pause=0.0):
    time.sleep(pause)
    if os.environ.get("STUCK"):
        open(os.environ["STUCK"], "a").close()
        time.sleep(600)
    return matched(instance)
"""


@pytest.fixture
def run(tmp_path):
    cb.save_instance(tmp_path / "two.npz", TWO)
    (tmp_path / "mine.py").write_text(MATCHED + METHOD)

    def study(address, trials=6, pause=0.0):
        changes = {"trials": trials, "schemes": [{"name": tmp_path / "mine.py", "pause": pause}]}
        (tmp_path / "s.toml").write_text('files = ["two.npz"]')
        return cb.run_study(tmp_path / "s.toml", tmp_path / "out", overrides=changes, scheduler=address)

    return study


@pytest.fixture
def without_cranbench(tmp_path):
    """The variables of a process in which importing it fails."""
    write_all(tmp_path, {"bare/sitecustomize.py": "import sys; sys.modules['cranbench'] = None"})
    return {"PYTHONPATH": str(tmp_path / "bare")}


def test_a_bad_scheduler_file_is_explained(cli, study, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    run = cli("run", study(""), "--scheduler", "absent.json")
    assert run.code == 2
    assert "waiting up to 1 s" in run.err
    assert "cannot read the scheduler file" in run.err
    assert "not a Dask scheduler file" in cli("run", study(""), "--scheduler", "puppet.py").err


@pytest.mark.slow
def test_a_run_says_that_it_waits_for_workers(study, tmp_path):
    contact, said = tmp_path / "scheduler.json", []

    class StartWorker(logging.Handler):
        def emit(self, record):
            said.append(record.getMessage())
            stack.enter_context(dask_worker(tmp_path))

    with dask_cluster(tmp_path, workers=0), ExitStack() as stack:
        logging.getLogger("cranbench").addHandler(handler := StartWorker())
        stack.callback(logging.getLogger("cranbench").removeHandler, handler)
        frame = cb.run_study(study('solvers = ["puppet.py"]'), tmp_path / "out", scheduler=str(contact))
    assert len(said) == 1
    assert "waiting for workers" in said[0]
    assert frame["status"].tolist() == ["converged"]


@pytest.mark.slow
def test_the_scheduler_needs_no_cranbench(run, tmp_path, without_cranbench):
    with dask_cluster(tmp_path, scheduler_environment=without_cranbench) as (address, _):
        assert run(address)["wsr"].tolist() == pytest.approx([4] * 6)


@pytest.mark.slow
def test_a_worker_without_cranbench_is_named_and_left_out(run, tmp_path, without_cranbench, monkeypatch, caplog):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 3)
    with dask_cluster(tmp_path, environments=[without_cranbench]) as (address, [bare]):
        with pytest.raises(cb.InputError, match=r"cannot import cranbench.*Install cranbench in the environment"):
            run(address)
        assert cb.load_results(tmp_path / "out").empty
        with dask_worker(tmp_path), distributed.Client(address) as client:
            client.wait_for_workers(2, timeout=60)
            caplog.clear()
            assert run(address)["wsr"].tolist() == pytest.approx([4] * 6)
        assert caplog.text.count("cannot import cranbench") == 1
        assert bare.poll() is None


@pytest.mark.slow
def test_a_late_worker_takes_the_chunks_that_waited_for_a_lost_one(run, tmp_path):
    def has_restricted_tasks(dask_scheduler):
        return any(task.worker_restrictions for task in dask_scheduler.tasks.values())

    tried, stuck = tmp_path / "tried", tmp_path / "stuck"
    with ExitStack() as stack:
        threads = stack.enter_context(ThreadPoolExecutor(1))
        environments = [{"LACKING": str(tried)}, {"STUCK": str(stuck)}]
        address, (_, able) = stack.enter_context(dask_cluster(tmp_path, 2, environments=environments))
        client = stack.enter_context(distributed.Client(address))
        frame = threads.submit(run, address)
        wait_for(lambda: tried.exists() and stuck.exists())
        # What has come back from the worker that lacks the library may now run only on the other.
        wait_for(lambda: client.run_on_scheduler(has_restricted_tasks))
        stack.enter_context(dask_worker(tmp_path))
        client.wait_for_workers(3, timeout=60)
        able.terminate()
        assert frame.result(120)["wsr"].tolist() == pytest.approx([4] * 6)


@pytest.mark.slow
def test_an_adaptive_cluster_is_shown_enough_work_to_grow(run, tmp_path):
    """Dask's own rule says how many workers it would ask for."""
    with ExitStack() as stack:
        threads = stack.enter_context(ThreadPoolExecutor(1))
        address, _ = stack.enter_context(dask_cluster(tmp_path, workers=2))
        client = stack.enter_context(distributed.Client(address))
        frame = threads.submit(run, address, trials=500, pause=0.05)
        wanted = []

        def ended():
            wanted.append(client.sync(client.scheduler.adaptive_target))
            return frame.done()

        wait_for(ended)
    assert len(frame.result()) == 500
    assert wanted[len(wanted) // 2] > 2
