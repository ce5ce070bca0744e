"""What an array of channels does not say. Each flag is text as on a command line, or a value from Python."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cranbench.problems import arrays, criteria, goal
from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError
from cranbench.problems.importing.axes import axis_names
from cranbench.problems.importing.sources import Source
from cranbench.problems.parsing import convert
from cranbench.problems.units import parse_power, parse_rates


@dataclass(frozen=True, kw_only=True)
class Flags:
    """Those of `cranbench import`. `serving` and `weights` may be a `Source`, with axes in the order of `axes`."""

    axes: Any
    receive: str
    p_rrh: Any
    noise: Any
    groups: Any = None
    gains: str | None = None
    weights: Any = None
    broadcast_weight: float | None = None
    serving: Any = None
    users: Any = None
    user_antennas: Any = None
    streams: int | None = None
    rrh_antennas: Any = None
    fronthaul_capacity: Any = None
    min_rates: Any = None
    criterion: str | None = None
    circuit_power: Any = None
    amplifier_efficiency: Any = None
    h_true: Source | None = None
    csi_error: Any = None
    budget: str | None = None


def entries(value: Any, separator: str = ",") -> list[Any]:
    if isinstance(value, str):
        return value.split(separator)
    return list(value) if isinstance(value, list | tuple) else arrays.as_array(value).ravel().tolist()


def numbers(flag: str, value: Any, kind: type = int, separator: str = ",") -> Array:
    return np.array([convert(flag, each, kind) for each in entries(value, separator)])


def indices(flag: str, value: Any, count: int, separator: str = ",") -> Array:
    """From 0, of those that count from 1."""
    given = numbers(flag, value, separator=separator)
    if given.min(initial=1) < 1 or given.max(initial=0) > count or not len(given):
        raise InputError(f"{flag} counts from 1 to {count}, but has '{value}'")
    return given - 1


def watts(flag: str, value: Any) -> list[float]:
    """Text needs a unit. A number is in watts."""
    return [parse_power(flag, each) if isinstance(each, str) else each for each in entries(value)]


def _table(flag: str, source: Source, axes: Any, sizes: dict[str, int]) -> Array:
    """With the axes of `sizes`. The array has them in the order that the channels have, and may lack the set-ups'."""
    twins = {"group": "user", "tx": "rrh"}
    named = axis_names(axes)
    named = [name if twins.get(name) in named else twins.get(name, name) for name in named]
    order = [name for name in dict.fromkeys([*named, *sizes]) if name in sizes]
    values = arrays.numeric(flag, source.read(()))
    for names in (order, [name for name in order if name != "setup"]):
        shape = [sizes[name] for name in names]
        if [size for size in shape if size > 1] == [size for size in values.shape if size > 1]:
            return values.reshape(shape).transpose([names.index(name) for name in sizes if name in names])
    needed = f"({', '.join(order)}) = {tuple(sizes[name] for name in order)}"
    shared = ", or the same without set-ups" if "setup" in sizes else ""
    raise InputError(f"{flag} has shape {values.shape}; in the order of --axes it must be {needed}{shared}")


def _weights(flags: Flags, sizes: dict[str, int]) -> Array:
    """(..., G+1). There is a broadcast only if it is given a weight."""
    if isinstance(flags.weights, Source):
        weights = _table("--weights", flags.weights, flags.axes, sizes)
    else:
        weights = np.ones(sizes["user"]) if flags.weights is None else numbers("--weights", flags.weights, float)
        if len(weights) != sizes["user"]:
            raise InputError(f"--weights has {len(weights)} entries for {sizes['user']} groups")
    return np.insert(weights, 0, flags.broadcast_weight or 0, axis=-1)


def _allowed(flags: Flags, sizes: dict[str, int]) -> Array:
    """(..., G+1, N)."""
    groups, rrhs = sizes["user"], sizes["rrh"]
    serving: Array = np.ones((groups, rrhs))
    if isinstance(flags.serving, Source):
        serving = _table("--serving", flags.serving, flags.axes, sizes)
        arrays.refuse_where("--serving", (serving != 0) & (serving != 1), "neither 0 nor 1")
    elif flags.serving is not None:
        clusters = entries(flags.serving)
        if len(clusters) != groups:
            raise InputError(f"--serving has {len(clusters)} entries for {groups} groups")
        serving = np.array([np.isin(np.arange(rrhs), indices("--serving", each, rrhs, "+")) for each in clusters])
    return np.insert(serving, 0, bool(flags.broadcast_weight), axis=-2)


def _min_rates(flags: Flags, groups: int) -> list[float]:
    minima = parse_rates("--min-rates", ",".join(map(str, entries(0 if flags.min_rates is None else flags.min_rates))))
    if len(minima) not in (1, groups, groups + 1):
        counts = f"{len(minima)} entries for {groups} groups"
        raise InputError(f"--min-rates has {counts}; give one, one for each group, or the broadcast's before those")
    if len(minima) == groups + 1 and minima[0] and not flags.broadcast_weight:
        raise InputError("--min-rates gives the broadcast a minimum, but there is none without --broadcast-weight")
    return [0, *minima] if 1 < len(minima) == groups else minima


def services(flags: Flags, groups: list[Any], users: int, rrhs: int, setups: int | None) -> dict[str, Any]:
    """The keys that say who is served, by whom and to what end."""
    named = {"each": np.arange(users) + 1, "all": np.ones(users)}
    word = str(groups[0]).lower() if len(groups) == 1 else ""
    labels = named[word] if word in named else numbers("--groups", groups)
    if len(labels) != users:
        raise InputError(f"--groups has {len(labels)} entries, but --axes makes the array hold {users} users")
    sizes = ({"setup": setups} if setups else {}) | {"user": len(np.unique(labels))}
    return {
        "groups": labels,
        "weights": _weights(flags, sizes),
        "allowed": _allowed(flags, sizes | {"rrh": rrhs}),
        "min_rates": _min_rates(flags, sizes["user"]),
        "criterion": flags.criterion,
        **{key: goal.setting(key, getattr(flags, key)) for key in criteria.KEYS if getattr(flags, key) is not None},
    }
