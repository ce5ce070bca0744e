"""Bounds and energy proofs from the command line and in studies."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cranbench as cb
from cranbench.problems.harvester import harvested
from cranbench.problems.network import Network
from cranbench.solvers.bounds.energy import bracket, energy_beams
from cranbench.solvers.schemes.harvest import most_harvest
from tests.support import small, unicast


def test_bound_and_solve_with_a_bound(cli):
    cb.save_instance("one.npz", unicast(np.ones((1, 1, 3)), weights=[0, 1e-10]))
    proved = cli("bound", "one.npz", "--json")
    assert proved.code == 0
    assert proved.json["argument"] == "no interference"
    assert 2e-10 <= proved.json["upper_bound"] <= 2.001e-10
    assert "bound      2.00001e-10 bit/s/Hz" in cli("bound", "one.npz").out
    plain, bounded = (cli("solve", "one.npz", "--scheme", "rzf", "--json", *more).json for more in ([], ["--bound"]))
    assert (plain["status"], plain["upper_bound"], bounded["status"]) == ("converged", None, "optimal")
    assert bounded["upper_bound"] == proved.json["upper_bound"]
    assert 0 < bounded["gap"] < 1e-5
    assert "proved by no interference (gap 0.00%)" in cli("solve", "one.npz", "--scheme", "rzf", "--bound").out


def test_an_infeasible_instance_has_no_bound_to_show(cli):
    cb.save_instance("hungry.npz", small(e_min=0.03))
    run = cli("bound", "hungry.npz")
    assert run.code == 3
    assert "infeasible" in run.out
    assert "RF demand" in run.out
    assert cli("bound", "absent.npz").code == 2


def test_a_study_keeps_infeasible_draws_apart(cli):
    Path("study.toml").write_text(
        'schemes = "fast"\ntrials = 2\nbound = true\nfigures = "feasible"\n'
        '[scenario]\nrrhs = 3\nius = 2\ngroups = 1\neus = 1\n[sweep]\ne_min = ["0.1 mW", "37 mW"]'
    )
    assert cli("run", "study.toml").code == 0
    easy, hard = (rows for _, rows in cb.load_results("runs/study").groupby("e_min"))
    assert (easy["wsr"] <= easy["upper_bound"]).all()
    assert easy["gap"].between(0, 1).all()
    assert hard["status"].eq("infeasible").all()
    table = pd.read_csv("runs/study/tables/solve-feasibility.csv")
    assert table["infeasible"].tolist() == [0, 2]
    assert np.isnan(table["feasible_wsr"][1])
    assert table["feasible_wsr"][0] == pytest.approx(easy["wsr"].mean(), rel=1e-4)
    assert Path("runs/study/figures/solve-feasible.png").exists()


def test_the_most_energy_for_one_eu_is_that_of_beams_in_phase(tmp_path):
    settings = {"eus": 1, "eu_antennas": 1, "rrhs": 3, "side": 20}
    overrides = {"trials": 1, "scenario": settings, "solvers": "alg1"}
    frame = cb.run_study("harvest", tmp_path, overrides=overrides, parts=["rooms"])
    for row in frame.itertuples():
        instance = cb.generate("hall", **settings, colocated=row.colocated)
        norms = np.linalg.norm(instance.F.reshape(instance.n_rrhs, -1), axis=1)
        most = harvested((norms @ np.sqrt(instance.p_rrh)) ** 2, instance.harvester)
        assert row.harvested == pytest.approx(most, rel=2e-3)
        assert 0 <= row.gap < 2e-3
    assert len(frame) == 2


def test_the_most_energy_for_two_eus_that_split_the_power():
    # Each hears one antenna. The harvester's curve is convex at first, so the best split need not be the fair one.
    for gains in ([0.01, 0.008], [0.06, 0.03], [0.2, 0.1]):
        instance = small(rrhs=1, p_rrh=1, F=np.diag(np.sqrt(gains))[:, None])
        network, split = Network.of(instance), np.linspace([0, 1], [1, 0], 1001)
        V = most_harvest(network, energy_beams(network, bracket(network), np.random.default_rng(0)))
        found = cb.audit(instance, cb.Solution(V, np.zeros((1, 5, 2)))).harvested.sum()
        assert found == pytest.approx(harvested(split * gains, instance.harvester).sum(axis=1).max(), rel=1e-3)
