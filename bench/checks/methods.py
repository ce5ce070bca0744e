"""What the harness expects of any whole method. How good its rates are is for a study to say."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from cranbench.bench.checks.finding import Finding, announce
from cranbench.problems.errors import InputError, plain_name
from cranbench.problems.instance import Instance
from cranbench.problems.scenarios import generate
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.interface import Backend, Status
from cranbench.solvers.common import options, sources, user_modules
from cranbench.solvers.common.discovery import defined_in
from cranbench.solvers.common.threads import single_thread
from cranbench.solvers.common.watch import Watch
from cranbench.solvers.schemes.interface import Scheme
from cranbench.solvers.schemes.plugins.python import BATCH
from cranbench.solvers.schemes.registry import Method, is_path, scheme_names
from cranbench.solvers.solve import solve_one

BRIEF = 0.5
"""The time limit that a method is tried with, if it took four times as long without."""


def is_method(spec: str) -> bool:
    """Whether `spec` names a whole method. What is both, as `brb` is, counts as a backend."""
    name = options.split_spec(spec)[0]
    if registry.is_file(name):
        module = user_modules.load(sources.read(name)).module
        return (hasattr(module, "solve") or hasattr(module, BATCH)) and not defined_in(module, Backend)
    known = set(map(plain_name, scheme_names())) - set(map(plain_name, registry.backend_names()))
    return is_path(name) or plain_name(name) in known


def networks() -> dict[str, Instance]:
    """Small ones, from the plainest to the paper's."""
    site = partial(generate, "loaded", antennas=8, ius=4)
    spread = partial(generate, "cell-free", rrhs=4, antennas=3, ius=4)
    return {
        "one site": site(),
        "physical units, unequal weights": replace(
            site(), H=site().H * 1e-5, p_rrh=np.array([0.2]), noise_access=4e-13, weights=np.arange(5)
        ),
        "two streams a user": site(ius=3, iu_antennas=2, streams=2),
        "more users than antennas": site(antennas=3),
        "two cells": generate("cells", rrhs=2, antennas=4, ius=4),
        "joint transmission": replace(spread(), p_rrh=np.array([50, 100, 150, 200])),
        "wired fronthaul": spread(fronthaul_capacity=6),
        "multicast": site(groups=2),
        "a broadcast above unicast": replace(site(), weights=np.ones(5)),
        "the paper's model": generate("paper", rrhs=4, ius=4, groups=2, eus=1),
    }


def conformance(scheme: Scheme, watch: Watch) -> Iterator[Finding]:
    if not scheme.timed:
        raise InputError("stored solutions have no interface to test; score them with `audit` or `run`")
    method = Method.of(None, scheme)
    finding = partial(Finding, options.label(scheme))
    covered = {}
    with closing(scheme), single_thread():
        for name, instance in networks().items():
            announce(watch, options.label(scheme), name)
            try:
                result = solve_one(method, instance, watch).result(0)
            except InputError as error:
                if not method.backends:
                    raise
                yield finding(name, "refused", True, note=str(error))
                continue
            if result.status is Status.DECLINED:
                yield finding(name, "declined", True, note=result.message)
                continue
            covered[name] = instance, result
            sound = result.status is not Status.FAILED and all(step.status != Status.VIOLATED for step in result.trace)
            passed = sound and bool(result.wsr)
            note = result.message or ("" if passed else "it delivers nothing")
            yield finding(name, "a feasible answer, with this WSR", passed, found=result.wsr, note=note)
        yield finding("interface", "covers a network", bool(covered), note="" if covered else "it declined them all")
        if not (solved := [(instance, result) for instance, result in covered.values() if result.solution]):
            return
        announce(watch, options.label(scheme), "interface")
        instance, first = solved[0]
        if first.status is not Status.TIME_LIMIT:
            again = solve_one(method, instance, watch).result(0).solution
            same = again is not None and first.solution is not None and np.array_equal(again.V, first.solution.V)
            yield finding("interface", "repeats itself for a seed", same, note="" if same else "draw from `seed`")
        instance, slowest = max(solved, key=lambda pair: pair[1].seconds)
        if slowest.seconds > 4 * BRIEF:
            with watch.timing():
                hurried = solve_one(method, instance, Watch(BRIEF)).result(0)
            prompt = hurried.seconds < 3 * BRIEF and hurried.status is not Status.FAILED
            note = "" if prompt else "yield answers, or take `time_limit`: a study kills what overruns"
            yield finding("interface", "stops at the time limit", prompt, BRIEF, hurried.seconds, 2 * BRIEF, note)
