"""Swept options, and how they are named in results."""

import json
import math
from collections.abc import Collection, Sequence
from typing import Any

from cranbench.bench.store import LATER, NUMBERS
from cranbench.bench.study.parts import FIGURES
from cranbench.problems import scenarios
from cranbench.problems.errors import InputError, match_name, plain_name
from cranbench.solvers.common import options

PREFIX = "option_"
_TAKEN = """
    about against air air_wsr_error answered answered_percent base batch blas case charged code conditions contended cpu
    criterion curve declined delivered delivered_wsr draw draws engine entry exponent file fingerprint finished gap_mean
    hardening_wsr harvested_mw high instance instances iteration iterations_max iterations_median key kind lacks
    libraries limited log log_time low mark measure merit message method note options outcome pair panel part place
    plan_row planned point position power_dbm quantity rank ranked_by rate rates scheme scope seconds_p25 seconds_p50
    seconds_p75 seed shared size solved solver spread stage status step suite_version system threads time_limit trials
    unit utility_unit value warm x y
"""
TAKEN = {*_TAKEN.split(), *NUMBERS, *LATER, *FIGURES}
"""The columns of results, tables and figures, and the figures, that an option or a metric could be named like."""


def is_setting(key: str) -> bool:
    """Whether `key` belongs to a scenario."""
    return plain_name(key) in map(plain_name, ["preset", *scenarios.SETTINGS])


def option_named(key: str, known: Sequence[str]) -> str:
    """Which of the `known` options `key` means. `--set` and a sweep take settings too, so a hint may name one."""
    if plain_name(key) in map(plain_name, known):
        return match_name(key, known, "option")
    name = match_name(key, dict.fromkeys([*known, *scenarios.SETTINGS, "tol"]), "option or setting")
    raise InputError(f"'{name}' is no option of these methods, but a setting of the study")


def column(key: str) -> str:
    """Of a swept option."""
    return PREFIX + key if key in TAKEN else key


def shown(value: Any) -> Any:
    """An option's value as a finite number, a truth value or text."""
    value = options.guessed(value)
    if isinstance(value, bool | str) or (isinstance(value, int | float) and math.isfinite(value)):
        return value
    return str(value).lower()


def marked(text: str | None, swept: Collection[str]) -> str | None:
    """A method's options as JSON, with the word `swept` in the place of those values."""
    names = set(map(plain_name, swept))
    if not (text and names):
        return text
    owners = json.loads(text)
    for values in owners.values():
        values.update({key: "swept" for key in values if plain_name(key) in names})
    return json.dumps(owners)
