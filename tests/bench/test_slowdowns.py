"""The check of speed, on made-up runs; and the checks as functions."""

import numpy as np
import pytest

import cranbench as cb
from tests.bench.made_up import stored

OLD = {"seed": range(5), "seconds": 0.1, "iterations": 20, "evaluations": 25, "cpu": "one"}


def failing(tmp_path, most=1.2, old=(), **new):
    stored(tmp_path / "old", **OLD | dict(old))
    stored(tmp_path / "new", **OLD | dict(old) | new)
    assert cb.check(tmp_path / "new", tmp_path / "old"), "the verdict is on accuracy alone, unless a factor is given"
    verdict = cb.check(tmp_path / "new", tmp_path / "old", max_slowdown=most)
    return [each.quantity.removeprefix("ratio of ") for each in verdict.failures]


@pytest.mark.parametrize(
    ("new", "failed"),
    [
        ({"seconds": 1.7}, ["time"]),
        ({"seconds": 0.21}, ["time"]),
        ({"iterations": 25}, ["iterations"]),
        ({"evaluations": [25, 25, 25, 25, 60]}, ["evaluations"]),
        ({"seconds": 1.7, "cpu": "another"}, ["time"]),
        ({"seconds": 0.01, "iterations": 2}, []),
        ({"seconds": 0.19}, []),
        ({"seconds": [0.1, 0.1, 0.11, 2.0, 3.0]}, []),
        ({"seconds": 0.3, "cpu": "another"}, []),
        ({"seconds": 0.3, "contended": True}, []),
        ({"old": {"seconds": 1e-4}, "seconds": 5e-4}, []),
        ({"old": {"evaluations": None}, "evaluations": 900}, []),
    ],
)
def test_what_is_a_slowdown_and_what_is_noise(tmp_path, new, failed):
    jitter = 1 + 1e-3 * np.arange(5)
    assert failing(tmp_path, **new | {"seconds": new.get("seconds", 0.1) * jitter}) == failed


def test_a_slowdown_at_one_size_is_found(tmp_path):
    sizes = {"sweep": ["rrhs"], "rrhs": [4, 9, 16, 25, 36], "seed": 0}
    assert failing(tmp_path, old=sizes, seconds=[0.1, 0.1, 0.1, 0.1, 1]) == ["time"]


def test_the_command_prints_the_ratios(cli, tmp_path):
    failing(tmp_path, seconds=1.7, iterations=40, evaluations=75)
    run = cli("check", "new", "--baseline", "old")
    assert run.code == 0
    assert ["m", "p", "5", "2.00", "3.00", "17.00"] in [line.split() for line in run.out.splitlines()]
    assert cli("check", "new", "--baseline", "old", "--max-slowdown", 3).code == 1
    assert cli("check", "new", "--baseline", "old", "--json").json["speed"][0]["time"] == pytest.approx(17)
    assert "at least 1" in cli("check", "new", "--baseline", "old", "--max-slowdown", 0.5).err
    assert "give DIR and --baseline" in cli("check", "--max-slowdown", 2).err


def test_a_verdict_says_in_an_assertion_what_failed():
    class Lazy(cb.Backend):
        name = "lazy"

        def solve(self, problem, request):
            return cb.Answer(problem.origin)

    assert cb.conform("newton")
    verdict = cb.conform(Lazy())
    assert not verdict
    assert "lazy, interface: stops at the deadline" in repr(verdict)


def test_a_function_conforms_as_a_method():
    def silent(instance):
        raise cb.Declined

    assert [each.quantity for each in cb.conform(silent).failures] == ["covers a network"]
