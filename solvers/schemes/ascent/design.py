"""Beamformers for one choice of clusters and streams, by the method of multipliers.

A *round* is a few quasi-Newton steps on the augmented Lagrangian, and then an update of the multipliers. The iterates
break the constraints a little, so `deliver` scales a copy into the budgets and finds the rates that it really carries.
Rates are in nats, under the network's weights.
"""

from itertools import pairwise

import numpy as np

from cranbench.problems.arrays import Array, squared
from cranbench.problems.delivery import assured_rates, utility_of
from cranbench.problems.instance import beam_shapes
from cranbench.problems.network import Network, Point
from cranbench.solvers.schemes.ascent import curvature, fairness, start, uplink
from cranbench.solvers.schemes.ascent.choice import Choice, Layout
from cranbench.solvers.schemes.ascent.lagrangian import RATE_STEP, Lagrangian, maximise
from cranbench.solvers.schemes.ascent.packing import pack, table_for
from cranbench.solvers.schemes.ascent.quasi_newton import fresh_memory
from cranbench.solvers.schemes.ascent.start import Earlier

ROUND = 10
"""Steps. Fewer leave too little between updates of the multipliers to pay for the Python around them."""
RATE_PENALTY, LOAD_PENALTY, POWER_PENALTY, ENERGY_PENALTY = 0.15, 0.25, 7.5, 1.5
"""The first ρ, per nat for the first two, and per share of the price of power for the third. Larger ones meet the
constraints sooner but slow the ascent; these were tuned for the best delivered WSR after 40 to 120 steps."""
STUBBORN, GROWTH, MOST_GROWTH = 0.6, 2.0, 300.0
"""A breach that keeps this share of its size over a round has its ρ multiplied so, up to that many times the first."""
TOLERATED_RATE, TOLERATED_POWER = 0.2, 0.04
"""Breaches that raise no ρ, in nats and relative, since delivering loses next to nothing by them."""
ENERGY_MARGIN = 0.15
"""Extra input asked for each EU, so that early iterates meet the demand. It shrinks where it costs rate."""


class Design:
    """One optimisation in progress.

    Attributes:
        x: the variables of the Lagrangian; `x[rates]` are the service rates.
        values: the Lagrangian after each round, which estimates the `value` that it will end with.
        value, best: the best weighted sum of the counted rates that was delivered so far, and its variables; −1 and
            None until the EUs are fed and the minimum rates are met.
        keys: a number for each constraint that means the same in every design.
    """

    def __init__(
        self,
        network: Network,
        choice: Choice,
        rng: np.random.Generator,
        earlier: Earlier | None = None,
        parent: "Design | None" = None,
    ) -> None:
        """It takes what beams and filters fit from `earlier`, and what multipliers from `parent`."""
        self.network, self.choice = network, choice
        self.layout = layout = Layout(network, choice)
        services = len(layout.services)
        parts = [*start.access_beams(layout, earlier, network.antennas, rng), *start.fronthaul_filters(layout, earlier)]
        self.x = np.concatenate([*parts, np.zeros((services + 1) // 2, complex)], axis=None).view(float)
        self.rates = slice(first := 2 * sum(each.size for each in parts), first + services)
        numbers = [layout.users, layout.users, layout.sites, np.arange(len(layout.F)), layout.fed, layout.services]
        self.keys = np.concatenate([len(numbers) * each + kind for kind, each in enumerate(numbers)])
        kinds = [slice(*pair) for pair in pairwise(uplink.edges([len(each) for each in numbers]).tolist())]
        self.groups, self.broadcast, self.powers, self.energies, self.loads, self.signs = kinds
        self.rows = fairness.Rows(self.groups, self.broadcast, self.powers, self.loads, self.signs, layout.group)
        multipliers, penalties, excess, prices, linear = np.zeros((5, len(self.keys)))
        self.minima = network.min_rates[layout.services] * (layout.weights > 0)
        self.complete = choice.serves(network.required)
        self.data = Lagrangian(
            access=layout.access,
            fronthaul=layout.fronthaul,
            weights=layout.weights,
            floors=self.minima * (1 + fairness.FLOOR_MARGIN),
            max_min=network.max_min,
            rates=np.empty((2, services)),
            rate_steps=np.empty(services),
            carried=layout.carried,
            multipliers=multipliers,
            penalties=penalties,
            excess=excess,
            prices=prices,
            linear=linear,
            margin=np.array([ENERGY_MARGIN]),
            curvature=curvature.empty(layout.access),
            unit=np.ones(1),
        )
        self.memory, self.values, self.value = fresh_memory(len(self.x)), list[float](), -1.0
        self.best: Array | None = None
        self.x = self.deliver()
        self._first_prices()
        if parent is not None:
            self._inherit_prices(parent)
        if not network.sums_rates:
            self._keep_pace()

    @property
    def evaluations(self) -> int:
        return int(self.memory.counts[1])

    def _first_prices(self) -> None:
        """Where there is a fronthaul, it and the air each start with half of a service's weight."""
        layout, multipliers, penalties = self.layout, self.data.multipliers, self.data.penalties
        weights, group = np.where(self.minima > 0, layout.weights.max(), layout.weights), layout.group
        # At high SNR the prices of power sum to the weighted number of streams. An RRH that is heard well has more.
        gains = squared(layout.H, 1) * ((layout.owner == group[:, None]) | ((layout.owner == 0) & (weights[0] > 0)))
        # What the best service might deliver: its weakest IU's gain, unless the fronthaul is weaker still.
        heard = [gains[(group == j) | (j == 0), layout.columns(j)].sum(axis=1).min() for j in layout.sent if weights[j]]
        gain = min(heard) if self.network.max_min else max(heard)
        self.data.unit[0] = unit = max(min(gain, self.data.fronthaul.rates.max(initial=0.0) or 1.0, 1.0), 1e-100)
        self.data.rate_steps[:] = RATE_STEP * unit
        shares = np.bincount(layout.access.site, (gains / (gains.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0))
        shares = (shares + 0.01 / len(shares)) ** 0.25
        shares *= unit * (weights @ layout.streams) / shares.sum()
        own, air = weights[group] * (group > 0), 0.5 if len(layout.fed) else 1.0
        multipliers[self.groups], penalties[self.groups] = (
            air * own / np.bincount(group)[group],
            own * RATE_PENALTY / unit,
        )
        multipliers[self.broadcast], penalties[self.broadcast] = (
            air * weights[0] / len(group),
            weights[0] * RATE_PENALTY / unit,
        )
        multipliers[self.powers], penalties[self.powers] = air * shares, POWER_PENALTY * shares
        multipliers[self.loads], penalties[self.loads] = (
            weights.sum() / max(2 * layout.carried.sum(), 1),
            LOAD_PENALTY / unit,
        )
        penalties[self.energies], penalties[self.signs] = ENERGY_PENALTY * unit, 1 / unit
        self._most, self._before = MOST_GROWTH * penalties, np.full(len(penalties), np.inf)
        self._tolerated = np.full(len(penalties), TOLERATED_RATE * unit)
        self._tolerated[self.powers] = TOLERATED_POWER

    def _inherit_prices(self, parent: "Design") -> None:
        present, data = parent.data.penalties > 0, self.data
        known = dict(zip(parent.keys[present].tolist(), parent.data.multipliers[present].tolist(), strict=True))
        data.multipliers[:] = list(map(known.get, self.keys.tolist(), data.multipliers.tolist()))
        data.multipliers[data.penalties == 0], data.margin[0] = 0.0, parent.data.margin[0]

    def _keep_pace(self) -> None:
        fairness.keep_pace(self.data, self.rows, self.service_rates())
        np.maximum(self._most, self.data.penalties, out=self._most)

    def advance(self, tol: float) -> float:
        """One round. The margins of the EUs and the minimum rates shrink until they cost about `tol` of the value."""
        data = self.data
        data.curvature.age[0] = 0
        self.values.append(value := maximise(data, self.x, self.memory, ROUND, tol / 1000))
        data.multipliers[:] = data.prices
        self._tolerated[self.energies] = data.margin[0] / 2
        stubborn = (data.excess > self._tolerated) & (data.excess > STUBBORN * self._before)
        np.minimum(GROWTH * data.penalties, self._most, out=data.penalties, where=stubborn)
        self._before = data.excess.copy()
        if (price := data.prices[self.energies].sum()) > 0:
            data.margin[0] = min(data.margin[0], 2 * tol * abs(value) / price)
            self._tolerated[self.powers] = min(TOLERATED_POWER, data.margin[0] / 2)
        if not self.network.sums_rates:
            fairness.trim_floors(data, self.rows, self.service_rates(), self.minima, 2 * tol * abs(value))
            self._keep_pace()
        return value

    def service_rates(self) -> Array:
        """As the variables have them, whether they can be delivered or not."""
        variables = self.x[self.rates]
        return np.maximum(variables[0] * self.data.weights, self.data.floors) if self.data.max_min else variables

    def air_rates(self) -> Array:
        """Of each service, at the latest evaluation."""
        layout, air = self.layout, np.full(len(self.layout.weights), np.inf)
        np.minimum.at(air, layout.group, layout.access.rates[0])
        air[0] = layout.access.rates[1].min()
        return np.where(layout.weights > 0, np.maximum(air, 0.0), 0.0)

    def block_powers(self, x: Array) -> Array:
        """The power of each link, in the order of the layout's columns."""
        columns = [squared(self.layout.beams(x, j), 0) for j in self.layout.sent]
        return np.concatenate(columns).reshape(-1, self.network.antennas).sum(axis=1)

    def deliver(self) -> Array:
        """`x` within the budgets, and with the rates that it delivers. It is kept if it is the best to feed the EUs."""
        layout, data, x, antennas = self.layout, self.data, self.x.copy(), self.network.antennas
        powers = np.bincount(data.access.site[::antennas], self.block_powers(x))
        over = np.sqrt(np.maximum(powers, 1.0))[data.access.site]
        for j in layout.sent:
            # A group shrinks as a whole, which keeps its nulls. An energy beam has none to keep.
            part, beams = over[layout.columns(j)], layout.beams(x, j)
            beams /= part.max() if j or layout.weights[0] else part
        if np.isfinite(maximise(data, x, self.memory, 0, 0.0)):
            air, capacities = self.air_rates(), np.maximum(data.fronthaul.rates, 0.0)
            value = self._best_rates(air, capacities, x[self.rates])
            if value > self.value and data.access.energies.min(initial=1) >= 1:
                self.value, self.best = value, x.copy()
        return x

    def _best_rates(self, air: Array, capacities: Array, variables: Array) -> float:
        """Fill in the rates' `variables`, and return their value; −1 if a minimum is missed."""
        weights, carried, table = self.data.weights, self.data.carried, table_for(len(air), len(capacities))
        if self.network.sums_rates:
            return pack(weights, air, carried, capacities, variables, table)
        limits = air[None], carried.T[None], capacities[None]
        (assured,) = assured_rates(weights, self.minima, self.data.max_min, *limits)
        if self.data.max_min:
            variables[0] = utility_of(assured, weights, True)
            value = variables[0] * (weights @ weights)
        else:
            spare = np.maximum(capacities - carried @ assured, 0.0)
            value = weights @ assured + pack(weights, air - assured, carried, spare, variables, table)
            variables += assured
        return float(value) if self.complete and np.all(assured >= self.minima) else -1.0

    def earlier(self) -> Earlier:
        """The present beams and filters, as a start for another design."""
        layout, link = self.layout, self.layout.fronthaul
        beams = {layout.services[j]: (layout.antennas[layout.columns(j)], layout.beams(self.x, j)) for j in layout.sent}
        filters = self.x.view(complex)[layout.access.entries[-1] :][: link.filters.size].reshape(link.filters.shape)
        filters = filters / np.sqrt(squared(filters) + 1e-300)
        own = {
            n: filters[first:last]
            for n, (first, last) in zip(layout.fed.tolist(), pairwise(link.streams), strict=False)
        }
        return Earlier(beams, self.choice.streams, own)

    def point(self) -> Point:
        """The best delivered, as beamformers of the whole network."""
        assert self.best is not None
        network, layout = self.network, self.layout
        V = layout.spread([layout.beams(self.best, j) for j in layout.sent])
        if network.G is None:
            return Point(V)
        maximise(self.data, self.best, self.memory, 0, 0.0)
        U = np.zeros(beam_shapes(network.instance)["U"], complex)
        beams = uplink.beams(layout.fronthaul).conj()
        streams = np.arange(len(beams)) - layout.fronthaul.streams[:-1].repeat(layout.feeds)
        U[layout.fed.repeat(layout.feeds), :, streams] = beams / np.sqrt(max(squared(beams), 1.0))
        return Point(V, U)
