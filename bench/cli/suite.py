"""The command that lists the suite and copies it out."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

from cranbench.bench.cli.output import print_json, print_table
from cranbench.bench.suite import catalogue
from cranbench.problems import files
from cranbench.problems.errors import InputError


def suite(args: Namespace) -> int:
    members = catalogue.members(args.names or ["all"])
    if args.format and not args.out:
        raise InputError("--format goes with --out")
    for member in members if args.out else []:
        instance, suffix = member.instance(), args.format or "npz"
        files.save_instance(args.out / f"{member.name}.{suffix}", instance)
        files.save_solution(args.out / f"{member.name}.best.{suffix}", member.best(instance), instance)
    rows: list[dict[str, Any]] = [
        asdict(each) | {"gap": 1 - each.best_known_wsr / each.upper_bound, "suite_version": catalogue.VERSION}
        for each in members
    ]
    if args.json:
        print_json(rows)
    elif args.out:
        print(f"wrote {len(rows)} instances of version {catalogue.VERSION} and their best solutions to {args.out}")
    else:
        columns = [
            ("name", "instance", ""),
            ("rrhs", "RRHs", ""),
            ("ius", "IUs", ""),
            ("best_known_wsr", "best known", ".3f"),
        ]
        columns += [("upper_bound", "upper bound", ".3f"), ("gap", "gap", ".1%"), ("found_by", "found by", "")]
        print_table([row | {"name": row["name"] + " *" * row["core"]} for row in rows], columns)
        print(f"\nSuite version {catalogue.VERSION}. Rates in bit/s/Hz. `cranbench run suite` runs those with a *.")
    return 0
