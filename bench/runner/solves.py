"""The measure `solve`: whole solves of one instance or of a batch, with their bounds and the user's metrics."""

from collections import defaultdict

import numpy as np

from cranbench.bench.runner.metrics import FAULT, Metric
from cranbench.bench.runner.schedule import Outcome, Task
from cranbench.bench.store import HARDENING, METRIC
from cranbench.bench.study.parts import Part
from cranbench.bench.suite.catalogue import beats
from cranbench.problems import hardening
from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError
from cranbench.problems.instance import Instance
from cranbench.problems.sets import InstanceSet
from cranbench.solvers.backends.interface import BROKEN, LIMITED, Status
from cranbench.solvers.common.options import Declared
from cranbench.solvers.common.watch import Watch
from cranbench.solvers.results import CONVERGED, SetResult
from cranbench.solvers.schemes.interface import Step
from cranbench.solvers.schemes.registry import Method
from cranbench.solvers.solve import solve_batch, solve_one

LEAST_LIMIT = 10.0
"""Seconds. A call of a metric has the time limit of a trial, but at least this."""
Columns = dict[str, Array]


def totals(steps: list[Step]) -> Outcome:
    return {
        "setup_seconds": sum(step.setup_seconds for step in steps),
        "iterations": sum(step.iterations for step in steps),
        "evaluations": sum(step.evaluations or 0 for step in steps) or None,
        "steps": len(steps),
        "trace": [{key: value for key, value in vars(step).items() if key != "inner"} for step in steps],
    }


def _with_proofs(found: SetResult, proofs: list[Outcome]) -> SetResult:
    bounds = np.array([proof.get("objective") for proof in proofs], float)
    lacking = set(np.flatnonzero(np.isnan(bounds)).tolist()).difference(found.ended_as(Status.DECLINED))
    return found.with_bounds(bounds).with_notes({draw: f"no bound: {proofs[draw]['message']}" for draw in lacking})


def _columns(found: SetResult, network: Instance) -> Columns:
    """The numbers of each draw. What only the audit gives is NaN without a feasible answer."""
    scored = found.audit
    columns = {
        "wsr": found.wsr,
        "utility": found.utility,
        "power": found.power,
        "air_wsr": found.counted(scored.air_wsr),
        "harvested": found.counted(np.add.reduce(scored.harvested, 1)),
        "violation": np.where(found.answered, scored.violation, np.nan),
        "seconds": found.seconds,
        "iterations": found.iterations,
    }
    if np.count_nonzero(np.isfinite(found.bound)):
        columns |= {network.objective.bound_name(): found.bound, "gap": found.gap}
    if network.H_true is not None:
        columns["outage"] = found.accepted & scored.outage
    return columns


def _outcome(found: SetResult, columns: Columns) -> Outcome:
    """The trial's own status is that of its worst draw. A retry and a limit at this N go by it."""
    table = np.array(list(columns.values()), "<f8")
    if declined := found.ended_as(Status.DECLINED):
        table[:, declined] = np.nan
    endings = dict.fromkeys(found.endings.values())
    if len(found.endings) < len(found.answered):
        endings[CONVERGED] = None
    status, message = next((each for each in endings if each[0] in LIMITED + BROKEN), found.endings.get(0, CONVERGED))
    outcome: Outcome = {"status": status, "message": message, "draws": (tuple(columns), table.tobytes())}
    if len(endings) > 1:
        numbers = {ending: number for number, ending in enumerate(endings)}
        chosen = np.full(len(found.answered), numbers.get(CONVERGED, 0))
        chosen[list(found.endings)] = [numbers[ending] for ending in found.endings.values()]
        outcome |= {"endings": list(endings), "draws": ((*columns, "ending"), np.vstack([table, chosen]).tobytes())}
    return outcome


def _measured(metric: Metric, instances: InstanceSet, found: SetResult, watch: Watch) -> tuple[Columns, dict[int, str]]:
    """The columns of one metric, and the cause for each draw on which it fails."""
    columns: Columns = defaultdict(lambda: np.full(len(instances), np.nan))
    faults = {}
    for draw in np.flatnonzero(found.accepted).tolist():
        result = found.result(draw)
        assert result.solution is not None
        assert result.audit is not None
        watch.count_down(max(watch.time_limit, LEAST_LIMIT))
        try:
            for name, value in metric.values(instances[draw], result.solution, result.audit).items():
                columns[METRIC + name][draw] = value
        except InputError as error:
            faults[draw] = f"{FAULT} {metric.name}: {error}"
        finally:
            watch.count_down(None)
    return columns, faults


def whole_solve(method: Method, given: Instance | InstanceSet, task: Task, part: Part, watch: Watch) -> Outcome:
    """A batch records no steps."""
    metrics = task.recipe.metrics(part)
    extras: Outcome = {}
    if isinstance(given, InstanceSet):
        network, found = given.first, solve_batch(method, given, watch, task.seed, part.tol)
    else:
        network, found = given, solve_one(method, given, watch, task.seed, part.tol)
        if not found.ended_as(Status.DECLINED):
            extras = totals(found.trace)
        if task.case.record and beats(found.utility[0], task.case.record):
            extras["solution"] = found.result(0).solution
    if task.bounds:
        found = _with_proofs(found, task.bounds)
    extras["engine"] = found.engine
    extras["rates"] = np.where(found.accepted[:, None], found.audit.rates, 0.0).astype("<f8", copy=False).tobytes()
    instances = given if isinstance(given, InstanceSet) else InstanceSet.of(given)
    if task.case.labels.get(HARDENING):
        # Our schemes leave the phase of a beam to chance. A user's is part of the answer.
        in_phase = not isinstance(method.scheme, Declared)
        extras["moments"] = hardening.moments(instances, found.V, found.accepted, in_phase).astype("<f8").tobytes()
    columns = _columns(found, network)

    for metric in metrics:
        # If it hangs or crashes, the solve must not be charged with that.
        lost = dict.fromkeys(np.flatnonzero(found.accepted).tolist(), f"{FAULT} {metric.name}")
        watch.announce(metric.name, extras | _outcome(found.with_notes(lost), columns))
        own, faults = _measured(metric, instances, found, watch)
        watch.announce("", None)
        if twice := own.keys() & columns.keys():
            cause = f"an earlier metric is also named '{min(twice).removeprefix(METRIC)}'"
            faults |= {draw: f"{words}: {cause}" for draw, words in lost.items()}
        columns |= {name: values for name, values in own.items() if name not in twice}
        found = found.with_notes(faults)
    return extras | _outcome(found, columns)
