"""`check` and `conform`, for the command line and for a user's own tests."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cranbench.bench.checks.finding import Finding
from cranbench.bench.checks.speed import Ratios, slowdowns
from cranbench.bench.runner.supervisor import Lost, supervise, users_code
from cranbench.problems.errors import InputError
from cranbench.problems.frames import frame
from cranbench.solvers.backends import registry
from cranbench.solvers.backends.interface import Backend
from cranbench.solvers.common.watch import Alarm, Overdue, Watch
from cranbench.solvers.schemes.registry import SchemeLike, scheme

if TYPE_CHECKING:
    import pandas as pd

TIME_LIMIT = 120.0
Progress = Callable[[Finding], None] | None
Solver = str | os.PathLike[str] | Backend | type[Backend]


@dataclass(frozen=True, repr=False)
class Verdict:
    """True if all its `checks` passed. `speed` has the ratios of two runs. It prints as its failures."""

    checks: list[Finding]
    speed: list[Ratios] = field(default_factory=list)

    @property
    def failures(self) -> list[Finding]:
        return [each for each in self.checks if not each.passed]

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def summary(self) -> str:
        total = len(self.checks)
        return f"All {total} checks passed." if self.passed else f"{len(self.failures)} of {total} checks failed."

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return "\n".join([self.summary, *map(str, self.failures)])

    def to_dict(self) -> dict[str, Any]:
        facts = {"status": "passed" if self.passed else "failed", "checks": [asdict(each) for each in self.checks]}
        return facts | {"speed": [asdict(each) for each in self.speed]}

    def to_frame(self) -> "pd.DataFrame":
        """A row for each check."""
        return frame([asdict(each) for each in self.checks])


def _tell_all(watch: Watch, checks: Callable[[Watch, list[Any]], Iterator[Finding]], solvers: list[Any]) -> None:
    report = watch.take_progress()
    for finding in checks(watch, solvers):
        report(finding)


def _supervised(checks: Any, solvers: list[Any], time_limit: float, progress: Progress) -> Verdict:
    """A hang, a crash or an exit fails the check that was under way, and is the last."""
    findings: list[Finding] = []

    def hear(finding: Finding) -> None:
        findings.append(finding)
        if progress:
            progress(finding)

    # An object may not unpickle in another process.
    named = all(isinstance(each, str) for each in solvers)
    watch = (Watch if named else Alarm)(time_limit, hear)
    try:
        supervise(_tell_all, [checks, solvers], watch, users_code(solvers) if named else [])
    except Lost as lost:
        findings.append(replace(watch.fallback, note=f"{watch.name} {lost.cause}"))
    except Overdue as overdue:
        findings.append(replace(watch.fallback, note=str(overdue)))
    return Verdict(findings)


def _given(solver: Any) -> Any:
    if isinstance(solver, type) and issubclass(solver, Backend):
        return solver()
    return os.fspath(solver) if isinstance(solver, os.PathLike) else solver


def _shipped(watch: Watch, solvers: list[Any]) -> Iterator[Finding]:
    from cranbench.bench.checks import criteria, schemes
    from cranbench.bench.checks.regression import SOLVERS, regression

    if solvers:
        yield from regression([registry.backend(each) for each in solvers], watch, every_solve=True)
    else:
        schemes.prepare()
        yield from regression([registry.backend(name) for name in SOLVERS], watch)
        yield from schemes.regression()
        yield from criteria.regression()


def _conformance(watch: Watch, solvers: list[Any]) -> Iterator[Finding]:
    from cranbench.bench.checks import conformance, methods

    (solver,) = solvers
    if isinstance(solver, Backend) or (isinstance(solver, str) and not methods.is_method(solver)):
        return conformance.conformance(registry.backend(solver), watch)
    return methods.conformance(scheme(solver), watch)


def _two_runs(new: Path, baseline: Path, max_slowdown: float | None) -> Verdict:
    from cranbench.bench.checks.runs import compare_runs

    findings, speed = compare_runs(new, baseline)
    if max_slowdown is not None:
        findings += [finding for each in speed for finding in slowdowns(each, max_slowdown)]
    return Verdict(findings, speed)


def check(
    new: str | os.PathLike[str] | None = None,
    baseline: str | os.PathLike[str] | None = None,
    *,
    max_slowdown: float | None = None,
    solvers: Solver | Iterable[Solver] = (),
    time_limit: float = TIME_LIMIT,
    progress: Progress = None,
) -> Verdict:
    """Hold the folder of results `new` to a `baseline`; or, with neither, rerun the shipped cases.

    Args:
        max_slowdown: also fail where iterations, evaluations or time have grown by more than this factor.
        solvers: backends to try on the shipped cases, instead of ours.
        time_limit: seconds for each solve by those.
        progress: called after each check of the shipped cases.
    """
    listed = list(solvers) if isinstance(solvers, Iterable) and not isinstance(solvers, str) else [solvers]
    if (new is None) != (baseline is None) or (new is not None and listed):
        raise InputError("give both DIR and --baseline DIR, or neither; --solvers goes with neither")
    if max_slowdown is not None and not max_slowdown >= 1:
        raise InputError(f"the largest slowdown is a factor of at least 1, not {max_slowdown}")
    if new is not None and baseline is not None:
        return _two_runs(Path(new), Path(baseline), max_slowdown)
    if max_slowdown is not None:
        raise InputError("a slowdown is that of one run against another: give DIR and --baseline DIR")
    return _supervised(_shipped, [_given(each) for each in listed], time_limit, progress)


def conform(solver: Solver | SchemeLike, *, time_limit: float = TIME_LIMIT, progress: Progress = None) -> Verdict:
    """Test a backend or a method against its interface: a name, a file, a `Backend` or a function."""
    return _supervised(_conformance, [_given(solver)], time_limit, progress)
