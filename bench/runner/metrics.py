"""Users' own metrics: functions of an instance, a solution and its audit, which return named numbers."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from cranbench.bench.study.parts import Entry
from cranbench.problems.audit import Audit
from cranbench.problems.errors import InputError
from cranbench.problems.instance import Instance, Solution, copied
from cranbench.solvers.common import sources, user_modules

FUNCTION = "metrics"
SIGNATURE = f"{FUNCTION}(instance, solution, audit)"
FAULT = "no metrics from"
"""Begins what a trial's message says of one that failed."""
LONGEST_NAME = 60


def _function_of(code: user_modules.Code) -> Any:
    """The one named `metrics`, or else the only public one that the file defines."""
    members = vars(code.module)
    own = [
        each
        for name, each in members.items()
        if inspect.isfunction(each) and each.__module__ == code.name and not name.startswith("_")
    ]
    return members.get(FUNCTION, own[0] if len(own) == 1 else None)


def _number(name: Any, value: Any) -> float:
    if not (isinstance(name, str) and name.strip() and name.isprintable() and len(name) <= LONGEST_NAME):
        raise InputError(f"a name must be a line of up to {LONGEST_NAME} characters, not {name!r}")
    array = np.asarray(np.nan if value is None else value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        given = f"an array of shape {array.shape}" if array.size != 1 else repr(value)
        raise InputError(f"'{name}' must be one real number, not {given}")
    return float(array.item())


@dataclass(frozen=True)
class Metric:
    """`running` goes around each call, and puts the modules of a file in place."""

    name: str
    digest: str
    function: Callable[..., Any]
    running: Callable[[], AbstractContextManager[None]] = nullcontext

    @classmethod
    def of(cls, entry: Entry) -> "Metric":
        """A file is read through the current `sources.snapshot`."""
        if entry.function:
            metric = cls(entry.name, entry.function.digest, entry.function.load())
        else:
            code = user_modules.load(sources.read(entry.name))
            metric = cls(code.sources.main, code.sources.digest, _function_of(code), code.running)
        try:
            inspect.signature(metric.function).bind(None, None, None)
        except (TypeError, ValueError):
            raise InputError(f"{metric.name} must give a function {SIGNATURE}") from None
        return metric

    def values(self, instance: Instance, solution: Solution, scored: Audit) -> dict[str, float]:
        """Raises InputError with the cause, if the function fails or returns anything else."""
        try:
            with self.running():
                given = self.function(copied(instance), solution, scored)
            if not isinstance(given, Mapping):
                raise InputError(f"it must return a dict of names and numbers, not {type(given).__name__}")
            return {name: _number(name, value) for name, value in given.items()}
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            raise InputError(user_modules.describe(error)) from error
