"""What to cite for the methods and engines of a study."""

import json
import re
from collections import defaultdict
from pathlib import Path

from cranbench.bench.report.sections import Section
from cranbench.bench.results import Results

PAPER, CVXPY = "tan2021cooperative", "diamond2016cvxpy"
OF_METHODS = {
    **{name: [PAPER] for name in ("joint", "single-rrh", "separate", "brb", "alg1", "alg1-accel", "alg2")},
    "ipm": [CVXPY],
    "fp-ipm": [CVXPY],
    "rzf": ["peel2005vector", "spencer2004zero"],
    "mrt": ["bjornson2013optimal"],
    "greedy-zf": ["shen2006low"],
    "zf": ["spencer2004zero"],
    "mmse": ["peel2005vector"],
    "wmmse": ["shi2011iteratively"],
    "fp": ["shen2024accelerating"],
    "sparse-wmmse": ["dai2014sparse"],
    "bisection": ["wiesel2006linear", CVXPY],
    "sdr": ["sidiropoulos2006transmit", CVXPY],
    **{name: ["cranbench"] for name in ("fast", "search", "newton")},
}
OF_ENGINES = {
    "clarabel": "goulart2024clarabel",
    "mosek": "mosek",
    "ecos": "domahidi2013ecos",
    "scs": "odonoghue2021operator",
}


def _entries(results: Results) -> dict[str, str]:
    """By their keys. Ours names the versions that ran."""
    text = (Path(__file__).parent / "references.bib").read_text(encoding="utf-8")
    entries = {re.split("[{,]", entry)[1]: entry for entry in text.strip().split("\n\n")}
    ran = {json.loads(text).get("cranbench", "") for text in results.conditions["libraries"].dropna()}
    versions = " and ".join(sorted(version for version in ran if re.fullmatch(r"[\w.+-]+", version)))
    title = "  title = {cranbench: Benchmarks for Cooperative Beamforming in Dense {C-RANs}},"
    lines = ["@misc{cranbench,", "  key   = {cranbench},", title, f"  note  = {{Version {versions or 'unknown'}}}", "}"]
    return entries | {"cranbench": "\n".join(lines)}


def bibtex(results: Results, sections: list[Section]) -> str:
    """Each entry follows a comment that says what it is cited for."""
    uses: dict[str, list[str]] = defaultdict(list, {"cranbench": ["the audit"], PAPER: ["the problem"]})
    for section in sections:
        for spec in section.methods[["plain_scheme", "plain_solver"]].to_numpy().ravel():
            name = spec.split(":")[0]
            for key in OF_METHODS.get(name, []):
                uses[key].append(name)
    engines = re.findall(r"[a-z]+", " ".join(results.conditions["engine"].dropna()).lower())
    for name in sorted(OF_ENGINES.keys() & engines):
        uses[OF_ENGINES[name]].append(f"the engine {name}")
    entries = _entries(results)
    return "\n".join(f"% For {', '.join(dict.fromkeys(names))}\n{entries[key]}\n" for key, names in uses.items())
