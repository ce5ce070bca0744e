import hashlib
import json
import re
import shlex
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.checks import schemes as checks
from cranbench.bench.report import ranking
from cranbench.bench.suite import catalogue, records
from cranbench.solvers.schemes.registry import schemes
from tests.support import ROOT, needs_octave, trials

MEMBERS = catalogue.members()
# Yields half, and after a pause all, of the amplitude of the best known solution.
COPIER = """
import time, cranbench as cb
from cranbench.bench.suite import catalogue

def solve(instance):
    if instance.wireless:
        raise cb.Declined("wired only")
    best = next(each for each in catalogue.members() if each.fingerprint == instance.fingerprint()).best(instance)
    yield cb.Solution(best.V / 2)
    time.sleep(0.2)
    yield cb.Solution(best.V)
"""


@pytest.mark.parametrize("member", MEMBERS, ids=lambda member: member.name)
def test_every_record_passes_the_audit(member):
    scored = cb.audit(instance := member.instance(), member.best(instance))
    assert scored.feasible and scored.wsr == pytest.approx(member.best_known_wsr, rel=1e-7)
    assert scored.wsr <= member.upper_bound and (instance.n_rrhs, instance.n_ius) == (member.rrhs, member.ius)
    assert member.family != "tiny" or scored.wsr >= 0.99 * member.upper_bound
    for_sums = {name for name, scheme in schemes().items() if "sum" in scheme.covers}
    assert member.found_by and member.rates.keys() == for_sums - {"brb"}
    assert not any(catalogue.beats(wsr or 0, member.best_known_wsr) for wsr in member.rates.values())


@pytest.mark.slow
def test_every_bound_is_proved_again():
    for member in MEMBERS:
        proved = cb.bound(member.instance()).upper_bound
        assert member.family == "tiny" or member.upper_bound == pytest.approx(proved, rel=checks.LOOSER), member.name


def test_version_1_never_changes():
    released = "".join(each.name + each.fingerprint for each in MEMBERS[:65])
    assert hashlib.sha256(released.encode()).hexdigest()[:16] == "e2286011fa1e3518"
    assert sum(path.stat().st_size for path in catalogue.DATA.iterdir()) < 15e6
    assert {each.family for each in MEMBERS} == {each.family for each in catalogue.members(["core"])} | {"crowded"}


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_it_is_listed_and_copied_out(cli, suffix):
    rows = cli("suite", "--json").json
    assert len(rows) >= 60 and all(0 < row["best_known_wsr"] <= row["upper_bound"] for row in rows)
    assert cli("suite", "Tiny", "paper-501", "--out", "out", "--format", suffix).code == 0
    assert len(list(Path("out").iterdir())) == 14
    audited = cli("audit", f"out/paper-501.{suffix}", f"out/paper-501.best.{suffix}", "--json")
    assert (rows[0]["name"], rows[0]["best_known_wsr"]) == ("paper-501", pytest.approx(audited.json["wsr"]))
    Path("s.toml").write_text('files = ["out"]\nschemes = ["rzf"]\nfigures = []')
    assert cli("run", "s.toml", "--json").json["trials"] == 7
    assert "did you mean 'tiny" in cli("suite", "tinny").err
    assert "frozen" in cli("run", "suite", "--set", "p_rrh=1 W").err


def test_a_method_is_ranked_among_the_shipped_ones(cli):
    Path("mine.py").write_text(COPIER)
    Path("s.toml").write_text('suite = ["loaded", "tiny-1", "tiny-4"]')
    run = cli("run", "s.toml", "--schemes", "mine.py,rzf", "--json")
    table = {(row["family"], row["method"]): row for row in run.json["ranking"]}
    mine, rzf, wmmse = (table["loaded", name] for name in ("mine.py", "rzf", "wmmse"))
    assert (mine["rank"], mine["covered"], mine["percent_of_best"]) == (1, 3, pytest.approx(100))
    loaded = catalogue.members(["loaded"])
    assert mine["gap_percent"] == pytest.approx(np.mean([100 - 100 * m.best_known_wsr / m.upper_bound for m in loaded]))
    assert mine["seconds_95"] >= 0.2 and mine["reached_99"] == 3
    assert rzf["percent_of_best"] == pytest.approx(np.mean([100 * m.rates["rzf"] / m.best_known_wsr for m in loaded]))
    assert (rzf["source"], wmmse["source"], wmmse["seconds_95"]) == ("this run", "shipped", None)
    assert (table["tiny", "mine.py"]["rank"], table["tiny", "mine.py"]["covered"]) == (None, 1)
    assert "attempts 4 of the 5 instances" in run.json["findings"][0]["text"] and not Path("runs/s/records").exists()
    assert cli("export", "runs/s", "--out", "t.tex").code == 0 and r"\textbf{100.0}" in Path("t.tex").read_text()


@pytest.fixture
def lowered(tmp_path, monkeypatch):
    """A suite of one instance, whose record is poor."""
    (member,) = catalogue.members(["tiny-4"])
    (tmp_path / "data").mkdir()
    shutil.copy(member.file, tmp_path / "data")
    poor = replace(member, best_known_wsr=1.0, upper_bound=99.0, rates={})
    (tmp_path / "data" / "index.json").write_text(json.dumps({"instances": [vars(poor)]}))
    monkeypatch.setattr(catalogue, "DATA", tmp_path / "data")
    return member


@pytest.mark.slow
def test_a_new_record_is_announced_saved_and_taken_in(cli, lowered):
    Path("loud.py").write_text(
        "import numpy as np, cranbench as cb\nsolve = lambda x: cb.Solution(99 * np.eye(4, 2, -1)[..., None])"
    )
    run = cli("run", "suite", "--schemes", "wmmse,loud.py")
    (saved,) = Path("runs/suite/records").iterdir()
    assert "wmmse beats the best known solution of tiny-4" in run.out and saved.name in run.out
    instance = lowered.instance()
    assert cb.audit(instance, cb.load_solution(saved, instance)).wsr == pytest.approx(lowered.rates["wmmse"])
    records.take_in(Path("runs/suite"))
    (member,) = catalogue.members()
    assert member.found_by == "wmmse" and member.rates == {"wmmse": pytest.approx(member.best_known_wsr)}
    better = records.improve(member, 5.0, 0)
    assert member.best_known_wsr <= better.best_known_wsr <= better.upper_bound < 99


@pytest.mark.slow
def test_a_limit_on_one_instance_skips_no_other(cli):
    Path("slow.py").write_text("import time\nsolve = lambda instance: time.sleep(99)")
    Path("s.toml").write_text('suite = ["tiny-4", "tiny-5"]\nfigures = []')
    assert cli("run", "s.toml", "--schemes", "slow.py", "--time-limit", 0.1, "--json").json["statuses"] == {
        "timeout": 2
    }


def test_the_time_to_a_level_is_the_first_step_that_reaches_it():
    members = [{"name": "x", "family": "f", "best_known_wsr": 10.0, "upper_bound": 20.0, "rates": {}}]
    frame = trials(method=["steps", "last", "short", "dead"], wsr=[9.95, 9.95, 9.6, np.nan], seconds=5.0)
    steps = [{"seconds": t, "best_wsr": wsr} for t, wsr in enumerate([None, 9.4, 9.5, 9.6, 9.95])]
    table = ranking.ranking(ranking.scores(frame, [steps, [], steps[:4], []], members), members).query("family == 'f'")
    assert table["rank"].tolist() == [1, 1, 3, 4] and table["covered"].tolist() == [1, 1, 1, 0]
    assert table["seconds_95"].tolist() == pytest.approx([2, 5, 2, np.nan], nan_ok=True)
    assert table["seconds_99"].tolist() == pytest.approx([4, 5, np.nan, np.nan], nan_ok=True)


def test_instances_that_are_never_reached_count_against_the_time():
    members = [
        {"name": name, "family": "f", "best_known_wsr": 10.0, "upper_bound": 20.0, "rates": {}} for name in "abc"
    ]
    frame = trials(instance=list("abc"), method="m", wsr=[10, 9.6, 1], seconds=[1.0, 3.0, 0.1])
    row = ranking.ranking(ranking.scores(frame, [[]] * 3, members), members).iloc[0]
    assert (row["reached_95"], row["seconds_95"], row["reached_99"]) == (2, pytest.approx(3), 1)
    assert np.isnan(row["seconds_99"])


@pytest.mark.parametrize(
    "subject", ["fast", "search", "wmmse", "fp", "rzf", "sparse-wmmse", "single-rrh", "separate", "bound"]
)
def test_check_notices_a_drift(monkeypatch, subject):
    by_fingerprint = {each.fingerprint: each for each in MEMBERS}

    def solve(instance, scheme):
        wsr = by_fingerprint[instance.fingerprint()].rates[scheme] * (0.97 if scheme == subject else 1)
        return SimpleNamespace(status=cb.Status.CONVERGED, wsr=wsr)

    def bound(instance):
        return SimpleNamespace(
            upper_bound=by_fingerprint[instance.fingerprint()].upper_bound * (1.03 if subject == "bound" else 1)
        )

    monkeypatch.setattr(checks, "solve", solve)
    monkeypatch.setattr(checks, "bound", bound)
    assert {each.solver for each in checks.regression() if not each.passed} == {subject}


@needs_octave
@pytest.mark.slow
def test_the_walk_through(cli):
    text = (ROOT / "docs" / "walk-through.md").read_text(encoding="utf-8").replace("\\\n", " ")
    script, method = re.findall(r"```matlab\n(.*?)```", text, re.DOTALL)
    subprocess.run(["octave-cli", "--eval", script], check=True, capture_output=True)
    Path("mine.m").write_text(method)
    codes = [cli(*shlex.split(line)).code for line in re.findall(r"(?m)^cranbench (.*)", text)]
    assert codes[0] == 2 and len(codes) > 3 and not any(codes[1:])
    assert all(Path(name).exists() for name in re.findall(r"`(runs/[\w/.-]+)`", text))


def test_a_folder_of_solutions_is_ranked_without_times(cli):
    Path("mine").mkdir()
    for member in catalogue.members(["tiny-1", "loaded-1"]):
        shutil.copy(member.best_file, f"mine/{member.name}.npz")
    Path("s.toml").write_text('suite = ["tiny-1", "loaded-1"]')
    first = cli("run", "s.toml", "--schemes", "./mine", "--json").json["ranking"][0]
    assert (first["method"], first["percent_of_best"], first["seconds_95"]) == ("mine", pytest.approx(100), None)
