"""MOSEK's licence: its refusals, and the tokens of a floating one.

A solve checks out its tokens, and keeps them for the next unless told otherwise. So they are taken off the clock by a
toy solve, held while work goes on, and returned by another toy solve. A cone programme needs two features, `pts` and
`pton`, which is why only a real solve tells whether the licence will do.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec

from cranbench.problems.errors import Unavailable

HELP = (
    "Request a trial or free academic licence from mosek.com, and save it as mosek/mosek.lic in your home"
    " folder or name it in MOSEKLM_LICENSE_FILE. Or use engine=clarabel, which needs none."
)
ABSENT = "MOSEK has no licence file."
_REFUSALS, _NO_FILE = range(1000, 1029), 1008
"""MOSEK's response codes."""
_held = False


@contextmanager
def folder_hidden() -> Iterator[None]:
    """Where MOSEK is not installed, CVXPY would import the licence's folder in its place, and complain."""
    spec = find_spec("mosek")
    if spec is None or spec.origin:
        yield
        return
    sys.modules["mosek"] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        sys.modules.pop("mosek", None)


@contextmanager
def in_use() -> Iterator[None]:
    """Around a solve. A refusal becomes `Unavailable`."""
    import mosek

    global _held
    try:
        _held = True
        yield
    except mosek.Error as error:
        if error.errno not in _REFUSALS:
            raise
        cause = f"MOSEK refused its licence: {' '.join(str(error).split()).rstrip('.')}."
        raise Unavailable(f"{ABSENT if error.errno == _NO_FILE else cause} {HELP}") from error


def check_out(threads: int, keep: bool = True) -> None:
    """MOSEK sizes its thread pool at the first solve in a process, so the toy gets the real number."""
    from cranbench.solvers.backends.conic.warmup import solve_toy

    global _held
    with in_use():
        _held = keep
        solve_toy("mosek", mosek_params={"MSK_IPAR_NUM_THREADS": threads, "MSK_IPAR_CACHE_LICENSE": int(keep)})


def check_in() -> None:
    """Return the tokens, if this process may hold any."""
    if _held:
        with suppress(Exception):
            check_out(1, keep=False)


@contextmanager
def borrowed() -> Iterator[None]:
    try:
        yield
    finally:
        check_in()
