"""A colour, a marker and a dash for each method. They follow from who it is, and not from its label or its order."""

import zlib
from collections import Counter
from typing import NamedTuple

import pandas as pd

COLOURS = ("#0173b2", "#de8f05", "#029e73", "#d55e00", "#cc78bc", "#222222", "#56b4e9", "#8c6d1f", "#7b3294", "#949494")
BLUE, ORANGE, GREEN, RED, PINK, BLACK, SKY, BROWN, PURPLE, GREY = COLOURS
OURS = {
    "alg1-accel": BLUE,
    "alg1": ORANGE,
    "newton": GREEN,
    "ipm": RED,
    "brb": PINK,
    "fast": BLACK,
    "rzf": SKY,
    "wmmse": RED,
    "search": PURPLE,
    "fp": PINK,
    "sparse-wmmse": BROWN,
    "single-rrh": ORANGE,
    "bisection": GREY,
    "fp-ipm": BROWN,
    "separate": GREY,
    "alg2": SKY,
    "sdr": ORANGE,
    "mrt": GREY,
    "zf": BROWN,
    "mmse": GREEN,
    "greedy-zf": ORANGE,
}
"""Those that share a colour seldom meet, and differ in marker and dash."""
SPARE = ("#c1004f", "#8fa800", "#f012be", "#1b2a80", "#ff7f7f", "#145a32", "#a080ff", "#6b1d1d")
"""For all other methods."""
MARKERS = ("o", "s", "^", "D", "v", "P", "<", "*", ">", "p", "h", "d", "H")
DASHES = ((), (4, 1.5), (1, 1.2), (5, 1.3, 1, 1.3), (2, 2), (8, 2), (4, 1, 1, 1, 1, 1), (1, 3), (8, 1.5, 2, 1.5))
"""Their numbers have no common factor, so the combinations do not repeat."""


class Look(NamedTuple):
    colour: str
    marker: str
    dashes: tuple[float, ...]


REFERENCE = Look("#555555", ".", (1, 1))
"""Of a line that is no method's."""


def nth(number: int, colour: str) -> Look:
    return Look(colour, MARKERS[number % len(MARKERS)], DASHES[number % len(DASHES)])


def _usual_name(scheme: str, solver: str) -> str:
    """`joint` looks like its backend. Another scheme keeps its look on any of ours."""
    if scheme in ("", "joint"):
        return solver or "alg1-accel"
    return scheme if not solver or solver in OURS else ""


def looks(methods: pd.DataFrame) -> dict[str, Look]:
    """By label, from the `plain_` names in their order.

    Our methods have fixed looks. Any other gets one from a hash of its name, or the next if that colour is taken.
    """
    found: dict[str, Look] = {}
    free = list(range(len(OURS), len(MARKERS) * len(DASHES)))
    numbers: Counter[int] = Counter()
    colours: Counter[str] = Counter()
    for label, method in methods.iterrows():
        scheme, solver = method["plain_scheme"], method["plain_solver"]
        name = _usual_name(scheme, solver)
        if name in OURS and (look := nth(list(OURS).index(name), OURS[name])) not in found.values():
            found[str(label)] = look
            continue
        start = zlib.crc32(f"{scheme}/{solver}".encode(errors="replace")) % len(free)
        choices = [(number, SPARE[number % len(SPARE)]) for number in free[start:] + free[:start]]
        number, colour = min(choices, key=lambda choice: (numbers[choice[0]], colours[choice[1]]))
        numbers[number] += 1
        colours[colour] += 1
        found[str(label)] = nth(number, colour)
    return found
