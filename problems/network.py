"""The instance in the units that solvers work in: nats, unit noise, unit budgets, unit demands."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cranbench.problems import limits, rates
from cranbench.problems.arrays import Array, frozen, squared
from cranbench.problems.audit import FEASIBLE, LN2
from cranbench.problems.criteria import TOKEN_WEIGHT, Criterion, MaxMin, RateTerm, WeightedSum
from cranbench.problems.errors import InputError
from cranbench.problems.harvester import required_input
from cranbench.problems.instance import Instance, Solution, as_known, beam_shapes
from cranbench.problems.sets import InstanceSet


@dataclass(frozen=True, eq=False)
class Point:
    """Scaled beamformers: each RRH's block of V divided by √p_n, and U by √p_c.

    Attributes:
        V: (G+1, NM, d_a).
        U: (N, L, d_f), or None with wired fronthaul.
        rates: (G+1,) service rates in nats, where they are variables of their own.
    """

    V: Array
    U: Array | None = None
    rates: Array | None = None


@dataclass(frozen=True, eq=False)
class Network:
    """Scaled channels and what else a subproblem needs.

    Attributes:
        instance: without its true channels, which no solver may see.
        H: (K, T_I, NM).
        F: (Q, T_E, NM), for the EUs with a demand. Each needs Σ_j ‖F_q V_j‖² ≥ 1.
        G: (N, M, L), or None with wired fronthaul.
        capacity: (N,) nats of wired fronthaul, or None.
        allowed: (G+1, N).
        weights: (G+1,), 0 for a service that is allowed nowhere.
        min_rates: (G+1,) nats.
        criterion: what a solver aims at, which need not be the instance's.
    """

    instance: Instance
    H: Array
    F: Array
    G: Array | None
    capacity: Array | None
    allowed: Array
    weights: Array
    min_rates: Array
    criterion: Criterion

    @classmethod
    def of(cls, instance: Instance, subproblems: bool = True) -> "Network":
        """With `subproblems`, an instance is refused if those would not fit in memory."""
        ius, iu_antennas, width = instance.H.shape
        if subproblems:
            limits.check_work(
                ius, iu_antennas, instance.n_eus, instance.n_groups, instance.streams_access, width, instance.n_rrhs
            )
        energy = np.zeros((0, 1, width), complex)
        if instance.F is not None and instance.e_min is not None:
            amplitude = np.sqrt(instance.p_rrh).repeat(instance.rrh_antennas)
            energy = instance.F[instance.e_min > 0] * amplitude / np.sqrt(rf_demands(instance)[0])[:, None, None]
        fronthaul = capacity = None
        if instance.G is not None and instance.p_center and instance.noise_fronthaul:
            fronthaul = frozen(instance.G * math.sqrt(instance.p_center / instance.noise_fronthaul))
        if instance.fronthaul_capacity is not None:
            capacity = frozen(instance.fronthaul_capacity * LN2)
        access = instance.H * access_scale(instance)
        true = None if instance.H_true is None else instance.H_true * access_scale(instance)
        for name, channel in (("H", access), ("H_true", true), ("F", energy), ("G", fronthaul)):
            if channel is not None and channel.size and not np.abs(channel).max() < 10 ** (limits.MAX_SNR_DB / 20):
                raise InputError(f"'{name}' gives a link a gain above {limits.MAX_SNR_DB} dB; check the units")
        criterion = instance.objective
        weights = criterion.solver_weights(instance.weights, instance.min_rates)
        network = cls(
            instance=as_known(instance),
            H=frozen(access),
            F=frozen(energy),
            G=fronthaul,
            capacity=capacity,
            allowed=instance.allowed,
            weights=frozen(weights * instance.allowed.any(axis=1)),
            min_rates=frozen(instance.min_rates * LN2),
            criterion=criterion,
        )
        # The paper's subproblems are compared in the instance's own weights.
        return network if network.sums_rates else network.with_unit_weights()

    def with_unit_weights(self) -> "Network":
        """The weights have a mean of 1, since ρ is meant for that and an answer must not depend on their scale."""
        token = 2 * TOKEN_WEIGHT * self.weights.max() if np.count_nonzero(self.min_rates) else 0.0
        real = self.weights[self.weights > token]
        mean = real.sum() / len(real) if len(real) else 1
        if mean == 1:
            return self
        return replace(self, weights=self.weights / mean)

    def for_minima(self) -> "Network":
        """The max-min problem whose weights are the minimum rates. They can be met if its optimum reaches them."""
        weights = self.min_rates * self.allowed.any(axis=1)
        return replace(self, weights=weights, min_rates=0 * weights, criterion=MaxMin()).with_unit_weights()

    def for_sum(self) -> "Network":
        """The same links, by the weighted sum rate."""
        plain = Network.of(replace(self.instance, criterion=WeightedSum.name), subproblems=False).with_unit_weights()
        return replace(self, instance=plain.instance, weights=plain.weights, criterion=plain.criterion)

    def with_budgets(self, most_watts: float) -> "Network":
        """The instance's network, with no budget above `most_watts`."""
        instance = self.instance
        center = instance.p_center and min(instance.p_center, most_watts)
        lowered = replace(instance, p_rrh=np.minimum(instance.p_rrh, most_watts), p_center=center)
        return Network.of(lowered, subproblems=False).with_unit_weights()

    def from_units_of(self, other: "Network", point: Point) -> Point:
        """The same beams as `point` on a network with `other` budgets."""
        return point if other is self else self.scale(other.unscale(point))

    @property
    def sums_rates(self) -> bool:
        """Whether the rates count as in the paper: in a weighted sum, without minima."""
        return self.criterion.rate_term is RateTerm.SUM and not np.count_nonzero(self.min_rates)

    @property
    def required(self) -> Array:
        """(G+1,) the services without which a solution is worth nothing."""
        return (self.weights > 0) & (self.criterion.needs_every_service | (self.min_rates > 0))

    def worth(self, rates: Array) -> float:
        """A solver's objective at `rates`, before any price on power."""
        return float(self.weights @ self.criterion.counted(rates, self.weights))

    def watts(self, point: Point) -> float:
        """All that `point` sends."""
        center = 0.0 if point.U is None else squared(point.U) * self.instance.p_center
        return float(self.block_powers(point.V).sum(axis=0) @ self.instance.p_rrh + center)

    def power_price(self, rates: Array, watts: float) -> float:
        """What the objective pays for a watt at a point with these `rates` and `watts`, by Dinkelbach's rule."""
        if not self.criterion.prices_power:
            return 0.0
        worth = self.worth(rates) if self.weights.any() else 1.0
        return worth / (watts + self.criterion.idle_power or float(self.instance.p_rrh.sum()))

    @property
    def groups(self) -> Array:
        return self.instance.groups

    @property
    def antennas(self) -> int:
        return self.instance.rrh_antennas

    @property
    def accepted_demand(self) -> Array:
        """(Q,) the share of its RF demand below which the audit rejects an EU's input."""
        if not len(self.F):
            return np.zeros(0)
        asked, accepted = rf_demands(self.instance)
        return np.divide(accepted, asked, out=np.ones(len(asked)), where=np.isfinite(asked))

    @property
    def unlimited(self) -> bool:
        """Whether no fronthaul link can ever bind."""
        return self.capacity is not None and bool(np.isinf(self.capacity).all())

    def per_antenna(self, blocks: Array) -> Array:
        """Values per RRH, (..., N), spread so that they multiply V."""
        return np.repeat(blocks, self.antennas, axis=-1)[..., None]

    def block_powers(self, V: Array) -> Array:
        """(G+1, N) ‖V_nj‖²."""
        return squared(V.reshape(*self.allowed.shape, -1), 2)

    def link_gains(self) -> Array:
        """(K, N) ‖H_kn‖², how strongly each IU hears each RRH."""
        return squared(self.H.reshape(*self.H.shape[:2], -1, self.antennas), (1, 3))

    def rf_powers(self, V: Array) -> Array:
        """(Q,) each EU's RF input as a share of its demand."""
        return squared(rates.received(self.F, V), (1, 2, 3))

    def fronthaul_rates(self, U: Array | None) -> Array:
        if self.G is None or U is None:
            assert self.capacity is not None
            return self.capacity
        return rates.fronthaul_rates(self.G, U)

    def within_budgets(self, point: Point) -> Point:
        """The nearest point that keeps every power budget."""
        V = point.V / self.per_antenna(np.sqrt(np.maximum(self.block_powers(point.V).sum(axis=0), 1.0)))
        U = None if point.U is None else point.U / math.sqrt(max(squared(point.U), 1.0))
        return Point(V, U, point.rates)

    def random_point(self, rng: np.random.Generator) -> Point:
        """Random phases at full power, split equally over the allowed links."""
        instance = self.instance

        def phases(*shape: int) -> Array:
            return np.exp(2j * np.pi * rng.random(shape))

        entries = np.maximum(self.allowed.sum(axis=0), 1) * self.antennas * instance.streams_access
        V = phases(len(self.allowed), self.H.shape[2], instance.streams_access)
        V *= self.per_antenna(self.allowed / np.sqrt(entries))
        if self.G is None:
            return Point(V)
        U = phases(*beam_shapes(instance)["U"])
        return Point(V, U / math.sqrt(U.size))

    def scale(self, solution: Solution) -> Point:
        solution.check(self.instance)
        V = solution.V / self.per_antenna(np.sqrt(self.instance.p_rrh))
        if self.instance.p_center is None or solution.U is None:
            return Point(V)
        return Point(V, solution.U / math.sqrt(self.instance.p_center))

    def unscale(self, point: Point) -> Solution:
        V = point.V * self.per_antenna(np.sqrt(self.instance.p_rrh))
        if self.instance.p_center is None or point.U is None:
            return Solution(V)
        return Solution(V, point.U * math.sqrt(self.instance.p_center))


def access_scale(instance: Instance) -> Array:
    """(K or 1, 1, NM) the factors that bring H to unit noise and budgets."""
    amplitude = np.sqrt(instance.p_rrh).repeat(instance.rrh_antennas)
    return amplitude / np.sqrt(instance.noise_access).reshape(-1, 1, 1)


def too_strong(instances: InstanceSet) -> Array:
    """(draws,) whose true channels `Network.of` refuses."""
    peaks = np.abs(instances.H_true * access_scale(instances.first)).max(axis=(1, 2, 3))
    return peaks >= 10 ** (limits.MAX_SNR_DB / 20)


def rf_demands(instance: Instance) -> tuple[Array, Array]:
    """For the EUs with a demand, the watts of RF input that solvers aim at, and the least that the audit may accept.

    No input harvests P_max itself, but the audit forgives a little, so solvers aim halfway into that. The first is
    infinite only where the second is.
    """
    assert instance.e_min is not None
    asked, ceiling = instance.e_min[instance.e_min > 0], instance.harvester[0]
    # A thousandth more than the audit forgives is room for its own rounding.
    accepted = required_input(asked * (1 - 1.001 * FEASIBLE), instance.harvester)
    halfway = (asked * (1 - FEASIBLE) + ceiling) / 2
    aim = required_input(np.where(asked < ceiling, asked, halfway), instance.harvester)
    return np.where(np.isinf(aim), accepted, aim), accepted


def reach(channel: Array, antennas: int) -> Array:
    """(users, N) ‖channel block‖₂: the largest amplitude that each RRH can cause at unit power."""
    users, rows, width = channel.shape
    blocks = channel.reshape(users, rows, width // antennas, antennas).swapaxes(1, 2)
    return np.linalg.svd(blocks, compute_uv=False)[..., 0]
