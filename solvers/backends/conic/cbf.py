"""A subproblem in the Conic Benchmark Format: minimise cᵀx, with Ax + b in a product of cones."""

from pathlib import Path
from typing import TextIO

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cranbench.problems.arrays import Array
from cranbench.problems.errors import InputError
from cranbench.problems.network import Point
from cranbench.problems.subproblems import FeasibilitySubproblem, RateSubproblem
from cranbench.problems.writing import replacing
from cranbench.solvers.backends.conic.model import ConicModel


def _block(file: TextIO, keyword: str, *indices: Array, values: Array) -> None:
    if len(values):
        file.write(f"\n{keyword}\n{len(values)}\n")
        np.savetxt(file, np.column_stack([*indices, values]), fmt=["%d"] * len(indices) + ["%.17g"])


class ConeProgramme:
    """CVXPY's standard form of the model that `ipm` solves, with the objective as one more variable."""

    def __init__(self, problem: RateSubproblem | FeasibilitySubproblem) -> None:
        self.model = model = ConicModel(problem)
        self.variables = list(model.program.variables())
        if not any(each is model.v for each in self.variables):
            self.variables.append(model.v)
        # CVXPY orders x as it likes. These rows, which are then taken out, say where it has put each variable.
        markers = cp.hstack([cp.vec(each, order="F") for each in self.variables])
        objective = cp.Variable()
        constraints = [markers == 0, model.program.objective.expr <= objective, *model.constraints]
        data, _, _ = cp.Problem(cp.Minimize(objective), constraints).get_problem_data(cp.CLARABEL)
        rows = sp.csr_array(data["A"])
        self.markers = rows[: markers.size]
        self.c = data["c"]
        self.A = sp.coo_array(-rows[markers.size :])
        self.A.eliminate_zeros()
        self.b = data["b"][markers.size :]
        sizes = data["dims"]
        cones = [("L=", sizes.zero - markers.size), ("L+", sizes.nonneg), *(("Q", size) for size in sizes.soc)]
        self.cones = [(kind, size) for kind, size in cones if size]

    def write(self, path: Path) -> None:
        rows, columns = self.A.shape
        with replacing(path) as scratch, scratch.open("w", encoding="ascii", newline="\n") as file:
            file.write(f"VER\n1\n\nOBJSENSE\nMIN\n\nVAR\n{columns} 1\nF {columns}\n\nCON\n{rows} {len(self.cones)}\n")
            file.writelines(f"{kind} {size}\n" for kind, size in self.cones)
            _block(file, "OBJACOORD", np.flatnonzero(self.c), values=self.c[self.c != 0])
            _block(file, "ACOORD", self.A.row, self.A.col, values=self.A.data)
            _block(file, "BCOORD", np.flatnonzero(self.b), values=self.b[self.b != 0])

    def point(self, x: Array) -> Point:
        if len(x) != len(self.c):
            raise InputError(f"'x' has {len(x)} entries, but this subproblem's programme has {len(self.c)} variables")
        ends = np.cumsum([each.size for each in self.variables])
        for variable, values in zip(self.variables, np.split(self.markers @ x, ends[:-1]), strict=True):
            variable.project_and_assign(values.reshape(variable.shape, order="F"))
        point = self.model.point()
        assert point is not None
        return point
