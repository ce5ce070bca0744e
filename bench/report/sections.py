"""A part of a study, with the data and tables that the report shows for it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from cranbench.bench.report import statistics
from cranbench.bench.store import Results
from cranbench.problems.units import POWERS, dbm_from_watts

AXES = {
    "rrhs": "RRHs N",
    "p_rrh": "RRH power (dBm)",
    "p_center": "centre power (dBm)",
    "e_min": "energy demand (mW)",
    "noise_access": "access noise (dBm)",
    "noise_fronthaul": "fronthaul noise (dBm)",
    "side": "side (m)",
}
NOTES = {
    "summary": "WSR is the mean in bit/s/Hz, with its standard error, and counts 0 for a trial without a solution. "
    "Seconds are a geometric mean shifted by 10 ms, with an unsolved trial charged its time limit. Gap and violation "
    "are the worst. Contended counts timings taken beside other jobs. A method's means leave out the instances that "
    "it declined; compare such a method by the paired differences.",
    "paired": "WSR differences on the same instances and starts, in bit/s/Hz, with 95% bootstrap intervals.",
    "feasibility": "Draws that are proved infeasible, and the mean WSR of the others with its standard error. An "
    "undecided draw has neither a solution nor a proof, and counts as 0 among the others.",
    "exponents": "Slopes against N on log scales, with 95% bootstrap intervals. An N at which any trial hit a limit is "
    "left out. table_ii is the power of N in the paper's Table II.",
    "agreement": "Relative objective differences on identical subproblems. Two agree if both are feasible, and"
    " within twice the tolerance.",
    "shortfalls": "Per cent below the proved upper bound, with 95% bootstrap intervals of the mean.",
    "failures": "Trials that did not end solved, with the first cause of each kind.",
    "declined": "Instances that a method holds to be outside its scope. They count neither for nor against it.",
}


def column_name(key: str) -> str:
    """A swept setting's name in a table, with its unit."""
    return key if key not in POWERS else f"{key}_mw" if key == "e_min" else f"{key}_dbm"


def _shown(key: str, value: Any) -> Any:
    if key not in POWERS:
        return int(value) if isinstance(value, float) and value.is_integer() else value
    return round(1e3 * value if key == "e_min" else dbm_from_watts(value), 9)


@dataclass
class Section:
    results: Results
    part: dict[str, Any]

    @property
    def name(self) -> str:
        return self.part["name"]

    @property
    def sweep(self) -> list[str]:
        return self.part["sweep"]

    @cached_property
    def trials(self) -> pd.DataFrame:
        """Its trials, with swept powers in the units of `AXES`."""
        frame = self.results.frame[self.results.frame["part"] == self.name]
        return statistics.scored(frame.assign(**{key: [_shown(key, v) for v in frame[key]] for key in self.sweep}))

    @cached_property
    def steps(self) -> pd.DataFrame:
        """A row for each outer step of each trial."""
        names = list(dict.fromkeys(["key", "instance", "rrhs", *self.sweep, "seed", "method", "solver", "tol"]))
        places = self.trials[names].to_dict("records")
        traces = self.results.traces(self.trials["key"])
        return pd.DataFrame(
            [
                step | place | {"step": t}
                for place, trace in zip(places, traces, strict=True)
                for t, step in enumerate(trace)
            ]
        )

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        trials, sweep, measure = self.trials, self.sweep, self.part["measure"]
        tables = {"summary": statistics.summary(trials, sweep)}
        if measure == "solve":
            tables["paired"] = statistics.paired(trials, sweep)
        if measure == "solve" and trials["status"].eq("infeasible").any():
            tables["feasibility"] = statistics.feasibility(trials, sweep)
        if measure == "solve" and trials["upper_bound"].notna().any():
            tables["shortfalls"] = statistics.shortfalls(trials, sweep)
        if measure == "subproblem" and not self.steps.empty:
            tables["agreement"] = statistics.agreement(self.steps, sweep)
        if "rrhs" in sweep:
            tables["exponents"] = statistics.exponents(trials, sweep)
        tables["failures"] = statistics.failures(trials)
        tables["declined"] = statistics.failures(trials, declined=True)
        named = {key: column_name(key) for key in sweep}
        return {
            name: table.dropna(axis=1, how="all").rename(columns=named) for name, table in tables.items() if len(table)
        }


def sections(results: Results) -> list[Section]:
    """The parts that have a finished trial."""
    every = [Section(results, part) for part in results.description["parts"]]
    return [section for section in every if len(section.trials)]
