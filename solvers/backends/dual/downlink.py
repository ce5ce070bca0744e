"""The Lagrangian's minimiser over the beamformers of a downlink, and the constraints there.

For service j the change Δ = V_j − Vᵗ_j solves (D + HᴴQH) Δ = z + Hᴴy, with D diagonal and Q block diagonal, one T × T
block per IU. An IU's broadcast and multicast links share a block, so the rank is KT. `systems` solves that.

The beamformers of all services stand side by side: column jd + c is stream c of service j. A link and an EU's demand
are both *receivers*: constraints that depend only on what a few receive antennas hear, one *term* for each antenna.
"""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.backends.dual import systems
from cranbench.solvers.backends.dual.arrays import CHUNK, Downlink, add, clear, dot
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import INNER, KERNEL
from cranbench.solvers.common.products import ADD, CONJUGATE, PLAIN, multiply
from cranbench.solvers.common.rows import add_products
from cranbench.solvers.common.views import as_real


@njit(**INNER)
def _prices(data: Downlink, multipliers: Array, n: int) -> tuple[float, float]:
    """Of RRH n's power and of its load."""
    load = data.load_index[n]
    return multipliers[data.power_index[n]], multipliers[load] if load >= 0 else 0.0


@njit(**INNER)
def _weigh(data: Downlink, multipliers: Array) -> None:
    """Fill in Q and D⁻¹."""
    links, height, _, _ = data.curvature.shape
    clear(data.quadratic)
    for link in range(links):
        if multipliers[data.first + link] > 0:
            user = data.rx[link * height] // height
            add(data.quadratic[user], -multipliers[data.first + link], data.curvature[link])
    for n in range(len(data.inverse)):
        power, load = _prices(data, multipliers, n)
        for i in range(data.inverse.shape[1]):
            data.inverse[n, i] = 1 / (data.floor[n, i] + power + load * data.load_weights[n, i])


@njit(**INNER)
def _begin(data: Downlink, weights: Array, beams: Array, pulls: Array, change: Array) -> None:
    """Fill in y, and `change` with D⁻¹z, for the constraints' gradients at `beams`, summed with these `weights`.

    A receiver's gradient is −Hᴴ times its `pulls`. `heard` gets HD⁻¹z if a system on the user side needs it.
    """
    rank, antennas = data.band.shape[2], data.antennas
    clear(data.drive)
    for receiver in range(len(data.terms) - 1):
        if weights[data.first + receiver] != 0:
            for term in range(data.terms[receiver], data.terms[receiver + 1]):
                add(data.drive[data.rx[term]], weights[data.first + receiver], pulls[term])
    flat, start = as_real(change), as_real(beams)
    clear(data.heard)
    for top in range(0, len(data.inverse), CHUNK):
        rows = slice(top * antennas, (top + CHUNK) * antennas)
        multiply(data.columns[rows, rank:], data.drive[rank:], change[rows], PLAIN)
        for n in range(top, min(top + CHUNK, len(data.inverse))):
            power, load = _prices(data, weights, n)
            inverse, load_weights = data.inverse[n], data.load_weights[n]
            for antenna in range(n * antennas, (n + 1) * antennas):
                own, before = flat[antenna], start[antenna]
                for i in range(len(own)):
                    own[i] = inverse[i] * (own[i] - (power + load * load_weights[i]) * before[i])
        if len(data.gamma):
            multiply(data.columns[rows, :rank].T, change[rows], data.heard[:rank], CONJUGATE | ADD)


@njit(**INNER)
def _complete(data: Downlink, top: int, change: Array) -> None:
    """Add D⁻¹HᴴLu to `change` for the chunk of RRHs from `top`, and what is heard of the result to `heard`."""
    rank, antennas = data.band.shape[2], data.antennas
    rows = slice(top * antennas, (top + CHUNK) * antennas)
    columns, own = data.columns[rows], change[rows]
    multiply(columns[:, :rank], data.drive[:rank], data.chunk[: len(own)], PLAIN)
    flat, back = as_real(own), as_real(data.chunk)
    for n in range(len(own) // antennas):
        inverse = data.inverse[top + n]
        for antenna in range(n * antennas, (n + 1) * antennas):
            add_products(flat[antenna], inverse, back[antenna])
    multiply(columns.T, own, data.heard, CONJUGATE | ADD)


@njit(**INNER)
def _receivers(data: Downlink, gradient: Array, estimate: Array) -> None:
    """Fill in the pulls. A receiver's estimate lets each of its antennas hear alone."""
    links, height, _, width = data.curvature.shape
    reach = data.reach
    multiply(data.gains.T, data.inverse, reach, PLAIN)
    for rx in range(data.band.shape[2]):
        diagonal = data.quadratic[rx // height, rx % height, rx % height]
        for i in range(2 * width):
            reach[rx, i] /= 1 + reach[rx, i] * diagonal[i // 2].real
    for receiver in range(len(data.terms) - 1):
        first = data.terms[receiver]
        for term in range(first, data.terms[receiver + 1]):
            pull = data.pulls[term]
            for i in range(width):
                pull[i] = data.slope[term, i]
            if receiver < links:
                for s in range(height):
                    add_products(pull, data.curvature[receiver, term - first, s], data.heard[data.rx[first + s]])
            rx = data.rx[term]
            before = as_real(data.slope[term])
            after = as_real(pull)
            change = as_real(data.heard[rx])
            gain = curved = 0.0
            for i in range(2 * width):
                gain += (before[i] + after[i]) * change[i]
                curved += reach[rx, i] * after[i] * after[i]
            gradient[data.first + receiver] -= gain
            estimate[data.first + receiver] += 2 * curved


@njit(**INNER)
def _rrhs(data: Downlink, top: int, gradient: Array, estimate: Array) -> float:
    """Turn `beams` from Δ into V for the chunk from `top`, and return ‖Δ‖². An RRH's estimate leaves out HᴴQH."""
    rows = slice(top * data.antennas, (top + CHUNK) * data.antennas)
    moved = dot(data.beams[rows], data.beams[rows])
    add(data.beams[rows], 1.0, data.origin[rows])
    beams, powers = as_real(data.beams), as_real(data.chunk[0])
    for n in range(top, min(top + CHUNK, len(data.inverse))):
        clear(powers)
        for antenna in range(n * data.antennas, (n + 1) * data.antennas):
            add_products(powers, beams[antenna], beams[antenna])
        power = load = curved = load_curved = 0.0
        for i in range(len(powers)):
            weight, second = data.load_weights[n, i], data.inverse[n, i] * powers[i]
            power += powers[i]
            load += weight * powers[i]
            curved += second
            load_curved += weight * weight * second
        gradient[data.power_index[n]] += power
        estimate[data.power_index[n]] += 2 * curved
        if data.load_index[n] >= 0:
            gradient[data.load_index[n]] += load
            estimate[data.load_index[n]] += 2 * load_curved
    return moved


@njit(**KERNEL)
def evaluate(data: Downlink, multipliers: Array, gradient: Array, estimate: Array) -> float:
    """Add the constraints' variable parts at the minimiser to `gradient`, and return ρ‖Δ‖².

    `estimate` gets a rough diagonal of the negated Hessian. Returns NaN if rounding has made a system indefinite.
    """
    _weigh(data, multipliers)
    _begin(data, multipliers, data.origin, data.slope, data.beams)
    if not systems.solve(data, data.beams, np.True_):
        return np.nan
    moved = 0.0
    for top in range(0, len(data.inverse), CHUNK):
        if len(data.gamma):
            _complete(data, top, data.beams)
        moved += _rrhs(data, top, gradient, estimate)
    _receivers(data, gradient, estimate)
    return data.rho * moved


@njit(**KERNEL)
def hessian_product(data: Downlink, vector: Array, out: Array) -> None:
    """Add the negated Hessian at the latest evaluation, times `vector`, to `out`."""
    _begin(data, vector, data.beams, data.pulls, data.change)
    systems.solve(data, data.change, np.False_)
    beams, change = as_real(data.beams), as_real(data.change)
    for n in range(len(data.inverse)):
        if len(data.gamma) and n % CHUNK == 0:
            _complete(data, n, data.change)
        power = load = 0.0
        for antenna in range(n * data.antennas, (n + 1) * data.antennas):
            for i in range(beams.shape[1]):
                power += beams[antenna, i] * change[antenna, i]
                load += beams[antenna, i] * change[antenna, i] * data.load_weights[n, i]
        out[data.power_index[n]] -= 2 * power
        if data.load_index[n] >= 0:
            out[data.load_index[n]] -= 2 * load
    for receiver in range(len(data.terms) - 1):
        for term in range(data.terms[receiver], data.terms[receiver + 1]):
            out[data.first + receiver] += 2 * dot(data.pulls[term], data.heard[data.rx[term]])
