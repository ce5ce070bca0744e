import csv
import errno
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

import cranbench as cb
from cranbench.bench import store
from tests.support import DATA

STORES = [DATA / f"store-{commit}" for commit in ("e1de68f", "0b0e203", "13955cb", "1ee503f", "9208f92")]
RELEASES = pytest.mark.parametrize("release", STORES, ids=lambda x: x.name)
# It dies at the given statement, with changed pages already in the file.
KILLED = """
import os, sqlite3, sys, pathlib
from cranbench.bench import store
connect, left = sqlite3.connect, [int(sys.argv[1])]
def count(statement):
    left[0] -= 1
    left[0] or os._exit(9)
def watched(*arguments, **keywords):
    db = connect(*arguments, **keywords)
    db.execute("PRAGMA cache_size = 1")
    db.set_trace_callback(count)
    return db
sqlite3.connect = watched
with store.writing(pathlib.Path("old")):
    print(int(sys.argv[1]) - left[0])
"""


def ask(folder, query):
    with closing(sqlite3.connect(Path(folder, store.FILE))) as db:
        return db.execute(query).fetchall()


def assert_whole(cli, folder, release):
    assert cli("export", folder, "--out", "trials.csv").code == 0
    with open("trials.csv", encoding="utf-8") as now, open(release / "trials.csv", encoding="utf-8") as then:
        rows, expected = list(csv.reader(now)), list(csv.reader(then))
    if "utility" not in expected[0]:
        wsr = expected[0].index("wsr")
        expected = [[*expected[0], "utility"], *([*row, row[wsr]] for row in expected[1:])]
    assert rows == expected
    assert cb.load_traces(folder).to_csv(index=False, lineterminator="\n") == (release / "traces.csv").read_text()


@pytest.mark.slow
@RELEASES
def test_a_released_store_opens_whole_and_is_upgraded_only_by_a_run(cli, release):
    shutil.copytree(release, "old")
    assert_whole(cli, "old", release)
    assert cli("report", "old").code == 0
    assert cli("check", "old", "--baseline", "old").code == 0
    assert Path("old", store.FILE).read_bytes() == (release / store.FILE).read_bytes()
    every = "SELECT key, status, trace FROM trials ORDER BY key"
    before = ask("old", every)
    with store.writing(Path("old")):
        assert ask("old", "PRAGMA user_version") == [(store.FORMAT_VERSION,)]
        assert ask("old", every) == before
    assert_whole(cli, "old", release)
    planned = {key for (key,) in ask("old", "SELECT key FROM plan")}
    assert {key for key, *_ in before} > planned or release in STORES[-2:], "the others have some out of sight"


def test_the_first_store_opens_whole():
    frame = cb.load_results(DATA / "store-1")
    assert frame[["method", "status"]].to_numpy().tolist() == [["alg1", "converged"], ["newton", "converged"]]
    assert frame["wsr"].gt(1).all()
    assert set(cb.load_traces(DATA / "store-1")["key"]) == set(frame["key"])


@pytest.mark.slow
@pytest.mark.parametrize("release", STORES[1:3], ids=lambda x: x.name)
def test_a_kill_cannot_spoil_the_upgrade(cli, release):
    def upgrade(statements):
        shutil.copytree(release, "old", dirs_exist_ok=True)
        return subprocess.run([sys.executable, "-c", KILLED, str(statements)], capture_output=True, text=True)

    total = int(upgrade(10**6).stdout)
    for statements in (5, total // 2, total - 2, total):
        assert upgrade(statements).returncode == 9
        assert_whole(cli, "old", release)
        with store.writing(Path("old")):
            assert_whole(cli, "old", release)


def test_foreign_and_future_stores_are_refused(study, tmp_path):
    ask(tmp_path, "CREATE TABLE mine (x)")
    with pytest.raises(cb.InputError, match="not a cranbench store"):
        cb.run_study(study(""), tmp_path)
    ask(tmp_path, "PRAGMA user_version = 99")
    with pytest.raises(cb.InputError, match="format version 99"):
        cb.run_study(study(""), tmp_path)
    Path(tmp_path / store.FILE).write_text("something else entirely" * 20)
    with pytest.raises(cb.InputError, match="not a database"):
        cb.load_results(tmp_path)


def test_a_disk_without_locks_is_named_with_what_to_do(cli, study, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "lockf", refuse)
    shutil.copytree(DATA / "store-1", "old")
    for run in (cli("run", study("")), cli("report", "old")):
        assert run.code == 2
        assert "its disk refuses locks" in run.err
        assert "on a local disk with --out" in run.err


def test_odd_values_come_back_as_they_went(tmp_path):
    labels = {"measure": "solve", "tol": 1e-4, "time_limit": float("inf"), "seed": 2**100, "method": "é'; --"}
    with store.writing(tmp_path) as db:
        db.set_plan({"parts": []}, [(key, store.Labels.of(labels)) for key in "ab"])
        assert cb.load_results(tmp_path).empty
        assert cb.load_traces(tmp_path).empty
        result = {"status": cb.Status.FAILED, "message": "\udce9", "violation": float("inf"), "wsr": 3}
        db.add([("a", store.Labels.of(labels), result)])
    (row,) = cb.load_results(tmp_path).to_dict("records")
    assert row | labels == row
    assert (row["status"], row["message"], row["wsr"]) == ("failed", "\\udce9", 0)
