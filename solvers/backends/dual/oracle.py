"""The dual of a rate subproblem as users get it, from `problem.dual()`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError
from cranbench.problems.network import Point
from cranbench.problems.subproblems import RateSubproblem
from cranbench.solvers.backends.dual.backend import DualBackend
from cranbench.solvers.common import kernels

if TYPE_CHECKING:
    from cranbench.solvers.backends.dual.function import Iterate


class DualOracle:
    """The concave Lagrange dual D(λ) of a rate subproblem, to be maximised over the (m,) multipliers λ.

    In the domain that `project` keeps, every value is a lower bound on the subproblem's optimum. All that is asked
    about the same λ in a row shares one evaluation.
    """

    def __init__(self, problem: RateSubproblem) -> None:
        kernels.load(*DualBackend.kernels)
        from cranbench.solvers.backends.dual.function import Dual

        self._dual = Dual(problem)
        self._latest: Iterate | None = None

    def _vector(self, name: str, values: Any) -> Array:
        """A copy that the kernels can take."""
        vector = np.array(values, float)
        if vector.shape != (self._dual.size,):
            raise InputError(f"'{name}' has shape {vector.shape}, but this dual has {self._dual.size} multipliers")
        return vector

    def _at(self, multipliers: Array) -> "Iterate":
        if self._latest is None or not np.array_equal(multipliers, self._latest.multipliers):
            self._latest = self._dual.evaluate(self._vector("multipliers", multipliers))
        return self._latest

    def start(self, warm: object = None) -> Array:
        """Multipliers in the domain: those of an earlier step if `warm` fits this one, or else a cold start."""
        return self._dual.start(self._vector("warm", warm) if self._dual.fits(warm) else None)

    def evaluate(self, multipliers: Array) -> tuple[float, Array]:
        """D(λ) and its gradient. The value is −∞ where rounding defeats the linear algebra."""
        at = self._at(multipliers)
        return at.value, at.gradient.copy()

    def point(self, multipliers: Array) -> Point:
        """The minimiser of the Lagrangian at λ, which solves the subproblem where λ maximises D."""
        return self._dual.point(self._at(multipliers))

    def error(self, multipliers: Array) -> float:
        """The larger of that point's relative duality gap and its violation. It is what `request.tol` limits."""
        at = self._at(multipliers)
        if at.value == -np.inf:
            return np.inf
        _, gap, violation = self._dual.residuals(at)
        return max(gap, violation)

    def scaling(self, multipliers: Array) -> Array:
        """The diagonal of −∇²D at λ, kept above 0. It takes about as long as two evaluations."""
        at = self._at(multipliers)
        of_rates = (self._dual.rate_rows(at) ** 2).sum(axis=0)
        return np.fmax(self._dual.blocks()[0] + of_rates, self._dual.least_curvature)

    def project(self, target: Array, scaling: Array | None = None, least: Array | None = None) -> Array:
        """The λ of the domain that minimises Σ scaling (λ − target)².

        It keeps λ ≥ `least`, which must be at most some λ of the domain, such as a share of the last one.
        """
        metric = np.ones(self._dual.size) if scaling is None else self._vector("scaling", scaling)
        if not metric.min() > 0:
            raise InputError("'scaling' must be positive")
        floor = None if least is None else self._vector("least", least)
        return self._dual.project(self._vector("target", target), metric, floor)


RateSubproblem.oracle = DualOracle
