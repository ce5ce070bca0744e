"""The commands that run studies and present their results."""

import json
import sys
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from cranbench.bench import provenance, store
from cranbench.bench.cli.output import print_either, print_json, print_table, working
from cranbench.bench.report import write_report
from cranbench.bench.results import read
from cranbench.bench.runner.run import execute
from cranbench.bench.study.spec import builtin_names, load_study, locate, short_name
from cranbench.problems.errors import InputError
from cranbench.problems.writing import write_text
from cranbench.solvers.backends.interface import BROKEN
from cranbench.solvers.common.options import split_pairs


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
    limits = {"time": args.time_limit, "memory": args.memory_limit}
    overrides = {
        "trials": args.trials,
        "bound": args.bound or None,
        "solvers": args.solvers and args.solvers.split(","),
        "schemes": args.schemes and args.schemes.split(","),
        "scenario": {key: value for key, value in settings.items() if "," not in value},
        "sweep": {key: list(filter(None, value.split(","))) for key, value in settings.items() if "," in value},
        "options": split_pairs(args.option),
        "limits": {key: value for key, value in limits.items() if value is not None},
    }
    return {key: value for key, value in overrides.items() if value is not None and value != {}}


def _stamp(out: Path) -> str:
    """It changes with the store, with any file of the report, and with the code that writes those."""
    files = sorted([*out.glob(store.FILE), *out.glob("report.html"), *out.glob("figures/*"), *out.glob("tables/*")])
    states = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    code = [path for path in (provenance.ROOT / "bench").rglob("*") if path.suffix in (".py", ".html")]
    return provenance.short_hash([states, provenance.digest(code)])


def _presented(out: Path) -> dict[str, Any]:
    """The report is written again only if something has changed."""
    saved = out / ".summary.json"
    with suppress(OSError, ValueError, KeyError, TypeError):
        earlier = json.loads(saved.read_bytes())
        if earlier["stamp"] == _stamp(out):
            return earlier
    from cranbench.bench.cli.summaries import present

    shown = present(out)
    stamp = _stamp(out) if shown.pop("whole") else None
    write_text(saved, json.dumps({"format_version": 1, "stamp": stamp} | shown))
    return shown


def run(args: Namespace) -> int:
    with working("reading the study"):
        study = load_study(args.study, _overrides(args), args.part)
    out = args.out or Path("runs") / short_name(args.study)
    try:
        with working("starting the first trial") as show:

            def progress(done: int, total: int, latest: str) -> None:
                show(f"{done}/{total} {latest}")

            print(f"running {study.name} in {out}")
            ran, reused = execute(study, out, args.jobs, args.scheduler, args.retry, progress)
    except KeyboardInterrupt:
        print("interrupted; the finished trials are stored, and the same command resumes", file=sys.stderr)
        return 130
    with working("writing the report"):
        shown = _presented(out)
    page = out / "report.html"
    if args.json:
        place = {"study": study.name, "out": str(out), "report": str(page)}
        print_json(place | {"ran": ran, "reused": reused} | shown["facts"])
    else:
        print(f"{shown['text']}\n{ran} trials ran, {reused} were stored already. Report: {page}")
    return int(any(status in shown["facts"]["statuses"] for status in BROKEN))


def report(args: Namespace) -> int:
    with working("writing the report"):
        page = write_report(args.dir)
    print_either(args.json, {"report": str(page)}, f"wrote {page}")
    return 0


def export(args: Namespace) -> int:
    from cranbench.bench.report.export import export as write

    with working(f"writing {args.out}"):
        rows = write(read(args.dir), args.out, args.summary, args.rates)
    print_either(args.json, {"file": str(args.out), "rows": rows}, f"wrote {rows} rows to {args.out}")
    return 0
