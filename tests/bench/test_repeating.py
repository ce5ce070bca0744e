"""A folder of results stands alone."""

import json
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cranbench as cb
from cranbench.bench.study import kept
from cranbench.bench.study.data.history import History
from cranbench.bench.study.plan import plan
from cranbench.bench.study.spec import builtin_names, load_study
from tests.bench.users import MATCHED, ONE
from tests.support import DATA

SAME = ["key", "instance", "seed", "method", "status", "wsr"]


def keep(study, out="out", **overrides):
    """Without running it."""
    loaded = load_study(study, overrides)
    kept.write(Path(out), loaded, plan(loaded, history=History(Path(out))))
    return loaded


@pytest.fixture
def author(cli):
    cb.save_instance("author/nets/one.npz", ONE)
    cb.save_instance("author/nets/two.npz", replace(ONE, p_rrh=3))
    Path("author/s.toml").write_text('files = ["nets"]\nschemes = ["rzf"]\nfigures = []')


@pytest.mark.slow
def test_a_co_author_repeats_it_with_the_code_that_it_keeps(cli, author, monkeypatch):
    Path("author/helper.py").write_text(MATCHED)
    Path("author/mine.py").write_text("from helper import matched as solve")
    cb.save_solution("author/trained/one.npz", cb.solve(ONE, scheme="rzf").solution, ONE)
    schemes = ["author/mine.py", "author/trained", lambda instance: cb.solve(instance, scheme="rzf").solution]
    first = cb.run_study("author/s.toml", "author/out", overrides={"schemes": schemes, "seeds": [3]})
    for name in ("out", "nets", "trained"):
        shutil.move(f"author/{name}", f"other/{name}")
    shutil.rmtree("author")
    monkeypatch.chdir("other")
    run = cli("run", "out", "--out", "new", "--no-report")
    assert "this runs the code that is kept in its study.zip: mine.py, <lambda>" in run.err
    pd.testing.assert_frame_equal(cb.load_results("new")[SAME], first[SAME])
    assert first["status"].value_counts().to_dict() == {"converged": 5, "failed": 1}
    assert cli("merge", "out", "new", "--out", "both", "--no-report", "--json").json["repeated"] == 6
    assert str(Path("both/merged/new")) in cli("run", "both", "--out", "again").err
    assert kept.open_study("both/merged/new").parts[0].seeds == [3]


@pytest.mark.parametrize("name", builtin_names())
def test_a_built_in_study_comes_back_as_it_was(cli, name):
    study = load_study(name, {"limits": {"memory": "1.1 GiB"}})
    kept.write(Path("out"), study, [])
    assert kept.open_study("out") == replace(study, parts=[replace(part, folder=".") for part in study.parts])


def test_flags_apply_on_top(author):
    keep("author/s.toml", sweep={"p_rrh": ["1 dBm", "2 W"], "min_rates": [0.5, [0, "0 dB"]]})
    (part,) = kept.open_study("out", {"trials": 2}).parts
    assert part.seeds == [0, 1]
    assert part.sweep == {"p_rrh": [pytest.approx(10**-2.9), 2], "min_rates": [0.5, "0.0, 1.0"]}


def test_a_checkpoint_is_looked_for_and_named(cli, author):
    reading = 'from pathlib import Path\nSHARE = float((Path(__file__).parent / "models/share.txt").read_text())\n'
    Path("author/mine.py").write_text(reading + MATCHED + "\nsolve = matched")
    Path("author/models").mkdir()
    Path("author/models/share.txt").write_text("1")
    keep("author/s.toml", schemes=["author/mine.py"])
    Path("author/mine.py").unlink()
    shutil.move("author/models", "models")
    run = cli("run", "out", "--out", "new", "--no-report", "--json")
    assert run.json["statuses"] == {"converged": 2}
    assert "warning" not in run.err
    Path("models/share.txt").write_text("2")
    with pytest.warns(UserWarning, match="mine.py may read.*share.txt has changed"):
        kept.open_study("out")
    Path("models/share.txt").unlink()
    with pytest.warns(UserWarning, match="share.txt is missing"):
        kept.open_study("out")


def test_every_missing_or_changed_file_is_named(cli, author):
    cb.save_instance("author/nets/three.npz", replace(ONE, p_rrh=5))
    keep("author/s.toml")
    Path("author/nets/one.npz").unlink()
    cb.save_instance("author/nets/two.npz", replace(ONE, p_rrh=4))
    run = cli("run", "out", "--out", "new")
    assert run.code == 2
    assert "one.npz is missing" in run.err
    assert "two.npz has changed" in run.err
    assert "three.npz" not in run.err
    assert not Path("new").exists()


def rewrite(change):
    with zipfile.ZipFile("out/study.zip") as zipped:
        index = json.loads(zipped.read("study.json"))
    with zipfile.ZipFile("out/study.zip", "w") as zipped:
        zipped.writestr("study.json", json.dumps(index | change))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda: Path("out/study.zip").write_text("something else"), "is damaged"),
        (lambda: rewrite({"parts": 3}), "is damaged"),
        (lambda: rewrite({"format_version": 2}), "newer than version 1"),
        (
            lambda: rewrite({"code": {"m.py": {"folder": "", "main": "m.py", "digest": "0"}}}),
            "m.py in its study.zip has",
        ),
    ],
)
def test_a_damaged_study_is_refused(cli, author, spoil, words):
    keep("author/s.toml")
    spoil()
    assert words in cli("run", "out", "--out", "new").err


def test_an_option_that_json_cannot_hold_is_not_repeated_as_something_else(cli):
    study = load_study("quick")
    parts = [replace(part, options={"weights": np.ones(2)}) for part in study.parts]
    kept.write(Path("out"), replace(study, parts=parts), [])
    assert "Python object (ndarray)" in cli("run", "out", "--out", "new").err


def test_what_is_no_study_to_repeat(cli, author):
    shutil.copytree(DATA / "store-1", "old")
    assert "earlier releases did not keep" in cli("run", "old", "--out", "new").err
    keep("author/s.toml", "quick")
    assert kept.open_study("quick").about.startswith("Every backend")
    assert "name a new folder with --out" in cli("run", "./quick").err


def test_the_tables_come_first_and_need_no_report(cli, author, monkeypatch, capsys):
    from cranbench.bench.report import page

    command = ["run", "author/s.toml", "--out", "out"]
    assert cli(*command, "--no-report", "--json").json["report"] is None
    assert not Path("out/report.html").exists()
    printed, write = [], page.write
    monkeypatch.setattr(page, "write", lambda *given: printed.append(capsys.readouterr().out) or write(*given))
    cli(*command)
    assert "rzf has a mean WSR" in printed[0]
    assert "warning" not in cli(*command, "--no-report").err
    assert "report.html: this is of earlier results" in cli(*command, "--no-report", "--set", "p_rrh=2W").err
