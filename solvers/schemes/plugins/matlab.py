"""A function `[V, U] = mine(instance)` in a `.m` file as a scheme."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from cranbench.problems.errors import Declined, InputError
from cranbench.problems.files import load_solution, save_instance
from cranbench.problems.instance import Solution
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common.options import Declared, values_of
from cranbench.solvers.common.sources import Sources, as_known
from cranbench.solvers.schemes.direct import Answers, refuse_start
from cranbench.solvers.schemes.interface import Run, Scheme, Stop
from cranbench.solvers.schemes.plugins.python import SUPPLIED
from cranbench.solvers.schemes.plugins.session import Session, find_program

DECLINED = "cranbench:declined"
_HEAD = re.compile(r"\s*function\s*(?:\[([^\]]*)\]|(\w+))\s*=\s*\w+\s*\(([^)]*)\)")
_sessions: dict[tuple[str, str, str], Session] = {}


def _code(text: bytes) -> str:
    """Source without its comments and line continuations."""
    plain = re.sub(r"(?ms)^\s*[%#]\{\s*$.*?^\s*[%#]\}\s*$", "", text.decode("utf-8-sig", errors="replace"))
    return re.sub(r"(?m)^\s*[%#].*|\.\.\..*\n", " ", plain)


@dataclass(frozen=True, kw_only=True)
class MatlabMethod(Declared, Scheme):
    """A function with a second input gets a struct of `seed`, `time_limit` and the options that were given."""

    solver: ClassVar[str | None] = None
    name: str  # type: ignore[misc]
    sources: Sources
    inputs: int
    outputs: int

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

    def _send(self, run: Run) -> Session:
        from scipy.io import savemat

        session = _sessions[self._key]
        given = {key: value for key, value in self.given.items() if key != "program" and value is not None}
        given |= {"seed": run.seed, "time_limit": run.time_limit}
        # As doubles, since MATLAB rounds arithmetic on integers.
        struct = {key: float(value) if type(value) is int else value for key, value in given.items()}
        request = {"options": struct, "inputs": float(self.inputs), "outputs": float(self.outputs)}
        save_instance(session.folder / "instance.mat", run.network.instance)
        savemat(session.folder / "request.mat", request, long_field_names=True)
        (session.folder / "go").touch()
        session.wait("started")
        return session

    def _explain(self, session: Session, stack: str, message: str) -> str:
        """The error with the innermost line in the user's own files, named as the user knows them."""
        frames = [frame.split(" ", 1) for frame in stack.split("\t") if frame]
        own = next((f" ({file}, line {line})" for line, file in frames if Path(file).is_relative_to(session.home)), "")
        return as_known(" ".join(message.split()) + own)

    def _answers(self, run: Run) -> Iterator[Solution]:
        with run.off_clock():
            session = self._send(run)
        run.engines[session.engine] = None
        # The supervisor's limit comes a second sooner, so that a hang is the same row in either language.
        if session.wait("returned", run.time_limit + run.watch.grace + 1) is None:
            raise Stop(Status.TIME_LIMIT, f"killed at the time limit of {run.time_limit:g} s, without an answer")
        with run.off_clock():
            seconds, *error = str(session.wait("done")).split("\n", 3)
            try:
                solution = None if error else load_solution(session.folder / "answer.mat", run.network.instance)
            except InputError as flaw:
                cause = str(flaw).removeprefix(f"{session.folder / 'answer.mat'}: ")
                cause = re.sub(r"missing key '(\w)'", r"it left \1 empty", cause)
                raise Stop(Status.FAILED, f"the answer of {self.name} cannot be scored: {cause}") from None
        run.set_clock(float(seconds))
        if solution is None:
            raise (
                Declined(error[2]) if error[0] == DECLINED else Stop(Status.FAILED, self._explain(session, *error[1:]))
            )
        yield solution

    def solve(self, run: Run) -> Status:
        refuse_start(run, self.name)
        end = Answers(run, self.name).follow(self._answers(run))
        if end.status is Status.TIME_LIMIT and not run.steps:
            with run.off_clock():
                self.close()
        raise end
