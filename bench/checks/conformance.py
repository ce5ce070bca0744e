"""What the harness expects of any backend."""

import pickle
from collections.abc import Iterator
from functools import partial

import numpy as np

from cranbench.bench.checks import cases
from cranbench.bench.checks.finding import Finding, announce
from cranbench.bench.checks.regression import accuracy, answer_to
from cranbench.bench.runner.iterates import Observer
from cranbench.problems.sca import selection
from cranbench.problems.subproblems import Parameters
from cranbench.solvers.backends.interface import Backend, Status
from cranbench.solvers.common.options import label
from cranbench.solvers.common.threads import single_thread
from cranbench.solvers.common.watch import Watch

TOL = 1e-4


def conformance(backend: Backend, watch: Watch) -> Iterator[Finding]:
    def rule(name: str, passed: bool, note: str = "") -> Finding:
        return Finding(label(backend), "interface", name, passed, note="" if passed else note)

    answer = partial(answer_to, watch, backend, "interface", tol=TOL)
    announce(watch, label(backend), "prepare")
    backend.prepare()
    with single_thread():
        for name, problem in cases.cases_for(backend).items():
            yield from accuracy(backend, name, problem, answer_to(watch, backend, name, problem, TOL), 1.05 * TOL)
        name, problem = next(iter(cases.cases_for(backend).items()))
        # This is computed at its first use, which is no change.
        _ = problem.energy.slope
        before = pickle.dumps(problem)
        first, second = answer(problem), answer(problem)
        yield rule(
            "reports convergence", first.status in (Status.CONVERGED, Status.OPTIMAL), first.message or first.status
        )
        yield rule("leaves the problem unchanged", pickle.dumps(problem) == before)
        apart = np.abs(first.point.V - second.point.V).max() if first.point and second.point else np.inf
        yield rule("repeats itself for a seed", bool(apart == 0), f"two answers differ by {apart:.1e} in V")
        warmed = answer(problem, warm=first.warm)
        wrong = [each for each in accuracy(backend, name, problem, warmed, 1.05 * TOL) if not each.passed]
        yield rule("is as accurate from a warm start", not wrong, wrong[0].note if wrong else "")
        observer = Observer(problem)
        watched = answer(problem, observer=observer)
        if observer.iterates or watched.status != first.status:
            same = bool(watched.point and first.point and np.array_equal(watched.point.V, first.point.V))
            yield rule("gives the same answer when watched", same, watched.message or "its V differs")
        late = answer(problem, late=True)
        yield rule(
            "stops at the deadline", late.status is Status.TIME_LIMIT, f"with no time left, it ended as {late.status}"
        )
        if not backend.feasibility:
            claim = answer(selection(*cases.scaled("n09-mixed", "early", e_min=0.0374), Parameters())).status
            yield rule("admits that there is no solution", claim not in (Status.CONVERGED, Status.OPTIMAL))
