"""Real runs whose rankings and figures could mislead."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import cranbench as cb
from cranbench.bench.results import read
from cranbench.bench.runner.run import execute
from cranbench.bench.study.spec import load_study
from tests.bench.made_up import plotted, section
from tests.support import gaussian, unicast

pytestmark = pytest.mark.slow

INVERSE = """
import time
import numpy as np
import cranbench as cb

def solve(instance):
    {}
    V = np.zeros((instance.n_groups + 1, instance.H.shape[2], 1), complex)
    V[1:, :, 0] = np.linalg.pinv(instance.H[:, 0]).T
    return cb.Solution(V * (0.25 * instance.p_rrh[0]) ** 0.5 / np.linalg.norm(V))
"""
"""Zero-forcing at a quarter of the power, which is worse than `rzf` on any channel."""
RACE = 'measure = "subproblem"\ntrials = 2\nscenario = { preset = "paper", ius = 3 }\nsweep = { rrhs = [4, 6] }\n'


def save_set(name, H, **changes):
    """H is (draws, users, antennas)."""
    cb.save_set(name, cb.InstanceSet(**unicast(H[0, :, None], **changes).arrays() | {"H": H[:, :, None]}))


def fading(*shape):
    return gaussian(np.random.default_rng(shape), *shape)


def rates(folder):
    return cb.load_results(folder).pivot_table(index="instance", columns="method", values="wsr")


def test_a_skipped_instance_counts_against_its_method(cli):
    for number, (antennas, gain, noise) in enumerate([(4, 14, 1), (4, 14, 1.01), (8, 0.07, 1), (8, 0.08, 1)]):
        network = unicast(gain * fading(2, 1, antennas), rrh_antennas=4, noise_access=noise)
        cb.save_instance(f"late/n{number}.npz", network)
    Path("late.py").write_text(INVERSE.format("time.sleep(99 * (instance.noise_access > 1))"))
    Path("late.toml").write_text('files = ["late"]\nschemes = ["rzf", "late.py"]\nlimits = { time = 0.3 }')
    run = cli("run", "late.toml", "--no-report", "--json").json
    assert run["statuses"] == {"converged": 5, "timeout": 1, "skipped": 2}
    assert run["findings"][0]["text"].startswith("rzf has the highest mean WSR on 4 instances")
    assert [row["wsr"] for row in run["summary"] if row["rrhs"] == 2] == pytest.approx(
        [rates("runs/late")["rzf"][2:].mean(), 0]
    )
    lines = cli("run", "late.toml", "--no-report").out.splitlines()
    assert not any("*" in line for line in lines if "late.py" in line)


def test_an_interrupted_run_says_so_and_marks_nothing_from_unlike_draws(cli):
    save_set("falling.npz", fading(200, 2, 4) * np.logspace(1, -1.5, 200)[:, None, None])
    Path("slow.py").write_text(INVERSE.format("time.sleep(0.02)"))

    def interrupt(latest, done, total):
        if done >= 205:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        execute(load_study("falling.npz", {"schemes": ["rzf", "slow.py"]}), Path("out"), progress=interrupt)
    both = rates("out").dropna()
    assert both["slow.py"].mean() > rates("out")["rzf"].mean()
    assert "warning: out: The study is unfinished" in cli("export", "out", "--out", "t.tex").err
    table = Path("t.tex").read_text()
    (slow,) = (line for line in table.splitlines() if line.startswith("slow.py"))
    assert f"{len(both)} of 200" in slow
    assert "textbf" not in slow
    assert "unfinished" in table
    cli("export", "out", "--summary", "--columns", "method,wsr", "--out", "t.csv")
    summary = pd.read_csv("t.csv")
    assert summary["wsr"].tolist() == pytest.approx(both.mean().tolist())
    assert f"Over the {len(both)} of 200 instances" in summary["note"][0]


def test_declining_the_weak_draws_wins_nothing(cli):
    save_set("mixed.npz", fading(30, 2, 4) * np.logspace(-2, 0, 30)[:, None, None], p_rrh=10)
    Path("picky.py").write_text(INVERSE.format('if np.linalg.norm(instance.H) < 1: raise cb.Declined("too weak")'))
    run = cli("run", "mixed.npz", "--schemes", "picky.py,rzf", "--out", "out")
    both = rates("out").dropna()
    over = f"Over the {len(both)} of 30 instances"
    assert both["picky.py"].median() > rates("out")["rzf"].median()
    assert over in run.out
    bars = pd.read_csv("out/figures/solve-wsr.csv").query("mark == 'value'")
    assert bars["method"].tolist() == ["rzf", "picky.py"]
    assert bars["y"].tolist() == pytest.approx(both.mean()[bars["method"]].tolist())
    curve = pd.read_csv("out/figures/solve-cdf.csv").query("panel == 'wsr' and method == 'rzf'")
    assert curve["x"][1:].tolist() == pytest.approx(sorted(both["rzf"]))
    assert pd.read_csv("out/tables/solve-percentiles.csv")["wsr_p50"].tolist() == pytest.approx(
        both.median().tolist(), 1e-4
    )
    assert all(over in cb.figure("out", name).get_suptitle() for name in ("wsr", "cdf"))


def test_ten_seeds_of_four_draws_are_four_instances(cli):
    save_set("four.npz", fading(4, 4, 4), p_rrh=10)
    run = cli("run", "four.npz", "--schemes", "rzf,wmmse", "--trials", 10, "--no-report", "--json").json
    draws = rates("runs/four")
    assert [row["wsr_error"] for row in run["summary"]] == pytest.approx(draws.sem().tolist())
    assert "on 4 instances" in run["findings"][0]["text"]
    chance = float(run["findings"][0]["text"].split("p = ")[1][:-2])
    assert chance == pytest.approx(scipy.stats.ttest_rel(draws["rzf"], draws["wmmse"]).pvalue, rel=0.05)


@pytest.mark.parametrize(
    ("axis", "shapes"),
    [
        ("ius", [(6, 8, 8), (2, 8, 8), (4, 8, 8)]),
        ("antennas", [(2, 6, 6), (2, 2, 2), (2, 4, 4)]),
        ("rrhs", [(6, 12, 2), (2, 4, 2), (4, 8, 2)]),
    ],
)
def test_files_get_their_axis_from_what_differs(cli, axis, shapes):
    for number, (users, antennas, at_each) in enumerate(shapes):
        save_set(f"sets/{number}.npz", fading(5, users, antennas), rrh_antennas=at_each)
    Path("s.toml").write_text('files = ["sets"]\nschemes = ["rzf"]')
    frame = cb.run_study("s.toml", "out")
    part = section(read(Path("out")))
    files = frame.groupby(frame["instance"].str[0])[["wsr", "seconds"]].mean().iloc[[1, 2, 0]]
    curve = plotted(part, "wsr")
    assert curve[axis].tolist() == curve["x"].tolist() == [2, 4, 6]
    assert curve["y"].tolist() == pytest.approx(files["wsr"].tolist())
    slope = np.polyfit(np.log([2, 4, 6]), np.log(files["seconds"]), 1)[0]
    assert part.tables["exponents"]["exponent"][0] == pytest.approx(slope)


def test_a_label_changes_only_words_and_a_new_study_leaves_nothing_stale(cli):
    Path("named.toml").write_text(f'solvers = ["alg1", "newton", "ipm"]\nfigures = ["profile"]\n{RACE}')
    solvers = 'solvers = ["alg1", "newton", { name = "ipm", label = "IPM" }]'
    Path("labelled.toml").write_text(f'{solvers}\nfigures = ["inner", "gaps", "anytime"]\n{RACE}')
    assert cli("run", "named.toml", "--out", "a").code == 0
    shutil.copytree("a", "b")
    Path("b/figures/mine.pdf").write_text("mine")
    run = cli("run", "labelled.toml", "--out", "b")
    assert cli("check", "b", "--baseline", "a").code == 0
    assert cli("check", "a", "--baseline", "b").code == 0
    for name in ("summary", "agreement", "exponents"):
        named, labelled = (Path(each, f"tables/subproblem-{name}.csv").read_text() for each in "ab")
        assert labelled == named.replace("ipm", "IPM")
    assert 7 in pd.read_csv("b/tables/subproblem-exponents.csv")["table_ii"].tolist()

    assert "no figure 'anytime': it needs whole solves" in run.err
    kept = {path.name for path in Path("b/figures").glob("*.pdf")}
    assert kept == {"mine.pdf", "subproblem-inner.pdf", "subproblem-gaps.pdf"}
    assert pd.read_csv("b/figures/subproblem-inner.csv")["panel"].unique().tolist() == ["inner rrhs=4", "inner rrhs=6"]
    axis = cb.figure("b", "gaps").axes[0]
    assert axis.get_xlim() == (-0.5, 0.5)
    assert [tick for tick in axis.get_xticks() if abs(tick) <= 0.5] == [0]


def test_the_table_shows_limits_and_the_spread_of_the_steps(cli):
    save_set("set.npz", fading(40, 4, 4), p_rrh=10)
    out = cli("run", "set.npz", "--schemes", "wmmse:max_steps=12", "--no-report").out
    frame = cb.load_results("runs/set")
    limited = int(frame["status"].eq("iteration_limit").sum())
    assert 0 < limited < 20
    headings, _, row = out.splitlines()[2:5]
    assert "Hit a limit" in headings
    assert row.split()[1:5] == ["40", "of", "40", str(limited)]
    assert f"{frame['iterations'].median():.0f} ({frame['iterations'].max():.0f})" in row
    assert f"{limited} trials stopped at an iteration limit" in out


def test_a_power_as_an_snr_with_the_bound_as_a_curve(cli):
    gains = np.array([1.0, 2, 4])
    save_set("set.npz", gains[:, None, None] ** 0.5 + 0j, noise_access=0.1)
    flags = ["--schemes", "rzf", "--set", "p_rrh=1 W,10 W", "--snr", "--bound", "--no-report", "--out", "out"]
    assert "SNR (dB)" in cli("run", "set.npz", *flags).out
    capacities = np.log2(1 + np.outer([10, 100], gains)).mean(axis=1)
    (axis,) = cb.figure("out", "wsr").axes
    assert axis.get_xlabel() == "SNR (dB)"
    assert [line.get_label() for line in axis.get_lines()] == ["rzf", "upper bound"]
    for line in axis.get_lines():
        assert line.get_xdata().tolist() == [10, 20]
        assert line.get_ydata() == pytest.approx(capacities, rel=1e-3)
