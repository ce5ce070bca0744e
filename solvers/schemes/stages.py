"""The stages that schemes are built from: feasibility, selection and finishing."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cranbench.problems import sca, subproblems
from cranbench.problems.arrays import Array
from cranbench.problems.audit import FEASIBLE, Audit
from cranbench.problems.delivery import common_level
from cranbench.problems.network import Network, Point
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.bounds import energy
from cranbench.solvers.schemes.interface import Run, Stop

RESTARTS = 5
FEASIBILITY_STEPS = 100
STALL_WINDOW = 5
CURVATURE = 2.0
REACHING_STEPS = 300
BACK_OFF_STEPS = (0.1, 0.3, 1 / 0.3, 0.6, 1 / 0.6, 0.8, 1 / 0.8)
"""Factors on the amplitudes. Those above 1 take back a step that went past the best."""
COMPANY = 0.02
"""While the minimum rates are being reached, the other services ask for this share of their mean. SCA could not revive
them from silence."""


def shortfall(run: Run, network: Network, point: Point, target: float, mask: Array | None = None) -> float:
    """The paper's h: missing energy as a share of each demand, plus fronthaul overload in nats."""
    problem = sca.feasibility(network, point, run.parameters, target, mask)
    return problem.score(problem.origin).objective


def _just_enough(problem: subproblems.FeasibilitySubproblem, V: Array) -> Array:
    """The first point on the way to V that supplies every EU. Going further only empties blocks."""
    before, after = problem.energy.power, problem.energy(V)
    short = before < problem.demand
    if np.any(after < problem.demand):
        return V
    share = ((problem.demand - before[short]) / (after - before)[short]).max(initial=0.0)
    return problem.origin.V + share * (V - problem.origin.V)


def restore(run: Run, network: Network, point: Point, mask: Array | None = None, target: float = 0.0) -> Point | None:
    """Feasibility SCA from `point` on the links in `mask`. None if it stalls short of h = 0."""
    enough, history = run.tol if target else 0.0, [shortfall(run, network, point, target, mask)]
    if target:
        run.record("feasibility", objective=history[0])
    while history[-1] > enough:
        stuck = len(history) > STALL_WINDOW and history[-1] > 0.995 * history[-1 - STALL_WINDOW]
        if stuck or len(history) > FEASIBILITY_STEPS:
            return None
        # Aim past the goal: a backend may leave each term a tolerance short, and h is their sum.
        margin = 3 * run.margin
        problem = sca.feasibility(network, point, run.parameters, target and target + margin, mask, margin)
        answer = run.ask(problem)
        if answer.point is None:
            run.check_clock()
            raise Stop(Status.FAILED, f"a feasibility step failed: {answer.message}")
        V = answer.point.V * network.per_antenna(problem.mask)
        moved = Point(V, answer.point.U) if len(problem.served) else Point(_just_enough(problem, V), point.U)
        point = network.within_budgets(moved)
        history.append(shortfall(run, network, point, target, mask))
        run.record("feasibility", answer, history[-1])
    return point


def _energy_start(run: Run, network: Network) -> Point:
    """The beams that supply the EUs best, blended with random phases for as long as half of their lead remains."""
    beams = energy.energy_beams(network, energy.bracket(network), run.rng)
    least = (1 + network.rf_powers(beams).min()) / 2
    phases = network.random_point(run.rng)
    for share in 0.5 ** np.arange(1, 20):
        point = network.within_budgets(Point(beams + share * phases.V, phases.U))
        if network.rf_powers(point.V).min() >= least:
            break
    return point


def _starts(run: Run, network: Network, first: Point | None) -> Iterator[Point]:
    point = network.random_point(run.rng) if first is None else first
    if run.start is not None:
        V = run.start.V * network.per_antenna(network.allowed)
        point = network.within_budgets(Point(V, None if network.G is None else run.start.U))
    yield point
    if len(network.F):
        yield _energy_start(run, network)
    for _ in range(RESTARTS - 1):
        yield network.random_point(run.rng)


def find_start(run: Run, network: Network, target: float = 0.0, first: Point | None = None) -> Point:
    """A point that supplies every EU and meets the minimum rates over the air.

    It comes from the given start, or else from `first`, or else from random phases. Where the steps stall from there,
    they begin again from beams made for the energy alone.
    """
    air = replace(network, G=None, capacity=np.full(network.allowed.shape[1], np.inf))
    for point in _starts(run, network, first):
        supplied = restore(run, network, point, target=target)
        if supplied and (met := reach_minima(run, air, supplied, network.allowed)):
            found = Point(met.V, supplied.U)
            run.offer(found)
            return found
    raise Stop(
        Status.NO_FEASIBLE_POINT, "no start led to a point that meets every demand, and none is proved impossible"
    )


def clusters_of(network: Network, point: Point, epsilon: float) -> Array:
    """The blocks above ε. At very high SNR a whole service can sit below it, and keeps its strongest."""
    powers = network.block_powers(point.V)
    strongest = powers.max(axis=1, keepdims=True)
    gain, threshold = np.abs(network.H).max() ** 2, sca.link_threshold(network, powers, epsilon)
    audible = (strongest <= threshold) & (strongest * gain > 1) & (network.weights > 0)[:, None]
    return powers > np.where(audible, strongest / 100, threshold)


def on_clusters(network: Network, point: Point, clusters: Array) -> Point:
    """`point` with the other blocks switched off, and no U for an RRH that carries no data."""
    loaded = clusters[network.weights > 0].sum(axis=0) > 0
    return Point(point.V * network.per_antenna(clusters), None if point.U is None else point.U * loaded[:, None, None])


def select(run: Run, network: Network, point: Point, steps: int, curvature: float | None = None) -> Point:
    """The paper's SCA loop, which thins out the links. It is not monotone, so it runs `steps` times."""
    warm = None
    for _ in range(steps):
        problem = sca.selection(network, point, run.parameters, run.margin, curvature)
        answer = run.ask(problem, warm)
        score = None if answer.point is None else problem.score(answer.point)
        if answer.point is None or score is None or not score.violation <= 10 * run.tol:
            run.record("selection", answer, None if score is None else score.objective)
            run.note_setback("selection", answer)
            break
        point, warm = network.within_budgets(answer.point), answer.warm
        rounded = on_clusters(network, point, clusters_of(network, point, run.parameters.epsilon))
        run.record("selection", answer, score.objective, run.offer(rounded))
    return point


def fix_clusters(run: Run, network: Network, point: Point, threshold: float) -> tuple[Point, Array]:
    """Round `point` to the blocks above `threshold`, keeping more if it takes that to supply every EU."""
    for epsilon in (threshold, 0.0):
        clusters = clusters_of(network, point, epsilon)
        if (supplied := restore(run, network, on_clusters(network, point, clusters), clusters)) is not None:
            return supplied, clusters
    raise Stop(Status.FAILED, "the chosen clusters cannot supply every EU")


class Finished(NamedTuple):
    point: Point
    merit: float
    converged: bool


def stalled(history: list[float], tol: float) -> bool:
    """Whether the last `STALL_WINDOW` steps gained less than `tol` each."""
    return len(history) > STALL_WINDOW and history[-1] <= history[-1 - STALL_WINDOW] * (1 + STALL_WINDOW * tol)


def _size(run: Run, network: Network, scored: Audit) -> float:
    """The subproblem's objective at that point, in bit/s/Hz of the heaviest service."""
    if network.sums_rates:
        return scored.wsr / run.network.instance.weights.max()
    rates = scored.air_rates if network.unlimited else scored.rates
    return network.worth(rates) / (network.weights.max() or 1.0)


def finish(
    run: Run,
    network: Network,
    point: Point,
    clusters: Array,
    steps: int,
    curvature: float | None = None,
    merit: Callable[[Audit], float] | None = None,
    enough: float = math.inf,
) -> Finished:
    """Monotone SCA on fixed clusters, until the `merit` of its points has stalled or is `enough`.

    With a `curvature`, a step that lowers the merit is undone and the curvature tripled.
    """
    kept, merit = run.offer(point), merit or run.merit
    history, warm, least = [max(merit(kept), 0.0)], None, curvature
    for _ in range(steps):
        parameters = run.parameters
        scale = 1.0 if curvature is None else _size(run, network, kept)
        if 0 < scale < 1:
            # At low SNR it is the proximal terms, not the curvature, that hold the steps back.
            parameters = replace(parameters, rho1=parameters.rho1 * scale, rho2=parameters.rho2 * scale)
        problem = sca.finishing(network, point, clusters, parameters, run.margin, curvature)
        answer = run.ask(problem, warm)
        scored, gained = None, False
        if answer.point is not None:
            moved = network.within_budgets(on_clusters(network, answer.point, clusters))
            scored = run.offer(moved)
            gained = merit(scored) > history[-1]
        score = None if answer.point is None else problem.score(answer.point)
        run.record("finishing", answer, None if score is None else score.objective, scored)
        history.append(merit(scored) if gained and scored else history[-1])
        if gained and scored:
            point, warm, kept = moved, answer.warm, scored
            curvature = None if curvature is None or least is None else max(curvature / 1.5, least)
        elif curvature is not None and answer.point is not None:
            curvature *= 3
        else:
            if answer.status is not Status.CONVERGED or score is None or score.violation > 10 * run.tol:
                run.note_setback("finishing", answer)
            return Finished(point, history[-1], True)
        if stalled(history, run.tol) or history[-1] >= enough:
            return Finished(point, history[-1], True)
    return Finished(point, history[-1], False)


def back_off(run: Run, point: Point) -> Point:
    """`point` with V and U scaled for as long as that gains. SCA would take many steps for each factor of 10."""
    best = run.merit(run.offer(point))
    for step in BACK_OFF_STEPS:
        for access, center in [(step, 1.0)] if point.U is None else [(step, step), (step, 1.0), (1.0, step)]:
            while True:
                scaled = Point(point.V * access, None if point.U is None else point.U * center)
                merit = run.merit(run.offer(scaled))
                if not merit > best * (1 + run.tol):
                    break
                point, best = scaled, merit
    return point


def _share_of_minima(network: Network, scored: Audit) -> float:
    """The largest share of its minimum that every service can get at once; −∞ if anything else is broken."""
    if any(value > FEASIBLE for family, value in scored.violations.items() if family != "min_rates"):
        return -math.inf
    minima = network.instance.min_rates
    capacity = scored.fronthaul_rates + (np.inf if network.unlimited else 0.0)
    limits = scored.air_rates[None], scored.carried[None], capacity[None]
    return float(common_level(minima, 0 * minima[None], *limits)[0])


def reach_minima(run: Run, network: Network, point: Point, clusters: Array) -> Point | None:
    """Max-min SCA with the minimum rates as its weights, until they are met. None if it stalls short of that."""
    if not network.min_rates.any():
        return point
    merit = partial(_share_of_minima, network)
    enough = 1 + 2 * run.margin
    fair = network.for_minima()
    share = merit(run.offer(point))
    others = (network.weights > 0) & (fair.weights == 0)
    for company in (COMPANY, 0.0) if others.any() else (0.0,):
        if share < enough and fair.weights.any():
            asking = replace(fair, weights=fair.weights + company * others)
            point, share, _ = finish(run, asking, point, clusters, REACHING_STEPS, CURVATURE, merit, enough)
    return point if share >= 1 else None


def use_up_margin(run: Run, network: Network, done: Finished, clusters: Array) -> Finished:
    """A few steps at a finer tolerance, and so nearer the minimum rates, each bit of which may cost many of the WSR."""
    tol, setback = run.tol, run.setback
    run.tol = max(tol / 30, min(tol, 1e-6))
    try:
        closer = finish(run, network, done.point, clusters, 3)
    finally:
        # They are a bonus, so a backend that fails at them spoils nothing.
        run.tol, run.setback = tol, setback
    return closer._replace(converged=done.converged)
