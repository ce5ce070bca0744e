"""The public interface of cranbench. Everything not named here is internal, and may change."""

from cranbench import _checkout  # noqa: F401

# isort: split
from cranbench.bench.checks.verdict import Verdict, check, conform
from cranbench.bench.compare import Comparison, compare
from cranbench.bench.posing import subproblem
from cranbench.bench.report import figure, write_report
from cranbench.bench.results import load_iterations, load_results, load_traces
from cranbench.bench.runner.run import run_study
from cranbench.problems.audit import Audit, audit, audit_set
from cranbench.problems.errors import Declined, InputError
from cranbench.problems.files import load_instance, load_set, save_instance, save_set
from cranbench.problems.importing import import_channels, import_precoders
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.network import Point
from cranbench.problems.scenarios import generate, generate_set
from cranbench.problems.sets import InstanceSet
from cranbench.problems.solution_files import load_solution, save_solution
from cranbench.problems.subproblems import FeasibilitySubproblem, RateSubproblem
from cranbench.solvers.backends.conic import conic_model
from cranbench.solvers.backends.dual.oracle import DualOracle
from cranbench.solvers.backends.interface import Answer, Backend, Request, Status
from cranbench.solvers.backends.registry import backend
from cranbench.solvers.bounds.upper import Bound, bound
from cranbench.solvers.results import Result
from cranbench.solvers.solve import solve, solve_set

__all__ = [
    "Answer",
    "Audit",
    "Backend",
    "Bound",
    "Comparison",
    "Declined",
    "DualOracle",
    "FeasibilitySubproblem",
    "InputError",
    "Instance",
    "InstanceSet",
    "Point",
    "RateSubproblem",
    "Request",
    "Result",
    "Solution",
    "Status",
    "Verdict",
    "audit",
    "audit_set",
    "backend",
    "bound",
    "check",
    "compare",
    "conform",
    "conic_model",
    "figure",
    "generate",
    "generate_set",
    "import_channels",
    "import_precoders",
    "load_instance",
    "load_iterations",
    "load_results",
    "load_set",
    "load_solution",
    "load_traces",
    "run_study",
    "save_instance",
    "save_set",
    "save_solution",
    "solve",
    "solve_set",
    "subproblem",
    "write_report",
]
