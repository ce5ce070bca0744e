import csv
import json
import re
import sqlite3
import zlib
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.study.spec import FIGURES
from tests.bench.made_up import edit, plotted, section, stored
from tests.support import ABORTED, unicast

NASTY = "=SUM(A1)<script>$x_$ & 100%"


def test_the_fit_recovers_an_exponent_and_leaves_out_timed_out_sizes(tmp_path):
    sizes, rng = np.repeat([10, 20, 40, 80], 30), np.random.default_rng(0)
    seconds = np.where(sizes == 80, 0.001, 1e-3 * sizes**2.0 * rng.lognormal(0, 0.1, 120))
    status = ["converged"] * 119 + ["timeout"]
    columns = {"rrhs": sizes, "seed": [*range(30)] * 4, "seconds": seconds, "status": status, "method": "ipm"}
    part = section(stored(tmp_path, sweep=["rrhs"], setup_seconds=0.0, iterations=sizes, extra_mb=0.0, **columns))
    fit = part.tables["exponents"]
    assert fit["exponent"].tolist() == pytest.approx([2, 1], abs=0.05)
    assert fit["to_n"].tolist() == [40, 40]
    assert fit["low"][0] < 2 < fit["high"][0] < fit["low"][0] + 0.15
    assert fit["table_ii"][0] == 7
    times = plotted(part, "scaling").query("panel == 'time'")
    assert times["mark"].tolist() == ["value", "value", "value", "limit"]
    assert times["y"].tolist() == pytest.approx(part.tables["summary"]["seconds"].tolist())


def test_the_fit_leaves_out_the_sizes_that_fixed_costs_flatten(tmp_path):
    sizes = np.repeat([4, 16, 64, 1000, 2000, 4000, 10_000], 2)
    results = stored(tmp_path, sweep=["rrhs"], rrhs=sizes, seed=[0, 1] * 7, seconds=0.01 + 1e-3 * sizes)
    [fit] = section(results).tables["exponents"].itertuples()
    assert fit.exponent == pytest.approx(1, abs=0.01)
    assert (fit.from_n, fit.to_n) == (1000, 10_000)


def test_a_failure_counts_against_its_method(tmp_path):
    columns = {"seed": [0, 0, 1, 1], "method": ["a", "b"] * 2, "status": ["converged"] * 3 + ["crashed"]}
    part = section(stored(tmp_path, wsr=[4, 5, 6, np.nan], seconds=[1, 2, 4, np.nan], **columns))
    assert part.tables["paired"].loc[0, ["difference", "pairs", "ratio"]].tolist() == [-2.5, 2, 0.5]
    profile = plotted(part, "profile")
    assert profile["method"].tolist() == ["a", "a", "b", "b", "b"]
    assert profile[["x", "y"]].to_numpy() == pytest.approx(np.array([[1, 100], [3, 100], [1, 0], [2, 50], [3, 50]]))
    assert part.trials["charged"].tolist() == [1, 2, 4, 60]
    assert part.tables["summary"]["seconds"][1] == pytest.approx((2.01 * 60.01) ** 0.5 - 0.01)


@pytest.mark.slow
def test_report_and_exports_keep_names_as_text(cli, study):
    solvers = f'solvers = ["newton", {{name = "puppet.py", label = "{NASTY}"}}]'
    head = f'name = "{NASTY}"\ntrials = 2\n{solvers}\nfigures = {json.dumps(FIGURES)}'
    path = study(head, f'[sweep]\nrrhs = [2, 3]\np_rrh = ["1 W", "2 W"]\n[[part]]\nname = "../{NASTY}"')
    run = cli("run", path, "--json")
    assert run.code == 0
    assert run.json["statuses"].keys() <= {"converged", "iteration_limit"}
    page = Path(run.json["report"]).read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert "://" not in page
    assert page.count("data:image/png") == len(list(Path("runs/study/figures").glob("*.pdf"))) >= 5
    assert cli("export", "runs/study", "--out", "t.csv").code == cli("export", "runs/study", "--out", "t.tex").code == 0
    rows = list(csv.DictReader(Path("t.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert len(rows) == 16
    assert rows[1]["method"] == "'" + NASTY
    assert float(rows[0]["wsr"]) > 0
    assert cli("export", "runs/study", "--columns", "wsr", "--out", "t.tex").code == 0
    assert r"\textless{}script\textgreater{}\$x\_\$ \& 100\%" in Path("t.tex").read_text()
    assert cli("export", "runs/study", "--out", "t.xlsx").code == cli("report", "nowhere").code == 2


@pytest.mark.slow
def test_a_report_of_failures_alone(cli, study):
    path = study(f'solvers = ["puppet.py:act=crash"]\nfigures = {json.dumps(FIGURES)}', "[sweep]\nrrhs = [3, 4]")
    run = cli("run", path)
    assert run.code == 1
    assert ABORTED in run.out
    assert ABORTED in Path("runs/study/report.html").read_text("utf-8")


LOUD = """
import cranbench as cb

class Loud(cb.Backend):
    name, feasibility = "loud", {}

    def solve(self, problem, request):
        point = cb.backend("alg2" if self.feasibility else "newton").solve(problem, request).point
        return cb.Answer(cb.Point(10 * point.V, point.U))
"""


@pytest.mark.parametrize("feasibility", [False, True])
@pytest.mark.slow
def test_an_infeasible_answer_has_no_wsr_anywhere(cli, feasibility):
    cb.save_instance("one.npz", unicast(np.ones((1, 1, 1)), p_rrh=15))
    Path("loud.py").write_text(LOUD.format(feasibility))
    Path("s.toml").write_text('files = ["one.npz"]\nmeasure = "subproblem"\nsolvers = ["newton", "loud.py"]')
    row = cli("compare", "one.npz", "--solvers", "newton,loud.py", "--steps", 1, "--json").json[1]
    assert (row["status"], row["wsr"], row["air_wsr"]) == ("failed", 0, 0)
    assert row["violation"] > 90
    run = cli("run", "s.toml", "--out", "out", "--json")
    assert run.code == 1
    assert run.json["summary"][0]["wsr"] > run.json["summary"][1]["wsr"] == 0
    # As a store of an earlier release holds it.
    with closing(sqlite3.connect("out/results.sqlite")) as db, db:
        key, trace = db.execute("SELECT key, trace FROM trials WHERE status = 'failed'").fetchone()
        rates = {"wsr": 9.876, "air_wsr": 9.876}
        trace = zlib.compress(json.dumps([step | rates for step in json.loads(zlib.decompress(trace))]).encode())
        db.execute("UPDATE trials SET trace = ? WHERE key = ?", [trace, key])
    edit("out", "status = 'failed'", **dict.fromkeys([*rates, "utility"], lambda _: 9.876))
    assert cli("report", "out").code == cli("export", "out", "--out", "out/t.csv").code == 0
    assert cli("export", "out", "--out", "out/t.tex").code == 0
    texts = [path.read_text("utf-8") for pattern in ("*.csv", "*.tex", "*.html") for path in Path("out").rglob(pattern)]
    assert len(texts) > 4
    assert not any(re.search(r"\b9\.876\b", text) for text in texts)
    assert cb.load_traces("out")["air_wsr"].tolist()[1] == cb.load_results("out")["air_wsr"][1] == 0


def test_an_infeasible_answer_agrees_with_nobody(tmp_path):
    columns = {"seed": [0, 0, 1, 1], "method": ["ipm", "mine"] * 2, "gap": 0.0, "violation": [0, 0, 0, 0.5]}
    table = section(stored(tmp_path, "subproblem", **columns)).tables["agreement"]
    assert table.loc[0, ["subproblems", "agree"]].tolist() == [2, 1]


def test_a_proof_of_infeasibility_is_not_charged_as_a_time_out(tmp_path):
    part = section(stored(tmp_path, seed=[0, 1], status=["converged", "infeasible"], wsr=[4, np.nan], seconds=[2, 0]))
    assert part.trials["delivered"].tolist() == [4, 0]
    assert part.tables["summary"]["seconds"][0] == pytest.approx(2)
