"""Every command and snippet of the README and the manual runs, page by page and in order.

A study is cut to the first trial of each method. `.ci/run` runs the lines that install the package.
"""

import ast
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path

import pytest

from cranbench.bench.cli.parser import build
from cranbench.bench.runner import run
from cranbench.solvers.backends import registry as backends
from cranbench.solvers.schemes import registry as schemes
from tests.bench.processes import started
from tests.support import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
EACH_PAGE = pytest.mark.parametrize("page", PAGES)
PIECE = re.compile(r"^```(\w*)\n(.*?)^```|`((?:cranbench|pytest) [^`]+)`", re.DOTALL | re.MULTILINE)
ASKS_FOR_MORE = "import channels.mat"
CUT_TO_ONE_SIZE = "there is no figure 'scaling'"
LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def first_trials(trials):
    firsts = {}
    for trial in trials:
        if trial.rows:
            firsts.setdefault(trial.entrant, trial)
    proofs = {key for trial in firsts.values() for key in trial.bounds}
    return [trial for trial in trials if trial.key in proofs] + list(firsts.values())


class Reader:
    """Does what a page says."""

    def __init__(self, cli, stack):
        self.cli, self.stack = cli, stack

    def sh(self, block):
        for line in block.splitlines():
            program, *words = shlex.split(line, comments=True)
            if program == "cranbench":
                self.cranbench(words)
            elif program == "dask":
                self.dask(*words)
            elif program == "pytest":
                self.pytest(words)
            else:
                assert words[:3] == ["-m", "venv", ".venv"], line

    def cranbench(self, words):
        # A bare `check` is long, and has a test of its own.
        if len(words) == 1 and words[0] not in ("prepare", "solvers", "studies", "suite"):
            assert words[0] in build().format_help()
        elif any(word.isupper() and len(word) > 2 and word.isalpha() for word in words):
            # It has a blank for the reader to fill in.
            assert "COMMAND" in words or build().parse_args(words)
        else:
            done = self.cli(*words)
            assert done.code == (2 if " ".join(words) == ASKS_FOR_MORE else 0), (words, done.out, done.err)
            warnings = [line for line in done.err.splitlines() if "warning" in line]
            assert all(CUT_TO_ONE_SIZE in line for line in warnings), (words, warnings)

    def dask(self, role, *flags):
        pytest.importorskip("distributed")
        flags = [flag for flag in flags if flag not in ("&", "--host", "HOST")]
        own = ["--port", 0] if role == "scheduler" else ["--nworkers", 1, "--no-nanny", "--local-directory", "."]
        self.stack.enter_context(started(f"distributed.cli.dask_{role}", *flags, *LOCAL, *own))

    def pytest(self, words):
        """A page's own tests run. The benchmarks need a quiet machine, so they are only looked up."""
        if Path(words[0]).exists():
            done = subprocess.run([sys.executable, "-m", "pytest", *words], capture_output=True, text=True)
            assert done.returncode == 0, done.stdout
            return
        assert (ROOT / words[0]).exists()
        if "-k" in words:
            names = [getattr(node, "name", "") for node in ast.parse((ROOT / words[0]).read_text("utf-8")).body]
            assert any(words[words.index("-k") + 1] in name for name in names)

    def python(self, block):
        if named := re.match(r"# (test_\w+\.py)", block):
            Path(named[1]).write_text(block, encoding="utf-8")
        else:
            exec(block, {"__name__": "__main__"})

    def matlab(self, block):
        if function := re.match(r"function .*= (\w+)", block):
            Path(f"{function[1]}.m").write_text(block, encoding="utf-8")
        else:
            subprocess.run(["octave-cli", "--eval", block], check=True, capture_output=True)

    def toml(self, block):
        table = tomllib.loads(block)
        if "project" in table:
            assert table["project"]["entry-points"].keys() <= {backends.ENTRY_POINTS, schemes.ENTRY_POINTS}
        else:
            Path(re.match(r"# (\S+)", block)[1]).write_text(block, encoding="utf-8")

    def bat(self, block):
        """Windows gets the README's own lines."""
        for line in block.splitlines():
            assert line.replace("py -m", "python3 -m").replace("\\Scripts\\", "/bin/") in text_of("README.md")


@pytest.mark.slow
@EACH_PAGE
def test_the_page_runs(page, cli, monkeypatch):
    text = text_of(page)
    if re.search(r"cranbench .*\.m\b", text) and not shutil.which("octave-cli"):
        pytest.skip("GNU Octave is not installed")
    shutil.copytree(ROOT / "examples", "examples")
    whole = run.plan
    monkeypatch.setattr(run, "plan", lambda *arguments, **keywords: first_trials(whole(*arguments, **keywords)))
    pieces = dict.fromkeys(
        (kind or "sh", block or " ".join(inline.split())) for kind, block, inline in PIECE.findall(text)
    )
    with ExitStack() as stack:
        reader = Reader(cli, stack)
        for kind, block in pieces:
            getattr(reader, kind)(block)
    assert all(Path(name).exists() for name in re.findall(r"`(runs/[\w/.-]+)`", text))


def anchors(path):
    prose = re.sub(r"(?ms)^```.*?^```", "", path.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", prose)}


@EACH_PAGE
def test_its_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text_of(page))
    assert links
    for file, anchor in links:
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), (file, anchor)


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page})" in text_of("README.md") for page in PAGES if page != "README.md")
