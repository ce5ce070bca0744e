"""A part of a study, with the data and tables that the report shows for it."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cranbench.bench.report import axes, best, ergodic, ranking, tables
from cranbench.bench.report.comparison import CELL, KEYS, Comparison
from cranbench.bench.report.digits import listed
from cranbench.bench.report.quantities import Quantities, Quantity
from cranbench.bench.report.standings import standings
from cranbench.bench.results import Results
from cranbench.bench.store import AVERAGED, DRAWS_EACH
from cranbench.problems.criteria import CRITERIA, DEFAULT
from cranbench.problems.errors import InputError, match_name

BY_CRITERION = ("wsr_p5", "wsr_p50", "feasible_wsr", "feasible_wsr_error")
"""Columns that hold the utility, and are named for it where that is not the WSR."""
LISTS = ("instances", "records", "failures", "declined", "ergodic")
"""The tables that compare nothing."""
TIMED = ("summary", "ranking", "exponents", "best")
OF_THE_CONTEST = ("paired", "best")
"""The tables that show what the methods are ranked by."""
OF_THE_UTILITY = ("summary", "percentiles", "feasibility")
MOST_TRACED = 10_000
"""About the most trials of a part whose steps are read, unless it is about subproblems."""
AVERAGE_BUDGET = (
    "The power budgets hold on average over each set-up, and a trial has whole set-ups. The built-in schemes keep the"
    " budgets in every draw all the same. A method that takes batches has their time shared equally among the draws."
)
LOOSE_BOUND = "The bound lets each draw spend the budget of its whole set-up, so it is loose."
AIR_WSR = "These subproblems switch no link off yet, so the WSR is that over the air, before the fronthaul limits it."


def _criteria(rows: pd.DataFrame) -> pd.Series:
    """Of trials, or of rows of a plan."""
    return rows.reindex(columns=["criterion"])["criterion"].astype(object).fillna(DEFAULT.name)


@dataclass
class Section:
    """With labels `picked` from the section `unpicked`, it is as if only those methods had run.

    A part whose criteria have unlike units has a section for each `criterion`, so that nothing pools them.
    """

    results: Results
    part: dict[str, Any]
    criterion: str | None = None
    picked: list[str] | None = None
    unpicked: "Section | None" = None

    def of_methods(self, labels: list[str] | None) -> "Section":
        if labels is None:
            return self
        known = self.methods.index
        picked = [label if label in known else match_name(label, known, "method") for label in labels]
        section = Section(self.results, self.part, self.criterion, picked, self)
        if section.finished.empty:
            raise InputError(f"no trial of {listed(picked)} has finished in the part '{self.name}'")
        return section

    @property
    def name(self) -> str:
        return f"{self.part['name']} ({self.criterion})" if self.criterion else self.part["name"]

    @property
    def measure(self) -> str:
        return self.part["measure"]

    def _own(self, rows: pd.DataFrame) -> pd.DataFrame:
        if len(self.results.description["parts"]) > 1:
            rows = rows[rows["part"] == self.part["name"]]
        if self.criterion:
            rows = rows[_criteria(rows) == self.criterion]
        return rows if self.picked is None else rows[rows["method"].isin(self.picked)]

    @cached_property
    def finished(self) -> pd.DataFrame:
        return self._own(self.results.frame)

    @cached_property
    def comparison(self) -> Comparison:
        plan = self._own(self.results.plan)
        trials = self.finished.assign(plan_row=self.results.plan_rows[self.finished.index])
        for name in self.results.metrics:
            trials[name] = trials[name].where(np.isfinite(trials[name]))
        along = axes.along(self.part, plan)
        if self.criterion:
            along = along.drop(columns="criterion", errors="ignore")
        return Comparison.of(trials, plan, along, bool(self.part["preset"]), self.ranked)

    @property
    def trials(self) -> pd.DataFrame:
        return self.comparison.trials

    @property
    def distinct_trials(self) -> pd.DataFrame:
        """With that of a method which lacks a swept option only once."""
        if self.results.trials is self.results.frame:
            return self.trials
        return self.trials[self.trials.index.isin(self.results.trials.index)]

    @property
    def size(self) -> str | None:
        """The axis along which the networks grow."""
        points = self.comparison.points
        return next((name for name in axes.SIZES if name in points and points[name].nunique() > 1), None)

    @cached_property
    def members(self) -> list[dict[str, Any]]:
        """Its instances of the suite, with their records as they stood when it ran."""
        return [ranking.upgraded(member) for member in self.part.get("suite", [])]

    @property
    def suite_version(self) -> int | None:
        return self.part["suite_version"] if self.members else None

    @property
    def ranked(self) -> bool:
        """Whether it holds whole solves of the suite. With a sweep or `rank_by`, it is shown like any files."""
        return bool(self.members) and self.measure == "solve" and not (self.part["sweep"] or self.part.get("rank_by"))

    @property
    def only_selects(self) -> bool:
        """Whether its trials end at a selection step, where next to nothing is delivered."""
        return self.measure == "subproblem" and not self.part.get("finishing", 1)

    @property
    def swept_options(self) -> list[str]:
        """Their axes, and that of the tolerance."""
        return list(self.part.get("swept_options", []))

    def is_logarithmic(self, axis: str) -> bool:
        """Whether it is an option whose values are positive and span more than a factor of ten."""
        values = self.comparison.points[axis]
        if axis not in self.swept_options or values.dtype.kind not in "if":
            return False
        return bool(0 < 10 * values.min() < values.max())

    @cached_property
    def shipped(self) -> dict[str, str]:
        """The label and plain name of each method that did not run, but whose rates come with the suite."""
        if not self.ranked:
            return {}
        plan = self.results.plan[self.results.plan["part"] == self.name]
        others = ranking.shipped(self.members, dict(zip(plan["method"], plan["plain_method"], strict=True)))
        return {label: name for label, name in others.items() if self.picked is None or label in self.picked}

    @cached_property
    def methods(self) -> pd.DataFrame:
        """The `plain_` names of all that it shows, by label. They are in the order of those names."""
        others = [{"method": label, "plain_method": name, "plain_scheme": name} for label, name in self.shipped.items()]
        every = pd.DataFrame([*self.comparison.methods.to_dict("records"), *others]).fillna({"plain_solver": ""})
        return every.sort_values("plain_method", kind="stable").set_index("method")

    @cached_property
    def criteria(self) -> set[str]:
        return set(_criteria(self._own(self.results.plan))) | {member["criterion"] for member in self.members}

    @cached_property
    def quantities(self) -> Quantities:
        rank_by = self.part.get("rank_by")
        return Quantities(self.criteria, self.trials, self.results.metrics, rank_by, f"the part '{self.name}'")

    @property
    def utility(self) -> Quantity:
        return self.quantities.utility

    @property
    def contest(self) -> Quantity:
        return self.quantities.contest

    def quantity_of(self, table: str) -> Quantity:
        return self.contest if table in OF_THE_CONTEST else self.utility

    @property
    def further(self) -> list[Quantity]:
        """Those that have a column in its summary, and a figure."""
        return self.quantities.further if self.measure == "solve" else []

    @cached_property
    def estimated(self) -> bool:
        """Whether some designs are scored on other channels than they were made for."""
        return "outage" in self.trials and bool(self.trials["outage"].notna().any())

    @cached_property
    def rivals(self) -> list[int]:
        """The entries whose times compare. A feasibility backend, or one with its own ρ, gets other subproblems."""
        methods, trials = self.comparison.methods, self.trials
        if self.measure != "subproblem":
            return list(methods.index)
        kinds = methods["options"].map(lambda text: str(json.loads(text).get("parameters")))
        rated = trials.loc[trials["gap"].notna(), "entry"].unique()
        unrated = trials.loc[trials["solved"], "entry"].unique() if len(rated) else []
        kinds = kinds.drop([entry for entry in unrated if entry not in rated])
        # The usual subproblem is that of most methods, or else that of the one with the fewest options.
        lengths = methods["plain_solver"].str.len().groupby(kinds)
        usual = pd.DataFrame({"others": -lengths.size(), "length": lengths.min()}).sort_values(["others", "length"])
        return list(kinds.index[kinds == usual.index[0]])

    @property
    def order(self) -> str:
        """How the methods are ranked, where that needs saying."""
        if self.measure != "solve" or self.contest.failure_is_zero:
            return ""
        outages = ", of which an outage is none" if self.estimated else ""
        then = f"and then by the {self.contest.best} mean {self.contest.words} on the instances that all of them answer"
        return f"Methods rank by their share of feasible answers{outages}, {then}."

    @property
    def caveat(self) -> str:
        comparison = self.comparison
        plan = self._own(self.results.plan)
        if self.measure == "solve" and AVERAGED in plan and plan[AVERAGED].eq(True).any():
            return f"{AVERAGE_BUDGET} {LOOSE_BOUND}" if self.quantities.bounded else AVERAGE_BUDGET
        if comparison.batched:
            names = comparison.in_order(comparison.labels[comparison.batched].tolist())
            solved = f"{', '.join(names)} solved up to {self.trials['batch'].max():,} draws in a call"
            return f"{solved}. Each such batch's time is shared equally among its draws, and its memory is the batch's."
        if self.measure != "subproblem":
            return ""
        sentences = []
        if others := comparison.in_order(comparison.labels.drop(self.rivals).tolist()):
            sentences.append(f"Not compared, since the subproblems differ: {', '.join(others)}.")
        if self.only_selects:
            sentences.append(AIR_WSR)
        return " ".join(sentences)

    def note(self, rows: pd.DataFrame | None, timed: bool = False) -> str:
        """What a reader must know of a table or figure over `rows`: what is missing, and whether times compare."""
        sentences = [self.results.unfinished]
        if rows is not None:
            sentences += self.comparison.coverage(rows)
        if timed and len(self.comparison.processors) > 1:
            sentences.append(f"The times are from different processors: {listed(self.comparison.processors)}.")
        return " ".join(filter(None, sentences))

    @cached_property
    def notes(self) -> dict[str, str]:
        """For each table that compares methods."""
        comparison, notes = self.comparison, {}
        for name in [each for each in self._tables if each not in LISTS]:
            if name in ("ranking", "agreement"):
                # Each of their rows says what it is over.
                rows = None
            elif name == "paired":
                rows = comparison.having(self.contest.column, pooled=True)
            elif name == "shortfalls":
                rows = comparison.having("merit", pooled=True)
            elif name == "percentiles":
                rows = comparison.having("delivered")
            else:
                rows = comparison.rows
            notes[name] = self.note(rows, name in TIMED)
        if self.ranked and self.comparison.coverage(comparison.having("delivered", pooled=True)):
            own = "Each method's means are over the instances that it attempts; the ranking compares them."
            notes["summary"] = f"{self.note(None, timed=True)} {own}".strip()
        return notes

    @cached_property
    def distributions(self) -> list[tables.Distribution]:
        if self.measure != "solve":
            return []
        return list(tables.distributions(self.comparison, self.results, self.ergodic))

    @cached_property
    def has_setups(self) -> bool:
        """Whether it holds whole solves of some set-ups with several draws."""
        plan = self._own(self.results.plan)
        return self.measure == "solve" and DRAWS_EACH in plan and bool(plan[DRAWS_EACH].gt(1).any())

    @cached_property
    def ergodic(self) -> pd.DataFrame:
        """The mean rates over the seeds, with a row for each point, entry, set-up and IU that is compared."""
        keys = [*CELL, "unit", "instance", "setup", "iu", "group"]
        if not self.has_setups:
            return pd.DataFrame(columns=[*keys, *ergodic.RATES, "weight"])
        rows = self.comparison.rows
        table = ergodic.by_setup(self.results, rows[["seed", "setup"]])
        table = table.join(rows[[*CELL, "unit"]]).join(self.results.plan["instance"], on="plan_row")
        return table.groupby(keys)[[*ergodic.RATES, "weight"]].mean().reset_index()

    @cached_property
    def suite_scores(self) -> pd.DataFrame:
        """With the declined trials, which have no rate."""
        trials = self.trials
        trials = trials[trials.index.isin(self.comparison.rows.index) | ~trials["outcome"]]
        return ranking.scores(trials, self.results.traces(trials), self.members, self.shipped)

    @cached_property
    def with_steps(self) -> pd.DataFrame:
        """The compared trials, but for those of batches, which record no steps."""
        rows = self.comparison.rows
        return rows[rows["batch"].isna()] if "batch" in rows else rows

    @cached_property
    def traced(self) -> pd.DataFrame:
        """The trials behind the curves over steps or time: all, or of very many those of evenly spaced units."""
        trials = self.with_steps
        if self.measure == "subproblem" or len(trials) <= MOST_TRACED:
            return trials
        name = "seed" if self.part["preset"] else "instance"
        chosen = sorted(trials[name].unique())[:: math.ceil(len(trials) / MOST_TRACED)]
        return trials[trials[name].isin(chosen)]

    @cached_property
    def steps(self) -> pd.DataFrame:
        """A row for each outer step of those, indexed by its trial."""
        steps = self.results.steps(self.traced)
        return steps.assign(**self.traced.loc[steps.index, [*KEYS, "tol"]])

    def _further_columns(self) -> dict[str, pd.Series]:
        """Of the summary: the means of the `further` quantities, and the standings where those decide."""
        columns: dict[str, pd.Series] = {}
        for quantity in self.further:
            units = self.comparison.values(quantity.column).groupby(CELL)
            columns |= {quantity.column: units.mean(), f"{quantity.column}_error": units.sem()}
        if len(bounded := self.ergodic.dropna(subset="hardening_rate")):
            weighted = bounded["hardening_rate"] * bounded["weight"]
            units = weighted.groupby([bounded[key] for key in (*CELL, "unit")]).sum().groupby(CELL)
            columns |= {"hardening_wsr": units.mean(), "hardening_wsr_error": units.sem()}
        if self.measure == "solve" and not self.contest.failure_is_zero:
            columns |= dict(standings(self.comparison, self.contest).items())
        return columns

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        comparison, trials, whole = self.comparison, self.trials, self.measure == "solve"
        found = {"summary": tables.summary(comparison, self.measure == "subproblem", self._further_columns())}
        if self.ranked:
            found["ranking"] = ranking.ranking(self.suite_scores, self.members)
            found["records"] = ranking.records(trials, self.members)
            found["instances"] = self.suite_scores
        elif whole:
            found["paired"] = tables.paired(comparison, self.contest)
            found["percentiles"] = tables.percentiles(comparison, self.distributions)
        if len(self.ergodic):
            found["ergodic"] = comparison.named(self.ergodic.drop(columns=["unit", "weight"]).set_index(CELL))
        if whole and trials["status"].isin(["infeasible"]).any():
            found["feasibility"] = tables.feasibility(comparison)
        if whole and self.estimated:
            found["outages"] = tables.outages(comparison)
        if whole and self.quantities.bounded:
            found["shortfalls"] = tables.shortfalls(comparison, self.quantities.rule)
        if self.measure == "subproblem" and not self.steps.empty:
            found["agreement"] = tables.agreement(comparison, self.steps[self.steps["entry"].isin(self.rivals)])
        if options := [name for name in self.swept_options if name != "tol"]:
            found["best"] = best.best_values(comparison, options, self.contest if whole else None)
        if self.size:
            found["exponents"] = tables.exponents(comparison, self.size)
        found["failures"] = tables.failures(self.distinct_trials)
        if not self.ranked:
            found["declined"] = tables.failures(self.distinct_trials, declined=True)
        return {name: table for name, table in found.items() if len(table)}

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """As they are exported: without empty columns, and with their notes."""
        named = {}
        if not self.quantities.is_wsr:
            named = {name: name.replace("wsr", "utility") for name in BY_CRITERION}
        found = {}
        for name, table in self._tables.items():
            if name != "ranking":
                table = table.dropna(axis=1, how="all")
            if self.suite_version:
                # Released programs may count columns, so those that came later stay behind it.
                table = table.copy()
                place = list(table).index("planned") if "planned" in table else table.shape[1]
                table.insert(place, "suite_version", self.suite_version)
            if name in OF_THE_CONTEST and self.contest != self.utility:
                table = table.assign(ranked_by=f"{self.contest.best} {self.contest.label}")
            elif name in OF_THE_CONTEST + OF_THE_UTILITY and self.utility.unit != DEFAULT.unit:
                table = table.assign(utility_unit=self.utility.unit)
            if self.notes.get(name):
                table = table.assign(note=self.notes[name])
            found[name] = table.rename(columns=named)
        return found


def _of_part(results: Results, part: dict[str, Any]) -> list[Section]:
    """Those that have a finished trial."""
    found = [Section(results, part)]
    criteria = found[0].criteria
    if len({CRITERIA[name].unit for name in criteria}) > 1:
        found = [Section(results, part, name) for name in CRITERIA if name in criteria]
    return [section for section in found if len(section.finished)]


def sections(results: Results, only: Iterable[str] = ()) -> list[Section]:
    """The parts that have a finished trial, or `only` those that are named."""
    parts = {part["name"]: _of_part(results, part) for part in results.description["parts"]}
    every = [section for own in parts.values() for section in own]
    known = {section.name: [section] for section in every} | parts
    named = []
    for given in only:
        name = given if given in known else match_name(given, known, "part")
        if not known[name]:
            raise InputError(f"no trial of the part '{name}' has finished")
        named += known[name]
    return named or every
