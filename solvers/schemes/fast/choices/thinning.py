"""Clusters for wired fronthaul by thinning out wide ones, as reweighted ℓ₁ methods do.

The estimate assumes that IUs are spared down to the noise. That misleads where many of them share few RRHs and live
with interference, and there the true rates are the better guide. Each round penalises the power of every link by,

    θ_n · air rate of the service / (the link's power + τ),

which presses hardest on the weakest. θ_n rises while RRH n is overloaded and falls while it is not.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cranbench.solvers.schemes.fast.beams.design import Design

ROUNDS = 22
FIRST_PENALTY = 0.07
"""θ at the start, per mean air rate. It then moves by the root of each RRH's overload, at most by that of 2."""
SMOOTHING = 0.01
"""τ, as a share of the service's power. A link counts as half there, and those below it at the end are dropped."""
DEAD, REBUILD = 0.1, 0.15
"""A link below this share of τ is dead, and once that share of the links are, the rest are laid out again."""


def thinned(
    design: Design, rng: np.random.Generator, spread: float, spend: Callable[[Design, float], object]
) -> Design:
    """The design on what is left of `design`'s clusters. `spread` varies the penalties, and `spend` takes a round."""
    network, antennas = design.network, design.network.antennas
    capacity = network.fronthaul_rates(None)
    thetas = np.full(len(capacity), FIRST_PENALTY)
    bias = rng.lognormal(0, spread, design.choice.clusters.shape)
    for turn in range(ROUNDS):
        layout, last = design.layout, turn == ROUNDS - 1
        owner, rrh = layout.owner[::antennas], layout.antennas[::antennas] // antennas
        service, paying = layout.services[owner], np.isfinite(capacity[rrh]) & (layout.weights[owner] > 0)
        powers, air = design.block_powers(design.x), design.air_rates()
        tau = SMOOTHING * np.bincount(owner, powers)[owner] + 1e-12
        if turn:
            loads = np.bincount(rrh, air[owner] * powers / (powers + tau), len(thetas))
            thetas = np.clip(thetas * np.clip(loads / (capacity + 1e-300), 0.5, 2) ** 0.5, 1e-4, 10)
        scale = design.data.unit[0] / (np.minimum(capacity[rrh], air.mean()) + 1e-300)
        due = paying * thetas[rrh] * bias[service, rrh] * air[owner] * scale / (powers + tau)
        layout.access.costs[:] = due.repeat(antennas) + design.budget_costs()
        # The costs stand in for the fronthaul's rows, and the steps remembered were taken under other costs.
        design.data.carried[:] = design.data.multipliers[design.loads] = design.memory.counts[0] = 0
        spend(design, 1e-3)
        powers = design.block_powers(design.x)
        dead = paying & (powers < (1 if last else DEAD) * tau) & (powers < powers[layout.weights[owner] > 0].max())
        if last or dead.mean() > REBUILD:
            clusters, earlier = design.choice.clusters.copy(), design.earlier()
            clusters[service[dead], rrh[dead]] = False
            for j, (own, beams) in earlier.beams.items():
                kept = clusters[j, own // antennas]
                earlier.beams[j] = own[kept], beams[:, kept]
            choice = replace(design.choice, clusters=clusters, streams=design.choice.streams * clusters.any(axis=1))
            design = Design(network, choice, rng, earlier, design)
    return design
