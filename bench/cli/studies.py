"""The commands that run studies and present their results."""

import json
import sys
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from cranbench.bench import merge as merging
from cranbench.bench.cli.output import print_either, print_json, print_table, working
from cranbench.bench.report import outputs, write_report
from cranbench.bench.results import read
from cranbench.bench.runner.run import execute
from cranbench.bench.study import kept, sweeps
from cranbench.bench.study.spec import builtin_names, load_study, locate, short_name
from cranbench.problems import notices
from cranbench.problems.errors import InputError
from cranbench.problems.writing import write_text
from cranbench.solvers.backends.interface import BROKEN
from cranbench.solvers.common.options import split_pairs

SAVED = ".summary.json"
FOR_THE_TABLES = ("cranbench.bench.cli.summaries", "scipy.special", "tabulate")
FOR_THE_FIGURES = ("matplotlib", "matplotlib.pyplot", "matplotlib.backends.backend_pdf")


def studies(args: Namespace) -> int:
    if args.name is None:
        if args.out:
            raise InputError("name the study to copy")
        rows = [{"name": name, "about": load_study(name).about} for name in builtin_names()]
        if args.json:
            print_json(rows)
        else:
            print_table(rows, [("name", "study", ""), ("about", "about", "")])
        return 0
    load_study(args.name)
    text = locate(args.name).read_text(encoding="utf-8")
    if args.out:
        if args.out.exists():
            raise InputError(f"{args.out} exists already, and may hold your edits")
        write_text(args.out, text)
    if args.json:
        print_json({"name": args.name, "text": text})
    else:
        print(f"wrote {args.out}\n" if args.out else text, end="")
    return 0


def _overrides(args: Namespace) -> dict[str, Any]:
    settings = split_pairs(args.set)
    fixed = {key: value for key, value in settings.items() if "," not in value}
    scenario = {key: fixed.pop(key) for key in list(fixed) if sweeps.is_setting(key)}
    tols = [fixed.pop(key) for key in list(fixed) if key.lower() == "tol"]
    limits = {"time": args.time_limit, "memory": args.memory_limit}
    overrides = {
        "trials": args.trials,
        "bound": args.bound or None,
        "snr": args.snr or None,
        "solvers": args.solvers and args.solvers.split(","),
        "schemes": args.schemes and args.schemes.split(","),
        "metrics": args.metrics and args.metrics.split(","),
        "rank_by": args.rank_by,
        "scenario": scenario,
        "tol": tols[-1] if tols else None,
        "sweep": {key: list(filter(None, value.split(","))) for key, value in settings.items() if "," in value},
        "options": fixed | split_pairs(args.option),
        "limits": {key: value for key, value in limits.items() if value is not None},
    }
    return {key: value for key, value in overrides.items() if value is not None and value != {}}


def _saved(out: Path, stamp: str) -> dict[str, Any] | None:
    """The `text` and `facts` that were last presented, unless the store has changed since."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        saved = json.loads((out / SAVED).read_bytes())
        if saved["stamp"] == stamp:
            return {"text": saved["text"], "facts": saved["facts"]}
    return None


def _present(out: Path, args: Namespace) -> dict[str, Any]:
    """Print the tables, and then write the report if it is wanted and has changed. Returns the facts for JSON."""
    stamp = outputs.stamp(out)
    page = out / outputs.PAGE
    current = outputs.is_current(out)
    to_write = not (current or args.no_report)
    shown = None if to_write else _saved(out, stamp)
    if shown is None:
        with working("ranking the methods"):
            from cranbench.bench.cli.summaries import Summary

            summary = Summary.of(out)
            shown = {"text": summary.text(), "facts": summary.facts()}
        write_text(out / SAVED, json.dumps({"format_version": 1, "stamp": stamp} | shown))
    if not args.json:
        print(shown["text"], flush=True)
    if to_write:
        with working("drawing the report"):
            summary.write_report(stamp)
    elif not current and page.exists():
        notices.warn(
            page, f"this is of earlier results, as are its tables and figures; `cranbench report {out}` redraws"
        )
    return {"report": None if args.no_report else str(page)} | shown["facts"]


def _closing(words: str, facts: dict[str, Any]) -> str:
    return f"{words} Report: {facts['report']}" if facts["report"] else words


def run(args: Namespace) -> int:
    if kept.is_results(args.study) and not args.out:
        raise InputError(f"{args.study} is a folder of results; to repeat its study, name a new folder with --out")
    with working("reading the study"):
        study = kept.open_study(args.study, _overrides(args), args.part)
    out = args.out or Path("runs") / short_name(args.study)
    print(f"running {study.name} in {out}", file=sys.stderr)
    needed_later = FOR_THE_TABLES if args.no_report else FOR_THE_TABLES + FOR_THE_FIGURES
    try:
        with working("starting the first trial") as show:
            ran, reused = execute(study, out, args.jobs, args.scheduler, args.retry, show, needed_later)
    except KeyboardInterrupt:
        print("interrupted; the finished trials are stored, and the same command resumes", file=sys.stderr)
        return 130
    facts: dict[str, Any] = {"study": study.name, "out": str(out), "ran": ran, "reused": reused}
    facts |= _present(out, args)
    print_either(args.json, facts, _closing(f"{ran} trials ran, {reused} were stored already.", facts))
    return int(any(status in facts["statuses"] for status in BROKEN))


def merge(args: Namespace) -> int:
    if len(args.dirs) < 2:
        raise InputError("name at least two folders of results")
    with working(f"merging into {args.out}"):
        rows = merging.merge(args.dirs, args.out)
    facts: dict[str, Any] = {"out": str(args.out)} | _present(args.out, args)
    facts["repeated"] = rows - facts["trials"]
    words = f"{args.out} has {facts['trials']} trials; {facts['repeated']} more were the same trial in a later run."
    print_either(args.json, facts, _closing(words, facts))
    return 0


def report(args: Namespace) -> int:
    with working("writing the report"):
        page = write_report(args.dir)
    print_either(args.json, {"report": str(page)}, f"wrote {page}")
    return 0


def export(args: Namespace) -> int:
    from cranbench.bench.report.export import export as write

    columns = [name for name in args.columns.split(",") if name.strip()]
    with working(f"writing {args.out}"):
        rows = write(read(args.dir), args.out, args.summary, args.rates, args.part, columns)
    print_either(args.json, {"file": str(args.out), "rows": rows}, f"wrote {rows} rows to {args.out}")
    return 0
