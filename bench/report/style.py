"""What all figures share: one colour per method, and lines with confidence bands."""

import textwrap
from collections.abc import Iterable
from typing import Any

import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from cranbench.bench.report.sections import AXES

KNOWN = ("alg1-accel", "alg1", "newton", "ipm", "alg2", "fp-ipm", "brb")
# Mathtext is off, so that a label with dollar signs stays text.
RC = {**sns.axes_style("whitegrid"), **sns.plotting_context("paper", 1.1), "text.parse_math": False, "pdf.fonttype": 42}
Palette = dict[str, Any]


def palette(methods: Iterable[str]) -> Palette:
    """Our backends keep their colours in every study. Other methods take the rest, in order."""
    fixed = dict(zip(KNOWN, sns.color_palette("colorblind"), strict=False))
    colours = {method: fixed.get(method.removeprefix("joint/")) for method in dict.fromkeys(methods)}
    others = sorted(method for method, colour in colours.items() if colour is None)
    spare = ["#222222", "#56b4e9", "#b2182b", "#7b3294", "#949494", "#8c6d1f"]
    return colours | dict(
        zip(others, spare if len(others) <= len(spare) else sns.husl_palette(len(others)), strict=False)
    )


def panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.2 * count + 1.8, 3.5), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def lines(
    axis: Any, data: pd.DataFrame, x: str, y: str, colours: Palette, style: str | None = None, **more: Any
) -> None:
    """The mean or another `estimator` of each method, in a 95% bootstrap band."""
    data = data.dropna(subset=y)
    if data.empty:
        return
    if style:
        data, style = (
            data.assign(**{AXES.get(style, style): data[style].astype(str).str.removesuffix(".0")}),
            AXES.get(style, style),
        )
    marker = "o" if data[x].nunique() <= 12 else None
    sns.lineplot(
        data, x=x, y=y, hue="method", style=style, palette=colours, marker=marker, n_boot=300, seed=0, ax=axis, **more
    )


def log_axis(axis: Any, which: str = "y", ticks: Any = None) -> None:
    getattr(axis, f"set_{which}scale")("log")
    side = getattr(axis, f"{which}axis")
    low, high = sorted(getattr(axis, f"get_{which}lim")())
    side.set_major_formatter(lambda value, _: f"{value:g}")
    side.set_minor_formatter(NullFormatter())
    if high < 100 * low:
        side.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 5 * low else "all"))
    if ticks is not None:
        side.set_ticks(sorted(ticks))


def one_legend(figure: Figure) -> None:
    """Gather the panels' legends beside the figure."""
    entries: dict[str, Any] = {}
    for axis in figure.axes:
        handles, labels = axis.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        if legend := axis.get_legend():
            legend.remove()
    entries.pop("method", None)
    if entries:
        labels = [textwrap.fill(label, 28) for label in entries]
        figure.legend(list(entries.values()), labels, loc="outside right upper", frameon=False)
