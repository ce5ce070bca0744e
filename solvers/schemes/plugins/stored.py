"""Solutions that were computed elsewhere, as schemes without a time: a folder of them, or one file for a set."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import ClassVar

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError
from cranbench.problems.instance import Instance, Solution, beam_shapes
from cranbench.problems.sets import InstanceSet, checked_beams
from cranbench.problems.solution_files import load_solution, open_answers
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common.options import Declared
from cranbench.solvers.schemes.direct import Answers, as_batch_of_one, refuse_start
from cranbench.solvers.schemes.interface import Batch, Run, Scheme, Stop, always


@dataclass(frozen=True, kw_only=True)
class Stored(Declared, Scheme):
    solver: ClassVar[str | None] = None
    covers = None
    timed: ClassVar[bool] = False
    name: str  # type: ignore[misc]
    path: str

    def _hand_in(self, run: Run, answers: Iterator[Solution]) -> Status:
        refuse_start(run, self.name)
        run.engines["stored"] = None
        end = Answers(run, self.name).follow(answers)
        run.steps.clear()
        raise end


@dataclass(frozen=True, kw_only=True)
class StoredSolutions(Stored):
    """A folder. `answer` is one instance's solution, or why there is none, once `loaded` has read it."""

    answer: Solution | str | None = None

    def file(self, instance_name: str) -> Path | None:
        """The solution that is named like an instance file, in either format."""
        stem = PurePosixPath(instance_name).with_suffix("")
        places = [Path(self.path, f"{stem}{suffix}") for suffix in (".npz", ".mat")]
        found = [path for path in places if path.is_file()]
        if len(found) > 1:
            raise InputError(f"{self.path} has both {stem}.npz and {stem}.mat; keep one")
        return found[0] if found else None

    def loaded(self, instance_name: str, instance: Instance) -> "StoredSolutions":
        try:
            if (path := self.file(instance_name)) is None:
                raise InputError(f"{self.path} has no solution named like {instance_name}")
            return replace(self, answer=load_solution(path, instance))
        except InputError as error:
            return replace(self, answer=str(error))

    def loaded_together(self, names: list[str], instances: InstanceSet) -> "StoredAnswers":
        """The solutions of some draws, which go by these `names`."""
        shapes = beam_shapes(instances.first)
        beams = {key: np.full((len(names), *shape), np.nan, complex) for key, shape in shapes.items()}
        flaws = {}
        for draw, name in enumerate(names):
            answer = self.loaded(name, instances.first).answer
            if isinstance(answer, str):
                flaws[draw] = answer
            else:
                for key, values in beams.items():
                    values[draw] = getattr(answer, key)
        return StoredAnswers(name=self.name, path=self.path, beams=beams, flaws=flaws)

    def solve(self, run: Run) -> Status:
        if self.answer is None:
            raise InputError(f"the solutions in {self.path} go by their names, so they need instance files")
        if isinstance(self.answer, str):
            raise Stop(Status.FAILED, self.answer)
        return self._hand_in(run, iter([self.answer]))


@dataclass(frozen=True, kw_only=True)
class StoredAnswers(Stored):
    """A file. `beams` are those of the draws to be scored, once they have been read, and `flaws` say why some lack."""

    takes_batches = staticmethod(always)
    beams: dict[str, Array] | None = None
    flaws: dict[int, str] = field(default_factory=dict)

    def for_draws(self, instances: InstanceSet, span: slice) -> "StoredAnswers":
        if self.beams is None:
            return replace(self, beams=open_answers(self.path, instances.first, len(instances)).read(0, span))
        beams = checked_beams(instances, self.beams["V"], self.beams.get("U"))
        return replace(self, beams={key: values[span] for key, values in beams.items()})

    def solve_batch(self, run: Run, batch: Batch) -> None:
        if self.beams is None:
            raise InputError(f"the answers in {self.path} are scored by `run`, `audit --draw` or `solve_set`")
        run.engines["stored"] = None
        batch.hand_in(self.name, **self.beams)
        batch.endings |= {draw: Stop(Status.FAILED, flaw) for draw, flaw in self.flaws.items()}

    def solve(self, run: Run) -> Status:
        return self._hand_in(run, as_batch_of_one(self, run))
