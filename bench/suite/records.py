"""Improve the suite's records, in a clone. A record only rises and a bound only falls.

python -m cranbench.bench.suite.records [NAME ...] [--seconds S] [--seed K]    long runs of every method
python -m cranbench.bench.suite.records --run runs/suite                       the records and rates of a run
python -m cranbench.bench.suite.records NAME --add ORIGIN [--core]             draw an instance for the newest version
"""

import argparse
import json
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from cranbench.bench.results import load_results
from cranbench.bench.suite import catalogue, origins
from cranbench.bench.suite.catalogue import Member
from cranbench.bench.suite.closed_forms import closed_form
from cranbench.problems.audit import audit
from cranbench.problems.criteria import DEFAULT
from cranbench.problems.errors import InputError
from cranbench.problems.files import save_instance
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.keys import SINGLE_VERSION
from cranbench.problems.locking import file_lock
from cranbench.problems.solution_files import load_solution
from cranbench.problems.writing import replacing, write_text
from cranbench.solvers.bounds.upper import bound
from cranbench.solvers.results import Result
from cranbench.solvers.schemes.registry import schemes
from cranbench.solvers.solve import solve

TIGHT = 1e-6
SEEDS_OF_FAST = 20
FINISHERS = ("search:effort=0.5", "joint:selection_steps=0:polish=true")
"""Run from the best solution. The first moves its clusters, the second only its beams."""


def _runs(instance: Instance, seconds: float, seed: int) -> Iterator[tuple[str, dict[str, Any]]]:
    """Half of the time goes to `search`. The others end by themselves, and are only capped."""
    for each in range(SEEDS_OF_FAST * seed, SEEDS_OF_FAST * (seed + 1)):
        yield "fast", {"seed": each}
    for name in ("rzf", "greedy-zf", "wmmse", "fp"):
        yield name, {"tol": TIGHT / 100, "time_limit": seconds / 10}
    for name in ("sparse-wmmse", "joint:polish=true", "single-rrh:polish=true", "separate:polish=true"):
        yield name, {"seed": seed, "time_limit": seconds / 10}
    for name in ("bisection", "sdr"):
        if instance.criterion in schemes()[name].covers:  # type: ignore[attr-defined]
            yield name, {"seed": seed, "tol": TIGHT, "time_limit": seconds / 2}
    yield "search:effort=inf", {"seed": seed, "time_limit": seconds / 2}
    for gap in (0.009, 0.001, catalogue.EXACT / 2):
        yield f"brb:gap={gap}", {"seed": seed, "time_limit": seconds / 3}


def _save(member: Member, **changes: Any) -> Member:
    """Other processes may be at work on other instances."""
    with file_lock(catalogue.DATA / ".lock", 60):
        every = {each.name: each for each in catalogue.members()}
        every[member.name] = replace(every.get(member.name, member), **changes)
        rows = ",\n".join(json.dumps(asdict(each)) for each in every.values())
        head = f'"format_version": {catalogue.FORMAT_VERSION}, "version": {catalogue.VERSION}'
        write_text(catalogue.DATA / "index.json", f'{{{head}, "instances": [\n{rows}\n]}}\n')
    return every[member.name]


def offer(member: Member, instance: Instance, solution: Solution, found_by: str) -> Member:
    scored = audit(instance, solution)
    if not (scored.feasible and scored.utility > member.best_known_utility * (1 + catalogue.MARGIN / 10)):
        return member
    arrays: dict[str, Any] = {"V": solution.V, "U": solution.U, "rates": scored.rates, "format_version": SINGLE_VERSION}
    with replacing(member.best_file) as scratch:
        np.savez_compressed(scratch, **{key: value for key, value in arrays.items() if value is not None})
    return _save(member, best_known_utility=scored.utility, found_by=found_by)


def _take(member: Member, instance: Instance, result: Result, found_by: str) -> Member:
    if result.upper_bound is not None and result.upper_bound < member.upper_bound:
        member = _save(member, upper_bound=result.upper_bound, bound_argument=result.bound_argument)
    return member if result.solution is None else offer(member, instance, result.solution, found_by)


def add(name: str, origin: str, core: bool) -> Member:
    """A new instance, with the answer of `search` as its first record. `name` is its family and a number."""
    if name in {each.name for each in catalogue.members()}:
        raise InputError(f"the suite has '{name}' already, and an instance never changes")
    instance = origins.draw(origin)
    first = solve(instance, scheme="search")
    if first.solution is None or not first.utility:
        raise InputError(f"'{origin}' would have no record: search ends as {first.status}")
    proved = bound(instance)
    member = Member(
        name=name,
        family=name.rpartition("-")[0],
        since=catalogue.VERSION,
        core=core,
        rrhs=instance.n_rrhs,
        ius=instance.n_ius,
        origin=origin,
        fingerprint=instance.fingerprint(),
        criterion=instance.criterion,
        best_known_utility=0.0,
        found_by="",
        upper_bound=proved.value,
        bound_argument=proved.argument,
        closed_form=None,
        closed_form_by=None,
        rates={},
    )
    save_instance(member.file, instance)
    return offer(member, instance, first.solution, "search")


def _take_closed_form(member: Member, instance: Instance) -> Member:
    known = closed_form(member.family, instance)
    if known is None:
        return member
    formula, solution = known
    member = _save(member, closed_form=audit(instance, solution).utility, closed_form_by=formula)
    return offer(member, instance, solution, formula)


def improve(member: Member, seconds: float, seed: int) -> Member:
    instance = member.instance()
    member = _take_closed_form(member, instance)
    proved = bound(instance)
    if proved.value < member.upper_bound:
        member = _save(member, upper_bound=proved.value, bound_argument=proved.argument)
    for scheme, settings in _runs(instance, seconds, seed):
        try:
            result = solve(instance, "newton" if instance.n_rrhs <= 200 else None, scheme=scheme, **settings)
        except InputError:
            # Too large for brb.
            continue
        member = _take(member, instance, result, result.scheme.split(":")[0])
    for scheme in FINISHERS:
        limits: dict[str, Any] = {"tol": TIGHT, "time_limit": seconds / 5, "seed": seed}
        result = solve(instance, "newton", scheme=scheme, start=member.best(instance), **limits)
        names = [*member.found_by.split(", then "), scheme.split(":")[0]]
        member = _take(member, instance, result, ", then ".join(dict.fromkeys(names)))
    return member


def take_in(folder: Path) -> None:
    """The records that a run of the suite has saved, and the rates of the built-in schemes at their defaults."""
    built_in: dict[str, Any] = schemes()
    for name, rows in load_results(folder).groupby("instance", sort=False):
        (member,) = catalogue.members([name])
        feature = "sum" if member.criterion == DEFAULT.name else member.criterion
        entrants = [name for name, scheme in built_in.items() if feature in scheme.covers]
        own = rows[(rows["seed"] == 0) & rows["method"].isin(entrants)]
        rates = own["utility"].fillna(0.0).round(6).astype(object).where(own["status"] != "declined", None)
        member = _save(member, rates=member.rates | dict(zip(own["method"], rates, strict=True)))
        for row in rows.itertuples():
            for path in folder.glob(f"records/*.{row.key[:8]}.npz"):
                instance = member.instance()
                member = offer(member, instance, load_solution(path, instance), row.method)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=["all"])
    parser.add_argument("--seconds", type=float, default=60.0)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--run", type=Path)
    parser.add_argument("--add", metavar="ORIGIN")
    parser.add_argument("--core", action="store_true")
    args = parser.parse_args()
    if args.add:
        if len(args.names) != 1 or "-" not in args.names[0]:
            parser.error("--add takes one name, such as links-6")
        add(args.names[0], args.add, args.core)
    if args.run:
        take_in(args.run)
        return
    for member in catalogue.members(args.names):
        better = improve(member, args.seconds, args.seed)
        change = f"{member.best_known_utility:.4f} to {better.best_known_utility:.4f} by {better.found_by}"
        print(f"{member.name}: {change}; bound {better.upper_bound:.4f}", flush=True)


if __name__ == "__main__":
    main()
