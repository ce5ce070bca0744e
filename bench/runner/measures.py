"""What a trial measures. Each measure takes the same arguments, and gives the trial's outcome."""

import time
from dataclasses import replace

import numpy as np

from cranbench.bench.runner.race import subproblem
from cranbench.bench.runner.schedule import Outcome, Task
from cranbench.bench.study.parts import Part
from cranbench.bench.suite.catalogue import beats
from cranbench.bench.trajectory import first_point
from cranbench.problems import subproblems
from cranbench.problems.audit import LN2, audit
from cranbench.problems.errors import InputError
from cranbench.problems.instance import Instance
from cranbench.problems.network import Network, Point, rf_demands
from cranbench.problems.scenarios import generate
from cranbench.problems.sets import InstanceSet
from cranbench.problems.subproblems import Parameters
from cranbench.solvers.backends.interface import BROKEN, LIMITED, Request, Status, ask
from cranbench.solvers.bounds import energy, upper
from cranbench.solvers.bounds.infeasibility import refutation
from cranbench.solvers.common.watch import Watch
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.direct import Direct
from cranbench.solvers.schemes.harvest import most_harvest
from cranbench.solvers.schemes.interface import Step, Stop
from cranbench.solvers.schemes.registry import Method
from cranbench.solvers.solve import Result, begin, solve_with, with_bound
from cranbench.solvers.solve_set import solve_batch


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
        "evaluations": sum(step.evaluations or 0 for step in steps) or None,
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


MEASURES = {
    "solve": whole_solve,
    "subproblem": subproblem,
    "feasibility": feasibility,
    "energy": most_energy,
    "bound": bound,
}
