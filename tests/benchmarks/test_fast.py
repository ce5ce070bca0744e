"""Where `fast` has to choose: odd networks, interference links, limited fronthaul, tight demands and minimum rates.

No seed from 9000 on was used for tuning.
"""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.suite import catalogue
from tests.benchmarks.timing import once
from tests.benchmarks.yardsticks import odd as networks
from tests.benchmarks.yardsticks.fairness import max_min_rate
from tests.support import odd

LIMITED = "paper hungry weak-center hall broadcast unicast wired crowded tight large limited tiny"
LINKS = [(3, 2, -5), (3, 2, 5), (3, 2, 20), (3, 2, 40), (2, 3, 10), (4, 3, 25), (6, 2, 15), (5, 4, 35), (12, 1, 10)]
LINKS += [(7, 1, 0), (4, 2, 50), (10, 3, 20)]
"""Links, antennas and SNR in dB."""


def solved(instance, scheme="fast", **keywords):
    """Utility and seconds."""
    result = cb.solve(instance, scheme=scheme, **keywords)
    return result.utility or 0.0, result.seconds


def standing(figure, name, fast, joint, best):
    """The share of the best known that `fast` gets in the mean and at worst, and how often it is well below `joint`."""
    figure(f"{name}: networks", len(best))
    figure(f"{name}: fast seconds", fast[1].mean())
    figure(f"{name}: joint / best known", np.mean(joint / best))
    mean = figure(f"{name}: fast / best known", np.mean(fast[0] / best))
    worst = figure(f"{name}: at worst", np.min(fast[0] / best))
    below = figure(f"{name}: over 2% below joint on", np.sum(fast[0] < 0.98 * joint))
    return mean, worst, below


def test_known_odd_networks(benchmark, figure):
    seeds, best = np.loadtxt(Path(networks.__file__).with_suffix(".csv"), delimiter=",", skiprows=1).T
    instances = [cb.Instance(**networks.odd(int(seed))) for seed in seeds]
    table = once(benchmark, lambda: [[solved(each, name) for each in instances] for name in ("fast", "joint")])
    fast, joint = np.swapaxes(table, 1, 2)
    mean, worst, below = standing(figure, "odd, known", fast, joint[0], best)
    assert mean >= 0.99
    assert worst >= 0.92
    assert below <= 2


def test_fresh_odd_networks(benchmark, figure):
    """The best known is that of `search`, which is never below the other two."""
    drawn = map(networks.odd, range(9000, 9080))
    instances = [each for each in (cb.Instance(**case) for case in drawn) if not cb.bound(each).infeasible]
    schemes = ["fast", "joint", "search"]
    table = once(benchmark, lambda: [[solved(each, name, solver="newton") for each in instances] for name in schemes])
    fast, joint, search = np.swapaxes(table, 1, 2)
    mean, worst, below = standing(figure, "odd, fresh", fast, joint[0], search[0])
    assert mean >= 0.985
    assert worst >= 0.8
    assert below <= 4


@pytest.mark.parametrize("snr_db", [40, 60, 80])
def test_alignment(benchmark, figure, snr_db):
    cases = [networks.links(seed, 3, 2, snr_db) for seed in range(9000, 9020)]
    aligned = np.mean([networks.alignment_rate(case) for case in cases])
    schemes = ["fast", "search:effort=0.5"]
    table = once(
        benchmark, lambda: [[solved(cb.Instance(**x), name, solver="newton") for x in cases] for name in schemes]
    )
    fast, search = np.mean(table, axis=1)
    figure(f"links at {snr_db} dB: fast seconds", fast[1])
    shares = [
        figure(f"links at {snr_db} dB: {name} / alignment", each[0] / aligned)
        for name, each in zip(schemes, [fast, search], strict=True)
    ]
    # Where alignment is optimal, the two differ by rounding.
    assert shares[0] >= 0.95
    assert shares[1] >= 1 - 1e-6


def test_links_of_any_shape(benchmark, figure):
    def lead(shape):
        cases = [networks.links(seed, *shape) for seed in range(9000, 9020)]
        draws = cb.InstanceSet(**cases[0] | {"H": np.array([case["H"] for case in cases])})
        ours, theirs = (cb.solve_set(draws, scheme=name).wsr.mean() for name in ("fast", "wmmse"))
        return figure(f"links {shape}: fast / wmmse", ours / theirs)

    assert min(once(benchmark, lambda: list(map(lead, LINKS)))) >= 1


def test_limited_fronthaul(benchmark, figure):
    members = catalogue.members(LIMITED.split())
    rates, seconds = np.transpose(once(benchmark, lambda: [solved(each.instance()) for each in members]))
    shares = rates / [each.best_known_wsr for each in members]
    families = np.array([each.family for each in members])
    means = [figure(f"{name}: of the records", shares[families == name].mean()) for name in LIMITED.split()]
    figure("limited fronthaul: seconds", seconds.mean())
    assert figure("limited fronthaul: of the records", shares.mean()) >= 0.97
    assert min(means) >= 0.89


def test_minimum_rates(benchmark, figure):
    members = catalogue.members(["paper", "hungry"])
    table = np.array(once(benchmark, lambda: [solved(replace(each.instance(), min_rates=5)) for each in members]))
    shares = table[:, 0] / [each.best_known_wsr for each in members]
    figure("minima of 5: seconds", table[:, 1].mean())
    means = [
        figure(f"minima of 5 on {name}: of the record", each.mean())
        for name, each in zip(["paper", "hungry"], np.split(shares, 2), strict=True)
    ]
    assert min(means) >= 0.88


def test_tight_demands(benchmark, figure):
    """A WSR below a millionth of the other's counts as none."""
    instances = [odd(seed, (1.005, 1.02, 1.1)[seed % 3]) for seed in range(9000, 9120)]
    schemes = ["fast", "joint"]
    table = once(
        benchmark, lambda: [[solved(x, name, solver="newton", time_limit=5)[0] for x in instances] for name in schemes]
    )
    fast, joint = np.array(table) / [each.weights.max() or 1.0 for each in instances]
    delivers = joint > 1e-9
    figure("tight: joint delivers on", delivers.sum())
    figure("tight: fast / joint, median", np.median(fast[delivers] / joint[delivers]))
    figure("tight: fast / joint, at worst", np.min(fast[delivers] / joint[delivers]))
    assert figure("tight: fast delivers nothing there on", np.sum(fast[delivers] < 1e-6 * joint[delivers])) == 0


def test_max_min(benchmark, figure):
    def both(seed):
        instance = cb.generate("loaded", seed=seed, criterion="max-min")
        with warnings.catch_warnings(action="ignore"):
            theirs = max_min_rate(instance.arrays())
        return np.median([solved(instance) for _ in range(5)], axis=0), theirs

    ours, theirs = np.swapaxes(once(benchmark, lambda: list(map(both, range(9000, 9008)))), 0, 1)
    figure("max-min on loaded: fast ms", 1e3 * ours[:, 1].mean())
    error = figure("max-min on loaded: error, at worst", np.abs(ours[:, 0] / theirs[:, 0] - 1).max())
    sooner = figure("max-min on loaded: times sooner", theirs[:, 1].sum() / ours[:, 1].sum())
    assert error <= 1e-3
    assert sooner >= 300
