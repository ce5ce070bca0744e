"""The report: one HTML page that needs no other file, beside its figures and tables."""

import base64
import io
import json
import re
import warnings
from pathlib import Path
from typing import Any

import jinja2
import matplotlib

from cranbench.bench.report import export, figures, style
from cranbench.bench.report.sections import NOTES, Section, sections
from cranbench.bench.store import Results
from cranbench.problems.writing import replacing, write_text

PROVENANCE = ("cpu", "system", "threads", "blas", "engine", "code")


def _stems(parts: list[Section]) -> list[str]:
    """A file name for each part, whatever it is called."""
    stems = [re.sub(r"[^a-z0-9]+", "-", part.name.lower()).strip("-")[:60] or "part" for part in parts]
    return [stem if stems.count(stem) == 1 else f"{stem}-{i + 1}" for i, stem in enumerate(stems)]


def _figures(section: Section, colours: style.Palette, stem: Path) -> list[dict[str, str]]:
    drawn = []
    for name in figures.chosen(section):
        if (figure := figures.DRAW[name](section, colours)) is None:
            continue
        style.one_legend(figure)
        for suffix in ("pdf", "png"):
            figure.savefig(image := io.BytesIO(), format=suffix, dpi=130)
            with replacing(stem.with_name(f"{stem.name}-{name}.{suffix}")) as scratch:
                scratch.write_bytes(image.getvalue())
        drawn.append({"png": base64.b64encode(image.getvalue()).decode(), "caption": figures.DRAW[name].__doc__ or ""})
    return drawn


def _provenance(results: Results) -> dict[str, str]:
    frame = results.frame
    facts = {name: "; ".join(sorted(map(export.cell, frame[name].dropna().unique()))) for name in PROVENANCE}
    versions = {
        f"{name} {number}" for text in frame["libraries"].dropna().unique() for name, number in json.loads(text).items()
    }
    finished = frame["finished"].dropna()
    span = {"finished": f"{finished.min()} to {finished.max()}"} if len(finished) else {}
    return facts | {"libraries": ", ".join(sorted(versions))} | span


def write(results: Results) -> Path:
    parts, shown = sections(results), []
    colours = style.palette(results.frame["method"])
    with matplotlib.rc_context(style.RC), warnings.catch_warnings():
        # A name in a script that the font lacks, or a very long one, must not stop the report.
        warnings.filterwarnings("ignore", "Glyph|constrained_layout|No artists with labels")
        warnings.filterwarnings("ignore", category=PendingDeprecationWarning, module="seaborn")
        warnings.filterwarnings("ignore", category=DeprecationWarning, module="seaborn")
        for section, stem in zip(parts, _stems(parts), strict=True):
            for name, table in section.tables.items():
                export.write_csv(results.folder / "tables" / f"{stem}-{name}.csv", table, digits=5)
            options = section.trials.groupby("method", sort=False)["options"].first().to_dict()
            drawn = _figures(section, colours, results.folder / "figures" / stem)
            shown.append({"part": section.part, "tables": section.tables, "figures": drawn, "options": options})
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["cell"] = export.cell
    facts: dict[str, Any] = {
        "study": results.description,
        "finished": len(results.frame),
        "planned": results.planned,
        "contended": int(results.frame["contended"].eq(True).sum()),
        "provenance": _provenance(results),
    }
    template = environment.from_string((Path(__file__).parent / "report.html").read_text(encoding="utf-8"))
    write_text(path := results.folder / "report.html", template.render(sections=shown, notes=NOTES, **facts))
    return path
