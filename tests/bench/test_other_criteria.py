"""Least power, energy efficiency and proportional fairness in commands, studies and reports."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cranbench as cb
from cranbench.bench.report import display
from tests.bench.made_up import edit, marked, plotted, said, section, stored
from tests.support import unicast

LINK = unicast(np.ones((1, 1, 1)), p_rrh=100, criterion="power", min_rates=2)
"""It takes 3 W."""
THRIFTY = """
import numpy as np
def solve_batch(instances, spare=1.0):
    gains = np.abs(instances.H[:, 0, 0, 0])
    V = np.zeros((len(gains), 2, 1, 1))
    V[:, 1, 0, 0] = np.sqrt(3.0001 * spare) / np.maximum(gains, 0.5)
    return V
"""


def by_power(folder, watts, **columns):
    """`watts` has a row for each seed and a column for each of a, b and c. NaN is a failure."""
    watts = np.array(watts, float)
    seeds, methods = np.indices(watts.shape).reshape(2, -1)
    status = np.where(np.isnan(watts.ravel()), "violated", "converged")
    columns |= {"utility": watts.ravel(), "power": watts.ravel(), "violation": 1.0 * (status == "violated")}
    names = np.array(["a", "b", "c"])[methods]
    return stored(folder, seed=seeds, method=names, status=status, criterion="power", **columns)


def test_the_commands_say_watts_and_a_floor(cli):
    cb.save_instance("link.npz", LINK)
    run = cli("solve", "link.npz", "--scheme", "fast", "--bound", "--out", "beams.npz")
    assert "power      3 W (34.77 dBm)" in run.out
    assert "bound      at least 2.9999" in run.out
    assert cli("audit", "link.npz", "beams.npz", "--json").json["utility"] == pytest.approx(3)
    proved = cli("bound", "link.npz", "--json").json
    assert (proved["lower_bound"], proved["upper_bound"]) == (pytest.approx(3, rel=1e-4), None)


def test_import_takes_the_keys_of_efficiency(cli):
    np.save("h.npy", np.ones((1, 1)))
    flags = ["--axes", "user,tx", "--receive", "Hw", "--groups", "each", "--p-rrh", "1W", "--noise", "1W"]
    flags += ["--criterion", "efficiency", "--out", "x.npz"]
    assert "circuit_power" in cli("import", "h.npy", *flags).err
    assert cli("import", "h.npy", *flags, "--circuit-power", "20dBm", "--amplifier-efficiency", "0.4").code == 0
    instance = cb.load_instance("x.npz")
    assert (instance.circuit_power, instance.amplifier_efficiency) == pytest.approx((0.1, 0.4))


def test_a_failure_never_looks_cheap(tmp_path):
    results = by_power(tmp_path, [[1, 10, 100], [0.1, 1, 10], [np.nan, 1000, 1000]])
    part = section(results)
    table = part.tables["summary"]
    assert table["utility"].tolist() == pytest.approx([25, 35, 45])
    assert table["answered_percent"].tolist() == pytest.approx([200 / 3, 100, 100])
    assert table["rank"].tolist() == [3, 1, 2]
    assert set(table["utility_unit"]) == {"dBm"}
    assert ["rank" in row for row in marked(display.summary(part))] == [False, True, False]
    assert "b has the lowest mean power among those on the 2 instances that all answer: 35 dBm, 10 dB" in said(results)
    assert part.tables["paired"]["difference"].tolist() == pytest.approx([10, 20])
    drawn = plotted(part, "utility").query("mark == 'value'").set_index(["panel", "method"])["y"]
    assert (drawn["utility", "a"], drawn["answered", "a"]) == pytest.approx((25, 200 / 3))
    assert np.isnan(cb.load_results(tmp_path)["utility"][6])


def test_an_outage_is_no_answer(tmp_path):
    part = section(by_power(tmp_path, [[1, 2], [1, 2]], outage=[1, 0, 0, 0]))
    assert part.tables["summary"]["rank"].tolist() == [2, 1]


def test_the_distance_from_a_floor(tmp_path):
    part = section(by_power(tmp_path, [[4, 8], [2, np.nan]], lower_bound=[4, 1, 1, 2]))
    assert part.tables["shortfalls"]["mean"].tolist() == pytest.approx([0, 75])
    assert plotted(part, "utility").query("mark == 'floor'")["y"].tolist() == pytest.approx([10 * np.log10(4000)])


@pytest.mark.slow
def test_a_study_of_a_set_with_a_swept_option(cli):
    H = np.array([1, 2, 0.25, 0.1])[:, None, None, None]
    cb.save_set("set.npz", cb.InstanceSet(**LINK.arrays() | {"H": H}))
    Path("thrifty.py").write_text(THRIFTY)
    run = cli("run", "set.npz", "--schemes", "thrifty.py,fast", "--set", "spare=1,4,8", "--bound", "--json")
    rows = cb.load_results("runs/set").query("method == 'fast'")
    assert rows["status"].tolist() == ["optimal"] * 3 + ["infeasible"]
    for name in ("utility", "power", "lower_bound"):
        assert rows[name].tolist() == pytest.approx([3, 0.75, 48, np.nan], rel=1e-4, nan_ok=True)
    assert rows["upper_bound"].isna().all()
    assert "thrifty.py is best with spare = 4" in " ".join(each["text"] for each in run.json["findings"])
    assert Path("runs/set/figures/solve-tuning.png").is_file()


@pytest.mark.slow
def test_unlike_units_are_never_pooled(cli):
    cb.save_instance("link.npz", replace(LINK, criterion="wsr"))
    criteria = "criterion=wsr,power,efficiency"
    refused = cli("run", "link.npz", "--schemes", "fast", "--set", criteria)
    assert (refused.code, "circuit_power" in refused.err) == (2, True)
    run = cli("run", "link.npz", "--schemes", "fast", "--set", criteria, "--set", "circuit_power=1W", "--json")
    found = {row["part"]: row["utility"] for row in run.json["summary"]}
    expected = {"solve (wsr)": np.log2(101), "solve (power)": 10 * np.log10(3000), "solve (efficiency)": 2 / 4}
    assert found == pytest.approx(expected, rel=1e-3)
    assert cb.figure("runs/link", "utility", part="solve (power)").axes[0].get_xlabel() == "power (dBm)"
    assert cli("export", "runs/link", "--part", "solve (power)", "--out", "t.csv").code == 0
    assert pd.read_csv("t.csv")["criterion"].tolist() == ["power"]


def test_check_holds_a_power_to_its_baseline(tmp_path):
    watts = [[1e-3], [1], [1e3]]
    for name in ("old", "new"):
        by_power(tmp_path / name, watts, key=["x", "y", "z"], cpu="one")
    assert cb.check(tmp_path / "new", tmp_path / "old")
    edit(tmp_path / "new", "key != 'x'", utility=lambda value: 2 * value)
    assert [each.quantity for each in cb.check(tmp_path / "new", tmp_path / "old").failures] == [
        "power against the baseline"
    ]
