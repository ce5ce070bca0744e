"""`fast` against the standard rivals on their own networks, and where its lead comes from."""

from functools import cache

import numpy as np
import pytest

import cranbench as cb
from cranbench.problems.classic import FAMILIES
from cranbench.problems.network import Network
from cranbench.solvers.schemes.fast.classic.options import Options
from tests.benchmarks.timing import once
from tests.benchmarks.yardsticks.wmmse import wmmse

SEEDS = range(9000, 9020)
WIRED = {
    "8 RRHs, 12 IUs": {"preset": "cell-free", "rrhs": 8, "ius": 12, "fronthaul_capacity": 15},
    "16 RRHs, 24 IUs": {"preset": "cell-free", "rrhs": 16, "ius": 24, "fronthaul_capacity": 8},
    "pico, 9 RRHs, 12 IUs": {"rrhs": 9, "ius": 12, "groups": 12, "streams": 1, "eus": 0, "broadcast_weight": 0}
    | {"fronthaul_capacity": 30},
}


def measure(method, instance):
    """WSR, seconds and steps."""
    if method == "yardstick":
        case = instance.arrays() | {"p_rrh": instance.p_rrh[0]}
        wsr, _, seconds, steps = wmmse({key: each.item() if each.ndim == 0 else each for key, each in case.items()})
        return wsr, seconds, steps
    result = cb.solve(instance, scheme=method)
    return result.wsr, result.seconds, sum(step.iterations for step in result.trace)


def turns(methods, instances, rounds=3):
    """(method, 3) means over the instances of the medians over the rounds, in which the methods take turns."""
    laps = [[[measure(method, each) for method in methods] for each in instances] for _ in range(rounds)]
    return np.median(laps, axis=0).mean(axis=0)


@cache
def classic():
    methods = ["fast", "wmmse", "fp", "rzf", "yardstick"]
    table = [turns(methods, [cb.generate(name, seed=seed) for seed in SEEDS]) for name in FAMILIES]
    return dict(zip(methods, np.swapaxes(table, 0, 1), strict=True))


def geometric(values):
    return float(np.exp(np.mean(np.log(values))))


@pytest.mark.parametrize("rival", ["wmmse", "fp", "yardstick"])
def test_fast_on_the_classic_networks(benchmark, figure, rival):
    table = once(benchmark, classic)
    rates, speeds = table["fast"][:, 0] / table[rival][:, 0], table[rival][:, 1] / table["fast"][:, 1]
    for i, name in enumerate(FAMILIES):
        for method in {"wmmse": ["fast", "wmmse", "rzf"]}.get(rival, [rival]):
            (
                figure(f"{name}: {method} WSR", table[method][i, 0]),
                figure(f"{name}: {method} ms", 1e3 * table[method][i, 1]),
            )
        figure(f"{name}: {rival} / fast in time", speeds[i])
    figure(f"fast / {rival} in WSR", rates.mean())
    worst = figure(f"at worst, against {rival}", rates.min())
    lead = figure(f"{rival} / fast in time", geometric(speeds))
    least = figure(f"at least, of {rival}", speeds.min())
    assert worst >= 0.998
    if rival == "yardstick":
        assert lead >= 5
        assert least >= 2.7


@pytest.mark.parametrize("rival", ["wmmse", "fp"])
def test_the_lead_in_wsr_when_a_rival_runs_on(benchmark, figure, rival):
    def ratio(name):
        draws = cb.generate_set(name, draws=5, seed=SEEDS[0])
        ours = cb.solve_set(draws, scheme="fast").wsr.mean()
        theirs = cb.solve_set(draws, scheme=f"{rival}:max_steps=3000", tol=1e-7).wsr.mean()
        return figure(f"{name}: fast / {rival} run on", ours / theirs)

    assert min(once(benchmark, lambda: list(map(ratio, FAMILIES)))) >= 0.995


def test_the_rivals_are_as_strong_as_the_yardstick(benchmark, figure):
    table = once(benchmark, classic)
    for rival, least in {"wmmse": 0.995, "fp": 0.995}.items():
        assert figure(f"{rival} / yardstick in WSR, at worst", (table[rival] / table["yardstick"])[:, 0].min()) >= least
    assert figure("wmmse / yardstick in time", geometric((table["wmmse"] / table["yardstick"])[:, 1])) <= 1.5


@pytest.mark.parametrize("name", WIRED)
def test_wired_fronthaul(benchmark, figure, name):
    methods, instances = (
        ["sparse-wmmse", "fast", "search"],
        [cb.generate(seed=seed, **WIRED[name]) for seed in SEEDS[:10]],
    )
    sparse, fast, search = table = once(benchmark, lambda: turns(methods, instances, 1))
    for method, (wsr, seconds, _) in zip(methods, table, strict=True):
        figure(f"{name}: {method} WSR", wsr), figure(f"{name}: {method} seconds", seconds)
    # With 16 RRHs the first two are level, and rounding decides which leads.
    assert search[0] >= 0.995 * sparse[0]
    assert fast[0] >= 0.95 * sparse[0]


def test_steps_and_their_cost(benchmark, figure):
    """The lead over `wmmse` is the ratio of the steps, times that of the time for each."""
    table = once(benchmark, classic)
    from cranbench.solvers.schemes.fast.classic.design import UnicastDesign
    from cranbench.solvers.schemes.unicast import Unicast

    def evaluations(instance):
        design = UnicastDesign(Unicast.of(Network.of(instance)), Options())
        design.optimise(1e-4, bool)
        return design.draws.memory.counts[0, 1]

    ours = np.array([np.mean([evaluations(cb.generate(name, seed=seed)) for seed in SEEDS]) for name in FAMILIES])
    fewer = figure("wmmse's steps / fast's evaluations", geometric(table["wmmse"][:, 2] / ours))
    assert figure("time of each, wmmse / fast", geometric(table["wmmse"][:, 1] / table["fast"][:, 1]) / fewer) > 1


def test_steps_on_the_papers_network(benchmark, figure, monkeypatch):
    """Both are compiled, so this lead is the method's alone."""
    instances, made = [cb.generate(rrhs=25, seed=seed) for seed in SEEDS[:10]], []
    cb.solve(instances[0], scheme="fast")
    from cranbench.solvers.schemes.fast import pool

    design = pool.Design
    monkeypatch.setattr(pool, "Design", lambda *arguments: made.append(design(*arguments)) or made[-1])
    fast, joint = once(benchmark, lambda: turns(["fast", "joint"], instances, 1))
    figure("N = 25: fast's evaluations", sum(each.evaluations for each in made) / len(instances))
    figure("N = 25: joint's dual iterations", joint[2])
    assert figure("N = 25: joint / fast in time", joint[1] / fast[1]) > 1
