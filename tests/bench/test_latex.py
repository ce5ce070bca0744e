import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from cranbench.bench.merge import merge
from cranbench.bench.report import citations
from cranbench.bench.suite import catalogue
from cranbench.solvers.backends.registry import backend_names
from cranbench.solvers.schemes.registry import scheme_names
from tests.bench.made_up import stored
from tests.support import ROOT

LONG = "search:effort=2:trial_solver=newton/alg1-accel"


def growing(folder, **more):
    """Time grows as N², times 1, 2 and 4 for the three seeds."""
    sizes, seeds = np.repeat([10, 100], 3), np.tile(range(3), 2)
    return stored(folder, sweep=["rrhs"], rrhs=sizes, seed=seeds, seconds=sizes**2.0 * 2**seeds, gap=0.25, **more)


def rows(cli, *flags):
    assert cli("export", "out", "--out", "t.tex", *flags).code == 0
    bodies = re.findall(r"(?s)\\midrule\n(.*?)\\bottomrule", Path("t.tex").read_text())
    return [line.removesuffix(r" \\").split(" & ") for body in bodies for line in body.splitlines()]


def test_columns_can_be_picked(cli):
    growing(Path("out"))
    assert rows(cli)[0] == ["10", "m", "3 of 3", "1.000", "200", "0"]
    assert rows(cli, "--columns", "gap,Spread")[0] == ["10", "m", "0.25", "140 to 280"]
    assert rows(cli, "--columns", "exponent") == [["100", "m", "2.00"]]
    assert len(rows(cli, "--columns", "all")[0]) == 10
    assert "did you mean 'spread'" in cli("export", "out", "--out", "t.tex", "--columns", "sprad").err


def test_parts_can_be_picked(cli):
    growing(Path("one"))
    stored(Path("other"), part={"name": "q"}, method="n")
    merge([Path("one"), Path("other")], Path("out"))
    assert len(rows(cli)) == 3
    assert [row[0] for row in rows(cli, "--part", "q")] == ["n"]
    assert cli("export", "out", "--part", "q", "--columns", "part,method", "--out", "t.csv").code == 0
    assert Path("t.csv").read_text() == "part,method\nq,n\n"
    assert "unknown part 'r'" in cli("export", "out", "--part", "r", "--out", "t.tex").err


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
@pytest.mark.filterwarnings("ignore:.*unfinished")
@pytest.mark.parametrize("kind", ["sweep", "suite"])
def test_it_fits_a_column_of_a_journal(cli, kind):
    methods = {"method": [LONG, "=A1 $x_$ & 100% [#]"] * 2, "status": ["converged"] * 3 + ["planned"]}
    if kind == "sweep":
        sweep = {"sweep": ["p_center", "rrhs"], "p_center": 1.0, "rrhs": 10_000}
        stored(Path("out"), seed=[0, 0, 1, 1], wsr=123.4, seconds=1.2e-5, violation=1e-16, **sweep, **methods)
    else:
        suite = catalogue.members(["weak-center-501", "tiny-1"])
        stored(Path("out"), suite=suite, instance=np.repeat([each.name for each in suite], 2), **methods)
    cli("export", "out", "--out", "t.tex")
    body = r"\sbox0{\input{t}}\typeout{WIDTH \the\wd0}\box0"
    Path("p.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    log = subprocess.run(["pdflatex", "-halt-on-error", "p.tex"], capture_output=True, text=True, check=True).stdout
    assert 150 < float(re.search(r"WIDTH ([\d.]+)", log)[1]) <= 252
    assert "Overfull" not in log


def test_every_method_of_ours_has_something_to_cite():
    assert {*backend_names(), *scheme_names()} == citations.OF_METHODS.keys()
    keys = {key for own in citations.OF_METHODS.values() for key in own} | {*citations.OF_ENGINES.values()}
    known = re.findall(r"@\w+\{(\w+),", (ROOT / "bench/report/references.bib").read_text())
    assert keys == {"cranbench", *known}
