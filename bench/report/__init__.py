"""From stored trials to tables, figures, exports and the HTML report."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from cranbench.bench.results import read
from cranbench.bench.study.parts import FIGURES
from cranbench.problems.errors import InputError, match_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_report(folder: str | os.PathLike[str]) -> Path:
    """Write `report.html`, `figures/` and `tables/` in a folder of results, and return the page's path."""
    from cranbench.bench.report import findings, outputs, page, sections

    stamp = outputs.stamp(Path(folder))
    results = read(Path(folder))
    parts = sections.sections(results)
    page.write(results, parts, findings.findings(results, parts), stamp)
    return results.folder / outputs.PAGE


def _names(given: str | Iterable[str] | None, what: str) -> list[str] | None:
    if given is None:
        return None
    names = [given] if isinstance(given, str) else list(given)
    if not names:
        raise InputError(f"`{what}` is empty; leave it out for all")
    return names


def figure(
    folder: str | os.PathLike[str],
    name: str,
    *,
    part: str | None = None,
    methods: str | Iterable[str] | None = None,
    panels: str | Iterable[str] | None = None,
    wide: bool = False,
) -> "Figure":
    """One figure of a folder of results, to restyle, save or show in a notebook.

    Args:
        name: such as `wsr`, `scaling` or a metric's, whether the study lists it or not.
        part: needed where several parts have the figure.
        methods: their labels. The figure is as if only these had run, and each keeps its look.
        panels: names from the column `panel` of the figure's CSV, or a word of them, such as `time` or `rrhs=16`.
        wide: side by side, as on the page. By default the panels fit one column of a journal.
    """
    from cranbench.bench.report import drawing, figures, plots, sections, style

    results = read(Path(folder))
    if name not in results.metrics:
        name = match_name(name, [*FIGURES, *results.metrics], "figure")
    parts = sections.sections(results, [] if part is None else [part])
    if not parts:
        raise InputError(f"no trial in {folder} has finished")
    having = [each for each in parts if name in figures.chosen(each)] or parts
    if len(having) > 1:
        raise InputError(f"say which `part` to draw: {', '.join(each.name for each in having)}")
    section = having[0].of_methods(_names(methods, "methods"))
    try:
        plot = figures.plot(section, name)
    except plots.NothingToShow as reason:
        raise InputError(f"the part '{section.name}' has no figure '{name}': {reason}") from None
    shown, note = plots.panels(section, plot, _names(panels, "panels"))
    with style.drawing(drawing.takes_math(section)):
        drawn = drawing.Drawing.of(shown, note).laid_out(wide)
        # Ticks are made at the first drawing, and would otherwise take the caller's settings.
        drawn.draw_without_rendering()
    return drawn
