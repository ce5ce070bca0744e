"""What a reader sees: the opening sentences, the digits, the best values and the figures."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from cranbench.bench import store
from cranbench.bench.report import digits, display, export, figures, style, write_report
from cranbench.bench.report.findings import findings
from cranbench.bench.report.sections import sections
from cranbench.bench.results import read
from cranbench.bench.suite import catalogue


def stored(folder, measure="solve", sweep=(), suite=(), **columns):
    """A store of made-up trials."""
    fields = {
        "part": "p",
        "measure": measure,
        "instance": "x",
        "rrhs": 9,
        "tol": 1e-4,
        "time_limit": 60,
        "options": "{}",
    }
    fields |= {"status": "converged", "violation": 0.0, "wsr": 1.0, "seconds": 1.0, "message": "", "scheme": ""}
    rows = pd.DataFrame(fields | {"solver": columns["method"]} | columns).to_dict("records")
    part = {
        "name": "p",
        "measure": measure,
        "sweep": list(sweep),
        "figures": None,
        "preset": "paper",
        "settings": {},
        "steps": 1,
    }
    part |= {"suite": [each.to_dict() for each in suite], "suite_version": 1}
    with store.writing(folder) as db:
        db.set_plan(
            {"name": "s", "about": "", "parts": [part]},
            [(str(key), store.Labels.of(row)) for key, row in enumerate(rows)],
        )
        for key, row in enumerate(rows):
            step = {"gap": row.get("gap"), "violation": row["violation"], "wsr": row["wsr"], "seconds": row["seconds"]}
            db.add([(str(key), store.Labels.of(row), row | {"trace": [step | {"status": row["status"]}]})])
    return read(folder)


def said(results):
    return " ".join(sentence for _, sentence in findings(sections(results)))


@pytest.mark.parametrize("lead", [0.05, 1.0])
def test_the_highest_wsr_is_tested_as_scipy_does(tmp_path, lead):
    rng = np.random.default_rng(0)
    base = rng.uniform(40, 60, 8)
    better = base + lead + (noise := rng.normal(size=8)) - noise.mean()
    text = said(stored(tmp_path, method=["a"] * 8 + ["b"] * 8, seed=[*range(8)] * 2, wsr=[*base, *better]))
    chance = scipy.stats.ttest_rel(better, base).pvalue
    assert text.startswith("b has the highest") and float(re.search(r"p = ([\d.]+)", text)[1]) == pytest.approx(
        chance, rel=0.05
    )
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
    assert "all has the highest mean WSR on 2 instances" in text and "10% above easy" in text
    assert "easy is fastest: 4.0 times as fast as all, on the 2 instances" in text and "gets 91% of the highest" in text
    assert "1 of 6 trials did not end solved (all: 1 hit the time limit)" in text
    rows = display.tables(sections(results)[0])["summary"].rows
    assert [[cell.text for cell in row if cell.best] for row in rows] == [[], ["11 ± 6"]]


@pytest.mark.parametrize(("gap", "violation", "agree"), [(1e-5, 0, True), (1e-2, 0, False), (1e-5, 1, False)])
def test_first_and_second_order(tmp_path, gap, violation, agree):
    text = said(stored(tmp_path, "subproblem", method=["ipm", "alg1"], seed=0, gap=[0, gap], violation=[0, violation]))
    assert text.startswith("First and second order " + ("agree" if agree else "disagree")) and "may be chance" in text


def test_backends_with_other_subproblems_are_not_compared(tmp_path):
    options = ["{}", "{}", '{"parameters": {"rho1": 5}}', "{}"]
    methods = {"method": ["newton", "alg1", "own rho", "alg2"], "gap": [0, 0, 0, np.nan], "seconds": [1, 2, 0.1, 0.1]}
    results = stored(tmp_path, "subproblem", seed=0, options=options, **methods)
    assert "newton is fastest: 2.0 times as fast as alg1," in said(results) and "own rho" not in said(results)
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


def test_curves_differ_without_colour_and_pdfs_fit_a_column(tmp_path):
    names = ["joint/ipm", "wmmse", "_mine", *"abcdefghi"]
    results = stored(tmp_path, sweep=["rrhs"], method=names * 2, rrhs=np.repeat([4, 9], 12), seed=0)
    figure = figures.wsr(sections(results)[0], style.palette(names))
    curves = figure.axes[0].get_lines()
    assert len({(each.get_marker(), str(each._unscaled_dash_pattern)) for each in curves}) == 12
    assert (
        all(each.get_markerfacecolor() == "none" for each in curves)
        and len(figure.axes[0].get_legend_handles_labels()[1]) == 12
    )
    page = write_report(tmp_path).read_text(encoding="utf-8")
    assert page.index("What the study found") < page.index("<figure") and "WSR (bit/s/Hz)" in page
    assert not any("_" in heading for heading in re.findall(r"<th[^>]*>([^<]*)", page))
    assert Path(tmp_path, "tables", "p-summary.csv").read_text().startswith("rrhs,method,trials,solved,wsr,")
    widths = {re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", path.read_bytes())[1] for path in tmp_path.glob("figures/*.pdf")}
    assert widths == {b"252"}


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
    assert not re.search(r"\b(nan|inf)\b", said(results)) and export.export(results, tmp_path / "t.tex")
    cells = [cell.text for table in display.tables(sections(results)[0]).values() for row in table.rows for cell in row]
    assert cells and not any("nan" in text for text in cells)
