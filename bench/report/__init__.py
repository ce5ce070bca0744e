"""From stored trials to tables, figures, exports and the HTML report."""

import os
from pathlib import Path

from cranbench.bench.results import read


def write_report(folder: str | os.PathLike[str]) -> Path:
    """Write `report.html`, `figures/` and `tables/` in a folder of results, and return the page's path."""
    results = read(Path(folder))
    from cranbench.bench.report import findings, page, sections

    parts = sections.sections(results)
    page.write(results, parts, findings.findings(parts))
    return results.folder / page.FILE
