"""The bound: how close it is, and what it costs."""

from dataclasses import replace

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.suite import catalogue
from cranbench.problems.classic import FAMILIES
from tests.benchmarks.timing import once
from tests.benchmarks.yardsticks import bounds

PRESETS = ["paper", "hall", "small", *FAMILIES]


def test_against_the_yardstick(benchmark, figure):
    def ratio(instance):
        rough = [bounds.without_interference(instance.arrays())]
        if instance.n_groups == instance.n_ius:
            rough.append(bounds.sum_capacity(instance.arrays()))
        return cb.bound(instance).upper_bound / min(rough)

    ratios = once(benchmark, lambda: [ratio(cb.generate(name, seed=seed)) for name in PRESETS for seed in range(5)])
    assert figure("bound / yardstick, worst", max(ratios)) <= 1.01


def test_it_grows_linearly(benchmark, figure):
    sizes = [100, 1000, 10_000]
    seconds = once(
        benchmark, lambda: [[cb.bound(cb.generate(rrhs=n, seed=s)).seconds for s in range(3)] for n in sizes]
    )
    means = [figure(f"N = {n}: bound seconds", np.mean(each)) for n, each in zip(sizes, seconds, strict=True)]
    assert figure("bound: exponent in N", np.polyfit(np.log(sizes), np.log(means), 1)[0]) <= 1.15


@pytest.mark.parametrize("rrhs", [25, 100])
def test_unlimited_fronthaul_is_nearly_proved(benchmark, figure, rrhs):
    instances = [cb.generate(rrhs=rrhs, seed=seed, fronthaul_capacity=np.inf) for seed in range(20)]
    gaps = once(
        benchmark, lambda: [[cb.solve(x, scheme=s, bound=True).gap for x in instances] for s in ("fast", "joint")]
    )
    for scheme, each in zip(("fast", "joint"), gaps, strict=True):
        assert figure(f"unlimited, N = {rrhs}: mean gap of {scheme}", np.mean(each)) <= 0.02


def test_what_the_fronthaul_and_energy_arguments_add(benchmark, figure):
    def gaps(member):
        plain = replace(member.instance(), G=None, fronthaul_capacity=np.inf, F=None, e_min=None)
        return [1 - member.best_known_wsr / each for each in (member.upper_bound, cb.bound(plain).upper_bound)]

    families = ["paper", "weak-center", "tight", "wired", "limited", "crowded", "large"]
    rows = once(benchmark, lambda: [np.mean(list(map(gaps, catalogue.members([each]))), axis=0) for each in families])
    for family, (gap, without) in zip(families, rows, strict=True):
        assert figure(f"{family}: gap", gap) <= figure(f"{family}: gap without them", without) + 0.005
