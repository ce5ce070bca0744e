"""Batch jobs, poor disks and Windows, by mocks."""

import errno
import io
import os
import pickle
import subprocess
import sys
import tomllib
from contextlib import closing
from pathlib import Path

import psutil
import pytest
from packaging.requirements import Requirement

import cranbench as cb
from cranbench.bench import store
from cranbench.bench.runner import supervisor
from cranbench.bench.runner.pool import Pool
from cranbench.bench.runner.schedule import Schedule
from cranbench.bench.study.plan import plan
from cranbench.bench.study.spec import load_study
from cranbench.problems import limits
from cranbench.solvers.common import kernels
from tests.support import ROOT, needs_posix, small

V1_UNLIMITED = 9223372036854771712


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job_7/step_0/task_0",
            {"slurm/job_7/memory.max": 2**28, "slurm/job_7/step_0/task_0/memory.max": "max"},
        ),
        ("0::/a/b", {"a/memory.max": 2**29, "a/b/memory.max": 2**28, "other/memory.max": 1}),
        (
            "5:cpu,cpuacct:/\n4:memory:/slurm/job_7/task_0\n0::/",
            {"memory/slurm/job_7/memory.limit_in_bytes": 2**28, "memory/memory.limit_in_bytes": V1_UNLIMITED},
        ),
        ("4:memory:/docker/hidden", {"memory/memory.limit_in_bytes": 2**28}),
        (None, {"memory.max": 2**28}),
    ],
)
def test_the_tightest_cgroup_counts(tmp_path, monkeypatch, membership, files):
    monkeypatch.setattr(limits, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "CGROUP_MEMBERSHIP", tmp_path / "cgroup")
    if membership:
        (tmp_path / "cgroup").write_text(membership + "\n")
    assert limits.machine_memory() == psutil.virtual_memory().total
    for name, value in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    assert limits.machine_memory() == 2**28


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="memory is exact on Linux only")
def test_the_compilers_memory_is_in_no_row(study, tmp_path, monkeypatch):
    path = study('measure = "feasibility"\ntarget = 0.1\nsolvers = ["alg2"]')
    usual = cb.run_study(path, tmp_path / "usual")["peak_mb"][0]
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    assert cb.run_study(path, tmp_path / "first")["peak_mb"][0] == pytest.approx(usual, rel=0.05)
    assert list((tmp_path / "cache").rglob("*.kernel"))


@pytest.mark.parametrize("refusal", [errno.ENOSYS, errno.ENOLCK])
def test_a_disk_without_flock_still_admits_one_run_at_a_time(tmp_path, monkeypatch, refusal):
    def refuse(*_):
        raise OSError(refusal, "no locks here")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    killed = "import filelock, os, sys; lock = filelock.SoftFileLock(sys.argv[1]); lock.acquire(); os._exit(0)"
    subprocess.run([sys.executable, "-c", killed, tmp_path / ".lock.soft"], check=True)
    with store.writing(tmp_path), pytest.raises(cb.InputError, match="another run"), store.writing(tmp_path):
        pass
    with store.writing(tmp_path) as db:
        assert db.statuses() == {}


@pytest.mark.slow
@needs_posix
def test_a_trial_from_windows_runs_here(study, tmp_path):
    cb.save_instance(tmp_path / "nets" / "a.npz", instance := small(wired=3.0, F=None, e_min=None))
    cb.save_solution(tmp_path / "stored" / "a.npz", cb.solve(instance, scheme="fast").solution, instance)
    (tmp_path / "mine.py").write_text("import cranbench as cb\nsolve = lambda x: cb.Solution([[[0, 0]] * 8] * 3)")
    head = 'files = ["nets"]\nschemes = ["joint", "mine.py", "./stored"]\nsolvers = ["puppet.py"]'
    (path := tmp_path / "files.toml").write_text(head)

    class AsOnWindows(pickle.Pickler):
        def persistent_id(self, value):
            assert not isinstance(value, Path)
            if isinstance(value, str) and value.startswith(str(tmp_path)):
                return "C:" + value.replace("/", "\\")

    class Here(pickle.Unpickler):
        def persistent_load(self, text):
            return text

    for trial in plan(load_study(path), local=False):
        AsOnWindows(stream := io.BytesIO()).dump(Schedule([], {}, {}).packed([trial]))
        with closing(Pool()) as pool:
            assert pool.perform(Here(io.BytesIO(stream.getvalue())).load(), 1).outcomes[0]["status"] == "converged"


@pytest.mark.slow
def test_behind_a_launcher_the_real_worker_is_measured_and_killed(study, tmp_path, monkeypatch):
    command, launcher = supervisor.python_command, "import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:]))"
    monkeypatch.setattr(supervisor, "python_command", lambda *words: [sys.executable, "-c", launcher, *command(*words)])
    monkeypatch.delattr(os, "killpg", raising=False)
    before = set(psutil.Process().children(recursive=True))
    path = study('solvers = ["puppet.py:act=hog"]', '[limits]\ntime = 30\nmemory = "500 MB"')
    (row,) = cb.run_study(path, tmp_path / "out").itertuples()
    assert row.status == "out_of_memory"
    assert row.peak_mb > 500
    assert set(psutil.Process().children(recursive=True)) <= before


def test_on_windows_workers_get_a_process_group_of_their_own(monkeypatch):
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    flags, popen = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, creationflags, **k: flags.append(creationflags) or popen(*a, **k)
    )
    supervisor.Worker({}, quiet=True).close()
    assert flags == [0x200]


@pytest.mark.parametrize(
    ("system", "machine", "newest"), [("darwin", "x86_64", 62), ("darwin", "arm64", 68), ("linux", "x86_64", 68)]
)
def test_numba_is_capped_at_what_has_run_and_has_wheels(system, machine, newest):
    needs = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    place = {"sys_platform": system, "platform_machine": machine}
    specifiers = [
        each.specifier for each in needs if each.name == "numba" and (not each.marker or each.marker.evaluate(place))
    ]
    admitted = [minor for minor in range(50, 100) if all(f"0.{minor}.1" in each for each in specifiers)]
    assert admitted == list(range(61, newest + 1))
    assert not all(kernels.FIRST_UNTRIED in each for each in specifiers)
