"""The report: one HTML page that needs no other file, beside its figures and tables."""

import base64
import io
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jinja2

from cranbench.bench.report import display, export, figures, style
from cranbench.bench.report.sections import AXES, MEASURED, TABLES, Section, in_usual_units
from cranbench.bench.results import Results
from cranbench.problems import notices
from cranbench.problems.errors import InputError
from cranbench.problems.writing import replacing, write_text

PROVENANCE = {
    "cpu": "Processor",
    "system": "System",
    "threads": "Threads",
    "blas": "BLAS",
    "engine": "Engines",
    "code": "Code",
}
DPI = 170
FILE = "report.html"


def _stems(parts: list[Section]) -> list[str]:
    """A file name for each part, whatever it is called."""
    stems = [re.sub(r"[^a-z0-9]+", "-", part.name.lower()).strip("-")[:60] or "part" for part in parts]
    return [stem if stems.count(stem) == 1 else f"{stem}-{i + 1}" for i, stem in enumerate(stems)]


@contextmanager
def _or_left(path: Path, left: list[Path]) -> Iterator[None]:
    """Around the writing of a table or figure, which another program may hold open. The page does not need it."""
    try:
        yield
    except InputError as error:
        left.append(path)
        notices.warn("the report", f"{error}. It is out of date; close any program that has it open, and report again")


def _save(figure: Any, path: Path, left: list[Path]) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:], dpi=DPI)
    with _or_left(path, left), replacing(path) as scratch:
        scratch.write_bytes(image.getvalue())
    return image.getvalue()


def _figures(section: Section, stem: Path, left: list[Path]) -> list[dict[str, Any]]:
    looks = style.palette((section.suite_scores if section.ranked else section.trials)["method"].unique())
    drawn = []
    for name in figures.chosen(section):
        if (figure := figures.DRAW[name](section, looks)) is None:
            continue
        style.lay_out_wide(figure)
        png = base64.b64encode(_save(figure, stem.with_name(f"{stem.name}-{name}.png"), left)).decode()
        caption = section.worded(figures.DRAW[name].__doc__ or "")
        drawn.append({"png": png, "inches": figure.get_figwidth(), "caption": caption})
        style.lay_out_in_column(figure)
        _save(figure, stem.with_name(f"{stem.name}-{name}.pdf"), left)
    return drawn


def _plain(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _about(section: Section) -> str:
    part = section.part
    settings = [
        f"{AXES.get(key, key)} = {_plain(in_usual_units(key, value))}" for key, value in part["settings"].items()
    ]
    source = f"the preset {part['preset']}" if part["preset"] else "the instances of files"
    if section.members:
        source = f"{len(section.members)} instances of the suite, version {section.suite_version}"
    about = f"{MEASURED[part['measure']]}, on {', '.join([source, *settings])}. {section.caveat}"
    if len(section.traced) < len(section.with_steps):
        about += f" Curves over steps or time rest on {len(section.traced):,} of the trials, of evenly spaced draws."
    return about


def _provenance(results: Results) -> dict[str, str]:
    frame = results.conditions
    facts = {words: "; ".join(sorted(map(_plain, frame[name].dropna().unique()))) for name, words in PROVENANCE.items()}
    versions = {
        f"{name} {number}" for text in frame["libraries"].dropna().unique() for name, number in json.loads(text).items()
    }
    finished = results.frame["finished"].dropna().unique()
    span = {"Finished": f"{min(finished)} to {max(finished)}"} if len(finished) else {}
    return facts | {"Libraries": ", ".join(sorted(versions))} | span


def write(results: Results, parts: list[Section], found: list[tuple[str, str]]) -> list[Path]:
    """Returns the tables and figures that could not be written."""
    shown = []
    left: list[Path] = []
    with style.drawing():
        for section, stem in zip(parts, _stems(parts), strict=True):
            for name, table in section.tables.items():
                path = results.folder / "tables" / f"{stem}-{name}.csv"
                with _or_left(path, left):
                    export.write_csv(path, table, digits=5)
            options = section.trials.groupby("method", sort=False)["options"].first().to_dict()
            drawn = _figures(section, results.folder / "figures" / stem, left)
            shown.append(
                {
                    "name": section.name,
                    "about": _about(section),
                    "tables": display.tables(section),
                    "titles": {name: list(map(section.worded, words)) for name, words in TABLES.items()},
                    "figures": drawn,
                    "options": options,
                }
            )
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    facts: dict[str, Any] = {
        "study": results.description,
        "finished": len(results.frame),
        "planned": results.planned,
        "findings": found,
        "provenance": _provenance(results),
    }
    template = environment.from_string((Path(__file__).parent / "report.html").read_text(encoding="utf-8"))
    write_text(results.folder / FILE, template.render(sections=shown, **facts))
    return left
