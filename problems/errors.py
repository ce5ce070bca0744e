"""The exceptions that users see, and help with wording them."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Input that cannot be used. The message names the cause; the command line exits with 2."""


class Unavailable(InputError):
    """This machine lacks a licence or a program. That says nothing of the method, so a study tries again."""


class Declined(Exception):
    """Raised by a method for an instance outside its scope. That is neither a failure nor a time-out."""


def plain_name(text: object) -> str:
    return str(text).strip().casefold().replace("_", "-")


def match_name(name: object, known: Iterable[str], what: str) -> str:
    """The known name that `name` means, whatever its letter case and its dashes or underscores."""
    names = {plain_name(each): each for each in known}
    if plain_name(name) in names:
        return names[plain_name(name)]
    close = get_close_matches(plain_name(name), names, n=1, cutoff=0.5)
    hint = f"did you mean '{names[close[0]]}'? " if close else ""
    raise InputError(f"unknown {what} '{name}': {hint}Known: {', '.join(names.values()) or 'none'}")
