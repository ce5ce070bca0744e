"""What an audit has found, in words."""

import numpy as np

from cranbench.problems.arrays import squared
from cranbench.problems.audit import FEASIBLE, Audit, audit
from cranbench.problems.instance import Instance, Solution

FAINT = 1e-6
"""A block of V with less than this share of the strongest one's power was most likely meant to be off."""


def service_name(j: int | np.integer) -> str:
    return f"group {j}" if j else "the broadcast"


@np.errstate(over="ignore", invalid="ignore")
def breaches(instance: Instance, solution: Solution, scored: Audit, averaged: bool = False) -> str:
    """In words, each family of constraints that `solution` breaks, by how much, and its worst member."""

    def where(family: str) -> str:
        if averaged and family in ("rrh_power", "center_power"):
            return "in the mean over its set-up"
        if family == "rrh_power":
            powers = squared(solution.V.reshape(len(solution.V), instance.n_rrhs, -1), (0, 2))
            n = np.argmax(powers / instance.p_rrh)
            return f"RRH {n + 1} sends {powers[n]:.7g} W, and may send {instance.p_rrh[n]:.7g} W"
        if family == "center_power" and solution.U is not None:
            return f"the centre sends {squared(solution.U):.7g} W, and may send {instance.p_center:.7g} W"
        if family == "energy" and instance.e_min is not None:
            q = np.argmin(np.where(instance.e_min > 0, scored.harvested / np.maximum(instance.e_min, 1e-300), 1.0))
            return f"EU {q + 1} harvests {1e3 * scored.harvested[q]:.7g} mW, and needs {1e3 * instance.e_min[q]:.7g} mW"
        if family == "min_rates":
            asks = instance.min_rates > 0
            j = np.argmin(np.where(asks, scored.rates / np.where(asks, instance.min_rates, 1.0), np.inf))
            return f"{service_name(j)} gets {scored.rates[j]:.7g} bit/s/Hz, and needs {instance.min_rates[j]:.7g}"
        if family == "allowed":
            j, n = np.argwhere(scored.carried & ~instance.allowed)[0]
            return f"RRH {n + 1} carries {service_name(j)}, and may not"
        return f"the claimed rates exceed what the {'fronthaul carries' if family == 'fronthaul' else 'IUs decode'}"

    broken = {family: value for family, value in scored.violations.items() if value > FEASIBLE}
    words = [f"{family} by {100 * value:.3g}% ({where(family)})" for family, value in broken.items()]
    if list(broken) == ["rates"] and instance.H_true is None:
        words.append(
            "only the claimed rates fail, and the beams keep every constraint. If they were designed on estimated"
            " channels, give the instance those as 'H' and these as 'H_true'"
        )
    return "; ".join(words)


def faint_blocks(instance: Instance, solution: Solution, scored: Audit) -> str:
    """In words, what is lost to blocks of V that are next to nothing, but load a fronthaul all the same. Or nothing."""
    blocks = solution.V.reshape(*scored.carried.shape, -1)
    powers = squared(blocks, 2)
    faint = scored.carried & (powers < FAINT * powers.max()) & (scored.fronthaul_rates < np.inf)
    if not faint.any():
        return ""
    without = audit(instance, Solution(np.where(faint[:, :, None], 0, blocks).reshape(solution.V.shape), solution.U))
    if not without.wsr > 1.001 * scored.wsr:
        return ""
    j, n = np.unravel_index(np.where(faint, powers, -1).argmax(), powers.shape)
    others = f", as do {faint.sum() - 1} fainter ones" if faint.sum() > 1 else ""
    return (
        f"a block of {powers[j, n]:.3g} W, for {service_name(j)} at RRH {n + 1}, loads that RRH's fronthaul{others}."
        f" Only an exact 0 does not. Without such blocks the WSR is {without.wsr:.4g}"
    )
