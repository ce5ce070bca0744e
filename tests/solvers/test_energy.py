"""Energy demands end with a solution or a proof."""

import csv
import re
from dataclasses import replace

import numpy as np
import pytest

import cranbench as cb
from cranbench.problems.audit import LN2
from cranbench.problems.harvester import TABLE_I, required_input
from cranbench.problems.network import Network
from cranbench.solvers.bounds import checker, energy
from cranbench.solvers.common.watch import Watch
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.registry import Method
from cranbench.solvers.solve import begin
from tests.support import DATA, odd, small

DEMAND = float(required_input(np.array(2e-3), np.array(TABLE_I)))
ROWS = [tuple(map(float, row)) for row in csv.reader((DATA / "energy.csv").read_text().split()[1:])]
BRIEF = "joint:selection_steps=1:finishing_steps=2"


def one_eu(share, **changes):
    return small(
        **{"rrhs": 1, "p_rrh": 2.0, "F": np.sqrt(share * DEMAND / 4) * np.ones((1, 1, 2)), "e_min": 2e-3} | changes
    )


def apart(eus, share, **changes):
    """Each EU hears one antenna of the one RRH, so they split its power."""
    return small(
        rrhs=1, antennas=eus, p_rrh=1, F=np.sqrt(eus * share * DEMAND) * np.eye(eus)[:, None], e_min=2e-3, **changes
    )


@pytest.mark.parametrize(("seed", "milliwatts", "reached", "at_most"), ROWS)
def test_tight_demands_on_the_papers_network(seed, milliwatts, reached, at_most):
    instance = cb.generate(rrhs=25, seed=int(seed), e_min=milliwatts / 1e3)
    found = energy.bracket(Network.of(instance))
    assert reached - 1e-4 <= found.at_most <= 1.002 * found.reached <= 1.002 * (at_most + 1e-4)
    result = cb.solve(instance, scheme="fast")
    if reached > 1:
        assert result.audit.feasible
        assert result.wsr > 40
        assert cb.solve(instance, "newton", scheme=BRIEF).wsr > 0
    else:
        assert result.status == "infeasible"
        assert not result.trace
        assert reached <= float(re.search(r"at most ([\d.]+)%", result.message)[1]) / 100 <= 1.002 * at_most


@pytest.mark.parametrize("seed", range(100, 120))
def test_odd_instances_are_decided_within_half_a_per_cent(seed):
    feasible, infeasible = odd(seed, 1.006), odd(seed, 0.994)
    if feasible.n_eus:
        solution = cb.solve(feasible, "newton", scheme=BRIEF).solution
        assert cb.audit(feasible, solution).feasible
        assert not cb.bound(feasible).infeasible
        assert cb.solve(infeasible).status == "infeasible"


@pytest.mark.parametrize("scheme", [BRIEF, "fast", "search:effort=0.01"])
def test_demands_that_conflict(scheme):
    result = cb.solve(apart(2, 0.75), scheme=scheme)
    assert result.status == "infeasible"
    assert re.search(r"at most 75(\.0\d)?%", result.message)
    assert cb.solve(apart(4, 1.01), scheme=scheme).wsr > 0


def test_too_few_columns_prove_nothing():
    # Six EUs would each get 101% from a covariance of rank 2, but V has one column that may be sent.
    directions = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]]) / np.sqrt([1, 1, 2, 2, 2, 2])[:, None]
    instance = replace(apart(2, 1), F=np.sqrt(2.02 * DEMAND) * directions[:, None], e_min=2e-3, streams_access=1)
    assert cb.solve(instance, scheme=BRIEF).audit.feasible
    assert cb.solve(replace(instance, allowed=[0, 1, 0]), scheme=BRIEF).status == "no_feasible_point"


def test_the_proof_names_an_eu_that_is_out_of_reach():
    assert re.search("EU 1 .* 10.0 dB.* at most 10", cb.solve(one_eu(0.1)).message)
    assert "EU 2" in (message := cb.solve(small(e_min=[0, 0.04])).message)
    assert "saturates" in message
    assert cb.solve(one_eu(0.0)).status == cb.solve(one_eu(9, allowed=0)).status == "infeasible"


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_what_the_audit_forgives_is_not_proved_infeasible(scale):
    def case(share):
        return one_eu(share / scale, p_rrh=2 * scale, noise_access=scale)

    V = np.zeros((3, 2, 2))
    V[0, :, 0] = np.sqrt(scale * (1 + 9e-7))
    for share in (1 - 5e-7, 1 - 1.5e-6):
        assert cb.audit(case(share), cb.Solution(V, np.zeros((1, 5, 2)))).feasible
        assert not cb.bound(case(share)).infeasible
    assert cb.bound(case(1 - 1e-5)).infeasible


def test_a_demand_at_saturation_is_within_what_the_audit_forgives():
    assert cb.solve(one_eu(100, e_min=TABLE_I[0]), scheme="fast").audit.feasible
    assert cb.solve(one_eu(10, e_min=TABLE_I[0])).status == "infeasible"


def test_spoiled_multipliers_prove_no_infeasibility():
    network, rng = Network.of(apart(3, 1.0)), np.random.default_rng(0)
    assert checker.energy_share(network, np.ones(3), np.full(1, 1e-9)) == pytest.approx(1, abs=1e-5)
    assert all(checker.energy_share(network, rng.random(3), rng.random(1)) >= 1 for _ in range(50))
    for shares, prices in [([1, 1, -1], [1]), ([0, 0, 0], [1]), ([1, 1, 1], [0]), ([1, np.nan, 1], [1])]:
        assert checker.energy_share(network, np.array(shares, float), np.array(prices, float)) is None


@pytest.mark.parametrize(("seed", "e_min", "target"), [(400, 12e-3, 0), (403, 8e-3, 0), (2, 2e-3, 0.5), (3, 2e-3, 0.5)])
def test_algorithm_2_finds_a_start_alone(seed, e_min, target):
    run = begin(Method.of(), cb.generate(rrhs=25, seed=seed, e_min=e_min), Watch(), seed, 1e-4)
    found = stages.restore(run, run.network, run.network.random_point(run.rng), target=target * LN2)
    assert run.offer(found).feasible
