"""The fixed subproblems that ship with the package, and their baseline."""

import json
from collections.abc import Collection
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from cranbench.problems.features import GOALS
from cranbench.problems.files import load_instance
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.network import Network
from cranbench.problems.sca import feasibility, finishing, selection
from cranbench.problems.solution_files import load_solution
from cranbench.problems.subproblems import Parameters, RateSubproblem, Subproblem
from cranbench.solvers.backends.interface import Backend

DATA = Path(__file__).parent / "data"
FORMAT_VERSION = 1


def stored(name: str, point: str) -> tuple[Instance, Solution]:
    instance = load_instance(DATA / f"{name}.npz")
    return instance, load_solution(DATA / f"{name}.{point}.npz", instance)


def scaled(name: str, point: str, **changes: Any) -> tuple[Network, Any]:
    instance, solution = stored(name, point)
    network = Network.of(replace(instance, **changes))
    return network, network.scale(solution)


def _goal_cases() -> dict[str, RateSubproblem]:
    """With minimum rates or another criterion. Each minimum is more than its service would get without it."""
    network, best = scaled("n09-mixed", "best", min_rates=[0, 2.8, 0, 0])
    clusters = network.block_powers(best.V) > 0
    early = scaled("n09-mixed", "early", criterion="max-min")
    both = scaled("n09-mixed", "late", criterion="max-min", min_rates=[0, 0, 0, 16])
    cases = {
        "minimum rates": selection(*scaled("n09-mixed", "early", min_rates=[1.3, 0, 0, 0]), Parameters()),
        "max-min": selection(*early, Parameters()),
        "max-min with a minimum": selection(*both, Parameters()),
        "finishing with a minimum": finishing(network, best, clusters, Parameters()),
        "max-min finishing": finishing(*early, early[0].allowed, Parameters()),
    }
    keys: dict[str, Any] = {"power": {"min_rates": [0, 0.2, 0.2, 0.2]}, "efficiency": {"circuit_power": 2.0}}
    for criterion in ("power", "efficiency", "proportional"):
        network, point = scaled("n09-mixed", "early", criterion=criterion, **keys.get(criterion, {}))
        cases[criterion] = selection(network, point, Parameters())
        cases[f"{criterion} finishing"] = finishing(network, point, network.allowed, Parameters())
    return cases


def rate_cases(covers: Collection[str] = GOALS) -> dict[str, Subproblem]:
    """The paper's, and those of the other features that a backend `covers`."""
    allowed = np.arange(36).reshape(4, 9) % 5 != 2
    allowed[0] = True
    network, late = scaled("n09-mixed", "late")
    best = scaled("n09-mixed", "best")[1]
    wired = {"G": None, "fronthaul_capacity": [5, 10, 20] * 2 + [np.inf] * 3}
    points = {
        "early": scaled("n09-mixed", "early"),
        "late": (network, late),
        "late, N = 16": scaled("n16-a", "late"),
        "wired": scaled("n09-mixed", "early", **wired),
        "no EUs, a zero weight, forbidden links": scaled(
            "n09-mixed", "early", F=None, e_min=None, weights=[0, 1, 2, 1], allowed=allowed
        ),
    }
    cases: dict[str, Subproblem] = {name: selection(*each, Parameters()) for name, each in points.items()}
    cases["finishing"] = finishing(network, best, network.block_powers(best.V) > 0, Parameters())
    cases["relaxed finishing"] = finishing(
        network, late, network.block_powers(late.V) > 1e-9, Parameters(), curvature=2
    )
    for name, problem in _goal_cases().items():
        if problem.network.instance.features & GOALS <= set(covers):
            cases[name] = problem
    return cases


def feasibility_cases() -> dict[str, Subproblem]:
    """Each starts short of its demands, and has a minimum of 0."""
    hungry = scaled("n09-mixed", "early")
    weak = replace(hungry[1], V=hungry[1].V * 0.75)
    return {
        "energy": feasibility(hungry[0], weak, Parameters()),
        "energy and fronthaul": feasibility(hungry[0], weak, Parameters(), target=0.1),
    }


def cases_for(backend: Backend) -> dict[str, Subproblem]:
    return feasibility_cases() if backend.feasibility else rate_cases(backend.covers)


@cache
def baseline() -> dict[str, Any]:
    return json.loads((DATA / "baseline.json").read_text(encoding="utf-8"))
