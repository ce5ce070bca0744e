"""The paper's scheme on large networks."""

from dataclasses import replace

import numpy as np

import cranbench as cb
from cranbench.problems.network import Network
from tests.benchmarks.timing import once

SEEDS = range(8)
VARIANTS = {
    "as it is": {},
    "epsilon 1e-8": {"options": {"epsilon": 1e-8}},
    "epsilon 1e-4": {"options": {"epsilon": 1e-4}},
    "90 selection steps": {"options": {"selection_steps": 90}},
    "newton at 1e-6": {"solver": "newton", "tol": 1e-6},
    "penalty 100": {"options": {"penalty": 100}},
}


def strongest(instance, count):
    """The network of only those RRHs that the IUs and EUs hear best."""
    antennas, network = instance.rrh_antennas, Network.of(instance)
    energy = (np.abs(network.F) ** 2).reshape(*network.F.shape[:2], -1, antennas).sum(axis=(1, 3))
    places = np.argsort(np.argsort(-np.vstack([network.link_gains(), energy]))).min(axis=0)
    rrhs = np.sort(np.argsort(places, kind="stable")[:count])
    columns = (rrhs[:, None] * antennas + np.arange(antennas)).ravel()
    channels = {"H": instance.H[:, :, columns], "F": instance.F[:, :, columns], "G": instance.G[rrhs]}
    sites = {"p_rrh": instance.p_rrh[rrhs], "allowed": instance.allowed[:, rrhs], "rrh_positions": None}
    return replace(instance, **channels, **sites)


def test_why_the_densest_network_delivers_less(benchmark, figure):
    def means(name, instances, **keywords):
        audits = [cb.solve(each, scheme="joint", **keywords).audit for each in instances]
        figure(f"{name}: air WSR", np.mean([each.air_wsr for each in audits]))
        figure(f"{name}: RRHs with data", np.mean([each.carried[each.rates > 1].any(axis=0).sum() for each in audits]))
        return figure(f"{name}: WSR", np.mean([each.wsr for each in audits]))

    def draws(rrhs, **changes):
        return (cb.generate(rrhs=rrhs, seed=seed, **changes) for seed in SEEDS)

    def study():
        found = {rrhs: means(f"N = {rrhs}", draws(rrhs)) for rrhs in (100, 1024, 10_000)}
        few = [strongest(each, 128) for each in draws(10_000)]
        found |= {name: means(f"the strongest 128, {name}", few, **keywords) for name, keywords in VARIANTS.items()}
        means("N = 100, penalty 100", draws(100), **VARIANTS["penalty 100"])
        wide = [strongest(each, 128) for each in draws(10_000, center_antennas=32)]
        return found, means("the strongest 128, L = 32", wide)

    found, wide = once(benchmark, study)
    assert max(found[name] for name in [10_000, *VARIANTS]) < found[1024] < wide
