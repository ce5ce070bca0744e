"""A linear function that is at most each IU's interference in a box of powers, and equal to it at the low corner.

For interfering links it is the interference itself.

One site has the rates of its dual uplink, with MMSE receivers and the same total power. At the powers l, let
W = H (I + Hᴴ diag(l) H)⁻¹ Hᴴ, so that I_k = 1 / W_kk − l_k. A rise d of the other powers lowers W_kk by
q = wᴴ (diag(d)⁻¹ + W)⁻¹ w, where w is W's column k, and so raises I_k by at least q / W_kk². Let Δ ≥ d be the box's
widths, and s_j the sum of the moduli in row j of diag(Δ)⁻¹ + W, once that is scaled to a unit diagonal. Gershgorin's
theorem then puts diag(d)⁻¹ + W below the diagonal matrix of s_j (1 + Δ_j W_jj) / d_j. So

    I_k(l + d) ≥ I_k(l) + Σ_j |W_kj / W_kk|² d_j / (s_j (1 + Δ_j W_jj)),

whose error is of second order in the widths.
"""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.bounds.powers.state import Work
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER


@njit(**INNER)
def _fill_inverse(gram: Array, powers: Array, W: Array) -> None:
    """By one update of rank one for each IU that sends."""
    users = len(powers)
    for a in range(users):
        for b in range(users):
            W[0, a, b] = gram[0, a, b]
            W[1, a, b] = gram[1, a, b]
    real, imag = W[0, users], W[1, users]
    for j in range(users):
        if powers[j] == 0:
            continue
        kept = 1 / (1 + powers[j] * W[0, j, j])
        for b in range(users):
            real[b] = kept * W[0, j, b]
            imag[b] = kept * W[1, j, b]
        for a in range(users):
            x, y = powers[j] * W[0, a, j], powers[j] * W[1, a, j]
            for b in range(users):
                W[0, a, b] -= x * real[b] - y * imag[b]
                W[1, a, b] -= x * imag[b] + y * real[b]
        # The differences above would lose this row and column to rounding.
        for b in range(users):
            W[0, j, b] = W[0, b, j] = real[b]
            W[1, j, b] = imag[b]
            W[1, b, j] = -imag[b]


@njit(**INNER)
def _uplink(gram: Array, safety: float, low: Array, high: Array, work: Work) -> None:
    W, slopes, users = work.inverse, work.slopes, len(low)
    _fill_inverse(gram, low, W)
    roots, shares = W[0, users], W[1, users]
    for j in range(users):
        work.saturations[j] = W[0, j, j]
        shares[j] = 1 / (1 + (high[j] - low[j]) * W[0, j, j])
        roots[j] = np.sqrt((high[j] - low[j]) * shares[j])
    for k in range(users):
        for j in range(users):
            slopes[k, j] = W[0, k, j] ** 2 + W[1, k, j] ** 2
        slopes[k, k] = 0.0
        overlap = 0.0
        for j in range(users):
            overlap += np.sqrt(slopes[k, j]) * roots[j]
        work.overlaps[k] = 1 + overlap * roots[k]
        shares[k] /= work.overlaps[k]
    for k in range(users):
        work.base[k] = safety * (1 / work.saturations[k] - low[k])
        factor = safety / work.saturations[k] ** 2
        for j in range(users):
            slopes[k, j] *= factor * shares[j]


@njit(**INNER)
def _links(gains: Array, safety: float, low: Array, work: Work) -> None:
    for k in range(len(low)):
        base = factor = safety / gains[k, k]
        for j in range(len(low)):
            work.slopes[k, j] = factor * gains[k, j]
        work.slopes[k, k] = 0.0
        for j in range(len(low)):
            base += work.slopes[k, j] * low[j]
        work.base[k], work.saturations[k], work.overlaps[k] = base, 0.0, 1.0


@njit(**INNER)
def linearise(gains: Array, shared: bool, safety: float, low: Array, high: Array, work: Work) -> None:
    """Fill in `base`, `slopes`, `saturations` and `overlaps`. At a single point, the slopes are the derivatives."""
    if shared:
        _uplink(gains, safety, low, high, work)
    else:
        _links(gains[0], safety, low, work)
