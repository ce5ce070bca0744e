import itertools
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
import scipy.io

import cranbench as cb
from tests.support import NAMES, ODD, OUTSIDE, gaussian, known, needs_outside, network_case, optima, small


@pytest.mark.slow
def test_delivered_wsr_on_the_stored_networks():
    results = {name: cb.solve(network_case(name)) for name in NAMES}
    assert all(result.audit.feasible for result in results.values())
    assert np.mean([result.wsr / known(name)["best_known_wsr"] for name, result in results.items()]) >= 0.75


@pytest.mark.parametrize("solver", ["alg1", "alg1-accel", "newton", "ipm", "alg2", "fp-ipm"])
def test_every_backend_drives_the_scheme(solver):
    instance = small()
    result = cb.solve(instance, solver, options={"selection_steps": 10, "finishing_steps": 20})
    assert result.status in ("converged", "iteration_limit")
    assert cb.audit(instance, result.solution).feasible
    finishing = [step for step in result.trace if step.stage == "finishing"]
    assert all(b.wsr >= a.wsr * (1 - 1e-3) for a, b in itertools.pairwise(finishing))
    assert result.wsr > 6 * result.trace[-len(finishing) - 10].wsr


def test_the_seed_decides_the_answer():
    first, again, other = (cb.solve(small(), seed=seed) for seed in (5, 5, 6))
    assert np.array_equal(first.solution.V, again.solution.V)
    assert first.wsr != other.wsr
    assert first.trace[-1].inner


@dataclass(frozen=True)
class Breaks(cb.Backend):
    name = "breaks"
    how: str = "raises"
    calls: list = field(default_factory=list, init=False)

    def solve(self, problem, request):
        self.calls.append(None)
        answer = cb.backend("newton").solve(problem, request)
        if len(self.calls) <= 33:
            return answer
        if self.how == "raises":
            raise RuntimeError("out of luck")
        if self.how == "interrupt":
            raise KeyboardInterrupt
        return replace(answer, point=replace(answer.point, V=answer.point.V * {"nan": np.nan, "lies": 30}[self.how]))


@pytest.mark.parametrize(
    ("how", "status"), [("raises", "failed"), ("nan", "failed"), ("lies", "failed"), ("interrupt", "time_limit")]
)
def test_a_broken_inner_solve_leaves_the_best_so_far(how, status):
    instance = network_case("n16-a")
    result = cb.solve(instance, Breaks(how))
    assert result.status == status
    assert cb.audit(instance, result.solution).feasible
    assert result.wsr == max(step.best_wsr or 0 for step in result.trace) > 30


def test_the_time_limit_keeps_a_feasible_solution():
    result = cb.solve(small(F=None, e_min=None), time_limit=1e-9)
    assert result.status == "time_limit"
    assert result.audit.feasible


@pytest.mark.parametrize("snr", [-20, 10, 60, 100])
@pytest.mark.parametrize("solver", ["alg1-accel", "newton"])
def test_one_user_reaches_the_closed_form(snr, solver):
    H = gaussian(np.random.default_rng(0), 1, 1, 4)
    fields = {"H": H, "groups": 1, "p_rrh": 1, "noise_access": 10 ** (-snr / 10), "rrh_antennas": 2}
    capacity = np.log2(1 + 10 ** (snr / 10) * (np.linalg.norm(H[..., :2]) + np.linalg.norm(H[..., 2:])) ** 2)
    assert cb.solve(cb.Instance(**fields, fronthaul_capacity=np.inf), solver).wsr == pytest.approx(capacity, rel=1e-3)
    limited = cb.Instance(**fields, fronthaul_capacity=2, weights=[0, 1])
    assert cb.solve(limited, solver).wsr == pytest.approx(min(capacity, 2), rel=1e-3)


def test_water_filling():
    gains = np.array([9.0, 1.0])
    instance = cb.Instance(
        H=np.diag(gains**0.5)[None], groups=1, p_rrh=2, noise_access=1, rrh_antennas=2, fronthaul_capacity=np.inf
    )
    level = (2 + np.sum(1 / gains)) / 2
    assert cb.solve(instance).wsr == pytest.approx(np.log2(level * gains).sum(), rel=1e-3)


@pytest.mark.parametrize("odd", ODD)
def test_odd_networks_solve(odd):
    instance = replace(small(), **ODD[odd](small()))
    result = cb.solve(instance)
    assert result.status == "converged"
    assert result.audit.feasible
    assert result.wsr > 3
    assert cb.compare(instance, ["alg1-accel", "newton", "ipm"], steps=2).agree


@pytest.mark.parametrize(
    "nothing", [{"H": np.zeros((3, 2, 8))}, {"weights": 0}, {"wired": 0}, {"allowed": 0, "e_min": 0}], ids=str
)
def test_networks_that_can_deliver_nothing(nothing):
    result = cb.solve(small(**nothing))
    assert result.status == "converged"
    assert result.audit.feasible
    assert result.wsr == 0


def test_units_and_the_scale_of_the_weights_do_not_matter():
    x = small()
    other = replace(
        x, H=x.H * 1e-6, noise_access=x.noise_access * 1e-12, p_center=x.p_center * 1e12, G=x.G * 1e-6, weights=1e-3
    )
    assert 1e3 * cb.solve(other, "newton").wsr == pytest.approx(cb.solve(x, "newton").wsr, rel=1e-3)


@needs_outside
def test_it_is_near_the_certified_optima_and_exceeds_none():
    """It is a local method, and ends at 0.61 of one of them."""
    shares = []
    for path, least, most in (each.values for each in optima()):
        result = cb.solve(cb.load_instance(path))
        assert result.audit.feasible
        assert result.wsr <= most
        shares.append(result.wsr / least)
    assert np.mean(shares) > 0.94
    assert np.median(shares) > 0.999


@needs_outside
@pytest.mark.parametrize(("snr", "published"), [(5, 2.0522), (15, 4.9469), (30, 9.8647)])
@pytest.mark.parametrize("scheme", ["joint:finishing_steps=20", "fast"])
@pytest.mark.slow
def test_published_multicast_rates(scheme, snr, published):
    fields = {"groups": [1, 1], "weights": [0, 1], "noise_access": 1, "rrh_antennas": 2, "fronthaul_capacity": np.inf}
    draws = scipy.io.loadmat(OUTSIDE / "luo-mao-channels.mat")["channel"].conj().T[:, :, None]
    mean = np.mean([cb.solve(cb.Instance(H=H, p_rrh=10 ** (snr / 10), **fields), scheme=scheme).wsr for H in draws])
    assert mean == pytest.approx(published, rel=0.005)


def test_a_hundred_antennas_at_one_site():
    # At this SNR, a link multiplier cut to exactly zero meets a curvature of 1e20.
    assert cb.solve(cb.generate("hall", rrhs=25, colocated=True, seed=4), seed=4).status == "converged"


@pytest.mark.parametrize("feasibility", ["alg2", "fp-ipm"])
def test_a_start_with_a_rate_target_is_reached(feasibility):
    options = {"target": 0.5, "selection_steps": 0, "finishing_steps": 0}
    trace = cb.solve(cb.generate(rrhs=16), feasibility=feasibility, options=options).trace
    shortfalls = [step.objective for step in trace]
    assert shortfalls[0] > 10
    assert shortfalls[-1] <= 1e-4
    assert shortfalls == sorted(shortfalls, reverse=True)
