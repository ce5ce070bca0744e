"""From what a method has handed in to its result. The audit decides, on the true channels."""

from dataclasses import dataclass, field

import numpy as np

from cranbench.problems.audit import CLAIMS, Audit, Audits, audit, score_set
from cranbench.problems.explanations import breaches
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.sets import InstanceSet
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.bounds.checker import SEARCH
from cranbench.solvers.bounds.infeasibility import refutation
from cranbench.solvers.results import SetResult
from cranbench.solvers.schemes.interface import Batch, Found, Step, Stop


def _on_true_channels(instance: Instance, solution: Solution | None, ending: Stop) -> tuple[Audit | None, Stop]:
    """What a method has proved holds only for H, and an answer that was rejected on H may yet pass."""
    scored = None if solution is None else audit(instance, solution)
    if ending.status is Status.OPTIMAL:
        ending = Stop(Status.CONVERGED, "it is optimal for the estimate H")
    elif ending.status is Status.INFEASIBLE:
        ending = Stop(Status.NO_FEASIBLE_POINT, f"for the estimate H, {ending}")
    elif ending.status is Status.VIOLATED and solution and scored:
        breach = breaches(instance, solution, scored)
        ending = Stop(Status.CONVERGED, "") if scored.feasible else Stop.for_breach(breach)
    return scored, ending


def hand_in(batch: Batch, draw: int, instance: Instance, found: Found, ending: Stop) -> None:
    """What the solve of one draw has `found`."""
    scored = found.audit
    if instance.H_true is not None:
        scored, ending = _on_true_channels(instance, found.solution, ending)
    elif found.upper_bound is not None:
        batch.bounds[draw] = found.upper_bound
    batch.endings[draw] = ending
    batch.engines |= found.engines
    if scored is not None:
        batch.answered[draw], batch.audits[draw] = True, scored
        for key, values in batch.beams.items():
            values[draw] = getattr(found.solution, key)


def _audits(instances: InstanceSet, batch: Batch) -> Audits:
    """A draw that was solved alone has been audited already, with the rates that it claims."""
    if len(batch.audits) == len(instances) and not instances.partition:
        return Audits.of([batch.audits[draw] for draw in range(len(instances))])
    declined = [draw for draw, ending in batch.endings.items() if ending.status is Status.DECLINED]
    scored = score_set(instances, batch.beams, declined)
    for draw, own in batch.audits.items():
        for family in CLAIMS:
            if own.violations.get(family):
                scored.violations.setdefault(family, np.zeros(len(instances)))[draw] = own.violations[family]
    return scored


def _failure(batch: Batch, draw: int, instance: Instance, scored: Audits) -> Stop:
    """How a draw ends that was solved with others, and has no feasible answer."""
    ending = batch.endings.get(draw)
    declined = ending is not None and ending.status is Status.DECLINED
    if not declined and (proof := refutation(batch.instances.relaxed(instance))):
        batch.answered[draw] = False
        return Stop(Status.INFEASIBLE, proof.message)
    if not batch.answered[draw]:
        return batch.endings[draw]
    return Stop.for_breach(breaches(instance, batch.solution(draw), scored[draw], batch.instances.averaged))


def _for_average_budget(batch: Batch) -> None:
    """What a scheme has proved, or a draw's own audit has found, holds only with the budgets held in each draw."""
    batch.bounds[:] = np.nan
    batch.alone = []
    for draw, ending in batch.endings.items():
        if ending.status is Status.OPTIMAL:
            batch.endings[draw] = Stop(Status.CONVERGED, "it is optimal with the budgets held in each draw")
        elif ending.status is Status.INFEASIBLE:
            batch.endings[draw] = Stop(Status.NO_FEASIBLE_POINT, f"with the budgets held in each draw, {ending}")
        elif ending.status is Status.VIOLATED:
            batch.endings[draw] = Stop(Status.CONVERGED, "")


def judged(instances: InstanceSet, batch: Batch, names: dict[str, str], trace: list[Step] | None = None) -> SetResult:
    """`names` are those of the scheme and the solver."""
    if instances.averaged:
        _for_average_budget(batch)
    scored = _audits(instances, batch)
    accepted = batch.answered & scored.feasible
    endings = dict(batch.endings)
    if len(batch.alone) < len(instances):
        for draw in np.setdiff1d(np.flatnonzero(~accepted), batch.alone).tolist():
            endings[draw] = _failure(batch, draw, instances[draw], scored)
    return SetResult(
        endings={draw: (ending.status, str(ending)) for draw, ending in endings.items()},
        answered=batch.answered,
        accepted=accepted,
        seconds=batch.seconds,
        iterations=batch.iterations,
        V=batch.beams["V"],
        U=batch.beams.get("U"),
        audit=scored,
        bound=batch.bounds,
        bound_argument=SEARCH,
        trace=trace or [],
        criterion=instances.first.criterion,
        scheme=names["scheme"],
        solver=names["solver"],
        engine=", ".join(filter(None, batch.engines)),
    )


@dataclass(frozen=True)
class Fallback:
    """What stands for a solve whose process has to be killed."""

    names: dict[str, str]
    found: Found = field(default_factory=Found)

    def judged(self, instance: Instance, ending: Stop, seconds: float, trace: list[Step]) -> SetResult:
        instances = InstanceSet.of(instance)
        batch = Batch(instances, alone=[0])
        hand_in(batch, 0, instance, self.found, ending)
        batch.seconds[0] = seconds
        return judged(instances, batch, self.names, trace)
