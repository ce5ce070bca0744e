"""What an iterate really delivers. It breaks the constraints a little, so a copy is first scaled into the budgets."""

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.common.caching import njit
from cranbench.solvers.common.compiling import KERNEL
from cranbench.solvers.schemes.fast.beams import rate_term
from cranbench.solvers.schemes.fast.beams.downlink import Downlink
from cranbench.solvers.schemes.fast.beams.lagrangian import Lagrangian
from cranbench.solvers.schemes.fast.beams.packing import shares_of


@njit(**KERNEL)
def scale_into_budgets(link: Downlink, beams: Array, muted: bool) -> None:
    """A service with data shrinks as a whole, which keeps its nulls. An energy beam has none to keep."""
    powers, services = link.powers, len(link.columns) - 1
    for n in range(len(powers)):
        powers[n] = 0.0
    for j in range(services):
        left, width = link.columns[j], link.columns[j + 1] - link.columns[j]
        for i in range(link.entries[j + 1] - link.entries[j]):
            entry = beams[link.entries[j] + i]
            powers[link.site[left + i % width]] += entry.real**2 + entry.imag**2
    for j in range(services):
        left, width, most = link.columns[j], link.columns[j + 1] - link.columns[j], 1.0
        if j or not muted:
            for i in range(width):
                most = max(most, powers[link.site[left + i]])
        for i in range(link.entries[j + 1] - link.entries[j]):
            beams[link.entries[j] + i] *= 1 / np.sqrt(max(most, powers[link.site[left + i % width]]))


@njit(**KERNEL)
def deliver(data: Lagrangian, variables: Array, scratch: Array, table: Array) -> float:
    """At the latest evaluation, fill in the rates' `variables`, and the air rates in the first row of `scratch`.

    Returns the rates' worth. If a demand or a minimum is missed, it returns minus the largest share that is.
    """
    access, weights, carried, services = data.access, data.term.weights, data.carried, len(data.term.weights)
    air, capacities, floors = scratch[0, :services], scratch[1], scratch[2, :services]
    for j in range(services):
        least = np.inf if weights[j] else 0.0
        for k in range(access.members[j], access.members[j + 1] if j else len(access.inverses)):
            least = min(least, access.rates[0 if j else 1, k])
        air[j] = max(least, 0.0)
    for n in range(len(carried)):
        capacities[n] = max(data.fronthaul.rates[n], 0.0)
    met = 1.0
    shares_of(data.term.minima, air, carried, capacities, floors)
    for j in range(services):
        met = min(met, floors[j])
        floors[j] = data.term.minima[j] * min(floors[j], 1.0)
    for energy in access.energies:
        met = min(met, energy)
    value = rate_term.deliver(data.term, floors, air, carried, capacities, variables, scratch[3:], table)
    return value if met == 1 else met - 1
