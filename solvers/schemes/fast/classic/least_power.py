"""The least power for unicast to IUs of one antenna, where every RRH may serve every IU and no budget binds.

In the dual uplink IU k sends with the power λ_k, and its MMSE receiver is column k of Hᴴ(Λ⁻¹ + HHᴴ)⁻¹. With the
receivers fixed, the powers that give every IU its SINR solve a linear system, and the transposed one gives those of the
downlink, whose total is the same. To solve it and update the receivers is Newton's method, so a few steps are enough.
"""

from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array, times
from cranbench.solvers.common import blas
from cranbench.solvers.common.blas import N
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, KERNEL
from cranbench.solvers.common.products import PLAIN, multiply
from cranbench.solvers.schemes.unicast import Unicast

MAX_STEPS = 60
FIRST_POWERS = 4.0
"""The multiple of what each IU would need alone at which the uplink starts."""
MARGIN = 1e-9
"""Asked on top of each SINR, as room for rounding."""


class Scratch(NamedTuple):
    gram: Array  # (K, K) HHᴴ
    inverse: Array  # (K, K) (Λ⁻¹ + HHᴴ)⁻¹
    heard: Array  # (K, K) what each receiver, in its row, hears of each IU
    rows: Array  # (K, NM) the receivers
    system: Array  # (K, K)
    vectors: Array  # (4, K)


@njit(**INNER)
def _fill_system(scratch: Scratch, sinrs: Array, powers: Array, norms: Array) -> bool:
    """Row k of the system, times the powers, is at least `norms`[k] where IU k has its SINR in the uplink."""
    inverse, heard, system = scratch.inverse, scratch.heard, scratch.system
    for k in range(len(sinrs)):
        for j in range(k + 1):
            inverse[k, j] = scratch.gram[k, j]
        inverse[k, k] += 1 / powers[k]
    if not blas.cholesky(inverse):
        return False
    blas.invert(inverse)
    multiply(inverse, scratch.gram, heard, PLAIN)
    for k in range(len(sinrs)):
        norms[k] = 0.0
        for j in range(len(sinrs)):
            norms[k] += (heard[k, j] * inverse[k, j].conjugate()).real
            system[k, j] = -(heard[k, j].real ** 2 + heard[k, j].imag ** 2)
        system[k, k] /= -sinrs[k]
    return True


@njit(**INNER)
def _factorise(system: Array) -> bool:
    """LU in place. No entry off the diagonal is positive, so positive powers exist just if all pivots are."""
    for k in range(len(system)):
        if not system[k, k] > 0:
            return False
        for row in range(k + 1, len(system)):
            system[row, k] = share = system[row, k] / system[k, k]
            for j in range(k + 1, len(system)):
                system[row, j] -= share * system[k, j]
    return True


@njit(**INNER)
def _solve_uplink(factors: Array, right: Array, out: Array) -> None:
    for k in range(len(out)):
        out[k] = right[k]
        for j in range(k):
            out[k] -= factors[k, j] * out[j]
    for k in range(len(out) - 1, -1, -1):
        for j in range(k + 1, len(out)):
            out[k] -= factors[k, j] * out[j]
        out[k] /= factors[k, k]


@njit(**INNER)
def _solve_downlink(factors: Array, out: Array) -> None:
    """The transposed system, with a noise of 1 at each IU."""
    for k in range(len(out)):
        out[k] = 1.0
        for j in range(k):
            out[k] -= factors[j, k] * out[j]
        out[k] /= factors[k, k]
    for k in range(len(out) - 1, -1, -1):
        for j in range(k + 1, len(out)):
            out[k] -= factors[j, k] * out[j]


@njit(**INNER)
def _settle(scratch: Scratch, sinrs: Array, tol: float) -> bool:
    """Whether the receivers reach the optimum. The system is then left factorised."""
    powers, norms, wanted, system = scratch.vectors[0], scratch.vectors[1], scratch.vectors[2], scratch.system
    for k in range(len(sinrs)):
        powers[k] = FIRST_POWERS * sinrs[k] / scratch.gram[k, k].real
    before = np.inf
    for _ in range(MAX_STEPS):
        if not _fill_system(scratch, sinrs, powers, norms):
            return False
        for k in range(len(sinrs)):
            wanted[k] = norms[k] + system[k, k] * powers[k]
            for j in range(len(sinrs)):
                wanted[k] -= system[k, j] * powers[j]
            wanted[k] /= system[k, k]
        if not _factorise(system):
            # These receivers cannot give all IUs their SINRs. With more power, they null each other better.
            for k in range(len(sinrs)):
                powers[k] = 1.5 * wanted[k]
            continue
        _solve_uplink(system, norms, powers)
        total = 0.0
        for power in powers:
            total += power
        if total >= before * (1 - tol):
            return True
        before = total
    return False


@njit(**KERNEL)
def _design(H: Array, sinrs: Array, tol: float, scratch: Scratch, beams: Array, settled: Array) -> None:
    gram, powers = scratch.gram, scratch.vectors[3]
    for draw in range(len(H)):
        blas.gram(H[draw], N, gram)
        for k in range(len(sinrs)):
            for j in range(k):
                gram[j, k] = gram[k, j].conjugate()
        settled[draw] = _settle(scratch, sinrs, tol)
        if settled[draw]:
            _solve_downlink(scratch.system, powers)
            multiply(scratch.inverse, H[draw], scratch.rows, PLAIN)
            for k in range(len(sinrs)):
                amplitude = np.sqrt(powers[k])
                for i in range(H.shape[2]):
                    beams[draw, i, k] = amplitude * scratch.rows[k, i].conjugate()


def design(link: Unicast, tol: float) -> tuple[Array, Array]:
    """The (D, NM, K) beams, and for each draw whether they are the optimum and within the budgets."""
    network, (draws, width, users) = link.network, link.beam_shape
    # In units of the largest budget, a watt costs the same at every RRH.
    units = np.sqrt(network.instance.p_rrh.max() / network.instance.p_rrh)
    H = times(link.rows, units.repeat(network.antennas))
    scratch = Scratch(
        gram=np.empty((users, users), complex),
        inverse=np.empty((users, users), complex),
        heard=np.empty((users, users), complex),
        rows=np.empty((users, width), complex),
        system=np.empty((users, users)),
        vectors=np.empty((4, users)),
    )
    beams, settled = np.zeros(link.beam_shape, complex), np.empty(draws, bool)
    _design(H, np.expm1(network.min_rates[link.services]) * (1 + MARGIN), tol, scratch, beams, settled)
    beams = link.scaled(beams, units[None])
    return beams, settled & (link.powers(beams) <= 1).all(axis=1)
