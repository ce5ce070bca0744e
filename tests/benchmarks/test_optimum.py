"""How soon `brb` proves the optimum, and how near `fast` comes to it. No seed from 9000 on was used for tuning."""

import time

import numpy as np
import pytest

import cranbench as cb
from tests.benchmarks.timing import once, typical
from tests.benchmarks.yardsticks import kinds, optimum
from tests.support import gaussian, unicast

SEEDS = range(9000, 9100)


def site(seed, users, antennas, snr_db, weights=None):
    H = gaussian(np.random.default_rng(seed), users, 1, antennas)
    return unicast(H, p_rrh=10 ** (snr_db / 10), weights=[0, *(np.ones(users) if weights is None else weights)])


def yardstick_seconds(instance, known):
    H, snr, weights = instance.H[:, 0], instance.p_rrh[0], np.array(instance.weights[1:])
    begun = time.perf_counter()
    if instance.n_rrhs == 1:
        optimum.one_site(H, snr, weights, known)
    else:
        optimum.pairs(snr * np.abs(H) ** 2, weights, known)
    return time.perf_counter() - begun


def race(instances):
    """Mean seconds of `brb` and of `fast` and the yardstick together: in a batch, and draw by draw."""
    draws = cb.InstanceSet(**instances[0].arrays() | {"H": np.array([each.H for each in instances])})
    together, alone = {}, {}
    for name in ("fast", "brb"):
        results = [cb.solve_set(draws, scheme=name) for _ in range(3)]
        together[name] = min(each.seconds.mean() for each in results)
        alone[name] = np.mean([min(cb.solve(x, scheme=name).seconds for _ in range(3)) for x in instances])
    assert set(results[0].status) == {"optimal"}
    starts = list(zip(instances, cb.solve_set(draws, scheme="fast").wsr, strict=True))
    yardstick_seconds(*starts[0])
    theirs = np.mean([min(yardstick_seconds(*each) for _ in range(2)) for each in starts])
    return [(times["brb"], times["fast"] + theirs) for times in (together, alone)]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("snr_db", [10, 20])
@pytest.mark.parametrize(("users", "antennas"), [(4, 4), (6, 6), (8, 8), (16, 64)])
def test_one_site(benchmark, figure, users, antennas, snr_db, weighted):
    weights = np.random.default_rng(users).uniform(0.5, 2, users) if weighted else None
    instances = [site(seed, users, antennas, snr_db, weights) for seed in SEEDS[: 100 if users < 8 else 30]]
    together, alone = once(benchmark, lambda: race(instances))
    name = f"{users} × {antennas} at {snr_db} dB{', weighted' * weighted}"
    figure(f"{name}: brb ms", 1e3 * together[0])
    assert figure(f"{name}: times sooner than the yardstick", together[1] / together[0]) >= 1
    # A solve of its own spends 0.1 ms on Python, which is more than the smallest searches take.
    assert figure(f"{name}: the same, draw by draw", alone[1] / alone[0]) >= (0.6 if users == 4 else 1)


def test_fourteen_links(benchmark, figure):
    instances = [cb.Instance(**kinds.kind("pairs", seed)) for seed in SEEDS[2::5]]
    together, alone = once(benchmark, lambda: race(instances))
    figure("14 links: brb ms", 1e3 * together[0])
    assert figure("14 links: times sooner than the yardstick", alone[1] / alone[0]) >= 1


@pytest.mark.parametrize("users", [10, 12, 14, 16])
def test_larger_sites_in_ten_seconds(benchmark, figure, users):
    results = once(benchmark, lambda: [cb.solve(site(s, users, users, 10), "brb", time_limit=10) for s in SEEDS[:8]])
    figure(f"{users} × {users}: closed", np.mean([each.status == "optimal" for each in results]))
    figure(f"{users} × {users}: median seconds", np.median([each.seconds for each in results]))
    assert figure(f"{users} × {users}: worst gap", max(each.gap for each in results)) <= (0.02 if users <= 12 else 0.15)


@pytest.mark.parametrize("rrhs", [3, 4])
def test_the_papers_model(benchmark, figure, rrhs):
    instances = [cb.generate("small", rrhs=rrhs, seed=seed) for seed in SEEDS[:10]]
    results = once(benchmark, lambda: [cb.solve(each, "brb", time_limit=30) for each in instances])
    # Where the relaxation needs two beams for the broadcast, it stays above the optimum.
    assert figure(f"small, N = {rrhs}: closed", np.mean([each.status == "optimal" for each in results])) >= 0.9
    assert figure(f"small, N = {rrhs}: worst gap", max(each.gap for each in results)) <= 0.02
    seconds = figure(f"small, N = {rrhs}: brb median seconds", np.median([each.seconds for each in results]))
    figure(f"small, N = {rrhs}: at most", max(each.seconds for each in results))
    local = np.median([typical(lambda x=x: cb.solve(x, scheme="fast")) for x in instances])
    assert figure(f"small, N = {rrhs}: brb / fast in time", seconds / local) <= (30 if rrhs == 3 else 150)


@pytest.mark.parametrize(
    ("name", "mean", "worst"),
    [("pairs", 0.995, 0.95), *((name, 0.995, 0.98) for name in ("street", "sight", "near-far"))],
)
def test_fast_against_the_optimum(benchmark, figure, name, mean, worst):
    def share(seed):
        case = kinds.kind(name, seed)
        instance = cb.Instance(**case)
        found, proved = cb.solve(instance, scheme="fast").wsr, cb.solve(instance, "brb:gap=0.002", time_limit=5)
        greedy = np.nan if name == "pairs" else kinds.greedy_zero_forcing(case["H"][:, 0], case["p_rrh"])
        return found / proved.wsr, proved.status == "optimal", found / greedy

    shares, closed, leads = np.transpose(once(benchmark, lambda: list(map(share, SEEDS))))
    figure(f"{name}: proved within 0.2%", closed.mean())
    assert figure(f"{name}: fast / brb", shares.mean()) >= mean
    assert figure(f"{name}: at worst", shares.min()) >= worst
    if name != "pairs":
        assert figure(f"{name}: fast / greedy zero-forcing, at worst", leads.min()) >= 1 - 1e-9


@pytest.mark.parametrize("name", ["sight-per-antenna", "multicast"])
def test_fast_against_search(benchmark, figure, name):
    def share(seed):
        instance = cb.Instance(**kinds.kind(name, seed))
        return cb.solve(instance, scheme="fast").wsr / cb.solve(instance, "newton", scheme="search").wsr

    shares = once(benchmark, lambda: list(map(share, SEEDS[:60])))
    assert figure(f"{name}: fast / search", np.mean(shares)) >= 0.99
    assert figure(f"{name}: at worst", np.min(shares)) >= 0.95
