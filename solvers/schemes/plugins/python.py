"""A Python function `solve(instance)` or `solve_batch(instances)` as a scheme."""

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

from cranbench.problems.arrays import as_array
from cranbench.problems.errors import Declined, InputError, Unavailable
from cranbench.problems.instance import Instance, Solution, copied
from cranbench.problems.sets import InstanceSet
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common import user_modules
from cranbench.solvers.common.options import Declared
from cranbench.solvers.common.user_modules import describe
from cranbench.solvers.schemes.direct import Answers, as_batch_of_one, refuse_start
from cranbench.solvers.schemes.interface import Batch, Run, Scheme, Stop, always, never
from cranbench.solvers.schemes.plugins.generators import seeded

SUPPLIED = ("seed", "time_limit")
BATCH = "solve_batch"
_PLAIN = {"bool": bool, "int": int, "float": float, "str": str}


@contextmanager
def _as_failure() -> Iterator[None]:
    """Around a user's code."""
    try:
        yield
    except (Stop, Declined, MemoryError, Unavailable):
        raise
    except (Exception, SystemExit) as error:
        raise Stop(Status.FAILED, describe(error)) from error


@cache
def _call_once(preparation: Callable[[], Any]) -> None:
    preparation()


def _kind(parameter: inspect.Parameter) -> Any:
    """What an option is read as, by its annotation or else its default; None if that does not tell."""
    kind = _PLAIN.get(getattr(parameter.annotation, "__name__", str(parameter.annotation)))
    if parameter.annotation is parameter.empty:
        kind = _PLAIN.get(type(parameter.default).__name__.removesuffix("64"))
    return kind | None if kind and parameter.default is None else kind


@dataclass(frozen=True, kw_only=True)
class PythonMethod(Declared, Scheme):
    """`supplied` holds those of `seed` and `time_limit` that the function names, with its own defaults.

    `running` goes around each call, and puts the modules of a file in place.
    """

    solver: ClassVar[str | None] = None
    covers = None
    name: str  # type: ignore[misc]
    function: Callable[..., Any]
    preparation: Callable[[], Any] | None
    supplied: dict[str, Any]
    running: Callable[[], AbstractContextManager[None]]
    takes_batches: Callable[[Instance], bool]

    @classmethod
    def of(cls, name: str, source: Any, running: Any = nullcontext) -> "PythonMethod":
        """`source` is the function, or a module with `solve` or else `solve_batch`, and perhaps `prepare`."""
        function, called = source, getattr(source, "__name__", "")
        if inspect.ismodule(source):
            called = "solve" if hasattr(source, "solve") else BATCH
            function = getattr(source, called, None)
        if not callable(function):
            raise InputError(f"{name} must define a function solve(instance), or {BATCH}(instances)")
        named = [each for each in inspect.signature(function).parameters.values() if each.kind is not each.VAR_KEYWORD]
        if not named or named[0].kind is named[0].KEYWORD_ONLY:
            raise InputError(f"the function of {name} must take the instance as its first argument")
        defaults, supplied = {}, {}
        kinds: dict[str, Any] = {}
        for each in named[1:]:
            if each.name in SUPPLIED:
                supplied[each.name] = math.inf if each.default is each.empty else each.default
            elif each.default is each.empty and each.kind is not each.VAR_POSITIONAL:
                raise InputError(f"the parameter '{each.name}' of {name} needs a default, which makes it an option")
            elif isinstance(each.default, int | float | str | tuple | list | None):
                defaults[each.name] = each.default
                if kind := _kind(each):
                    kinds[each.name] = kind
        preparation = getattr(source, "prepare", None) if inspect.ismodule(source) else None
        with suppress(TypeError, ValueError):
            # A helper that happens to have this name, and takes arguments, is not meant for us.
            preparation = None if inspect.signature(preparation).parameters else preparation  # type: ignore[arg-type]
        preparation = preparation if callable(preparation) else None
        declared: dict[str, Any] = {"supplied": supplied, "defaults": defaults, "kinds": kinds}
        declared["takes_batches"] = always if called == BATCH or "InstanceSet" in str(named[0].annotation) else never
        return cls(name=name, function=function, preparation=preparation, running=running, **declared)

    def plugins(self) -> list[Any]:
        return [self.function]

    def prepare(self) -> None:
        """Once in a worker. A caller's own program may change what it loads, so there it precedes every solve."""
        try:
            if self.preparation:
                with self.running():
                    if user_modules.resident:
                        _call_once(self.preparation)
                    else:
                        self.preparation()
        except (Exception, SystemExit) as error:
            raise Stop(Status.FAILED, describe(error)) from error

    def _checked(self, answer: Any, instance: Instance) -> Solution:
        if not isinstance(answer, Solution):
            raise Stop(Status.FAILED, f"{self.name} gave {type(answer).__name__}, not a cranbench.Solution(V, U)")
        try:
            answer.check(instance)
        except InputError as error:
            raise Stop(Status.FAILED, f"the answer of {self.name} cannot be scored: {error}") from None
        return answer if instance.wireless or answer.U is None else Solution(answer.V, None, answer.rates)

    def _answers(self, run: Run, instance: Instance) -> Iterator[Solution]:
        with _as_failure():
            given = self.function(instance, **self._keywords(run))
            if not isinstance(given, Iterator):
                yield self._checked(given, instance)
                return
            while True:
                try:
                    answer = next(given)
                except StopIteration as end:
                    yield from [] if end.value is None else [self._checked(end.value, instance)]
                    return
                yield self._checked(answer, instance)

    def _keywords(self, run: Run) -> dict[str, Any]:
        values = {"seed": run.seed} | ({"time_limit": run.time_limit} if math.isfinite(run.time_limit) else {})
        return self.given | {key: values.get(key, default) for key, default in self.supplied.items()}

    @contextmanager
    def _in_place(self, run: Run) -> Iterator[None]:
        """The function's modules and seeds come and go off the clock."""
        run.engines["python"] = None
        with ExitStack() as stack:
            with run.off_clock():
                stack.enter_context(self.running())
                stack.enter_context(seeded(run.seed))
            yield
            seconds = run.seconds
        run.set_clock(seconds)

    def solve(self, run: Run) -> Status:
        refuse_start(run, self.name)
        if self.takes_batches(run.network.instance):
            raise Answers(run, self.name).follow(as_batch_of_one(self, run))
        with run.off_clock():
            # A copy, so that nothing which the function does to it can reach the audit.
            instance = copied(run.network.instance)
        with self._in_place(run):
            end = Answers(run, self.name, 1000, 1.01).follow(self._answers(run, instance))
        raise end

    def solve_batch(self, run: Run, batch: Batch) -> None:
        with run.off_clock():
            own = {key: values.copy() for key, values in batch.instances.drawn.items()}
            instances = InstanceSet.of(copied(batch.instances.first), own, batch.instances.partition)
        with self._in_place(run), _as_failure():
            given = self.function(instances, **self._keywords(run))
            # On the clock, since a lazy array may do its work only now.
            parts = given if type(given) is tuple else [given]
            beams = [each if each is None else as_array(each) for each in parts]
        with run.off_clock():
            batch.hand_in(self.name, *beams[:2] or [None])
