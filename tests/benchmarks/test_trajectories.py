"""The first six selection steps of fresh draws, as `compare` prints them in a fresh process."""

import json
import os
import subprocess
import sys

import pandas as pd
import pytest
from scipy.stats import gmean

import cranbench as cb
from cranbench.solvers.common.threads import ONE_THREAD
from tests.benchmarks.timing import once

OURS = ["alg1-accel", "alg1", "newton"]
LEADS = {36: 170, 100: 1400}
"""Floors under the measured 194 and 1,670. The aims are 300 and 1,600."""


def compared(folder, rrhs, draws, solvers):
    """`own` is the time without CVXPY for the engine, and with the set-up for ours."""
    rows = []
    for seed in range(9100, 9100 + draws):
        cb.save_instance(folder / "net.npz", cb.generate(rrhs=rrhs, seed=seed))
        flags = ["--steps", "6", "--solvers", ",".join(solvers), "--json"]
        words = [sys.executable, "-m", "cranbench", "compare", folder / "net.npz", *flags]
        done = subprocess.run(words, env=os.environ | ONE_THREAD, capture_output=True, check=True)
        rows += [row | {"seed": seed} for row in json.loads(done.stdout)]
    table = pd.DataFrame(rows)
    assert table["status"].eq("converged").all()
    engine = table["solver"].str.startswith("ipm")
    return table.assign(
        solver=table["solver"].mask(engine, "ipm"), own=table["seconds"] - engine * table["setup_seconds"]
    )


def leads(table, over):
    seconds = table.pivot_table("own", "seed", "solver", "sum")
    return {solver: gmean(seconds[over] / seconds[solver]) for solver in seconds.columns.drop(over)}


@pytest.mark.parametrize(("rrhs", "draws"), [(36, 8), (100, 3)])
def test_against_clarabel(benchmark, figure, tmp_path, rrhs, draws):
    table = once(benchmark, lambda: compared(tmp_path, rrhs, draws, [*OURS, "ipm:engine=clarabel"]))
    for solver, seconds in table.groupby("solver")["own"].mean().items():
        figure(f"N = {rrhs}: seconds a step of {solver}", seconds)
    for solver, lead in leads(table[table["step"] == 0], "ipm").items():
        figure(f"N = {rrhs}: Clarabel / {solver}, first step", lead)
    found = [figure(f"N = {rrhs}: Clarabel / {solver}", lead) for solver, lead in leads(table, "ipm").items()]
    assert max(found) >= LEADS[rrhs]
    steps = table[table["solver"] == "newton"].groupby(table["step"] > 0)["iterations"].mean()
    assert figure(f"N = {rrhs}: warm steps of newton", steps[True]) < figure(f"N = {rrhs}: cold ones", steps[False])


@pytest.mark.parametrize(("rrhs", "draws"), [(256, 12), (4096, 5)])
def test_momentum_on_large_networks(benchmark, figure, tmp_path, rrhs, draws):
    table = once(benchmark, lambda: compared(tmp_path, rrhs, draws, OURS[:2]))
    counts = table.groupby("solver")["evaluations"].sum()
    assert figure(f"N = {rrhs}: alg1 / alg1-accel in evaluations", counts["alg1"] / counts["alg1-accel"]) > 1
    assert figure(f"N = {rrhs}: alg1 / alg1-accel in time", leads(table, "alg1")["alg1-accel"]) >= 1
