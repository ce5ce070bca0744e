"""What a trial measures. Each measure takes the same arguments, and gives the trial's outcome."""

import math
import time
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from cranbench.bench.compare import first_point
from cranbench.bench.runner.schedule import Outcome, Task
from cranbench.bench.study.parts import Part
from cranbench.bench.suite.catalogue import beats
from cranbench.bench.turns import Scene, measure
from cranbench.problems import subproblems
from cranbench.problems.audit import LN2, audit
from cranbench.problems.errors import Declined, InputError
from cranbench.problems.instance import Instance
from cranbench.problems.network import Network, Point, rf_demands
from cranbench.problems.scenarios import generate
from cranbench.problems.sets import InstanceSet
from cranbench.problems.subproblems import Parameters, RateSubproblem, Subproblem
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.interface import BROKEN, LIMITED, Answer, Request, Status, ask, require_cover
from cranbench.solvers.bounds import energy, upper
from cranbench.solvers.bounds.infeasibility import refutation
from cranbench.solvers.common.watch import Watch
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.direct import Direct
from cranbench.solvers.schemes.harvest import most_harvest
from cranbench.solvers.schemes.interface import Step, Stop
from cranbench.solvers.schemes.registry import Method, check_fit
from cranbench.solvers.solve import Result, begin, solve_with, with_bound
from cranbench.solvers.solve_set import solve_batch

TRACE_POINTS = 400


def warm_up(method: Method, real: Instance | InstanceSet, watch: Watch) -> None:
    """Give each backend a toy subproblem, or a built-in method a moment on `real`, so that no first call is timed."""
    if isinstance(method.scheme, Direct):
        if isinstance(real, InstanceSet):
            solve_batch(method, real[:2], Watch(0.05), 0, 1e-4)
        else:
            solve_with(method, real, Watch(0.05))
    if not method.backends:
        return
    instance = generate(rrhs=2, ius=2, groups=1, eus=1, center_antennas=4)
    network = Network.of(instance)
    point = first_point(instance, network, 0)
    for backend in method.backends:
        build = subproblems.feasibility if backend.feasibility else subproblems.selection
        with watch.timing():
            ask(backend, build(network, point, Parameters()), Request(tol=1e-2, deadline=time.perf_counter() + 0.2))


def _totals(steps: list[Step]) -> Outcome:
    return {
        "setup_seconds": sum(step.setup_seconds for step in steps),
        "iterations": sum(step.iterations for step in steps),
        "steps": len(steps),
        "trace": [{key: value for key, value in vars(step).items() if key != "inner"} for step in steps],
    }


def _bounded(result: Result, proof: Outcome) -> Result:
    if proof["upper_bound"] is not None:
        return with_bound(result, proof["upper_bound"])
    return replace(result, message="; ".join(filter(None, [result.message, f"no bound: {proof['message']}"])))


def whole_solve(method: Method, instance: Instance, task: Task, part: Part, watch: Watch) -> Outcome:
    result = solve_with(method, instance, watch, task.seed, part.tol)
    if result.status is Status.DECLINED:
        return {"status": result.status, "message": result.message}
    for proof in task.bounds:
        result = _bounded(result, proof)
    names = ("status", "message", "wsr", "gap", "upper_bound", "seconds", "engine")
    outcome = {name: getattr(result, name) for name in names} | _totals(result.trace)
    if instance.max_min:
        outcome["utility"] = result.utility
    if instance.H_true is not None:
        outcome["outage"] = result.outage
    if scored := result.audit or result.rejected:
        outcome["violation"] = scored.violation
    if result.audit:
        outcome |= {"air_wsr": result.audit.air_wsr, "harvested": float(result.audit.harvested.sum())}
        outcome["rates"] = result.audit.rates.astype("<f8").tobytes()
        if task.case.record and beats(result.utility, task.case.record):
            outcome["solution"] = result.solution
    return outcome


def whole_batch(method: Method, instances: InstanceSet, task: Task, part: Part, watch: Watch) -> Outcome:
    """`batch` has the draws' numbers as columns, and a status and a message for those that did not simply converge."""
    found = solve_batch(method, instances, watch, task.seed, part.tol)
    scored, endings = found.audit, dict(found.endings)
    audited = ~np.isnan(found.wsr)
    declined = np.zeros(len(instances))
    feasible = audited & scored.feasible
    declined[[draw for draw, (status, _) in endings.items() if status is Status.DECLINED]] = np.nan
    bounds, gaps = np.full((2, len(instances)), np.nan)
    for draw, proof in enumerate(task.bounds):
        if declined[draw] == 0:
            result = _bounded(found.result(draw), proof)
            endings[draw], bounds[draw], gaps[draw] = (result.status, result.message), result.upper_bound, result.gap
    columns = {
        "wsr": found.wsr,
        "air_wsr": np.where(feasible, scored.air_wsr, np.nan),
        "violation": np.where(audited, scored.violation, np.nan),
        "harvested": np.where(feasible, scored.harvested.sum(axis=1), np.nan),
        "seconds": found.seconds + declined,
        "iterations": found.iterations + declined,
        "upper_bound": bounds,
        "gap": gaps,
    }
    if instances.max_min:
        columns["utility"] = found.utility
    if instances.H_true is not None:
        columns["outage"] = (feasible & scored.outage) + declined
    return {
        # What a retry and a limit at this N go by.
        "status": next((status for status, _ in endings.values() if status in LIMITED + BROKEN), found.status[0]),
        "engine": found.engine,
        "batch": (columns, endings),
        "rates": np.where(feasible[:, None], scored.rates, 0.0).astype("<f8").tobytes(),
    }


def bound(method: Method, instance: Instance, task: Task, part: Part, watch: Watch) -> Outcome:
    return {"status": Status.CONVERGED, "upper_bound": upper.bound(instance).upper_bound}


def feasibility(method: Method, instance: Instance, task: Task, part: Part, watch: Watch) -> Outcome:
    """The feasibility stage from one random point, without restarts."""
    if instance.has_minima:
        return {"status": Status.DECLINED, "message": "the feasibility subproblem does not cover minimum rates"}
    if proof := refutation(instance):
        return {"status": Status.INFEASIBLE, "message": proof.message}
    run = begin(method, instance, watch, task.seed, part.tol)
    status, message, found = Status.NO_FEASIBLE_POINT, "h stalled above 0", None
    with run.on_clock():
        try:
            found = stages.restore(run, run.network, run.network.random_point(run.rng), target=part.target * LN2)
        except Stop as stop:
            status, message = stop.status, str(stop)
        outcome = {"seconds": run.seconds, "engine": ", ".join(run.engines)} | _totals(run.steps)
    if found is not None:
        scored = audit(instance, run.network.unscale(found))
        status, message = (Status.CONVERGED, "") if scored.feasible else (Status.FAILED, "the audit rejects its point")
        outcome |= {name: getattr(scored, name) * scored.feasible for name in ("wsr", "air_wsr", "utility")}
        outcome["violation"] = scored.violation
    # With a target, the first record is the random point, not a step.
    steps = len(run.steps) - bool(part.target)
    last = run.steps[-1].objective if run.steps else 0.0
    return outcome | {"status": status, "message": message, "steps": steps, "objective": last}


def most_energy(method: Method, instance: Instance, task: Task, part: Part, watch: Watch) -> Outcome:
    """The most that the EUs harvest together, by the audit, whether their demands can be met or not.

    `objective` is the largest share of its RF demand that each can get at once, and `gap` its distance from the proof.
    """
    network = Network.of(instance, subproblems=False)
    if not (len(network.F) and np.isfinite(rf_demands(instance)[0]).all()):
        raise InputError("the measure 'energy' needs EUs with demands, none of them above what its harvester can give")
    rng = np.random.default_rng(task.seed)
    with watch.timing():
        begun = time.perf_counter()
        found = energy.bracket(network)
        fair = energy.feeding_beams(network, found, rng)
        V = most_harvest(network, fair)
        seconds = time.perf_counter() - begun
    scored = audit(instance, network.unscale(Point(V, network.random_point(rng).U)))
    share = float(network.rf_powers(fair).min())
    return {
        "status": Status.CONVERGED,
        "seconds": seconds,
        "engine": f"numpy {np.__version__}",
        "harvested": float(scored.harvested.sum()),
        "violation": max(scored.violations["rrh_power"], scored.violations["allowed"]),
        "objective": share,
        "gap": 1 - share / found.at_most if found.at_most else 0.0,
    }


def _can_lead(problem: RateSubproblem, answer: Answer, tol: float) -> bool:
    """Only the bound must beat the study's tolerance. On a degenerate subproblem the point lags behind it."""
    if answer.point is None or answer.bound is None:
        return False
    if answer.status is Status.CONVERGED:
        return True
    score = problem.score(answer.point)
    sharp = abs(score.objective - answer.bound) <= tol / 100 * problem.magnitude(score.objective)
    return sharp and score.violation <= tol


def _reference_path(
    network: Network, point: Point, parameters: Parameters, part: Part
) -> Iterator[tuple[str, RateSubproblem, float]]:
    """The trajectory that every solver is given: each stage, subproblem and proved lower bound, after the `lead`."""
    leader = registry.backend("newton" if network.allowed.shape[1] <= 200 else "alg1-accel")
    leader.prepare()
    clusters, warm = None, None
    for step in range(-part.lead, part.steps + part.finishing):
        if step == part.steps:
            clusters, warm = stages.clusters_of(network, point, parameters.epsilon), None
        if clusters is None:
            problem = subproblems.selection(network, point, parameters)
        else:
            aim = network
            if network.instance.has_minima:
                # As in a whole solve, minimum rates that these clusters do not yet deliver must first be reached.
                scored = audit(network.instance, network.unscale(stages.on_clusters(network, point, clusters)))
                aim = network.for_minima() if scored.violations["min_rates"] > part.tol else network
            problem = subproblems.finishing(aim, point, clusters, parameters)
        answer = ask(leader, problem, Request(tol=part.tol / 100, warm=warm))
        if answer.status is Status.INFEASIBLE:
            raise Stop(Status.INFEASIBLE, f"the subproblem of step {step} has no solution")
        if not _can_lead(problem, answer, part.tol):
            # Where Newton's method stalls, gradient steps from a cold start seldom do.
            answer = ask(registry.backend("alg1-accel"), problem, Request(tol=part.tol / 100))
        if answer.point is None or answer.bound is None or not _can_lead(problem, answer, part.tol):
            raise Stop(Status.FAILED, f"the reference solver, not this one, failed at step {step}: {answer.message}")
        if step >= 0:
            yield "selection" if clusters is None else "finishing", problem, answer.bound
        point, warm = answer.point, answer.warm


def subproblem(method: Method, instance: Instance, task: Task, part: Part, watch: Watch) -> Outcome:
    """One backend along the reference trajectory, warm-started within a stage. Its gap is the harness's."""
    backend, parameters, seed = task.recipe.subject(method), method.parameters, task.seed
    check_fit(instance, backend)
    network = Network.of(instance)
    trace: list[dict[str, Any]] = []
    warm: dict[str, Any] = {}
    status, message, spent, engine = Status.CONVERGED, "", 0.0, ""
    try:
        require_cover(backend, instance)
        start = first_point(instance, network, seed)
        for step, (stage, rate_problem, bound) in enumerate(_reference_path(network, start, parameters, part)):
            problem: Subproblem = rate_problem
            if backend.feasibility:
                problem = subproblems.feasibility(network, rate_problem.origin, parameters, part.target * LN2)
            left = part.time_limit - spent
            with watch.timing(left):
                request = Request(tol=part.tol, deadline=time.perf_counter() + left, warm=warm.get(stage), seed=seed)
                row, answer = measure(backend, problem, request, Scene(step, rate_problem.origin, instance))
            warm[stage], spent, engine = answer.warm, spent + row.seconds, row.engine
            gap = None if row.objective is None else (row.objective - bound) / rate_problem.magnitude(bound)
            inner = [
                max(abs(objective - bound) / rate_problem.magnitude(bound), breach)
                for objective, _, breach in answer.trace[: TRACE_POINTS if step == 0 and gap is not None else 0]
            ]
            trace.append(asdict(row) | {"stage": stage, "gap": gap, "inner": inner})
            verdict, why = Status(row.status), row.message
            if verdict in (Status.CONVERGED, Status.OPTIMAL) and not abs(gap or 0.0) <= 1.05 * part.tol:
                verdict, why = Status.FAILED, f"claimed {verdict}, with a gap of {gap:.1e}"
            if spent > part.time_limit:
                verdict, why = Status.TIME_LIMIT, f"stopped at the time limit of {part.time_limit:g} s"
            if verdict not in (Status.CONVERGED, Status.OPTIMAL):
                status, message = verdict, f"step {step}: {why}"
                break
    except (Stop, Declined) as error:
        status, message = Stop.of(error).status, str(error)
    outcome: Outcome = {"status": status, "message": message, "engine": engine, "steps": len(trace), "trace": trace}
    if trace:
        outcome |= {key: sum(step[key] for step in trace) for key in ("seconds", "setup_seconds", "iterations")}
        outcome |= {key: trace[-1][key] for key in ("wsr", "air_wsr", "utility")} | {"objective": trace[0]["objective"]}
        for key in ("gap", "violation"):
            outcome[key] = max((abs(step[key]) for step in trace if step[key] is not None), default=math.nan)
    return outcome


MEASURES = {
    "solve": whole_solve,
    "subproblem": subproblem,
    "feasibility": feasibility,
    "energy": most_energy,
    "bound": bound,
}
