import json
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.checks import schemes as checks
from cranbench.bench.report import display, ranking
from cranbench.bench.suite import catalogue, records
from cranbench.solvers.schemes.registry import schemes
from tests.bench.made_up import section, stored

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
    assert scored.feasible
    assert scored.utility == pytest.approx(member.best_known_utility, rel=1e-7)
    assert scored.utility <= member.upper_bound
    assert (instance.n_rrhs, instance.n_ius, instance.criterion) == (member.rrhs, member.ius, member.criterion)
    assert member.family != "tiny" or scored.wsr >= 0.99 * member.upper_bound
    feature = "max-min" if instance.max_min else "sum"
    entrants = {name for name, scheme in schemes().items() if feature in scheme.covers}
    assert member.found_by
    assert member.rates.keys() == entrants - {"brb"}
    for name, rate in member.rates.items():
        # These two also decline where they cannot null.
        if rate is not None or name not in ("zf", "greedy-zf"):
            assert (rate is not None) == (instance.features <= schemes()[name].covers), name
        assert not catalogue.beats(rate or 0, member.best_known_utility), name


@pytest.mark.slow
def test_every_bound_is_proved_again():
    for member in MEMBERS:
        proved = cb.bound(member.instance()).upper_bound
        assert member.upper_bound <= proved * (1 + checks.LOOSER), member.name
        if member.bound_argument != "branch-reduce-bound":
            assert member.upper_bound == pytest.approx(proved, rel=checks.LOOSER), member.name


def test_it_is_small_and_its_core_is_broad():
    assert sum(path.stat().st_size for path in catalogue.DATA.iterdir()) < 15e6
    assert {each.family for each in MEMBERS} == {each.family for each in catalogue.members(["core"])} | {"crowded"}


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_it_is_listed_and_copied_out(cli, suffix):
    rows = cli("suite", "--json").json
    assert len(rows) >= 60
    assert all(0 < row["best_known_utility"] <= row["upper_bound"] for row in rows)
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
    assert mine["seconds_95"] >= 0.2
    assert mine["reached_99"] == 3
    assert rzf["percent_of_best"] == pytest.approx(np.mean([100 * m.rates["rzf"] / m.best_known_wsr for m in loaded]))
    assert (rzf["source"], wmmse["source"], wmmse["seconds_95"]) == ("this run", "shipped", None)
    assert (table["tiny", "mine.py"]["rank"], table["tiny", "mine.py"]["covered"]) == (None, 1)
    assert "attempts 4 of the 5 instances" in run.json["findings"][0]["text"]
    assert not Path("runs/s/records").exists()
    assert cli("export", "runs/s", "--out", "t.tex").code == 0
    assert r"\textbf{100.0}" in Path("t.tex").read_text()


def lower(member, tmp_path, monkeypatch):
    """Leave the suite one instance, whose record is poor."""
    (tmp_path / "data").mkdir()
    shutil.copy(member.file, tmp_path / "data")
    poor = replace(member, best_known_utility=1.0, upper_bound=99.0, rates={})
    (tmp_path / "data" / "index.json").write_text(json.dumps({"instances": [vars(poor)]}))
    monkeypatch.setattr(catalogue, "DATA", tmp_path / "data")


@pytest.fixture
def lowered(tmp_path, monkeypatch):
    (member,) = catalogue.members(["tiny-4"])
    lower(member, tmp_path, monkeypatch)
    return member


@pytest.mark.slow
def test_a_new_record_is_announced_saved_and_taken_in(cli, lowered):
    Path("loud.py").write_text(
        "import numpy as np, cranbench as cb\nsolve = lambda x: cb.Solution(99 * np.eye(4, 2, -1)[..., None])"
    )
    run = cli("run", "suite", "--schemes", "wmmse,loud.py")
    (saved,) = Path("runs/suite/records").iterdir()
    assert "wmmse beats the best known solution of tiny-4" in run.out
    assert saved.name in run.out
    instance = lowered.instance()
    assert cb.audit(instance, cb.load_solution(saved, instance)).wsr == pytest.approx(lowered.rates["wmmse"])
    records.take_in(Path("runs/suite"))
    (member,) = catalogue.members()
    assert member.found_by == "wmmse"
    assert member.rates == {"wmmse": pytest.approx(member.best_known_wsr)}
    better = records.improve(member, 5.0, 0)
    assert member.best_known_wsr <= better.best_known_wsr <= better.upper_bound < 99


@pytest.mark.slow
def test_an_instance_is_added_with_its_closed_form_unless_it_has_no_solution(lowered):
    with pytest.raises(cb.InputError, match="never changes"):
        records.add("tiny-4", "loaded, seed 1", core=False)
    with pytest.raises(cb.InputError, match="no record"):
        records.add("hungry-9", "paper, rrhs=4, e_min=1 W, seed 1", core=False)
    added = records.add("close-9", "close, antennas=2, ius=3, degrees=40, snr_db=20, seed 1", core=True)
    records.improve(added, 0.5, 0)
    (member,) = catalogue.members(["close"])
    assert [each.name for each in catalogue.members()] == ["tiny-4", "close-9"]
    assert member not in catalogue.members(version=1)
    scored = cb.audit(instance := member.instance(), member.best(instance))
    assert 0 < member.closed_form <= scored.wsr * (1 + catalogue.MARGIN)
    assert scored.wsr == pytest.approx(member.best_known_utility)


@pytest.mark.slow
def test_max_min_is_ranked_by_its_own_rate(cli):
    fair, summed = catalogue.members(["max-min-1"]) + catalogue.members(["tiny-4"])
    instance = fair.instance()
    greedy = cb.solve(replace(instance, criterion="wsr"), scheme="wmmse").solution
    scored, best = cb.audit(instance, cb.Solution(greedy.V)), cb.audit(instance, fair.best(instance))
    assert scored.wsr > best.wsr
    Path("greedy").mkdir()
    np.savez("greedy/max-min-1.npz", V=greedy.V)
    shutil.copy(summed.best_file, "greedy/tiny-4.npz")
    Path("s.toml").write_text('suite = ["max-min-1", "tiny-4"]\nfigures = []')
    run = cli("run", "s.toml", "--schemes", "./greedy,bisection,sdr", "--json").json
    table = {(row["family"], row["method"]): row for row in run["ranking"]}
    share = 100 * scored.utility / best.utility
    assert share < 90
    assert table["max-min", "greedy"]["percent_of_best"] == pytest.approx(share)
    assert table["all", "greedy"]["percent_of_best"] == pytest.approx((share + 100) / 2)
    for rival in ("bisection", "sdr"):
        assert table["max-min", rival]["percent_of_best"] == pytest.approx(100, abs=0.1)
        assert table["max-min", rival]["seconds_99"] > 0
        assert table["all", rival]["attempted"] == 1
    assert not Path("runs/s/records").exists()


@pytest.mark.slow
def test_a_max_min_record_is_saved_and_taken_in_by_its_rate(cli, tmp_path, monkeypatch):
    (member,) = catalogue.members(["max-min-1"])
    lower(member, tmp_path, monkeypatch)
    run = cli("run", "suite", "--schemes", "bisection,wmmse")
    assert f"bisection beats the best known solution of max-min-1, with {member.best_known_utility:.3f}"[:-1] in run.out
    records.take_in(Path("runs/suite"))
    (raised,) = catalogue.members()
    assert raised.best_known_utility == pytest.approx(member.best_known_utility, rel=1e-3)
    assert raised.rates == {"bisection": pytest.approx(raised.best_known_utility)}


@pytest.mark.slow
def test_a_limit_on_one_instance_skips_no_other(cli):
    Path("slow.py").write_text("import time\nsolve = lambda instance: time.sleep(99)")
    Path("s.toml").write_text('suite = ["tiny-4", "tiny-5"]\nfigures = []')
    assert cli("run", "s.toml", "--schemes", "slow.py", "--time-limit", 0.1, "--json").json["statuses"] == {
        "timeout": 2
    }


def made_up(names):
    facts = {"family": "f", "best_known_utility": 10.0, "upper_bound": 20.0, "rates": {}}
    return [replace(MEMBERS[0], name=name, **facts) for name in names]


def test_the_time_to_a_level_is_the_first_step_that_reaches_it(tmp_path):
    columns = {"method": ["steps", "last", "short", "dead"], "wsr": [9.95, 9.95, 9.6, np.nan], "seconds": 5.0}
    part = section(stored(tmp_path, suite=made_up("x"), instance="x", **columns))
    steps = [{"seconds": t, "best_wsr": wsr} for t, wsr in enumerate([None, 9.4, 9.5, 9.6, 9.95])]
    scores = ranking.scores(part.trials, [steps, [], steps[:4], []], part.members, {})
    table = ranking.ranking(scores, part.members).query("family == 'f'")
    assert table["rank"].tolist() == [1, 1, 3, 4]
    assert table["covered"].tolist() == [1, 1, 1, 0]
    assert table["seconds_95"].tolist() == pytest.approx([2, 5, 2, np.nan], nan_ok=True)
    assert table["seconds_99"].tolist() == pytest.approx([4, 5, np.nan, np.nan], nan_ok=True)


def test_instances_that_are_never_reached_count_against_the_time(tmp_path):
    results = stored(tmp_path, suite=made_up("abc"), instance=list("abc"), wsr=[10, 9.6, 1], seconds=[1.0, 3.0, 0.1])
    row = section(results).tables["ranking"].iloc[0]
    assert (row["reached_95"], row["seconds_95"], row["reached_99"]) == (2, pytest.approx(3), 1)
    assert np.isnan(row["seconds_99"])


def test_a_method_that_lacks_an_instance_or_a_seed_gains_nothing_by_it(tmp_path):
    columns = {"method": np.repeat(["good", "late", "picky"], 4), "instance": list("aabb") * 3, "seed": [0, 1] * 6}
    status = ["converged"] * 5 + ["planned"] + ["converged"] * 4 + ["declined"] * 2
    part = section(
        stored(tmp_path, suite=made_up("ab"), status=status, wsr=[10, 2, 4, 4] + [9, 1, 3, 3] * 2, **columns)
    )
    shares = display.ranking(part).columns["percent_of_best"].cells[:3]
    assert shares == [("70.0", True), ("60.0", False), ("-", False)]


@pytest.mark.parametrize(
    "subject", ["fast", "search", "wmmse", "fp", "rzf", "sparse-wmmse", "single-rrh", "separate", "bisection", "bound"]
)
def test_check_notices_a_drift(monkeypatch, subject):
    by_fingerprint = {each.fingerprint: each for each in MEMBERS}

    def solve(instance, scheme):
        rate = by_fingerprint[instance.fingerprint()].rates[scheme] * (0.97 if scheme == subject else 1)
        return SimpleNamespace(status=cb.Status.CONVERGED, utility=rate)

    def bound(instance):
        return SimpleNamespace(
            value=by_fingerprint[instance.fingerprint()].upper_bound * (1.03 if subject == "bound" else 1)
        )

    monkeypatch.setattr(checks, "solve", solve)
    monkeypatch.setattr(checks, "bound", bound)
    assert {each.solver for each in checks.regression() if not each.passed} == {subject}


def test_a_folder_of_solutions_is_ranked_without_times(cli):
    Path("mine").mkdir()
    for member in catalogue.members(["tiny-1", "loaded-1"]):
        shutil.copy(member.best_file, f"mine/{member.name}.npz")
    Path("s.toml").write_text('suite = ["tiny-1", "loaded-1"]')
    first = cli("run", "s.toml", "--schemes", "./mine", "--json").json["ranking"][0]
    assert (first["method"], first["percent_of_best"], first["seconds_95"]) == ("mine", pytest.approx(100), None)
