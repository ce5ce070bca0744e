import json
import math
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest

import cranbench as cb
from cranbench.solvers.common import sources
from cranbench.solvers.schemes import interface
from tests.bench.users import MATCHED, MATLAB, ONE, PYTHON, halve, write_all
from tests.support import ON_WINDOWS, ROOT, needs_octave, small

BOTH = pytest.mark.parametrize("mine", ["mine.py", pytest.param("mine.m", marks=needs_octave)])
HELPER = {"mine.py": "helper.py", "mine.m": "beams.m"}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    write_all(tmp_path / "it's mine", PYTHON | MATLAB)
    monkeypatch.chdir(tmp_path)


def solve(spec, instance=ONE, **keywords):
    return cb.solve(instance, scheme=f"it's mine/{spec}", **keywords)


def at(share):
    return cb.Solution(np.array([[[0]] * 3, [[1], [-1j], [1]]]) * math.sqrt(share / 3))


@BOTH
def test_options_helpers_and_edits(mine):
    assert solve(mine).wsr == pytest.approx(2)
    result = solve(f"{mine}:share=0.5")
    assert (result.scheme, result.solver, result.status) == (f"{mine}:share=0.5", "", "converged")
    halve(f"it's mine/{HELPER[mine]}")
    assert result.wsr == pytest.approx(math.log2(2.5)) == solve(mine).wsr
    with pytest.raises(cb.InputError, match="did you mean 'share'"):
        solve(mine, options={"shar": 1})
    if mine.endswith(".m"):
        assert not [each for each in psutil.Process().children() if "octave" in each.name()]


@BOTH
def test_a_broken_constraint_an_error_and_a_refusal(mine):
    loud = solve(f"{mine}:share=4")
    assert (loud.status, loud.wsr, loud.solution) == ("violated", 0, None)
    assert "rrh_power by 300% (RRH 1 sends 4 W, and may send 1 W)" in loud.message
    assert loud.to_dict()["violation"] == pytest.approx(3)
    wrong = solve(f"{mine}:share=0")
    assert wrong.status == "failed"
    assert "by zero" in wrong.message
    assert f"mine{os.sep}{HELPER[mine]}, line 3" in wrong.message
    assert "this instance needs (3, 2, 2)" in solve(mine, small(rrhs=1, wired=1, e_min=0)).message
    declined = solve(f"{mine}:act=decline")
    assert (declined.status, declined.message, declined.wsr) == ("declined", "not my kind", None)


@BOTH
def test_a_snapshot_runs_where_the_files_are_gone(mine):
    with sources.snapshot({}):
        assert set(sources.read(f"it's mine/{mine}").files) == {mine, HELPER[mine]}
        Path("it's mine").rename("elsewhere")
        assert solve(mine).wsr == pytest.approx(2)
        assert f"it's mine{os.sep}{HELPER[mine]}, line 3" in solve(f"{mine}:share=0").message


def test_two_methods_keep_their_own_helpers():
    write_all("other", PYTHON)
    halve("other/helper.py")
    rates = [cb.solve(ONE, scheme=f"{folder}/mine.py").wsr for folder in ["it's mine", "other"] * 2]
    assert rates == pytest.approx([2, math.log2(2.5)] * 2)
    assert "helper" not in sys.modules


@pytest.mark.parametrize(
    "line",
    [
        "import tools.inner; beams = tools.inner.beams",
        "from tools import inner; beams = inner.beams",
        "from .helper import beams",
        "import importlib; beams = importlib.import_module('hel' + 'per').beams",
    ],
)
def test_the_ways_to_import_a_neighbour(line):
    body = f"import cranbench as cb\ndef solve(instance):\n    {line}\n    return cb.Solution(beams(instance, 1))"
    write_all("it's mine", {"my-way.py": body, "tools/inner.py": "from helper import beams"})
    assert solve("my-way.py").wsr == pytest.approx(2)
    halve("it's mine/helper.py")
    assert solve("my-way.py").wsr == pytest.approx(math.log2(2.5))


def test_a_generator_draws_its_curve_and_keeps_its_best():
    def climbing(instance, seed, time_limit):
        assert (seed, time_limit) == (7, 30)
        yield from map(at, [1 / 3, 9, 1, 0.5])
        raise KeyError("late")

    result = cb.solve(ONE, scheme=climbing, seed=7, time_limit=30)
    assert [step.best_wsr for step in result.trace] == pytest.approx([1, 1, 2, 2])
    assert [step.seconds for step in result.trace] == sorted(step.seconds for step in result.trace)
    assert (result.status, result.scheme, result.wsr) == ("failed", "climbing", pytest.approx(2))
    assert "test_user_methods.py, line" in result.message
    assert "1 of 4 answers count as failures" in result.message


def test_an_endless_generator_stops_at_the_limit():
    result = cb.solve(ONE, scheme=lambda instance: iter(lambda: at(1), None), time_limit=0.2)
    assert (result.status, result.wsr) == ("time_limit", pytest.approx(2))


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (lambda instance: None, "gave NoneType, not a cranbench.Solution"),
        (lambda instance: iter([]), "without an answer"),
        (lambda instance: sys.exit(3), "SystemExit: 3"),
        (lambda instance: cb.Solution(np.nan * at(1).V), "'V' holds NaN"),
    ],
)
def test_what_is_no_answer_fails(method, words):
    result = cb.solve(ONE, scheme=method)
    assert (result.status, result.wsr) == ("failed", None)
    assert words in result.message


def test_a_method_is_not_taken_at_its_word():
    def tampering(instance):
        object.__setattr__(instance, "noise_access", 1e-9)
        return at(1)

    assert cb.solve(ONE, scheme=tampering).wsr == pytest.approx(2)
    assert "rates by 50%" in cb.solve(ONE, scheme=lambda instance: replace(at(1), rates=[0, 3])).message


def test_the_global_generator_follows_the_seed():
    rates = [cb.solve(ONE, scheme=lambda instance: at(np.random.rand()), seed=seed).wsr for seed in (1, 1, 2)]
    assert rates[0] == rates[1] != rates[2]


@pytest.mark.parametrize("scheme", ["wmmse", "joint:finishing_steps=0", lambda instance: at(1)])
def test_the_audit_of_the_final_answer_is_off_the_clock(monkeypatch, scheme):
    """The clock is a fake that only the first audit moves."""
    now = [0.0]

    def slow(*arguments):
        now[0] = 100.0
        return cb.audit(*arguments)

    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(interface, "audit", slow)
    assert cb.solve(ONE, scheme=scheme).seconds == 0
    assert now[0]


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.py", "def other(x): pass", "must define a function solve"),
        ("a.py", "def solve(x, steps): pass", "'steps' of a.py needs a default"),
        ("a.py", "\ndef solve(x)\n", r"SyntaxError.*a\.py, line 2"),
        ("a.py", "\n\nimport absent_module", r"absent_module.*a\.py, line 3"),
        ("a.m", "x = 1;", "must begin with: function"),
        ("a-b.m", "function V = f(x)", "letters, digits"),
    ],
)
def test_a_file_that_is_no_method(name, text, words):
    Path(name).write_text(text)
    with pytest.raises(cb.InputError, match=words):
        cb.solve(ONE, scheme=name)


def test_without_octave_one_message_says_what_to_install(cli, monkeypatch):
    monkeypatch.setenv("PATH", "")
    cb.save_instance("one.npz", ONE)
    for command in (["solve", "one.npz", "--scheme"], ["run", "schemes", "--schemes"], ["conform"]):
        run = cli(*command, "it's mine/mine.m")
        assert run.code == 2
        assert run.err.count("Install Octave") == 1


@needs_octave
def test_a_struct_has_the_shapes_of_a_file_and_start_up_is_off_the_clock():
    instance = small(F=None, e_min=None)
    checks = "assert(size(x.H), [3 2 8]); assert(size(x.G), [4 2 5]); assert(x.groups, [1; 2; 1]);"
    write_all(".", {"both.m": f"function [V, U] = both(x)\n{checks}\nV = 0.1 * ones(3, 8, 2); U = rand(4, 5, 2) / 4;"})
    begun = time.perf_counter()
    first, again = (cb.solve(instance, scheme="both.m") for _ in range(2))
    assert first.wsr > 0
    assert np.array_equal(first.solution.U, again.solution.U)
    assert 0 < first.seconds < (time.perf_counter() - begun) / 4


@needs_octave
def test_octave_is_killed_at_the_time_limit(monkeypatch):
    monkeypatch.setenv("PIDS", str(Path("pids").absolute()))
    assert solve("mine.m:act=hang", time_limit=0.1).status == "time_limit"
    assert not psutil.pid_exists(int(Path("pids").read_text()))


def test_nothing_that_a_method_prints_reaches_the_json():
    noise = "import atexit, ctypes, os; print(1); os.system('echo 2'); atexit.register(print, 3)"
    library = "ucrtbase" if ON_WINDOWS else None
    write_all("it's mine", {"mine.py": f"{noise}; ctypes.CDLL({library!r}).puts(b'4')\n{PYTHON['mine.py']}"})
    cb.save_instance("one.npz", ONE)
    command = [sys.executable, "-m", "cranbench", "solve", "one.npz", "--scheme", "it's mine/mine.py", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["wsr"] == pytest.approx(2)
    # A slow machine adds a line of progress.
    printed = {line for line in done.stderr.splitlines() if not line.startswith("solving ...")}
    assert printed == {*"1234", "chatter"}


@pytest.mark.parametrize(("spec", "code"), [("", 0), (":share=2", 1), (":share=0", 1), (":act=decline", 4)])
def test_exit_codes(cli, spec, code):
    cb.save_instance("one.npz", ONE)
    assert cli("solve", "one.npz", "--scheme", f"it's mine/mine.py{spec}", "--out", "x.npz").code == code
    assert Path("x.npz").exists() == (code == 0)


@pytest.mark.parametrize(
    "method", ["rzf", "wmmse", "fp", "sparse-wmmse", "my_method.py", pytest.param("my_method.m", marks=needs_octave)]
)
def test_rivals_and_examples_conform(cli, method):
    run = cli("conform", ROOT / "examples" / method if "." in method else method)
    assert run.code == 0, run.out
    assert "declined" in run.out


def test_conform_finds_a_method_out(cli):
    failed = [each for each in cli("conform", "it's mine/mine.py", "--json").json["checks"] if not each["passed"]]
    assert {"two cells", "the paper's model"} <= {each["case"] for each in failed}
    assert cli("conform", "it's mine/mine.py:act=decline").code == 1


def test_conform_has_a_site_for_a_method_that_needs_a_broadcast(cli):
    refusal = "if x.wireless or x.n_rrhs > 1 or not x.weights[0]: raise cb.Declined('no')"
    Path("layered.py").write_text(f"{MATCHED}\ndef solve(x):\n    {refusal}\n    return matched(x)\n")
    assert cli("conform", "layered.py").code == 0
