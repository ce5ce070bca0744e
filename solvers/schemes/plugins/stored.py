"""A folder of solutions that were computed elsewhere, as a scheme without a time."""

from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import ClassVar

from cranbench.problems.errors import InputError
from cranbench.problems.files import load_solution
from cranbench.problems.instance import Instance, Solution
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common.options import Declared
from cranbench.solvers.schemes.direct import Answers, refuse_start
from cranbench.solvers.schemes.interface import Run, Scheme, Stop


@dataclass(frozen=True, kw_only=True)
class StoredSolutions(Declared, Scheme):
    """`answer` is one instance's solution, or why there is none, once `loaded` has read it."""

    solver: ClassVar[str | None] = None
    timed: ClassVar[bool] = False
    name: str  # type: ignore[misc]
    folder: str
    answer: Solution | str | None = None

    def file(self, instance_name: str) -> Path | None:
        """The solution that is named like an instance file, in either format."""
        stem = PurePosixPath(instance_name).with_suffix("")
        found = [path for suffix in (".npz", ".mat") if (path := Path(self.folder, f"{stem}{suffix}")).is_file()]
        if len(found) > 1:
            raise InputError(f"{self.folder} has both {stem}.npz and {stem}.mat; keep one")
        return found[0] if found else None

    def loaded(self, instance_name: str, instance: Instance) -> "StoredSolutions":
        try:
            if (path := self.file(instance_name)) is None:
                raise InputError(f"{self.folder} has no solution named like {instance_name}")
            return replace(self, answer=load_solution(path, instance))
        except InputError as error:
            return replace(self, answer=str(error))

    def solve(self, run: Run) -> Status:
        refuse_start(run, self.name)
        if self.answer is None:
            raise InputError(f"the solutions in {self.folder} go by their names, so they need instance files")
        if isinstance(self.answer, str):
            raise Stop(Status.FAILED, self.answer)
        run.engines["stored"] = None
        end = Answers(run, self.name).follow(iter([self.answer]))
        run.steps.clear()
        raise end
