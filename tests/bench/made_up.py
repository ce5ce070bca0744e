"""Stores of made-up trials, and what their reports show."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

from cranbench.bench import store
from cranbench.bench.report import figures, plots
from cranbench.bench.report.findings import findings
from cranbench.bench.report.sections import sections
from cranbench.bench.results import read

PLACE = {"instance": "x", "rrhs": 9, "iu_groups": "1", "rrh_antennas": 2}
METHOD = {"method": "m", "scheme": "", "options": "{}", "tol": 1e-4, "time_limit": 60.0}
RESULT = {"status": "converged", "message": "", "wsr": 1.0, "seconds": 1.0, "violation": 0.0}
WITHOUT_VALUES = ("declined", "unavailable", "skipped", "timeout", "crashed")


def stored(folder, measure="solve", sweep=(), suite=(), part=(), **columns):
    """Each column is a value or a list. A trial with the status `planned` has not ended. A `trace` is JSON.

    Instances that are named are files. A method's solver is its name, unless one is given.
    """
    count = max(len(each) if np.ndim(each) else 1 for each in columns.values())
    rows = pd.DataFrame(PLACE | METHOD | RESULT | {"seed": 0} | columns, range(count))
    description = {"name": "p", "measure": measure, "sweep": list(sweep), "figures": None, "settings": {}, "steps": 1}
    description |= {"preset": None if "instance" in columns else "paper", "lead": 0}
    description |= {"suite": [each.to_dict() for each in suite], "suite_version": 1 if suite else None} | dict(part)
    plan, ended = [], []
    for number, row in enumerate(rows.to_dict("records")):
        place = {key: row.pop(key) for key in [*PLACE, *sweep, "criterion"] if key in row}
        place |= {"part": description["name"], "measure": measure, "fingerprint": row.pop("fingerprint", None)}
        method = {key: row.pop(key) for key in list(row) if key in METHOD or key.startswith("plain_")}
        method["solver"] = row.pop("solver", method["method"])
        labels = store.Labels(place, row.pop("seed"), method)
        key = row.pop("key", f"{folder.name}-{number}")
        plan.append((key, labels))
        if row["status"] in WITHOUT_VALUES:
            ended.append((key, labels, {"status": row["status"], "message": ""}))
        elif row["status"] != "planned":
            step = {name: row.get(name) for name in ("status", "gap", "violation", "wsr", "seconds")}
            rates = np.array([0, row["wsr"]], "<f8").tobytes()
            trace = json.loads(row.pop("trace")) if "trace" in row else [step | {"best_wsr": row["wsr"]}]
            ended.append((key, labels, {"utility": row["wsr"]} | row | {"rates": rates, "trace": trace}))
    with store.writing(folder) as db:
        db.set_plan({"name": "s", "about": "", "parts": [description]}, plan)
        db.add(ended)
    return read(folder)


def edit(folder, where="1", **changes):
    """Change the stored numbers of some trials, each by a function."""
    with closing(sqlite3.connect(Path(folder, store.FILE))) as db, db:
        shared = store.shared_values(db)
        for key, layout, numbers in db.execute(f"SELECT key, layout, numbers FROM trials WHERE {where}").fetchall():
            values = zip(store.names_in(shared[layout]), np.frombuffer(numbers), strict=True)
            changed = np.array([changes.get(name, float)(value) for name, value in values], float)
            db.execute("UPDATE trials SET numbers = ? WHERE key = ?", [changed.tobytes(), key])


def section(results):
    (only,) = sections(results)
    return only


def said(results):
    return " ".join(sentence for _, sentence in findings(results, sections(results)))


def plotted(part, name):
    """What the CSV of a figure holds."""
    return plots.numbers(part, *plots.panels(part, figures.plot(part, name)))


def marked(table):
    """The keys of the bold cells of each row."""
    return [[key for key, cell in zip(table.columns, row, strict=True) if cell.best] for row in table.rows]
