"""What a part's results are shown against: its swept settings, or the sizes in which its files differ."""

import math
from typing import Any

import pandas as pd

from cranbench.bench.study import sweeps
from cranbench.bench.study.cases import SNRS
from cranbench.problems import notices
from cranbench.problems.units import POWERS, dbm_from_watts

SIZES = {"rrhs": "N", "ius": "K", "antennas": "M"}
"""The axes over which time can have an exponent, with their letters."""
LABELS = {
    "rrhs": "RRHs N",
    "ius": "IUs K",
    "antennas": "antennas M",
    "eus": "EUs Q",
    "colocated": "co-located",
    "fronthaul_capacity": "fronthaul capacity (bit/s/Hz)",
    "p_rrh_dbm": "RRH power (dBm)",
    "p_center_dbm": "centre power (dBm)",
    "e_min_mw": "energy demand (mW)",
    "noise_access_dbm": "access noise (dBm)",
    "noise_fronthaul_dbm": "fronthaul noise (dBm)",
    "snr_db": "SNR (dB)",
    "fronthaul_snr_db": "fronthaul SNR (dB)",
    "tol": "tolerance",
    "side": "side (m)",
    "min_rates": "minimum rate (bit/s/Hz)",
    "csi_error": "relative error variance",
}


def column_name(key: str) -> str:
    """A setting's name in a table, with its unit."""
    if key not in POWERS:
        return key
    return f"{key}_mw" if key == "e_min" else f"{key}_dbm"


def label(column: str) -> str:
    return LABELS.get(column, column.removeprefix(sweeps.PREFIX).replace("_", " "))


def in_usual_units(key: str, value: Any) -> Any:
    if key not in POWERS:
        return int(value) if isinstance(value, float) and value.is_integer() else value
    return round(1e3 * value if key == "e_min" else float(dbm_from_watts(value)), 9)


def as_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    return str(value).lower()


def _swept(key: str, values: pd.Series) -> pd.Series:
    shown = {value: in_usual_units(key, value) for value in values.unique().tolist()}
    # One value for all services may be swept beside a list of them, and an axis takes only one kind.
    if any(isinstance(each, str) for each in shown.values()):
        shown = {value: each if isinstance(each, str) else as_text(each) for value, each in shown.items()}
    return values.map(shown)


def _with_snrs(table: pd.DataFrame, part: dict[str, Any], plan: pd.DataFrame) -> pd.DataFrame:
    """An SNR takes the place of the first swept power or noise of its link."""
    replaced = {}
    for name, keys in SNRS.items():
        swept = [column_name(key) for key in part["sweep"] if key in keys]
        if swept and name in plan and plan[name].notna().all():
            replaced[swept[0]] = name
    if not replaced:
        cause = "it sweeps no power or noise, or the RRHs' powers or the users' noises differ"
        notices.warn(f"the part '{part['name']}'", f"there is no SNR to show: {cause}")
    return table.assign(**{column: plan[name] for column, name in replaced.items()}).rename(columns=replaced)


def _sizes(plan: pd.DataFrame) -> pd.DataFrame:
    """Those that vary on their own, if the files cover every combination of them. Other collections are pooled."""
    known = plan.reindex(columns=["rrhs", "iu_groups", "rrh_antennas"]).set_axis(list(SIZES), axis=1)
    known = known.dropna(axis=1)
    if "ius" in known:
        known["ius"] = known["ius"].str.split().str.len()
    varying: list[str] = []
    combinations = 1
    for name in known:
        finer = len(known[[*varying, name]].drop_duplicates())
        if finer > combinations:
            varying.append(name)
            combinations = finer
    is_grid = combinations == math.prod(known[name].nunique() for name in varying)
    return known[varying if is_grid else []].astype(int)


def along(part: dict[str, Any], plan: pd.DataFrame) -> pd.DataFrame:
    """A column for each axis, and the rows of the part's `plan` in the order in which they are shown."""
    table = pd.DataFrame({column_name(key): _swept(key, plan[key]) for key in part["sweep"]}, plan.index)
    if part.get("snr"):
        table = _with_snrs(table, part, plan)
    if part["preset"] or part.get("suite"):
        return table
    sizes = _sizes(plan)
    return table.join(sizes).sort_values(list(sizes), kind="stable")
