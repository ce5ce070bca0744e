"""Draw an instance from its `origin`, such as "links, count=3, antennas=2, snr_db=40, seed 5001".

The first word is a preset of `cranbench generate`, or one of the generators here, for networks that no preset gives.
"""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.instance import Instance
from cranbench.problems.scenarios import generate

Rng = np.random.Generator
UNEVEN = (0.5, 2.0)
"""The range of a weight or of a budget in watts, where they differ."""


def _rayleigh(rng: Rng, *shape: int) -> Array:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


def _unicast(H: Array, weights: Array, snr_db: float, **others: Any) -> Instance:
    """Every IU has its own message. There is no broadcast, and the fronthaul is unlimited."""
    return Instance(
        H=H,
        groups=1 + np.arange(len(H)),
        weights=np.append(0.0, weights),
        p_rrh=10 ** (snr_db / 10),
        noise_access=1.0,
        fronthaul_capacity=np.inf,
        **others,
    )


def links(rng: Rng, *, count: int, antennas: int, snr_db: float) -> Instance:
    """An interference channel: RRH k alone serves IU k, and is as strong at every other IU."""
    H = _rayleigh(rng, count, antennas, count * antennas)
    allowed = np.vstack([np.zeros(count), np.eye(count)])
    return _unicast(H, np.ones(count), snr_db, allowed=allowed, rrh_antennas=antennas)


def close(rng: Rng, *, antennas: int, ius: int, degrees: float, snr_db: float) -> Instance:
    """A line of antennas half a wavelength apart. Its IUs are in line of sight, in a sector of `degrees`."""
    angles = np.radians(rng.uniform(-degrees / 2, degrees / 2, ius))
    loss_db = rng.uniform(0, 10, ius)
    weights = rng.uniform(*UNEVEN, ius)
    steering = np.exp(1j * np.pi * np.outer(np.sin(angles), np.arange(antennas)))
    H = 10 ** (-loss_db[:, None] / 20) * steering
    return _unicast(H[:, None], weights, snr_db, rrh_antennas=antennas)


def odd(
    rng: Rng,
    *,
    rrhs: int,
    antennas: int,
    ius: int,
    iu_antennas: int,
    groups: int,
    snr_db: float,
    broadcast_weight: float = 0.0,
    center_antennas: int = 0,
    capacity: float = np.inf,
    eus: int = 0,
    barred: float = 0.0,
) -> Instance:
    """A network without geometry, in which every budget, weight and path loss is different.

    Args:
        snr_db: of one watt without a loss. Each pair of a user and an RRH loses 0 to 30 dB.
        center_antennas: of a wireless fronthaul at 30 dB; 0 for a wired one.
        capacity: each wire carries from a fifth of this to all of it.
        eus: they have one antenna, are 20 dB further down, and need 1 mW.
        barred: the chance that an RRH may not carry a service.
    """

    def channels(users: int, rows: int) -> Array:
        loss_db = rng.uniform(0, 30, (users, 1, rrhs)).repeat(antennas, axis=2)
        return 10 ** (-loss_db / 20) * _rayleigh(rng, users, rows, rrhs * antennas)

    # The first IUs see to it that no group is empty.
    joiners = rng.integers(groups, size=ius - groups)
    fields: dict[str, Any] = {
        "H": channels(ius, iu_antennas),
        "groups": 1 + np.append(np.arange(groups), joiners),
        "weights": np.append(broadcast_weight, rng.uniform(*UNEVEN, groups)),
        "p_rrh": rng.uniform(*UNEVEN, rrhs),
        "noise_access": 10 ** (-snr_db / 10),
        "allowed": rng.random((groups + 1, rrhs)) >= barred,
    }
    if center_antennas:
        fields |= {"G": _rayleigh(rng, rrhs, antennas, center_antennas), "p_center": 1.0, "noise_fronthaul": 1e-3}
    else:
        fields |= {"fronthaul_capacity": capacity * rng.uniform(0.2, 1, rrhs), "rrh_antennas": antennas}
    if eus:
        fields |= {"F": 0.1 * channels(eus, 1), "e_min": 1e-3}
    return Instance(**fields)


GENERATORS: dict[str, Callable[..., Instance]] = {"links": links, "close": close, "odd": odd}


def draw(origin: str) -> Instance:
    kind, *pairs, last = origin.split(", ")
    seed = int(last.removeprefix("seed "))
    settings = dict(pair.split("=") for pair in pairs)
    if kind not in GENERATORS:
        return generate(kind, seed=seed, **settings)
    numbers = {name: json.loads(value) for name, value in settings.items()}
    return GENERATORS[kind](np.random.default_rng(seed), **numbers)
