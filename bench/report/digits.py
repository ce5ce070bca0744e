"""Numbers for a reader, with no more digits than are known, and counts and lists in words."""

import math
from collections.abc import Iterable


def listed(names: Iterable[object]) -> str:
    words = list(map(str, names))
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def capital(words: str) -> str:
    return words[:1].upper() + words[1:]


def _rounded(value: float, decimals: int) -> str:
    return f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}"


def significant(value: float, digits: int) -> str:
    if not value or not math.isfinite(value):
        return "-" if math.isnan(value) else f"{value + 0.0:g}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return _rounded(value, digits - 1 - int(exponent)) if -4 < int(exponent) < 7 else f"{mantissa}e{int(exponent)}"


def _decimals(value: float, error: float) -> int | None:
    """Up to the error's first digit, or its second if the first is 1. None if the error is unknown or mere rounding."""
    if not (math.isfinite(value) and 1e-7 * max(abs(value), 1e-3) < error < math.inf):
        return None
    return -math.floor(math.log10(error / 1.95))


def with_error(value: float, error: float) -> str:
    if (decimals := _decimals(value, error)) is None:
        return significant(value, 4)
    return f"{_rounded(value, decimals)} ± {_rounded(error, decimals)}"


def with_interval(value: float, low: float, high: float) -> str:
    if (decimals := _decimals(value, (high - low) / 2)) is None:
        return significant(value, 3)
    return f"{_rounded(value, decimals)} ({_rounded(low, decimals)} to {_rounded(high, decimals)})"
