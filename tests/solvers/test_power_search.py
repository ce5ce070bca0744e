"""The search over powers, against grids, closed forms, exact arithmetic and every other scheme."""

from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

import cranbench as cb
from cranbench.problems.network import Network
from cranbench.solvers.bounds import tree, upper
from cranbench.solvers.bounds.powers import KERNEL, Topology
from cranbench.solvers.common import kernels
from cranbench.solvers.schemes.fast import Fast
from tests.support import gaussian, unicast

GOALS = [
    {},
    {"min_rates": [0, 0.3, 0.1, 0.2]},
    {"criterion": "proportional"},
    {"criterion": "efficiency", "circuit_power": 0.1, "amplifier_efficiency": 0.4},
    {"criterion": "max-min"},
    {"criterion": "power", "min_rates": [0, 0.3, 0.1, 0.2]},
]


def links(H, **changes):
    return unicast(H, rrh_antennas=1, allowed=np.eye(len(H) + 1, len(H), -1, dtype=bool), **changes)


def drawn(seed):
    """Links, one site or several, of any SNR, weights and units."""
    rng = np.random.default_rng(seed)
    users, snr, unit = rng.integers(2, 7), 10 ** rng.uniform(-2, 7), 10.0 ** rng.choice([-12, 0, 9])
    antennas, rrhs = [(1, users), (rng.integers(1, 8), 1), (rng.integers(1, 3), 3)][seed % 3]
    H = gaussian(rng, users, 1, antennas * rrhs) * 10 ** rng.uniform(-1.5, 0, (users, 1, rrhs)).repeat(antennas, 2)
    if seed % 5 == 0:
        H = H[:1] + 10 ** rng.uniform(-4, 0) * H
    keys = {"weights": [0, *(unit * rng.choice([0.1, 1, 1, 3], users))], "noise_access": unit / snr}
    keys["p_rrh"] = unit * rng.uniform(0.5, 2, rrhs)
    return links(H, **keys) if seed % 3 == 0 else unicast(H, rrh_antennas=antennas, **keys)


def sinrs(instance, powers):
    """(grid, K) of links, or of one site's dual uplink."""
    H = instance.H[:, 0]
    if instance.n_rrhs > 1:
        own = powers * np.abs(H.diagonal()) ** 2
        return own / (1 + powers @ np.abs(H.T) ** 2 - own)
    covariance = np.eye(H.shape[1]) + np.einsum("ka,gk,kb->gab", H.conj(), powers, H)
    share = powers * np.einsum("ka,gab,kb->gk", H, np.linalg.inv(covariance), H.conj()).real
    return share / (1 - share)


def on_a_grid(instance):
    """The best merit of three powers, each in steps that are finer near 0."""
    powers = np.array(list(product(np.linspace(0, 1, 41) ** 2, repeat=3)))
    if instance.n_rrhs == 1:
        powers = powers / np.maximum(powers.sum(axis=1, keepdims=True), 1)
    rates = np.pad(np.log2(1 + sinrs(instance, powers)), ((0, 0), (1, 0)))
    feasible = (rates >= instance.min_rates).all(axis=1)
    rule = instance.objective
    return rule.merit(rule.value(rates, instance.weights, powers.sum(axis=1)))[feasible].max()


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("shape", ["links", "site"])
def test_each_criterion_agrees_with_a_grid(shape, goal):
    for seed in range(3):
        H = 3 * gaussian(np.random.default_rng(seed), 3, 1, 3)
        keys = goal | {"weights": [0, 1, 2, 0.7]}
        instance = links(H + 3 * np.eye(3)[:, None], **keys) if shape == "links" else unicast(H[..., :2], **keys)
        result, grid, rule = cb.solve(instance, "brb:gap=0.002"), on_a_grid(instance), instance.objective
        assert result.status == "optimal"
        assert rule.merit(getattr(result, rule.bound_name())) >= grid
        assert rule.merit(result.utility) >= grid / 1.002


@pytest.mark.parametrize("goal", GOALS[:4])
@pytest.mark.parametrize("shape", ["links", "site"])
def test_it_finds_the_optimum_without_a_start(monkeypatch, shape, goal):
    monkeypatch.setattr(Fast, "points", lambda *_: iter(()))
    H = 5 * gaussian(np.random.default_rng(7), 3, 1, 3)
    instance = links(H + 5 * np.eye(3)[:, None], **goal) if shape == "links" else unicast(H[..., :2], **goal)
    result = cb.solve(instance, "brb")
    assert result.status == "optimal"
    assert result.upper_bound >= on_a_grid(instance)


def holds_every_scheme(seed):
    instance = drawn(seed)
    proved, quick = cb.solve(instance, "brb", time_limit=0.2), cb.bound(instance)
    for scheme in ("fast", "wmmse:max_steps=100", "fp:max_steps=100", "rzf", "mrt", "zf", "mmse", "greedy-zf"):
        assert (cb.solve(instance, scheme=scheme).wsr or 0) <= proved.upper_bound, (seed, scheme)
    assert proved.wsr <= quick.upper_bound, seed
    if seed % 3 < 2:
        assert proved.status == "optimal", seed


def test_the_brackets_hold_every_scheme():
    for seed in range(20):
        holds_every_scheme(seed)


@pytest.mark.slow
def test_they_do_so_on_a_thousand_networks():
    """Those of several cooperating RRHs take the whole time limit, so there are fewer of them."""
    seeds = [seed for seed in range(20, 2000) if seed % 3 < 2 or seed % 10 == 0]
    for seed in seeds[:1000]:
        holds_every_scheme(seed)


@pytest.mark.parametrize("seed", range(30))
def test_no_box_is_cut_off_that_holds_a_better_point(seed):
    """The search is told of a utility just below a known point's, and must not close before it finds as much."""
    instance = drawn(3 * seed + seed % 2)
    reached, network = cb.solve(instance, "brb:gap=0.001").wsr, Network.of(instance)
    topology = Topology.of(instance)
    search = topology.search(network, 1.0)
    search.load(search.channels(topology.channel(network.H[None], network.antennas))[0], reached / 1.0021)
    boxes = tree.Tree(search, 0.002)
    while not boxes.finished:
        boxes.advance(bool)
        assert boxes.bound >= reached


def exact_interference(H, powers, k):
    """For a real channel, by Gaussian elimination on fractions."""
    H, powers = np.vectorize(Fraction)(H), np.vectorize(Fraction)(powers * (np.arange(len(H)) != k))
    system = np.hstack([np.eye(H.shape[1], dtype=object) + H.T * powers @ H, H[k][:, None]])
    for i in range(len(system)):
        system[i] /= system[i, i]
        for row in range(len(system)):
            if row != i:
                system[row] -= system[row, i] * system[i]
    return 1 / (H[k] @ system[:, -1])


@pytest.mark.parametrize("snr_db", [0, 40, 70, 95])
def test_the_linear_model_stays_below_the_exact_interference(snr_db):
    import numba

    from cranbench.solvers.bounds.powers.interference import linearise

    kernels.load(KERNEL)
    rng, run = np.random.default_rng(snr_db), numba.njit(lambda *arguments: linearise(*arguments))
    for _ in range(8):
        H = 10 ** (snr_db / 20) * (rng.normal(size=3) + 10 ** rng.uniform(-5, 0) * rng.normal(size=(4, 3)))
        instance = unicast(H[:, None])
        search = Topology.of(instance).search(Network.of(instance), 1.0)
        search.load(*search.channels(H[None] + 0j))
        low = rng.random(4) ** 4 / 8
        high = low + rng.random(4) * 10 ** rng.uniform(-9, -1)
        run(search.channel.gains, True, search.channel.safety, low, high, search.work)
        for point in (low, high, np.where(rng.random(4) < 0.5, low, high)):
            model = search.work.base + search.work.slopes @ (point - low)
            exact = np.array([float(exact_interference(H, point, k)) for k in range(4)])
            assert np.all(model <= exact)
            assert point is not low or np.all(model >= 0.95 * exact)


def test_the_bound_covers_the_power_that_the_audit_forgives():
    instance = unicast(1e-3 * np.eye(2)[:, None])
    proved = cb.solve(instance, "brb:gap=1e-5", time_limit=5)
    forgiven = cb.audit(instance, cb.Solution(proved.solution.V * np.sqrt(1 + 0.99e-6)))
    assert forgiven.feasible
    assert forgiven.wsr <= proved.upper_bound


@pytest.mark.parametrize("seconds", [1e-6, 0.05])
def test_at_a_time_limit_it_returns_a_bracket(seconds):
    instance = unicast(3 * gaussian(np.random.default_rng(0), 20, 1, 20))
    result = cb.solve(instance, "brb", time_limit=seconds)
    assert result.status == "time_limit"
    assert cb.solve(instance, scheme="fast").wsr <= result.upper_bound < 1.3 * result.wsr


def test_a_full_tree_goes_on_depth_first(monkeypatch):
    instance = unicast(3 * gaussian(np.random.default_rng(1), 8, 1, 8))
    usual = cb.solve(instance, "brb")
    monkeypatch.setattr(tree, "MAX_BYTES", 1000)
    cramped = cb.solve(instance, "brb")
    assert cramped.status == usual.status == "optimal"
    assert cramped.wsr == pytest.approx(usual.wsr, rel=0.01)


def test_minimum_rates_beyond_reach_are_proved_so():
    """With equal gains, each of two links can get an SINR of just under 1."""
    instance = links(np.full((2, 1, 2), 30.0), min_rates=[0, 0.99, 0.99])
    assert cb.solve(instance, "brb").status == "optimal"
    assert cb.solve(replace(instance, min_rates=[0, 1, 1]), "brb").status == "infeasible"


@pytest.mark.parametrize("shape", ["links", "site"])
def test_a_batch_gives_what_each_draw_gives_alone(shape):
    H = 5 * gaussian(np.random.default_rng(2), 12, 6, 1, 6)
    H[3], H[4], H[5, 0] = 0, 1e6 * H[4], 0
    first = links(H[0]) if shape == "links" else unicast(H[0])
    draws = cb.InstanceSet(**first.arrays() | {"H": H})
    together = cb.solve_set(draws, "brb", time_limit=0.5)
    for draw in (0, 1, 2, 3, 5, 6):
        alone = cb.solve(draws[draw], "brb")
        assert together.status[draw] == alone.status == "optimal"
        assert together.wsr[draw] == pytest.approx(alone.wsr, rel=1e-6)
        assert together.bound[draw] == pytest.approx(alone.upper_bound, rel=1e-6)
    assert np.all(together.wsr <= together.bound)


def test_nothing_is_proved_about_true_channels():
    H = 5 * gaussian(np.random.default_rng(2), 2, 3, 1, 3)
    result = cb.solve_set(cb.InstanceSet(**unicast(H[0]).arrays() | {"H": H, "H_true": 1.1 * H}), "brb")
    assert result.status == ["converged"] * 2
    assert np.isnan(result.bound).all()


@pytest.mark.parametrize(("rrhs", "antennas"), [(1, 6), (3, 2), (6, 1)])
def test_the_short_search_tightens_the_bound(rrhs, antennas):
    instance = unicast(3 * gaussian(np.random.default_rng(3), 6, 1, 6), rrh_antennas=antennas)
    proved, found = cb.bound(instance), cb.solve(instance, scheme="fast").wsr
    assert proved.argument == "branch-reduce-bound"
    assert found <= proved.upper_bound <= 1.01 * found
    assert upper.by_multipliers(Network.of(instance))[0] > 1.1 * found


def test_what_only_the_search_over_powers_covers_is_declined_elsewhere():
    result = cb.solve(cb.generate("small", criterion="proportional"), "brb")
    assert result.status == "declined"
    assert "does not cover the criterion proportional" in result.message
