"""A validated, immutable network and a solution to it, both in SI units."""

import hashlib
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cranbench.problems import arrays
from cranbench.problems.arrays import Array, frozen
from cranbench.problems.criteria import CRITERIA, DEFAULT, KEYS, Criterion, MaxMin
from cranbench.problems.errors import InputError
from cranbench.problems.validation import POSITIONS, exact_fields

_UNSET: Any = None


@lru_cache
def _criterion(name: str, *values: float | None) -> Criterion:
    """Every audit asks for it."""
    return CRITERIA[name].of(dict(zip(KEYS, values, strict=True)))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Instance:
    """N RRHs of M antennas serve K information users in G groups and supply Q energy users.

    IU k receives H[k] Σ_j V[j] s_j plus noise; service 0 is the broadcast. RRH n receives
    G[n] Σ_l U[l] m_l plus noise. A scalar stands for equal values. Arrays are copied and read-only,
    and defaults are filled in.

    Attributes:
        H: (K, T_I, NM) access channels, RRH by RRH along the last axis.
        groups: (K,) each IU's group, 1 to G. Labels that start at 0 are moved up by one.
        p_rrh: (N,) watts.
        noise_access: watts: a number, or (K,) where the IUs differ.
        weights: (G+1,), 1 each by default.
        streams_access: min(T_I, NM) by default.
        allowed: (G+1, N), which RRH may carry which service; all by default.
        F: (Q, T_E, NM) energy channels.
        e_min: (Q,) harvested watts.
        harvester: P_max, P0, ι1, ι2.
        G: (N, M, L) wireless fronthaul channels, with `p_center` and `noise_fronthaul` in watts and
            `streams_fronthaul`, min(M, L) by default.
        fronthaul_capacity: (N,) bit/s/Hz, `inf` allowed: wired fronthaul, with `rrh_antennas` = M.
        rrh_positions, iu_positions, eu_positions: (·, 2) metres, for pictures only.
        min_rates: (G+1,) bit/s/Hz that each service must be delivered, or SINRs such as "10 dB"; 0 by default. One
            value is for every group, and for the broadcast if that has a weight.
        criterion: "wsr", "max-min", "power", "efficiency" or "proportional".
        H_true: what the audit scores on, where `H` is only an estimate. No method sees it.
        circuit_power, amplifier_efficiency: watts, and a share that is 1 by default, for the criterion "efficiency".
    """

    H: Array = _UNSET
    groups: Array = _UNSET
    p_rrh: Array = _UNSET
    noise_access: float | Array = _UNSET
    weights: Array = _UNSET
    streams_access: int = _UNSET
    allowed: Array = _UNSET
    F: Array | None = _UNSET
    e_min: Array | None = _UNSET
    harvester: Array = _UNSET
    G: Array | None = _UNSET
    p_center: float | None = _UNSET
    noise_fronthaul: float | None = _UNSET
    streams_fronthaul: int | None = _UNSET
    fronthaul_capacity: Array | None = _UNSET
    rrh_antennas: int = _UNSET
    rrh_positions: Array | None = _UNSET
    iu_positions: Array | None = _UNSET
    eu_positions: Array | None = _UNSET
    min_rates: Array = _UNSET
    criterion: str = _UNSET
    H_true: Array | None = _UNSET
    circuit_power: float | None = _UNSET
    amplifier_efficiency: float | None = _UNSET

    if TYPE_CHECKING:
        # What the constructor accepts is looser than what the fields hold.
        def __init__(
            self,
            *,
            H: ArrayLike | None = None,
            groups: ArrayLike | None = None,
            p_rrh: ArrayLike | None = None,
            noise_access: ArrayLike | None = None,
            weights: ArrayLike | None = None,
            streams_access: ArrayLike | None = None,
            allowed: ArrayLike | None = None,
            F: ArrayLike | None = None,
            e_min: ArrayLike | None = None,
            harvester: ArrayLike | None = None,
            G: ArrayLike | None = None,
            p_center: ArrayLike | None = None,
            noise_fronthaul: ArrayLike | None = None,
            streams_fronthaul: ArrayLike | None = None,
            fronthaul_capacity: ArrayLike | None = None,
            rrh_antennas: ArrayLike | None = None,
            rrh_positions: ArrayLike | None = None,
            iu_positions: ArrayLike | None = None,
            eu_positions: ArrayLike | None = None,
            min_rates: ArrayLike | None = None,
            criterion: str | None = None,
            H_true: ArrayLike | None = None,
            circuit_power: ArrayLike | None = None,
            amplifier_efficiency: ArrayLike | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        vars(self).update(exact_fields({field.name: getattr(self, field.name) for field in fields(Instance)}))

    @property
    def n_rrhs(self) -> int:
        return self.H.shape[2] // self.rrh_antennas

    @property
    def n_ius(self) -> int:
        return len(self.H)

    @property
    def n_eus(self) -> int:
        return 0 if self.F is None else len(self.F)

    @property
    def n_groups(self) -> int:
        return int(self.groups.max())

    @property
    def wireless(self) -> bool:
        return self.G is not None

    @property
    def objective(self) -> Criterion:
        """The `criterion` as an object, with its keys."""
        return _criterion(self.criterion, *[getattr(self, key) for key in KEYS])

    @property
    def max_min(self) -> bool:
        return self.criterion == MaxMin.name

    @property
    def has_minima(self) -> bool:
        return bool(np.count_nonzero(self.min_rates))

    @property
    def has_broadcast(self) -> bool:
        return "broadcast" in self.features

    @property
    def features(self) -> frozenset[str]:
        """What it asks of a method, by the names in `features.WORDS`."""
        # Every trial asks, and NumPy counts a short array several times as fast as it reduces one.
        count = np.count_nonzero
        rated = self.objective.solver_weights(self.weights, self.min_rates) > 0
        served = rated & np.logical_or.reduce(self.allowed, 1)
        plain = self.criterion == DEFAULT.name
        used = {
            "broadcast": served[0],
            "multicast": count(served[self.groups]) > count(served[1:]),
            "energy": self.e_min is not None and count(self.e_min),
            "wireless": self.wireless,
            "limited": self.fronthaul_capacity is not None and count(self.fronthaul_capacity < np.inf),
            "mimo": self.H.shape[1] > 1,
            "sum": plain and count(served) > 1,
            "min_rates": self.has_minima,
            self.criterion: not plain,
        }
        return frozenset(name for name, present in used.items() if present)

    def arrays(self) -> dict[str, Array]:
        """Every field that is set, under its key in a file. Minimum rates of 0 and the criterion "wsr" are left out."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values["min_rates"] = self.min_rates if self.has_minima else None
        values["criterion"] = None if self.criterion == DEFAULT.name else self.criterion
        return {name: np.asarray(value) for name, value in values.items() if value is not None}

    def fingerprint(self) -> str:
        """A hash of everything that bears on the problem."""
        digest = hashlib.sha256()
        for name, value in self.arrays().items():
            if name not in POSITIONS:
                digest.update(f"{name}{value.shape}".encode() + value.tobytes())
        return digest.hexdigest()[:16]

    def __repr__(self) -> str:
        sizes = f"N={self.n_rrhs}, M={self.rrh_antennas}, K={self.n_ius}, T_I={self.H.shape[1]}"
        sizes += f", G={self.n_groups}, Q={self.n_eus}"
        words = [sizes, f"{'wireless' if self.wireless else 'wired'} fronthaul"]
        others = {
            "broadcast": self.has_broadcast,
            "minimum rates": self.has_minima,
            self.criterion: self.criterion != DEFAULT.name,
            "H_true": self.H_true is not None,
        }
        words += [word for word, present in others.items() if present]
        return f"Instance({', '.join(words)})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copying and pickling would otherwise hand back writable arrays.
        vars(self).update({k: frozen(v) if isinstance(v, np.ndarray) else v for k, v in state.items()})


def beam_shapes(instance: Instance) -> dict[str, tuple[int, ...]]:
    """Of V, and with wireless fronthaul of U."""
    shapes: dict[str, tuple[int, ...]] = {"V": (len(instance.weights), instance.H.shape[2], instance.streams_access)}
    if instance.G is not None and instance.streams_fronthaul:
        shapes["U"] = (instance.n_rrhs, instance.G.shape[2], instance.streams_fronthaul)
    return shapes


def with_arrays(instance: Instance, **changes: Array | None) -> Instance:
    """Nothing is checked or copied, so `changes` must have the right shapes and types, and be nobody's to write to."""
    other = object.__new__(Instance)
    vars(other).update(vars(instance))
    for name, value in changes.items():
        vars(other)[name] = None if value is None else frozen(value)
    return other


def as_known(instance: Instance) -> Instance:
    """What a method may see of it."""
    return instance if instance.H_true is None else with_arrays(instance, H_true=None)


def as_true(instance: Instance) -> Instance:
    """With the channels that the audit scores on as its H."""
    return instance if instance.H_true is None else with_arrays(instance, H=instance.H_true, H_true=None)


def copied(instance: Instance) -> Instance:
    """A copy that shares no array."""
    own = {name: value.copy() for name, value in vars(instance).items() if type(value) is np.ndarray}
    return with_arrays(instance, **own)


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Beamformers in √W.

    Attributes:
        V: (G+1, NM, d_a) access beamformers.
        U: (N, L, d_f) fronthaul beamformers, with wireless fronthaul.
        rates: (G+1,) the service rates that the solution claims, in bit/s/Hz, if any.
    """

    V: Array
    U: Array | None = None
    rates: Array | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "V", arrays.stack("V", self.V))
        if self.U is not None:
            object.__setattr__(self, "U", arrays.stack("U", self.U))
        if self.rates is not None:
            object.__setattr__(self, "rates", frozen(arrays.numeric("rates", self.rates).ravel()))

    def check(self, instance: Instance) -> None:
        """Raise InputError unless the shapes are those that `instance` needs."""
        expected = beam_shapes(instance)
        if self.rates is not None:
            expected["rates"] = (len(instance.weights),)
        for name, shape in expected.items():
            value = getattr(self, name)
            if value is None:
                raise InputError(f"missing key '{name}', which wireless fronthaul needs")
            if value.shape != shape:
                raise InputError(f"'{name}' has shape {value.shape}; this instance needs {shape}")

    def __repr__(self) -> str:
        return f"Solution(V{self.V.shape}, U{getattr(self.U, 'shape', '=None')}, rates={self.rates})"


def claiming(solution: Solution, rates: Array) -> Solution:
    """The same beamformers, which are not checked again, with the rates that an audit has found."""
    other = object.__new__(Solution)
    vars(other).update(V=solution.V, U=solution.U, rates=frozen(rates.copy()))
    return other
