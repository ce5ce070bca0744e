"""The arrays that the dual's kernels work on, and a few loops over whole arrays."""

from typing import NamedTuple

from cranbench.problems.arrays import Array
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER
from cranbench.solvers.common.views import entries

CHUNK = 48
"""RRHs that go through all steps of a pass together, while their arrays are in the cache."""


class Summed(NamedTuple):
    """What `gamma` holds, so that it can be updated for the m ≤ N / 2 RRHs whose prices have moved."""

    shares: Array  # (systems on the user side, N) each one's D⁻¹
    largest: Array  # the same shape: the largest since it was summed afresh
    updates: Array  # (1,) how many there have been since then, plus 1; 0 before the first sum
    # Scratch:
    moved: Array  # (m,)
    steps: Array  # (systems on the user side, m) the changes in `shares`
    panel: Array  # (m, panel)


class Downlink(NamedTuple):
    """N RRHs with n antennas in all, and w = Jd streams. Of the e receive antennas, the first r = KT are the IUs'.

    An array with 2w columns matches the real view of the beamformers.
    """

    columns: Array  # (n, e) Hᴴ
    gains: Array  # (N, e) the power gain of each RRH at each receive antenna
    grams: Array  # (panels, N, panel) each RRH's H_n H_nᴴ at the IUs: row by row, from the diagonal block onwards
    origin: Array  # (n, w)
    floor: Array  # (N, 2w) ρ, or ∞ on blocks that are off
    load_weights: Array  # (N, 2w)
    power_index: Array  # (N,) each RRH's multiplier
    load_index: Array  # (N,) its fronthaul multiplier, or −1
    first: int  # the multiplier of the first receiver. The links come before the EUs
    terms: Array  # (receivers + 1,) where each one's terms begin
    rx: Array  # (terms,) each term's receive antenna
    slope: Array  # (terms, w)
    curvature: Array  # (links, T, T, w) −factorᴴ factor
    blocks: Array  # (J, N) the RRHs of each service, padded
    n_blocks: Array  # (J,)
    system: Array  # (J,) services with the same matrix share a system. Those on the user side come first
    leader: Array  # (systems,) the first service of each
    antennas: int  # of an RRH
    streams: int
    rho: float
    # What an evaluation leaves behind, for the Hessian and the answer:
    beams: Array  # (n, w) V
    pulls: Array  # (terms, w) the slopes there
    inverse: Array  # (N, 2w) D⁻¹
    gamma: Array  # (systems on the user side, panels · panel) Γ = HD⁻¹Hᴴ, packed like one RRH's `grams`
    summed: Summed
    band: Array  # (systems, T, r) band[k, a] is L[a + k, a], where Q = LLᴴ
    root: Array  # (systems, the largest size squared) the Cholesky factors
    # Scratch:
    quadratic: Array  # (K, T, T, w) Q
    drive: Array  # (e, w) y
    change: Array  # (n, w) the change in V along a vector of multipliers
    heard: Array  # (e, w) HΔ
    reach: Array  # (e, 2w)
    chunk: Array  # (the antennas of CHUNK RRHs, w)
    square: Array  # (e, e)
    vectors: Array  # (2, e)


class Fronthaul(NamedTuple):
    """RRH n has multiplier `first` + n, and the power budget the one after the last RRH's."""

    B: Array  # (nd, L)
    gains: Array  # (nd,) the squared norm of each row of B
    root: Array  # (n, d, d) C
    pull: Array  # (nd, L) C B
    origin: Array  # (nd, L)
    first: int
    rho: float
    # What an evaluation leaves behind:
    beams: Array  # (nd, L) W
    inverse: Array  # (2, L, L) R⁻¹ and R⁻ᴴ, where A = RᴴR
    # Scratch:
    squares: Array  # (2, L, L)
    chunks: Array  # (2, the rows of CHUNK RRHs, L)
    falls: Array  # (n,)


@njit(**INNER)
def clear(array: Array) -> None:
    values = entries(array)
    for i in range(len(values)):
        values[i] = 0.0


@njit(**INNER)
def add(target: Array, factor: float, source: Array) -> None:
    changed, added = entries(target), entries(source)
    for i in range(len(changed)):
        changed[i] += factor * added[i]


@njit(**INNER)
def dot(one: Array, other: Array) -> float:
    """The real part of the inner product."""
    first = entries(one)
    second = entries(other)
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total
