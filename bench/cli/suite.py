"""The command that lists the suite and copies it out."""

from argparse import Namespace
from typing import Any

from cranbench.bench.cli.output import print_json, print_table
from cranbench.bench.suite import catalogue
from cranbench.problems import files, solution_files
from cranbench.problems.errors import InputError

COLUMNS = [
    ("name", "instance", ""),
    ("rrhs", "RRHs", ""),
    ("ius", "IUs", ""),
    ("criterion", "criterion", ""),
    ("best_known_utility", "best known", ".3f"),
    ("upper_bound", "upper bound", ".3f"),
    ("gap", "gap", ".2%"),
    ("closed_form", "closed form", ".3f"),
    ("record_kind", "record", ""),
    ("found_by", "found by", ""),
]
KINDS = (
    f"An `exact` record is proved within {catalogue.EXACT:.2%} of the optimum, and a `proved` one within"
    f" {catalogue.PROVED:.0%}. A `closed form` is what a formula\ndelivers, and a `local best` is the best that was"
    " found; those two may be far from the optimum."
)


def suite(args: Namespace) -> int:
    version = catalogue.VERSION if args.suite_version is None else args.suite_version
    members = catalogue.members(args.names or ["all"], version)
    if args.format and not args.out:
        raise InputError("--format goes with --out")
    suffix = args.format or "npz"
    if args.out:
        for member in members:
            instance = member.instance()
            files.save_instance(args.out / f"{member.name}.{suffix}", instance)
            solution_files.save_solution(args.out / f"{member.name}.best.{suffix}", member.best(instance), instance)
    rows: list[dict[str, Any]] = [each.to_dict() | {"suite_version": version} for each in members]
    if args.json:
        print_json(rows)
    elif args.out:
        print(f"wrote {len(rows)} instances of version {version} and their best solutions to {args.out}")
    else:
        study = catalogue.study_name(version)
        starred = [row | {"name": f"{row['name']} *"} if row["core"] else row for row in rows]
        print_table(starred, COLUMNS)
        print(f"\nSuite version {version}. Rates in bit/s/Hz. `cranbench run {study}` runs those with a *.")
        print(KINDS)
    return 0
