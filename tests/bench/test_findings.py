"""What a reader sees: the opening sentences, the digits and the best values."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from cranbench.bench.report import digits, display, export, figures
from cranbench.bench.report.plots import NothingToShow
from cranbench.bench.report.sections import sections
from cranbench.bench.suite import catalogue
from tests.bench.made_up import plotted, said, stored


@pytest.mark.parametrize("lead", [0.05, 1.0])
def test_the_highest_wsr_is_tested_as_scipy_does(tmp_path, lead):
    rng = np.random.default_rng(0)
    base = rng.uniform(40, 60, 8)
    better = base + lead + (noise := rng.normal(size=8)) - noise.mean()
    text = said(stored(tmp_path, method=["a"] * 8 + ["b"] * 8, seed=[*range(8)] * 2, wsr=[*base, *better]))
    chance = scipy.stats.ttest_rel(better, base).pvalue
    assert text.startswith("b has the highest")
    assert float(re.search(r"p = ([\d.]+)", text)[1]) == pytest.approx(chance, rel=0.05)
    assert ("not significant" in text) == (lead < 1) == (chance > 0.05)


def test_methods_are_compared_where_all_have_an_answer(tmp_path):
    results = stored(
        tmp_path,
        method=["easy", "all"] * 3,
        seed=[0, 0, 1, 1, 2, 2],
        status=["converged"] * 4 + ["declined", "timeout"],
        wsr=[10, 11, 20, 22, np.nan, np.nan],
        seconds=[1, 4, 2, 8, np.nan, 60],
    )
    text = said(results)
    assert "all has the highest mean WSR on 2 instances" in text
    assert "10% above easy" in text
    assert "easy is fastest: 4.0 times as fast as all, on the 2 instances" in text
    assert "gets 91% of the highest" in text
    assert "1 of 6 trials did not end solved (all: 1 hit the time limit)" in text
    rows = display.tables(sections(results)[0])["summary"].rows
    assert [[cell.text for cell in row if cell.best] for row in rows] == [["1.4"], ["16 ± 6"]]


@pytest.mark.parametrize(("gap", "violation", "agree"), [(1e-5, 0, True), (1e-2, 0, False), (1e-5, 1, False)])
def test_first_and_second_order(tmp_path, gap, violation, agree):
    text = said(stored(tmp_path, "subproblem", method=["ipm", "alg1"], seed=0, gap=[0, gap], violation=[0, violation]))
    assert text.startswith("First and second order " + ("agree" if agree else "disagree"))
    assert "may be chance" in text


def test_the_usual_subproblem_does_not_depend_on_the_order(tmp_path):
    options = ['{"parameters": {"rho1": 5}}', "{}"]
    results = stored(tmp_path, "subproblem", method=["alg1:rho1=5", "newton"], gap=0.0, options=options)
    assert "differ: alg1:rho1=5" in sections(results)[0].caveat


def test_backends_with_other_subproblems_are_not_compared(tmp_path):
    options = ["{}", "{}", '{"parameters": {"rho1": 5}}', "{}"]
    methods = {"method": ["newton", "alg1", "own rho", "alg2"], "gap": [0, 0, 0, np.nan], "seconds": [1, 2, 0.1, 0.1]}
    results = stored(tmp_path, "subproblem", seed=0, options=options, **methods)
    assert "newton is fastest: 2.0 times as fast as alg1," in said(results)
    assert "own rho" not in said(results)
    (section,) = sections(results)
    assert [any(cell.best for cell in row) for row in display.tables(section)["summary"].rows] == [1, 0, 0, 0]
    assert "differ: own rho, alg2" in section.caveat


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (52.4567, 2.345, "52 ± 2"),
        (52.4567, 0.147, "52.46 ± 0.15"),
        (1234.5, 67, "1,230 ± 70"),
        (-0.004, 0.3, "0.0 ± 0.3"),
        (52.4567, np.nan, "52.46"),
        (4.00000001, 1e-12, "4.000"),
    ],
)
def test_digits_stop_where_the_error_starts(value, error, text):
    assert digits.with_error(value, error) == text


def test_significant_digits():
    texts = [digits.significant(each, 2) for each in (0.0, 9.96, 0.012345, 347.0, 3.14e-5, np.inf)]
    assert texts == ["0", "10", "0.012", "350", "3.1e-5", "inf"]


@pytest.mark.parametrize("seed", range(24))
def test_any_mix_of_endings_can_be_told(tmp_path, seed):
    rng, suite = np.random.default_rng(seed), catalogue.members(["tiny-1", "tiny-4", "loaded-1"])
    cases = pd.MultiIndex.from_product([[each.name for each in suite], [0, 1], ["ipm", "fast", "mine"]]).to_frame()
    cases = cases.sample(frac=rng.choice([0.1, 0.6, 1]), random_state=seed)
    endings = ["converged", "declined", "timeout", "failed", "unavailable", "skipped", "infeasible"]
    status = rng.choice(rng.choice(endings, rng.integers(1, 4)), len(cases))
    scores = {
        name: np.where(status == "converged", rng.choice([0, 1, 99], len(cases)), np.nan)
        for name in ("wsr", "gap", "seconds")
    }
    measure = ["solve", "solve", "subproblem", "feasibility"][seed % 4]
    columns = {"instance": cases[0].array, "seed": cases[1].array, "method": cases[2].array, "status": status}
    results = stored(tmp_path, measure, suite=suite * (seed % 4 == 0), **columns, **scores)
    assert not re.search(r"\b(nan|inf)\b", said(results))
    assert export.export(results, tmp_path / "t.tex")
    (section,) = sections(results)
    cells = [cell.text for table in display.tables(section).values() for row in table.rows for cell in row]
    assert cells
    assert not any("nan" in text for text in cells)
    for name in figures.PLOTS:
        with suppress(NothingToShow):
            assert np.isfinite(plotted(section, name)["y"].astype(float)).all()
