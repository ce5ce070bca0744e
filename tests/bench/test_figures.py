"""What is drawn, and the files that hold it."""

import io
import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure

import cranbench as cb
from cranbench.bench.report import looks, outputs
from cranbench.bench.suite import catalogue
from cranbench.problems.notices import InputWarning
from tests.bench.made_up import plotted, section, stored


def swept(folder, names=("a", "b", "c"), **more):
    """Each method at N = 4 and 9 from three seeds. Its mean WSR is N times its place, and so is its time."""
    rows = pd.MultiIndex.from_product([range(len(names)), [4, 9], range(3)]).to_frame(index=False)
    size = (rows[0] + 1.0) * rows[1]
    columns = {"method": np.array(names)[rows[0]], "rrhs": rows[1], "seed": rows[2], "wsr": size + rows[2] - 1}
    return stored(folder, sweep=["rrhs"], seconds=size, extra_mb=2.0, **columns, **more)


def look(line):
    return line.get_color(), line.get_marker()


def test_a_figure_shows_the_numbers_beside_it(tmp_path):
    swept(tmp_path, part={"figures": ["wsr"]})
    page = cb.write_report(tmp_path).read_text(encoding="utf-8")
    table = pd.read_csv(tmp_path / "figures/p-wsr.csv")
    figure = cb.figure(tmp_path, "wsr")
    assert isinstance(figure, Figure)
    assert figure._repr_png_().startswith(b"\x89PNG")
    (axis,) = figure.axes
    half = scipy.stats.t.ppf(0.975, 2) / 3**0.5
    for place, (line, band) in enumerate(zip(axis.get_lines(), axis.collections, strict=True), 1):
        rows = table[table["method"] == line.get_label()]
        assert line.get_xydata().tolist() == rows[["x", "y"]].to_numpy().tolist() == [[4, 4 * place], [9, 9 * place]]
        assert rows["high"].tolist() == pytest.approx((rows["y"] + half).tolist())
        assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(9 * place + half)
    assert page.index("What the study found") < page.index("<figure") < page.index("What to cite")
    assert "WSR (bit/s/Hz)" in page
    assert not any("_" in heading for heading in re.findall(r"<th[^>]*>([^<]*)", page))
    assert (tmp_path / "tables/p-summary.csv").read_text().startswith("rrhs,method,trials,solved,wsr,")
    assert re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", (tmp_path / "figures/p-wsr.pdf").read_bytes())[1] == b"252"


def test_bars_are_in_the_order_of_their_means(tmp_path):
    stored(tmp_path, method=list("aabbcc"), seed=[0, 1] * 3, wsr=[1, 3, 7, 9, 4, 6], upper_bound=[10, 12] * 3)
    (axis,) = cb.figure(tmp_path, "wsr").axes
    assert [each.get_text() for each in axis.get_yticklabels()] == ["b", "c", "a"]
    assert [bar.get_width() for bar in sorted(axis.patches, key=lambda bar: bar.get_y())] == [8, 5, 2]
    assert [list(line.get_xdata()) for line in axis.get_lines() if line.get_label() == "upper bound"] == [[11, 11]]


def values(part, name, mark="value"):
    """The plotted y of each panel."""
    table = plotted(part, name)
    return {panel: rows["y"].tolist() for panel, rows in table[table["mark"] == mark].groupby("panel")}


def test_the_figures_of_energy_outages_and_infeasible_draws(tmp_path):
    columns = {"status": ["converged"] * 3 + ["infeasible"], "wsr": [2, 4, 6, 0], "outage": [1, 0, 1, 0]}
    part = section(stored(tmp_path, seed=range(4), harvested=[0.001, 0.002, 0.009, 0], **columns))
    assert values(part, "harvested") == {"harvested": [pytest.approx(3)]}
    assert values(part, "outage") == {"outage": [50]}
    assert values(part, "feasible") == {"infeasible": [25], "wsr": [4]}


def test_a_curve_over_steps_keeps_the_trials_that_have_ended(tmp_path):
    def trace(*numbers):
        steps = [{"objective": each, "wsr": each, "air_wsr": 2 * each, "best_wsr": each} for each in numbers]
        return json.dumps([step | {"stage": "feasibility", "seconds": 1} for step in steps])

    part = section(stored(tmp_path, seed=[0, 1], trace=[trace(8, 4, 0), trace(2)]))
    assert values(part, "learning") == {"learning": [5, 3, 1]}
    assert values(part, "outer") == {"air": [10, 6, 2], "delivered": [5, 3, 1]}


def test_bounds_close_in_on_the_last_one(tmp_path):
    steps = [{"seconds": 1, "best_wsr": 5, "upper_bound": 20}, {"seconds": 4, "best_wsr": 9, "upper_bound": 10}]
    part = section(stored(tmp_path, seed=[0], trace=json.dumps(steps)))
    assert values(part, "bounds")["bounds"] == [50] * 59 + [90]
    assert values(part, "bounds", "bound")["bounds"] == [200] * 59 + [100]


def test_methods_and_panels_can_be_picked(tmp_path):
    swept(tmp_path)
    whole = cb.figure(tmp_path, "scaling", part="P")
    (time,) = cb.figure(tmp_path, "scaling", methods=["c", "b"], panels="time").axes
    assert len(whole.axes) == 2
    assert [line.get_label() for line in time.get_lines()] == ["b", "c"]
    assert time.get_lines()[1].get_ydata() == pytest.approx([12, 27])
    assert list(map(look, time.get_lines())) == list(map(look, whole.axes[0].get_lines()[1:]))
    picked = section(swept(tmp_path)).of_methods(["b", "c"])
    assert plotted(picked, "profile").query("y == 100").groupby("method")["x"].min().tolist() == pytest.approx([1, 1.5])


@pytest.mark.parametrize(
    ("name", "keywords", "words"),
    [
        ("wrs", {}, "did you mean 'wsr'"),
        ("wsr", {"part": "q"}, "unknown part 'q'"),
        ("wsr", {"methods": ["d"]}, "unknown method 'd'"),
        ("wsr", {"methods": []}, "`methods` is empty"),
        ("cdf", {"panels": ["time"]}, "Known: wsr, rrhs=4"),
        ("inner", {}, "no figure 'inner': it needs subproblems"),
    ],
)
def test_a_figure_that_cannot_be_had_says_why(tmp_path, name, keywords, words):
    swept(tmp_path)
    with pytest.raises(cb.InputError, match=words):
        cb.figure(tmp_path, name, **keywords)


def test_curves_differ_without_colour_and_no_legend_is_cut(tmp_path):
    swept(tmp_path, ["ipm", "wmmse", "_mine", "W" * 60, *"abcdefgh"])
    figure = cb.figure(tmp_path, "wsr")
    curves = figure.axes[0].get_lines()
    assert len({(each.get_marker(), str(each._unscaled_dash_pattern)) for each in curves}) == 12
    assert all(each.get_markerfacecolor() == "none" for each in curves)
    (legend,) = figure.legends
    assert len(legend.get_texts()) == 12
    box = legend.get_window_extent()
    assert all(figure.bbox.contains(*corner) for corner in box.corners())
    assert box.y1 < figure.axes[0].get_tightbbox().y0
    assert figure.axes[0].bbox.height > 1.5 * figure.dpi


def test_a_limit_is_a_cross_in_the_one_legend(tmp_path):
    swept(tmp_path, ["a"], status=["converged"] * 3 + ["timeout"] * 3)
    figure = cb.figure(tmp_path, "scaling", panels="time")
    assert [each.get_text() for each in figure.legends[0].get_texts()] == ["a", "a: hit a limit"]
    assert figure.axes[0].get_legend() is None
    assert figure.axes[0].collections[-1].get_offsets().tolist() == [pytest.approx([9, 60])]


def test_a_method_keeps_its_look_and_no_two_are_alike():
    names = [("", name) for name in looks.OURS] + [(f"mine{number}.py", "") for number in range(40)]
    methods = pd.DataFrame(names, columns=["plain_scheme", "plain_solver"]).rename(str)
    every = looks.looks(methods)
    assert len({(each.marker, each.dashes) for each in every.values()}) == len(names)
    assert len({each.colour for each in looks.looks(methods[-8:]).values()}) == 8
    for label in methods.index[: len(looks.OURS) + 1]:
        assert looks.looks(methods.loc[[label]])[label] == every[label]


def test_the_same_study_without_its_first_method_or_with_labels(tmp_path):
    swept(tmp_path / "all", ["alg1", "newton", "mine.py"])
    swept(tmp_path / "fewer", ["A", "B"], plain_solver=np.repeat(["newton", "mine.py"], 6))
    before, after = (cb.figure(tmp_path / name, "wsr").axes[0].get_lines() for name in ("all", "fewer"))
    assert list(map(look, before[1:])) == list(map(look, after))


@pytest.mark.parametrize("asked", [False, True])
def test_labels_are_formulas_only_on_request(tmp_path, cli, asked):
    swept(tmp_path / "out", [r"$\rho_1$ & co"], part={"math_labels": asked})
    (label,) = cb.figure("out", "wsr").legends[0].get_texts()
    assert label.get_parse_math() == asked
    cli("export", "out", "--out", "t.tex")
    assert (r"$\rho_1$ \& co" in Path("t.tex").read_text()) == asked


def test_a_broken_formula_stays_text(tmp_path):
    swept(tmp_path, [r"$\nonsense$"], part={"math_labels": True})
    with pytest.warns(InputWarning, match="cannot set"):
        cb.figure(tmp_path, "wsr").savefig(io.BytesIO())


def test_the_settings_of_one_method_are_curves_and_those_of_several_are_panels(tmp_path):
    assert plotted(section(swept(tmp_path / "one", ["a"])), "anytime")["panel"].unique().tolist() == ["anytime"]
    several = plotted(section(swept(tmp_path / "two")), "anytime")
    assert several["panel"].unique().tolist() == ["anytime rrhs=4", "anytime rrhs=9"]
    curve = several.query("rrhs == 4 and method == 'b'")
    assert curve["y"].tolist() == [8 * (seconds >= 8) for seconds in curve["x"]]
    many = stored(tmp_path / "many", sweep=["ius"], ius=np.repeat(range(30), 2), method=["a", "b"] * 30)
    assert plotted(section(many), "anytime")["note"][0] == "These are 12 of 30 panels."


def test_files_that_differ_in_several_sizes_without_a_grid_are_pooled(tmp_path):
    sizes = {"instance": list("abcd"), "rrhs": [1, 1, 2, 2], "rrh_antennas": [2, 4, 2, 4]}
    assert section(stored(tmp_path / "grid", **sizes)).comparison.axes == ["rrhs", "antennas"]
    assert section(stored(tmp_path / "odd", **sizes | {"rrh_antennas": [2, 4, 2, 8]})).comparison.axes == []


def test_a_label_on_the_suite_neither_hides_nor_doubles_a_shipped_method(tmp_path):
    (member,) = catalogue.members(["loaded-1"])
    names = {"method": ["Ours", "wmmse"], "plain_method": ["fast", "mine.py"]}
    stored(tmp_path, suite=[member], instance=member.name, wsr=member.best_known_utility / 2, **names)
    lines = cb.figure(tmp_path, "ranking").axes[0].get_lines()
    shares = {line.get_label(): line.get_xdata()[0] for line in lines}
    assert "fast" not in shares
    assert [shares["Ours"], shares["wmmse"]] == pytest.approx([50, 50])
    assert shares["wmmse (shipped)"] == pytest.approx(100 * member.rates["wmmse"] / member.best_known_utility)


@pytest.mark.parametrize("listed", [True, False], ids=["this release", "an earlier one"])
def test_only_our_own_stale_files_are_removed(tmp_path, listed):
    swept(tmp_path, part={"figures": []})
    page = cb.write_report(tmp_path)
    if not listed:
        (tmp_path / outputs.LIST).unlink()
    for name in ("p-paired.csv", "mine-summary.csv"):
        (tmp_path / "tables" / name).write_text("my own")
        os.utime(tmp_path / "tables" / name, (page.stat().st_mtime + 9,) * 2)
    stored(tmp_path, part={"name": "q", "figures": []}, method="a")
    cb.write_report(tmp_path)
    left = {path.name for path in (tmp_path / "tables").iterdir()}
    assert left == {"p-paired.csv", "mine-summary.csv", "q-summary.csv", "q-percentiles.csv", "references.bib"}


def test_the_report_cites_what_ran(tmp_path):
    ran = {"method": ["A", "B"], "plain_scheme": ["wmmse", "joint"], "plain_solver": ["", "ipm:tuned=False"]}
    stored(tmp_path, part={"figures": []}, engine=["numpy 2", "clarabel 0.11"], libraries='{"cranbench": "0.3"}', **ran)
    cb.write_report(tmp_path)
    text = (tmp_path / "tables/references.bib").read_text()
    keys = ["cranbench", "tan2021cooperative", "shi2011iteratively", "diamond2016cvxpy", "goulart2024clarabel"]
    assert re.findall(r"@\w+\{(\w+),", text) == keys
    assert "Version 0.3" in text
    assert text.count("{") == text.count("}")
