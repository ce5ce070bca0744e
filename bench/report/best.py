"""The best value of the swept options, for each method that has them."""

from typing import Any

import numpy as np
import pandas as pd

from cranbench.bench.report import axes, statistics
from cranbench.bench.report.comparison import Comparison


def _ranked(rows: pd.DataFrame, by_utility: bool) -> dict[str, Any]:
    """Of the trials of one method at several points: the best two, over the units that all the points have."""
    units = rows.groupby(["point", "unit"])[["solved", "delivered", "log_time"]].mean().astype(float)
    wide = units.unstack("point")
    wide = wide[wide["solved"].notna().all(axis=1)]
    means = wide.mean().unstack(0)
    if wide.empty or len(means) < 2:
        return {}
    merit = "delivered" if by_utility else "solved"
    top = means[merit].max()
    # Of those that are level, the quickest is best.
    means["merit"] = means[merit].mask(means[merit] >= top * (1 - statistics.SAME), top)
    first, second = means.sort_values(["merit", "log_time"], ascending=[False, True], kind="stable").index[:2]
    if not top > 0:
        return {}
    deciding = merit if means.loc[first, "merit"] > means.loc[second, "merit"] else "log_time"
    return {
        "point": first,
        "next": second,
        "instances": len(wide),
        "utility": means.loc[first, "delivered"] if by_utility else np.nan,
        "seconds": statistics.as_seconds(means.loc[first, "log_time"]),
        "decided_by": {"delivered": "utility", "solved": "solved", "log_time": "time"}[deciding],
        "p_value": statistics.chance((wide[deciding][first] - wide[deciding][second]).dropna()),
    }


def best_values(comparison: Comparison, options: list[str], by_utility: bool) -> pd.DataFrame:
    """A row for each method and each setting of the other axes. Subproblems go by the share solved, then by time."""
    settings = [name for name in comparison.axes if name not in options]
    points = comparison.points
    rows = comparison.rows[["point", "entry", "unit", "solved", "delivered", "log_time"]]
    rows = rows.join(points, on="point").join(comparison.methods["position"], on="entry")
    table = []
    for (*place, _, entry), own in rows.groupby([*settings, "position", "entry"]):
        method = comparison.methods.loc[entry]
        has = [name for name in options if name not in str(method.get("lacks")).split()]
        distinct = own.drop_duplicates(has)["point"] if has else []
        if len(distinct) > 1 and (found := _ranked(own[own["point"].isin(distinct)], by_utility)):
            row = dict(zip(settings, place, strict=True)) | {"method": method["method"]}
            best, following = found.pop("point"), found.pop("next")
            row |= {name: points.at[best, name] for name in has}
            found["runner_up"] = ", ".join(
                f"{axes.label(name)} = {axes.as_text(points.at[following, name])}" for name in has
            )
            table.append(row | found)
    if not table:
        return pd.DataFrame()
    frame = pd.DataFrame(table)
    return frame[list(dict.fromkeys([*settings, "method", *frame.filter(options), *frame]))]
