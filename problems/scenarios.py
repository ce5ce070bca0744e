"""Random networks. A draw depends only on the geometry and the seed, never on powers or demands."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from cranbench.problems import goal, limits
from cranbench.problems.arrays import Array
from cranbench.problems.classic import FAMILIES, Classic, in_turn
from cranbench.problems.errors import InputError, match_name
from cranbench.problems.estimates import estimated
from cranbench.problems.instance import Instance
from cranbench.problems.parsing import convert
from cranbench.problems.sets import InstanceSet, stacked
from cranbench.problems.units import POWERS, parse_power, watts_from_dbm


@dataclass(frozen=True)
class Law:
    """Path loss `at_1m` + `slope` log10(d / m) in dB from `nearest` metres, with shadowing and fading."""

    at_1m: float
    slope: float
    nearest: float
    gain: float = 0.0
    shadowing: float = 0.0
    rician: float = 0.0

    def draw(self, rng: np.random.Generator, distance: Array, rows: int, columns: int) -> Array:
        """A (rows, columns) channel for each entry of `distance`."""

        def phases(*shape: int) -> Array:
            return np.exp(2j * np.pi * rng.random((*distance.shape, *shape)))

        loss = self.at_1m + self.slope * np.log10(np.maximum(distance, self.nearest)) - self.gain
        loss = loss + self.shadowing * rng.standard_normal(distance.shape)
        scatter = rng.standard_normal((*distance.shape, rows, columns, 2)) @ np.array([1, 1j]) / np.sqrt(2)
        fading = (scatter + np.sqrt(self.rician) * phases(rows, 1) * phases(1, columns)) / np.sqrt(1 + self.rician)
        return 10 ** (-loss[..., None, None] / 20) * fading


PICO = Law(140.7 - 3 * 36.7, 36.7, 10.0, shadowing=8.0)
MACRO = Law(128.1 - 3 * 37.6, 37.6, 35.0, gain=9.0, shadowing=8.0)
LINE_OF_SIGHT = Law(31.7, 20.0, 1.0, gain=9.0, rician=10.0)


@dataclass(frozen=True, kw_only=True)
class Scenario(goal.Goal):
    """The paper's Table I by default. Powers are in watts, and `side` in metres.

    A `fronthaul_capacity` makes the fronthaul wired.
    """

    rrhs: int = 16
    antennas: int = 4
    center_antennas: int = 16
    ius: int = 9
    groups: int = 3
    eus: int = 4
    iu_antennas: int = 2
    eu_antennas: int = 2
    streams: int = 2
    side: float = 300.0
    p_rrh: float = watts_from_dbm(30)
    p_center: float = watts_from_dbm(40)
    e_min: float = 2e-3
    noise_access: float = watts_from_dbm(-94)
    noise_fronthaul: float = watts_from_dbm(-102)
    broadcast_weight: float = 1.0
    colocated: bool = False
    fronthaul_capacity: float | None = None


@dataclass(frozen=True)
class Preset:
    about: str
    defaults: Scenario
    energy: Law
    eus_beside_rrhs: bool
    access: Law = PICO


PRESETS = {
    "paper": Preset("Table I, with each EU 1 to 2 m from an RRH", Scenario(), LINE_OF_SIGHT, True),
    "paper-uniform": Preset("EUs spread uniformly, as printed; infeasible", Scenario(), PICO, False),
    "hall": Preset("a 10 m room in which uniform EUs can be supplied", Scenario(side=10.0), LINE_OF_SIGHT, False),
    "small": Preset(
        "three single-antenna RRHs and IUs, on which brb closes its gap",
        Scenario(
            rrhs=3,
            antennas=1,
            center_antennas=3,
            ius=3,
            groups=2,
            eus=1,
            iu_antennas=1,
            eu_antennas=1,
            streams=1,
            side=3.0,
            p_center=watts_from_dbm(-15),
            e_min=0.8e-3,
            noise_access=watts_from_dbm(-55),
        ),
        # Equally far from every RRH, the EU needs their signals to add up in phase.
        replace(LINE_OF_SIGHT, nearest=4.0, rician=1e4),
        False,
    ),
}


NAMES = [*PRESETS, *FAMILIES]
_KINDS = {field.name: field.type for cls in (Scenario, Classic) for field in fields(cls)}
SETTINGS = list(_KINDS)


def setting(name: str, value: Any) -> Any:
    if name in goal.SETTINGS:
        return goal.setting(name, value)
    if name in POWERS and isinstance(value, str):
        return parse_power(name, value)
    return convert(name, value, _KINDS[name])


def _check(s: Scenario | Classic) -> None:
    optional = ("eus", "e_min", "broadcast_weight", "colocated", "own_cell", "fronthaul_capacity")
    for name, value in vars(s).items():
        if name in goal.SETTINGS:
            continue
        may_vanish = name in optional or (name == "groups" and isinstance(s, Classic))
        unlimited = name == "fronthaul_capacity" and value in (None, np.inf)
        if not (unlimited or 0 < value < np.inf or (may_vanish and value == 0)):
            raise InputError(f"'{name}' must be {'at least 0' if may_vanish else 'positive'}, not {value}")
    if s.groups > s.ius:
        raise InputError(f"{s.groups} groups need at least as many IUs, but 'ius' is {s.ius}")
    width = s.rrhs * s.antennas
    limits.check_array("H", (s.ius, s.iu_antennas, width))
    if isinstance(s, Scenario):
        limits.check_array("F", (s.eus, s.eu_antennas, width))
        limits.check_array("G", (s.rrhs, s.antennas, s.center_antennas))


def scenario(preset: str, **settings: Any) -> Scenario | Classic:
    """A preset's defaults with `settings` applied. A power is a number of watts, or text with a unit."""
    preset = match_name(preset, NAMES, "preset")
    defaults = FAMILIES.get(preset) or PRESETS[preset].defaults
    named = {match_name(key, vars(defaults), f"{preset} scenario setting"): value for key, value in settings.items()}
    chosen = replace(defaults, **{name: setting(name, value) for name, value in named.items()})
    _check(chosen)
    return chosen


def generate(preset: str = "paper", *, seed: int = 0, **settings: Any) -> Instance:
    """Draw a network. `settings` are the fields of `Scenario` or `Classic`, such as `rrhs=25, p_center="43 dBm"`."""
    return next(many(preset, 1, seed, settings))


def many(preset: str, draws: int, seed: int, settings: dict[str, Any]) -> Iterator[Instance]:
    """Those of consecutive seeds, from `seed` on."""
    s = scenario(preset, **settings)
    if seed < 0:
        raise InputError(f"'seed' must not be negative, not {seed}")
    if draws < 1:
        raise InputError(f"'draws' must be at least 1, not {draws}")
    limits.check_trials(draws, "draws", "set")
    return map(partial(draw, match_name(preset, NAMES, "preset"), s), range(seed, seed + draws))


def generate_set(preset: str = "paper", *, draws: int, seed: int = 0, **settings: Any) -> InstanceSet:
    """The networks that `generate` gives for `draws` consecutive seeds, from `seed` on."""
    each = many(preset, draws, seed, settings)
    first = next(each)
    limits.check_array("H", (draws, *first.H.shape))
    return stacked([first, *each])


def draw(preset: str, s: Scenario | Classic, seed: int) -> Instance:
    instance = s.draw(seed) if isinstance(s, Classic) else _draw_layout(PRESETS[preset], s, seed)
    return estimated(InstanceSet.of(instance), s.csi_error, seed).first if s.csi_error else instance


def _draw_layout(kind: Preset, s: Scenario, seed: int) -> Instance:
    # A stream each, so that users stay where they are when the number of RRHs changes.
    site, iu, eu, access, energy, fronthaul = np.random.default_rng(seed).spawn(6)

    def uniform(rng: np.random.Generator, count: int) -> Array:
        return (rng.random((count, 2)) - 0.5) * s.side

    sites, antennas = (np.zeros((1, 2)), s.rrhs * s.antennas) if s.colocated else (uniform(site, s.rrhs), s.antennas)
    ius, eus = uniform(iu, s.ius), uniform(eu, s.eus)
    if kind.eus_beside_rrhs:
        angle = eu.uniform(0, 2 * np.pi, s.eus)
        away = eu.uniform(1, 2, (s.eus, 1)) * np.column_stack([np.cos(angle), np.sin(angle)])
        eus = sites[eu.integers(len(sites), size=s.eus)] + away

    def channel(law: Law, rng: np.random.Generator, users: Array, rows: int) -> Array:
        blocks = law.draw(rng, np.linalg.norm(users[:, None] - sites, axis=2), rows, antennas)
        return blocks.swapaxes(1, 2).reshape(len(users), rows, len(sites) * antennas)

    wireless = s.fronthaul_capacity is None
    return Instance(
        H=channel(kind.access, access, ius, s.iu_antennas),
        groups=in_turn(s.ius, s.groups),
        weights=[s.broadcast_weight] + [1.0] * s.groups,
        p_rrh=s.p_rrh * s.rrhs / len(sites),
        noise_access=s.noise_access,
        streams_access=min(s.streams, s.iu_antennas, s.rrhs * s.antennas),
        F=channel(kind.energy, energy, eus, s.eu_antennas),
        e_min=s.e_min if s.eus else None,
        G=MACRO.draw(fronthaul, np.linalg.norm(sites, axis=1), antennas, s.center_antennas) if wireless else None,
        fronthaul_capacity=s.fronthaul_capacity,
        rrh_antennas=antennas,
        p_center=s.p_center,
        noise_fronthaul=s.noise_fronthaul,
        streams_fronthaul=min(s.streams, antennas, s.center_antennas),
        rrh_positions=sites,
        iu_positions=ius,
        eu_positions=eus,
        **s.instance_keys,
    )
