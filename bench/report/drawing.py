"""Draw the panels of a plot with seaborn."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from cranbench.bench.report import axes, style
from cranbench.bench.report.plots import CROSSES, SIDEWAYS, Panel
from cranbench.bench.report.sections import Section
from cranbench.problems import notices

HEIGHT = 2.5
"""Inches, of a panel."""
MARKERS = 8
"""On a curve of many points."""
HOLLOW = {"markerfacecolor": "none", "markeredgecolor": "auto", "markeredgewidth": 0.9}
"""So that markers which coincide all show."""


def _curves(axis: Axes, panel: Panel, rows: pd.DataFrame) -> None:
    order = list(rows["curve"].unique())
    looks = {curve: panel.looks[curve] for curve in order}
    sns.lineplot(
        rows,
        x="x",
        y="y",
        hue="curve",
        style="curve",
        hue_order=order,
        style_order=order,
        palette={curve: look.colour for curve, look in looks.items()},
        markers={curve: look.marker for curve, look in looks.items()},
        dashes={curve: look.dashes or "" for curve, look in looks.items()},
        drawstyle="steps-post" if panel.chart.kind == "steps" else "default",
        estimator=None,
        legend=False,
        ax=axis,
        **HOLLOW,
    )
    for turn, (curve, line) in enumerate(zip(order, axis.get_lines(), strict=True)):
        line.set_label(curve)
        own = rows[rows["curve"] == curve]
        if len(own) > 1.5 * MARKERS or panel.chart.kind == "steps":
            # Each curve has its markers at other places, so that one does not hide another.
            line.set_markevery((turn / len(order) / MARKERS, 1 / MARKERS))
        if own["low"].notna().any():
            own = own.sort_values("x") if pd.api.types.is_numeric_dtype(own["x"]) else own
            axis.fill_between(own["x"], own["low"], own["high"], color=looks[curve].colour, alpha=0.13, linewidth=0)


def _exponents(axis: Axes, rows: pd.DataFrame) -> None:
    """In a legend of the panel's own, since a curve has another in each."""
    exponents = rows.dropna(subset="exponent").groupby("curve", sort=False)["exponent"].first()
    lines = {line.get_label(): line for line in axis.get_lines()}
    if len(exponents):
        labels = [f"{each:.2f}" for each in exponents]
        small: dict[str, Any] = {
            "fontsize": "small",
            "title_fontsize": "small",
            "labelspacing": 0.15,
            "framealpha": 0.7,
        }
        axis.legend([lines[curve] for curve in exponents.index], labels, title="exponent", loc="best", **small)


def _lines(axis: Axes, panel: Panel, rows: pd.DataFrame) -> None:
    """Curves with their bands, and a cross where a limit was hit."""
    rows = rows.infer_objects()
    if pd.api.types.is_bool_dtype(rows["x"]) or not pd.api.types.is_numeric_dtype(rows["x"]):
        rows["x"] = rows["x"].map(axes.as_text)
    crosses = rows["mark"].isin(CROSSES)
    if not crosses.all():
        _curves(axis, panel, rows[~crosses])
    if "exponent" in rows:
        _exponents(axis, rows[~crosses])
    for curve, own in rows[crosses].groupby("curve", sort=False):
        colour = panel.looks[curve].colour
        sns.scatterplot(own, x="x", y="y", color=colour, marker="X", s=60, zorder=3, label=curve, legend=False, ax=axis)
    if pd.api.types.is_numeric_dtype(rows["x"]) and not panel.chart.log_x and (rows["x"] % 1 == 0).all():
        axis.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
        if rows["x"].nunique() == 1:
            axis.set_xlim(rows["x"].min() - 0.5, rows["x"].min() + 0.5)


def _bars(axis: Axes, panel: Panel, rows: pd.DataFrame) -> None:
    """With a dot for each instance, and the interval of the mean."""
    bars = rows[rows["mark"] == "value"]
    order = list(bars["x"])
    palette = {method: panel.looks[method].colour for method in order}
    shared = {"x": "y", "y": "x", "hue": "x", "palette": palette, "legend": False, "ax": axis}
    # Not `stripplot`, which draws from the caller's random numbers even without jitter.
    if panel.chart.kind == "bars":
        sns.barplot(bars, order=order, orient="y", errorbar=None, saturation=1, alpha=0.35, **shared)
    else:
        sns.scatterplot(bars, marker="D", s=45, alpha=0.6, edgecolor="#222222", zorder=5, **shared)
    sns.scatterplot(rows[rows["mark"] == "instance"], s=6, linewidth=0, zorder=3, **shared)
    reach = [bars["y"] - bars["low"], bars["high"] - bars["y"]]
    axis.errorbar(bars["y"], range(len(bars)), xerr=reach, fmt="none", color="#222222", lw=0.9, capsize=4, zorder=4)
    axis.set_yticks(range(len(order)), [style.wrapped(method, 22) for method in order])
    axis.set_ylim(len(order) - 0.5, -0.5)


def _dots(axis: Axes, panel: Panel, rows: pd.DataFrame) -> None:
    """A row for each tick, with the methods a little apart."""
    order = list(rows["curve"].unique())
    sns.pointplot(
        rows,
        x="y",
        y="x",
        hue="curve",
        order=panel.chart.ticks,
        hue_order=order,
        palette={curve: panel.looks[curve].colour for curve in order},
        markers=[panel.looks[curve].marker for curve in order],
        dodge=0.56 if len(order) > 1 else False,
        linestyles="none",
        markersize=4.5,
        errorbar=None,
        orient="y",
        legend=False,
        ax=axis,
        **HOLLOW,
    )
    for curve, line in zip(order, axis.get_lines(), strict=True):
        line.set_label(curve)
    for row in range(0, len(panel.chart.ticks), 2):
        axis.axhspan(row - 0.5, row + 0.5, color="#f1f1f1", linewidth=0, zorder=0)
    axis.set_ylim(len(panel.chart.ticks) - 0.5, -0.5)


def _plain_numbers(side: Any) -> None:
    """For a logarithmic axis."""
    low, high = sorted(side.get_view_interval())

    def text(value: float, _: object) -> str:
        # Among many powers of ten, 0.0001 would run into its neighbours.
        tiny = low < 1e-5 and high > 100 * low and value < 0.005
        return format(value, ".0e" if tiny else "g").replace("e-0", "e-")

    side.set_major_formatter(text)
    side.set_minor_formatter(NullFormatter())
    if high < 2.5 * low:
        side.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    elif high < 100 * low:
        side.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 5 * low else "all"))


def _apart(ticks: list[float]) -> list[float]:
    """Those whose labels have room on a logarithmic axis, from the largest down."""
    step = (ticks[-1] / ticks[0]) ** (1 / 7)
    kept = [ticks[-1]]
    for tick in reversed(ticks):
        if tick * step <= kept[0]:
            kept.insert(0, tick)
    return kept


def _y_limits(panels: list[Panel]) -> tuple[float, float]:
    """The same for all panels of a chart. The wide band of a few instances is cut before it flattens the curves."""
    table = pd.concat([panel.table for panel in panels]).reindex(columns=["y", "low", "high"]).astype(float)
    log = panels[0].chart.log_y
    if log:
        table = np.log(table.where(table > 0))
    low, high = table["y"].min(), table["y"].max()
    span = max(high - low, 1.0 if log else 0.2 * abs(high)) or 1.0
    low = max(table.min(axis=None), low - 0.3 * span)
    high = min(table.max(axis=None), high + 0.3 * span)
    margin = 0.05 * (high - low if high - low > 1e-6 * span else span)
    limits = np.array([low - margin, high + margin])
    return tuple(np.exp(limits) if log else limits)


def _draw(axis: Axes, panel: Panel, siblings: list[Panel]) -> None:
    chart = panel.chart
    table = panel.table.assign(**panel.table.reindex(columns=["low", "high"]))
    across = table["x"].isna()
    sideways = chart.kind in SIDEWAYS
    kinds = {"lines": _lines, "steps": _lines, "bars": _bars, "means": _bars, "dots": _dots}
    kinds[chart.kind](axis, panel, table[~across])
    for row in table[across].itertuples():
        look = panel.looks[row.curve]
        line = axis.axvline if sideways else axis.axhline
        line(row.y, color=look.colour, dashes=look.dashes, label=row.curve)
    axis.set_title(panel.title)
    if sideways:
        axis.set(xlabel=chart.y_label, ylabel="")
        axis.grid(False, axis="y")
        return
    axis.set(xlabel=chart.x_label, ylabel=chart.y_label)
    if chart.log_x:
        axis.set_xscale("log")
        _plain_numbers(axis.xaxis)
    if chart.ticks:
        axis.set_xticks(_apart(list(chart.ticks)))
    axis.set(yscale="log" if chart.log_y else "linear", ylim=_y_limits(siblings))
    if chart.kind == "steps":
        # These are shares, which start at 0.
        axis.set_ylim(bottom=-0.05 * axis.get_ylim()[1])
    if chart.log_y:
        _plain_numbers(axis.yaxis)


def takes_math(section: Section) -> bool:
    """Whether the study asks for formulas in its labels, and Matplotlib can set them all."""
    if not section.part.get("math_labels"):
        return False
    for label in section.methods.index:
        try:
            MathTextParser("path").parse(label)
        except ValueError:
            notices.warn(
                f"the part '{section.name}'", f"Matplotlib cannot set '{label}', so its labels stay plain text"
            )
            return False
    return True


@dataclass(frozen=True)
class Drawing:
    """Make and use it within `style.drawing`."""

    figure: Figure
    panels: list[Panel]
    note: str

    @classmethod
    def of(cls, panels: list[Panel], note: str) -> "Drawing":
        figure = style.sheet()
        for axis, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
            _draw(axis, panel, [each for each in panels if each.chart is panel.chart])
        return cls(figure, panels, note)

    def laid_out(self, wide: bool) -> Figure:
        curves = {curve for panel in self.panels for curve in panel.looks}
        artists = [each for axis in self.figure.axes for each in [*axis.get_lines(), *axis.collections]]
        entries = {str(each.get_label()): each for each in artists if each.get_label() in curves}
        first = self.panels[0]
        rows = first.table["x"].nunique() if first.chart.kind in SIDEWAYS else 0
        style.lay_out(self.figure, entries, self.note, max(HEIGHT, 0.6 + 0.28 * rows), wide)
        return self.figure
