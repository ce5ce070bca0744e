"""What a trial measures. Each measure takes the same arguments, and gives the trial's outcome."""

import time
from collections.abc import Callable

import numpy as np

from cranbench.bench.runner.race import subproblem
from cranbench.bench.runner.schedule import Outcome, Task
from cranbench.bench.runner.solves import totals, whole_solve
from cranbench.bench.study.parts import Part
from cranbench.bench.trajectory import first_point
from cranbench.bench.turns import scores
from cranbench.problems import sca
from cranbench.problems.audit import LN2, audit
from cranbench.problems.errors import InputError
from cranbench.problems.instance import Instance
from cranbench.problems.network import Network, Point, rf_demands
from cranbench.problems.scenarios import generate
from cranbench.problems.sets import InstanceSet
from cranbench.problems.subproblems import Parameters
from cranbench.solvers.backends.interface import Request, Status, ask
from cranbench.solvers.bounds import energy, upper
from cranbench.solvers.bounds.infeasibility import refutation
from cranbench.solvers.common.watch import Watch
from cranbench.solvers.schemes import stages
from cranbench.solvers.schemes.direct import Direct
from cranbench.solvers.schemes.harvest import most_harvest
from cranbench.solvers.schemes.interface import Stop
from cranbench.solvers.schemes.registry import Method
from cranbench.solvers.solve import begin, solve_batch, solve_one


def warm_up(method: Method, real: Instance | InstanceSet, watch: Watch) -> None:
    """Give each backend a toy subproblem, or a built-in method a moment on `real`, so that no first call is timed."""
    if isinstance(method.scheme, Direct):
        if isinstance(real, InstanceSet):
            solve_batch(method, real[:2], Watch(0.05), 0, 1e-4)
        else:
            solve_one(method, real, Watch(0.05))
    if not method.backends:
        return
    instance = generate(rrhs=2, ius=2, groups=1, eus=1, center_antennas=4)
    network = Network.of(instance)
    point = first_point(instance, network, 0)
    for backend in method.backends:
        build = sca.feasibility if backend.feasibility else sca.selection
        with watch.timing():
            ask(backend, build(network, point, Parameters()), Request(tol=1e-2, deadline=time.perf_counter() + 0.2))


def bound(method: Method, instance: Instance, task: Task, part: Part, watch: Watch) -> Outcome:
    return {"status": Status.CONVERGED, "objective": upper.bound(instance).value}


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
        outcome = {"seconds": run.seconds, "engine": ", ".join(run.engines)} | totals(run.steps)
    if found is not None:
        scored = audit(instance, run.network.unscale(found))
        status, message = (Status.CONVERGED, "") if scored.feasible else (Status.FAILED, "the audit rejects its point")
        outcome |= scores(scored if scored.feasible else None, instance)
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
        fair = energy.energy_beams(network, found, rng)
        V = most_harvest(network, fair)
        seconds = time.perf_counter() - begun
    scored = audit(instance, network.unscale(Point(V, network.random_point(rng).U)))
    share = float(network.rf_powers(fair).min())
    return {
        "status": Status.CONVERGED,
        "seconds": seconds,
        "engine": f"numpy {np.__version__}",
        "harvested": float(scored.harvested.sum()),
        "power": scored.power,
        "violation": max(scored.violations["rrh_power"], scored.violations["allowed"]),
        "objective": share,
        "gap": 1 - share / found.at_most if found.at_most else 0.0,
    }


MEASURES: dict[str, Callable[..., Outcome]] = {
    "solve": whole_solve,
    "subproblem": subproblem,
    "feasibility": feasibility,
    "energy": most_energy,
    "bound": bound,
}
