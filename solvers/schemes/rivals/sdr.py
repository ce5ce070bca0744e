"""Multicast by semidefinite relaxation and randomisation.

With a covariance in the place of each beam's outer product, an SINR is a linear constraint, and bisection finds the
best level. Beams are then drawn from those covariances. For each draw, the best powers are a bisection over linear
programmes. The least power takes one programme of each kind, and may include energy demands.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cranbench.problems import features, limits
from cranbench.problems.arrays import Array, squared
from cranbench.problems.delivery import maximise
from cranbench.problems.instance import Instance
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.bounds.demands import Constraints, cheapest_scaling
from cranbench.solvers.common.options import require_positive
from cranbench.solvers.schemes.interface import Run, Stop
from cranbench.solvers.schemes.rivals.conic import MARGIN, Bracket, ConicRival, Links


def _powers(links: Links, beams: Array, antennas: int, level: float) -> Array | None:
    """The factors on the powers of (services, NM) `beams` that reach `level`, at full power; None if there are none."""
    gains = np.abs(links.channel @ beams.T) ** 2
    own = links.place[:, None] == np.arange(len(beams))
    margins = gains * (own / links.sinrs(level)[:, None] - links.disturbs)
    drawn = squared(beams.reshape(len(beams), -1, antennas), 2).T
    # The last variable is the multiple of the noise that every link could bear.
    rows = np.block([[-margins, np.ones((len(margins), 1))], [drawn, np.zeros((len(drawn), 1))]])
    scales = np.maximum(np.abs(rows).max(axis=1), 1e-300)
    right = np.append(np.zeros(len(margins)), np.ones(len(drawn)))
    none = np.zeros(len(beams) + 1)
    try:
        found = maximise(np.eye(len(none))[-1], rows / scales[:, None], right / scales, none, none + np.inf)[0][:-1]
    except ArithmeticError:
        return None
    found = np.maximum(found, 0.0) / max((drawn @ found).max(), 1e-300)
    return found if np.all(margins @ found >= 1) else None


@dataclass(frozen=True)
class Sdr(ConicRival):
    """The max-min rate or least power for multicast, by semidefinite relaxation in CVXPY and Gaussian randomisation.

    It covers IUs of one antenna, with unlimited fronthaul. There may be EUs only for the least power.

    Attributes:
        randomisations: the draws that are tried, after the covariances' strongest directions.
    """

    name: ClassVar[str] = "sdr"
    covers = frozenset({"broadcast", "multicast", "min_rates", "max-min", "power"})
    randomisations: int = 300

    def __post_init__(self) -> None:
        require_positive(self, "randomisations", zero=True)

    def admit(self, instance: Instance) -> None:
        assert self.covers is not None
        energy = {"energy"} if instance.objective.prices_power else set()
        features.require(self.name, instance.features, self.covers | energy)
        # An interior-point method holds a dense matrix over all pairs of a covariance's real entries.
        sent = instance.weights + instance.min_rates + instance.n_eus > 0
        widths = instance.allowed[sent].sum(axis=1) * instance.rrh_antennas
        limits.check_memory(f"{self.name} on this instance", float(np.sum(64.0 * (2.0 * widths**2) ** 2)))

    def _relaxed(self, run: Run, links: Links, masks: Array) -> tuple[Bracket, list[Array]]:
        """The level of the relaxation, and each service's covariance on its antennas there."""
        import cvxpy as cp

        network, lengths = run.network, np.linalg.norm(links.channel, axis=1)
        covariances = [cp.Variable((size, size), hermitian=size > 1) for size in masks.sum(axis=1)]
        sites = np.eye(network.allowed.shape[1]).repeat(network.antennas, axis=1)
        signal: Any = 0
        interference: Any = 0
        drawn: Any = 0
        for place, (mask, covariance) in enumerate(zip(masks, covariances, strict=True)):
            rows = links.channel[:, mask] / lengths[:, None]
            heard = cp.real(cp.sum(cp.multiply(rows @ covariance, rows.conj()), axis=1))
            signal += cp.multiply(links.place == place, heard)
            interference += cp.multiply(links.disturbs[:, place], heard)
            diagonal = covariance[np.arange(mask.sum()), np.arange(mask.sum())]
            drawn += sites[:, mask] @ (cp.real(diagonal) if diagonal.is_complex() else diagonal)
        share = cp.Variable()
        sinrs = cp.Parameter(len(lengths), nonneg=True)
        rules = [signal >= cp.multiply(sinrs, interference + lengths**-2), drawn <= share]
        program = cp.Problem(cp.Minimize(share), rules + [each >> 0 for each in covariances])
        bracket = Bracket(0.0, links.highest, run.tol)
        found: list[Array] = []
        for level in bracket:
            sinrs.value = links.sinrs(level)
            reached = self.within_budgets(run, program)
            bracket.reached(level, reached)
            found = [np.array(each.value) for each in covariances] if reached else found
        return bracket, found

    def _drawn(self, run: Run, covariances: list[Array], masks: Array) -> Iterator[Array]:
        """Beams like `masks`: the covariances' strongest directions, and then random ones."""
        roots = [vectors * np.sqrt(np.maximum(values, 0.0)) for values, vectors in map(np.linalg.eigh, covariances)]
        for draw in range(1 + self.randomisations):
            run.check_clock()
            beams = np.zeros(masks.shape, complex)
            for beam, mask, root in zip(beams, masks, roots, strict=True):
                beam[mask] = root @ run.rng.normal(size=(len(root), 2)).view(complex)[:, 0] if draw else root[:, -1]
            yield beams

    def beams(self, run: Run, links: Links) -> Iterator[Array]:
        network = run.network
        masks = network.per_antenna(network.allowed[links.services])[..., 0]
        relaxed, covariances = self._relaxed(run, links, masks)
        self.require_answer(relaxed)
        best = Bracket(0.0, links.highest, run.tol)
        for beams in self._drawn(run, covariances, masks):
            if best.low >= (1 - 2 * run.tol) * relaxed.high:
                break
            # One programme turns away a draw that cannot beat the best so far.
            if best.low and _powers(links, beams, network.antennas, best.low * (1 + run.tol)) is None:
                continue
            best, kept = Bracket(best.low, links.highest, run.tol), None
            for level in best:
                powers = _powers(links, beams, network.antennas, level)
                best.reached(level, powers is not None)
                kept = kept if powers is None else powers
            if kept is not None:
                yield beams * np.sqrt(kept)[:, None]
        self.require_answer(best)

    def _cheapest_covariances(self, run: Run, constraints: Constraints, services: Array) -> list[Array]:
        """In watts, each on its service's antennas."""
        import cvxpy as cp

        # Each constraint is scaled to unit length, and the unit of power is what the demands would take alone.
        lengths = np.bincount(constraints.owner, squared(constraints.rows, 1)) * np.abs(constraints.signs).max(axis=1)
        gains = np.bincount(constraints.owner, squared(constraints.rows, 1)) * constraints.signs.max(axis=1)
        unit = float(np.sum((constraints.needs / gains)[constraints.needs > 0]))
        lengths = np.maximum(lengths, -constraints.needs / unit)
        summed = constraints.owner == np.arange(len(lengths))[:, None]
        sizes = constraints.masks[services].sum(axis=1)
        covariances = [cp.Variable((size, size), hermitian=size > 1) for size in sizes]
        met: Any = 0
        for j, covariance in zip(services, covariances, strict=True):
            rows = constraints.rows[:, constraints.masks[j]] / np.sqrt(lengths[constraints.owner, None])
            heard = cp.real(cp.sum(cp.multiply(rows @ covariance, rows.conj()), axis=1))
            met += cp.multiply(constraints.signs[:, j], summed @ heard)
        traces = [cp.trace(each) for each in covariances]
        power = sum(cp.real(each) if each.is_complex() else each for each in traces)
        rules = [met >= constraints.needs / (lengths * unit), *(each >> 0 for each in covariances)]
        self.require_solved(run, cp.Problem(cp.Minimize(power), rules))
        return [unit * np.array(each.value) for each in covariances]

    def cheapest_beams(self, run: Run) -> Iterator[Array]:
        network, rrhs = run.network, np.arange(run.network.allowed.shape[1])
        minima, energy = network.min_rates * (1 + MARGIN), np.full(len(network.F), 1 + MARGIN)
        constraints = Constraints.of(network, minima, energy, rrhs)
        services = np.flatnonzero(constraints.masks.any(axis=1))
        covariances = self._cheapest_covariances(run, constraints, services)
        floor, least = sum(np.trace(each).real for each in covariances), math.inf
        for drawn in self._drawn(run, covariances, constraints.masks[services]):
            beams = np.zeros(constraints.masks.shape, complex)
            beams[services] = drawn
            scaled = cheapest_scaling(network, constraints, beams)
            if scaled is not None and squared(scaled) < least:
                least = squared(scaled)
                yield scaled
            if least <= (1 + 2 * run.tol) * floor:
                break
        if least == math.inf:
            raise Stop(Status.NO_FEASIBLE_POINT, "no draw from the relaxation met the demands")
