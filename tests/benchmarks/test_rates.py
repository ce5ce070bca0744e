"""What `fast` and `search` deliver at the default effort, and what `search` costs."""

import numpy as np

import cranbench as cb
from tests.benchmarks.timing import once
from tests.support import NAMES, known, needs_outside, network_case, optima


def solved(benchmark, figure, name, instances):
    """The WSR of `joint`, `search` and `fast` on each instance."""
    pairs = once(
        benchmark,
        lambda: [[cb.solve(each, scheme=scheme) for scheme in ("joint", "search", "fast")] for each in instances],
    )
    seconds = np.array([[result.seconds for result in pair] for pair in pairs])
    assert all(result.audit.feasible for pair in pairs for result in pair)
    figure(f"{name}: search / joint in time, at worst", (seconds[:, 1] / seconds[:, 0]).max())
    assert figure(f"{name}: search / joint in time", seconds[:, 1].sum() / seconds[:, 0].sum()) <= 10
    return np.array([[result.wsr for result in pair] for pair in pairs]).T


def test_stored_networks(benchmark, figure):
    joint, search, fast = solved(benchmark, figure, "stored", [network_case(name) for name in NAMES])
    best = np.array([known(name)["best_known_wsr"] for name in NAMES])
    assert figure("stored: joint / best known", np.mean(joint / best)) >= 0.75
    figure("stored: fast / best known", np.mean(fast / best))
    assert figure("stored: search / best known", np.mean(search / best)) >= 1.03


def test_fresh_draws(benchmark, figure):
    joint, search, fast = solved(
        benchmark, figure, "fresh", [cb.generate(rrhs=25, seed=seed) for seed in range(100, 130)]
    )
    assert figure("fresh: search / joint, at worst", (search / joint).min()) >= 1
    figure("fresh: fast / joint", fast.mean() / joint.mean())
    assert figure("fresh: search / joint", search.mean() / joint.mean()) >= 1.25


@needs_outside
def test_certified_optima(benchmark, figure):
    paths, _, most = zip(*(each.values for each in optima()), strict=True)
    joint, search, fast = solved(benchmark, figure, "certified", [cb.load_instance(path) for path in paths])
    figure("certified: joint / optimum", np.mean(joint / most))
    figure("certified: fast / optimum", np.mean(fast / most))
    assert figure("certified: search / optimum", np.mean(search / most)) >= 0.99
