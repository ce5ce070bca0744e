"""From an array of channels to the report, by the wall clock of both commands."""

import os
import shutil

import numpy as np
import pytest

import cranbench as cb
from tests.benchmarks.commands import command, seconds_of
from tests.benchmarks.timing import once
from tests.benchmarks.yardsticks import montecarlo
from tests.support import OUTSIDE, gaussian, needs_outside

SHAPES = [(3, 4), (4, 4), (3, 16), (4, 8), (6, 8), (8, 8), (8, 32), (16, 16), (16, 64)]
FLAGS = ["--axes", "draw,user,tx", "--receive", "Hw", "--groups", "each", "--out", "set.npz"]
POWERS = ["--p-rrh", "10W", "--noise", "1W"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cb.solve(cb.generate("loaded"), scheme="fast")


def both(channels, *flags, schemes="rzf,fast"):
    """(seconds, peak MB) of each."""
    shutil.rmtree("out", ignore_errors=True)
    return np.array(
        [command("import", channels, *FLAGS, *flags), command("run", "set.npz", "--schemes", schemes, "--out", "out")]
    )


def means():
    return cb.load_results("out").groupby("method")["wsr"].mean()


def one_more_draw(users, antennas):
    """Our seconds and the script's, each the median of three rounds, and the WSR of `fast` over that of its WMMSE.

    The script gets the same draws, 5,000 at a time, since it is slower on larger arrays.
    """
    draws = 5000 * min(30, max(4, 1500 // (users * antennas)))
    H = gaussian(np.random.default_rng([users, antennas]), draws, users, antennas)
    np.save("few.npy", H[:1000]), np.save("many.npy", H)
    # Or the disk would still be writing these when the clock starts.
    os.sync()
    rounds = []
    for _ in range(3):
        rates, seconds = zip(*(montecarlo.study(part, [10]) for part in np.split(H, draws // 5000)), strict=True)
        rounds.append([sum(seconds) / draws, *(both(name, *POWERS)[:, 0].sum() for name in ("few.npy", "many.npy"))])
    theirs, few, many = np.median(rounds, axis=0)
    return (many - few) / (draws - 1000), theirs, means()["fast"] / np.mean(rates, axis=0)[0, 1]


def test_one_more_draw(benchmark, figure):
    table = np.array(once(benchmark, lambda: [one_more_draw(*shape) for shape in SHAPES]))
    ratios = table[:, 0] / table[:, 1]
    for (users, antennas), (ours, theirs, _) in zip(SHAPES, table, strict=True):
        figure(f"{users} x {antennas}: µs", 1e6 * ours), figure(f"{users} x {antennas}: the script's µs", 1e6 * theirs)
    mean = figure("a draw, in draws of the script: geometric mean", np.exp(np.log(ratios).mean()))
    worst, rate = figure("the worst", ratios.max()), figure("the least WSR, over the script's", table[:, 2].min())
    assert mean <= 2
    assert worst <= 7
    assert rate >= 0.999


def test_a_draw_costs_no_more_in_a_setup(benchmark, figure):
    """The same 200,000 draws as independent ones, and as set-ups of 100 under each kind of budget."""
    np.save("h.npy", gaussian(np.random.default_rng(0), 2000, 100, 4, 8))
    os.sync()
    kinds = {"flat": ["--axes", "draw,draw,user,tx"], "each": ["--axes", "setup,draw,user,tx"]}
    kinds["average"] = [*kinds["each"], "--budget", "average"]

    def turn():
        return [both("h.npy", *POWERS, *flags)[:, 0].sum() for flags in kinds.values()]

    flat, *others = np.median(once(benchmark, lambda: [turn() for _ in range(3)]), axis=0)
    for name, seconds in zip(["each", "average"], others, strict=True):
        assert figure(f"set-ups with the budget {name}, over independent draws", seconds / flat) <= 1.15


def test_the_whole_job_on_a_thousand_draws(benchmark, figure):
    """Against a script that solves them and saves one figure. The three take turns, and their medians are compared."""
    np.save("h.npy", gaussian(np.random.default_rng(0), 1000, 4, 8))
    command("import", "h.npy", *FLAGS, *POWERS)
    command("prepare")

    def turn(number):
        run = ["-m", "cranbench", "run", "set.npz", "--schemes", "rzf,fast", "--out"]
        script = seconds_of(montecarlo.__file__, "h.npy", "script.png")
        return script, seconds_of(*run, f"bare{number}", "--no-report"), seconds_of(*run, f"whole{number}")

    script, bare, whole = np.median(once(benchmark, lambda: [turn(number) for number in range(9)]), axis=0)
    figure("a thousand draws: the script's seconds", script)
    ranking = figure("a thousand draws: to the ranking, over the script", bare / script)
    report = figure("a thousand draws: with the report, over the script", whole / script)
    assert ranking <= 2.5
    assert report <= 5


@needs_outside
def test_the_ray_traced_draws(benchmark, figure):
    flags = ["--var", "H_mu_test", "--p-rrh", "1W", "--noise", "0.1W"]
    costs = once(
        benchmark, lambda: both(OUTSIDE / "zhu-raytraced.mat", *flags, schemes="rzf:regularise=false,wmmse,fast")
    )
    for method, wsr in (found := means()).items():
        figure(f"ray-traced: {method} WSR", wsr)
    assert figure("ray-traced: seconds", costs[:, 0].sum()) < 15
    assert found["rzf:regularise=False"] == pytest.approx(10.50980322, abs=1e-6)
    assert found["wmmse"] == pytest.approx(11.889, rel=0.005)
    assert found["fast"] >= 0.999 * 11.889


@pytest.mark.parametrize(("users", "antennas", "setups"), [(16, 64, None), (8, 32, None), (16, 64, 2048)])
def test_a_set_of_two_gigabytes(benchmark, figure, users, antennas, setups):
    rng, draws = np.random.default_rng(0), 2**31 // (16 * users * antennas) - 30_000 * (users == 8)
    with open("h.npy", "wb") as file:
        leading = (setups, draws // setups) if setups else (draws,)
        header = {"descr": "<c16", "fortran_order": False, "shape": (*leading, users, antennas)}
        np.lib.format.write_array_header_1_0(file, header)
        for start in range(0, draws, 1000):
            gaussian(rng, min(1000, draws - start), users, antennas).tofile(file)
    flags = ["--axes", "setup,draw,user,tx", "--budget", "average"] if setups else []
    costs = once(benchmark, lambda: both("h.npy", *POWERS, *flags))
    words = f"{draws} draws in {setups} set-ups" if setups else f"{draws} draws"
    for name, (seconds, peak) in zip(["import", "run"], costs, strict=True):
        figure(f"{words}: {name} seconds", seconds), figure(f"{words}: {name} peak MB", peak)
    assert costs[:, 1].max() < 1000
    assert len(cb.load_results("out")) == 2 * draws
