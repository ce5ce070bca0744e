"""Error against time, with backends whose clock is made up."""

import time
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.runner import race
from cranbench.bench.study.spec import load_study
from cranbench.bench.turns import timed
from cranbench.problems.subproblems import Parameters
from cranbench.solvers.common.watch import Watch
from tests.support import small


def raced(backend, **changes):
    part = replace(load_study("race", only=["curves"]).parts[0], **{"steps": 2} | changes)
    own = race.Race(backend, Parameters(), small(), 0, part)
    own.run(Watch())
    own.message = own.watch_again(Watch())
    return own


@pytest.fixture
def clock(monkeypatch):
    """It moves only when told to, and by an hour for each point that is scored."""
    now = SimpleNamespace(seconds=0.0)
    score = cb.RateSubproblem.score

    def slow_score(problem, point):
        now.seconds += 3600 * now.scoring
        return score(problem, point)

    now.scoring = False
    monkeypatch.setattr(time, "perf_counter", lambda: now.seconds)
    monkeypatch.setattr(cb.RateSubproblem, "score", slow_score)
    return now


def halving(clock, reports=False, heeds_deadline=False):
    """A backend that halves its distance from the optimum each second, and whose trace claims no error at all."""

    @dataclass(frozen=True)
    class Halving(cb.Backend):
        name = "halving"
        iteration_option = "absent" if heeds_deadline else "limit"
        limit: int = 20

        def solve(self, problem, request):
            clock.scoring = request.observer is not None
            best = cb.backend("newton").solve(problem, cb.Request(tol=1e-9))
            point = problem.origin
            for done in range(1, self.limit + 1):
                clock.seconds += 1
                point = cb.Point((point.V + best.point.V) / 2, (point.U + best.point.U) / 2)
                if reports:
                    request.report(done, point)
                if heeds_deadline and request.expired():
                    break
            clock.scoring = False
            return cb.Answer(point, iterations=done, trace=[(best.bound, best.bound, 0.0)] * done)

    return Halving()


@pytest.mark.parametrize("kind", [{"reports": True}, {}, {"heeds_deadline": True}], ids=["reports", "cap", "deadline"])
def test_the_harness_scores_and_times_each_point(clock, kind):
    for step in raced(halving(clock, **kind)).trace:
        assert step["seconds"] == 20
        found = step["iterates"]
        assert found["seconds"] == pytest.approx(found["iteration"])
        assert len(found["iteration"]) == 20 if kind.get("reports") else len(found["iteration"]) >= 8
        assert found["iteration"][-1] == 20
        assert found["gap"][-1] == abs(step["gap"])
        assert found["gap"][0] > 1e-3
        assert np.all(np.diff(found["gap"][:6]) < 0)


def test_no_timed_solve_is_watched_or_follows_a_watched_one():
    calls = []

    class Spy(cb.Backend):
        name = "spy"

        def solve(self, problem, request):
            calls.append((request.observer is not None, request.warm is not None))
            return cb.backend("alg1").solve(problem, request)

    own = raced(Spy(), finishing=1)
    assert [watched for watched, _ in calls] == [False] * 3 + [True] * 3
    assert [warm for _, warm in calls] == [False, True, False] * 2
    assert own.totals()["evaluations"] > own.totals()["iterations"]


@pytest.mark.parametrize("solver", ["alg1", "newton", "ipm", "brb"])
def test_each_of_ours_has_a_curve_that_ends_at_its_row(solver):
    backend = cb.backend(solver)
    backend.prepare()
    for step in raced(backend).trace:
        found = step["iterates"]
        errors = np.maximum(found["gap"], found["violation"])
        assert len(errors) >= 4
        assert errors[0] > 30 * errors[-1]
        assert (found["iteration"][-1], found["seconds"][-1]) == (step["iterations"], step["seconds"])
        assert np.all(np.diff(found["iteration"]) > 0)
        assert np.all(np.diff(found["seconds"]) >= 0)


def test_a_capped_engine_returns_its_point_so_far():
    problem = cb.subproblem(small())
    answer, _ = timed(cb.backend("ipm", engine_iterations=3), problem, cb.Request())
    assert (answer.status, answer.iterations) == ("iteration_limit", 3)
    assert answer.point is not None


class Misshapen(cb.Backend):
    name = "misshapen"

    def solve(self, problem, request):
        request.report(0, cb.Point(problem.origin.V[1:], problem.origin.U))
        return cb.backend("newton").solve(problem, replace(request, observer=None))


def test_a_bad_report_costs_the_curve_and_is_named():
    own = raced(Misshapen())
    assert [step["status"] for step in own.trace] == ["converged"] * 2
    assert "when it was watched, step 0 failed" in own.message
    assert "its V has shape" in own.message
    (failure,) = cb.conform(Misshapen).failures
    assert failure.quantity == "gives the same answer when watched"
