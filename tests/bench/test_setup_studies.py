"""Studies over set-ups: their statistics, ergodic rates and budgets."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import cranbench as cb
from cranbench.problems import formats, sets
from cranbench.problems.importing import axes
from tests import cell_free
from tests.bench.users import write_all
from tests.support import gaussian, needs_octave

FLAGS = ["--receive", "Hw", "--groups", "each", "--p-rrh", "1W", "--noise", "1W"]
SCALED = """
import numpy as np
import cranbench as cb
def solve(instance, factor=0.1, least=0.0):
    if np.linalg.norm(instance.H) < least:
        raise cb.Declined("too weak")
    return cb.Solution(np.concatenate([0 * instance.H[:1], factor * instance.H.conj()]).swapaxes(1, 2))
"""


def summary(cli, *arguments):
    done = cli("run", *arguments, "--no-report", "--json")
    assert done.json, done.err
    return {row["method"]: row for row in done.json["summary"]}


@pytest.fixture
def study(cli):
    h, v, serving = cell_free.drawn()
    np.savez("cf.npz", h=h, v=v, serving=serving)
    own = ["--axes", cell_free.AXES, "--serving", "serving", "--budget", "average"]
    assert cli("import", "cf.npz", "--var", "h", *own, *FLAGS, "--out", "set.npz").err == ""
    assert cli("import", "cf.npz", "--var", "v", *own[:2], "--for", "set.npz", "--out", "v.npz").err == ""
    return h, v


def test_precoders_that_keep_the_budgets_on_average(cli, study):
    done = cli("run", "set.npz", "--schemes", "v.npz,mmse", "--json")
    row = done.json["summary"][0]
    assert (row["solved"], row["instances"]) == (480, 12)
    assert (row["wsr"], row["wsr_error"]) == pytest.approx((11.4425, 0.345), abs=5e-4)
    assert row["hardening_wsr"] == pytest.approx(6.2150, abs=5e-5)
    ergodic, hardening = cell_free.rates(*study)
    table = pd.read_csv("runs/set/tables/solve-ergodic.csv").query("method == 'v.npz'")
    assert table["ergodic_rate"].to_numpy() == pytest.approx(ergodic.ravel(), rel=1e-4)
    assert table["hardening_rate"].to_numpy() == pytest.approx(hardening.ravel(), rel=1e-4)
    first = pd.read_csv("runs/set/tables/solve-percentiles.csv").iloc[0]
    assert first["rate_p5"] == pytest.approx(0.5991, abs=5e-5)
    assert first["hardening_p5"] == pytest.approx(np.percentile(hardening, 5), rel=1e-4)
    curves = pd.read_csv("runs/set/figures/solve-cdf.csv").query("method == 'v.npz'").groupby("panel")["x"]
    assert curves.get_group("rate").to_numpy()[1:] == pytest.approx(np.sort(ergodic.ravel()))
    assert curves.get_group("hardening").to_numpy()[1:] == pytest.approx(np.sort(hardening.ravel()))
    assert "on 12 set-ups" in done.json["findings"][0]["text"]

    assert cli("export", "runs/set", "--rates", "--out", "rates.csv").code == 0
    rates = pd.read_csv("rates.csv").query("method == 'v.npz'").groupby(["setup", "iu"])
    assert rates["rate"].mean().to_numpy() == pytest.approx(ergodic.ravel())
    assert rates["ergodic_rate"].last().to_numpy() == pytest.approx(ergodic.ravel())
    assert rates["hardening_rate"].last().to_numpy() == pytest.approx(hardening.ravel())
    assert cli("audit", "set.npz", "v.npz", "--draw", 41).code == 0


def test_by_default_the_budgets_hold_in_each_draw(cli, study):
    cli("import", "cf.npz", "--var", "h", "--axes", cell_free.AXES, *FLAGS, "--out", "each.npz")
    made = cli("import", "cf.npz", "--var", "v", "--axes", cell_free.AXES, "--for", "each.npz", "--out", "v.npz")
    assert "448 of 480 draws overspend" in made.err
    assert "--budget average" in made.err
    assert summary(cli, "each.npz", "--schemes", "v.npz")["v.npz"]["solved"] == 32


def test_the_setup_is_the_unit_of_every_interval_and_test(cli, study):
    flat = cli("import", "cf.npz", "--var", "h", "--axes", "draw,draw,user,rrh,tx", *FLAGS, "--out", "flat.npz")
    assert "name it `setup`" in flat.err
    cli("import", "cf.npz", "--var", "h", "--axes", cell_free.AXES, *FLAGS, "--out", "each.npz")
    assert summary(cli, "flat.npz", "--schemes", "fast")["fast"]["wsr_error"] == pytest.approx(0.2, abs=0.05)
    assert cli("run", "each.npz", "--schemes", "fast,mmse", "--trials", 2).code == 0
    means = cb.load_results("runs/each").groupby(["method", "setup"])["wsr"].mean()
    row = pd.read_csv("runs/each/tables/solve-summary.csv").iloc[0]
    assert (row["wsr"], row["wsr_error"]) == pytest.approx((27.0, 1.5), abs=0.05)
    assert row["wsr_error"] == pytest.approx(means["fast"].sem(), rel=1e-4)
    paired = pd.read_csv("runs/each/tables/solve-paired.csv").iloc[0]
    expected = scipy.stats.ttest_rel(means["mmse"], means["fast"]).confidence_interval()
    assert (paired["pairs"], paired["low"], paired["high"]) == pytest.approx((12, *expected), rel=1e-4)
    bars = pd.read_csv("runs/each/figures/solve-wsr.csv").query("method == 'fast' and mark == 'instance'")
    assert bars["y"].to_numpy() == pytest.approx(np.sort(means["fast"]))


@pytest.mark.parametrize("budget", ["each", "average"])
@pytest.mark.slow
def test_a_method_of_single_draws_gets_the_same_rates(cli, budget):
    h = cell_free.drawn(1, setups=3, draws=5, users=2)[0]
    weights, noise = np.array([[1, 2], [1, 2], [3, 1]]), 0.5
    instances = cell_free.imported(h, budget=budget, weights=weights, noise=noise, p_rrh=1e3)
    write_all(".", {"scaled.py": SCALED})
    frame = cb.run_study(instances, "out", overrides={"schemes": ["scaled.py"], "bound": True})
    assert frame["status"].eq("converged").all()
    assert frame["wsr"].le(frame["upper_bound"]).all()
    (row,) = cli("run", "out", "--out", "again", "--no-report", "--json").json["summary"]
    ergodic, hardening = cell_free.rates(h, 0.1 * h.conj(), noise)
    assert row["wsr"] == pytest.approx((weights * ergodic).sum(axis=1).mean())
    assert row["hardening_wsr"] == pytest.approx((weights * hardening).sum(axis=1).mean())


@pytest.mark.slow
def test_a_setup_with_a_declined_draw_has_no_hardening_bound(cli):
    h = cell_free.drawn(1, setups=3, draws=5, users=2)[0]
    h[1, 2] *= 1e-6
    write_all(".", {"scaled.py": SCALED})
    schemes = ["mrt", {"name": "scaled.py", "least": 1e-3}]
    cb.run_study(cell_free.imported(h, p_rrh=1e3), "out", overrides={"schemes": schemes})
    cb.write_report("out")
    table = pd.read_csv("out/tables/solve-ergodic.csv")
    assert table["hardening_rate"].isna().eq(table["setup"] == 2).all()
    assert "Over the draws that the methods share" in pd.read_csv("out/tables/solve-summary.csv")["note"][0]


def test_our_schemes_are_not_charged_for_phases_but_precoders_count_as_given(cli):
    h = cell_free.drawn(2, setups=2, draws=30, users=3)[0]
    instances = cell_free.imported(h)
    V = cb.solve_set(instances, "fast").V[:, 1:, :, 0].reshape(h.shape)
    own = (V * h).sum(axis=(3, 4), keepdims=True)
    turned = V * gaussian(np.random.default_rng(0), *own.shape)
    turned *= np.abs(V) / np.maximum(np.abs(turned), 1e-300)
    precoders = cb.import_precoders(turned, instances, axes=cell_free.AXES, name="turned")
    cb.run_study(instances, "out", overrides={"schemes": ["fast", precoders]})
    rows = summary(cli, "out", "--out", "again")
    in_phase = V * np.exp(-1j * np.angle(own))
    assert rows["fast"]["hardening_wsr"] == pytest.approx(cell_free.rates(h, in_phase)[1].sum(axis=1).mean(), rel=1e-6)
    assert rows["turned"]["hardening_wsr"] == pytest.approx(cell_free.rates(h, turned)[1].sum(axis=1).mean())


def test_our_phases_come_from_the_estimate_and_the_bound_from_the_true_channels(cli):
    h = cell_free.drawn(2, setups=2, draws=5, users=3)[0]
    instances = cell_free.imported(h, csi_error=0.2)
    V = cb.solve_set(instances, "fast").V[:, 1:, :, 0]
    known = (V * instances.H[:, :, 0]).sum(axis=2, keepdims=True)
    expected = cell_free.rates(h, (V * np.exp(-1j * np.angle(known))).reshape(h.shape))[1]
    cb.save_set("set.npz", instances)
    found = summary(cli, "set.npz", "--schemes", "fast")["fast"]["hardening_wsr"]
    assert found == pytest.approx(expected.sum(axis=1).mean(), rel=1e-6)


def test_a_folder_of_solutions_is_judged_by_setup(cli):
    h, v, _ = cell_free.drawn(setups=2, draws=3)
    instances = cell_free.imported(h, budget="average")
    Path("solved").mkdir()
    for draw, V in enumerate(cb.import_precoders(v, instances, axes=cell_free.AXES).V[:5], 1):
        np.savez(f"solved/draw-{draw:03}.npz", V=V)
    frame = cb.run_study(instances, "out", overrides={"schemes": ["./solved"]})
    assert frame["status"].tolist() == ["converged"] * 5 + ["failed"]
    assert "no solution named like draw-006" in frame["message"].iloc[-1]


def test_in_pieces_and_small_batches_it_is_the_same(cli, study, monkeypatch):
    h, v = study
    whole = summary(cli, "set.npz", "--schemes", "v.npz")["v.npz"]
    for module, name, value in [(axes, "PIECE", 5000), (formats, "WHOLE", 100), (sets, "BATCH_DRAWS", 50)]:
        monkeypatch.setattr(module, name, value)
    serving = np.load("cf.npz")["serving"]
    np.savez("matlab.npz", h=h.T, v=v.reshape(480, 4, 12), D=serving.T)
    own = ["--axes", "tx,rrh,user,draw,setup", "--serving", "D", "--budget", "average"]
    assert cli("import", "matlab.npz", "--var", "h", *own, *FLAGS, "--out", "other.npz").code == 0
    np.testing.assert_equal(cb.load_set("other.npz").arrays(), cb.load_set("set.npz").arrays())
    assert (
        cli("import", "matlab.npz", "--var", "v", "--axes", "draw,user,tx", "--for", "other.npz", "--out", "v.npz").err
        == ""
    )
    pieces = summary(cli, "other.npz", "--schemes", "v.npz")["v.npz"]
    assert (pieces["wsr"], pieces["hardening_wsr"]) == pytest.approx((whole["wsr"], whole["hardening_wsr"]))


def test_a_method_that_is_lost_everywhere_has_rates_of_0(cli):
    write_all(".", {"lost.py": "import os\ndef solve(instance):\n    os._exit(1)\n"})
    cb.save_set("set.npz", cell_free.imported(cell_free.drawn(setups=1, draws=2)[0], budget="average"))
    row = summary(cli, "set.npz", "--schemes", "lost.py")["lost.py"]
    assert (row["trials"], row["solved"], row["wsr"], row["hardening_wsr"]) == (2, 0, 0, 0)


def test_a_check_pairs_setups(cli, study):
    summary(cli, "set.npz", "--schemes", "v.npz")
    assert cb.check("runs/set", "runs/set").to_frame()["note"].iloc[-1] == "12 paired solves"


def test_a_merged_run_keeps_its_setups(cli, study):
    rows = summary(cli, "set.npz", "--schemes", "v.npz", "--out", "a")
    summary(cli, "set.npz", "--schemes", "mrt", "--out", "b")
    merged = cli("merge", "a", "b", "--out", "both", "--no-report", "--json").json["summary"][0]
    assert (merged["instances"], merged["hardening_wsr"]) == (12, rows["v.npz"]["hardening_wsr"])


@needs_octave
def test_a_matlab_batch_sees_its_setups(cli):
    method = """function V = mine(set)
% cranbench:batch
H = reshape(set.H, [], set.setups);
V = [0 * set.H(:), reshape(conj(H) ./ sqrt(mean(abs(H) .^ 2)), [], 1)];
assert(strcmp(set.budget, 'average'));
end
"""
    write_all(".", {"mine.m": method})
    instances = cb.import_channels([[1j, 7], [2, 2]], axes="setup,draw", budget="average", **cell_free.NETWORK)
    frame = cb.run_study(instances, "out", overrides={"schemes": ["mine.m"]})
    assert frame["power"].tolist() == pytest.approx([1 / 25, 49 / 25, 1, 1])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--axes", "draw,draw,user,rrh,tx", "--budget", "average"], "--axes must name a `setup`"),
        (["--out", "folder"], "set-ups are kept in one file"),
        (["--serving", "v"], "must be real"),
        (["--weights", "serving"], "in the order of --axes it must be (setup, user) = (12, 4)"),
        (["--scale"], "--scale is for precoders"),
    ],
)
def test_bad_flags_are_named(cli, study, flags, words):
    done = cli("import", "cf.npz", "--var", "h", "--axes", cell_free.AXES, *FLAGS, "--out", "x.npz", *flags)
    assert done.code == 2
    assert words in done.err
