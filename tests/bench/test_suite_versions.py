"""A number that was published on one version of the suite keeps its meaning."""

import hashlib
import shutil
from pathlib import Path

import pandas as pd
import pytest

import cranbench as cb
from cranbench.bench import store
from cranbench.bench.study.spec import load_study
from cranbench.bench.suite import catalogue
from tests.support import DATA

RELEASED = DATA / "suite-0b0e203"


def parts(study):
    """The version and the size of its core and full parts."""
    return [(part.suite_version, len(part.suite)) for part in load_study(study, only=["core", "full"]).parts]


@pytest.mark.parametrize(("version", "digest"), [(1, "571f05e1a5b0fa49"), (2, "f32f2a0b259ec4fd")])
def test_the_files_and_the_core_of_a_version_never_change(version, digest):
    content = b"".join(each.file.read_bytes() + bytes([each.core]) for each in catalogue.members(version=version))
    assert hashlib.sha256(content).hexdigest()[:16] == digest


def test_each_version_has_its_study():
    assert parts("suite") == [(2, 26), (2, 88)]
    assert parts("suite-v1") == [(1, 21), (1, 65)]


def test_a_copy_of_the_released_study_is_still_version_1():
    assert parts(RELEASED / "suite.toml") == [(1, 21), (1, 65)]
    released, named = (load_study(each).parts for each in (RELEASED / "suite.toml", "suite-v1"))
    assert [(each.suite, each.schemes, each.time_limit) for each in released] == [
        (each.suite, each.schemes, each.time_limit) for each in named
    ]


@pytest.mark.parametrize(
    ("text", "version", "size"),
    [('suite = "tiny"', 1, 6), ('suite = ["core", "links-2"]', 2, 27), ('suite = "all"\nsuite_version = 2', 2, 88)],
)
def test_a_study_has_the_version_that_it_names_or_the_oldest_that_serves(tmp_path, text, version, size):
    (tmp_path / "s.toml").write_text(text)
    (part,) = load_study(tmp_path / "s.toml").parts
    assert (part.suite_version, len(part.suite)) == (version, size)


@pytest.mark.parametrize(
    ("version", "message"), [("1", "version 2 adds it"), ("3", "versions 1 to 2"), ("0", "1 to 2"), ('"x"', "version")]
)
def test_a_version_that_cannot_serve_is_refused(tmp_path, version, message):
    (tmp_path / "s.toml").write_text(f'suite = "links"\nsuite_version = {version}')
    with pytest.raises(cb.InputError, match=message):
        load_study(tmp_path / "s.toml")


def test_the_listing_of_each_version(cli):
    old, new = cli("suite", "--suite-version", 1, "--json").json, cli("suite", "--json").json
    assert [row | {"suite_version": 2} for row in old] == new[:65]
    assert old[0]["suite_version"] == 1
    released = {"name", "family", "core", "rrhs", "ius", "origin", "fingerprint", "best_known_wsr", "found_by"}
    assert new[-1].keys() >= released | {"upper_bound", "bound_argument", "rates", "gap"}
    for row in new:
        assert row["best_known_wsr"] == (row["best_known_utility"] if row["criterion"] == "wsr" else None)
    lines = {line.split()[0]: line for line in cli("suite").out.splitlines() if line}
    assert all(f"  {row['record_kind']}  " in lines[row["name"]] for row in new)
    assert "`cranbench run suite-v1`" in cli("suite", "--suite-version", 1).out


def test_a_released_run_keeps_its_tables(cli):
    Path("old").mkdir()
    shutil.copy(RELEASED / store.FILE, "old")
    assert cli("report", "old").code == 0
    assert cli("export", "old", "--out", "old/tables/trials.csv").code == 0
    assert "3 instances of the suite, version 1" in Path("old/report.html").read_text(encoding="utf-8")
    for name in ("trials.csv", "core-ranking.csv", "core-instances.csv", "core-summary.csv"):
        then, now = pd.read_csv(RELEASED / name), pd.read_csv(f"old/tables/{name}")
        pd.testing.assert_frame_equal(now.iloc[:, : then.shape[1]], then)
        assert set(now["suite_version"]) == {1}


def test_another_version_leaves_a_released_run_untouched(cli):
    shutil.copytree(RELEASED, "runs/suite")
    run = cli("run", "suite", "--schemes", "rzf")
    assert run.code == 2
    assert "version 1 of the suite" in run.err
    assert "cranbench run suite-v1 --out" in run.err
    assert Path("runs/suite", store.FILE).read_bytes() == (RELEASED / store.FILE).read_bytes()


@pytest.mark.slow
def test_a_released_run_goes_on_in_its_own_version(cli):
    shutil.copytree(RELEASED, "old")
    run = cli("run", "old/study.toml", "--out", "old")
    assert run.code == 0
    assert "core, on version 1 of the suite" in run.out
    run = cli("run", "suite-v1", "--schemes", "rzf", "--out", "old", "--json").json
    assert run["trials"] == 21
    assert {row["suite_version"] for row in run["ranking"]} == {1}
