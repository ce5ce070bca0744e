"""The bound: how close it is, and what it costs.

The yardstick is a rough version of two of its arguments, written apart from this project, in the file that
CRANBENCH_BOUND_YARDSTICK names. The earlier release and the regimes are named as for `test_whole_solves.py`.
"""

import os
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.suite import catalogue
from cranbench.problems.classic import FAMILIES
from tests.benchmarks.releases import REGIMES, needs_baseline
from tests.benchmarks.timing import once
from tests.support import OUTSIDE

YARDSTICK = Path(os.environ.get("CRANBENCH_BOUND_YARDSTICK", OUTSIDE.parent.parent / "sketches" / "bounds.py"))
PRESETS = ["paper", "hall", "small", *FAMILIES]


@pytest.mark.skipif(not YARDSTICK.is_file(), reason="no yardstick: set CRANBENCH_BOUND_YARDSTICK")
def test_against_the_yardstick(benchmark, figure):
    rough = runpy.run_path(str(YARDSTICK))

    def ratio(instance):
        names = ["without_interference"] + ["sum_capacity"] * (instance.n_groups == instance.n_ius)
        return cb.bound(instance).upper_bound / min(rough[name](instance.arrays()) for name in names)

    ratios = once(benchmark, lambda: [ratio(cb.generate(name, seed=seed)) for name in PRESETS for seed in range(5)])
    assert figure("bound / yardstick, worst", max(ratios)) <= 1.01


@needs_baseline
def test_it_is_quicker_than_the_earlier_joint(race, figure, tmp_path):
    instances = {name: cb.generate(name) for name in PRESETS}
    instances |= {
        path.stem: cb.load_instance(path) for path in sorted([*OUTSIDE.glob("*.npz"), *REGIMES.glob("*1.npz")])
    }
    for name, instance in instances.items():
        cb.save_instance(tmp_path / f"{name}.npz", instance)
    joint, bound = race(["old joint", "new bound"], [f"{name}.npz" for name in instances])[:, :, 1]
    for name, ours, theirs in zip(instances, bound, joint, strict=True):
        figure(f"{name}: bound seconds", ours), figure(f"{name}: bound / joint in time", ours / theirs)
    assert figure("bound / joint in time, worst", (bound / joint).max()) < 1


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
