"""One rule for every comparison, held to seeded studies with every kind of gap in them."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from cranbench.bench.report import display, latex, statistics
from cranbench.bench.report.findings import findings
from cranbench.bench.report.plots import NothingToShow
from tests.bench.made_up import marked, plotted, said, section, stored

FIGURES = ("wsr", "cdf", "anytime", "profile", "scaling")
GAPS = ["declined", "unavailable", "planned"]


def study(seed, seeds=1):
    """Eight files, far apart in rate and time. `bad` is worse than `good` on each, and avoids the hard ones."""
    rng = np.random.default_rng(seed)
    rows = []
    for number, hardness in enumerate(rng.permutation(8)):
        rate, seconds = 100 / 2.0**hardness, 0.01 * 2.0**hardness
        for start in range(seeds):
            luck = rng.uniform(0.5, 1)
            endings = {
                "bad": rng.choice([*GAPS, "skipped", "timeout"]) if hardness > rng.uniform(2, 7) else "converged",
                "good": rng.choice(GAPS) if rng.random() < 0.15 else "converged",
                "other": rng.choice(["converged", "declined", "crashed"], p=[0.7, 0.2, 0.1]),
            }
            for method, share in {"bad": 0.9, "good": 1, "other": rng.uniform(0.5, 1.2)}.items():
                row = {"instance": f"n{number}", "rrhs": 4 + 4 * (number % 2) * (seed % 2), "seed": start}
                row |= {"method": method, "status": endings[method], "cpu": "one"}
                rows.append(row | {"wsr": share * luck * rate, "seconds": seconds / share / luck, "iterations": 5})
    return pd.DataFrame(rows)


def of_rows(folder, rows):
    return section(stored(folder, **rows.to_dict("list")))


def every_plot(part):
    found = {}
    for name in FIGURES:
        with suppress(NothingToShow):
            found[name] = plotted(part, name)
    return found


def lead_of_good(table, column, keys):
    """Wherever both have a value."""
    both = table.assign(all=0).pivot_table(index=["all", *keys], columns="method", values=column)
    both = both.reindex(columns=["good", "bad"]).dropna()
    return both["good"] - both["bad"]


def height(curve, places):
    """Of a staircase."""
    return np.append(0, curve["y"])[np.searchsorted(curve["x"], places, side="right")]


@pytest.mark.parametrize("seed", range(10))
def test_a_method_that_is_worse_on_every_instance_is_never_shown_ahead(tmp_path, seed):
    part = of_rows(tmp_path, study(seed, seeds=1 + seed // 2 % 2))
    axes, summary = part.comparison.axes, part.tables["summary"]
    leads = lead_of_good(summary, "wsr", axes)
    assert len(leads)
    assert leads.gt(0).all()
    assert lead_of_good(summary, "seconds", axes).lt(0).all()
    for column in ("wsr_p5", "wsr_p50", "rate_p5", "rate_p50"):
        assert lead_of_good(part.tables["percentiles"], column, axes).gt(0).all()
    assert part.tables["paired"].query("method == 'good'")["difference"].gt(0).all()

    marks = marked(display.summary(part))
    assert not any(keys for keys, method in zip(marks, summary["method"], strict=True) if method == "bad")
    assert not re.search(r"bad & .*textbf", latex.latex([part], [])[0])
    assert not re.search(r"bad (has|is fastest)|bad and \w+ have", str(findings(part.results, [part])))

    plots = every_plot(part)
    means = plots["wsr"].query("mark == 'value'")
    assert lead_of_good(means, "y", axes).tolist() == pytest.approx(leads.tolist())
    if not axes:
        assert list(means["method"]).index("good") < list(means["method"]).index("bad")
    assert lead_of_good(plots["anytime"], "y", [*axes, "x"]).ge(0).all()
    if axes:
        assert lead_of_good(plots["scaling"], "y", axes).lt(0).all()
    for name, sign in {"cdf": -1, "profile": 1}.items():
        for _, panel in plots[name].groupby("panel"):
            good, bad = (panel[panel["method"] == each] for each in ("good", "bad"))
            if len(good) and len(bad):
                assert np.all(sign * (height(good, panel["x"]) - height(bad, panel["x"])) >= 0)

    for table in [summary, part.tables["paired"], part.tables["percentiles"], *plots.values()]:
        assert "that the methods share" in table["note"].iloc[0]


COUNTS = ["trials", "solved", "declined", "planned", "limited", "contended", "note"]


def numbers(part, without=()):
    """Every table that compares, and every plot, under the methods' plain names and in one order."""
    tables = {name: table for name, table in part.tables.items() if name not in ("failures", "declined")}
    found = {}
    for name, table in (tables | every_plot(part)).items():
        table = table.drop(columns=[*without, "curve"], errors="ignore")
        table = table.replace(part.methods["plain_method"].to_dict())
        keys = list(table.columns.intersection(["panel", "rrhs", "method", "quantity", "mark"]))
        found[name] = table.sort_values(keys, kind="stable", ignore_index=True)
    return found


def assert_alike(one, other):
    assert one.keys() == other.keys()
    for name in one:
        pd.testing.assert_frame_equal(one[name], other[name], obj=name, rtol=1e-9, check_like=True)


@pytest.mark.parametrize("seed", range(2))
def test_repeating_seeds_changes_no_number(tmp_path, seed):
    once = study(seed)
    often = pd.concat([once.assign(seed=start) for start in range(5)])
    first, second = of_rows(tmp_path / "once", once), of_rows(tmp_path / "often", often)
    assert first.tables["summary"]["wsr_error"].gt(0).any()
    assert_alike(numbers(first, COUNTS), numbers(second, COUNTS))
    assert re.findall(r"p = [\d.]+", said(first.results)) == re.findall(r"p = [\d.]+", said(second.results))


@pytest.mark.parametrize("seed", range(4))
def test_labels_and_order_change_no_number(tmp_path, seed):
    rows = study(seed, seeds=2)
    # Each takes the name of another. Only the first stays first, since the paired table is against it.
    labels = rows["method"].map({"bad": "other", "good": "bad", "other": "good"})
    names = dict.fromkeys(["plain_method", "plain_solver"], rows["method"])
    changed = rows.assign(method=labels, **names).sample(frac=1, random_state=seed)
    changed = changed.sort_values("plain_method", key=lambda each: each.map({"bad": 0, "other": 1, "good": 2}))
    assert_alike(numbers(of_rows(tmp_path / "a", rows), ["note"]), numbers(of_rows(tmp_path / "b", changed), ["note"]))


def test_a_pair_has_one_interval_whichever_comes_first(tmp_path):
    one, other = np.random.default_rng(0).uniform(1, 2, (2, 5))
    rows = pd.DataFrame({"method": list("aaaaabbbbb"), "seed": [*range(5)] * 2, "wsr": [*one, *other]})
    expected = scipy.stats.ttest_rel(other, one).confidence_interval()
    forward = of_rows(tmp_path / "a", rows).tables["paired"].iloc[0]
    backward = of_rows(tmp_path / "b", rows[::-1]).tables["paired"].iloc[0]
    assert [forward["low"], forward["high"]] == pytest.approx(expected)
    assert [-backward["high"], -backward["low"]] == pytest.approx(expected)


def test_methods_without_a_common_instance_are_not_compared(tmp_path):
    status = ["converged", "converged", "declined", "declined", "declined", "converged"]
    results = stored(tmp_path, method=list("aaabbb"), seed=[0, 1, 2] * 2, status=status, wsr=[1, 3, 0, 0, 0, 99])
    summary = section(results).tables["summary"]
    assert summary["wsr"].tolist() == pytest.approx([2, np.nan], nan_ok=True)
    assert summary["note"][0].endswith("Left out, for want of shared values: b.")
    assert marked(display.summary(section(results))) == [[], []]


def test_a_method_that_declines_one_setting_costs_the_others_nothing_there(tmp_path):
    status = ["converged"] * 3 + ["declined"]
    results = stored(tmp_path, sweep=["ius"], ius=[2, 2, 4, 4], method=list("abab"), status=status, wsr=[1, 2, 9, 0])
    curves = plotted(section(results), "wsr")
    assert curves[["method", "x", "y"]].to_numpy().tolist() == [["a", 2, 1], ["b", 2, 2], ["a", 4, 9]]
    assert curves["note"][0] == "Left out at some settings: b."
    assert "b has the highest mean WSR on 1 instance" in said(results)


def test_the_points_of_one_seed_count_once(tmp_path):
    leads = np.array([1.0, 2, 4])
    columns = {"method": np.repeat(["a", "b"], 12), "ius": np.tile(np.repeat([1, 2, 3, 4], 3), 2)}
    results = stored(tmp_path, sweep=["ius"], seed=[0, 1, 2] * 8, wsr=[5] * 12 + [*(5 + leads)] * 4, **columns)
    assert f"p = {scipy.stats.ttest_1samp(leads, 0).pvalue:.2f}" in said(results)
    assert "on 3 instances at 4 settings" in said(results)


def test_one_methods_proof_of_infeasibility_holds_for_all(tmp_path):
    status = ["converged", "infeasible", "converged", "no_feasible_point"]
    results = stored(
        tmp_path, method=list("aabb"), seed=[0, 1] * 2, status=status, wsr=[4, 0, 5, 0], seconds=[2, 0, 1, 9]
    )
    tables = section(results).tables
    assert tables["feasibility"][["infeasible", "undecided", "feasible_wsr"]].to_numpy().tolist() == [
        [1, 0, 4],
        [1, 0, 5],
    ]
    assert tables["summary"]["seconds"].tolist() == pytest.approx([2, 1])


@pytest.mark.parametrize(("cpus", "compared"), [("xxyy", False), ("xyxy", True)])
def test_times_from_different_processors_are_never_compared_in_silence(tmp_path, cpus, compared):
    results = stored(tmp_path, method=list("aabb"), seed=[0, 1] * 2, seconds=[1, 1, 2, 2], cpu=list(cpus))
    part = section(results)
    assert ("is fastest" in said(results)) == compared
    assert ("seconds" in marked(display.summary(part))[0]) == compared
    notes = [part.tables["summary"]["note"][0], latex.latex([part], [])[0]]
    notes += [plotted(part, name)["note"][0] for name in ("profile", "anytime")]
    assert all("different processors: x and y" in note for note in notes)
    assert "note" not in plotted(part, "wsr")


def test_the_exponent_of_seeds_that_recur_has_the_interval_of_their_own_slopes():
    rng, sizes = np.random.default_rng(0), np.array([4, 9, 16, 64])
    logs = 2 * np.log(sizes) + rng.normal(size=(6, 1)) + 0.1 * rng.normal(size=(6, 4))
    slopes = np.polyfit(np.log(sizes), logs.T, 1)[0]
    expected = slopes.mean(), *scipy.stats.ttest_1samp(slopes, 0).confidence_interval()
    assert statistics.fit_exponent(np.tile(sizes, 6), logs.ravel(), np.arange(6).repeat(4)) == pytest.approx(expected)
