"""A figure as numbers: what is plotted, cut into panels. Nothing here draws."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from cranbench.bench.report import axes, looks
from cranbench.bench.report.looks import Look
from cranbench.bench.report.sections import Section
from cranbench.problems.errors import InputError, match_name

MOST_CURVES = 6
"""Of one method, at several settings in one panel."""
MOST_PANELS = 12
COLUMNS = ["method", "mark", "x", "y", "low", "high", "instances"]
"""Of a chart's table, beside the axes. A `mark` is a key of `MARKS`."""
SIDEWAYS = ("bars", "means", "dots")
CROSSES = {"limit": "hit a limit", "unsolved": "not all solved"}
BOUNDS = {"bound": "upper bound", "floor": "lower bound"}
MARKS = {"value": "", "instance": "", **BOUNDS, "tolerance": "tolerance", **CROSSES}
"""With what each adds to the legend."""


class NothingToShow(InputError):
    """Its message says why a part has no such figure."""


@dataclass(frozen=True)
class Chart:
    """One quantity.

    Attributes:
        table: `COLUMNS` and the axes. A line across the panel has no `x`. What is `SIDEWAYS` lies along `y`, a row for
            each `x`. A curve that has an `exponent` is labelled with it.
        varied: the axes that tell its panels or curves apart.
        ticks: where the x axis has them, if that matters.
    """

    name: str
    table: pd.DataFrame
    x_label: str
    y_label: str
    varied: Sequence[str] = ()
    kind: Literal["lines", "steps", "bars", "means", "dots"] = "lines"
    log_x: bool = False
    log_y: bool = False
    ticks: Sequence[float] = field(default=())


class Plot(NamedTuple):
    """The `note` says what it leaves out."""

    charts: list[Chart]
    note: str


class Panel(NamedTuple):
    """The rows of a chart for one setting or all. Each has its `curve`, which is its name in the legend."""

    name: str
    title: str
    chart: Chart
    table: pd.DataFrame
    looks: dict[str, Look]


def _of_methods(name: str, title: str, chart: Chart, rows: pd.DataFrame, known: dict[str, Look]) -> Panel:
    curves, styles = {}, {}
    for method, mark in rows[["method", "mark"]].drop_duplicates().itertuples(index=False):
        curve = curves[method, mark] = ": ".join(filter(None, [method, MARKS[mark]]))
        styles[curve] = known.get(method, looks.REFERENCE)
        if mark in BOUNDS:
            styles[curve] = looks.REFERENCE._replace(colour=styles[curve].colour)
    named = rows.assign(curve=[curves[pair] for pair in zip(rows["method"], rows["mark"], strict=True)])
    return Panel(name, title, chart, named, styles)


def _panels(chart: Chart, known: dict[str, Look]) -> list[Panel]:
    """A panel for each setting; but the settings of a single method are the curves of one, if they are few."""
    table = chart.table.reset_index(drop=True)
    if not chart.varied:
        return [_of_methods(chart.name, "", chart, table, known)]
    found = []
    for values, rows in table.groupby(list(chart.varied), sort=False):
        setting = list(zip(chart.varied, map(axes.as_text, values), strict=True))
        name = " ".join([chart.name, *(f"{key}={value}".replace(" ", "") for key, value in setting)])
        title = ", ".join(f"{axes.label(key)}: {value}" for key, value in setting)
        found.append(_of_methods(name, title, chart, rows, known))
    if not 1 < len(found) <= MOST_CURVES or len(table[["method", "mark"]].drop_duplicates()) > 1:
        return found
    curves = pd.concat([panel.table.assign(curve=panel.title) for panel in found])
    styles = {panel.title: looks.nth(number, looks.COLOURS[number]) for number, panel in enumerate(found)}
    return [Panel(chart.name, table["method"][0], chart, curves, styles)]


def panels(section: Section, plot: Plot, picked: Sequence[str] | None = None) -> tuple[list[Panel], str]:
    """Those whose names, or a word of them, are `picked`, or else all or evenly spaced ones; and the note."""
    # A method looks the same whichever others are picked.
    known = looks.looks((section.unpicked or section).methods)
    of_charts = [_panels(chart, known) for chart in plot.charts]
    every = [panel for own in of_charts for panel in own]
    if picked is not None:
        names = dict.fromkeys(name for panel in every for name in [*panel.name.split(), panel.name])
        wanted = {match_name(each, names, "panel") for each in picked}
        return [panel for panel in every if wanted & {panel.name, *panel.name.split()}], plot.note
    if len(every) <= MOST_PANELS:
        return every, plot.note
    shown = []
    for own in of_charts:
        places = np.linspace(0, len(own) - 1, MOST_PANELS // len(of_charts)).round().astype(int)
        shown += [own[place] for place in np.unique(places)]
    return shown, f"{plot.note} These are {len(shown)} of {len(every)} panels.".strip()


def numbers(section: Section, shown: list[Panel], note: str) -> pd.DataFrame:
    """All that is plotted, as one tidy table."""
    labelled = [
        each.table.assign(panel=each.name, x_label=each.chart.x_label, y_label=each.chart.y_label) for each in shown
    ]
    table = pd.concat(labelled, ignore_index=True)
    settings = [name for name in section.comparison.axes if name in table]
    table = table.reindex(
        columns=["panel", "curve", *settings, *COLUMNS, "x_label", "y_label", *table.filter(["exponent"])]
    )
    return table.assign(note=note) if note else table
