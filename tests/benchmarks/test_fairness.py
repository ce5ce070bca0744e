"""Minimum rates and max-min, against published means, exact optima and the bound."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import cranbench as cb
from tests.benchmarks.timing import once
from tests.benchmarks.yardsticks.fairness import max_min_rate
from tests.benchmarks.yardsticks.odd import odd
from tests.support import MAX_MIN_MEANS, max_min_draws, needs_outside

UNICAST = [
    ("loaded", {}),
    ("overloaded", {"antennas": 8, "ius": 12}),
    ("cell-free", {"rrhs": 8, "antennas": 2, "ius": 10}),
    ("cell-free", {"rrhs": 10, "antennas": 1, "ius": 6, "p_rrh": 1e5}),
    ("cell-free", {"rrhs": 5, "antennas": 3, "ius": 7, "p_rrh": 0.1}),
    ("cells", {"rrhs": 3, "antennas": 4, "ius": 9, "iu_antennas": 1}),
    ("cells", {"rrhs": 5, "antennas": 1, "ius": 5, "iu_antennas": 1}),
    (
        "paper",
        {"rrhs": 6, "groups": 9, "iu_antennas": 1, "eus": 0, "broadcast_weight": 0, "fronthaul_capacity": np.inf},
    ),
]


@needs_outside
@pytest.mark.parametrize(("scheme", "solver"), [("fast", None), ("joint", "newton"), ("joint", "alg1-accel")])
def test_the_published_means(benchmark, figure, scheme, solver):
    def error(decibels):
        return abs(
            cb.solve_set(max_min_draws(decibels), solver, scheme=scheme).utility.mean() / MAX_MIN_MEANS[decibels] - 1
        )

    worst = max(once(benchmark, lambda: list(map(error, MAX_MIN_MEANS))))
    assert figure(f"{scheme} {solver or ''}: error of the mean, worst", worst) <= (0.01 if solver else 0.002)


def test_minima_near_the_exact_limit(benchmark, figure):
    def outcomes(instance):
        with warnings.catch_warnings(action="ignore"):
            level = max_min_rate(instance.arrays())[0]
        asked = {share: replace(instance, min_rates=share * level) for share in (0.98, 0.9, 1.03)}
        fair = replace(instance, criterion="max-min")
        return [
            cb.solve(asked[0.98], scheme="fast").audit is not None,
            cb.solve(asked[0.9]).audit is not None,
            cb.solve(asked[1.03]).status == "infeasible",
            cb.solve(fair, scheme="fast").utility / level,
            cb.bound(fair).upper_bound / level,
        ]

    instances = [cb.generate(name, seed=seed, **sizes) for name, sizes in UNICAST for seed in range(7000, 7005)]
    *shares, found, proved = np.array(once(benchmark, lambda: list(map(outcomes, instances)))).T
    figure("max-min of fast / exact, worst", found.min())
    figure("bound / exact, worst", proved.max())
    names = ["met by fast at 0.98", "met by joint at 0.9", "proved infeasible at 1.03"]
    assert [figure(name, each.mean()) for name, each in zip(names, shares, strict=True)] == [1, 1, 1]


def test_odd_networks(benchmark, figure):
    def solved(instance):
        """The utility of fast, joint and search, the bound, and whether the backends agree."""
        found = [cb.solve(instance, "newton", scheme=scheme).utility or 0.0 for scheme in ("fast", "joint", "search")]
        return [*found, cb.bound(instance).upper_bound, cb.compare(instance, ["alg1-accel", "newton", "ipm"]).agree]

    def by_both(instance):
        fair = solved(instance)
        return [fair, solved(replace(instance, criterion="wsr", min_rates=0.8 * fair[2] * instance.weights))]

    drawn = (cb.Instance(**odd(seed), criterion="max-min") for seed in range(7000, 7060))
    instances = [each for each in drawn if not cb.bound(each).infeasible]
    table = np.array(once(benchmark, lambda: list(map(by_both, instances))), float)
    figure("odd networks", len(table))
    for name, (fast, joint, search, proved, agree) in zip(["max-min", "minima"], table.transpose(1, 2, 0), strict=True):
        best = np.max([fast, joint, search], axis=0)
        for scheme, found in {"fast": fast, "joint": joint, "search": search}.items():
            figure(f"{name}: {scheme} / best, mean", np.mean(found / best))
            figure(f"{name}: {scheme} finds nothing", np.sum(found == 0))
        figure(f"{name}: bound / best, median", np.median(proved / best))
        assert figure(f"{name}: bound / best, least", np.min(proved / best)) >= 1
        assert figure(f"{name}: the backends agree", np.mean(agree == 1)) == 1
