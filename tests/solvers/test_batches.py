import pickle
import time

import numpy as np
import pytest

import cranbench as cb
from cranbench.problems import sets
from cranbench.solvers import solve
from tests.problems.test_sets import redrawn
from tests.support import ROOT, gaussian, needs_octave, small, unicast

SCHEMES = ["rzf", "mrt", "zf", "mmse", "greedy-zf", "wmmse", "fp", "fast"]


def any_classic(seed, draws=5):
    """Its shape, clusters, weights, noise and SNR all vary."""
    rng = np.random.default_rng(seed)
    users, rx_antennas, rrhs, antennas = rng.integers(1, [6, 3, 4, 5])
    allowed = [
        np.ones((users + 1, rrhs)),
        np.eye(rrhs)[np.arange(users + 1) % rrhs],
        rng.random((users + 1, rrhs)) < 0.7,
    ]
    network = unicast(
        10 ** rng.uniform(-1, 0, (users, 1, rrhs * antennas)) * np.ones((rx_antennas, 1)),
        groups=1 + rng.permutation(users),
        weights=[0, *rng.choice([0, 1, 1, 1, 3], users)],
        allowed=allowed[seed % 3],
        rrh_antennas=antennas,
        streams_access=rng.integers(1, min(rx_antennas, rrhs * antennas) + 1),
        p_rrh=10.0 ** rng.choice([0, 1, 3, 6]) * rng.uniform(0.5, 2, rrhs),
        noise_access=rng.uniform(0.5, 2, users),
    )
    return redrawn(network, draws, seed)


def assert_as_alone(instances, scheme):
    together = cb.solve_set(instances, scheme=scheme)
    for draw, instance in enumerate(instances):
        alone, found = cb.solve(instance, scheme=scheme), together.result(draw)
        assert (found.status, found.message) == (alone.status, alone.message)
        assert found.wsr == (alone.wsr and pytest.approx(alone.wsr, rel=1e-8))
    return together


@pytest.mark.parametrize("seed", range(18))
def test_each_draw_gets_what_it_gets_alone(seed):
    for scheme in [*SCHEMES[:2], "wmmse:max_steps=60", "fp:max_steps=45", "fast"]:
        assert_as_alone(any_classic(seed, 3), scheme)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_awkward_draws_disturb_no_other(scheme, monkeypatch):
    monkeypatch.setattr(sets, "BATCH_DRAWS", 4)
    H = gaussian(np.random.default_rng(0), 7, 3, 2, 6)
    H[1], H[2, 0], H[3, 1], H[5] = 0, H[2, 1], 0, 1e8 * H[5, :1]
    instances = cb.InstanceSet(**unicast(H[0], p_rrh=10).arrays() | {"H": H})
    together = assert_as_alone(instances, scheme)
    H[0] *= 1e12
    refused = cb.solve_set(instances.replace(H=H), scheme=scheme)
    assert refused.status[0] == "refused"
    assert refused.wsr[1:] == pytest.approx(together.wsr[1:], nan_ok=True)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_orthogonal_users_get_the_closed_form_without_python_for_each_draw(scheme, monkeypatch):
    monkeypatch.setattr(solve, "_alone", None)
    gains = np.linspace(1, 3, 500)
    H = gains[:, None, None, None] * np.eye(2)[:, None]
    found = cb.solve_set(cb.InstanceSet(**unicast(H[0], p_rrh=6).arrays() | {"H": H}), scheme=scheme)
    assert found.wsr == pytest.approx(2 * np.log2(1 + 3 * gains**2))
    assert len(set(found.seconds)) == 1
    assert pickle.loads(pickle.dumps(found)).status == ["converged"] * 500


def test_other_networks_are_solved_one_by_one_or_declined():
    instances = redrawn(small(e_min=1e-5), 2)
    assert assert_as_alone(instances, "fast").U.shape == (2, 4, 5, 2)
    assert assert_as_alone(instances, "wmmse").status == ["declined"] * 2


def test_a_time_limit_is_for_each_draw():
    def solve_batch(instances, time_limit):
        time.sleep(0.1)
        limits.append(time_limit)
        return np.zeros((len(instances), 17, 16))

    limits, instances = [], cb.generate_set("loaded", draws=100)
    assert set(cb.solve_set(instances, scheme=solve_batch, time_limit=1).status) == {"converged"}
    late = cb.solve_set(instances, scheme=solve_batch, time_limit=1e-4)
    assert limits == pytest.approx([100, 0.01])
    assert set(late.status) == {"time_limit"}
    assert late.seconds.sum() >= 0.1
    hurried = cb.solve_set(instances, scheme="wmmse", time_limit=1e-9)
    assert set(hurried.status) == {"time_limit"}
    assert hurried.wsr.min() > 0
    assert set(hurried.iterations) == {1}


@pytest.mark.parametrize(
    ("answer", "status", "words"),
    [
        (lambda V: V[:2], "failed", "has shape (2, 2, 3, 1); these draws need (draws, G+1, NM, d_a) = (4, 2, 3, 1)"),
        (lambda V: None, "failed", "cannot be scored"),
        (lambda V: 1 / 0, "failed", "ZeroDivisionError"),
        (lambda V: 2 * V, "violated", "rrh_power by 300%"),
        (lambda V: (V.astype(np.complex64), None), "converged", ""),
    ],
)
def test_what_a_batch_method_may_hand_in(answer, status, words):
    def mine(instances: cb.InstanceSet):
        return answer(np.tile(np.outer([0, 1], np.ones(3) / 3**0.5)[..., None], (len(instances), 1, 1, 1)))

    found = cb.solve_set(
        cb.InstanceSet(**unicast(np.ones((1, 1, 3))).arrays() | {"H": np.ones((4, 1, 1, 3))}), scheme=mine
    )
    assert found.status == [status] * 4
    assert words in found.message[3]
    assert found.wsr == pytest.approx([{"converged": 2, "violated": 0}.get(status, np.nan)] * 4, nan_ok=True)


def test_a_batch_method_cannot_reach_the_audit():
    def solve_batch(instances):
        instances.H.base[...] *= 100
        return np.ones((len(instances), 2, 1)) * [[0], [1]]

    instances = cb.InstanceSet(**unicast(np.ones((1, 1, 1))).arrays() | {"H": np.ones((2, 1, 1, 1))})
    assert cb.solve_set(instances, scheme=solve_batch).wsr == pytest.approx([1, 1])


def test_a_draw_without_a_solution_is_proved_so_as_it_is_alone():
    def solve_batch(instances):
        return np.zeros((len(instances), 3, 8, 2))

    instances = redrawn(small(wired=np.inf, e_min=1e-5), 2)
    found = assert_as_alone(instances.replace(F=instances.F * [[[[1]]], [[[1e-6]]]]), solve_batch)
    assert found.status == ["violated", "infeasible"]


@pytest.mark.parametrize("name", ["my_batch_method.py", pytest.param("my_batch_method.m", marks=needs_octave)])
def test_the_examples(cli, name):
    H = np.arange(1.0, 4)[:, None, None, None] * np.array([[1j, 0], [0, 1]])[:, None]
    instances = cb.InstanceSet(**unicast(H[0], p_rrh=6, groups=[2, 1]).arrays() | {"H": H})
    assert cb.solve_set(instances, scheme=ROOT / "examples" / name).wsr == pytest.approx(2 * np.log2([4, 13, 28]))
    assert cli("conform", ROOT / "examples" / name).code == 0
