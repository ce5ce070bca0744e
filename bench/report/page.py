"""The report: one HTML page that needs no other file, beside its figures and tables."""

import base64
import io
import json
from pathlib import Path
from typing import Any

import jinja2

from cranbench.bench.report import axes, citations, display, export, figures, outputs, plots
from cranbench.bench.report.outputs import Outputs
from cranbench.bench.report.sections import LISTS, Section
from cranbench.bench.results import Results
from cranbench.bench.study import sweeps
from cranbench.problems import notices
from cranbench.problems.writing import replacing, write_text

PROVENANCE = {
    "cpu": "Processor",
    "system": "System",
    "threads": "Threads",
    "blas": "BLAS",
    "engine": "Engines",
    "code": "Code",
}
MEASURED = {
    "solve": "Whole solves",
    "subproblem": "The same convex subproblems for every backend",
    "feasibility": "The search for a feasible start",
    "energy": "The most energy that can be harvested",
}
TABLES = {
    "overview": (
        "WSR as a percentage of the best known",
        "Means over each family. A dash stands where a method lacks some of it.",
    ),
    "ranking": (
        "Ranking by family",
        "An instance is covered by a feasible answer with a WSR above 0. A failure counts as 0, and a method has means "
        "and a rank only where it attempts the whole family. The gap is to the proved bound. Times are medians, so "
        "there is none unless most attempts reach the level. Only the methods of this run have times.",
    ),
    "records": ("New records", "Audited solutions that beat the best known."),
    "summary": (
        "Summary",
        "WSR is the mean with its standard error. A trial without a feasible answer FAILS. Time is a "
        "geometric mean shifted by 10 ms, in which an unsolved trial counts as its time limit.",
    ),
    "paired": ("WSR on the same instances", "Each method less the first, with 95% intervals."),
    "percentiles": (
        "Percentiles",
        "Over the instances, and over all their IUs. An IU's rate is what its group is delivered, without the "
        "broadcast. A trial without a feasible answer FAILS.",
    ),
    "feasibility": (
        "Infeasible draws",
        "An undecided draw has neither a solution nor a proof. Among the others, it FAILS.",
    ),
    "outages": (
        "Outages",
        "A design in outage meets its minimum rates on the estimated channels, and misses one on the true channels. "
        "It keeps the rates that it delivers there. A violation is the method's own, and FAILS.",
    ),
    "exponents": (
        "Growth with the size of the network",
        "Slopes on log scales, with 95% intervals. Fixed costs flatten them at small sizes, so each is fitted over its "
        "method's last factor of ten, and at least three sizes. A size at which any trial hit a limit is left out. "
        "The paper's exponent is the highest power of N in its Table II.",
    ),
    "agreement": (
        "Agreement of the optima",
        "Relative differences of the objective on identical subproblems. Two answers agree if both are feasible, and "
        "within twice the tolerance. One that a limit cut short decides nothing, and is left out.",
    ),
    "best": (
        "The best value of each swept option",
        "Whole solves go as the methods are ranked, and other trials by the share solved; of those that are level, the "
        "quickest is best. It is chosen on these instances, so measure it again on others.",
    ),
    "shortfalls": (
        "Distance from the proved bound",
        "With 95% intervals of the mean. That of a failure is 100%. The distance from the optimum lies between this "
        "and that from the best solution of any method.",
    ),
    "failures": ("Trials that did not end solved", "With the first cause of each kind."),
    "declined": ("Declined instances", "They are outside the method's scope, and are left out for every method."),
}
"""The title and the explanation of each."""


def _stems(names: list[str]) -> list[str]:
    stems = [outputs.stem(name) for name in names]
    return [stem if stems.count(stem) == 1 else f"{stem}-{i + 1}" for i, stem in enumerate(stems)]


def _images(section: Section, panels: list[plots.Panel], note: str) -> tuple[dict[str, bytes], float]:
    """The PNG for a screen and the PDF for print, and the width of the first in inches."""
    from cranbench.bench.report import drawing, style

    images, widths = {}, {}
    with style.drawing(drawing.takes_math(section)):
        drawn = drawing.Drawing.of(panels, note)
        for kind in ("png", "pdf"):
            figure = drawn.laid_out(wide=kind == "png")
            image = io.BytesIO()
            figure.savefig(image, format=kind, dpi=style.DPI)
            images[kind], widths[kind] = image.getvalue(), figure.get_figwidth()
    return images, widths["png"]


def _figure(section: Section, name: str, stem: str, files: Outputs) -> dict[str, Any]:
    panels, note = plots.panels(section, figures.plot(section, name))
    table = plots.numbers(section, panels, note)
    with files.file(f"figures/{stem}.csv") as path:
        export.write_csv(path, table, digits=8)
    images, inches = _images(section, panels, note)
    for kind, image in images.items():
        with files.file(f"figures/{stem}.{kind}") as path, replacing(path) as scratch:
            scratch.write_bytes(image)
    counts = table["instances"].dropna()
    over = " to ".join(f"{count:,.0f}" for count in dict.fromkeys([counts.min(), counts.max()]))
    caption = section.comparison.worded(f"{figures.caption(section, name)} Instances behind each value: {over}.")
    return {"png": base64.b64encode(images["png"]).decode(), "inches": inches, "caption": caption, "note": note}


def _about(section: Section) -> str:
    part = section.part
    settings = [
        f"{axes.label(axes.column_name(key))} = {axes.as_text(axes.in_usual_units(key, value))}"
        for key, value in part["settings"].items()
    ]
    source = f"the preset {part['preset']}" if part["preset"] else "the instances of files"
    if section.members:
        source = f"{len(section.members)} instances of the suite, version {section.suite_version}"
    about = f"{MEASURED[section.measure]}, on {', '.join([source, *settings])}. {section.order} {section.caveat}"
    if section.has_setups:
        about += " The set-up is the independent unit: each value is first averaged over a set-up's draws."
    if len(section.traced) < len(section.with_steps):
        about += f" Curves over steps or time rest on {len(section.traced):,} of the trials, of evenly spaced draws."
    return about


def _titles(section: Section, table: str) -> list[str]:
    words = [section.quantity_of(table).worded(each) for each in TABLES[table]]
    return words if table in LISTS else [section.comparison.worded(each) for each in words]


def _section(section: Section, stem: str, files: Outputs) -> dict[str, Any]:
    """Write its tables and figures, and give what the page shows of it."""
    for name, table in section.tables.items():
        with files.file(f"tables/{stem}-{name}.csv") as path:
            export.write_csv(path, table, digits=5)
    drawn, missing = [], []
    names = list(dict.fromkeys(figures.chosen(section)))
    for name, ending in zip(names, _stems(names), strict=True):
        try:
            drawn.append(_figure(section, name, f"{stem}-{ending}", files))
        except plots.NothingToShow as reason:
            if section.part["figures"] is not None:
                missing.append(f"There is no figure '{name}': {reason}.")
                notices.warn(f"the part '{section.name}'", f"there is no figure '{name}': {reason}")
    methods = section.comparison.methods.sort_values("position")
    swept = section.part.get("swept_options", {}).values()
    return {
        "name": section.name,
        "about": _about(section),
        "tables": display.tables(section),
        "titles": {name: _titles(section, name) for name in TABLES},
        "figures": drawn,
        "missing": missing,
        "options": {row.method: sweeps.marked(row.options, swept) for row in methods.itertuples()},
    }


def _provenance(results: Results) -> dict[str, str]:
    frame = results.conditions
    facts = {}
    for name, words in PROVENANCE.items():
        values = [each if isinstance(each, str) else f"{each:g}" for each in frame[name].dropna().unique()]
        facts[words] = "; ".join(sorted(values))
    versions = {
        f"{name} {number}" for text in frame["libraries"].dropna().unique() for name, number in json.loads(text).items()
    }
    finished = results.frame["finished"].drop_duplicates().dropna()
    span = {"Finished": f"{min(finished)} to {max(finished)}"} if len(finished) else {}
    return facts | {"Libraries": ", ".join(sorted(versions))} | span


def write(results: Results, parts: list[Section], found: list[tuple[str, str]], stamp: str) -> None:
    """`stamp` is that of the store from before `results` were read."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string((Path(__file__).parent / "report.html").read_text(encoding="utf-8"))
    with outputs.writing(results.folder, stamp) as files:
        stems = _stems([part.name for part in parts])
        shown = [_section(section, stem, files) for section, stem in zip(parts, stems, strict=True)]
        bibtex = citations.bibtex(results, parts)
        with files.file("tables/references.bib") as path:
            write_text(path, bibtex)
        facts = {"study": results.description, "unfinished": results.unfinished, "provenance": _provenance(results)}
        text = template.render(sections=shown, findings=found, bibtex=bibtex, **facts)
        write_text(results.folder / outputs.PAGE, text)
