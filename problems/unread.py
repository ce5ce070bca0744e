"""The variables of a file that were not read, and which of them look like a misspelt key."""

import math
from collections.abc import Iterable
from difflib import SequenceMatcher
from pathlib import Path

from cranbench.problems import notices
from cranbench.problems.formats import Scope

LISTED = 12
ALIKE = 0.8
"""Of difflib's ratio. A slip of one letter in a name of five reaches it."""


def _likeness(name: str, key: str, shape: tuple[int, ...]) -> float:
    name, key = (each.rpartition(".")[2].casefold().replace("_", "").replace("-", "").strip() for each in (name, key))
    if len(key) == 1:
        # Lone letters name many things, such as the frequency f, but few of those are matrices.
        return float(name == key and math.prod(shape) > max(shape, default=1))
    within = key.removesuffix("s") in name or (len(name) > 3 and key.startswith(name))
    return max(SequenceMatcher(None, name, key).ratio(), ALIKE * within)


def near_misses(unread: Scope, absent: Iterable[str]) -> dict[str, str]:
    """For each variable that looks like an absent key, that key."""
    keys = list(absent)
    closest = {
        name: max(((_likeness(name, key, each.shape), key) for key in keys), default=(0.0, ""))
        for name, each in unread.items()
    }
    return {name: key for name, (likeness, key) in closest.items() if likeness >= ALIKE}


def doubt(name: str, key: str) -> str:
    return f"'{name}' is not read, and '{key}' is absent"


def report(path: Path, unread: Scope, absent: Iterable[str]) -> None:
    misses = near_misses(unread, absent)
    for name, key in misses.items():
        notices.warn(path, f"{doubt(name, key)}; if they are the same, rename it")
    if others := [name for name in unread if name not in misses]:
        more = f" and {len(others) - LISTED} more" if len(others) > LISTED else ""
        notices.note(path, f"not read: {', '.join(others[:LISTED])}{more}")
