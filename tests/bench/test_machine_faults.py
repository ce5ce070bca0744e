"""A fault of the disk or the installation is never stored as a method's failure, and a signal leaves nothing behind."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

import cranbench as cb
from cranbench.bench.runner import supervisor
from cranbench.bench.study.plan import plan
from cranbench.bench.study.spec import load_study
from cranbench.problems.writing import replacing
from tests.bench.processes import gone, started, wait_for
from tests.bench.users import MATCHED, TWO, backend_file
from tests.support import needs_posix

FAULTY = """
def suffer():
    if os.path.exists("fault"):
        exec(open("fault").read())
"""
METHODS = {
    "schemes": MATCHED + FAULTY + "def solve(instance):\n    suffer()\n    return matched(instance)",
    "solvers": backend_file("mine", "suffer(); return cb.Answer(problem.origin)", FAULTY),
}
FULL = f"raise OSError({errno.ENOSPC}, os.strerror({errno.ENOSPC}))"


@pytest.fixture(autouse=True)
def _files(cli):
    cb.save_instance("two.npz", TWO)
    Path("s.toml").write_text('files = ["two.npz"]\nfigures = []')


def rows(study="s.toml", **overrides):
    return cb.run_study(study, "out", overrides=overrides or {"schemes": "rzf"})


def check_blameless(frame, words):
    assert set(frame["status"]) == {"unavailable"}
    assert frame["wsr"].isna().all()
    assert words in frame["message"].iloc[0]


@pytest.mark.parametrize(
    ("kind", "fault", "words"),
    [
        ("schemes", FULL, "No space left"),
        ("schemes", "import not_installed", "not_installed"),
        pytest.param("solvers", FULL, "No space left", marks=pytest.mark.slow),
        pytest.param("schemes", "os.write(2, b'ImportError: a.so'); os._exit(1)", "a.so", marks=pytest.mark.slow),
    ],
    ids=["disk", "library", "backend", "last words"],
)
@pytest.mark.slow
def test_a_fault_within_a_method_is_tried_again(kind, fault, words):
    Path("mine.py").write_text(METHODS[kind])
    Path("fault").write_text(fault)
    check_blameless(rows(**{kind: "mine.py"}), words)
    Path("fault").unlink()
    assert rows(**{kind: "mine.py"})["wsr"].item() > 0


@pytest.mark.slow
def test_a_batch_is_tried_again_and_a_methods_own_error_is_not():
    cb.save_set("set.npz", cb.generate_set("loaded", draws=3))
    Path("mine.py").write_text(MATCHED + FAULTY + "def solve_batch(instances):\n    suffer()")
    Path("fault").write_text(FULL)
    check_blameless(rows("set.npz", schemes="mine.py"), "No space left")
    Path("fault").write_text("open('absent')")
    assert rows("set.npz", schemes="mine.py")["status"].tolist() == ["failed"] * 3


@pytest.mark.parametrize("failing", [(tempfile, "mkdtemp"), (Path, "write_bytes"), (subprocess, "Popen")], ids=str)
def test_without_room_for_a_worker_nothing_is_charged_or_left(monkeypatch, tmp_path, failing):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "tempdir", str(tmp_path))
        patch.setattr("cranbench.bench.provenance.cpu", lambda: "a processor")
        patch.setattr(*failing, full)
        check_blameless(rows(), "No space left")
    assert not list(tmp_path.glob("cranbench-*"))
    assert rows()["wsr"].item() == pytest.approx(4)


def test_a_worker_that_dies_as_it_starts_is_not_the_methods_fault(monkeypatch):
    monkeypatch.setattr(supervisor, "python_command", lambda *_: [sys.executable, "-c", "exit('a broken library')"])
    check_blameless(rows(), "failed to start: it exited with code 1: a broken library")


@pytest.mark.slow
def test_a_crash_on_a_full_disk_is_not_the_methods_fault(monkeypatch):
    Path("mine.py").write_text(METHODS["schemes"])
    Path("fault").write_text("os._exit(1)")
    with monkeypatch.context() as patch:
        usage = shutil.disk_usage(".")._replace(free=0)
        patch.setattr(shutil, "disk_usage", lambda _: usage)
        check_blameless(rows(schemes="mine.py"), "is full")
    assert rows(schemes="mine.py")["status"].item() == "crashed"


@needs_posix
@pytest.mark.parametrize("length", [40, 60, 70])
def test_a_long_temporary_folder_leaves_room_for_sockets(cli, monkeypatch, length):
    body = "import multiprocessing\ndef solve(instance):\n    with multiprocessing.Manager(): return matched(instance)"
    Path("managed.py").write_text(MATCHED + body)
    with tempfile.TemporaryDirectory(dir="/tmp") as short:
        folder = Path(f"{os.path.realpath(short)}/".ljust(length, "x"))
        folder.mkdir()
        monkeypatch.setenv("TMPDIR", str(folder))
        monkeypatch.setattr(tempfile, "tempdir", str(folder))
        assert cli("solve", "two.npz", "--scheme", "managed.py", "--json").json["status"] == "converged"
        assert not list(folder.iterdir())


@pytest.mark.parametrize(
    ("setting", "batched"), [({}, True), ({"p_rrh": "2W"}, True), ({"min_rates": 0.01}, False)], ids=str
)
def test_batches_are_decided_on_the_networks_that_are_solved(setting, batched):
    cb.save_set("set.npz", cb.generate_set("loaded", draws=5))
    trials = plan(load_study("set.npz", {"schemes": "fast", "scenario": setting}))
    assert [trial.rows for trial in trials] == ([5] if batched else [1] * 5)


WRITER = """
import signal, sys
from pathlib import Path
from cranbench.problems.writing import replacing, replacing_folder

number = getattr(signal, sys.argv[1])
signal.signal(number, signal.SIG_DFL)
with replacing(Path("nets/a.npz")) as file, replacing_folder(Path("nets/b")) as folder:
    file.touch()
    (folder / "first").touch()
    signal.raise_signal(number)
"""


@needs_posix
@pytest.mark.parametrize("blow", ["SIGTERM", "SIGHUP"])
def test_a_signal_still_ends_a_writer_but_leaves_no_partial_file(blow):
    assert subprocess.run([sys.executable, "-c", WRITER, blow]).returncode == -getattr(signal, blow)
    assert os.listdir("nets") == []


@pytest.mark.parametrize("own", [signal.SIG_IGN, print, signal.SIG_DFL], ids=["ignored", "handled", "default"])
def test_writing_keeps_what_a_program_does_about_signals(own):
    before = signal.signal(signal.SIGTERM, own)
    try:
        with replacing(Path("file")) as scratch:
            scratch.touch()
            assert (signal.getsignal(signal.SIGTERM) is own) == (own != signal.SIG_DFL)
        assert signal.getsignal(signal.SIGTERM) is own
    finally:
        signal.signal(signal.SIGTERM, before)


@pytest.mark.parametrize("pattern", ["nets", "nets/*.npz"])
def test_hidden_files_are_no_instances(pattern):
    cb.save_instance("nets/a.npz", TWO)
    for name in (".0123456789ab.npz", "._a.npz"):
        Path("nets", name).write_bytes(b"PK, and then nothing")
    assert [path.name for path in load_study("s.toml", {"files": [pattern]}).parts[0].files] == ["a.npz"]


@pytest.mark.slow
@needs_posix
@pytest.mark.parametrize("blow", ["SIGTERM", "SIGKILL", "SIGINT"])
def test_no_compiler_outlives_prepare(blow):
    def compilers():
        return [each for each in family() if "take_turns" in " ".join(each.cmdline())]

    with started("cranbench", "prepare", NUMBA_CACHE_DIR=os.getcwd(), TMPDIR=os.getcwd()) as process:

        def family():
            return [each for each in psutil.Process(process.pid).children(recursive=True) if not gone(each.pid)]

        wait_for(lambda: list(Path().glob("cranbench-*/0")))
        assert compilers()
        left = family()
        process.send_signal(getattr(signal, blow))
        process.wait(30)
    wait_for(lambda: all(gone(each.pid) for each in left))
    # They did not simply finish.
    assert len(list(Path().rglob("*.kernel"))) < 5
    assert not list(Path().glob("cranbench-*"))
