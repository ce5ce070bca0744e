"""Whom `fast` serves on classic networks, and in how many streams, against closed forms and `wmmse`."""

from itertools import product

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.suite import closed_forms, origins
from cranbench.problems.audit import LN2
from cranbench.problems.network import Network
from cranbench.solvers.common import kernels
from cranbench.solvers.schemes.fast import classic
from cranbench.solvers.schemes.fast.classic.options import Options
from cranbench.solvers.schemes.fast.warmup import UNICAST
from cranbench.solvers.schemes.unicast import Unicast
from tests.benchmarks.yardsticks import kinds
from tests.support import gaussian, unicast


def fast(instance):
    return cb.solve(instance, scheme="fast").wsr


def links(seed, count=3, antennas=2, snr_db=40):
    return origins.links(np.random.default_rng(seed), count=count, antennas=antennas, snr_db=snr_db)


def close(seed, ius=6):
    return origins.close(np.random.default_rng(seed), antennas=6, ius=ius, degrees=25, snr_db=25)


def as_set(instances):
    return cb.InstanceSet(**instances[0].arrays() | {"H": np.array([each.H for each in instances])})


def first_stage(instance):
    kernels.load(UNICAST)
    return classic.sum_rate(Unicast.of(Network.of(instance)), Options(), 1e-6, bool).progress[0]


def test_of_three_ius_close_in_angle_the_outer_two_are_served():
    H = np.exp(1j * np.outer([0, 1, 2], np.arange(4)) * np.pi / 9) * [[1], [1], [0.3]]
    result = cb.solve(unicast(H[:, None], p_rrh=1000, weights=[0, 0.2, 0.3, 0.5]), scheme="fast")
    assert result.wsr == pytest.approx(5.3057, abs=1e-4)
    assert result.audit.rates[2] < 1e-2


def test_close_ius_get_what_the_best_of_all_sets_gets_by_zero_forcing():
    instances = [close(seed) for seed in range(30)]
    shares = np.array([fast(each) / cb.audit(each, closed_forms.zero_forcing(each)).wsr for each in instances])
    assert shares.min() >= 0.9999


@pytest.mark.parametrize("seed", range(20))
def test_it_is_never_below_one_single_antenna_iu_alone(seed):
    rng = np.random.default_rng(seed)
    H = (gaussian(rng, 1, 1, 4) + 10 ** rng.uniform(-3, 0) * gaussian(rng, 5, 1, 4)) * 10 ** rng.uniform(
        -1, 2, (5, 1, 1)
    )
    weights = 10 ** rng.uniform(-1, 1, 5)
    alone = (weights * np.log2(1 + np.linalg.norm(H, axis=(1, 2)) ** 2)).max()
    assert fast(unicast(H, weights=[0, *weights])) >= 0.999 * alone


@pytest.mark.parametrize("seed", range(5))
def test_a_heavy_iu_may_take_every_stream(seed):
    H = 1e3 * gaussian(np.random.default_rng(seed), 3, 2, 2)
    equal_powers = np.linalg.slogdet(np.eye(2) + H[0] @ H[0].conj().T / 2)[1] / LN2
    assert fast(unicast(H, weights=[0, 1, 0.1, 0.1])) >= 0.999 * equal_powers


@pytest.mark.parametrize("snr_db", [40, 70])
def test_three_links_align_their_interference(snr_db):
    instances = [links(seed, snr_db=snr_db) for seed in range(15)]
    aligned = sum(cb.audit(each, closed_forms.alignment(each)).wsr for each in instances)
    assert sum(map(fast, instances)) >= 0.999 * aligned


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_search_finds_the_better_alignment(seed):
    instance = links(seed, snr_db=60)
    found = cb.solve(instance, "newton", scheme="search:effort=0.3").wsr
    assert found >= (1 - 1e-4) * cb.audit(instance, closed_forms.alignment(instance)).wsr


@pytest.mark.parametrize("shape", [(3, 2, -5), (3, 2, 5), (5, 1, 0), (10, 1, 10), (4, 3, 15)])
def test_links_are_not_below_wmmse_at_a_low_snr(shape):
    """There, prices that lag behind the steps would give all the power to one link."""
    draws = as_set([links(seed, *shape) for seed in range(15)])
    ours, theirs = (cb.solve_set(draws, scheme=scheme).wsr.mean() for scheme in ("fast", "wmmse"))
    assert ours >= (1 - 1e-4) * theirs


@pytest.mark.parametrize("snr_db", [0, 30])
def test_the_trials_of_one_draw_do_not_depend_on_the_others(snr_db):
    instances = [links(seed, snr_db=snr_db) for seed in range(6)]
    assert cb.solve_set(as_set(instances), scheme="fast").wsr == pytest.approx(list(map(fast, instances)), rel=1e-9)


@pytest.mark.parametrize("name", ["street", "sight", "near-far", "pairs"])
def test_it_is_near_the_proved_optimum(name):
    instances = [cb.Instance(**kinds.kind(name, seed)) for seed in (9000, 9001, 9004, 9005, 9006, 9009)]
    for instance in instances:
        proved = cb.solve(instance, scheme="brb:gap=0.003")
        assert proved.status == "optimal"
        assert fast(instance) >= 0.995 * proved.upper_bound


@pytest.mark.parametrize("name", ["street", "sight", "near-far"])
def test_it_is_never_below_greedy_zero_forcing(name):
    for seed in range(20):
        case = kinds.kind(name, seed)
        assert fast(cb.Instance(**case)) >= kinds.greedy_zero_forcing(case["H"][:, 0], case["p_rrh"]) * (1 - 1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_links_get_what_the_best_of_all_sets_gets_at_full_power(seed):
    rng = np.random.default_rng(seed)
    gains, weights = 100 * rng.exponential(size=(9, 9)), rng.uniform(0.5, 2, 9)
    on = np.array(list(product([0, 1], repeat=9)))
    own = on * gains.diagonal()
    best = (np.log2(1 + own / (1 + on @ gains.T - own)) @ weights).max()
    order = rng.permutation(9)
    allowed = np.eye(10, 9, -1, dtype=bool)[:, order]
    instance = unicast(np.sqrt(gains)[:, None, order], weights=[0, *weights], allowed=allowed, rrh_antennas=1)
    assert fast(instance) >= best * (1 - 1e-5)


@pytest.mark.parametrize("option", ["first_picks=0", "few_ius=-1", "dormant=-1", "crowded=0", "snr_step=1"])
def test_a_bad_option_is_named(option):
    with pytest.raises(cb.InputError, match=option.split("=")[0]):
        cb.solve(links(0), scheme=f"fast:{option}")


def test_the_aligning_starts_are_what_aligns():
    instances = as_set([links(seed) for seed in range(10)])
    means = [cb.solve_set(instances, scheme=name).wsr.mean() for name in ("fast", "fast:aligning_starts=0")]
    assert means[0] > 1.15 * means[1]


def test_the_streams_in_use_are_counted():
    H = 1e3 * gaussian(np.random.default_rng(1), 4, 2, 3)
    assert first_stage(unicast(H))["live"] == pytest.approx(3, abs=1e-3)
