"""What differs on Windows and macOS, by mocks. `.ci/wine` runs these against Windows' own Python too."""

import io
import platform
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import pytest

import cranbench as cb
from cranbench.bench import provenance
from cranbench.bench.cli import output
from cranbench.bench.runner import supervisor
from cranbench.bench.study.cases import file_names
from cranbench.problems import notices
from cranbench.solvers.common import sources
from cranbench.solvers.common.options import split_spec
from tests.bench.users import MATCHED, TWO, write_all
from tests.support import ON_WINDOWS


@pytest.fixture(autouse=True)
def _files(cli):
    cb.save_instance("two.npz", TWO)
    Path("s.toml").write_text('files = ["two.npz"]\nfigures = ["wsr"]')


@pytest.fixture
def worker_lacks(monkeypatch):
    """Start workers after a statement that takes something away."""

    def patch(statement):
        command = supervisor.python_command
        monkeypatch.setattr(supervisor, "python_command", lambda code, *rest: command(f"{statement}; {code}", *rest))

    return patch


@pytest.mark.parametrize("name", ["m.py", r"C:\my work\m.py", "C:/work/m.py"])
@pytest.mark.parametrize("path", [r"D:\w.pt", "D:/w.pt", r"\\?\D:\w.pt", r"\\server\share\w.pt", "file:///w.pt"])
def test_a_path_in_an_option_arrives_whole(name, path):
    assert split_spec(f"{name}:weights={path}:steps=2") == (name, {"weights": path, "steps": "2"})
    assert split_spec(f"{name}:steps=2:weights={path}") == (name, {"weights": path, "steps": "2"})
    assert supervisor.users_code([f"{name}:weights={path}"]) == [name]


def test_a_method_gets_a_windows_path(cli):
    Path("m.py").write_text(MATCHED + "def solve(instance, weights=''):\n    raise cb.Declined(weights)")
    assert cli("solve", "two.npz", "--scheme", r"m.py:weights=D:\w.pt", "--json").json["message"] == r"D:\w.pt"


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        ([r"C:\nets\a.npz"], ["a.npz"]),
        ([r"C:\nets\x\a.npz", r"C:\nets\y\a.npz", r"c:\NETS\b.npz"], ["x/a.npz", "y/a.npz", "b.npz"]),
        ([r"C:\nets\a.npz", r"D:\nets\a.npz"], ["C:/nets/a.npz", "D:/nets/a.npz"]),
        ([], []),
    ],
)
def test_files_on_any_drives_get_distinct_names(paths, names):
    assert file_names([PureWindowsPath(each) for each in paths]) == names


def test_an_open_table_costs_only_itself_and_is_written_next_time(cli, monkeypatch):
    held, replace = Path("out/tables/solve-summary.csv"), Path.replace

    def as_on_windows(self, target):
        if target == held:
            raise PermissionError(13, "Access is denied")
        return replace(self, target)

    cli("run", "s.toml", "--schemes", "rzf", "--out", "out")
    with monkeypatch.context() as patch, held.open():
        if not ON_WINDOWS:
            patch.setattr(Path, "replace", as_on_windows)
        run = cli("run", "s.toml", "--schemes", "rzf,wmmse", "--out", "out")
    assert run.code == 0
    assert f"warning: the report: cannot write {held}" in run.err
    assert "wmmse" in Path("out/report.html").read_text(encoding="utf-8")
    assert "wmmse" not in held.read_text()
    assert not list(Path("out/tables").glob(".*"))
    assert "warning" not in cli("run", "s.toml", "--schemes", "rzf,wmmse", "--out", "out").err
    assert "wmmse" in held.read_text()


def test_last_words_follow_earlier_output_cleanly(worker_lacks):
    if not ON_WINDOWS:
        worker_lacks("import fcntl; fcntl.fcntl(2, fcntl.F_SETFL, 0)")
    body = "def solve(instance):\n    os.write(2, b'goodbye')\n    os._exit(3)"
    Path("m.py").write_text(f"{MATCHED}print('a long greeting at the import', flush=True)\n{body}")
    frame = cb.run_study("s.toml", "out", overrides={"schemes": "m.py"})
    assert frame["message"].item() == "m.py exited with code 3: goodbye"


def test_the_line_of_a_hang_is_found_without_a_signal(cli, worker_lacks, monkeypatch):
    worker_lacks("import signal; vars(signal).pop('SIGUSR1', None)")
    monkeypatch.delattr(supervisor.signal, "SIGUSR1", raising=False)
    Path("m.py").write_text("def solve(instance):\n    sum(range(10**14))")
    assert "m.py, line 2" in cli("solve", "two.npz", "--scheme", "m.py", "--time-limit", 0.1, "--json").json["message"]


@pytest.mark.parametrize("measurable", [True, False])
def test_peak_memory_is_the_peak_or_empty(worker_lacks, measurable):
    if not measurable:
        worker_lacks("from cranbench.bench.runner import memory; memory._control = lambda: open('/absent')")
    body = "def solve(instance, size=10**8):\n    b'x' * size\n    return matched(instance)"
    Path("m.py").write_text(MATCHED + body)
    [row] = cb.run_study("s.toml", "out", overrides={"schemes": "m.py"}).to_dict("records")
    if measurable and sys.platform == "linux":
        assert row["extra_mb"] == pytest.approx(100, abs=3)
    else:
        assert cb.load_results("out")[["peak_mb", "extra_mb"]].isna().all(axis=None)
        assert cb.write_report("out").is_file()


def test_an_apple_chip_is_named(monkeypatch):
    def sysctl(command, text):
        return {"machdep.cpu.brand_string": "Apple M2 Pro\n"}[command[-1]]

    monkeypatch.setattr(platform, "system", lambda: "Darwin")
    monkeypatch.setattr(subprocess, "check_output", sysctl)
    assert provenance.cpu.__wrapped__() == "Apple M2 Pro"


def test_progress_is_rewritten_without_escape_codes(monkeypatch):
    class Console(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", console := Console())
    with output.showing_notices(), output.working("start") as progress:
        progress.bar.mininterval = 0
        progress("a long line " * 20, 1, 4)
        progress("short", 2, 4)
        notices.status("here", "a note")
        progress("the end", 4, 4)
    assert "2/4" in console.getvalue()
    screen = []
    for line in console.getvalue().split("\n"):
        shown = ""
        for stretch in line.split("\r"):
            assert len(stretch) < 80
            shown = stretch + shown[len(stretch) :]
        screen.append(shown.rstrip())
    assert screen == ["cranbench: note: here: a note", ""]


@pytest.mark.parametrize("refused", [["symlink_to"], ["symlink_to", "hardlink_to"]], ids=["same drive", "other drive"])
def test_the_copy_of_edited_code_has_its_data_without_symbolic_links(tmp_path, monkeypatch, refused):
    def refuse(*_):
        raise PermissionError("A required privilege is not held by the client")

    for name in refused:
        monkeypatch.setattr(Path, name, refuse)
    write_all(tmp_path, {"mine.py": "as planned", "share.txt": "0.5"})
    planned = sources.read(str(tmp_path / "mine.py"))
    (tmp_path / "mine.py").write_text("edited")
    copy = planned.on_disk()
    assert (copy / "mine.py").read_text() == "as planned"
    assert (copy / "share.txt").read_text() == "0.5"
