"""Sets with set-ups: their keys, files, slices and budgets."""

import pickle

import numpy as np
import pytest

import cranbench as cb
from cranbench.problems import formats, sets
from cranbench.problems.notices import InputWarning
from tests.support import gaussian, small, unicast

LINK = {"groups": [1], "weights": [0, 1], "p_rrh": 1, "noise_access": 1, "rrh_antennas": 1}
LINK["fronthaul_capacity"] = np.inf


def link(gains, **keys):
    """One IU and one antenna."""
    return cb.InstanceSet(H=np.sqrt(np.reshape(gains, (-1, 1, 1, 1))), **LINK | keys)


def sending(watts):
    return np.sqrt(np.outer(watts, [0, 1]))[:, :, None, None]


@pytest.fixture
def varied():
    allowed = np.ones((3, 3, 2), bool)
    allowed[2, 1, 0] = False
    network = unicast(np.ones((2, 1, 2)), rrh_antennas=1).arrays()
    own = {"H": gaussian(np.random.default_rng(0), 12, 2, 1, 2), "weights": [[0, 1, 1], [0, 1, 1], [0, 2, 3]]}
    return cb.InstanceSet(**network | own, setups=3, budget="average").replace(allowed=allowed)


def test_an_average_budget_holds_over_each_setup_alone():
    instances = link(np.ones(4), setups=2, budget="average")
    with pytest.warns(InputWarning, match="2 of 4 draws break rrh_power by up to 10%"):
        scored = cb.audit_set(instances, sending([1.5, 0.5, 2.0, 0.2]))
    assert scored.violation == pytest.approx([0, 0, 0.1, 0.1])
    assert scored.power == pytest.approx([1.5, 0.5, 2.0, 0.2])
    with pytest.warns(InputWarning):
        each = cb.audit_set(instances.replace(budget="each"), sending([1.5, 0.5, 2.0, 0.2]))
    assert each.feasible.tolist() == [False, True, False, True]


def test_the_centres_power_is_averaged_too():
    instance = small(e_min=0)
    drawn = {key: np.stack([values] * 2) for key, values in instance.arrays().items() if key in sets.DRAWN}
    instances = cb.InstanceSet(**instance.arrays() | drawn, setups=1, budget="average")
    U = np.ones((2, 4, 5, 2)) * np.sqrt(np.array([7.0, 1.0]) / 40)[:, None, None, None]
    assert cb.audit_set(instances, np.zeros((2, 3, 8, 2)), U).feasible.all()


def test_a_draw_that_is_no_number_fails_alone():
    with pytest.warns(InputWarning):
        scored = cb.audit_set(link(np.ones(3), setups=1, budget="average"), sending([1.5, np.nan, 1.5]))
    assert scored.feasible.tolist() == [True, False, True]


def test_a_method_of_single_draws_may_fill_water():
    def water_filling(instance):
        return cb.Solution(sending([1.625 - 1 / instance.H[0, 0, 0].real ** 2])[0])

    instances = link([4, 1], setups=1, budget="average")
    found = cb.solve_set(instances, scheme=water_filling)
    assert found.status == ["converged"] * 2
    assert found.wsr == pytest.approx(np.log2([6.5, 1.625]))
    assert np.all(found.wsr <= cb.bound(instances).upper_bound)
    # It beats the optimum of each draw's own budget, so that is no optimum here.
    searched = cb.solve_set(instances, scheme="brb")
    assert found.wsr.mean() > searched.wsr.mean()
    assert searched.status == ["converged"] * 2
    assert np.isnan(searched.gap).all()
    over = cb.solve_set(link([4, 4], setups=1, budget="average"), scheme=water_filling)
    assert over.status == ["violated"] * 2
    assert "rrh_power by 37.5% (in the mean over its set-up)" in over.message[0]


def test_a_draw_is_infeasible_only_if_its_setups_power_is_too_little():
    def inverting(instance):
        return cb.Solution(sending([1 / instance.H[0, 0, 0].real ** 2])[0])

    instances = link([0.625, 2.5], setups=1, budget="average", min_rates=1)
    assert cb.solve_set(instances, scheme=inverting).wsr == pytest.approx([1, 1])
    assert cb.solve_set(instances, scheme="fast").status == ["no_feasible_point", "converged"]
    assert cb.solve_set(instances.replace(min_rates=2), scheme="fast").status[0] == "infeasible"


def test_declining_a_draw_lends_the_others_no_power():
    def picky(instance):
        if abs(instance.H[0, 0, 0]) < 1.5:
            raise cb.Declined("too weak")
        return cb.Solution(sending([2])[0])

    assert cb.solve_set(link([4, 1], setups=1, budget="average"), scheme=picky).status == ["violated", "declined"]


def test_each_setup_has_its_own_weights_and_links(varied):
    assert varied[-1].weights.tolist() == [0, 2, 3]
    assert varied[7].allowed.all()
    assert varied.weights.shape == (3, 3)
    assert varied[8:].weights.tolist() == [0, 2, 3]
    V = np.full((12, 3, 2, 1), 0.1) * [[[0]], [[1]], [[1]]]
    with pytest.warns(InputWarning, match="4 of 12 draws break allowed"):
        scored = cb.audit_set(varied, V)
    assert scored.wsr.tolist() == [cb.audit(each, cb.Solution(V[0])).wsr for each in varied]
    found = cb.solve_set(varied, "fast")
    assert found.wsr == pytest.approx([cb.solve(each, "fast").wsr for each in varied], rel=1e-3)
    assert not found.V[8:, 1, 0].any()


def test_a_batch_has_whole_setups_of_one_network(varied, monkeypatch):
    def solve_batch(instances):
        seen.append((instances.setups, instances.setup.tolist(), instances.weights.tolist(), instances.budget))
        return np.zeros((len(instances), 3, 2, 1))

    seen = []
    cb.solve_set(varied, scheme=solve_batch)
    assert seen == [(2, [0] * 4 + [1] * 4, [0, 1, 1], "average"), (1, [0] * 4, [0, 2, 3], "average")]
    for most in (3, 7):
        monkeypatch.setattr(sets, "BATCH_DRAWS", most)
        assert varied.spans() == [slice(0, 4), slice(4, 8), slice(8, 12)]


@pytest.mark.parametrize("name", ["set.npz", "set.mat"])
def test_it_comes_back_from_a_file_and_a_pickle(varied, tmp_path, monkeypatch, name):
    monkeypatch.setattr(formats, "WHOLE", 4)
    cb.save_set(tmp_path / name, varied)
    for other in (cb.load_set(tmp_path / name), pickle.loads(pickle.dumps(varied))):
        np.testing.assert_equal(other.arrays(), varied.arrays())
    assert cb.load_set(tmp_path / name, slice(8, 12)).weights.tolist() == [0, 2, 3]
    assert repr(varied).startswith("InstanceSet(3 set-ups x 4 x Instance(")


def test_only_a_set_with_setups_needs_the_newest_format(varied, tmp_path):
    cb.save_set(tmp_path / "new.npz", varied)
    cb.save_set(tmp_path / "old.npz", link([1, 2]))
    assert [np.load(tmp_path / name)["format_version"] for name in ("new.npz", "old.npz")] == [5, 2]


@pytest.mark.parametrize("others", [{"budget": 10}, {"setups": [1, 2]}, {"setups": "many"}])
def test_a_workspace_may_use_those_names_for_other_things(tmp_path, others):
    np.savez(tmp_path / "set.npz", H=np.ones((4, 1, 1, 1)), **LINK | others)
    assert cb.load_set(tmp_path / "set.npz").setups == 4


@pytest.mark.parametrize("others", [{"setups": 3}, {"budget": "average"}])
def test_keys_that_make_no_setups_get_a_warning(tmp_path, others):
    np.savez(tmp_path / "set.npz", H=np.ones((4, 1, 1, 1)), **LINK | others)
    with pytest.warns(InputWarning, match="is not read, since"):
        assert cb.load_set(tmp_path / "set.npz").budget == "each"


def test_a_part_takes_equally_many_draws_of_its_setups(varied):
    assert varied[::2].setup.tolist() == [0, 0, 1, 1, 2, 2]
    assert varied[np.array([9, 1])].weights.tolist() == [[0, 2, 3], [0, 1, 1]]
    with pytest.raises(cb.InputError, match="equally many draws"):
        varied[:6]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"setups": 3}, "4 draws do not make 3 set-ups"),
        ({"setups": 0}, "'setups' must be a whole number"),
        ({"budget": "average"}, "missing key 'setups'"),
        ({"setups": 2, "budget": "mean"}, "unknown budget 'mean'"),
        ({"setups": 2, "weights": np.ones((4, 2))}, r"with a first axis of set-ups it is \(2, 2\)"),
        ({"setups": 2, "weights": [[0, 1], [0, -1]]}, "a negative value at set-up 2, service 2"),
        ({"setups": 2, "weights": [[0, 1], [0, 0]], "criterion": "max-min"}, "needs a service with a positive weight"),
        ({"setups": 2, "allowed": np.full((2, 2, 1), 2)}, "neither 0 nor 1 at set-up 1"),
    ],
)
def test_bad_keys_are_named(keys, words):
    with pytest.raises(cb.InputError, match=words):
        link(np.ones(4), **keys)
