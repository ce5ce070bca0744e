"""The conic engines: whether each can run, and how it is told a tolerance and a time limit."""

import math
from contextlib import nullcontext
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from typing import Any

from cranbench.problems import notices
from cranbench.problems.errors import Unavailable
from cranbench.solvers.backends.conic import licence
from cranbench.solvers.backends.conic.scope import shielded

_auto: str | None = None


@cache
def _require_installed(engine: str) -> None:
    # A mere folder of that name, such as the one for MOSEK's licence, is a package without an origin.
    if getattr(find_spec(engine), "origin", None) is None:
        extra = "mosek" if engine == "mosek" else "engines"
        raise Unavailable(f"{engine} is not installed: install cranbench with its '{extra}' extra")


def mosek_obstacle(threads: int = 1) -> str | None:
    """Why MOSEK cannot run here. It installs without a licence and fails only when asked to solve."""
    try:
        _require_installed("mosek")
        licence.check_out(threads, keep=False)
    except Unavailable as error:
        return str(error)
    except Exception as error:
        return f"MOSEK does not work here: {error}."
    return None


def set_auto(engine: str | None) -> None:
    """Say what `auto` means in this process, or with None let it be found out."""
    global _auto
    _auto = engine


def resolve(engine: str, threads: int = 1) -> str:
    """The engine that will run, with `auto` meaning MOSEK if it is licensed and else Clarabel."""
    if engine == "auto" and _auto is None:
        obstacle = mosek_obstacle(threads)
        set_auto("clarabel" if obstacle else "mosek")
        if obstacle and obstacle.startswith(("MOSEK refused", "MOSEK does not")):
            notices.warn("engine=auto", f"{obstacle.removesuffix(licence.HELP).strip()} Clarabel runs instead.")
    if engine == "auto":
        engine = str(_auto)
    _require_installed(engine)
    return engine


def prepare(engine: str, threads: int) -> None:
    """Do CVXPY's and the engine's late imports, and take MOSEK's tokens, so that those stay off the clock."""
    describe(engine)
    if engine == "mosek":
        licence.check_out(threads)
    else:
        _warm_up(engine)


@cache
def _warm_up(engine: str) -> None:
    with licence.folder_hidden():
        from cranbench.solvers.backends.conic.warmup import solve_toy

        solve_toy(engine)


@cache
def describe(engine: str) -> str:
    try:
        return f"{engine} {version(engine)}"
    except PackageNotFoundError:
        return engine


def run(program: Any, engine: str, keywords: dict[str, Any]) -> None:
    licensed = licence.in_use() if engine == "mosek" else nullcontext()
    with licensed, shielded():
        program.solve(solver=engine.upper(), warm_start=False, **keywords)


def capped(engine: str, keywords: dict[str, Any], iterations: int) -> dict[str, Any]:
    """Those of `settings`, with a limit on the iterations."""
    if engine == "mosek":
        return keywords | {"mosek_params": keywords["mosek_params"] | {"MSK_IPAR_INTPNT_MAX_ITERATIONS": iterations}}
    return keywords | {"max_iter" if engine == "clarabel" else "max_iters": iterations}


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
            "MSK_DPAR_INTPNT_CO_TOL_MU_RED": gap,
            "MSK_DPAR_INTPNT_CO_TOL_PFEAS": breach,
            "MSK_DPAR_INTPNT_CO_TOL_DFEAS": breach,
            # By default, a stall within a thousand times the tolerances is reported as optimal.
            "MSK_DPAR_INTPNT_CO_TOL_NEAR_REL": 1.0,
            "MSK_DPAR_OPTIMIZER_MAX_TIME": seconds if limited else -1.0,
            "MSK_IPAR_NUM_THREADS": threads,
        }
        return {"mosek_params": parameters, "accept_unknown": True}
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
