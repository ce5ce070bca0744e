from itertools import islice

import numpy as np
import pytest

import cranbench as cb
from cranbench.bench.study.spec import load_study
from cranbench.bench.trajectory import first_point, trajectory
from cranbench.problems.network import Network
from cranbench.problems.sca import feasibility, selection
from cranbench.problems.subproblems import Parameters
from cranbench.solvers.backends.conic import engines
from tests.support import NAMES, known, small, stored_subproblem

POINTS = [(name, point) for name in NAMES for point in ("early", "late")] + [
    pytest.param("n100-a", "early", marks=pytest.mark.slow)
]


@pytest.mark.parametrize(("name", "point"), POINTS)
@pytest.mark.parametrize("solver", ["alg1", "alg1-accel", "newton", "ipm"])
def test_stored_optima_are_reached(solver, name, point):
    problem = stored_subproblem(name, point)
    # Clarabel takes half a minute over the largest at the tight tolerance.
    for tol, within in [(1e-4, 1e-4), (1e-7, 1e-6)][: 1 if (solver, name) == ("ipm", "n100-a") else 2]:
        answer = cb.backend(solver).solve(problem, cb.Request(tol=tol))
        score = problem.score(answer.point)
        assert answer.status == "converged"
        assert score.violation <= tol
        assert score.objective == pytest.approx(known(name)[point]["objective"], rel=within)


def test_the_printed_step_diverges():
    problem = stored_subproblem("n16-a", "late")
    answer = cb.backend("alg1:step=1:max_iterations=300").solve(problem, cb.Request())
    assert answer.status != "converged"
    assert problem.score(answer.point).objective > 100


def test_momentum_saves_iterations():
    def total(solver):
        return sum(cb.backend(solver).solve(stored_subproblem(*each), cb.Request()).iterations for each in POINTS[:8])

    assert total("alg1-accel") < 0.7 * total("alg1")


@pytest.mark.parametrize("solver", ["alg1", "alg1-accel", "newton", "ipm"])
def test_a_subproblem_without_a_solution_is_never_converged(solver):
    network = Network.of(small(e_min=0.037))
    problem = selection(network, network.random_point(np.random.default_rng(0)), Parameters())
    assert cb.backend(solver).solve(problem, cb.Request()).status == "infeasible"


@pytest.mark.parametrize("wired", [None, 1.0])
def test_alg2_approaches_the_interior_point_minimum(wired):
    network = Network.of(small(wired=wired))
    problem = feasibility(network, network.random_point(np.random.default_rng(0)), Parameters(), target=1.0)
    start = problem.score(problem.origin).objective
    exact, sampled = (
        problem.score(cb.backend(name).solve(problem, cb.Request()).point).objective
        for name in ("fp-ipm", "alg2:max_passes=500")
    )
    assert start > 2
    assert exact - 1e-3 <= sampled <= exact + 0.05 * (start - exact)


@pytest.mark.skipif(engines.mosek_obstacle() is not None, reason="MOSEK has no licence here")
def test_mosek_reaches_a_stored_optimum():
    problem = stored_subproblem("n09-mixed", "early")
    answer = cb.backend("ipm:engine=mosek").solve(problem, cb.Request())
    assert problem.score(answer.point).objective == pytest.approx(known("n09-mixed")["early"]["objective"], rel=1e-4)


@pytest.mark.skipif(engines.mosek_obstacle() is None, reason="MOSEK is licensed here")
def test_without_a_licence_clarabel_runs_and_mosek_explains():
    assert cb.compare(small(), ["ipm"], steps=1).rows[0].engine.startswith("clarabel")
    with pytest.raises(cb.InputError, match="academic licence"):
        cb.solve(small(), "ipm:engine=mosek")


def test_newton_finishes_where_its_barrier_stalls(monkeypatch):
    monkeypatch.setattr("cranbench.solvers.backends.newton.COLD_STEPS", 2)
    problem = stored_subproblem("n09-mixed", "late")
    answer = cb.backend("newton").solve(problem, cb.Request())
    assert answer.status == "converged"
    assert answer.iterations > 20
    assert problem.score(answer.point).objective == pytest.approx(known("n09-mixed")["late"]["objective"], rel=1e-4)


@pytest.mark.parametrize(("rrhs", "seed"), [(25, 4), (25, 8), (36, 4)])
@pytest.mark.slow
def test_the_reference_gets_past_degenerate_finishing_subproblems(rrhs, seed):
    instance, part = cb.generate(rrhs=rrhs, seed=seed), load_study("convergence", only=["warm"]).parts[0]
    network = Network.of(instance)
    path = trajectory(network, first_point(instance, network, seed), Parameters(), part.tol, part.steps)
    for posed in islice(path, part.steps + part.finishing):
        assert abs(posed.gap(posed.problem.score(posed.reference.point).objective)) < part.tol / 50


def test_ipm_does_not_pass_the_optimum_by_its_allowed_violation():
    """Here a breach of 4e-5 is worth 2e-4 of the objective."""
    problem = stored_subproblem("dear-power", "late")
    optimum = cb.backend("newton").solve(problem, cb.Request(tol=1e-8)).bound
    answer = cb.backend("ipm", engine="clarabel").solve(problem, cb.Request())
    assert problem.score(answer.point).objective == pytest.approx(optimum, rel=1e-4)
