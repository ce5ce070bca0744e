"""Where `fast` has to choose: odd networks, interference links, limited fronthaul, tight demands and minimum rates.

CRANBENCH_BASELINE names the Python of an environment with the release of commit 0b0e203, whose times and records are
the yardstick on the suite. CRANBENCH_SKETCHES is as for `test_fairness.py`, and CRANBENCH_ODD names a table of the best
known WSR of some of its odd networks. No seed from 9000 on was used for tuning.
"""

import csv
import json
import os
import runpy
import subprocess
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.suite import catalogue
from tests.benchmarks.releases import BASELINE, SKETCHES, needs_baseline, needs_sketches
from tests.benchmarks.timing import once
from tests.support import OUTSIDE, odd

ODD = Path(os.environ.get("CRANBENCH_ODD", OUTSIDE.parent / "odd.csv"))
LIMITED = "paper hungry weak-center hall broadcast unicast wired crowded tight large limited tiny"
LINKS = [(3, 2, -5), (3, 2, 5), (3, 2, 20), (3, 2, 40), (2, 3, 10), (4, 3, 25), (6, 2, 15), (5, 4, 35), (12, 1, 10)]
LINKS += [(7, 1, 0), (4, 2, 50), (10, 3, 20)]
"""Links, antennas and SNR in dB."""


def sketch(name):
    return runpy.run_path(str(SKETCHES / f"{name}.py"))


def solved(instance, scheme="fast", **keywords):
    """Utility and seconds."""
    result = cb.solve(instance, scheme=scheme, **keywords)
    return result.utility or 0.0, result.seconds


def judge_odd(figure, name, fast, joint, best):
    figure(f"{name}: networks", len(best))
    figure(f"{name}: fast seconds", fast[1].mean())
    figure(f"{name}: joint / best known", np.mean(joint / best))
    mean = figure(f"{name}: fast / best known", np.mean(fast[0] / best))
    worst = figure(f"{name}: at worst", np.min(fast[0] / best))
    below = figure(f"{name}: over 2% below joint on", np.sum(fast[0] < 0.98 * joint))
    assert mean >= 0.99 and worst >= 0.92 and below <= 2


@needs_sketches
@pytest.mark.skipif(not ODD.is_file(), reason="no table of odd networks: set CRANBENCH_ODD")
def test_known_odd_networks(benchmark, figure):
    rows, draw = list(csv.DictReader(ODD.read_text().split())), sketch("odd")["odd"]
    fast = np.array(once(benchmark, lambda: [solved(cb.Instance(**draw(int(row["seed"])))) for row in rows])).T
    joint, best = (np.array([float(row[key]) for row in rows]) for key in ("joint", "best_known_wsr"))
    judge_odd(figure, "odd, known", fast, joint, best)


@needs_sketches
def test_fresh_odd_networks(benchmark, figure):
    """The best known is that of `search`, which is never below the other two."""
    drawn = map(sketch("odd")["odd"], range(9000, 9080))
    instances = [each for each in (cb.Instance(**case) for case in drawn) if not cb.bound(each).infeasible]
    schemes = ["fast", "joint", "search"]
    table = once(benchmark, lambda: [[solved(each, name, solver="newton") for each in instances] for name in schemes])
    fast, joint, search = np.swapaxes(table, 1, 2)
    judge_odd(figure, "odd, fresh", fast, joint[0], search[0])


@needs_sketches
@pytest.mark.parametrize("snr_db", [40, 60, 80])
def test_alignment(benchmark, figure, snr_db):
    odd_sketch = sketch("odd")
    cases = [odd_sketch["links"](seed, 3, 2, snr_db) for seed in range(9000, 9020)]
    aligned = np.mean([odd_sketch["alignment_rate"](case) for case in cases])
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
    assert shares[0] >= 0.95 and shares[1] >= 1 - 1e-6


@needs_sketches
def test_links_of_any_shape(benchmark, figure):
    def lead(shape):
        cases = [sketch("odd")["links"](seed, *shape) for seed in range(9000, 9020)]
        draws = cb.InstanceSet(**cases[0] | {"H": np.array([case["H"] for case in cases])})
        ours, theirs = (cb.solve_set(draws, scheme=name).wsr.mean() for name in ("fast", "wmmse"))
        return figure(f"links {shape}: fast / wmmse", ours / theirs)

    assert min(once(benchmark, lambda: list(map(lead, LINKS)))) >= 1


def released_records():
    listing = subprocess.run([BASELINE, "-P", "-m", "cranbench", "suite", "--json"], capture_output=True, check=True)
    return {row["name"]: row["best_known_wsr"] for row in json.loads(listing.stdout)}


@needs_baseline
def test_limited_fronthaul(race, figure):
    members, records = catalogue.members(LIMITED.split()), released_records()
    laps = race(["old fast", "new fast"], [str(each.file) for each in members] * 3).reshape(2, 3, len(members), -1)
    old, new = np.median(laps, axis=1)
    shares, families = new[:, 0] / [records[each.name] for each in members], np.array([each.family for each in members])
    for family in LIMITED.split():
        own = families == family
        figure(f"{family}: of the released records", shares[own].mean())
        figure(f"{family}: of the released time", new[own, 1].sum() / old[own, 1].sum())
    figure("limited fronthaul: of today's records", np.mean(new[:, 0] / [each.best_known_wsr for each in members]))
    mean = figure("limited fronthaul: of the released records", shares.mean())
    time = figure("limited fronthaul: of the released time", new[:, 1].sum() / old[:, 1].sum())
    assert mean >= 0.98 and time <= 1.3 and min(shares[families == family].mean() for family in families) >= 0.94


@needs_baseline
def test_minimum_rates(benchmark, figure):
    members, records = catalogue.members(["paper", "hungry"]), released_records()
    table = np.array(once(benchmark, lambda: [solved(replace(each.instance(), min_rates=5)) for each in members]))
    shares = table[:, 0] / [records[each.name] for each in members]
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


@needs_sketches
def test_max_min(benchmark, figure):
    exact = sketch("fairness")["max_min_rate"]

    def both(seed):
        instance = cb.generate("loaded", seed=seed, criterion="max-min")
        with warnings.catch_warnings(action="ignore"):
            theirs = exact(instance.arrays())
        return np.median([solved(instance) for _ in range(5)], axis=0), theirs

    ours, theirs = np.swapaxes(once(benchmark, lambda: list(map(both, range(9000, 9008)))), 0, 1)
    figure("max-min on loaded: fast ms", 1e3 * ours[:, 1].mean())
    error = figure("max-min on loaded: error, at worst", np.abs(ours[:, 0] / theirs[:, 0] - 1).max())
    sooner = figure("max-min on loaded: times sooner", theirs[:, 1].sum() / ours[:, 1].sum())
    assert error <= 1e-3 and sooner >= 300
