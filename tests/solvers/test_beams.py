"""The compiled parts of `fast`, against the audit, finite differences and SciPy."""

import numba
import numpy as np
import pytest
import scipy.optimize

import cranbench as cb
from cranbench.problems.audit import LN2
from cranbench.problems.network import Network, Point
from cranbench.solvers.common import kernels
from cranbench.solvers.schemes.fast.warmup import ANNEAL, DESIGN, UNICAST
from cranbench.solvers.schemes.unicast import Unicast
from tests.support import gaussian, small, unicast

kernels.load(UNICAST, DESIGN, ANNEAL)

from cranbench.solvers.schemes.fast.beams.design import Design  # noqa: E402
from cranbench.solvers.schemes.fast.beams.lagrangian import maximise  # noqa: E402
from cranbench.solvers.schemes.fast.beams.packing import pack_above, table_for  # noqa: E402
from cranbench.solvers.schemes.fast.choice import Choice  # noqa: E402
from cranbench.solvers.schemes.fast.choices.proposals import Proposals  # noqa: E402
from cranbench.solvers.schemes.fast.classic import design as classic  # noqa: E402


def random_design(seed, **goal):
    """Random clusters and streams, with wireless or wired fronthaul and the broadcast muted or not."""
    rng = np.random.default_rng(seed)
    network = Network.of(small(seed, ius=4, wired=None if seed % 2 else [3, 5, np.inf, 4], weights=[2, 1, 3], **goal))
    clusters = (rng.random((3, 4)) < 0.6) | np.eye(3, 4, dtype=bool)
    return Design(network, Choice(clusters, rng.integers(1, 3, 3), rng.integers(1, 3, 4), seed % 4 < 2), rng), rng


def slope_along(value, x, direction):
    return (value(x + 1e-6 * direction) - value(x - 1e-6 * direction)) / 2e-6


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("goal", [{}, {"min_rates": [0, 1, 0]}, {"min_rates": [0, 0.1, 0], "criterion": "max-min"}])
def test_the_lagrangian_has_the_gradient_of_its_values(seed, goal):
    design, rng = random_design(seed, **goal)
    design.data.multipliers[design.data.penalties > 0] += 1
    design.layout.access.costs[:] = rng.random(len(design.layout.access.costs))
    x, direction = design.x + 0.1 * rng.normal(size=len(design.x)), rng.normal(size=len(design.x))
    expected = slope_along(lambda x: maximise(design.data, x, design.memory, 0, 0.0), x, direction)
    maximise(design.data, x, design.memory, 0, 0.0)
    assert design.memory.vectors[2] @ direction == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_by_max_min_the_first_penalties_suit_the_rates_of_the_start(seed):
    """Penalties never fall, so ones made for rates of 0 would slow every round."""
    network = Network.of(small(seed, wired=np.inf, weights=[0, 1, 1], criterion="max-min", F=None, e_min=None))
    design = Design(network, Choice.everything(network, muted=True), np.random.default_rng(seed))
    rates = np.minimum(design.service_rates()[design.layout.group], 1.0)
    assert rates.min() > 0.05
    assert np.all(design.data.penalties[design.groups] <= 5 / rates)


@pytest.mark.parametrize("seed", range(8))
def test_a_design_delivers_what_it_believes(seed):
    design, _ = random_design(seed)
    for _ in range(25):
        design.advance(1e-4)
    scored = cb.audit(design.network.instance, design.network.unscale(design.point()))
    # The downlink decodes an RRH's streams jointly, and the audit may find a use for a muted broadcast.
    assert scored.feasible
    assert design.value / LN2 * (1 - 1e-9) <= scored.wsr
    assert design.choice.muted or scored.wsr == pytest.approx(design.value / LN2, rel=0.02)


@pytest.mark.parametrize(("users", "rx_antennas", "streams"), [(3, 1, 1), (3, 3, 2), (12, 2, 1), (9, 2, 2)])
@pytest.mark.parametrize("cells", [False, True])
def test_the_downlink_has_the_rates_and_the_power_of_its_uplink(users, rx_antennas, streams, cells):
    """Twelve streams or more are solved on the antennas' side."""
    rng = np.random.default_rng(users)
    allowed = np.eye(2)[np.arange(users + 1) % 2] if cells else 1
    instance = unicast(
        3 * gaussian(rng, users, rx_antennas, 4), rrh_antennas=2, allowed=allowed, streams_access=streams
    )
    down = Unicast.of(Network.of(instance))
    start = classic.Start(gaussian(rng, 1, users, streams, rx_antennas))
    design = classic.UnicastDesign(down, classic.Options(), classic.USUAL._replace(steps=0, adaptive=False), start)
    design.objective.weights[:] = rng.random(users)
    link, draws, prices = design.objective.link, design.draws, np.array([0.3, 0.7])

    def value_at(x):
        draws.progress[:] = 0
        draws.progress["dim"] = draws.progress["rounds"] = 1
        draws.prices[0] = [prices, [0, 0], [0, 0], [1, 1]]
        classic.advance(design.objective, draws._replace(x=x[None]), 1, 0.0)
        return draws.progress["value"][0]

    direction = rng.normal(size=draws.x.shape[1])
    expected = slope_along(value_at, draws.x[0], direction)
    value_at(draws.x[0])
    assert draws.memory.vectors[0, 2] @ direction == pytest.approx(expected, rel=1e-5)
    powers = draws.prices[:, 3]
    point = down.point(down.scaled(draws.beams, np.sqrt(np.maximum(powers, 1 if cells else powers.max()))))
    assert prices @ down.network.block_powers(point.V).sum(axis=0) == pytest.approx(1)
    rates = LN2 * cb.audit(instance, down.network.unscale(Point(point.V))).air_rates[1:][design.order]
    assert np.all(rates >= link.rates - 1e-10)
    assert rx_antennas > 1 or rates == pytest.approx(link.rates)


@numba.njit
def compiled_pack(floors, weights, most, rows, limits, rates, spare, table):
    return pack_above(floors, weights, most, rows, limits, rates, spare, table)


@pytest.mark.parametrize("seed", range(30))
def test_the_simplex_agrees_with_highs(seed):
    rng = np.random.default_rng(seed)
    width, height = rng.integers(1, 9), rng.integers(0, 12)
    weights, most = rng.choice([0, 1, 1, 2.5], width), rng.choice([0, 3, 3, 7.0], width)
    rows, limits = 1.0 * (rng.random((height, width)) < 0.5), rng.choice([0, 3, 6, 8.0], height)
    best = scipy.optimize.linprog(-weights, rows, limits, bounds=np.column_stack([0 * most, most]))
    rates, spare = np.empty(width), np.empty((3, width + height))
    value = compiled_pack(np.zeros(width), weights, most, rows, limits, rates, spare, table_for(width, height))
    assert value == pytest.approx(-best.fun) == weights @ rates
    assert np.all(rows @ rates <= limits + 1e-12)
    assert np.all(rates <= most + 1e-12)


def test_the_estimate_gives_the_last_stream_to_the_heavier_load():
    """Each RRH hears one IU, and the first IU is 60 dB the stronger."""
    H = np.zeros((2, 2, 4))
    H[0, :, :2], H[1, :, 2:] = 1e4 * np.eye(2), 10 * np.eye(2)
    G = 100 * gaussian(np.random.default_rng(0), 2, 2, 3)
    fields = {"p_rrh": 1, "noise_access": 1, "p_center": 1, "noise_fronthaul": 1}
    network = Network.of(cb.Instance(H=H, groups=[1, 2], weights=[0, 1, 1], G=G, **fields))
    choice = Proposals(network, np.random.default_rng(0)).annealed(600)[0]
    assert choice.clusters[1:].tolist() == [[True, False], [False, True]]
    assert choice.fronthaul_streams.tolist() == [2, 1]
