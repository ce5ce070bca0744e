"""Powers and rates as people write them."""

import math
import re
from typing import Any

import numpy as np

from cranbench.problems.errors import InputError

POWERS = ("p_rrh", "p_center", "e_min", "noise_access", "noise_fronthaul", "circuit_power")
_LINEAR = {"kw": 1e3, "w": 1.0, "mw": 1e-3, "uw": 1e-6, "μw": 1e-6, "nw": 1e-9, "pw": 1e-12}
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([^\W\d]*)")


def watts_from_dbm(dbm: float) -> float:
    return 10 ** (min(dbm, 3000) / 10 - 3)


def dbm_from_watts(watts: Any) -> Any:
    """Of a number or a column."""
    return 10 * np.log10(watts) + 30


def _with_unit(text: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(text.strip().casefold().replace("−", "-").replace("–", "-"))


def parse_rates(name: str, text: str) -> list[float]:
    """Bit/s/Hz, from text such as "0, 1.5, 10 dB". An SINR stands for the rate log2(1 + SINR)."""
    rates = []
    for entry in text.split(","):
        found = _with_unit(re.sub(r"(?i)(bits?/s|bps)/hz\s*$", "", entry))
        if not found or found[2] not in ("", "db"):
            raise InputError(f"'{name}' takes a rate in bit/s/Hz or an SINR such as \"10 dB\", not '{entry.strip()}'")
        number = float(found[1])
        if number < 0 and not found[2]:
            raise InputError(f"'{name}' must not be negative, but holds {number:g}. For an SINR, add the unit dB")
        rates.append(math.log1p(10 ** (min(number, 3000) / 10)) / math.log(2) if found[2] else number)
    return rates


def parse_power(name: str, value: object) -> float:
    """Watts, from text such as "30 dBm" or "2mW". A bare number other than 0 W is refused."""
    found = _with_unit(str(value))
    if not found:
        raise InputError(f"'{name}' must be a power such as \"30 dBm\" or \"2 mW\", not '{value}'")
    number, unit = float(found[1]), found[2]
    if unit in ("dbm", "dbw"):
        return watts_from_dbm(number + 30 * (unit == "dbw"))
    if unit and unit not in _LINEAR:
        raise InputError(f"'{name}' has the unit '{unit}'; use dBm, dBW, W, mW, uW, nW or pW")
    if number < 0:
        raise InputError(f"'{name}' is {value}, but watts cannot be negative. For dBm, write \"{number:g} dBm\"")
    if not unit and not (name == "e_min" and number == 0):
        raise InputError(
            f'\'{name}\' needs a unit: write "{number:g} dBm" ({watts_from_dbm(number):.3g} W) or "{number:g} W"'
        )
    return number * _LINEAR.get(unit, 1.0)
