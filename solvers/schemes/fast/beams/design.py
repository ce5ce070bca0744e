"""Beamformers for one choice of clusters and streams, by the method of multipliers.

A *round* is a few quasi-Newton steps on the augmented Lagrangian, and then an update of the multipliers. The iterates
break the constraints a little, so `deliver` scales a copy into the budgets and finds the rates that it really carries.
Rates are in nats, under the network's weights.

Where power has a price, the aim is the rates' worth over the power consumed. Each round then charges for a watt what
the best point so far gets from one, which is Dinkelbach's method.
"""

import math
from itertools import accumulate, pairwise

import numpy as np

from cranbench.problems.arrays import Array, squared
from cranbench.problems.criteria import RateTerm
from cranbench.problems.instance import beam_shapes
from cranbench.problems.network import Network, Point
from cranbench.solvers.schemes.fast.beams import curvature, delivery, multipliers, rate_term, start, uplink
from cranbench.solvers.schemes.fast.beams.lagrangian import RATE_STEP, Lagrangian, Rows, Variables, maximise
from cranbench.solvers.schemes.fast.beams.layout import Layout
from cranbench.solvers.schemes.fast.beams.packing import table_for
from cranbench.solvers.schemes.fast.beams.quasi_newton import fresh_memory
from cranbench.solvers.schemes.fast.beams.start import Earlier
from cranbench.solvers.schemes.fast.choice import Choice

ROUND = 10
"""Steps. Fewer leave too little between updates of the multipliers to pay for the Python around them."""
RATE_PENALTY, LOAD_PENALTY, POWER_PENALTY, ENERGY_PENALTY = 0.15, 0.25, 7.5, 1.5
"""The first ρ, per nat for the first two, and per share of the price of power for the third. Larger ones meet the
constraints sooner but slow the ascent; these were tuned for the best delivered WSR after 40 to 120 steps."""
FEW_MEMBERS = 5
"""In a larger group the first grows with the members, whose prices would otherwise take turns for ever."""
MOST_GROWTH = 300.0
"""The most that a persistent breach can multiply its first ρ by."""
FLOOR_MARGIN = 0.03
"""Extra rate asked on top of each minimum, so that early iterates meet it. It shrinks where it costs rate."""
ENERGY_MARGIN = 0.15
"""Extra input asked for each EU, so that early iterates meet the demand. It shrinks where it costs rate."""
FIRST_PRICE = 0.3
"""The share of its usual value at which the price of power starts, while a demand is missed."""
MARGIN_COST = 0.02
"""The share of the value that each margin may cost while the iterates still miss a demand or a minimum."""


class Design:
    """One optimisation in progress.

    Attributes:
        x: the variables of the Lagrangian; `x[rates]` are the service rates.
        values: the Lagrangian after each round, which estimates the `value` that it will end with.
        value, best: the best merit that was delivered so far, and its variables. It is the rates' `worth`, for each
            watt where those count; or below 0 until it is `feasible`.
        price, consumed: of a watt, and the watts at which that was found.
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
        beams = start.access_beams(layout, earlier, network.antennas, rng)
        filters = start.fronthaul_filters(layout, earlier)
        self.x = np.concatenate([*beams, *filters, np.zeros((services + 1) // 2, complex)], axis=None).view(float)
        variables = Variables(
            *accumulate((2 * sum(each.size for each in part) for part in (beams, filters)), initial=0)
        )
        self.rates = slice(variables.rates, variables.rates + services)
        # Any rates that have a logarithm will do, until those that are delivered replace them.
        self.x[self.rates] = 1.0
        numbers = [layout.users, layout.users, layout.sites, np.arange(len(layout.F)), layout.loaded, layout.services]
        self.keys = np.concatenate([len(numbers) * each + kind for kind, each in enumerate(numbers)])
        rows = Rows(*accumulate(map(len, numbers[:-1]), initial=0))
        kinds = [slice(*pair) for pair in pairwise([*rows, len(self.keys)])]
        self.groups, self.broadcast, self.powers, self.energies, self.loads, self.floors = kinds
        constraints = np.zeros((7, len(self.keys)))
        minima = network.min_rates[layout.services] * (layout.weights > 0)
        self._complete = choice.serves(network.required)
        self._scratch = np.zeros((5, max(services, len(layout.loaded))))
        self._table = table_for(services, len(layout.loaded))
        self.data = Lagrangian(
            variables=variables,
            rows=rows,
            access=layout.access,
            fronthaul=layout.fronthaul,
            term=rate_term.Term(
                kind=int(network.criterion.rate_term),
                weights=layout.weights,
                minima=minima,
                floors=minima * (1 + FLOOR_MARGIN),
                constant=float(np.minimum(network.min_rates, 1.0).sum()),
                rates=np.empty(services),
                slopes=np.zeros(services),
            ),
            center_cost=np.zeros(1),
            rate_steps=np.empty(services),
            carried=layout.carried,
            multipliers=constraints[0],
            penalties=constraints[1],
            excess=constraints[2],
            earlier_excess=constraints[3],
            most_penalties=constraints[4],
            prices=constraints[5],
            linear=constraints[6],
            margin=np.array([ENERGY_MARGIN]),
            curvature=curvature.empty(layout.access),
            unit=np.ones(1),
        )
        self.memory = fresh_memory(len(self.x))
        self.values = list[float]()
        self.value = self.worth = -1.0
        self.price: float = parent.price if parent else 0.0
        self.consumed: float = parent.consumed if parent else 0.0
        self.best, self._met = self.x, False
        if network.criterion.prices_power:
            layout.fronthaul.unspent[0] = 1.0
        self.x = self._deliver()
        self._first_prices()
        if parent is not None:
            self._inherit_prices(parent)
        # No breach has a past yet, so this only sets the pace.
        self.data.term.rates[:] = self.service_rates()
        self.data.prices[:] = self.data.multipliers
        self.data.earlier_excess[:] = np.inf
        multipliers.update(self.data, self.x[variables.rates], np.inf)
        self.data.earlier_excess[:] = np.inf

    @property
    def feasible(self) -> bool:
        """Whether some iterate has met the EUs' demands and the minimum rates."""
        return self.value >= 0

    @property
    def evaluations(self) -> int:
        return int(self.memory.counts[1])

    def _first_prices(self) -> None:
        """Where there is a fronthaul, it and the air each start with half of a service's weight."""
        layout, multipliers, penalties = self.layout, self.data.multipliers, self.data.penalties
        term = self.data.term
        weights, group = np.where(term.minima > 0, layout.weights.max(), layout.weights), layout.group
        # At high SNR the prices of power sum to the weighted number of streams. An RRH that is heard well has more.
        gains = squared(layout.H, 1) * ((layout.owner == group[:, None]) | ((layout.owner == 0) & (weights[0] > 0)))
        # What the best service might deliver: its weakest IU's gain, unless the fronthaul is weaker still.
        heard = [gains[(group == j) | (j == 0), layout.columns(j)].sum(axis=1).min() for j in layout.sent if weights[j]]
        gain = min(heard) if self.network.criterion.needs_every_service else max(heard)
        if term.kind == RateTerm.NONE:
            gain = term.minima.max()
        self.data.unit[0] = unit = max(min(gain, self.data.fronthaul.rates.max(initial=0.0) or 1.0, 1.0), 1e-100)
        self.data.rate_steps[:] = RATE_STEP * unit
        shares = np.bincount(layout.access.site, (gains / (gains.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0))
        shares = (shares + 0.01 / len(shares)) ** 0.25
        shares *= unit * (weights @ layout.streams) / shares.sum()
        own = weights[group] * (group > 0)
        air = 0.5 if len(layout.loaded) else 1.0
        members = np.bincount(group)[group]
        multipliers[self.groups] = air * own / members
        penalties[self.groups] = own * RATE_PENALTY / unit * np.maximum(members / FEW_MEMBERS, 1.0)
        multipliers[self.broadcast] = air * weights[0] / len(group)
        penalties[self.broadcast] = weights[0] * RATE_PENALTY / unit
        multipliers[self.powers], penalties[self.powers] = air * shares, POWER_PENALTY * shares
        multipliers[self.loads] = weights.sum() / max(2 * layout.carried.sum(), 1)
        penalties[self.loads] = LOAD_PENALTY / unit
        penalties[self.energies], penalties[self.floors] = ENERGY_PENALTY * unit, 1 / unit
        self.data.most_penalties[:] = MOST_GROWTH * penalties

    def _inherit_prices(self, parent: "Design") -> None:
        present, data = parent.data.penalties > 0, self.data
        known = dict(zip(parent.keys[present].tolist(), parent.data.multipliers[present].tolist(), strict=True))
        data.multipliers[:] = list(map(known.get, self.keys.tolist(), data.multipliers.tolist()))
        data.multipliers[data.penalties == 0], data.margin[0] = 0.0, parent.data.margin[0]

    def advance(self, tol: float) -> float:
        """One round. The margins of the EUs and the minimum rates shrink until they cost about `tol` of the value."""
        value = maximise(self.data, self.x, self.memory, ROUND, tol / 1000)
        size = abs(value)
        if self.price:
            size = self.price * self.consumed
            value = self.price + (value - self.price * self.network.criterion.idle_power) / self.consumed
        self.values.append(value)
        affordable = 2 * tol if self._met else max(2 * tol, MARGIN_COST)
        multipliers.update(self.data, self.x[self.rates.start], affordable * size)
        self._deliver()
        return value

    def service_rates(self) -> Array:
        """As the variables have them, whether they can be delivered or not."""
        variables, term = self.x[self.rates], self.data.term
        if term.kind == RateTerm.NONE:
            return term.floors
        return np.maximum(variables[0] * term.weights, term.floors) if term.kind == RateTerm.LEVEL else variables

    def budget_costs(self) -> Array:
        """The price of a whole budget, for each of the layout's columns."""
        return self.price * self.network.instance.p_rrh[self.layout.antennas // self.network.antennas]

    def power_prices(self) -> Array:
        """(N,) what each RRH's budget is worth, in the Lagrangian's unit of rate."""
        prices = np.zeros(self.choice.clusters.shape[1])
        prices[self.layout.sites] = self.data.multipliers[self.powers] / self.data.unit[0]
        return prices

    def air_rates(self) -> Array:
        """Of each service, after the latest round."""
        return self._scratch[0, : len(self.layout.weights)]

    def block_powers(self, x: Array) -> Array:
        """The power of each link, in the order of the layout's columns."""
        columns = [squared(self.layout.beams(x, j), 0) for j in self.layout.sent]
        return np.concatenate(columns).reshape(-1, self.network.antennas).sum(axis=1)

    def _deliver(self) -> Array:
        """`x` within the budgets, and with the rates that it delivers. It is kept if it is the best so far."""
        x = self.x.copy()
        delivery.scale_into_budgets(self.data.access, x.view(complex), self.choice.muted)
        if math.isfinite(maximise(self.data, x, self.memory, 0, 0.0)):
            value = worth = delivery.deliver(self.data, x[self.rates], self._scratch, self._table)
            self._met = worth >= 0
            if self.network.criterion.prices_power:
                value = self._for_each_watt(worth)
            if value > self.value and self._complete:
                self.value, self.worth, self.best = value, worth, x.copy()
        return x

    def _for_each_watt(self, worth: float) -> float:
        """The merit of the latest evaluation, which sets the price if it is the best. A negative `worth` is kept."""
        instance, layout, term = self.network.instance, self.layout, self.data.term
        center = (instance.p_center or 0.0) * squared(layout.fronthaul.filters)
        consumed = layout.access.powers @ instance.p_rrh[layout.sites] + center + self.network.criterion.idle_power
        if worth / consumed > self.price:
            self.price, self.consumed = worth / consumed, consumed
        elif not self.price:
            self.price, self.consumed = FIRST_PRICE * (term.constant or term.weights.sum()) / consumed, consumed
        layout.access.costs[:] = self.budget_costs()
        self.data.center_cost[0] = self.price * (instance.p_center or 0.0)
        return worth / consumed if worth > 0 else worth

    def earlier(self) -> Earlier:
        """The present beams and filters, as a start for another design."""
        layout, link = self.layout, self.layout.fronthaul
        beams = {layout.services[j]: (layout.antennas[layout.columns(j)], layout.beams(self.x, j)) for j in layout.sent}
        _, first, last = self.data.variables
        filters = self.x[first:last].view(complex).reshape(link.filters.shape)
        filters = filters / (1.0 if self.price else np.sqrt(squared(filters) + 1e-300))
        own = {
            n: filters[first:last]
            for n, (first, last) in zip(layout.loaded.tolist(), pairwise(link.streams), strict=False)
        }
        return Earlier(beams, self.choice.streams, own)

    def point(self) -> Point:
        """The best delivered, as beamformers of the whole network."""
        network, layout = self.network, self.layout
        V = layout.spread([layout.beams(self.best, j) for j in layout.sent])
        if network.G is None:
            return Point(V)
        maximise(self.data, self.best, self.memory, 0, 0.0)
        U = np.zeros(beam_shapes(network.instance)["U"], complex)
        beams = uplink.beams(layout.fronthaul).conj()
        streams = np.arange(len(beams)) - layout.fronthaul.streams[:-1].repeat(layout.fronthaul_streams)
        U[layout.loaded.repeat(layout.fronthaul_streams), :, streams] = beams / np.sqrt(max(squared(beams), 1.0))
        return Point(V, U)
