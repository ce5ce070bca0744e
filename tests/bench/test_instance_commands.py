import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support import NETWORKS, ON_WINDOWS, known, small

NINE = NETWORKS / "n09-mixed.npz"
WRONG = """
from dataclasses import replace
import cranbench as cb

class Wrong(cb.Backend):
    name = "wrong"

    def solve(self, problem, request):
        print("chatter")
        answer = cb.backend("newton").solve(problem, request)
        V = answer.point.V + {} * (problem.origin.V - answer.point.V)
        return replace(answer, point=replace(answer.point, V=V))
"""


def test_generate_solve_audit(cli):
    assert cli("generate", "--rrhs", 9, "--seed", 2, "--out", "net.npz").code == 0
    solved = cli("solve", "net.npz", "--out", "solution.npz", "--trace", "trace.json", "--json")
    assert solved.code == 0
    assert solved.json["upper_bound"] is None
    assert solved.json["violation"] <= 1e-6
    audited = cli("audit", "net.npz", "solution.npz", "--json")
    assert (audited.code, audited.json["status"], audited.json["wsr"]) == (0, "feasible", solved.json["wsr"])
    assert {"feasibility", "selection", "finishing"} >= {
        s["stage"] for s in json.loads(Path("trace.json").read_text())["trace"]
    }
    with np.load("solution.npz") as saved:
        assert set(saved) == {"V", "U", "rates", "wsr", "format_version"}
        np.savez("loud.npz", V=2 * saved["V"], U=saved["U"])
    loud = cli("audit", "net.npz", "loud.npz")
    assert loud.code == 1
    assert "violated" in loud.out
    assert "rrh_power 3.0e+00" in loud.out


def test_compare_at_a_stored_point(cli):
    run = cli("compare", NINE, "--start", NETWORKS / "n09-mixed.late.npz", "--steps", 2, "--json")
    assert run.code == 0
    assert len(run.json) == 12
    assert "first-order optima agree" in run.err
    for row in run.json[:6]:
        expected = None if row["solver"] in ("alg2", "fp-ipm") else known("n09-mixed")["late"]["objective"]
        assert row["objective"] == (expected and pytest.approx(expected, rel=1e-4))
        assert 0 < row["setup_seconds"] < row["seconds"]
        assert row["wsr"] <= row["air_wsr"]


@pytest.mark.parametrize(("lag", "code"), [(0, 0), (0.03, 1), (-1, 1)])
def test_compare_takes_no_backend_at_its_word(cli, lag, code):
    Path("wrong.py").write_text(WRONG.format(lag))
    run = cli("compare", NINE, "--solvers", "alg1,wrong.py", "--steps", 1, "--json")
    assert run.code == code
    assert ("DISAGREE" in run.err) == bool(code)


def test_options_reach_the_backend_and_the_subproblem(cli):
    run = cli("compare", NINE, "--solvers", "newton,alg1", "--option", "rho1=1e5", "--option", "rho2=1e4", "--json")
    assert run.code == 0
    assert run.json[-1]["air_wsr"] == pytest.approx(run.json[0]["air_wsr"], abs=0.05)
    run = cli("compare", NINE, "--solvers", "newton,alg1:step=1:max_iterations=50", "--steps", 1)
    assert run.code == 1
    assert "alg1:max_iterations=50:step=1" in run.out


def test_uniform_energy_users_are_proved_infeasible(cli):
    cli("generate", "--preset", "paper-uniform", "--out", "net.npz")
    run = cli("solve", "net.npz", "--json", "--out", "solution.npz")
    assert (run.code, run.json["status"]) == (3, "infeasible")
    assert "shortfall" in run.json["message"]
    assert not Path("solution.npz").exists()
    assert cli("compare", "net.npz").code == 3


@pytest.mark.parametrize(
    ("change", "named"),
    [({"H": None}, "'H'"), ({"G": np.ones(3)}, "'G'"), ({"F": np.nan}, "'F'"), ({"p_rrh": -1}, "'p_rrh'")],
)
def test_a_bad_file_gets_one_message(cli, change, named):
    np.savez("bad.npz", **{key: value for key, value in (small().arrays() | change).items() if value is not None})
    run = cli("solve", "bad.npz", "--json")
    assert (run.code, run.out) == (2, "")
    assert named in run.err
    assert run.err.count("\n") == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["solve", "absent.npz"], "cannot read absent.npz" if ON_WINDOWS else "No such file"),
        (["solve", NINE, "--solver", "alg1-acel"], "did you mean 'alg1-accel'"),
        (["solve", NINE, "--option", "rho=1"], "did you mean 'rho"),
        (["solve", NINE, "--option", "rho1=-1"], "'rho1' must be positive"),
        (["solve", NINE, "--solver", "alg1:step=big"], "'step' must be a number"),
        (["solve", NINE, "--time-limit", "-1"], "time limit"),
        (["compare", NINE, "--solvers", "alg1:rho1=5,ipm"], "all solvers share"),
        (["audit", NINE, NETWORKS / "n16-a.best.npz"], "'V' has shape"),
        (["generate", "--rrhs", "0", "--out", "x.npz"], "'rrhs' must be positive"),
        (["generate", "--rrhs", "1000000000", "--out", "x.npz"], "above the limit"),
    ],
)
def test_bad_arguments_are_explained(cli, arguments, words):
    run = cli(*arguments)
    assert run.code == 2
    assert words in run.err


def test_help_loads_nothing_heavy():
    code = "import sys, cranbench.bench.cli as cli; cli.build().format_help(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"cvxpy", "numba", "matplotlib", "pandas", "scipy"} & set(loaded)


def test_a_picture_of_a_drawn_network(cli):
    cli("generate", "--rrhs", 6, "--out", "net.npz")
    assert cli("solve", "net.npz", "--option", "finishing_steps=3", "--plot", "net.svg").code == 0
    assert all(words in Path("net.svg").read_text(encoding="utf-8") for words in ("group 3", "fronthaul load", "x (m)"))
