"""The best value of the swept options, for each method that has them."""

from typing import Any

import numpy as np
import pandas as pd

from cranbench.bench.report import axes, statistics
from cranbench.bench.report.comparison import Comparison
from cranbench.bench.report.quantities import Quantity
from cranbench.bench.report.standings import with_answers

SHARE = Quantity("solved", "share solved")


def _leaders(means: pd.DataFrame, quantity: Quantity | None) -> tuple[int, int, str]:
    """The best two points, and the column that decides between them. Each does among those that are level so far."""
    merits = pd.DataFrame(index=means.index)
    leading = pd.Series(True, means.index)
    for name in means.columns.drop("log_time"):
        own = quantity if quantity and name == "value" else SHARE
        values = own.sign * means[name]
        top = values[leading].max()
        merits[name] = values.mask(own.level(values, top), top).fillna(-np.inf)
        leading &= merits[name] == merits[name][leading].max()
    merits["log_time"] = -means["log_time"]
    first, second = merits.sort_values(list(merits), ascending=False, kind="stable").index[:2]
    ahead = [name for name in merits if merits.at[first, name] > merits.at[second, name]]
    return first, second, ahead[0] if ahead else "log_time"


def _ranked(rows: pd.DataFrame, quantity: Quantity | None) -> dict[str, Any]:
    """Of the trials of one method at several points: the best two, over the units that all the points have."""
    wide = rows.groupby(["point", "unit"])[["solved", "value", "log_time"]].mean().astype(float).unstack("point")
    wide = wide[wide["solved"].notna().all(axis=1)]
    if wide.empty or wide["solved"].shape[1] < 2:
        return {}
    units = {"solved": wide["solved"], "value": wide["value"].dropna(), "log_time": wide["log_time"]}
    if quantity is None:
        del units["value"]
    elif quantity.failure_is_zero:
        del units["solved"]
    means = pd.DataFrame({name: values.mean() for name, values in units.items()})
    if not means.iloc[:, 0].max() > 0:
        return {}
    first, second, deciding = _leaders(means, quantity)
    return {
        "point": first,
        "next": second,
        "instances": len(wide),
        "utility": means.at[first, "value"] if quantity else np.nan,
        "seconds": statistics.as_seconds(means.at[first, "log_time"]),
        "decided_by": {"value": "utility", "solved": "solved", "log_time": "time"}[deciding],
        "p_value": statistics.chance((units[deciding][first] - units[deciding][second]).dropna()),
    }


def best_values(comparison: Comparison, options: list[str], quantity: Quantity | None) -> pd.DataFrame:
    """A row for each method and each setting of the other axes. Without a `quantity`, by the share solved."""
    settings = [name for name in comparison.axes if name not in options]
    points = comparison.points
    rows = comparison.rows[["point", "entry", "unit", "solved", "log_time"]]
    rows = rows.assign(value=comparison.rows[quantity.column] if quantity else np.nan)
    if quantity and not quantity.failure_is_zero:
        rows["solved"] = with_answers(comparison, quantity)["answered_percent"]
    rows = rows.join(points, on="point").join(comparison.methods["position"], on="entry")
    table = []
    for (*place, _, entry), own in rows.groupby([*settings, "position", "entry"]):
        method = comparison.methods.loc[entry]
        has = [name for name in options if name not in str(method.get("lacks")).split()]
        distinct = own.drop_duplicates(has)["point"] if has else []
        if len(distinct) > 1 and (found := _ranked(own[own["point"].isin(distinct)], quantity)):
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
