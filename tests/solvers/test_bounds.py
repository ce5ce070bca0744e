"""The bound on the WSR, against closed forms, a conic solver, certified optima and every solution that we can find."""

from dataclasses import replace

import numpy as np
import pytest

import cranbench as cb
from cranbench.problems.audit import FEASIBLE, LN2
from cranbench.problems.network import Network
from cranbench.solvers.bounds import checker, multicast, uplink
from cranbench.solvers.bounds.ceilings import Air
from cranbench.solvers.bounds.fronthaul import Demands
from tests.support import NAMES, ODD, gaussian, network_case, odd, optima, small, unicast


def stretched(instance, solution):
    """`solution` with nearly all the extra power that the audit forgives."""
    factor = np.sqrt(1 + 0.8 * FEASIBLE)
    more = cb.audit(instance, cb.Solution(solution.V * factor, None if solution.U is None else solution.U * factor))
    return more.wsr if more.feasible else 0.0


@pytest.mark.parametrize("seed", range(60))
def test_no_audited_solution_lies_above_the_bound(seed):
    instance = odd(seed)
    proved, result = cb.bound(instance), cb.solve(instance, scheme="fast")
    assert proved.infeasible == (result.solution is None)
    if result.solution is not None:
        assert max(result.wsr, stretched(instance, result.solution)) <= proved.upper_bound < np.inf


@pytest.mark.parametrize("seed", range(12))
def test_a_solution_takes_no_less_fronthaul_than_its_rates_are_charged(seed):
    instance = cb.generate(rrhs=8, seed=seed, center_antennas=4, p_center=10.0 ** (seed % 4 - 2), eus=0)
    network, scored = Network.of(instance), cb.solve(instance, scheme="fast").audit
    demands, served = Demands(network, Air(network)), np.flatnonzero(scored.rates > 0)
    rrhs, streams = np.transpose([demands.takes_at(j, scored.rates[j] * LN2) for j in served])
    assert np.all(rrhs <= scored.carried[served].sum(axis=1))
    assert np.all([scored.fronthaul_rates.sum() * LN2, streams.sum()] <= demands.supply)


@pytest.mark.parametrize(("path", "least", "most"), optima())
def test_it_lies_above_the_certified_optima(path, least, most):
    bound = cb.bound(cb.load_instance(path)).upper_bound
    assert least <= bound
    assert "multicast" not in path.name or bound <= 1.005 * most


@pytest.mark.parametrize("name", NAMES)
def test_it_lies_above_the_stored_solutions(name):
    instance, best = network_case(name, "best")
    assert cb.audit(instance, best).wsr <= cb.bound(instance).upper_bound


@pytest.mark.parametrize("snr", [-80, -20, 10, 60, 140])
def test_one_user_gets_its_water_filling_rate(snr):
    H = gaussian(np.random.default_rng(0), 1, 2, 3)
    gains = np.linalg.svd(H[0], compute_uv=False) ** 2 * 10 ** (snr / 10)
    share = np.clip((1 + 1 / gains[1] - 1 / gains[0]) / 2, 0, 1)
    capacity = np.log1p(gains * [share, 1 - share]).sum() / LN2
    assert capacity <= cb.bound(unicast(H, noise_access=10 ** (-snr / 10))).upper_bound <= 1.005 * capacity


def test_users_with_one_channel_share_its_capacity():
    proved = cb.bound(unicast(np.ones((3, 1, 2)) * 10, weights=[0, 1, 2, 0.5]))
    assert proved.upper_bound == pytest.approx(2 * np.log2(201), rel=1e-3)
    assert proved.argument == "sum capacity"


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_relaxation_matches_a_conic_solver():
    import cvxpy as cp

    allowed = np.array([[1, 1, 0], [0, 1, 1], [1, 1, 1]])
    instance = small(
        3, rrhs=3, antennas=1, ius=4, rx_antennas=1, wired=np.inf, weights=[2.5, 1, 2], allowed=allowed, e_min=2e-3
    )
    network = Network.of(replace(instance, F=instance.F * 0.9))
    Q, R = [cp.Variable((3, 3), hermitian=True) for _ in range(3)], cp.Variable(3, nonneg=True)

    def power(channel, covariance):
        return cp.real(cp.trace(channel @ covariance @ channel.conj().T))

    rows = [each >> 0 for each in Q] + [cp.real(cp.diag(sum(Q))) <= 1]
    rows += [cp.real(Q[j][n, n]) == 0 for j, n in np.argwhere(allowed == 0)]
    for H, g in zip(network.H, network.groups, strict=True):
        rows += [R[g] <= cp.log1p(power(H, Q[g])), R[0] + R[g] <= cp.log1p(power(H, Q[0] + Q[g]))]
    cuts = multicast.without_interference(network, network.weights, np.inf)
    for [cut], demands in zip(cuts, ([], [power(F, sum(Q)) >= 1 for F in network.F]), strict=True):
        optimum = cp.Problem(cp.Maximize(network.weights @ R), rows + demands).solve("CLARABEL")
        assert optimum <= cut.limit * (network.weights / cut.weights).max() <= 1.005 * optimum


def test_the_fronthaul_limits_the_bound():
    proved = cb.bound(small(wired=0.25, F=None, e_min=None, noise_access=1e-6))
    # One RRH carries a service, so the three get a capacity each.
    assert proved.upper_bound == pytest.approx(0.75)
    assert proved.argument == "fronthaul"
    shared = cb.bound(small(rrhs=1, wired=0.25, F=None, e_min=None, noise_access=1e-6, weights=[1, 3, 1]))
    assert shared.upper_bound == pytest.approx(0.75)


@pytest.mark.parametrize("change", ODD.values(), ids=ODD)
def test_odd_networks(change):
    instance = replace(small(), **change(small()))
    assert 0 <= cb.solve(instance, scheme="fast", bound=True).gap < 1


@pytest.mark.parametrize("change", [{"weights": 0}, {"H": np.zeros((3, 2, 8))}, {"G": np.zeros((4, 2, 5))}])
def test_nothing_to_gain_is_optimal(change):
    result = cb.solve(small(**change), bound=True)
    assert (result.status, result.wsr, result.upper_bound, result.gap) == ("optimal", 0, 0, 0)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_it_does_not_depend_on_units(scale):
    instance = small(e_min=3e-3)
    other = replace(instance, weights=scale, p_rrh=instance.p_rrh * scale, noise_access=0.05 * scale)
    other = replace(other, F=instance.F / np.sqrt(scale), G=instance.G * scale, noise_fronthaul=0.02 * scale**2)
    assert cb.bound(other).upper_bound == pytest.approx(scale * cb.bound(instance).upper_bound, rel=1e-3, abs=0)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_global_search_closes_at_any_scale_of_the_weights(scale):
    instance = small(1, rrhs=2, antennas=1, ius=2, rx_antennas=1, wired=3.0, F=None, e_min=None, weights=[0, 1, 1])
    plain, scaled = (cb.solve(replace(instance, weights=instance.weights * each), "brb") for each in (1, scale))
    assert scaled.status == "optimal"
    assert scaled.upper_bound <= 1.01 * scaled.wsr
    assert scaled.gap == 1 - scaled.wsr / scaled.upper_bound
    assert scaled.wsr / scale == pytest.approx(plain.wsr, rel=0.01)
    assert plain.trace[-1].upper_bound <= cb.bound(instance).upper_bound


def test_the_papers_network_is_nearly_proved_with_unlimited_fronthaul():
    results = [
        cb.solve(cb.generate(rrhs=25, seed=seed, fronthaul_capacity=np.inf), scheme="fast", bound=True)
        for seed in range(4)
    ]
    assert np.mean([result.gap for result in results]) < 0.02
    assert all((result.status == "optimal") == (result.gap <= 0.01) for result in results)


def test_a_small_gap_hides_no_failure():
    def crashes(instance):
        yield cb.solve(instance, scheme="fast").solution
        raise RuntimeError("broken")

    result = cb.solve(unicast(np.ones((1, 1, 2))), scheme=crashes, bound=True)
    assert result.status == "failed"
    assert result.gap < 0.01


def test_an_interrupted_bound_keeps_the_solution(monkeypatch):
    def interrupt(instance):
        raise KeyboardInterrupt

    monkeypatch.setattr("cranbench.solvers.bounds.upper.bound", interrupt)
    result = cb.solve(small(), scheme="fast", bound=True)
    assert result.audit.feasible
    assert (result.message, result.upper_bound) == ("interrupted", None)


class TestSpoiledMultipliers:
    instance = small(2, ius=2, wired=np.inf, weights=[0, 1, 1], F=None, e_min=None)

    @pytest.fixture(scope="class")
    @staticmethod
    def reached():
        return cb.solve(TestSpoiledMultipliers.instance, scheme="fast").audit.rates * LN2

    def proposal(self, monkeypatch, name, propose):
        honest, seen = getattr(checker, name), []
        monkeypatch.setattr(checker, name, lambda *given: seen.append(given) or honest(*given))
        propose(Network.of(self.instance))
        return honest, seen[0]

    def test_without_interference(self, monkeypatch, reached):
        check, (network, good) = self.proposal(
            monkeypatch, "without_interference", lambda n: multicast.without_interference(n, n.weights, np.inf)
        )
        for spoilt in (
            good._replace(shares=-good.shares),
            good._replace(prices=good.prices * [0, 1, 1, 1]),
            good._replace(prices=good.prices * np.nan),
            good._replace(filters=good.filters * [1, 0]),
            good._replace(filters=good.filters + np.inf),
        ):
            assert check(network, spoilt) is None
        # Halved prices would claim less than was reached, if they were believed.
        assert check(network, good._replace(prices=good.prices / 2)).limit == pytest.approx(check(network, good).limit)
        rng = np.random.default_rng(0)
        for _ in range(100):
            cut = check(network, checker.Tangents(*(each * rng.lognormal(0, 0.05, each.shape) for each in good)))
            assert cut.weights @ reached <= cut.limit

    def test_sum_capacity(self, monkeypatch, reached):
        check, (H, weights, prices, roots) = self.proposal(
            monkeypatch, "sum_capacity", lambda n: uplink.sum_capacity(n.H, np.ones(2), 4)
        )
        assert check(H, weights, -prices, roots) is None
        assert check(H, weights, prices, roots * np.nan) is None
        rng = np.random.default_rng(0)
        for scale in rng.lognormal(0, 1, 100):
            assert reached.sum() <= check(H, weights, prices * rng.lognormal(0, 0.05, 4), roots * scale)

    def test_a_lying_linear_programme(self, monkeypatch):
        from cranbench.solvers.bounds import fronthaul, weighted_sum

        instance, honest = small(wired=[1, 2, 3, 1]), weighted_sum.maximise
        reached = cb.solve(instance, scheme="fast").wsr
        for lie in (0.0, 0.5, -1.0, 10.0, np.nan):
            for module in (weighted_sum, fronthaul):
                monkeypatch.setattr(module, "maximise", lambda *lp, lie=lie: (honest(*lp)[0], lie * honest(*lp)[1]))
            assert reached <= cb.bound(instance).upper_bound < np.inf
