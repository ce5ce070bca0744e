"""From the keys of an instance, as loosely as people give them, to its fields in their exact types."""

from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from cranbench.problems import arrays
from cranbench.problems.arrays import Array, frozen
from cranbench.problems.criteria import CRITERIA, DEFAULT
from cranbench.problems.errors import InputError, match_name
from cranbench.problems.harvester import TABLE_I
from cranbench.problems.units import parse_rates

POSITIONS = ("rrh_positions", "iu_positions", "eu_positions")
Given = Mapping[str, Any]
"""The keys that are set. None of the values is None."""


def _require(given: Given, *names: str, because: str = "") -> None:
    missing = [f"'{name}'" for name in names if name not in given]
    if missing:
        raise InputError(f"missing key {', '.join(missing)}{because}")


def _wireless(given: Given, shape: tuple[int, ...]) -> dict[str, Any]:
    if "fronthaul_capacity" in given:
        raise InputError("give 'G' (wireless fronthaul) or 'fronthaul_capacity' (wired), not both")
    _require(given, "p_center", "noise_fronthaul", because=", which wireless fronthaul needs")
    channel = arrays.stack("G", given["G"])
    rrhs, antennas, center = channel.shape
    if rrhs * antennas != shape[2]:
        raise InputError(
            f"'H' has shape {shape} = (K, T_I, NM), but 'G' has shape {channel.shape}"
            f" = (N, M, L), so NM should be {rrhs * antennas}"
        )
    if np.any(arrays.numeric("rrh_antennas", given.get("rrh_antennas", antennas)) != antennas):
        raise InputError(f"'rrh_antennas' disagrees with 'G', whose shape gives M = {antennas}")
    most = min(antennas, center)
    return {
        "G": channel,
        "rrh_antennas": antennas,
        "p_center": float(arrays.watts("p_center", given["p_center"])[0]),
        "noise_fronthaul": float(arrays.watts("noise_fronthaul", given["noise_fronthaul"])[0]),
        "streams_fronthaul": arrays.count("streams_fronthaul", given.get("streams_fronthaul", most), most, "min(M, L)"),
    }


def _wired(given: Given, width: int) -> dict[str, Any]:
    if "fronthaul_capacity" not in given:
        raise InputError("missing key 'G' (wireless fronthaul) or 'fronthaul_capacity' (wired; inf for unlimited)")
    _require(given, "rrh_antennas", because=", which wired fronthaul needs")
    antennas = arrays.count("rrh_antennas", given["rrh_antennas"], width, "the last axis of 'H'")
    if width % antennas:
        raise InputError(f"'H' has {width} transmit antennas, no multiple of 'rrh_antennas' = {antennas}")
    capacity = arrays.vector("fronthaul_capacity", given["fronthaul_capacity"], width // antennas, "RRH", infinite=True)
    return {"rrh_antennas": antennas, "fronthaul_capacity": capacity}


def _access(given: Given, channel_shape: tuple[int, ...], rrhs: int) -> dict[str, Any]:
    ius = channel_shape[0]
    labels = arrays.vector("groups", given["groups"], ius, "IU, the first axis of 'H'")
    if np.any(labels != np.round(labels)):
        raise InputError("'groups' must hold whole numbers")
    labels = labels + (labels.min() == 0)
    used = np.unique(labels)
    if used[-1] != len(used):
        empty = 1 + int(np.argmax(used != np.arange(1, len(used) + 1)))
        raise InputError(f"'groups' must number the groups 1 to G without gaps, but {empty} has no IU")
    shape = (len(used) + 1, rrhs)
    allowed = arrays.numeric("allowed", given.get("allowed", 1))
    if allowed.size == 1 or (shape[1] == 1 and allowed.squeeze().shape == shape[:1]):
        allowed = np.broadcast_to(allowed.reshape(-1, 1), shape)
    if allowed.shape != shape:
        raise InputError(f"'allowed' has shape {allowed.shape}; expected (G+1, N) = {shape}")
    if np.any((allowed != 0) & (allowed != 1)):
        raise InputError("'allowed' must hold only true and false, or 1 and 0")
    most = min(channel_shape[1:])
    noise = arrays.watts("noise_access", given["noise_access"], ius, "IU")
    return {
        "groups": frozen(labels.astype(np.int64)),
        "allowed": frozen(allowed != 0),
        "weights": arrays.vector("weights", given.get("weights", 1), shape[0], "service, broadcast first"),
        "p_rrh": arrays.watts("p_rrh", given["p_rrh"], rrhs, "RRH"),
        "noise_access": noise if np.ptp(noise) else float(noise[0]),
        "streams_access": arrays.count("streams_access", given.get("streams_access", most), most, "min(T_I, NM)"),
    }


def _energy(given: Given, width: int) -> dict[str, Any]:
    harvester = frozen(arrays.numeric("harvester", given.get("harvester", TABLE_I)).ravel())
    if harvester.size != 4 or harvester[0] <= 0 or harvester[1] < 0 or harvester[2] <= 0:
        raise InputError("'harvester' must hold four numbers: P_max > 0, P0 ≥ 0, ι1 > 0 and ι2")
    if "F" not in given or arrays.numeric("F", given["F"], real=False).size == 0:
        if np.any(arrays.numeric("e_min", given.get("e_min", 0)) != 0):
            raise InputError("missing key 'F', which 'e_min' needs")
        return {"harvester": harvester}
    _require(given, "e_min", because=", which 'F' needs")
    channel = arrays.stack("F", given["F"])
    if channel.shape[2] != width:
        raise InputError(f"'F' has shape {channel.shape}, but 'H' has NM = {width} antennas")
    demands = arrays.watts("e_min", given["e_min"], len(channel), "EU", zero=True)
    return {"harvester": harvester, "F": channel, "e_min": demands}


def in_bits(min_rates: Any) -> Array:
    """Minimum rates in bit/s/Hz, of which any may be given as text."""
    try:
        entries = np.asarray(min_rates)
    except ValueError:
        entries = np.zeros(0)
    if entries.dtype.kind in "US":
        return np.array(parse_rates("min_rates", ",".join(entries.astype(str).flat)))
    return arrays.numeric("min_rates", min_rates)


def _min_rates(value: Any, weights: Array) -> Array:
    rates = in_bits(value)
    # Zeros of any number are no minima, so that a copy of an instance may have other groups.
    if not rates.any():
        return frozen(np.zeros(len(weights)))
    each = arrays.vector("min_rates", rates, len(weights), "service, broadcast first").copy()
    if rates.size == 1 and not weights[0]:
        each[0] = 0.0
    return frozen(each)


def consumption(given: Given) -> dict[str, float]:
    """The keys of the energy efficiency that are given. They are kept under any criterion, since that can change."""
    found = {}
    if "circuit_power" in given:
        found["circuit_power"] = float(arrays.watts("circuit_power", given["circuit_power"])[0])
    if "amplifier_efficiency" in given:
        share = float(arrays.vector("amplifier_efficiency", given["amplifier_efficiency"], 1, "")[0])
        if not 0 < share <= 1:
            hint = f" (if that is per cent, it is {share / 100:g})" if 1 < share <= 100 else ""
            raise InputError(f"'amplifier_efficiency' must be above 0 and at most 1, not {share:g}{hint}")
        found["amplifier_efficiency"] = share
    return found


def _goal(given: Given, weights: Array, e_min: Array | None) -> dict[str, Any]:
    named = np.asarray(given.get("criterion", DEFAULT.name), object)
    if named.size != 1 or not isinstance(named.flat[0], str):
        raise InputError(f"'criterion' must be the text {' or '.join(CRITERIA)}")
    kind = CRITERIA[match_name(named.flat[0], CRITERIA, "criterion")]
    required = [field.name for field in fields(kind) if field.default is MISSING]
    _require(given, *required, because=f", which the criterion {kind.name} needs")
    keys, min_rates = consumption(given), _min_rates(given.get("min_rates", 0), weights)
    kind.of(keys).check(weights, has_demands=bool(min_rates.any() or (e_min is not None and e_min.any())))
    return keys | {"min_rates": min_rates, "criterion": kind.name}


def exact_fields(keys: Mapping[str, Any]) -> dict[str, Any]:
    """A value for each of `keys`, which is None where the instance has no use for it."""
    given = {name: value for name, value in keys.items() if value is not None}
    _require(given, "H", "groups", "p_rrh", "noise_access")
    H = arrays.stack("H", given["H"])
    found = {"H": H} | (_wireless(given, H.shape) if "G" in given else _wired(given, H.shape[2]))
    rrhs = H.shape[2] // found["rrh_antennas"]
    found |= _access(given, H.shape, rrhs)
    found |= _energy(given, H.shape[2])
    found |= _goal(given, found["weights"], found.get("e_min"))
    if "H_true" in given:
        found["H_true"] = arrays.stack("H_true", given["H_true"])
        if found["H_true"].shape != H.shape:
            raise InputError(f"'H_true' has shape {found['H_true'].shape}, unlike 'H', which has {H.shape}")
    for name, rows in zip(POSITIONS, (rrhs, len(H), len(found.get("F", ()))), strict=True):
        if name in given and rows:
            found[name] = frozen(arrays.numeric(name, given[name]))
            if found[name].shape != (rows, 2):
                raise InputError(f"'{name}' has shape {found[name].shape}; expected {(rows, 2)}")
    return dict.fromkeys(keys) | found
