"""The figures of a report by name, and which of them a part gets."""

from collections.abc import Callable

from cranbench.bench.report import curves, outcomes, tuning
from cranbench.bench.report.plots import Plot
from cranbench.bench.report.sections import Section
from cranbench.problems.criteria import DEFAULT

PLOTS: dict[str, Callable[[Section], Plot]] = {
    "scaling": outcomes.scaling,
    "wsr": outcomes.wsr,
    "cdf": outcomes.cdf,
    "feasible": outcomes.feasible,
    "outage": outcomes.outage,
    "harvested": outcomes.harvested,
    "learning": curves.learning,
    "inner": curves.inner,
    "outer": curves.outer,
    "gaps": curves.gaps,
    "anytime": curves.anytime,
    "bounds": curves.bounds,
    "profile": outcomes.profile,
    "ranking": outcomes.ranking,
    "error": curves.error,
    "precision": tuning.precision,
    "tuning": tuning.tuning,
    "utility": outcomes.utility,
}
USUAL = {
    "solve": ["wsr", "utility", "cdf", "feasible", "outage", "anytime", "bounds"],
    "energy": ["harvested"],
    "subproblem": ["error", "inner", "gaps"],
    "feasibility": ["learning"],
}


def plot(section: Section, name: str) -> Plot:
    """Any other name is that of the power or of a metric."""
    return PLOTS[name](section) if name in PLOTS else outcomes.other(section, name)


def caption(section: Section, name: str) -> str:
    return section.utility.worded(PLOTS.get(name, outcomes.other).__doc__ or "")


def chosen(section: Section) -> list[str]:
    """The figures that the study names, or those that suit the part."""
    if section.part["figures"] is not None:
        return section.part["figures"]
    if section.ranked:
        return ["ranking"]
    batched = section.comparison.batched
    wanted = {
        "cdf": any(each.instances > 1 for each in section.distributions),
        "feasible": "feasibility" in section.tables,
        "outage": section.estimated and section.trials["outage"].any(),
        "gaps": section.part["steps"] > 1,
        # A batch has no steps, and its draws have no times of their own.
        "anytime": not (batched or section.estimated),
        "profile": not batched,
        "tuning": any(name != "tol" for name in section.swept_options),
    }
    # The name `wsr` is for the criteria that are rates.
    wanted["wsr"] = section.utility.unit == DEFAULT.unit
    wanted["utility"] = not wanted["wsr"]
    others = [name for name, each in section.quantities.others.items() if each in section.further]
    names = ["scaling", "precision", "tuning", *USUAL[section.measure], *others, "profile"]
    return [name for name in names if wanted.get(name, True)]
