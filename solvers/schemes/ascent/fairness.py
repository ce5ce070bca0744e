"""What the method of multipliers needs for minimum rates and max-min, where no weight limits the price of a rate."""

from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.solvers.schemes.ascent.lagrangian import RATE_STEP, Lagrangian

FLOOR_MARGIN = 0.03
"""Extra rate asked on top of each minimum, so that early iterates meet it. It shrinks where it costs rate."""
PACE = 4.0
"""Each ρ is kept at this multiple of its price or more: per nat, per share of a smaller rate, or per share of an RRH's
power. At 1, the iterates often never meet minima that are near their limit."""
FLOOR_PACE = 12.0
"""The same for a rate's own floor, which costs the ascent nothing to hold more firmly."""
LEAST_RATE = 1e-3
"""As a share of the Lagrangian's unit: a smaller rate is paced as if it were this."""


class Rows(NamedTuple):
    """Where each kind of constraint lies in the Lagrangian, and each IU's service."""

    groups: slice
    broadcast: slice
    powers: slice
    loads: slice
    signs: slice
    service: Array

    def on_links(self, values: Array, services: int) -> Array:
        """The sum of `values` over the links of each service."""
        sums = np.bincount(self.service, values[self.groups], services)
        sums[0] = values[self.broadcast].sum()
        return sums


def _on_rates(data: Lagrangian, rows: Rows, values: Array) -> Array:
    """The sum of `values` over all that limits each service's rate."""
    return rows.on_links(values, len(data.weights)) + values[rows.loads] @ data.carried


def keep_pace(data: Lagrangian, rows: Rows, rates: Array) -> None:
    """Let each ρ follow its price, and the steps of the `rates` follow those."""
    prices, least = data.multipliers, LEAST_RATE * data.unit[0]
    rates, required = np.maximum(rates, data.floors), data.max_min | (data.floors > 0)
    sizes = np.where(required, np.clip(rates, least, 1.0), 1.0)
    links, paced = PACE * rows.on_links(prices, len(rates)) / sizes, np.zeros(len(prices))
    paced[rows.groups], paced[rows.broadcast] = links[rows.service], links[0]
    paced[rows.powers] = PACE * prices[rows.powers]
    paced[rows.loads] = PACE * prices[rows.loads] / np.clip(data.carried @ rates, least, 1.0)
    paced[rows.signs] = FLOOR_PACE * _on_rates(data, rows, prices) / sizes * (data.floors > 0)
    np.maximum(data.penalties, paced, out=data.penalties, where=data.penalties > 0)

    binding = data.penalties * (prices > 0)
    stiffness = _on_rates(data, rows, binding)
    if data.max_min:
        stiffness[0] = stiffness @ data.weights**2
    else:
        stiffness += binding[rows.signs]
    data.rate_steps[:] = 1 / np.maximum(stiffness, 1 / (RATE_STEP * data.unit[0]))


def trim_floors(data: Lagrangian, rows: Rows, rates: Array, minima: Array, affordable: float) -> None:
    """Shrink the margin of the floors over the `minima`, by up to half, if it costs more than is `affordable`."""
    prices = data.prices[rows.signs]
    if data.max_min:
        prices = _on_rates(data, rows, data.prices) * (rates <= data.floors)
    margins = data.floors - minima
    if (cost := prices @ margins) > affordable:
        data.floors[:] = minima + margins * max(affordable / cost, 0.5)
