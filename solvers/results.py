"""What a solve returns: the columns of a set's draws, of which one instance is one draw."""

import math
from collections import Counter
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.audit import Audit, Audits, with_own_claim
from cranbench.problems.criteria import CRITERIA, DEFAULT
from cranbench.problems.frames import draws_frame, frame
from cranbench.problems.instance import Solution
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.schemes.interface import Step

if TYPE_CHECKING:
    import pandas as pd

OPTIMAL_GAP = 0.01
NO_USE_FOR_A_BOUND = (Status.INFEASIBLE, Status.DECLINED)
Ending = tuple[Status, str]
CONVERGED: Ending = (Status.CONVERGED, "")


def _method(result: "Result | SetResult") -> str:
    return "/".join(dict.fromkeys(filter(None, [result.scheme, result.solver])))


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The best feasible solution found, if any, with its audit and the way there.

    Attributes:
        seconds: without imports, compilation and the audit of the final answer. NaN for a stored solution.
        rejected: the audit of an answer that broke a constraint, where there was no other. It counts as a failure.
        upper_bound, lower_bound: on the optimal utility, where one is proved. The lower is for the criterion `power`.
        bound_argument: what proves it.
        trace: the outer steps, each with its inner iterations.
    """

    status: Status
    message: str
    solution: Solution | None = None
    audit: Audit | None = None
    seconds: float
    scheme: str
    solver: str
    engine: str = ""
    upper_bound: float | None = None
    bound_argument: str | None = None
    trace: list[Step] = field(default_factory=list)
    rejected: Audit | None = None
    lower_bound: float | None = None
    criterion: str = DEFAULT.name

    @property
    def wsr(self) -> float | None:
        if self.audit:
            return self.audit.wsr
        return 0.0 if self.rejected else None

    @property
    def utility(self) -> float | None:
        """The value of the instance's criterion."""
        if self.audit:
            return self.audit.utility
        return _known(CRITERIA[self.criterion].failure) if self.rejected else None

    @property
    def power(self) -> float | None:
        """Watts: all that the solution sends."""
        return self.audit.power if self.audit else None

    @property
    def outage(self) -> bool:
        """Whether the solution misses a minimum rate on the true channels, though not on the estimated ones."""
        return self.audit is not None and self.audit.outage

    @property
    def gap(self) -> float | None:
        """The distance between the utility and its bound, as a share of the larger."""
        bound = self.lower_bound if self.upper_bound is None else self.upper_bound
        if bound is None or self.utility is None:
            return None
        return float(CRITERIA[self.criterion].gap(self.utility, bound))

    def to_dict(self, trace: bool = False) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        scores = dict.fromkeys(["status", "wsr", "air_wsr", "violation"]) | (self.audit.to_dict() if self.audit else {})
        if self.rejected:
            scores |= {"wsr": 0.0, "violation": self.rejected.violation, "violations": dict(self.rejected.violations)}
        names = ["utility", "power", "outage", "seconds", "upper_bound", "lower_bound", "gap", "bound_argument"]
        names += ["criterion", "scheme", "solver", "engine", "message"]
        return {
            **scores,
            "status": self.status.value,
            **{name: getattr(self, name) for name in names},
            "steps": len(self.trace),
            "iterations": sum(step.iterations for step in self.trace),
            **({"trace": [asdict(step) for step in self.trace]} if trace else {}),
        }

    def to_frame(self) -> "pd.DataFrame":
        """A row for each outer step."""
        names = [each.name for each in fields(Step) if each.name != "inner"]
        return frame({name: [getattr(step, name) for step in self.trace] for name in names})

    def __repr__(self) -> str:
        numbers = {"wsr": self.wsr, "gap": self.gap, "seconds": _known(self.seconds)}
        if self.criterion != DEFAULT.name:
            numbers = {"utility": self.utility} | numbers
        words = [f"{name}={value:.6g}" for name, value in numbers.items() if value is not None]
        ending = f"{self.status}: {self.message}" if self.message else self.status
        return f"Result({', '.join([_method(self), *words, ending])})"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SetResult:
    """An entry for each draw, as `Result` has for one.

    Attributes:
        endings: the status and message of some draws. The others converged.
        answered, accepted: the draws that have an answer, and those whose answer is feasible.
        seconds: the draw's own, or its share of a batch's.
        V, U, audit: they say nothing of a draw without an answer.
        bound: on the optimal utility; NaN where none is proved.
        bound_argument, trace: those of a single instance.
    """

    endings: dict[int, Ending]
    answered: Array
    accepted: Array
    seconds: Array
    iterations: Array
    V: Array
    U: Array | None = None
    audit: Audits
    bound: Array
    bound_argument: str | None = None
    trace: list[Step] = field(default_factory=list)
    criterion: str
    scheme: str
    solver: str
    engine: str

    def counted(self, values: Array, failure: float = math.nan) -> Array:
        """Of the audit: `failure` for an answer that broke a constraint, and NaN where there is none."""
        if np.count_nonzero(self.accepted) == len(values):
            return values
        return np.where(self.accepted, values, np.where(self.answered, failure, np.nan))

    @property
    def wsr(self) -> Array:
        return self.counted(self.audit.wsr, 0.0)

    @property
    def utility(self) -> Array:
        return self.counted(self.audit.utility, CRITERIA[self.criterion].failure)

    @property
    def power(self) -> Array:
        return self.counted(self.audit.power)

    @property
    def gap(self) -> Array:
        return CRITERIA[self.criterion].gap(self.utility, self.bound)

    @cached_property
    def status(self) -> list[Status]:
        statuses = [Status.CONVERGED] * len(self.answered)
        for draw, (status, _) in self.endings.items():
            statuses[draw] = status
        return statuses

    @cached_property
    def message(self) -> list[str]:
        return [self.endings.get(draw, CONVERGED)[1] for draw in range(len(self.answered))]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each draw."""
        columns: dict[str, Any] = {"method": _method(self), "status": [each.value for each in self.status]}
        columns |= {name: getattr(self, name) for name in ("wsr", "utility", "power", "seconds", "iterations")}
        columns["violation"] = np.where(self.answered, self.audit.violation, np.nan)
        if not np.isnan(self.bound).all():
            columns |= {CRITERIA[self.criterion].bound_name(): self.bound, "gap": self.gap}
        return draws_frame(columns | {"message": self.message}, self.audit.setup)

    def __repr__(self) -> str:
        statuses = ", ".join(f"{count} {status}" for status, count in Counter(self.status).items())
        words = [_method(self), f"{len(self.answered)} draws: {statuses}"]
        known = self.utility[~np.isnan(self.utility)]
        if len(known):
            name = "wsr" if self.criterion == DEFAULT.name else "utility"
            over = "" if len(known) == len(self.answered) else f" over {len(known)} answers"
            words.append(f"mean {name}={known.mean():.6g}{over}")
        return f"SetResult({'; '.join(words)})"

    def ended_as(self, *statuses: Status) -> list[int]:
        """The draws that did. It is not for `converged`."""
        return [draw for draw, (status, _) in self.endings.items() if status in statuses]

    def result(self, draw: int) -> Result:
        """That draw's."""
        found: dict[str, Any] = {name: getattr(self, name) for name in ("criterion", "scheme", "solver", "engine")}
        if self.accepted[draw]:
            found["audit"] = with_own_claim(self.audit[draw])
            found["solution"] = Solution(self.V[draw], None if self.U is None else self.U[draw], self.audit.rates[draw])
        elif self.answered[draw]:
            found["rejected"] = self.audit[draw]
        if not math.isnan(self.bound[draw]):
            found[CRITERIA[self.criterion].bound_name()] = float(self.bound[draw])
            found["bound_argument"] = self.bound_argument
        seconds = float(self.seconds[draw])
        return Result(status=self.status[draw], message=self.message[draw], seconds=seconds, trace=self.trace, **found)

    def with_bounds(self, proved: Array, argument: str | None = None) -> "SetResult":
        """With the `proved` bounds, where those are tighter than its own. A failure is never hidden."""
        criterion = CRITERIA[self.criterion]
        tighter = ~(criterion.merit(proved) >= criterion.merit(self.bound)) & ~np.isnan(proved)
        tighter[self.ended_as(*NO_USE_FOR_A_BOUND)] = False
        bound = np.where(tighter, proved, self.bound)
        endings = dict(self.endings)
        for draw in np.flatnonzero(self.accepted & (criterion.gap(self.utility, bound) <= OPTIMAL_GAP)).tolist():
            if self.status[draw] is not Status.FAILED:
                endings[draw] = Status.OPTIMAL, self.message[draw]
        # The least of no solutions is infinite.
        for draw in np.flatnonzero(np.isinf(bound) & ~self.accepted).tolist():
            bound[draw] = np.nan
            if self.status[draw] is Status.NO_FEASIBLE_POINT:
                endings[draw] = Status.INFEASIBLE, "the demands take more power than all the budgets together"
        argument = argument if tighter.any() else self.bound_argument
        return replace(self, bound=bound, bound_argument=argument, endings=endings)

    def with_notes(self, notes: dict[int, str]) -> "SetResult":
        """With these words after the messages of some draws."""
        endings = dict(self.endings)
        for draw, note in notes.items():
            endings[draw] = self.status[draw], "; ".join(filter(None, [self.message[draw], note]))
        return replace(self, endings=endings)
