"""Files of beamformers: a solution, which may claim rates, or the answers to a set, read a slice at a time."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from cranbench.problems import arrays, criteria, formats, keys
from cranbench.problems.arrays import Array
from cranbench.problems.audit import audit
from cranbench.problems.errors import InputError
from cranbench.problems.files import PathLike
from cranbench.problems.instance import Instance, Solution, beam_shapes


@dataclass(frozen=True, eq=False, repr=False)
class Precoders:
    """The answers to a set, held in memory. They go wherever a scheme does, under their `name`.

    Attributes:
        V: (draws, G+1, NM, d_a) in √W, after an axis of the points of a sweep if there is one.
    """

    name: str
    V: Array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.V, dtype, copy=copy)

    def __repr__(self) -> str:
        return f"Precoders({self.name!r}, V{self.V.shape})"


def load_solution(path: PathLike, instance: Instance) -> Solution:
    """Read a solution or start point, and check it against `instance`."""

    def build(found: keys.Keys) -> Solution:
        if "V" not in found.names:
            raise InputError("missing key 'V'")
        solution = Solution(**{key: found.value(key) for key in found.names if key != "U" or instance.wireless})
        solution.check(instance)
        return solution

    return keys.load(Path(path), [field.name for field in fields(Solution)], {"V"}, build)


def save_solution(path: PathLike, solution: Solution, instance: Instance) -> None:
    """Write `solution` with its audited WSR, 0 if infeasible, and with its delivered rates if it claims none."""
    scored = audit(instance, solution)
    rates = scored.rates if solution.rates is None else solution.rates
    fronthaul = {} if solution.U is None else {"U": solution.U}
    scores = {"wsr": scored.wsr * scored.feasible}
    if instance.criterion != criteria.DEFAULT.name:
        scores["utility"] = scored.utility if scored.feasible else instance.objective.failure
    keys.write(Path(path), {"V": solution.V, **fronthaul, "rates": rates, **scores})


class AnswersFile:
    """V, and U where the fronthaul is wireless, for `draws` draws of a network like `instance`.

    Attributes:
        swept: whether they have a first axis for the `points` of a sweep.
    """

    def __init__(self, found: keys.Keys, instance: Instance, draws: int, points: int) -> None:
        self.path, self._shapes = found.path, beam_shapes(instance)
        if "V" not in found.names:
            raise InputError("missing key 'V'; for a bare array of precoders, use `cranbench import --for SET`")
        # The answer to one draw may be an ordinary solution.
        layouts = [(draws,), (points, draws), *([()] if draws == 1 else [])]
        fitting = [axes for axes in layouts if arrays.fits(found.variable("V").shape, (*axes, *self._shapes["V"]))]
        self._leading = (fitting or layouts)[0]
        self.swept = len(self._leading) == 2
        for key, shape in self._shapes.items():
            if key not in found.names:
                raise InputError(f"missing key '{key}', which wireless fronthaul needs")
            given = found.variable(key).shape
            if not arrays.fits(given, (*self._leading, *shape)):
                needed = f"(draws, {arrays.STACKS[key].symbols}) = {(draws, *shape)}"
                if points > 1:
                    needed += f", or {(points, draws, *shape)} for each point of the sweep"
                raise InputError(f"'{key}' has shape {given}; the set needs {needed}")
        self.V = found.sliced("V")
        self.U = found.sliced("U") if "U" in self._shapes else None

    def read(self, point: int, span: slice) -> dict[str, Array]:
        """In the file's precision. The audit deals with what is not a number, draw by draw."""
        index = (slice(point, point + 1), span)[2 - len(self._leading) :]
        with formats.blamed(self.path):
            return {key: getattr(self, key).read(index).reshape(-1, *shape) for key, shape in self._shapes.items()}


def open_answers(path: PathLike, instance: Instance, draws: int, points: int = 1) -> AnswersFile:
    return keys.load(Path(path), ["V", "U"], {"V"}, lambda found: AnswersFile(found, instance, draws, points))
