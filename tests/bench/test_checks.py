import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from cranbench.bench.checks import cases
from cranbench.solvers.backends.registry import backend_names
from tests.bench.made_up import edit
from tests.support import ROOT, known

# Its proximal weight is 20% off, and it offers no bound that would give it away.
SUBTLE = """
from dataclasses import replace
import cranbench as cb

class Subtle(cb.Backend):
    name = "subtle"

    def solve(self, problem, request):
        return cb.Answer(cb.backend("newton").solve(replace(problem, rho1=1.2 * problem.rho1), request).point)
"""


def test_the_baseline_agrees_with_the_independent_optima():
    for point in ("early", "late"):
        assert cases.baseline()["subproblems"][point] == pytest.approx(known("n09-mixed")[point]["objective"], abs=1e-6)


@pytest.mark.slow
def test_check_passes(cli):
    run = cli("check", "--json")
    assert run.code == 0
    assert len(run.json["checks"]) > 50


@pytest.mark.slow
def test_a_subtly_wrong_backend_fails_the_check(cli):
    Path("subtle.py").write_text(SUBTLE)
    run = cli("check", "--solvers", "subtle.py")
    assert run.code == 1
    assert "FAILED" in run.out
    assert "objective" in run.out


EXAMPLE = pytest.param(ROOT / "examples" / "my_backend.py", marks=pytest.mark.slow, id="my_backend.py")
ON_THE_DUAL = pytest.param(ROOT / "examples" / "my_dual_backend.py", id="my_dual_backend.py")


@pytest.mark.parametrize("solver", [*backend_names(), EXAMPLE, ON_THE_DUAL])
@pytest.mark.slow
def test_backends_conform(cli, solver):
    run = cli("conform", solver)
    assert run.code == 0, run.out


def test_a_lazy_backend_does_not_conform(cli, study):
    failed = {each["quantity"] for each in cli("conform", "puppet.py", "--json").json["checks"] if not each["passed"]}
    assert {"objective", "stops at the deadline", "admits that there is no solution"} <= failed


def test_two_runs_are_compared(cli, study):
    parts = '[[part]]\nmeasure = "subproblem"\n[[part]]\nmeasure = "solve"'
    assert cli("run", study('trials = 3\nsolvers = ["newton"]\nfigures = []', parts), "--out", "old").code == 0

    def drifted(status="status", **changes):
        shutil.copytree("old", "new", dirs_exist_ok=True)
        with closing(sqlite3.connect("new/results.sqlite")) as db, db:
            db.execute(f"UPDATE trials SET status = {status}")
        edit("new", **changes)
        run = cli("check", "new", "--baseline", "old", "--json")
        quantities = {each["quantity"] for each in run.json["checks"] if not each["passed"]}
        assert run.code == bool(quantities)
        return quantities

    assert drifted(utility=lambda value: value * 1.01) == set()
    assert drifted(utility=lambda value: value * 0.8) == {"mean WSR"}
    assert drifted(objective=lambda value: value * 1.001) == {"objective"}
    assert drifted(status="'crashed'") == {"solved"}
    assert cli("check", "new").code == 2
