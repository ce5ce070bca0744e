"""`solve` and `compare` end at their time limit, whatever a user's code does."""

import signal
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import cranbench as cb
from tests.bench.processes import wait_for
from tests.support import ABORTED, small, unicast

ACTS = """
import os, subprocess, sys, time
def act(how):
    if how == "crash":
        os.abort()
    if how == "compiled":
        open("child.pid", "w").write(str(subprocess.Popen([sys.executable, "-c", "import time; time.sleep(99)"]).pid))
        sum(range(10**14))  # Neither a signal nor a thread gets in here.
    time.sleep(1000)
"""
BACKEND = """
import dataclasses, cranbench as cb
from acts import act
@dataclasses.dataclass(frozen=True)
class Stuck(cb.Backend):
    name = "stuck"
    how: str = "sleep"
    def solve(self, problem, request):
        return act(self.how) if request.warm else cb.Answer(problem.origin, cb.Status.ITERATION_LIMIT, warm=True)
"""
METHOD = """
import numpy as np, cranbench as cb
from acts import act
def solve(instance, how="sleep"):
    yield cb.Solution(np.array([0, 0.5]).reshape(2, 1, 1))
    yield cb.Solution(np.array([0, 1.0]).reshape(2, 1, 1))
    act(how)
"""
ENDINGS = [
    ("sleep", "time_limit", "acts.py, line"),
    ("compiled", "time_limit", "limit of 1 s"),
    ("crash", "failed", ABORTED),
]


@pytest.fixture
def files(cli):
    for name, text in {"acts": ACTS, "stuck": BACKEND, "mine": METHOD}.items():
        Path(f"{name}.py").write_text(text)
    cb.save_instance("one.npz", unicast(np.full((1, 1, 1), 15**0.5)))
    cb.save_instance("net.npz", small())


@pytest.mark.parametrize(("how", "status", "words"), ENDINGS)
def test_a_method_keeps_what_it_yielded(cli, files, how, status, words):
    run = cli("solve", "one.npz", "--scheme", f"mine.py:how={how}", "--time-limit", 1, "--out", "V.npz", "--json")
    assert (run.json["status"], run.json["wsr"], run.json["steps"]) == (status, pytest.approx(4), 2)
    assert "mine.py" in run.json["message"]
    assert words in run.json["message"]
    assert Path("V.npz").exists()
    if how == "compiled":
        pid = int(Path("child.pid").read_text())
        wait_for(lambda: not psutil.pid_exists(pid) or psutil.Process(pid).status() == "zombie")


@pytest.mark.parametrize(("how", "status", "words"), ENDINGS)
@pytest.mark.slow
def test_a_backend_is_named_and_the_others_go_on(cli, files, how, status, words):
    run = cli("compare", "net.npz", "--solvers", f"newton,stuck.py:how={how},alg1", "--time-limit", 1, "--json")
    rows = [(row["step"], row["solver"].split(":")[0]) for row in run.json]
    assert rows == [
        (step, name) for step in range(3) for name in ("newton", "stuck", "alg1") if (step, name) != (2, "stuck")
    ]
    assert run.code == 1
    assert run.json[4]["status"] == status
    assert words in run.json[4]["message"]
    run = cli("solve", "net.npz", "--solver", f"stuck.py:how={how}", "--time-limit", 1, "--json")
    assert run.json["status"] == status
    assert run.json["wsr"] > 0
    assert "stuck" in run.json["message"]


def test_the_supervisor_passes_errors_on_and_limits_the_loading(cli, files, monkeypatch):
    assert "did you mean 'how'" in cli("solve", "one.npz", "--scheme", "mine.py:hw=1", "--time-limit", 1).err
    monkeypatch.setattr("cranbench.bench.runner.supervisor.UNTIMED_LIMIT", 1)
    Path("late.py").write_text("import time; time.sleep(1000)")
    run = cli("compare", "one.npz", "--solvers", "late.py", "--time-limit", 1)
    assert run.code == 2
    assert "was not ready" in run.err


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="no timer signals")
def test_from_python_the_callers_own_alarm_survives():
    class Stuck(cb.Backend):
        name = "stuck"

        def solve(self, problem, request):
            time.sleep(1000)

    handler = signal.getsignal(signal.SIGALRM)
    signal.setitimer(signal.ITIMER_REAL, 500)
    try:
        result = cb.solve(small(), scheme=lambda instance: time.sleep(1000), time_limit=0.1)
        rows = cb.compare(small(), ["newton", Stuck()], time_limit=0.1).rows
    finally:
        left = signal.setitimer(signal.ITIMER_REAL, 0)[0]
    assert result.status == "time_limit"
    assert "test_hangs.py, line" in result.message
    assert [row.solver for row in rows] == ["newton", "stuck", "newton", "newton"]
    assert rows[1].status == "time_limit"
    assert 0 < left < 500
    assert signal.getsignal(signal.SIGALRM) is handler


def test_a_method_that_ends_in_time_gets_to_close_its_files(cli, files):
    Path("mine.py").write_text(METHOD.replace("act(how)", "import atexit; atexit.register(lambda: open('bye', 'w'))"))
    assert cli("solve", "one.npz", "--scheme", "mine.py", "--time-limit", 60).code == 0
    assert Path("bye").exists()
