"""Least power, energy efficiency and proportional fairness, against exact optima, the WSR's answer and the bound."""

import warnings

import numpy as np
import pytest

import cranbench as cb
from tests.benchmarks.timing import once, typical
from tests.benchmarks.yardsticks import criteria as exact
from tests.benchmarks.yardsticks.odd import odd
from tests.goals import one_site, posed, with_budgets, with_eus
from tests.support import gaussian, unicast

SEEDS = range(8000, 8060)


@pytest.fixture(autouse=True)
def _without_the_engines_doubts():
    with warnings.catch_warnings(action="ignore"):
        yield


def over(optimum, instance):
    """What fast and joint find, and the bound."""
    found = [cb.solve(instance, scheme=scheme).utility or np.nan for scheme in ("fast", "joint")]
    return np.array([*found, cb.bound(instance).value]) / optimum


def test_least_power_with_budgets(benchmark, figure):
    def ratios():
        return [over(exact.least_power(each.arrays())[0], each) for each in map(with_budgets, SEEDS)]

    fast, joint, floor = np.transpose(once(benchmark, ratios))
    assert figure("power: fast / optimum, worst", fast.max()) <= 1.001
    assert figure("power: joint / optimum, worst", joint.max()) <= 1.02
    assert figure("power: bound / optimum, worst", floor.min()) >= 0.999
    assert floor.max() <= 1 + 1e-6


@pytest.mark.parametrize(("ius", "antennas"), [(4, 6), (4, 8), (8, 8)])
def test_least_power_on_a_set(benchmark, figure, ius, antennas):
    H = gaussian(np.random.default_rng(8000), 10_000, ius, 1, antennas)
    network = unicast(H[0], p_rrh=1e9, criterion="power", min_rates="10 dB")
    instances = cb.InstanceSet(**network.arrays() | {"H": H})
    found = once(benchmark, lambda: cb.solve_set(instances, scheme="fast"))
    watts, _ = exact.fixed_point(H[:, :, 0], 10.0)
    assert found.utility == pytest.approx(watts, rel=1e-3)
    whole = typical(lambda: cb.solve_set(instances, scheme="fast"), 2.0) / len(H)
    script = np.median([exact.fixed_point(H[:, :, 0], 10.0)[1] for _ in range(3)]) / len(H)
    clarabel = np.median([exact.least_power(instances[draw].arrays())[1] for draw in range(20)])
    name = f"{ius} x {antennas}"
    figure(f"{name}: a draw with its audit, µs", 1e6 * whole)
    assert figure(f"{name}: times as fast as the fixed point", script / whole) >= 1
    assert figure(f"{name}: times as fast as Clarabel itself", clarabel / whole) >= 100


def test_least_power_with_eus(benchmark, figure):
    def ratios():
        return [over(exact.relaxed_power(each.arrays()), each) for each in map(with_eus, SEEDS[:40])]

    fast, joint, floor = np.transpose(once(benchmark, ratios))
    figure("with EUs: joint / relaxation, mean", joint.mean())
    figure("with EUs: bound / relaxation, worst", floor.min())
    assert figure("with EUs: fast / relaxation, worst", fast.max()) <= 1.01


@pytest.mark.parametrize("criterion", ["efficiency", "proportional"])
def test_one_site(benchmark, figure, criterion):
    instances = [one_site(seed, criterion) for seed in SEEDS]
    ratios = once(benchmark, lambda: [over(exact.best_at_one_site(each.arrays()), each) for each in instances])
    fast, joint, ceiling = np.transpose(ratios)
    figure(f"{criterion}: bound / optimum, median", np.median(ceiling))
    assert figure(f"{criterion}: fast / optimum, worst", fast.min()) >= 0.99
    assert figure(f"{criterion}: joint / optimum, mean", joint.mean()) >= 0.98
    assert ceiling.min() >= 1


def standing(plain, criterion):
    """For fast, joint and search: the merit over that of its answer for the WSR, and over the bound's."""
    schemes = ("fast", "joint", "search:effort=0.2")
    by_sum = [cb.solve(plain, "newton", scheme=scheme) for scheme in schemes]
    instance = posed(plain, criterion, by_sum[0].audit.rates)
    merit = instance.objective.merit
    found = [cb.solve(instance, "newton", scheme=scheme).utility for scheme in schemes]
    found = np.array([0.0 if each is None else merit(each) for each in found])
    scored = [cb.audit(instance, each.solution) for each in by_sum]
    before = np.array([merit(each.utility) * each.feasible for each in scored])
    agree = cb.compare(instance, ["alg1-accel", "newton", "ipm"]).agree
    return found, before, merit(cb.bound(instance).value) + 0 * found, np.full(3, agree is True)


@pytest.mark.parametrize("criterion", ["power", "efficiency", "proportional"])
@pytest.mark.parametrize("kind", ["paper", "odd"])
def test_any_network(benchmark, figure, kind, criterion):
    if kind == "paper":
        instances = [cb.generate("paper", rrhs=rrhs, seed=seed) for rrhs in (9, 16) for seed in SEEDS[:3]]
    else:
        instances = [cb.Instance(**odd(seed)) for seed in SEEDS[:40]]
    instances = [each for each in instances if not cb.bound(each).infeasible]
    table = np.array(once(benchmark, lambda: [standing(each, criterion) for each in instances]))
    found, before, proved, agree = table.transpose(1, 2, 0)
    best, name = found.max(axis=0), f"{kind}, {criterion}"
    for scheme, own, by_sum in zip(("fast", "joint", "search"), found, before, strict=True):
        figure(f"{name}: {scheme} / best, mean", np.mean(own / best))
        figure(f"{name}: {scheme} finds nothing", np.sum(own == 0))
        assert figure(f"{name}: {scheme} is behind its answer for the WSR", np.sum(own < by_sum * (1 - 1e-3))) == 0
    figure(f"{name}: best / bound, median", np.median(best / proved[0]))
    assert np.all(found <= proved)
    assert figure(f"{name}: the backends agree", agree.mean()) == 1
