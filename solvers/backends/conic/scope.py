"""What a solve through CVXPY would share with the rest of the process."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from cranbench.problems import notices

_turn = threading.RLock()


@contextmanager
def shielded() -> Iterator[None]:
    """Around such a solve. In CVXPY's older versions a scope is the whole process's, so threads take turns."""
    from cvxpy.utilities import scopes

    turn = nullcontext() if hasattr(scopes, "_thread_local") else _turn
    # The status says the same as these warnings.
    with turn, notices.ignoring("Solution may be inaccurate|Optimization terminated by time limit"):
        yield
