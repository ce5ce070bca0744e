"""The conic engines: whether each can run, and how it is told a tolerance and a time limit."""

import math
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

from cranbench.problems.errors import InputError

LICENCE_HELP = (
    "Request a trial or free academic licence from mosek.com, and save it as mosek/mosek.lic in your home"
    " folder or name it in MOSEKLM_LICENSE_FILE. Or use engine=clarabel, which needs none."
)


@cache
def mosek_obstacle() -> str | None:
    """Why MOSEK cannot run here. It installs without a licence and fails only when asked to solve."""
    if find_spec("mosek") is None:
        return "MOSEK is not installed: install cranbench with its 'mosek' extra."
    import mosek

    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error:
        return "MOSEK has no working licence."
    return None


@cache
def resolve(engine: str) -> str:
    """The engine that will run, with `auto` meaning MOSEK if it is licensed and else Clarabel."""
    if engine == "auto":
        return "clarabel" if mosek_obstacle() else "mosek"
    if engine == "mosek" and (obstacle := mosek_obstacle()):
        raise InputError(f"{obstacle} {LICENCE_HELP}")
    if find_spec(engine) is None:
        raise InputError(f"{engine} is not installed: install cranbench with its 'engines' extra")
    return engine


@cache
def describe(engine: str) -> str:
    return f"{engine} {version(engine)}"


def settings(
    engine: str, gap: float, breach: float, seconds: float, threads: int, care: int, rows: int = 0
) -> dict[str, Any]:
    """Keywords for `Problem.solve`. `care` is 0 for the fastest settings, up to 2 for the engine's own.

    `rows` is the number of wireless fronthaul constraints, which decides how dense the factors get.
    """
    limited = math.isfinite(seconds)
    if engine == "mosek":
        parameters = {
            "MSK_DPAR_INTPNT_CO_TOL_REL_GAP": gap,
            "MSK_DPAR_INTPNT_CO_TOL_PFEAS": breach / 100,
            "MSK_DPAR_INTPNT_CO_TOL_DFEAS": breach / 100,
            "MSK_DPAR_OPTIMIZER_MAX_TIME": seconds if limited else -1.0,
            "MSK_IPAR_NUM_THREADS": threads,
        }
        return {"mosek_params": parameters}
    if engine == "ecos":
        return {"abstol": gap, "reltol": gap, "feastol": breach, "max_iters": 200}
    if engine == "scs":
        return {"eps_abs": breach, "eps_rel": gap, "time_limit_secs": seconds if limited else 0.0}
    chosen: dict[str, Any] = {"tol_gap_abs": gap, "tol_gap_rel": gap, "tol_feas": breach, "tol_ktratio": 1e-2}
    if care < 2:
        # The model is scaled already, and the supernodal factorisation pays only on large ones.
        chosen |= {"equilibrate_enable": False, "direct_solve_method": "qdldl" if rows < 80 else "faer"}
        chosen["iterative_refinement_enable"] = care > 0 or breach < 5e-5
    return chosen | {"time_limit": seconds, "max_threads": threads}
