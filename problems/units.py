"""Powers as people write them."""

import math
import re

from cranbench.problems.errors import InputError

POWERS = ("p_rrh", "p_center", "e_min", "noise_access", "noise_fronthaul")
_LINEAR = {"kw": 1e3, "w": 1.0, "mw": 1e-3, "uw": 1e-6, "μw": 1e-6, "nw": 1e-9, "pw": 1e-12}
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([^\W\d]*)")


def watts_from_dbm(dbm: float) -> float:
    return 10 ** (min(dbm, 3000) / 10 - 3)


def dbm_from_watts(watts: float) -> float:
    return 10 * math.log10(watts) + 30


def parse_power(name: str, value: object) -> float:
    """Watts, from text such as "30 dBm" or "2mW". A bare number other than 0 W is refused."""
    found = _NUMBER.fullmatch(str(value).strip().casefold().replace("−", "-").replace("–", "-"))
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
