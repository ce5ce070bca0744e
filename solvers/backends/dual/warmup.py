"""The jobs that call each dual kernel once, so that no timed solve pays for compiling or loading it.

They compile side by side, so none calls a kernel of another. Some therefore run on arrays that were never filled in.
"""

from dataclasses import replace

import numpy as np

from cranbench.problems.criteria import MaxMin, WeightedSum
from cranbench.problems.instance import Instance
from cranbench.problems.network import Network
from cranbench.problems.sca import finishing, selection
from cranbench.problems.subproblems import Parameters, RateSubproblem
from cranbench.solvers.backends.dual import domain, downlink, downlink_hessian, fronthaul, fronthaul_hessian, layout
from cranbench.solvers.backends.dual.arrays import Downlink, Fronthaul
from cranbench.solvers.backends.dual.function import Dual

SIZE = 9
"""The multipliers of the toy: four links, two powers, two loads and the centre."""


def _toy() -> RateSubproblem:
    ones = np.ones((2, 1, 2))
    instance = Instance(H=ones, groups=[1, 1], p_rrh=1, noise_access=1, G=ones, p_center=1, noise_fronthaul=1)
    network = Network.of(instance)
    return selection(network, network.random_point(np.random.default_rng(0)), Parameters())


def _laid_out() -> tuple[Downlink, Fronthaul]:
    problem = _toy()
    assert problem.fronthaul is not None
    return layout.access(problem, np.arange(2), np.arange(4), 6), layout.shared_fronthaul(problem.fronthaul, 6, 1.0)


def gradient() -> None:
    problem, ones = _toy(), np.ones(SIZE)
    for criterion in (WeightedSum(), MaxMin()):
        network = replace(problem.network, criterion=criterion)
        dual = Dual(finishing(network, problem.origin, network.allowed, Parameters()))
        at = dual.evaluate(dual.start(ones))
        dual.advance(at, ones, 0 * ones)
        dual.residuals(at)
    domain.along(ones, ones, ones, ones, ones, ones)


def curvature() -> None:
    access, center = _laid_out()
    place = np.arange(SIZE)
    out = np.zeros((2, SIZE))
    downlink_hessian.accumulate(access, layout.downlink_scratch(access, 2, False), place, False, out)
    fronthaul_hessian.accumulate(center, layout.fronthaul_scratch(center, 2, False), place, False, out)


def barrier_step() -> None:
    """What Newton's method needs besides."""
    from cranbench.solvers.backends.dual import barrier, newton_system, projected_newton

    access, center = _laid_out()
    ones = np.ones(SIZE)
    room = np.ones((2, SIZE))
    downlink.hessian_product(access, ones, np.zeros(SIZE))
    fronthaul.hessian_product(center, ones, np.zeros(SIZE))
    parts = newton_system.preconditioner(np.arange(SIZE), np.eye(SIZE), np.zeros(1, np.int64), np.arange(0))
    newton_system.factorise_core(parts, room, ones)
    newton_system.precondition(parts, ones, np.empty(SIZE))
    newton_system.rescale(parts.hessian, ones, ones, ones, np.ones(SIZE))
    places = np.arange(SIZE)
    model = projected_newton.Model(
        ones, ones, np.ones(SIZE), places, np.eye(SIZE), room, ones, ones, ones, places[:1], ones[:0]
    )
    projected_newton.maximise(model, projected_newton.scratch_for(model), np.ones(SIZE))
    barrier.aim(ones, ones, 1.0, room, room, np.empty_like(room), np.empty(SIZE))
    barrier.move_prices(ones, ones, 1.0, room, np.ones_like(room), np.empty_like(room))
    barrier.move(ones, ones, 0.5, room, room, np.empty(SIZE), np.empty((3, SIZE)))
