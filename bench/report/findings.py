"""What a study found, in sentences."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cranbench.bench.report import axes, ranking, statistics, tables
from cranbench.bench.report.axes import SIZES
from cranbench.bench.report.comparison import KEYS, common, proved_infeasible
from cranbench.bench.report.digits import counted, listed, significant, with_error
from cranbench.bench.report.quantities import Quantity
from cranbench.bench.report.sections import Section
from cranbench.bench.report.standings import with_answers
from cranbench.bench.results import Results
from cranbench.bench.runner.metrics import FAULT

FIRST_ORDER = ("alg1", "alg1-accel")
FAULTS = {
    "time_limit": "hit the time limit",
    "timeout": "hit the time limit",
    "out_of_memory": "ran out of memory",
    "refused": "too large",
    "skipped": "skipped after a limit",
    "iteration_limit": "hit the iteration limit",
    "violated": "broke a constraint",
    "no_feasible_point": "found no feasible point",
    "infeasible": "had no solution",
    "unavailable": "lacked an engine or licence",
}


def _significance(chance: float) -> str:
    if np.isnan(chance):
        return "one instance cannot tell whether that is chance"
    figure = "p < 0.001" if chance < 0.001 else f"p = {significant(chance, 2)}"
    return f"that is {'' if chance < statistics.LEVEL else 'not '}significant (paired t-test, {figure})"


def _instances(section: Section, wide: pd.DataFrame) -> str:
    """How many there are in a table of `Comparison.side_by_side`."""
    units = wide.index.get_level_values("unit").nunique()
    points = wide.index.get_level_values("point").nunique()
    return counted(units, section.comparison.noun) + (f" at {points} settings" if len(wide) > units else "")


def agreement(section: Section) -> Iterator[str]:
    table = section.tables.get("agreement")
    if table is None:
        return
    table = table[table["subproblems"] > 0]
    if table.empty:
        return
    peer = table["against"].iloc[0]
    first = section.methods["plain_solver"].str.split(":").str[0].isin(FIRST_ORDER)[table["method"]]
    off = table[table["agree"] < table["subproblems"]]
    good = table.drop(off.index)
    if len(good):
        orders = first.any() and not first[off["method"]].any()
        within = f"{significant(good['worst_gap'].max(), 1)} of {peer}'s optimum"
        yield (
            f"{'First and second order agree' if orders else 'The optima agree'}: {listed(good['method'])} came within"
            f" {within} on all {counted(good['subproblems'].max(), 'subproblem')} that they shared."
        )
    for row in off.itertuples():
        yield (
            f"{'First and second order disagree' if first[row.method] else 'The optima disagree'}: {row.method} missed"
            f" {peer}'s optimum, or broke a constraint, on {row.subproblems - row.agree} of"
            f" {counted(row.subproblems, 'subproblem')}."
        )


def _fastest(log_times: pd.DataFrame, claim: str, cases: str, batched: bool = False) -> str:
    """`log_times` has a row for each unit, and a column for each of at least two methods."""
    means = statistics.as_seconds(log_times.mean()).clip(lower=1e-9).sort_values(kind="stable")
    first, second, last = means.index[[0, 1, -1]]
    leads = [f"{significant(means[each] / means[first], 2)} times as fast as {each}" for each in {second: 0, last: 0}]
    # The draws of a batch share one measurement.
    measured = log_times[[first, second]].drop_duplicates() if batched else log_times
    clear = statistics.chance(measured[second] - measured[first]) < statistics.LEVEL
    doubt = "" if clear else f" Its lead over {second} may be chance."
    return f"{first} {claim}: {listed(leads)}, {cases}.{doubt}"


def _distance(quantity: Quantity, value: float, other: float) -> str:
    amount = f"{significant(abs(value - other), 2)} {quantity.difference_unit}".strip()
    return f"{amount} {'above' if value > other else 'below'}"


def _price_of_speed(section: Section, times: pd.DataFrame, fastest: str) -> str:
    """What the `fastest` method on those `times` gives up there, and leaves unsolved elsewhere."""
    comparison, price = section.comparison, ""
    if section.measure == "solve":
        entries = comparison.methods.index[comparison.labels.isin(times.columns)]
        contest = section.contest
        rows = comparison.rows[[*KEYS, contest.column]]
        values = comparison.side_by_side(contest.column, rows[rows["entry"].isin(entries)])
        means = values.reindex(times.index).groupby("unit").mean().mean().reindex(times.columns)
        own, best = means[fastest], contest.sign * (contest.sign * means).max()
        if contest.failure_is_zero:
            price = f" It gets {own / best:.0%} of the highest mean {contest.words} there." if own < 0.99 * best else ""
        elif pd.notna(own) and not contest.level(own, best, 0.01):
            price = f" It is {_distance(contest, own, best)} the {contest.best} mean {contest.words} there."
    rows = comparison.rows[["method", "solved", "charged"]]
    if unsolved := int((rows["method"].eq(fastest) & ~rows["solved"] & rows["charged"].notna()).sum()):
        price += f" It left {counted(unsolved, 'other trial')} unsolved."
    return price


def speed(section: Section) -> Iterator[str]:
    comparison = section.comparison
    if not comparison.times_compare:
        return
    rows = comparison.rows[[*KEYS, "solved", "log_time"]]
    times = comparison.side_by_side("log_time", rows[rows["solved"] & rows["entry"].isin(section.rivals)])
    if times.shape[1] < 2:
        return
    place = ""
    if section.size:
        sizes = comparison.points.loc[times.index.get_level_values("point"), section.size].to_numpy()
        times = times[sizes == sizes.max()]
        place = f" at {SIZES[section.size]} = {sizes.max()}"
    who = "all" if times.shape[1] == len(comparison.methods) else listed(comparison.in_order(times.columns))
    cases = f"on the {_instances(section, times)}{place} that {who} solved"
    if comparison.batched:
        cases += ", with each batch's time shared among its draws"
    units = times.groupby("unit").mean()
    sentence = _fastest(units, "is fastest", cases, bool(comparison.batched))
    yield sentence + _price_of_speed(section, times, units.mean().idxmin())


def _best_mean(values: pd.DataFrame, quantity: Quantity, unit: str, cases: str, among: str = "") -> Iterator[str]:
    """`values` has a row for each independent unit, and a column for each method. `unit` follows a number as it is."""
    means = values.mean().sort_values(ascending=quantity.lower_is_better, kind="stable")
    if values.empty or (quantity.failure_is_zero and not means.iloc[0] > 0):
        return
    top = means.index[quantity.level(means, means.iloc[0])]
    best = with_error(means.iloc[0], values[top[0]].sem()).split(" ±")[0] + unit
    if len(top) == len(means):
        yield f"{listed(top)} {'has a' if len(top) == 1 else 'have the same'} mean {quantity.words} of {best} {cases}."
        return
    second = means.index[len(top)]
    if not quantity.failure_is_zero:
        lead = _distance(quantity, means.iloc[0], means[second])
    elif means[second]:
        lead = f"{significant(100 * (means.iloc[0] / means[second] - 1), 2)}% above"
    else:
        lead = "against 0 for"
    yield (
        f"{listed(top)} {'has' if len(top) == 1 else 'have'} the {quantity.best} mean {quantity.words}{among} {cases}:"
        f" {best}, {lead} {second}; {_significance(statistics.chance(values[top[0]] - values[second]))}."
    )


def _by_share_then_mean(section: Section) -> Iterator[str]:
    comparison, contest = section.comparison, section.contest
    answers = comparison.side_by_side("answered_percent", with_answers(comparison, contest))
    shares = answers.groupby("unit").mean().mean()
    if not shares.max() > 0:
        yield f"No method has a feasible answer{' without an outage' if section.estimated else ''}, so none is ranked."
        return
    leaders = shares.index[np.isclose(shares, shares.max())]
    all_lead = len(leaders) == len(shares)
    if shares.min() < 100:
        each = listed(f"{name} {significant(shares[name], 3)}%" for name in comparison.in_order(shares.index))
        first = "" if all_lead else f" So the others rank behind {listed(leaders)}, whatever their {contest.words}."
        yield f"The share of feasible answers on {_instances(section, answers)} is: {each}.{first}"
    wide = comparison.side_by_side(contest.column)
    values = wide.groupby("unit").mean().filter(leaders)
    cases = f"on the {_instances(section, wide)} that all answer"
    yield from _best_mean(values, contest, f" {contest.unit}".rstrip(), cases, "" if all_lead else " among those")


def rates(section: Section) -> Iterator[str]:
    contest = section.contest
    if not contest.failure_is_zero:
        yield from _by_share_then_mean(section)
        return
    values = section.comparison.side_by_side(contest.column)
    cases = f"on {_instances(section, values)}"
    yield from _best_mean(values.groupby("unit").mean(), contest, f" {contest.unit}", cases)


def optimum(section: Section) -> Iterator[str]:
    """Where some method has proved it on every instance."""
    rows, table = section.comparison.rows, section.tables.get("shortfalls")
    if table is None or not rows["status"].eq("optimal").groupby(rows["case"]).any().all():
        return
    gap = (table["mean"] - table["mean_below_best"]).max()
    distances = zip(table["method"], table["mean_below_best"].round(2), strict=True)
    each = listed(f"{method} {distance:g}%" for method, distance in distances)
    yield (
        f"The optimum is proved on every instance. The mean distance from the best solution is: {each}. That from the"
        f" optimum is at most {significant(gap, 2)} points more."
    )


def definitions(section: Section) -> Iterator[str]:
    for label in section.methods.index[section.methods["plain_scheme"] == "rzf"]:
        yield (
            f"{label} takes the best of up to four forms of regularised zero-forcing on each instance, some with"
            " water-filling. The usual form, with equal powers, is the scheme mmse."
        )


def metrics(section: Section) -> Iterator[str]:
    if not section.part.get("metrics"):
        return
    messages = section.distinct_trials["message"].value_counts()
    faults = messages[[FAULT in message for message in messages.index]]
    if len(faults):
        cause = faults.index[0].partition(FAULT)[2]
        yield f"{counted(faults.sum(), 'trial')} with a feasible answer got {FAULT}{cause}."


def best_values(section: Section) -> Iterator[str]:
    table = section.tables.get("best", pd.DataFrame(columns=["method"]))
    settings = list(table.columns[: table.columns.get_loc("method")])
    reasons = {"utility": f"has its {section.contest.best} mean {section.contest.words}"}
    reasons |= {"solved": "solves most", "time": "is quickest"}

    def worded(row: dict[str, Any], names: list[str]) -> str:
        known = [name for name in names if pd.notna(row.get(name))]
        return listed(f"{axes.label(name)} = {axes.as_text(row[name])}" for name in known)

    for method, rows in table.groupby("method", sort=False):
        row = rows.to_dict("records")[-1]
        values = worded(row, [name for name in section.swept_options if name not in settings])
        place = f" at {worded(row, settings)}" if settings else ""
        others = " The table `best` has the other settings." if len(rows) > 1 else ""
        yield (
            f"{method} is best with {values}: it {reasons[row['decided_by']]} there, on"
            f" {counted(row['instances'], section.comparison.noun)}{place}. Next is {row['runner_up']};"
            f" {_significance(row.get('p_value', np.nan))}.{others}"
        )
    if len(table) and len(section.methods) > 1:
        yield "The methods are compared with each other over all the swept values, the poor ones too."


def coverage(section: Section) -> Iterator[str]:
    """Of the other findings, which pool the points."""
    comparison = section.comparison
    sentences = comparison.coverage(comparison.having("outcome", pooled=True))
    if sentences and len(comparison.methods) > 1:
        yield "The methods cover different instances. " + " ".join(sentences)


def outages(section: Section) -> Iterator[str]:
    comparison = section.comparison
    if section.estimated and comparison.rows["outage"].any():
        wide = comparison.side_by_side("outage_percent", tables.with_misses(comparison))
        shares = wide.groupby("unit").mean().mean()[comparison.in_order(wide.columns)]
        each = listed(f"{significant(share, 2)}% of those of {method}" for method, share in shares.items())
        yield f"Some designs miss a minimum rate on the true channels only: {each}."


def energy(section: Section) -> Iterator[str]:
    means = section.tables["summary"].get("harvested_mw", pd.Series()).dropna()
    if len(means):
        span = dict.fromkeys(significant(each, 2) for each in (means.min(), means.max()))
        yield f"Together the EUs can harvest {' to '.join(span)} mW in the mean."


def _first_to_level(section: Section) -> Iterator[str]:
    scores = section.suite_scores.dropna(subset="seconds_95")
    if scores.empty or not section.comparison.times_compare:
        return
    times = scores.groupby(["instance", "method"])["seconds_95"].agg(ranking.geometric_mean).reset_index()
    reached = np.isfinite(times["seconds_95"])
    # A method that seldom gets there would narrow the comparison to the easiest instances.
    times = times[reached & (reached.groupby(times["method"]).transform("mean") > 0.5)]
    entries = section.methods.index.get_indexer(times["method"])
    times = common(times.assign(scope=0, case=pd.factorize(times["instance"])[0], entry=entries))
    wide = times.pivot(index="instance", columns="method", values="seconds_95")
    if wide.shape[1] > 1:
        cases = f"on the {counted(len(wide), 'instance')} where {listed(wide.columns)} reach it"
        yield _fastest(np.log1p(wide / statistics.SHIFT), "is first to 95% of the best known", cases)


def standing(section: Section) -> Iterator[str]:
    """On the suite: each entered method's place, the best overall, the quickest, and any new record."""
    size = len(section.members)
    shares = section.suite_scores.groupby(["instance", "method"])["share"].mean().unstack()
    shares = shares.reindex(columns=section.methods.index)
    usual = {name for member in section.members for name in member["rates"]}
    entered = section.methods.index[~section.methods["plain_method"].isin(usual)]
    for method in section.comparison.in_order(entered):
        own = shares.dropna(subset=method).dropna(axis=1)
        if own.empty:
            yield f"{method} attempts none of the {counted(size, 'instance')}."
            continue
        means = own.mean().round(2)
        yield (
            f"{method} attempts {len(own)} of the {counted(size, 'instance')}, and reaches {means[method]:.1f}% of the"
            f" best known {section.utility.words} on them. That is place {(means > means[method]).sum() + 1} of the"
            f" {len(means)} methods that attempt them all; {means.idxmax()} leads with {means.max():.1f}%."
        )
    cases = f"over all {counted(len(shares), 'instance')}"
    yield from _best_mean(shares.dropna(axis=1), section.utility, "% of the best known", cases)
    yield from _first_to_level(section)
    if "records" in section.tables:
        for row in section.tables["records"].itertuples():
            rise = f"{row.new_utility:.6g} against {row.best_known_utility:.6g} bit/s/Hz"
            yield f"{row.method} beats the best known solution of {row.instance}, with {rise}: {row.message}."


def failures(sections: list[Section]) -> Iterator[str]:
    frame = pd.concat(each.distinct_trials[["method", "measure", "status", "solved"]] for each in sections)
    proved = proved_infeasible(frame)
    failed = frame[~frame["solved"] & ~proved & ~frame["status"].isin(["declined"])]
    causes = [
        f"{method}: " + ", ".join(f"{count} {cause}" for cause, count in Counter(statuses.replace(FAULTS)).items())
        for method, statuses in failed.groupby("method", sort=False)["status"]
    ]
    if causes:
        yield f"{len(failed)} of {counted(len(frame), 'trial')} did not end solved ({'; '.join(causes)})."
    else:
        yield "No trial failed."
    stopped = frame.loc[frame["solved"] & frame["status"].isin(["iteration_limit"]), "method"]
    if len(stopped):
        whose = ", ".join(f"{method}: {count}" for method, count in Counter(stopped).items())
        yield f"{counted(len(stopped), 'trial')} stopped at an iteration limit, with a feasible answer ({whose})."
    if proved.any():
        yield f"{counted(int(proved.sum()), 'trial')} had an instance that is proved infeasible."


def conditions(results: Results) -> Iterator[str]:
    if contended := int(results.trials["contended"].eq(True).sum()):
        yield f"Other jobs ran beside {counted(contended, 'timing')}. To publish times, run one job on a quiet machine."
    if results.conditions["cpu"].nunique() > 1:
        yield "The trials ran on different processors, so their times do not compare."
    if len({str(code).partition("+")[0] for code in results.conditions["code"].dropna()}) > 1:
        yield "The trials ran on different versions of cranbench's code."


def findings(results: Results, sections: list[Section]) -> list[tuple[str, str]]:
    """Each sentence, after the name of its part. Those on the whole study have none."""
    told = {
        "solve": [best_values, rates, optimum, metrics, outages, speed, coverage, definitions],
        "subproblem": [agreement, best_values, speed, coverage],
        "feasibility": [best_values, speed, coverage],
        "energy": [energy],
    }
    found = [("", results.unfinished)] if results.unfinished else []
    for section in sections:
        for tell in [standing, metrics, definitions] if section.ranked else told[section.measure]:
            found += [(section.name, sentence) for sentence in tell(section)]
    if sections:
        found += [("", sentence) for sentence in [*failures(sections), *conditions(results)]]
    return found
