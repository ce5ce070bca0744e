"""Options as users give them, `name:key=value:key=value`, turned into typed dataclass fields."""

import ast
import dataclasses
import math
import re
import typing
from collections.abc import Mapping
from functools import cache
from typing import Any

from cranbench.problems.errors import InputError, match_name, plain_name
from cranbench.problems.parsing import convert

SEPARATOR = r":(?![/\\])"
"""A colon, unless a slash of either kind follows, as it does in a Windows path or a URL."""


def split_pairs(pairs: list[str]) -> dict[str, str]:
    options = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"an option is written KEY=VALUE, not '{pair}'")
        options[key.strip()] = value.strip()
    return options


def split_spec(spec: str) -> tuple[str, dict[str, str]]:
    """The name and options in `alg1:step=1`."""
    name, *rest = re.split(SEPARATOR, spec.strip())
    return name, split_pairs(rest)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Declared:
    """A base for what has options that are not its fields, because a user's function declares them."""

    defaults: dict[str, Any] = dataclasses.field(default_factory=dict)
    kinds: dict[str, Any] = dataclasses.field(default_factory=dict)
    given: dict[str, Any] = dataclasses.field(default_factory=dict)


def guessed(value: Any) -> Any:
    """Text for an option of unknown type, as the Python value that it spells."""
    if not isinstance(value, str):
        return value
    words = {"true": True, "false": False, "none": None, "inf": math.inf, "-inf": -math.inf}
    try:
        return words[value.lower()] if value.lower() in words else ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return value


def names(cls: type) -> list[str]:
    return [each.name for each in dataclasses.fields(cls) if each.init] if dataclasses.is_dataclass(cls) else []


@cache
def types_of(cls: type) -> dict[str, Any]:
    return typing.get_type_hints(cls)


def converted(cls: type, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `options` that `cls` has, each as its field's type."""
    return {key: convert(key, value, types_of(cls)[key]) for key, value in options.items() if key in names(cls)}


def build(cls: type, options: Mapping[str, Any], owner: str) -> Any:
    """An object of the dataclass `cls` with `options` set."""
    named = {match_name(key, names(cls), f"option of {owner}"): value for key, value in options.items()}
    try:
        return cls(**converted(cls, named))
    except TypeError as error:
        raise InputError(f"cannot create {owner}; every option needs a default: {error}") from error


def configure(target: Any, options: Mapping[str, Any]) -> Any:
    """A copy of `target` with those of `options` set that it has."""
    if isinstance(target, Declared):
        own = {
            key: convert(key, value, target.kinds[key]) if key in target.kinds else guessed(value)
            for key, value in options.items()
            if key in target.defaults
        }
        return dataclasses.replace(target, given=target.given | own)
    own = converted(type(target), options)
    return dataclasses.replace(target, **own) if own else target


def values_of(configured: object) -> dict[str, Any]:
    if isinstance(configured, Declared):
        return configured.defaults | configured.given
    return {name: getattr(configured, name) for name in names(type(configured))}


def changed(configured: object) -> list[str]:
    """`key=value` for every option that is not at its default."""
    defaults = configured.defaults if isinstance(configured, Declared) else values_of(type(configured)())
    own = {key: value for key, value in values_of(configured).items() if value != defaults[key]}
    return [f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}" for key, value in own.items()]


def label(configured: Any) -> str:
    return ":".join([configured.name, *changed(configured)])


def partition(cls: type, options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of `options` that `cls` has, and the rest."""
    known = {plain_name(name): name for name in names(cls)}
    own = {known[plain_name(key)]: value for key, value in options.items() if plain_name(key) in known}
    return own, {key: value for key, value in options.items() if plain_name(key) not in known}


def require_positive(configured: object, *keys: str, zero: bool = False) -> None:
    for key in keys:
        value = getattr(configured, key)
        if value is not None and not (value > 0 or (zero and value == 0)):
            raise InputError(f"'{key}' must be {'at least 0' if zero else 'positive'}, not {value}")
