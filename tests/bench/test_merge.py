import shutil
from pathlib import Path

import pandas as pd
import pytest

import cranbench as cb
from cranbench.bench import store
from tests.bench.made_up import stored
from tests.support import DATA


def merged(cli, *folders):
    run = cli("merge", *(folders or "ab"), "--out", "c", "--no-report", "--json")
    assert run.code == 0, run.err
    return run, cb.load_results("c")


def test_no_row_is_lost_or_doubled(cli):
    status = ["converged", "converged", "planned", "unavailable"]
    stored(Path("a"), seed=[0, 1, 2, 3], status=status, wsr=[1, 2, 0, 0], key=list("pqrs"))
    stored(Path("b"), seed=[0, 1, 2, 3, 4], wsr=[9, 9, 3, 4, 5], key=list("pxyst"))
    before = Path("a", store.FILE).read_bytes()
    run, frame = merged(cli)
    assert frame["wsr"].tolist() == [1, 2, 3, 4, 5]
    assert cb.load_traces("c")["wsr"].tolist() == [1, 2, 3, 4, 5]
    assert (run.json["trials"], run.json["repeated"]) == (5, 3)
    assert Path("a", store.FILE).read_bytes() == before


def test_a_method_is_matched_by_what_it_is(cli):
    stored(Path("a"), method=["ipm", "mine"], options=["{}", '{"step": 1}'])
    stored(Path("b"), method=["IPM", "mine"], plain_solver=["ipm", "mine"], options=["{}", '{"step": 2}'], seed=1)
    run, frame = merged(cli)
    assert frame["method"].tolist() == ["ipm", "mine", "ipm", "mine (b)"]
    assert "its method 'mine' differs from an earlier run's" in run.err


def test_a_file_is_matched_by_its_content(cli):
    stored(Path("a"), instance=["set.npz", "x.npz"], fingerprint=["1", "2"], wsr=[1, 2])
    stored(Path("b"), instance=["set.npz", "nets/x.npz"], fingerprint=["3", "2"], wsr=[3, 2])
    _, frame = merged(cli)
    assert frame[["instance", "wsr"]].to_numpy().tolist() == [["set.npz", 1], ["x.npz", 2], ["set.npz (b)", 3]]


def test_parts_with_other_settings_stay_apart(cli):
    stored(Path("a"), method="m", part={"settings": {"ius": 2}})
    stored(Path("b"), method="m", part={"settings": {"ius": 4}})
    assert merged(cli)[1]["part"].tolist() == ["p", "p (b)"]


def test_methods_from_two_machines_get_no_claim_on_speed(cli):
    stored(Path("a"), method="one", seed=[0, 1], cpu="old", seconds=2.0)
    stored(Path("b"), method="other", seed=[0, 1], cpu="new", seconds=1.0)
    out = cli("merge", "a", "b", "--out", "c", "--no-report").out
    assert "The times are from different processors: new and old" in out
    assert "fastest" not in out


@pytest.mark.parametrize("release", ["store-e1de68f", "store-0b0e203", "store-13955cb", "suite-0b0e203"])
def test_a_released_store_merges_whole(cli, release):
    for name in "ab":
        shutil.copytree(DATA / release, name)
    run, frame = merged(cli)
    pd.testing.assert_frame_equal(frame, cb.load_results("a"))
    assert "matched by their names" in run.err


def test_bad_input_leaves_nothing(cli):
    stored(Path("a"), method="m")
    assert "at least two" in cli("merge", "a", "--out", "c").err
    assert "nowhere holds no results" in cli("merge", "a", "nowhere", "--out", "c").err
    assert "not an empty folder" in cli("merge", "a", "a", "--out", "a").err
    assert [path.name for path in Path().iterdir()] == ["a"]
