"""Minimum rates, max-min and true channels in the schemes, backends and bounds."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.checks import criteria as shipped
from cranbench.problems import sca, subproblems
from cranbench.problems.audit import LN2
from cranbench.problems.network import Network
from cranbench.solvers.backends.dual.function import Dual
from cranbench.solvers.bounds import checker
from cranbench.solvers.schemes.registry import schemes
from tests.support import MAX_MIN_MEANS, gaussian, max_min_draws, needs_outside, odd, small, unicast

WEAK = unicast(np.diag([1, 0.1])[:, None], p_rrh=10)
GOALS = [{"min_rates": [0.3, 0, 1]}, {"criterion": "max-min"}, {"criterion": "max-min", "min_rates": [0, 0, 2]}]


def spread(seed, **settings):
    """Single-antenna unicast with a budget at each RRH."""
    shapes = [
        ("cell-free", {"rrhs": 3, "antennas": 2, "ius": 4}),
        ("cells", {"rrhs": 3, "antennas": 2, "ius": 5, "iu_antennas": 1, "p_rrh": 1e4}),
        ("cell-free", {"rrhs": 4, "antennas": 1, "ius": 3, "p_rrh": 0.1}),
    ]
    preset, sizes = shapes[seed % 3]
    return cb.generate(preset, seed=seed, criterion="max-min", **sizes | settings)


def split_evenly(_):
    return cb.Solution(np.array([[0, 0], [5**0.5, 0], [0, 5**0.5]])[..., None])


@pytest.mark.slow
def test_the_shipped_closed_forms():
    findings = list(shipped.regression())
    assert len(findings) > 15
    assert [each for each in findings if not each.passed] == []


@pytest.mark.parametrize("solver", ["alg1", "alg1-accel", "newton", "ipm", "brb"])
def test_joint_with_every_backend(solver):
    found = cb.solve(replace(WEAK, min_rates=0.1), solver, scheme="joint")
    assert found.wsr == pytest.approx(2.0346, abs=2e-4)
    assert found.audit.rates[2] >= 0.1
    fair = cb.solve(replace(WEAK, criterion="max-min"), solver, scheme="joint")
    assert fair.audit.utility == pytest.approx(0.1362, abs=1e-4)
    assert fair.status == "converged"
    # The stronger IU's surplus costs the other almost nothing, so the tolerance limits it less.
    assert fair.audit.rates[1:].max() < 0.1365


@pytest.mark.parametrize("scheme", ["joint", "fast", "search:effort=0.05", "bisection", "sdr", "brb"])
def test_max_min_beside_a_minimum_without_a_weight(scheme):
    """The third IU takes 3 W for its 2 bit/s/Hz, and the first gets twice the second's rate from the other 7."""
    keys = {"p_rrh": 10, "weights": [0, 2e6, 1e6, 0], "min_rates": [0, 0, 0, 2], "criterion": "max-min"}
    result = cb.solve(unicast(np.eye(3)[:, None], **keys), scheme=scheme)
    assert 1e6 * result.utility == pytest.approx(np.log2((37**0.5 - 1) / 2), rel=1e-3)


class TestExactUnicast:
    @pytest.mark.parametrize("seed", range(3))
    def test_against_cone_programmes(self, seed):
        exact = cb.solve(instance := spread(seed), scheme="bisection", tol=1e-5).utility
        assert cb.solve(instance, scheme="fast").utility == pytest.approx(exact, rel=3e-4)
        assert exact <= cb.bound(instance).upper_bound <= 1.001 * exact
        for scheme, share in (("fast", 0.98), ("joint", 0.9)):
            result = cb.solve(replace(instance, criterion="wsr", min_rates=share * exact), scheme=scheme)
            assert result.status == "converged"
            assert result.audit.rates[1:].min() >= share * exact * (1 - 1e-6)
            assert result.wsr > instance.n_ius * exact
        too_much = replace(instance, criterion="wsr", min_rates=1.03 * exact)
        assert cb.bound(too_much).infeasible
        assert "at most 97." in cb.solve(too_much).message
        assert not cb.bound(replace(too_much, min_rates=exact)).infeasible

    @pytest.mark.parametrize("seed", range(12))
    def test_the_bracket_closes_where_some_rrhs_have_power_to_spare(self, seed):
        rng = np.random.default_rng(seed)
        H = gaussian(rng, 5, 1, 6) * 10 ** rng.uniform(-3, 0, (5, 1, 6))
        allowed = (rng.random((6, 6)) < 0.3) | np.eye(6, dtype=bool)
        instance = unicast(H, rrh_antennas=1, p_rrh=10 ** rng.uniform(6, 8, 6), allowed=allowed, criterion="max-min")
        assert 1 <= cb.bound(instance).upper_bound / cb.solve(instance, scheme="fast").utility < 1.001

    def test_first_order_steps_suit_tiny_minima(self):
        instance = unicast(gaussian(np.random.default_rng(0), 4, 1, 3) * [[[1]], [[1]], [[0.1]], [[0.01]]], p_rrh=0.1)
        level = cb.solve(replace(instance, criterion="max-min"), scheme="fast").utility
        first, second = (cb.solve(replace(instance, min_rates=0.9 * level), each) for each in ("alg1-accel", "newton"))
        assert level < 1e-4
        assert first.status == "converged"
        assert first.wsr == pytest.approx(second.wsr, rel=0.01)

    @needs_outside
    @pytest.mark.parametrize("decibels", MAX_MIN_MEANS)
    def test_the_published_means(self, decibels):
        found = cb.solve_set(drawn := max_min_draws(decibels), scheme="fast").utility
        assert found.mean() == pytest.approx(MAX_MIN_MEANS[decibels], rel=2e-4)
        for solver in ("newton", "alg1-accel"):
            assert cb.solve_set(drawn[:2], solver).utility == pytest.approx(found[:2], rel=0.01)


class TestMulticast:
    @pytest.mark.parametrize("seed", range(3))
    def test_two_users_have_a_closed_form(self, seed):
        H = gaussian(np.random.default_rng(seed), 2, 1, 3)
        (a, c), (_, b) = abs(H[:, 0] @ H[:, 0].conj().T)
        gain = min(a, b) if c >= min(a, b) else (a * b - c**2) / (a + b - 2 * c)
        instance = unicast(H, groups=[1, 1], weights=[0, 1], p_rrh=10, criterion="max-min")
        for scheme in ("sdr", "fast", "joint"):
            assert cb.solve(instance, scheme=scheme).utility == pytest.approx(np.log2(1 + 10 * gain), rel=2e-3)
        assert 1 <= cb.bound(instance).upper_bound / np.log2(1 + 10 * gain) < 1.003

    def test_randomisation_helps_where_the_relaxation_is_not_tight(self):
        instance = cb.generate("loaded", antennas=4, ius=40, groups=1, seed=1)
        found = [cb.solve(instance, scheme=f"sdr:randomisations={count}").wsr for count in (0, 100)]
        assert 1.02 * found[0] < found[1] <= cb.bound(instance).upper_bound


@pytest.mark.parametrize("seed", [0, 2, *(pytest.param(each, marks=pytest.mark.slow) for each in (1, 3))])
def test_brb_closes_its_gap(seed):
    instance = cb.generate("small", seed=seed, criterion="max-min")
    if seed % 2:
        instance = replace(instance, criterion="wsr", min_rates=0.7 * cb.solve(instance).utility)
    proved = cb.solve(instance, scheme="brb:gap=0.03", time_limit=60)
    assert proved.status == "optimal"
    assert proved.utility >= proved.upper_bound / 1.03
    assert cb.solve(instance, scheme="search:effort=0.2").utility <= proved.upper_bound


def test_brb_proves_what_the_bound_cannot():
    instance = cb.generate("small", seed=2, criterion="max-min")
    level = cb.solve(instance, scheme="brb").upper_bound
    beyond = replace(instance, min_rates=1.05 * level)
    assert not cb.bound(beyond).infeasible
    assert cb.solve(beyond, scheme="brb").status == "infeasible"


class TestDual:
    def problem(self, goal, finishing):
        network = Network.of(small(weights=[1, 2, 0.5], **goal))
        point, parameters = network.random_point(np.random.default_rng(0)), subproblems.Parameters()
        if finishing:
            return sca.finishing(network, point, network.allowed, parameters)
        return sca.selection(network, point, parameters)

    @pytest.mark.parametrize("finishing", [False, True])
    @pytest.mark.parametrize("goal", GOALS)
    def test_derivatives_match_differences(self, goal, finishing):
        dual, rng = Dual(self.problem(goal, finishing)), np.random.default_rng(1)
        prices, move = dual.start() * rng.uniform(0.1, 0.9, dual.size), 1e-7 * rng.normal(size=dual.size)
        ahead, behind, at = (dual.evaluate(prices + side * move) for side in (1, -1, 0))
        rows = dual.rate_rows(at)
        assert ahead.value - behind.value == pytest.approx(2 * at.gradient @ move, rel=1e-5)
        change = 2 * (dual.hessian_product(move) + rows.T @ rows @ move)
        assert behind.gradient - ahead.gradient == pytest.approx(change, abs=1e-5 * abs(change).max())

    @pytest.mark.parametrize("goal", GOALS)
    def test_first_and_second_order_agree(self, goal):
        comparison = cb.compare(small(weights=[1e6, 2e6, 5e5], **goal), ["alg1-accel", "alg1", "newton", "ipm", "brb"])
        assert comparison.agree, comparison.verdict


def posed(seed):
    """An odd network by max-min or with minima, and a solution that it is known to have."""
    instance, rng = odd(seed), np.random.default_rng(seed)
    weights = instance.weights * instance.allowed.any(axis=1)
    if not weights.any() or cb.bound(instance).infeasible:
        return posed(seed + 1000)
    instance = replace(instance, weights=weights, criterion="max-min")
    known = cb.solve(instance, scheme="fast")
    minima = known.audit.rates * rng.choice([0, 0.5, 1], len(weights)) * (seed % 3 > 0)
    return replace(instance, min_rates=minima, criterion="wsr" if seed % 3 == 1 else "max-min"), known.solution


@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(each, marks=pytest.mark.slow) for each in range(3, 40))])
def test_no_proof_contradicts_a_solution_on_odd_networks(seed):
    instance, known = posed(seed)
    proved, scored = cb.bound(instance), cb.audit(instance, known)
    assert scored.feasible
    assert not proved.infeasible
    assert scored.utility <= proved.upper_bound
    result = cb.solve(instance, "newton", options={"finishing_steps": 20, "selection_steps": 10})
    assert result.status not in ("infeasible", "failed")
    assert (result.utility or 0) <= proved.upper_bound


@pytest.mark.parametrize("seed", range(10))
def test_any_multipliers_prove_only_what_is_true(seed):
    rng = np.random.default_rng(seed)
    instance = small(seed, rx_antennas=1 + seed % 2, wired=np.inf, F=None, e_min=None, criterion="max-min")
    rates = LN2 * cb.solve(instance, scheme="fast").audit.air_rates
    proposal = checker.UplinkMultipliers(
        np.arange(6), rng.exponential(size=6), rng.exponential(size=4), gaussian(rng, 6, 6) / 10
    )
    assert np.any(rates < checker.unreachable_rates(Network.of(instance), proposal))
    assert checker.unreachable_rates(Network.of(instance), proposal._replace(prices=-proposal.prices)) is None


def test_a_start_that_leads_nowhere_does_not_hide_a_solution(monkeypatch):
    monkeypatch.setattr("cranbench.solvers.schemes.stages.reach_minima", lambda *_: None)
    result = cb.solve(replace(WEAK, min_rates=0.1), scheme="fast", start=split_evenly(WEAK))
    assert result.status == "converged"
    assert result.wsr == pytest.approx(2.0346, rel=1e-3)


def test_the_fronthaul_alone_can_refute_minima():
    instance = replace(WEAK, H=np.eye(2)[:, None], fronthaul_capacity=3, min_rates=1.6)
    assert cb.bound(instance).infeasible
    assert cb.bound(instance).argument == "fronthaul"
    assert cb.bound(replace(instance, min_rates=0, criterion="max-min")).upper_bound == pytest.approx(1.5, rel=1e-5)
    assert cb.solve(replace(instance, min_rates=1.49), scheme="fast").wsr == pytest.approx(3)


@dataclass(frozen=True)
class Earlier(type(cb.backend("newton"))):
    """As someone might have written it before there were other criteria."""

    name = "earlier"

    def solve(self, problem, request):
        assert not problem.max_min
        assert not problem.min_rates.any()
        assert problem.network.instance.H_true is None
        return super().solve(problem, request)

    def memory(self, instance):
        assert instance.H_true is None
        return 0.0


class TestNothingIsIgnored:
    @pytest.mark.parametrize("scheme", schemes())
    @pytest.mark.parametrize("goal", [{"min_rates": 0.1}, {"criterion": "max-min"}], ids=["min_rates", "max-min"])
    def test_a_scheme_serves_the_weak_user_or_declines(self, scheme, goal):
        result = cb.solve(replace(WEAK, **goal), scheme=f"{scheme}:effort=0.05" if scheme == "search" else scheme)
        if result.status == "declined":
            assert "min_rates" in result.message or "max-min" in result.message
        else:
            assert result.audit.rates[2] >= 0.1 * (1 - 1e-6)

    @pytest.mark.parametrize(
        ("goal", "named"), [({"min_rates": 0.1}, "min_rates"), ({"criterion": "max-min"}, "max-min")]
    )
    def test_an_earlier_backend_declines(self, goal, named):
        instance = replace(WEAK, **goal)
        result = cb.solve(instance, Earlier())
        assert result.status == "declined"
        assert named in result.message
        assert "earlier" in result.message
        comparison = cb.compare(instance, [Earlier(), "newton", "alg1"], steps=2)
        assert comparison.agree
        assert named in comparison.verdict
        assert len(comparison.rows) == 5

    def test_a_whole_method_needs_no_declaration(self):
        def greedy(instance):
            return cb.Solution(np.array([[0, 0], [10**0.5, 0], [0, 0]])[..., None])

        result = cb.solve(replace(WEAK, min_rates=0.1), scheme=greedy)
        assert (result.status, result.utility) == ("violated", 0)
        assert "group 2 gets 0 bit/s/Hz" in result.message
        assert cb.solve(replace(WEAK, criterion="max-min"), scheme=greedy).utility == 0


class TestTrueChannels:
    @pytest.mark.parametrize("method", [{"scheme": "fast"}, {"scheme": "search:effort=0.05"}, {"solver": Earlier()}])
    def test_they_change_the_score_and_not_the_design(self, method):
        blind, instance = small(), small(H_true=small(1).H)
        design, result = cb.solve(blind, **method), cb.solve(instance, **method)
        assert np.array_equal(result.solution.V, design.solution.V)
        scored = cb.audit(small(H=instance.H_true), result.solution)
        assert scored.feasible
        assert result.wsr == pytest.approx(scored.wsr)
        assert result.wsr < design.wsr

    def test_no_method_sees_them(self):
        def one(instance):
            assert instance.H_true is None
            return cb.Solution(np.zeros((3, 2, 1)))

        def many(instances: cb.InstanceSet):
            assert instances.H_true is None
            assert instances.first.H_true is None
            assert "H_true" not in instances.arrays()
            return np.zeros((len(instances), 3, 2, 1))

        drawn = cb.generate_set("loaded", draws=3, antennas=2, ius=2, csi_error=0.1)
        for method in (one, many):
            assert set(cb.solve_set(drawn, scheme=method).status) == {"converged"}
            assert cb.solve(drawn[0], scheme=method).status == "converged"

    def test_compare_scores_on_them(self):
        rows = [cb.compare(each, [Earlier()], steps=1).rows[0] for each in (WEAK, replace(WEAK, H_true=0 * WEAK.H))]
        assert rows[0].objective == rows[1].objective
        assert rows[0].wsr > rows[1].wsr == 0

    @pytest.mark.parametrize("scheme", ["fast", "wmmse"])
    def test_a_set_gets_what_its_draws_get(self, scheme):
        goal = {"min_rates": 1, "criterion": "max-min"} if scheme == "fast" else {}
        drawn = cb.generate_set("loaded", draws=12, antennas=3, ius=3, csi_error=0.05, **goal)
        found, alone = cb.solve_set(drawn, scheme=scheme), [cb.solve(each, scheme=scheme) for each in drawn]
        assert found.status == [each.status for each in alone]
        assert found.utility == pytest.approx(np.array([each.utility for each in alone], float), nan_ok=True)
        assert [found.result(draw).outage for draw in range(12)] == [each.outage for each in alone]
        assert any(each.outage for each in alone) == bool(goal)

    def test_no_proof_passes_from_one_to_the_other(self):
        better = replace(WEAK, H_true=3 * WEAK.H)
        proved = cb.solve(better, scheme="brb")
        assert proved.status == "converged"
        assert proved.upper_bound is None
        assert cb.bound(WEAK).upper_bound < proved.wsr <= cb.bound(better).upper_bound
        # Only the true channels can carry these minima, and only the estimate those.
        lucky, unlucky = replace(better, min_rates=0.5), replace(WEAK, H_true=WEAK.H / 3, min_rates=0.1)
        for scheme in ("fast", "brb"):
            assert cb.solve(lucky, scheme=scheme).status == "no_feasible_point"
        assert cb.solve(lucky, scheme=split_evenly).wsr == pytest.approx(np.log2(46 * 1.45))
        missed = cb.solve(unlucky, scheme="fast", bound=True)
        assert missed.outage
        assert missed.audit.feasible
        assert missed.wsr <= missed.upper_bound
        assert "on H_true" in cb.bound(replace(better, min_rates=1)).message
