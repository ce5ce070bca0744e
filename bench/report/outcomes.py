"""The figures of how trials ended. A docstring is the figure's caption."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cranbench.bench.report import axes, statistics, tables
from cranbench.bench.report.comparison import CELL, KEYS, Comparison, per_unit
from cranbench.bench.report.digits import listed
from cranbench.bench.report.plots import Chart, NothingToShow, Plot
from cranbench.bench.report.quantities import DBM, Quantity, in_dbm
from cranbench.bench.report.ranking import overview
from cranbench.bench.report.sections import Section
from cranbench.bench.report.standings import with_answers

WSR = "WSR (bit/s/Hz)"
ESTIMATES = ["y", "low", "high"]
RATES, SHARES, ANY = (0, np.inf), (0, 100), (-np.inf, np.inf)
"""The ranges of what is drawn."""
ANSWERED = "feasible answers (%)"
Range = tuple[float, float]


def means(rows: pd.DataFrame, column: str, within: Range) -> pd.DataFrame:
    table = statistics.estimates(per_unit(rows, column))
    table[["low", "high"]] = table[["low", "high"]].clip(*within)
    return table.assign(mark="value")


def _bars(comparison: Comparison, rows: pd.DataFrame, column: str, table: pd.DataFrame) -> pd.DataFrame:
    """The largest first, each with its instances."""
    order = comparison.labels[comparison.labels.isin(table["method"])]
    pieces = [table.set_index("method").loc[order].reset_index().sort_values("y", ascending=False, kind="stable")]
    for entry, values in per_unit(rows, column).groupby("entry"):
        dots, _ = statistics.distribution(values.to_numpy())
        pieces.append(pd.DataFrame({"method": comparison.labels[entry], "mark": "instance", "y": dots}))
    table = pd.concat(pieces, ignore_index=True)
    return table.assign(x=table["method"])


def _chart(section: Section, name: str, label: str, rows: pd.DataFrame, column: str, within: Range = RATES) -> Chart:
    """Curves along the first axis, or else a row for each method. A bar needs a scale that starts at 0."""
    comparison = section.comparison
    rows = comparison.having(column, rows)
    if rows.empty:
        raise NothingToShow(f"no trial has a value of {label}")
    table = comparison.named(means(rows, column, within))
    if not comparison.axes:
        return Chart(name, _bars(comparison, rows, column, table), "", label, kind="means" if within is ANY else "bars")
    x, *varied = comparison.axes
    return Chart(name, table.assign(x=table[x]), axes.label(x), label, varied, log_x=section.is_logarithmic(x))


def range_of(quantity: Quantity) -> Range:
    return RATES if quantity.failure_is_zero else ANY


def _with_bound(section: Section, chart: Chart) -> Chart:
    """At the points where every instance behind the chart has one."""
    comparison, criterion = section.comparison, section.quantities.rule
    rows = tables.with_bounds(comparison, criterion).loc[comparison.having("delivered").index]
    rows = rows[rows["bound"].notna().groupby(rows["point"]).transform("all")].drop_duplicates("case")
    if rows.empty:
        return chart
    rows = rows.assign(entry=0, bound=in_dbm(rows["bound"]) if section.utility.unit == DBM else rows["bound"])
    bound = comparison.named(means(rows, "bound", ANY))
    bound = bound.assign(method="", mark="floor" if criterion.lower_is_better else "bound")
    bound["x"] = bound[comparison.axes[0]] if comparison.axes else np.nan
    return replace(chart, table=pd.concat([chart.table, bound.drop(columns=["low", "high"])], ignore_index=True))


def _plot_of(section: Section, name: str, quantity: Quantity) -> Plot:
    """Where a failure has no value and there are some, the share of the answers stands beside it."""
    comparison = section.comparison
    charts = [_chart(section, name, quantity.label, comparison.rows, quantity.column, range_of(quantity))]
    if quantity == section.utility and section.quantities.bounded:
        charts = [_with_bound(section, charts[0])]
    if quantity.failure_is_zero:
        return Plot(charts, section.note(comparison.rows))
    answers = with_answers(comparison, quantity)
    if answers["answered_percent"].min() < 100:
        charts.append(_chart(section, "answered", ANSWERED, answers, "answered_percent", SHARES))
    return Plot(charts, section.note(comparison.having(quantity.column)))


def wsr(section: Section) -> Plot:
    """Mean WSR: as delivered, or over the air after selection alone. A trial without a feasible solution FAILS."""
    if not section.only_selects:
        return _plot_of(section, "wsr", section.utility)
    rows = section.comparison.rows
    return Plot([_chart(section, "wsr", f"air {WSR}", rows, "air")], section.note(rows))


def utility(section: Section) -> Plot:
    """Mean WSR. A trial without a feasible solution FAILS."""
    return _plot_of(section, "utility", section.utility)


def other(section: Section, name: str) -> Plot:
    """The mean, over the instances on which every method has a feasible answer."""
    if (quantity := section.quantities.other(name)) is None:
        raise NothingToShow(
            f"no trial has '{name}'; they have {listed(section.quantities.others) or 'no power or metric'}"
        )
    return _plot_of(section, "value", quantity)


def feasible(section: Section) -> Plot:
    """The share of the draws that are proved infeasible, and the mean WSR of the others."""
    rows = tables.with_proofs(section.comparison).dropna(subset="merit")
    shares = rows.assign(share=100.0 * rows["infeasible"])
    charts = [_chart(section, "infeasible", "infeasible draws (%)", shares, "share", SHARES)]
    others = rows[~rows["infeasible"]]
    if others["delivered"].notna().any():
        label = section.utility.worded("WSR of the others (bit/s/Hz)")
        charts.append(_chart(section, "wsr", label, others, "delivered", range_of(section.utility)))
    return Plot(charts, section.note(rows))


def outage(section: Section) -> Plot:
    """The share of the designs that miss a minimum rate on the true channels only."""
    if not section.estimated:
        raise NothingToShow("no design was made on estimated channels")
    rows = tables.with_misses(section.comparison)
    return Plot([_chart(section, "outage", "in outage (%)", rows, "outage_percent", SHARES)], section.note(rows))


def harvested(section: Section) -> Plot:
    """Mean power harvested by all EUs together. A trial without a feasible solution counts as 0."""
    rows = section.comparison.rows
    return Plot([_chart(section, "harvested", "harvested (mW)", rows, "harvested_mw")], section.note(rows))


def cdf(section: Section) -> Plot:
    """The distributions of the WSR, and of what each IU's group is delivered. Of a sweep, its first and last point."""
    if not section.distributions:
        raise NothingToShow("it needs whole solves that have ended")
    comparison = section.comparison
    points = [each.point for each in section.distributions]
    ends = (min(points), max(points))
    charts = []
    labels = {
        "wsr": section.utility.worded(WSR),
        "rate": f"an IU's {'ergodic ' if section.has_setups else ''}rate (bit/s/Hz)",
        "hardening": "an IU's hardening bound (bit/s/Hz)",
    }
    for quantity, label in labels.items():
        curves = []
        for each in section.distributions:
            if each.quantity == quantity and each.point in ends:
                curve = pd.DataFrame({"x": np.append(each.values[0], each.values), "y": np.append(0, each.shares)})
                curves.append(curve.assign(point=each.point, entry=each.entry, instances=each.instances))
        if curves:
            table = comparison.named(pd.concat(curves).set_index(CELL)).assign(mark="value")
            charts.append(Chart(quantity, table, label, "CDF", comparison.axes, "steps"))
    return Plot(charts, section.note(comparison.having("delivered")))


def _geometric_means(comparison: Comparison, rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """Of logarithms. `limited` says that the method hit a limit there."""
    table = statistics.estimates(per_unit(rows, column))
    table.loc[table.index.isin(comparison.batched, level="entry"), ["low", "high"]] = np.nan
    within = tables.within_limits(comparison.rows).groupby([comparison.rows[key] for key in CELL]).all()
    return table.assign(limited=~within.loc[table.index])


def times(comparison: Comparison, timed: pd.DataFrame) -> pd.DataFrame:
    """As in the summary, with their intervals."""
    table = _geometric_means(comparison, timed, "log_time")
    table[ESTIMATES] = statistics.as_seconds(table[ESTIMATES])
    # An interval of shifted times can reach below 0.
    return table.assign(low=table["low"].clip(lower=table["y"] ** 2 / table["high"]).where(table["high"].notna()))


def _with_exponents(section: Section, table: pd.DataFrame, quantity: str) -> pd.DataFrame:
    if "exponents" not in section.tables:
        return table
    fits = section.tables["exponents"]
    keys = [name for name in [*section.comparison.axes, "method"] if name != section.size]
    return table.merge(fits.loc[fits["quantity"] == quantity, [*keys, "exponent"]], how="left", on=keys)


def scaling(section: Section) -> Plot:
    """Time as in the summary, with a cross at a limit; and the geometric mean of the extra memory, at least 0.1 MB.
    The exponents are those of the table, fitted over each method's largest sizes."""
    comparison, size = section.comparison, section.size
    if size is None:
        raise NothingToShow("it needs several numbers of RRHs, IUs or antennas")
    timed = comparison.having("log_time")
    if timed.empty:
        raise NothingToShow("no trial has a time")
    rows = comparison.rows
    time = times(comparison, timed)
    ran = rows.loc[~rows["status"].isin(["skipped"]), CELL].drop_duplicates()
    time = time[time.index.isin(pd.MultiIndex.from_frame(ran))]
    found = {("time", "time (s)"): time.assign(mark=np.where(time["limited"], "limit", "value"))}

    measured = rows[KEYS].assign(log_memory=np.log(rows["extra_mb"].clip(0.1)))[tables.within_limits(rows)]
    memory = _geometric_means(comparison, comparison.having("log_memory", measured), "log_memory")
    memory[ESTIMATES] = np.exp(memory[ESTIMATES])
    found["memory", "memory above idle (MB)"] = memory.assign(mark="value")

    varied = [name for name in comparison.axes if name != size]
    ticks = sorted(comparison.points[size].unique())
    charts = []
    for (name, label), table in found.items():
        if len(table):
            table = _with_exponents(section, comparison.named(table), name)
            table["x"] = table[size]
            charts.append(Chart(name, table, axes.label(size), label, varied, log_x=True, log_y=True, ticks=ticks))
    return Plot(charts, section.note(timed, timed=True))


def profile(section: Section) -> Plot:
    """Performance profile: the share of instances that a method solves within a factor of the quickest."""
    comparison = section.comparison
    rows = comparison.rows[comparison.rows["entry"].isin(section.rivals)]
    # Far beyond any time, and finite, so that a mean over seeds stays beyond it too.
    never = 1e100
    logs = np.log(rows["seconds"].clip(lower=1e-9)).where(rows["solved"], never).where(rows["charged"].notna())
    rows = comparison.having("logs", rows[KEYS].assign(logs=logs), pooled=True)
    wide = comparison.side_by_side("logs", rows)
    wide = wide.where(wide < np.sqrt(never))
    ratios = np.exp(wide.sub(wide.min(axis=1), axis=0))
    if ratios.shape[1] < 2 or ratios.isna().all(axis=None):
        raise NothingToShow("it needs two methods with times, and an instance that one of them solves")
    end = 1.5 * ratios.max(axis=None)
    curves = []
    for method in comparison.in_order(ratios.columns):
        solved = np.sort(ratios[method].dropna())
        x = np.unique([1.0, *statistics.distribution(solved)[0], end])
        y = 100 * np.searchsorted(solved, x, side="right") / len(ratios)
        curves.append(pd.DataFrame({"method": method, "mark": "value", "x": x, "y": y, "instances": len(ratios)}))
    labels = "time, as a multiple of the quickest", comparison.worded("instances solved (%)")
    return Plot([Chart("profile", pd.concat(curves), *labels, kind="steps", log_x=True)], section.note(rows, True))


def ranking(section: Section) -> Plot:
    """Mean WSR in each family of the suite, as a share of the best known, where a method attempts the whole family."""
    if not section.ranked:
        raise NothingToShow("it needs whole solves of the suite")
    table = section.tables["ranking"]
    wide = overview(table)
    if wide.empty:
        raise NothingToShow("no method attempts a whole family")
    dots = wide.rename_axis(index="x", columns="method").reset_index().melt("x", value_name="y").dropna()
    sizes = table.groupby("family")["instances"].first()
    dots = dots.assign(mark="value", instances=dots["x"].map(sizes))
    label = section.utility.worded(f"WSR (% of the best known), suite version {section.suite_version}")
    return Plot([Chart("ranking", dots, "", label, kind="dots", ticks=list(wide.index))], section.note(None))
