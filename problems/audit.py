"""The audit: the one score for every solver. It sees only the instance and the solution."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cranbench.problems import notices, rates
from cranbench.problems.arrays import Array, squared
from cranbench.problems.errors import InputError
from cranbench.problems.frames import draws_frame, frame
from cranbench.problems.harvester import harvested
from cranbench.problems.instance import Instance, Solution, as_known
from cranbench.problems.sets import SLICE_BYTES, InstanceSet, checked_beams
from cranbench.problems.setups import mean_powers

if TYPE_CHECKING:
    import pandas as pd

FEASIBLE = 1e-6
LN2 = math.log(2)
CHANNELS = ("H", "H_true", "F", "G")
CLAIMS = ("fronthaul", "rates")
"""The families of constraints that only the rates claimed by a solution can break."""
Number = TypeVar("Number")
Truth = TypeVar("Truth")
Held = Callable[[Array], Array]
"""From the (draws, senders) watts that are sent, to those that count against the budgets."""


@dataclass(frozen=True, eq=False)
class Scores(Generic[Number, Truth]):
    """What a solution achieves. Rates are in bit/s/Hz, powers in watts.

    Attributes:
        wsr: the weighted sum of the delivered rates.
        air_wsr: the weighted sum of the air rates, which ignores the fronthaul.
        violations: the worst relative breach in each family of constraints.
        rates, air_rates: (G+1,) delivered, and decodable over the air.
        carried: (G+1, N) whether the RRH's block of the service is not all zero.
        fronthaul_rates, fronthaul_loads: (N,) what each RRH can receive, and what it must.
        harvested: (Q,).
        utility: the criterion's value.
        outage: it misses a minimum rate on the true channels only. That is no violation.
        power: all that the RRHs and the centre send.
    """

    wsr: Number
    air_wsr: Number
    violations: dict[str, Number]
    rates: Array
    air_rates: Array
    carried: Array
    fronthaul_rates: Array
    fronthaul_loads: Array
    harvested: Array
    utility: Number = math.nan  # type: ignore[assignment]
    outage: Truth = False  # type: ignore[assignment]
    power: Number = math.nan  # type: ignore[assignment]


@dataclass(frozen=True, eq=False, repr=False)
class Audit(Scores[float, bool]):
    """The `Scores` of one solution."""

    @property
    def violation(self) -> float:
        return max(self.violations.values())

    @property
    def feasible(self) -> bool:
        return self.violation <= FEASIBLE

    @property
    def status(self) -> str:
        if not self.feasible:
            return "violated"
        return "outage" if self.outage else "feasible"

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        scores = {"status": self.status, "wsr": self.wsr, "air_wsr": self.air_wsr}
        lists = ("rates", "air_rates", "fronthaul_rates", "fronthaul_loads", "harvested")
        return {
            **scores,
            "utility": self.utility,
            "power": self.power,
            "outage": self.outage,
            "violation": self.violation,
            "violations": dict(self.violations),
            **{name: getattr(self, name).tolist() for name in lists},
            "clusters": [(np.flatnonzero(row) + 1).tolist() for row in self.carried],
        }

    def to_frame(self) -> "pd.DataFrame":
        """A row for each service, the broadcast first."""
        columns = {"rate": self.rates, "air_rate": self.air_rates, "rrhs": self.carried.sum(axis=1)}
        return frame({"service": np.arange(len(self.rates))} | columns)

    def __repr__(self) -> str:
        scores = f"wsr={self.wsr:.6g}, utility={self.utility:.6g}, power={self.power:.6g}"
        broken = [f"{family} by {100 * value:.3g}%" for family, value in self.violations.items() if value > FEASIBLE]
        status = f"violated: {', '.join(broken)}" if broken else self.status
        return f"Audit({scores}, {status})"


@dataclass(frozen=True, eq=False, repr=False)
class Audits(Scores[Array, Array]):
    """The `Scores` of the draws of a set, each with a leading axis of draws. An index gives one `Audit`.

    Attributes:
        setup: of each draw, from 0, if the set has set-ups.
    """

    setup: Array | None = None

    @classmethod
    def of(cls, audits: list[Audit]) -> "Audits":
        """Of one network. A family of constraints that only some of them have counts as kept by the others."""
        families = {family: None for each in audits for family in each.violations}
        violations = {family: np.array([each.violations.get(family, 0.0) for each in audits]) for family in families}
        columns = zip(vars(audits[0]), *[vars(each).values() for each in audits], strict=True)
        return cls(violations=violations, **{name: np.array(own) for name, *own in columns if name != "violations"})

    @property
    def violation(self) -> Array:
        return reduce(np.maximum, self.violations.values())

    @property
    def feasible(self) -> Array:
        return self.violation <= FEASIBLE

    def __len__(self) -> int:
        return len(self.wsr)

    def __getitem__(self, draw: int) -> Audit:
        members = dict(vars(self))
        del members["setup"]
        violations = {family: values.item(draw) for family, values in members.pop("violations").items()}
        own = {name: values.item(draw) if values.ndim == 1 else values[draw] for name, values in members.items()}
        return Audit(violations=violations, **own)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each draw. The scores are those of the beams, even where they are not `feasible`."""
        names = ("feasible", "wsr", "air_wsr", "utility", "power", "violation", "outage")
        return draws_frame({name: getattr(self, name) for name in names}, self.setup)

    def __repr__(self) -> str:
        return f"Audits({len(self)} draws, mean wsr={self.wsr.mean():.6g}; {self.warning or 'all are feasible'})"

    @property
    def warning(self) -> str:
        """Of the draws that break a constraint, if any do."""
        if not (count := np.count_nonzero(~self.feasible)):
            return ""
        worst = {family: values.max() for family, values in self.violations.items()}
        broken = ", ".join(f"{family} by up to {100 * each:.3g}%" for family, each in worst.items() if each > FEASIBLE)
        return f"{count} of {len(self)} draws break {broken}. They keep their scores here, but fail in a study"


def _worst(breaches: Array) -> Any:
    """The largest along the last axis. One that overflowed to NaN counts as infinite, never as none."""
    return np.fmin(np.maximum.reduce(breaches, -1, initial=0.0), np.inf)


@np.errstate(over="ignore", under="ignore", invalid="ignore")
def _score(shared: Instance, drawn: dict[str, Array], V: Array, U: Array | None, held: Held) -> Audits:
    """For the `drawn` channels of a network. An RRH carries a service unless that block of V is exactly zero."""
    draws, services = V.shape[:2]
    blocks = V.reshape(draws, services, shared.n_rrhs, -1).view(float)
    carried = np.logical_or.reduce(blocks != 0, 3)
    air = rates.air_rates(drawn["H"], shared.groups, V, shared.noise_access) / LN2
    air[~np.isfinite(air)] = 0.0
    rrh_powers = np.add.reduce(np.vecdot(blocks, blocks), 1)
    power = np.add.reduce(rrh_powers, 1)
    violations = {
        "energy": np.zeros(draws),
        "rrh_power": _worst(held(rrh_powers) / shared.p_rrh - 1),
        "center_power": np.zeros(draws),
        "allowed": np.logical_or.reduce(carried > shared.allowed, (1, 2)) * 1.0,
    }
    capacity = np.empty((draws, shared.n_rrhs))
    if shared.fronthaul_capacity is not None:
        capacity[:] = shared.fronthaul_capacity
    else:
        assert U is not None
        assert shared.noise_fronthaul is not None
        capacity = rates.fronthaul_rates(drawn["G"], U / math.sqrt(shared.noise_fronthaul)) / LN2
        capacity[~np.isfinite(capacity)] = 0.0
        center_power = squared(U, (1, 2, 3))
        violations["center_power"] = _worst(held(center_power[:, None]) / shared.p_center - 1)
        power += center_power
    energy = np.zeros((draws, 0))
    if shared.e_min is not None:
        energy = harvested(squared(rates.received(drawn["F"], V), (2, 3, 4)), shared.harvester)
        asks = shared.e_min > 0
        violations["energy"] = _worst(1 - energy[:, asks] / shared.e_min[asks])
    criterion, needy = shared.objective, shared.min_rates.nonzero()[0]
    delivered, loads = criterion.deliver(shared.weights, shared.min_rates, air, carried, capacity)
    if len(needy):
        violations["min_rates"] = _worst(1 - delivered[:, needy] / shared.min_rates[needy])
    return Audits(
        wsr=np.vecdot(delivered, shared.weights),
        utility=criterion.value(delivered, shared.weights, power),
        power=power,
        outage=np.zeros(draws, bool),
        air_wsr=np.vecdot(air, shared.weights),
        violations=violations,
        rates=delivered,
        air_rates=air,
        carried=carried,
        fronthaul_rates=capacity,
        fronthaul_loads=loads,
        harvested=energy,
    )


def _score_on_truth(
    shared: Instance, drawn: dict[str, Array], V: Array, U: Array | None = None, held: Held = np.asarray
) -> Audits:
    """On H_true where there is one. A minimum rate that only those channels miss is an outage, and no violation."""
    if "H_true" not in drawn:
        return _score(shared, drawn, V, U, held)
    true = _score(shared, drawn | {"H": drawn["H_true"]}, V, U, held)
    if "min_rates" not in true.violations:
        return true
    known = _score(shared, drawn, V, U, held)
    outage = known.feasible & ~true.feasible
    own = np.where(outage, known.violations["min_rates"], true.violations["min_rates"])
    return replace(true, violations=true.violations | {"min_rates": own}, outage=outage)


def audit(instance: Instance, solution: Solution) -> Audit:
    """Score `solution`, as a set of one draw."""
    if isinstance(instance, InstanceSet):
        raise InputError("`audit` takes one instance; for a set, use `audit_set`")
    if not isinstance(solution, Solution):
        raise InputError(f"`audit` takes a Solution(V, U), not {type(solution).__name__}")
    solution.check(instance)
    drawn = {key: values[None] for key in CHANNELS if (values := getattr(instance, key)) is not None}
    scored = _score_on_truth(instance, drawn, solution.V[None], None if solution.U is None else solution.U[None])[0]
    if solution.rates is None:
        return scored
    # A method can only claim the rates of the channels that it knows.
    believed = 0.0 if instance.H_true is None else audit(as_known(instance), solution).air_rates
    return with_claim(scored, solution.rates, believed)


def score_set(instances: InstanceSet, beams: dict[str, Array], declined: Sequence[int] = ()) -> Audits:
    """Of `checked_beams`. A draw that was `declined` is compared for nobody, so it lends its set-up no power."""
    counted = np.ones(len(instances), bool)
    counted[list(declined)] = False
    parts = []
    for span in instances.spans(SLICE_BYTES):
        part = instances[span]
        held: Held = np.asarray
        if part.averaged:
            held = partial(mean_powers, draws=len(part) // part.setups, counted=counted[span])
        own = {key: values[span] for key, values in beams.items()}
        parts.append(_score_on_truth(part.first, part.drawn, own["V"], own.get("U"), held))
    violations = {family: np.concatenate([part.violations[family] for part in parts]) for family in parts[0].violations}
    names = [field.name for field in fields(Scores) if field.name != "violations"]
    joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return Audits(violations=violations, setup=instances.setup if instances.partition else None, **joined)


def audit_set(instances: InstanceSet, V: ArrayLike, U: ArrayLike | None = None) -> Audits:
    """Score V (draws, G+1, NM, d_a) and U (draws, N, L, d_f). A draw that holds NaN has an infinite violation."""
    if not isinstance(instances, InstanceSet):
        raise InputError(f"`audit_set` takes an InstanceSet, not {type(instances).__name__}")
    scored = score_set(instances, checked_beams(instances, V, U))
    if scored.warning:
        notices.warn("audit_set", scored.warning)
    return scored


@np.errstate(over="ignore", invalid="ignore")
def with_claim(scored: Audit, rates: Array, believed: Array | float = 0.0) -> Audit:
    """The audit of the same beamformers, had they claimed `rates`. The air rates of an estimate may be `believed`."""
    claimed, capacity = np.maximum(rates, 0.0), scored.fronthaul_rates
    air = np.maximum(scored.air_rates, believed)
    excess = np.maximum(claimed @ scored.carried - capacity, 0.0)
    claims = {
        "fronthaul": float(_worst(excess / np.maximum(capacity, 1.0))),
        "rates": float(max(_worst((claimed - air) / np.maximum(air, 1.0)), _worst(-rates))),
    }
    return replace(scored, violations=scored.violations | claims)


def with_own_claim(scored: Audit) -> Audit:
    """`with_claim` for the rates that the audit itself delivers, which keep both limits by construction."""
    return replace(scored, violations=scored.violations | dict.fromkeys(CLAIMS, 0.0))
