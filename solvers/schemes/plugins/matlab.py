"""A function `[V, U] = mine(instance)` in a `.m` file as a scheme."""

import re
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numpy as np

from cranbench.problems.errors import Declined, InputError
from cranbench.problems.files import save_instance, save_set
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.solution_files import load_solution, open_answers
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common.options import Declared, values_of
from cranbench.solvers.common.sources import Sources, as_known
from cranbench.solvers.schemes.direct import Answers, as_batch_of_one, refuse_start
from cranbench.solvers.schemes.interface import Batch, Run, Scheme, Stop, always, never
from cranbench.solvers.schemes.plugins.python import SUPPLIED
from cranbench.solvers.schemes.plugins.session import Session, find_program
from cranbench.solvers.schemes.plugins.signature import Signature, signature_of

DECLINED = "cranbench:declined"
Loaded = TypeVar("Loaded")


class _Running(threading.local):
    """Each thread has programs of its own, by their path and by the folder and digest of the method."""

    def __init__(self) -> None:
        self.sessions: dict[tuple[str, str, str], Session] = {}


_running = _Running()


def _as_doubles(value: Any) -> Any:
    """MATLAB rounds arithmetic on integers."""
    if isinstance(value, list | tuple):
        return [_as_doubles(each) for each in value]
    is_whole = isinstance(value, int | np.integer | np.ndarray) and np.asarray(value).dtype.kind in "iu"
    return np.asarray(value, float) if is_whole else value


@dataclass(frozen=True, kw_only=True)
class MatlabMethod(Declared, Scheme):
    """A function with a second input gets a struct of `seed`, `time_limit` and the options that were given.

    One whose file has the line `% cranbench:batch` gets a set, and answers for all its draws.
    """

    solver: ClassVar[str | None] = None
    covers = None
    name: str  # type: ignore[misc]
    sources: Sources
    signature: Signature
    takes_batches: Callable[[Instance], bool]

    @classmethod
    def of(cls, sources: Sources) -> "MatlabMethod":
        signature = signature_of(sources)
        defaults: dict[str, Any] = {key: None for key in signature.options if key not in SUPPLIED}
        return cls(
            name=sources.main,
            sources=sources,
            signature=signature,
            defaults=defaults | {"program": "auto"},
            kinds={"program": str},
            takes_batches=always if signature.batch else never,
        )

    @property
    def program(self) -> str:
        choice = values_of(self)["program"]
        if choice == "auto" and self.signature.named:
            # Octave cannot read name-value arguments.
            choice = "matlab"
        return find_program(choice)

    @property
    def _key(self) -> tuple[str, str, str]:
        return self.program, self.sources.folder, self.sources.digest

    def prepare(self) -> None:
        """Start the program, unless it is still there from an earlier trial."""
        session = _running.sessions.get(self._key)
        if session is None or not session.alive:
            self.close()
            _running.sessions[self._key] = Session(self.program, self.sources)

    def close(self) -> None:
        for key in list(_running.sessions):
            if key[1:] == (self.sources.folder, self.sources.digest):
                _running.sessions.pop(key).close()

    def _send(self, run: Run, save: Callable[[Path], None]) -> Session:
        from scipy.io import savemat

        session = _running.sessions[self._key]
        given = {key: value for key, value in self.given.items() if key != "program" and value is not None}
        given |= {"seed": float(run.seed), "time_limit": run.time_limit}
        request: dict[str, Any] = {
            "options": {key: _as_doubles(value) for key, value in given.items()},
            "inputs": 2.0 if self.signature.takes_struct else 1.0,
            "outputs": float(self.signature.outputs),
            "named": np.array([key for key in given if key in self.signature.named], object),
        }
        save(session.folder / "instance.mat")
        savemat(session.folder / "request.mat", request, long_field_names=True)
        # On Windows, the other side could not delete it while we still had it open.
        marker = session.folder / "almost"
        marker.touch()
        marker.replace(session.folder / "go")
        session.wait("started")
        return session

    def _explain(self, session: Session, stack: str, message: str) -> str:
        """The error with the innermost line in the user's own files, named as the user knows them."""
        frames = [frame.split(" ", 1) for frame in stack.split("\t") if frame]
        own = next((f" ({file}, line {line})" for line, file in frames if Path(file).is_relative_to(session.home)), "")
        return as_known(" ".join(message.split()) + own)

    def _call(self, run: Run, save: Callable[[Path], None], load: Callable[[Path], Loaded]) -> Loaded:
        """`save` writes the function's input, and `load` reads its answer. The clock is set to the time of the call."""
        with run.off_clock():
            session = self._send(run, save)
        run.engines[session.engine] = None
        # The supervisor's limit comes a second sooner, so that a hang is the same row in either language.
        if session.wait("returned", run.time_limit + run.watch.grace + 1) is None:
            with run.off_clock():
                self.close()
            raise Stop(Status.TIME_LIMIT, f"killed at the time limit of {run.time_limit:g} s, without an answer")
        with run.off_clock():
            seconds, *error = str(session.wait("done")).split("\n", 3)
        try:
            if error and error[0] == DECLINED:
                raise Declined(error[2])
            if error:
                raise Stop(Status.FAILED, self._explain(session, *error[1:]))
            with run.off_clock():
                return load(session.folder / "answer.mat")
        except InputError as flaw:
            cause = str(flaw).removeprefix(f"{session.folder / 'answer.mat'}: ")
            cause = re.sub(r"missing key '(\w)'(; for.*)?", r"it left \1 empty", cause)
            raise Stop(Status.FAILED, f"the answer of {self.name} cannot be scored: {cause}") from None
        finally:
            run.set_clock(float(seconds))

    def _answers(self, run: Run) -> Iterator[Solution]:
        instance = run.network.instance
        yield self._call(run, partial(save_instance, instance=instance), partial(load_solution, instance=instance))

    def solve(self, run: Run) -> Status:
        refuse_start(run, self.name)
        answers = as_batch_of_one(self, run) if self.takes_batches(run.network.instance) else self._answers(run)
        raise Answers(run, self.name).follow(answers)

    def solve_batch(self, run: Run, batch: Batch) -> None:
        def load(path: Path) -> None:
            answers = open_answers(path, batch.instances.first, len(batch.instances))
            batch.hand_in(self.name, **answers.read(0, slice(None)))

        self._call(run, partial(save_set, instances=batch.instances), load)
