"""Compile every kernel, or load it from the cache, so that no timed solve pays for it."""

import sys

import numpy as np

from cranbench.problems.instance import Instance
from cranbench.problems.network import Network
from cranbench.problems.subproblems import Parameters, finishing, selection
from cranbench.solvers.backends.dual import ascent, barrier, downlink
from cranbench.solvers.backends.dual.function import Dual


def run() -> None:
    ones = np.ones((2, 1, 2))
    instance = Instance(H=ones, groups=[1, 1], p_rrh=1, noise_access=1, G=ones, p_center=1, noise_fronthaul=1)
    network = Network.of(instance)
    dual = Dual(selection(network, network.random_point(np.random.default_rng(0)), Parameters()))
    if downlink.block_grams.stats.cache_misses:
        print("compiling the dual kernels; this happens once per installation", file=sys.stderr)
    for _, at in zip(range(3), ascent.scaled(dual, dual.evaluate(dual.start()), True), strict=False):
        dual.residuals(at)
    for _ in zip(range(2), barrier.newton(dual, dual.start()), strict=False):
        pass
    dual = Dual(finishing(network, dual.problem.origin, network.allowed, Parameters()))
    dual.advance(dual.evaluate(dual.start()), np.ones(dual.size), np.zeros(dual.size))
