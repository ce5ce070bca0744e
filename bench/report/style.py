"""Matplotlib's settings for our figures, and the layout of panels and legend."""

import io
import math
import textwrap
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from cranbench.problems import notices

COLUMN = 3.5
"""Inches: a column of a two-column journal."""
POINTS = 8
DPI = 170
RC: dict[Any, Any] = {**matplotlib.style.library["seaborn-v0_8-whitegrid"], "pdf.fonttype": 42}
RC |= {"font.sans-serif": ["Arial", "DejaVu Sans"], "lines.linewidth": 1.2, "lines.markersize": 5}
RC |= {"xtick.major.pad": 4, "ytick.major.pad": 4, "axes.linewidth": 1.0}
RC |= dict.fromkeys(["font.size", "axes.labelsize", "xtick.labelsize", "ytick.labelsize", "legend.fontsize"], POINTS)
RC |= {"axes.titlesize": POINTS, "grid.color": "#e2e2e2", "lines.solid_capstyle": "butt"}
_turn = threading.RLock()


@contextmanager
def drawing(math_labels: bool = False) -> Iterator[None]:
    """Matplotlib's settings are the whole process's. So threads take turns, and a caller's own are set aside."""
    # A name in a script that the font lacks, or a very long one, must not stop the report.
    harmless = "Glyph|constrained_layout"
    with _turn, matplotlib.style.context(["default", RC, {"text.parse_math": math_labels}]), notices.ignoring(harmless):
        yield


class Sheet(Figure):
    """A figure that `pyplot` does not hold, and that a notebook shows all the same."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=DPI)
        return image.getvalue()


def sheet() -> Figure:
    figure = Sheet(layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def wrapped(label: str, letters: int) -> str:
    """A formula is never broken."""
    if matplotlib.rcParams["text.parse_math"] and "$" in label:
        return label
    return textwrap.fill(label, letters)


def _inches(artist: Any) -> tuple[float, float]:
    box = artist.get_window_extent()
    return box.width / artist.figure.dpi, box.height / artist.figure.dpi


def _legend(figure: Figure, entries: dict[str, Any], letters: int, columns: int) -> Legend:
    figure.legends.clear()
    # Matplotlib leaves out a label that begins with an underscore.
    labels = [" " * label.startswith("_") + wrapped(label, letters) for label in entries]
    place: dict[str, Any] = {"loc": "outside lower center", "ncols": columns, "frameon": False}
    return figure.legend(entries.values(), labels, handlelength=3, columnspacing=1, borderpad=0.1, **place)


def _fitting_legend(figure: Figure, entries: dict[str, Any]) -> Legend:
    """With as many columns as fit, and no more than its rows need."""
    room = figure.get_figwidth() - 0.1
    for letters in (44, 32, 20):
        legend = _legend(figure, entries, letters, 1)
        width, _ = _inches(legend)
        if width <= room:
            break
    most = max(1, int(room / (width + POINTS / 72)))
    rows = math.ceil(len(entries) / most)
    return legend if most == 1 else _legend(figure, entries, letters, math.ceil(len(entries) / rows))


def lay_out(figure: Figure, entries: dict[str, Any], note: str, height: float, wide: bool) -> None:
    """The `note` above, panels of that `height` in inches, and the legend below: for a screen, or in one column."""
    count = len(figure.axes)
    if wide:
        columns = 2 if count == 4 else min(count, 3)
        width = max(COLUMN * columns, 4.8)
    else:
        columns = 1 if count <= 4 else 2
        width = COLUMN
        height *= 0.9 if count <= 2 else 0.7
    rows = math.ceil(count / columns)
    grid = figure.add_gridspec(rows, columns)
    for index, axis in enumerate(figure.axes):
        axis.set_subplotspec(grid[index])
        axis.title.set_text(wrapped(axis.get_title().replace("\n", " "), int(12 * width / columns)))
    figure.set_figwidth(width)
    height *= rows
    if entries:
        height += _inches(_fitting_legend(figure, entries))[1]
    if note:
        text = textwrap.fill(note, int(17 * width))
        height += _inches(figure.suptitle(text, fontsize=POINTS - 1, color="#8a4b00", parse_math=False))[1]
    figure.set_figheight(height)
