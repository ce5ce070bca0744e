"""A function `[V, U] = mine(instance)` in a `.m` file as a scheme."""

import re
from codecs import BOM_UTF8
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from cranbench.problems.errors import Declined, InputError
from cranbench.problems.files import load_solution, save_instance
from cranbench.problems.instance import Instance, Solution
from cranbench.problems.set_files import open_answers, save_set
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common.options import Declared, values_of
from cranbench.solvers.common.sources import Sources, as_known
from cranbench.solvers.schemes.direct import Answers, as_batch_of_one, refuse_start
from cranbench.solvers.schemes.interface import Batch, Run, Scheme, Stop, always, never
from cranbench.solvers.schemes.plugins.python import SUPPLIED
from cranbench.solvers.schemes.plugins.session import Session, find_program

DECLINED = "cranbench:declined"
Loaded = TypeVar("Loaded")
_BATCH = re.compile(rb"^\s*[%#]+\s*cranbench:\s*batch\s*$", re.IGNORECASE | re.MULTILINE)
_HEAD = re.compile(r"\s*function\s*(?:\[([^\]]*)\]|(\w+))\s*=\s*\w+\s*\(([^)]*)\)")
_sessions: dict[tuple[str, str, str], Session] = {}


def _code(text: bytes) -> str:
    """Source without its comments and line continuations."""
    plain = re.sub(r"(?ms)^\s*[%#]\{\s*$.*?^\s*[%#]\}\s*$", "", text.decode("utf-8-sig", errors="replace"))
    return re.sub(r"(?m)^\s*[%#].*|\.\.\..*\n", " ", plain)


@dataclass(frozen=True, kw_only=True)
class MatlabMethod(Declared, Scheme):
    """A function with a second input gets a struct of `seed`, `time_limit` and the options that were given.

    One whose file has the line `% cranbench:batch` gets a set, and answers for all its draws.
    """

    solver: ClassVar[str | None] = None
    covers = None
    name: str  # type: ignore[misc]
    sources: Sources
    inputs: int
    outputs: int
    takes_batches: Callable[[Instance], bool]

    @classmethod
    def of(cls, sources: Sources) -> "MatlabMethod":
        name, head = sources.main, _HEAD.match(_code(sources.files[sources.main]))
        if not re.fullmatch(r"[A-Za-z]\w*\.m", name, re.ASCII):
            raise InputError(f"MATLAB cannot call {name}: name it with letters, digits and _ alone, and end it in .m")
        if not head or not (head[1] or head[2] or "").strip() or not head[3].strip():
            raise InputError(f"{sources.path(name)} must begin with: function [V, U] = {name[:-2]}(instance)")
        outputs, inputs = re.findall(r"\w+", head[1] or head[2]), re.findall(r"[\w~]+", head[3])
        struct = re.escape(inputs[1]) if len(inputs) > 1 and inputs[1] != "varargin" else None
        # Its options are the fields of that struct that the code mentions.
        mention = rf"\b{struct}(?:\.|\s*,\s*['\"])([A-Za-z]\w*)"
        fields = [key for text in sources.files.values() for key in re.findall(mention, _code(text))] if struct else []
        defaults: dict[str, Any] = {key: None for key in fields if key not in SUPPLIED} | {"program": "auto"}
        counts: dict[str, Any] = {"inputs": 2 if struct else 1, "outputs": min(len(outputs), 2)}
        counts["takes_batches"] = always if _BATCH.search(sources.files[name].removeprefix(BOM_UTF8)) else never
        return cls(name=name, sources=sources, defaults=defaults, kinds={"program": str}, **counts)

    @property
    def program(self) -> str:
        return find_program(values_of(self)["program"])

    @property
    def _key(self) -> tuple[str, str, str]:
        return self.program, self.sources.folder, self.sources.digest

    def prepare(self) -> None:
        """Start the program, unless it is still there from an earlier trial."""
        if self._key not in _sessions or not _sessions[self._key].alive:
            self.close()
            _sessions[self._key] = Session(self.program, self.sources)

    def close(self) -> None:
        for key in [key for key in _sessions if key[1:] == (self.sources.folder, self.sources.digest)]:
            _sessions.pop(key).close()

    def _send(self, run: Run, save: Callable[[Path], None]) -> Session:
        from scipy.io import savemat

        session = _sessions[self._key]
        given = {key: value for key, value in self.given.items() if key != "program" and value is not None}
        given |= {"seed": run.seed, "time_limit": run.time_limit}
        # As doubles, since MATLAB rounds arithmetic on integers.
        struct = {key: float(value) if type(value) is int else value for key, value in given.items()}
        request = {"options": struct, "inputs": float(self.inputs), "outputs": float(self.outputs)}
        save(session.folder / "instance.mat")
        savemat(session.folder / "request.mat", request, long_field_names=True)
        (session.folder / "go").touch()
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
