"""The schemes, backends and bounds by least power, energy efficiency and proportional fairness."""

from dataclasses import replace

import numpy as np
import pytest

import cranbench as cb
from cranbench.solvers.schemes.registry import schemes
from tests.benchmarks.yardsticks import criteria as exact
from tests.goals import one_site, posed, with_budgets, with_eus
from tests.support import gaussian, odd, small, unicast

CRITERIA = pytest.mark.parametrize("criterion", ["power", "efficiency", "proportional"])
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def merit(instance, solution):
    scored = cb.audit(instance, solution)
    return instance.objective.merit(scored.utility) * scored.feasible


@pytest.mark.parametrize("seed", [0, 1, 2, 7, 12])
def test_the_least_power_is_that_of_the_cone_programme(seed):
    instance = with_budgets(seed)
    optimum, _ = exact.least_power(instance.arrays())
    for scheme in ("fast", "joint", "bisection"):
        assert cb.solve(instance, "newton", scheme=scheme).utility == pytest.approx(optimum, rel=5e-4)
    assert optimum * (1 - 2e-4) <= cb.bound(instance).lower_bound <= optimum * (1 + 1e-6)


@pytest.mark.parametrize("seed", [0, 3, 28])
def test_with_eus_it_is_that_of_the_relaxation(seed):
    instance = with_eus(seed)
    optimum = exact.relaxed_power(instance.arrays())
    for scheme in ("fast", "sdr"):
        assert cb.solve(instance, scheme=scheme).utility == pytest.approx(optimum, rel=1e-3)
    result = cb.solve(instance, scheme="fast", bound=True)
    assert (result.status, result.upper_bound) == ("optimal", None)
    assert result.gap == pytest.approx(1 - result.lower_bound / result.power)


def test_a_set_gets_the_fixed_point_and_a_failure_has_no_power():
    H = gaussian(np.random.default_rng(0), 40, 3, 1, 4)
    watts, _ = exact.fixed_point(H[:, :, 0], 3.0)
    network = unicast(H[0], p_rrh=np.median(watts), criterion="power", min_rates=2)
    found = cb.solve_set(cb.InstanceSet(**network.arrays() | {"H": H}), scheme="fast")
    within = watts < np.median(watts)
    assert found.utility == pytest.approx(np.where(within, watts, np.nan), rel=1e-4, nan_ok=True)
    assert [status == "infeasible" for status in found.status] == (~within).tolist()


def test_an_answer_that_saves_power_by_missing_its_minimum_has_no_utility():
    instance = unicast(np.ones((1, 1, 1)), p_rrh=10, criterion="power", min_rates=2)
    result = cb.solve(instance, scheme=lambda _: cb.Solution([[[0]], [[1]]]), bound=True)
    assert (result.status, result.utility, result.power, result.gap) == ("violated", None, None, None)
    assert result.lower_bound == pytest.approx(3, rel=1e-4)


@pytest.mark.parametrize("scheme", ["fast", "joint", "search:effort=0.1"])
def test_energy_alone_takes_the_power_of_the_matched_beam(scheme):
    F = 0.1 * gaussian(np.random.default_rng(1), 1, 1, 4)
    instance = unicast(np.ones((1, 1, 4)), p_rrh=100, F=F, e_min=1e-3, criterion="power")
    needed = exact.required_input(instance.e_min, instance.harvester)[0]
    assert cb.solve(instance, scheme=scheme).utility == pytest.approx(needed / np.linalg.norm(F) ** 2, rel=2e-3)


@pytest.mark.parametrize(
    ("criterion", "seed"), [("efficiency", 12), ("efficiency", 35), ("proportional", 1), ("proportional", 29)]
)
def test_one_site_gets_the_optimum_of_the_dual_uplink(criterion, seed):
    instance = one_site(seed, criterion)
    optimum = exact.best_at_one_site(instance.arrays(), samples=4000, finished=3)
    for scheme in ("fast", "joint"):
        assert cb.solve(instance, "newton", scheme=scheme).utility == pytest.approx(optimum, rel=2e-3)
    assert cb.bound(instance).upper_bound >= optimum


@CRITERIA
def test_on_the_papers_model_each_beats_the_answer_for_the_wsr(criterion):
    plain = small()
    by_sum = cb.solve(plain, scheme="fast")
    instance = posed(plain, criterion, by_sum.audit.rates)
    most = instance.objective.merit(cb.bound(instance).value)
    assert merit(instance, by_sum.solution) < merit(instance, cb.solve(instance, scheme="fast").solution) <= most
    assert 0 < merit(instance, cb.solve(instance, "newton").solution) <= most
    assert cb.compare(instance, ["alg1-accel", "alg1", "newton", "ipm"], steps=2).agree


@pytest.mark.slow
@CRITERIA
@pytest.mark.parametrize("seed", range(12))
def test_no_solution_passes_a_bound_in_any_units(criterion, seed):
    plain = odd(seed)
    by_sum = cb.solve(plain, scheme="fast")
    if by_sum.audit is None or by_sum.audit.rates.max() < 2e-3:
        assert by_sum.status != "failed"
        return
    instance = posed(plain, criterion, by_sum.audit.rates)
    most = instance.objective.merit(cb.bound(instance).value)
    found = cb.solve(instance, scheme="fast")
    assert merit(instance, by_sum.solution) * (1 - 1e-3) <= merit(instance, found.solution) <= most
    by_joint = cb.solve(instance, "newton")
    assert by_joint.solution is None or merit(instance, by_joint.solution) <= most


@CRITERIA
def test_a_start_is_never_lost_and_an_estimate_is_scored_on_the_truth(criterion):
    instance = posed(small(wired=4.0), criterion, np.ones(3))
    start = cb.solve(instance, scheme="fast").solution
    assert merit(instance, cb.solve(instance, "newton", start=start).solution) >= merit(instance, start)
    estimated = replace(instance, H_true=0.9 * instance.H)
    result = cb.solve(estimated, scheme="fast", bound=True)
    assert result.utility == pytest.approx(cb.audit(estimated, cb.Solution(start.V)).utility)
    assert result.gap >= 0


@CRITERIA
def test_whatever_does_not_cover_one_declines_it_by_name(criterion):
    instance = unicast(np.eye(2)[:, None], p_rrh=10, min_rates=1, circuit_power=1, criterion=criterion)
    expected = cb.solve(instance, scheme="fast").utility
    for name, scheme in schemes().items():
        result = cb.solve(instance, scheme=name if name != "search" else "search:effort=0.1")
        if criterion in scheme.covers:
            assert result.utility == pytest.approx(expected, rel=2e-3), name
        else:
            assert result.status == "declined"
            assert f"the criterion {criterion}" in result.message


def starving(seed):
    """Each service has an RRH of its own that is of little use, and they share a third. A seed above 0 disturbs it."""
    H = np.array([[-2, 3, -3, -27, -47, 134], [-5, -7, 36, 79, -2, 48]])
    H = H + 1j * np.array([[3, -16, -32, -6, -50, 27], [4, 4, 35, 88, 35, 39]])
    G = np.array([[-68 - 66j, 23 - 47j], [1 + 102j, -54 + 49j], [48 - 40j, -43 - 98j]])
    rng = np.random.default_rng(seed)
    H, G = (each / 100 * (1 + 0.1 * bool(seed) * gaussian(rng, *each.shape)) for each in (H[:, None], G[..., None]))
    keys = {"weights": [2, 1.17], "allowed": [[1, 0, 1], [0, 1, 1]], "min_rates": [0, 0.04 if seed else 0.054]}
    keys |= {"G": G, "p_center": 1, "noise_fronthaul": 24}
    return cb.Instance(H=H, groups=[1, 1], p_rrh=0.5, noise_access=2.7, **keys)


def on_the_shared_rrh(instance):
    """The best of some splits of its power, with all the fronthaul its own."""
    beam = (instance.H[0, 0, 4:] / 1.5 + instance.H[1, 0, 4:]).conj()
    V, U = np.zeros((2, 6, 1), complex), np.zeros((3, 1, 1))
    U[2] = 1
    merits = []
    for share in np.linspace(0.02, 0.98, 49):
        V[:, 4:, 0] = np.sqrt([[share / 2], [(1 - share) / 2]]) * beam / np.linalg.norm(beam)
        merits.append(merit(instance, cb.Solution(V, U)))
    return max(merits)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_joint_finds_the_shared_rrh_from_any_start(seed):
    assert cb.solve(replace(starving(0), criterion="max-min"), seed=seed).utility >= 0.0177


@pytest.mark.parametrize("scheme", ["fast", "joint", "search:effort=0.1"])
@pytest.mark.parametrize("criterion", ["max-min", "proportional"])
def test_no_service_is_left_starved(scheme, criterion):
    for seed in range(3):
        instance = replace(starving(seed), criterion=criterion)
        by_hand = on_the_shared_rrh(instance)
        result = cb.solve(instance, "newton", scheme=scheme)
        assert result.status == "converged"
        assert result.utility >= 0.99 * by_hand > 0
