"""Results as pandas frames. The library loads only when one is asked for."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from cranbench.problems.arrays import Array

if TYPE_CHECKING:
    import pandas as pd


def frame(data: Any) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(data)


def draws_frame(columns: Mapping[str, Any], setup: Array | None) -> "pd.DataFrame":
    """A row for each draw. Draws and set-ups count from 1, as in a study's results."""
    table = frame(columns)
    table.insert(0, "draw", np.arange(1, len(table) + 1))
    if setup is not None:
        table.insert(0, "setup", setup + 1)
    return table
