from pathlib import Path

import pytest

import cranbench as cb
from cranbench.bench.study.plan import plan
from cranbench.bench.study.spec import FIGURES, builtin_names, load_study
from cranbench.problems.units import parse_power

CLEAN = 'name = "Étude"\ntrials = 2\nsolvers = ["alg1-accel"]\n[scenario]\npreset = "paper"\np_rrh = "30 dBm"\n'


def keys(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return [trial.key for trial in plan(load_study(path))]


@pytest.mark.parametrize("name", builtin_names())
def test_builtin_studies_plan_and_copy(cli, name):
    assert cli("studies", name, "--out", "mine.toml").code == 0
    assert name in cli("studies").out
    assert [trial.key for trial in plan(load_study("mine.toml"))] == [trial.key for trial in plan(load_study(name))]
    assert cli("studies", name, "--out", "mine.toml").code == 2


def test_quick_has_every_backend_and_every_figure_can_be_drawn():
    from cranbench.bench.report.figures import PLOTS
    from cranbench.solvers.backends.registry import backend_names

    assert {trial.entrant.labels["solver"].split(":")[0] for trial in plan(load_study("quick"))} >= set(backend_names())
    assert {*PLOTS, "power"} == set(FIGURES)


def test_overrides():
    trials = plan(load_study("scaling", {"trials": 3, "solvers": ["newton"], "scenario": {"rrhs": 5}}, ["SOLVE"]))
    assert [(t.case.rrhs, t.seed, t.entrant.labels["method"]) for t in trials] == [(5, s, "newton") for s in range(3)]


@pytest.mark.parametrize(
    "variant",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.upper(),
        CLEAN.replace("30 dBm", "30dBm"),
        CLEAN.replace("30 dBm", "1000\u00a0mw"),
        CLEAN.replace("trials = 2", "seeds = [0, 1.0]").replace('["alg1-accel"]', '"alg1_accel"'),
    ],
)
def test_files_as_people_save_them(tmp_path, variant):
    assert keys(tmp_path / "a.toml", variant) == keys(tmp_path / "b.toml", CLEAN)
    assert load_study(tmp_path / "a.toml").name.lower() == "étude"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("trials", "trails", "did you mean 'trials'"),
        ("alg1-accel", "newtom", "did you mean 'newton'"),
        ("p_rrh", "prrh", "did you mean 'p_rrh'"),
        ('"30 dBm"', "30", 'write "30 dBm" .1 W. or "30 W"'),
        ('p_rrh = "30 dBm"', "noise_access = -94", 'For dBm, write "-94 dBm"'),
        ('"30 dBm"', "30 dBm", "Text needs quotes"),
        ("30 dBm", "30 dB", "the unit 'db'"),
        ("trials = 2", "trials = 0", "'trials' must be above 0"),
        ("trials = 2", "trials = 1e12", "above the limit"),
        ("trials = 2", "options = {rho = 1}", "did you mean 'rho"),
        ("trials = 2", "limits = {memory = 4}", '"4 GB"'),
        ("trials = 2", "format_version = 2", "newer"),
        ("trials = 2", 'files = "x.npz"', "not both"),
        ("trials = 2", 'measure = "feasibility"', "not a feasibility backend"),
        ('"alg1-accel"', '"alg1", "ALG1"', "twice"),
        ("alg1-accel", "absent.py", "cannot read the file .*absent.py"),
    ],
)
def test_mistakes_are_explained(tmp_path, old, new, words):
    with pytest.raises(cb.InputError, match=words):
        keys(tmp_path / "study.toml", CLEAN.replace(old, new))


def test_a_legacy_code_page_is_not_guessed(cli):
    Path("study.toml").write_bytes(CLEAN.encode("cp1252"))
    run = cli("run", "study.toml")
    assert run.code == 2
    assert "line 1" in run.err
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("text", "watts"), [("−94 dbm", 10**-12.4), ("2mW", 2e-3), ("5 µW", 5e-6), ("-3 dBW", 0.50119)]
)
def test_powers(text, watts):
    assert parse_power("p_rrh", text) == pytest.approx(watts, rel=1e-5, abs=0)
