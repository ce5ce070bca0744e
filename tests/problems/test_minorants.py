import numpy as np
import pytest

from cranbench.problems import rates
from cranbench.problems.minorants import AccessModel, EnergyModel, FronthaulModel
from cranbench.problems.network import Network
from tests.support import gaussian, small


def model_and_truth(kind, seed, curvature=None):
    network = Network.of(small(seed, streams_access=1 + seed % 2, streams_fronthaul=1 + seed // 2 % 2))
    point = network.random_point(np.random.default_rng(seed))
    if kind == "energy":
        return EnergyModel.at(network, point.V), network.rf_powers, point.V
    if kind == "fronthaul":
        return FronthaulModel.at(network.G, point.U, curvature), network.fronthaul_rates, point.U
    user, service = rates.link_table(network.groups)

    def truth(V):
        return rates.access_links(rates.received(network.H, V)[user], service).rate

    return AccessModel.at(network, point.V, np.ones(3, bool), curvature), truth, point.V


KINDS = pytest.mark.parametrize("kind", ["access", "fronthaul", "energy"])


@KINDS
@pytest.mark.parametrize("curvature", [None, 2.0])
@pytest.mark.parametrize("seed", range(4))
def test_model_touches_with_the_same_gradient(kind, seed, curvature):
    model, truth, origin = model_and_truth(kind, seed, curvature)
    assert model(origin) == pytest.approx(truth(origin), rel=1e-12)
    rng = np.random.default_rng(seed)
    for _ in range(5):
        step = 1e-6 * gaussian(rng, *origin.shape)
        slopes = [(f(origin + step) - f(origin - step)) / 2e-6 for f in (model, truth)]
        assert slopes[0] == pytest.approx(slopes[1], rel=1e-5, abs=1e-6)


@KINDS
@pytest.mark.parametrize("seed", range(4))
def test_model_lies_below(kind, seed):
    model, truth, origin = model_and_truth(kind, seed)
    rng = np.random.default_rng(seed)
    for distance in np.geomspace(1e-3, 10, 30):
        point = origin + distance * gaussian(rng, *origin.shape)
        assert np.all(model(point) < truth(point))
