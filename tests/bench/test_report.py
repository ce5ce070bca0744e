import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cranbench.bench.report import statistics
from cranbench.bench.study.spec import FIGURES

NASTY = "=SUM(A1)<script>$x_$ & 100%"


def trials(**columns):
    fields = {"measure": "solve", "instance": "x", "status": "converged", "violation": 0.0, "time_limit": 100.0}
    return statistics.scored(pd.DataFrame(fields | {"wsr": 1.0, "seconds": 1.0} | columns))


def test_the_fit_recovers_an_exponent_and_leaves_out_timed_out_sizes():
    sizes, rng = np.repeat([10, 20, 40, 80], 30), np.random.default_rng(0)
    seconds = np.where(sizes == 80, 0.001, 1e-3 * sizes**2.0 * rng.lognormal(0, 0.1, 120))
    status = ["converged"] * 119 + ["timeout"]
    frame = trials(rrhs=sizes, seconds=seconds, status=status, method="ipm", solver="ipm")
    fit = statistics.exponents(frame.assign(setup_seconds=0.0, iterations=sizes, extra_mb=0.0), ["rrhs"])
    assert fit["exponent"].tolist() == pytest.approx([2, 1], abs=0.05) and fit["to_n"].tolist() == [40, 40]
    assert fit["low"][0] < 2 < fit["high"][0] < fit["low"][0] + 0.15 and fit["table_ii"][0] == 7


def test_a_failure_counts_against_its_method():
    frame = trials(
        seed=[0, 0, 1, 1],
        method=["a", "b"] * 2,
        wsr=[4, 5, 6, np.nan],
        seconds=[1, 2, 4, np.nan],
        status=["converged"] * 3 + ["crashed"],
    )
    assert statistics.paired(frame, []).loc[0, ["difference", "pairs", "ratio"]].tolist() == [-2.5, 2, 0.5]
    assert statistics.time_ratios(frame, []).to_dict("list") == {"a": [1, 1], "b": [2, np.inf]}
    assert frame["charged"].tolist() == [1, 2, 4, 100]
    assert statistics.shifted_geometric_mean([0, 8], shift=1) == pytest.approx(2)


def test_report_and_exports_keep_names_as_text(cli, study):
    solvers = f'solvers = ["newton", {{name = "puppet.py", label = "{NASTY}"}}]'
    head = f'name = "{NASTY}"\ntrials = 2\n{solvers}\nfigures = {json.dumps(FIGURES)}'
    path = study(head, f'[sweep]\nrrhs = [2, 3]\np_rrh = ["1 W", "2 W"]\n[[part]]\nname = "../{NASTY}"')
    run = cli("run", path, "--json")
    assert run.code == 0 and run.json["statuses"].keys() <= {"converged", "iteration_limit"}
    page = Path(run.json["report"]).read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page and "://" not in page
    assert page.count("data:image/png") == len(list(Path("runs/study/figures").glob("*.pdf"))) >= 5
    assert cli("export", "runs/study", "--out", "t.csv").code == cli("export", "runs/study", "--out", "t.tex").code == 0
    rows = list(csv.DictReader(Path("t.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert len(rows) == 16 and rows[1]["method"] == "'" + NASTY and float(rows[0]["wsr"]) > 0
    assert r"\textless{}script\textgreater{}\$x\_\$ \& 100\%" in Path("t.tex").read_text()
    assert cli("export", "runs/study", "--out", "t.xlsx").code == cli("report", "nowhere").code == 2


def test_a_report_of_failures_alone(cli, study):
    path = study(f'solvers = ["puppet.py:act=crash"]\nfigures = {json.dumps(FIGURES)}', "[sweep]\nrrhs = [3, 4]")
    run = cli("run", path)
    assert run.code == 1 and "signal 6" in run.out and "signal 6" in Path("runs/study/report.html").read_text()
