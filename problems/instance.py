"""A validated, immutable network and a solution to it, both in SI units."""

import hashlib
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from cranbench.problems import arrays
from cranbench.problems.arrays import Array, frozen
from cranbench.problems.errors import InputError
from cranbench.problems.harvester import TABLE_I

POSITIONS = ("rrh_positions", "iu_positions", "eu_positions")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Instance:
    """N RRHs of M antennas serve K information users in G groups and feed Q energy users.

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
    """

    H: Any = None
    groups: Any = None
    p_rrh: Any = None
    noise_access: Any = None
    weights: Any = None
    streams_access: Any = None
    allowed: Any = None
    F: Any = None
    e_min: Any = None
    harvester: Any = None
    G: Any = None
    p_center: Any = None
    noise_fronthaul: Any = None
    streams_fronthaul: Any = None
    fronthaul_capacity: Any = None
    rrh_antennas: Any = None
    rrh_positions: Any = None
    iu_positions: Any = None
    eu_positions: Any = None

    def __post_init__(self) -> None:
        self._require("H", "groups", "p_rrh", "noise_access")
        self._set(H=arrays.stack("H", self.H, "(K, T_I, NM)"))
        if self.G is None:
            self._check_wired()
        else:
            self._check_wireless()
        self._check_access()
        self._check_energy()
        for name, rows in zip(POSITIONS, (self.n_rrhs, self.n_ius, self.n_eus), strict=True):
            if getattr(self, name) is not None:
                places = arrays.numeric(name, getattr(self, name))
                if places.shape != (rows, 2):
                    raise InputError(f"'{name}' has shape {places.shape}; expected {(rows, 2)}")
                self._set(**{name: frozen(places)})

    @property
    def n_rrhs(self) -> int:
        return int(self.H.shape[2] // self.rrh_antennas)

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

    def arrays(self) -> dict[str, Array]:
        """Every field that is set, under its key in a file."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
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
        return f"Instance({sizes}, {'wireless' if self.wireless else 'wired'} fronthaul)"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copying and pickling would otherwise hand back writable arrays.
        self._set(**{k: frozen(v) if isinstance(v, np.ndarray) else v for k, v in state.items()})

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _or(self, name: str, default: Any) -> Any:
        return default if getattr(self, name) is None else getattr(self, name)

    def _require(self, *names: str, because: str = "") -> None:
        missing = [f"'{name}'" for name in names if getattr(self, name) is None]
        if missing:
            raise InputError(f"missing key {', '.join(missing)}{because}")

    def _check_wireless(self) -> None:
        if self.fronthaul_capacity is not None:
            raise InputError("give 'G' (wireless fronthaul) or 'fronthaul_capacity' (wired), not both")
        self._require("p_center", "noise_fronthaul", because=", which wireless fronthaul needs")
        channel = arrays.stack("G", self.G, "(N, M, L)")
        rrhs, antennas, center = channel.shape
        if rrhs * antennas != self.H.shape[2]:
            raise InputError(
                f"'H' has shape {self.H.shape} = (K, T_I, NM), but 'G' has shape {channel.shape}"
                f" = (N, M, L), so NM should be {rrhs * antennas}"
            )
        if np.any(arrays.numeric("rrh_antennas", self._or("rrh_antennas", antennas)) != antennas):
            raise InputError(f"'rrh_antennas' disagrees with 'G', whose shape gives M = {antennas}")
        most = min(antennas, center)
        self._set(
            G=channel,
            rrh_antennas=antennas,
            p_center=float(arrays.watts("p_center", self.p_center)[0]),
            noise_fronthaul=float(arrays.watts("noise_fronthaul", self.noise_fronthaul)[0]),
            streams_fronthaul=arrays.count("streams_fronthaul", self._or("streams_fronthaul", most), most, "min(M, L)"),
        )

    def _check_wired(self) -> None:
        if self.fronthaul_capacity is None:
            raise InputError("missing key 'G' (wireless fronthaul) or 'fronthaul_capacity' (wired; inf for unlimited)")
        self._require("rrh_antennas", because=", which wired fronthaul needs")
        total = self.H.shape[2]
        antennas = arrays.count("rrh_antennas", self.rrh_antennas, total, "the last axis of 'H'")
        if total % antennas:
            raise InputError(f"'H' has {total} transmit antennas, no multiple of 'rrh_antennas' = {antennas}")
        capacity = arrays.vector("fronthaul_capacity", self.fronthaul_capacity, total // antennas, "RRH", infinite=True)
        self._set(rrh_antennas=antennas, fronthaul_capacity=capacity)
        self._set(p_center=None, noise_fronthaul=None, streams_fronthaul=None)

    def _check_access(self) -> None:
        labels = arrays.vector("groups", self.groups, self.n_ius, "IU, the first axis of 'H'")
        if np.any(labels != np.round(labels)):
            raise InputError("'groups' must hold whole numbers")
        labels = labels + (labels.min() == 0)
        used = np.unique(labels)
        if used[-1] != len(used):
            empty = 1 + int(np.argmax(used != np.arange(1, len(used) + 1)))
            raise InputError(f"'groups' must number the groups 1 to G without gaps, but {empty} has no IU")
        shape = (len(used) + 1, self.n_rrhs)
        allowed = arrays.numeric("allowed", self._or("allowed", 1))
        if allowed.size == 1 or (shape[1] == 1 and allowed.squeeze().shape == shape[:1]):
            allowed = np.broadcast_to(allowed.reshape(-1, 1), shape)
        if allowed.shape != shape:
            raise InputError(f"'allowed' has shape {allowed.shape}; expected (G+1, N) = {shape}")
        if np.any((allowed != 0) & (allowed != 1)):
            raise InputError("'allowed' must hold only true and false, or 1 and 0")
        most, noise = min(self.H.shape[1:]), arrays.watts("noise_access", self.noise_access, self.n_ius, "IU")
        self._set(
            groups=frozen(labels.astype(np.int64)),
            allowed=frozen(allowed != 0),
            weights=arrays.vector("weights", self._or("weights", 1), shape[0], "service, broadcast first"),
            p_rrh=arrays.watts("p_rrh", self.p_rrh, self.n_rrhs, "RRH"),
            noise_access=noise if np.ptp(noise) else float(noise[0]),
            streams_access=arrays.count("streams_access", self._or("streams_access", most), most, "min(T_I, NM)"),
        )

    def _check_energy(self) -> None:
        harvester = arrays.numeric("harvester", self._or("harvester", TABLE_I)).ravel()
        if harvester.size != 4 or harvester[0] <= 0 or harvester[1] < 0 or harvester[2] <= 0:
            raise InputError("'harvester' must hold four numbers: P_max > 0, P0 ≥ 0, ι1 > 0 and ι2")
        self._set(harvester=frozen(harvester))
        if self.F is None or arrays.numeric("F", self.F, real=False).size == 0:
            if self.e_min is not None and np.any(arrays.numeric("e_min", self.e_min) != 0):
                raise InputError("missing key 'F', which 'e_min' needs")
            self._set(F=None, e_min=None, eu_positions=None)
            return
        self._require("e_min", because=", which 'F' needs")
        channel = arrays.stack("F", self.F, "(Q, T_E, NM)")
        if channel.shape[2] != self.H.shape[2]:
            raise InputError(f"'F' has shape {channel.shape}, but 'H' has NM = {self.H.shape[2]} antennas")
        self._set(F=channel, e_min=arrays.watts("e_min", self.e_min, len(channel), "EU", zero=True))


def copied(instance: Instance, **changes: Array) -> Instance:
    """A copy that shares no array. Nothing is checked again, so `changes` must have the right shapes and types."""
    other = object.__new__(Instance)
    for name, value in (vars(instance) | changes).items():
        vars(other)[name] = frozen(value.copy()) if type(value) is np.ndarray else value
    return other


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
        object.__setattr__(self, "V", arrays.stack("V", self.V, "(G+1, NM, d_a)"))
        if self.U is not None:
            object.__setattr__(self, "U", arrays.stack("U", self.U, "(N, L, d_f)"))
        if self.rates is not None:
            object.__setattr__(self, "rates", frozen(arrays.numeric("rates", self.rates).ravel()))

    def check(self, instance: Instance) -> None:
        """Raise InputError unless the shapes are those that `instance` needs."""
        services = instance.n_groups + 1
        expected: dict[str, tuple[int, ...]] = {"V": (services, instance.H.shape[2], instance.streams_access)}
        if instance.wireless:
            expected["U"] = (instance.n_rrhs, instance.G.shape[2], instance.streams_fronthaul)
        if self.rates is not None:
            expected["rates"] = (services,)
        for name, shape in expected.items():
            value = getattr(self, name)
            if value is None:
                raise InputError(f"missing key '{name}', which wireless fronthaul needs")
            if value.shape != shape:
                raise InputError(f"'{name}' has shape {value.shape}; this instance needs {shape}")

    def __repr__(self) -> str:
        return f"Solution(V{self.V.shape}, U{getattr(self.U, 'shape', '=None')}, rates={self.rates})"
