"""Whatever a user's code does, the command names it, ends, and leaves no process."""

import os
import pickle
import signal
from pathlib import Path

import psutil
import pytest

import cranbench as cb
from tests.bench.processes import gone, started, wait_for
from tests.bench.users import MATCHED, MATLAB, ONE, TWO, backend_file, write_all
from tests.support import needs_octave, small

# Its child leaves the process group and is orphaned, and it then heeds neither signals nor threads.
SPIN = """
import os, subprocess, sys
def spin():
    child = "import subprocess, sys; print(subprocess.Popen(['sleep', '600'], start_new_session=True, stdout=2).pid)"
    orphan = subprocess.check_output([sys.executable, "-c", child], text=True)
    open("pids", "w").write(f"{os.getpid()} {orphan}")
    sum(range(10**14))
"""


@pytest.fixture(autouse=True)
def _files(cli):
    cb.save_instance("two.npz", TWO)
    Path("s.toml").write_text('files = ["two.npz"]\nfigures = []')


@pytest.mark.slow
@pytest.mark.parametrize("leave", ["sys.exit()", "os._exit(0)"])
@pytest.mark.parametrize(
    "command",
    ["conform", "check --solvers", "solve two.npz --solver", "compare two.npz --solvers", "run s.toml --solvers"],
)
def test_an_exit_with_code_0_is_a_failure_that_names_the_backend(cli, command, leave):
    Path("mine.py").write_text(backend_file("leaves", leave))
    run = cli(*command.split(), "newton,mine.py" if "compare" in command else "mine.py")
    assert run.code == 1
    assert "leaves" in run.out
    assert ("SystemExit" if leave == "sys.exit()" else "leaves exited with code 0") in run.out


@pytest.mark.parametrize("command", ["conform", "solve two.npz --scheme", "run s.toml --schemes"])
@pytest.mark.slow
def test_an_exit_while_loading_is_bad_input(cli, command):
    Path("mine.py").write_text("import os; os._exit(0)")
    run = cli(*command.split(), "mine.py")
    assert run.code == 2
    assert "mine.py fails to load: it exited with code 0" in run.err


@pytest.mark.slow
def test_a_backend_that_exits_as_it_prepares_leaves_the_others_their_turns(cli):
    Path("mine.py").write_text(backend_file("early", "pass\n    def prepare(self): sys.exit()"))
    run = cli("compare", "two.npz", "--solvers", "newton,mine.py,alg1", "--steps", 2, "--json")
    assert [row["status"] for row in run.json] == ["converged", "failed", *["converged"] * 3]
    assert run.code == 1
    assert "early raised SystemExit" in run.json[1]["message"]


@pytest.mark.parametrize(
    ("command", "text"),
    [
        ("conform", backend_file("sleeps", "time.sleep(1000)")),
        ("check --solvers", backend_file("sleeps", "time.sleep(1000)")),
        ("conform", MATCHED + "def solve(instance): sum(range(10**14))"),
    ],
    ids=["backend", "check", "method"],
)
def test_a_check_fails_at_its_limit(cli, command, text):
    Path("sleeps.py").write_text(text)
    run = cli(*command.split(), "sleeps.py", "--time-limit", 0.2, "--json")
    last = run.json["checks"][-1]
    assert run.code == 1
    assert not last["passed"]
    assert last["solver"].startswith("sleeps")
    assert "time limit of 0.2 s" in last["note"]
    assert f"sleeps.py, line {len(text.splitlines())}" in last["note"]


def test_a_solve_is_held_to_its_memory_and_keeps_its_best(cli):
    body = "def solve(instance):\n    yield matched(instance)\n    kept = b'x' * 600_000_000\n    time.sleep(1000)"
    Path("hog.py").write_text(MATCHED + body)
    run = cli("solve", "two.npz", "--scheme", "hog.py", "--memory-limit", "500MB", "--json")
    assert (run.code, run.json["status"], run.json["wsr"]) == (1, "failed", pytest.approx(4))
    assert run.json["message"] == "hog.py was killed at the memory limit of 500 MB"


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux tells which pages are shared")
@pytest.mark.slow
def test_memory_that_a_pool_shares_counts_once(cli):
    body = """
import multiprocessing
def solve(instance):
    kept = b"x" * 200_000_000
    with multiprocessing.get_context("fork").Pool(4):
        time.sleep(1.3)
    return matched(instance)"""
    Path("pooled.py").write_text(MATCHED + body)
    assert cli("solve", "two.npz", "--scheme", "pooled.py", "--memory-limit", "500MB").code == 0


def _ends_with_its_command(arguments, blow):
    with started("cranbench", *arguments, PIDS=str(Path("pids").absolute()), TMPDIR=os.getcwd()) as process:
        wait_for(lambda: Path("pids").exists() and Path("pids").read_text())
        family = [each.pid for each in psutil.Process(process.pid).children(recursive=True)]
        assert set(map(int, Path("pids").read_text().split())) <= set(family)
        assert list(Path().glob("cranbench-*"))
        process.send_signal(getattr(signal, blow))
        process.wait(30)
    wait_for(lambda: all(map(gone, family)))
    assert not list(Path().glob("cranbench-*"))


@pytest.mark.slow
@pytest.mark.skipif(not psutil.LINUX, reason="only Linux hands a keeper the orphans")
@pytest.mark.parametrize(
    ("command", "blow"),
    [
        ("solve two.npz --time-limit 100 --solver", "SIGTERM"),
        ("solve two.npz --solver", "SIGKILL"),
        ("compare two.npz --solvers", "SIGINT"),
        ("conform", "SIGKILL"),
        ("run s.toml --solvers", "SIGKILL"),
    ],
)
def test_no_process_outlives_its_command(command, blow):
    Path("spins.py").write_text(backend_file("spins", "spin()", SPIN))
    _ends_with_its_command([*command.split(), "spins.py"], blow)


@needs_octave
def test_nor_does_octave():
    write_all(".", MATLAB)
    cb.save_instance("one.npz", ONE)
    _ends_with_its_command(["solve", "one.npz", "--scheme", "mine.m:act=hang"], "SIGKILL")


def test_a_limit_leaves_a_comparison_undecided(cli):
    run = cli("compare", "two.npz", "--time-limit", 1e-9)
    assert run.code == 1
    assert "The time limit left it undecided" in run.out
    assert "DISAGREE" not in run.out
    short = cb.compare(small(), ["newton", "alg1:max_iterations=2"], steps=1)
    assert short.agree is None
    assert short.verdict.startswith("The iteration limit left it undecided: alg1")
    Path("wrong.py").write_text(backend_file("wrong", "return cb.Answer(problem.origin)"))
    wrong = cb.compare(small(), ["newton", "alg1:max_iterations=2", "wrong.py"], steps=1)
    assert wrong.agree is False
    assert "DISAGREE" in wrong.verdict
    assert "alg1" not in wrong.verdict


def test_every_ending_is_a_status_with_advice(cli):
    solves = "optimal converged iteration_limit time_limit failed infeasible no_feasible_point violated declined"
    trials = "timeout out_of_memory crashed refused unavailable skipped"
    assert {each.value for each in cb.Status} == {*solves.split(), *trials.split()}
    assert all(each.advice and pickle.loads(pickle.dumps(each)) is cb.Status(str(each)) for each in cb.Status)
    cb.save_instance("hungry.npz", small(e_min=0.03))
    assert cb.Status.INFEASIBLE.advice in cli("solve", "hungry.npz").out
    # Otherwise a backend could have its failures counted neither way.
    Path("sly.py").write_text(backend_file("sly", "return cb.Answer(None, 'unavailable')"))
    assert cb.compare(TWO, ["sly.py"], steps=1).rows[0].status == "failed"
