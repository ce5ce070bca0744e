"""Booleans, numbers and choices as users give them: as text on a command line, or as values in a file."""

import math
import typing
from typing import Any, Literal

from cranbench.problems.errors import InputError, match_name


def convert(key: str, value: Any, kind: Any) -> Any:
    """`value`, which may be text, as the annotated `kind`."""
    if typing.get_origin(kind) is Literal:
        return match_name(value, typing.get_args(kind), key)
    choices = typing.get_args(kind)
    text = str(value).strip().lower()
    if type(None) in choices:
        return None if text == "none" else convert(key, value, choices[0])
    if kind is bool:
        if text not in ("true", "false", "1", "0"):
            raise InputError(f"'{key}' must be true or false, not '{value}'")
        return text in ("true", "1")
    if kind not in (int, float):
        return value
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if math.isnan(number) or (kind is int and not number.is_integer()):
        raise InputError(f"'{key}' must be a {'whole ' if kind is int else ''}number, not '{value}'")
    return int(text) if kind is int and text.isdigit() else kind(number)
