"""What an instance can ask of a method. A scheme or a backend lists those that it covers, and declines the others."""

from collections.abc import Collection

from cranbench.problems.criteria import CRITERIA, DEFAULT
from cranbench.problems.errors import Declined

OTHER_CRITERIA = [name for name in CRITERIA if name != DEFAULT.name]
"""Each is a feature by its own name."""
WORDS = {
    "broadcast": "a broadcast (give it weight 0)",
    "multicast": "multicast groups",
    "energy": "energy demands",
    "wireless": "wireless fronthaul",
    "limited": "limited fronthaul",
    "mimo": "IUs with several antennas",
    "sum": "the weighted sum of several rates (set the criterion to max-min)",
    "min_rates": "minimum rates (min_rates)",
} | {name: f"the criterion {name}" for name in OTHER_CRITERIA}
CLASSIC = frozenset({"mimo", "sum"})
"""The downlink of the sum-rate literature, in which every IU has its own message."""
PAPER = CLASSIC | {"broadcast", "multicast", "energy", "wireless", "limited"}
FAIRNESS = frozenset({"min_rates", "max-min"})
GOALS = frozenset({"min_rates", *OTHER_CRITERIA})
"""All that changes what a subproblem aims at."""


def require(name: str, used: Collection[str], covered: Collection[str]) -> None:
    if missing := [words for feature, words in WORDS.items() if feature in used and feature not in covered]:
        raise Declined(f"{name} does not cover {', '.join(missing)}")
