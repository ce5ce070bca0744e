"""A picture of a solved network: sites, users, who serves whom, and the fronthaul's load."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from cranbench.bench.report.looks import COLOURS
from cranbench.bench.report.style import drawing
from cranbench.problems.arrays import Array
from cranbench.problems.audit import Audit
from cranbench.problems.instance import Instance
from cranbench.problems.writing import replacing


def _places(instance: Instance) -> tuple[Array, Array, Array, bool]:
    """The positions of RRHs, IUs and EUs, and whether they are real. Else each kind gets a row."""
    rrhs, ius = instance.rrh_positions, instance.iu_positions
    eus = instance.eu_positions if instance.n_eus else np.zeros((0, 2))
    if rrhs is not None and ius is not None and eus is not None:
        return rrhs, ius, eus, True

    def row(order: Array, height: float) -> Array:
        return np.column_stack([(order + 0.5) / max(len(order), 1), np.full(len(order), height)])

    by_group = np.argsort(np.argsort(instance.groups, kind="stable"))
    return row(np.arange(instance.n_rrhs), 1), row(by_group, 0), row(np.arange(instance.n_eus), 1.25), False


def _map(axis: Any, instance: Instance, scored: Audit, colours: list[Any]) -> None:
    rrhs, ius, eus, real = _places(instance)
    on = scored.carried.sum(axis=0) > 0
    for group in range(1, instance.n_groups + 1):
        members = ius[instance.groups == group]
        for site in rrhs[scored.carried[group] & (scored.rates[group] > 1e-6)]:
            for user in members:
                axis.plot(*np.transpose([site, user]), color=colours[group], linewidth=0.7, alpha=0.5, zorder=1)
        label = f"group {group}: {scored.rates[group]:.1f} bit/s/Hz" if instance.n_groups <= 12 else None
        axis.scatter(*members.T, color=colours[group], s=40, zorder=3, label=label)
    marks = [
        (rrhs[on], "RRH", {"marker": "^", "color": "black"}),
        (rrhs[~on], "idle RRH", {"marker": "^", "color": "lightgrey", "s": 25 if len(rrhs) < 200 else 4}),
        (
            rrhs[scored.carried[0]],
            f"broadcast: {scored.rates[0]:.1f} bit/s/Hz",
            {"facecolor": "none", "edgecolor": colours[0], "s": 170},
        ),
        (eus, "EU", {"marker": "*", "color": "gold", "edgecolor": "black", "linewidth": 0.4, "s": 70, "zorder": 4}),
    ]
    for points, label, style in marks:
        if len(points):
            axis.scatter(*points.T, label=label, **({"zorder": 2} | style))  # type: ignore[operator]
    for index in np.flatnonzero(on)[:60]:
        axis.annotate(str(index + 1), rrhs[index], xytext=(7, 5), textcoords="offset points", fontsize=8)
    if real:
        axis.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    else:
        axis.set(xticks=[], yticks=[], xlabel="a sketch: the instance has no positions")


def _loads(axis: Any, scored: Audit, colours: list[Any]) -> None:
    shown = np.flatnonzero(scored.fronthaul_loads > 1e-6)
    at = np.arange(len(shown))
    below = np.zeros(len(shown))
    for service, rate in enumerate(scored.rates):
        height = rate * scored.carried[service, shown]
        axis.bar(at, height, bottom=below, color=colours[service], linewidth=0)
        below += height
    capacity = scored.fronthaul_rates[shown]
    finite = np.isfinite(capacity)
    if finite.any():
        axis.hlines(capacity[finite], at[finite] - 0.45, at[finite] + 0.45, color="black", label="fronthaul rate")
    every = len(shown) // 20 + 1
    axis.set_xticks(at[::every], shown[::every] + 1)
    axis.set(
        xlabel="RRH", ylabel="fronthaul load (bit/s/Hz)", ylim=(0, 1.08 * np.max([1e-3, *below, *capacity[finite]]))
    )


def draw(path: Path, instance: Instance, scored: Audit) -> None:
    groups = instance.n_groups
    hues = 0.85 * matplotlib.colormaps["hsv"](np.arange(groups) / groups)[:, :3]
    colours = ["grey", *(COLOURS if groups <= 5 else map(tuple, hues))]
    with drawing():
        figure = Figure(figsize=(12, 5), layout="constrained")
        left, right = figure.subplots(1, 2)
        _map(left, instance, scored, colours)
        _loads(right, scored, colours)
        figure.suptitle(f"{instance.objective.quantity} {scored.utility:.4g} {instance.objective.unit}")
        figure.legend(loc="outside right upper", frameon=False)
        with replacing(path) as scratch:
            figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=130)
