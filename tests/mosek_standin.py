"""MOSEK without a licence. CVXPY's real interface fills a real `mosek.Task`, but Clarabel does the optimising.

It behaves as the environment says, so that workers follow it too:

    STANDIN_LOG      a file that gets a line of JSON for each solve
    STANDIN_REFUSAL  the name of a response code, raised from solve number STANDIN_FROM on
    STANDIN_ENDING   `stall` at the optimum, stall `early`, or run to the `time` limit
"""

import json
import os
import time

import clarabel
import mosek
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.cone2cone import affine2direct
from cvxpy.reductions.solvers.conic_solvers.mosek_conif import MOSEK

TOY = 20
"""Variables, at most, of a solve that only takes or returns the licence."""
_build = MOSEK._build_dualized_task


class Task(mosek.Task):
    solves = 0

    def _clarabel(self, steps):
        """Maximise cᵀx subject to Ax = b, with x in a product of cones whose first is the whole space."""
        A, b, c, sizes = (self.data[key] for key in ("A", "b", "c", "K_dir"))
        free, signed, round_ = (sizes[key] for key in (affine2direct.FREE, affine2direct.NONNEG, affine2direct.SOC))
        rows = sp.vstack([A, -sp.eye_array(len(c) - free, len(c), k=free)], format="csc")
        cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(signed), *map(clarabel.SecondOrderConeT, round_)]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.max_iter = False, 1, steps
        settings.tol_feas = self.getdouparam(mosek.dparam.intpnt_co_tol_pfeas)
        settings.tol_gap_abs = settings.tol_gap_rel = self.getdouparam(mosek.dparam.intpnt_co_tol_rel_gap)
        nothing, right = sp.csc_array((len(c), len(c))), np.pad(b, (0, len(c) - free))
        return clarabel.DefaultSolver(nothing, -c, rows, right, cones, settings).solve()

    def optimize(self):
        Task.solves += 1
        toy = self.getnumvar() <= TOY
        if (refusal := os.environ.get("STANDIN_REFUSAL")) and Task.solves >= int(os.environ.get("STANDIN_FROM", 1)):
            raise mosek.Error(getattr(mosek.rescode, refusal), "the stand-in says no")
        record = {"pid": os.getpid(), "toy": toy, "cones": self.getnumcone()}
        record["keeps"] = bool(self.getintparam(mosek.iparam.cache_license))
        record["feasibility"] = self.getdouparam(mosek.dparam.intpnt_co_tol_pfeas)
        with open(os.environ["STANDIN_LOG"], "a") as log:
            print(json.dumps(record), file=log)
        ending = None if toy else os.environ.get("STANDIN_ENDING")
        self.found = self._clarabel(3 if ending == "early" else 200)
        self.known = not ending and str(self.found.status) in ("Solved", "AlmostSolved")
        if ending == "time":
            time.sleep(self.getdouparam(mosek.dparam.optimizer_max_time))
        return {None: mosek.rescode.ok, "time": mosek.rescode.trm_max_time}.get(ending, mosek.rescode.trm_stall)

    def getprosta(self, _):
        return mosek.prosta.dual_infeas if str(self.found.status) == "DualInfeasible" else mosek.prosta.unknown

    def getsolsta(self, _):
        return mosek.solsta.optimal if self.known else mosek.solsta.unknown

    def getprimalobj(self, _):
        return -self.found.obj_val

    def getdouinf(self, _):
        return self.found.solve_time

    def gety(self, _, into):
        into[:] = self.found.z[: len(into)]

    def getxxslice(self, _, first, last, into):
        into[:] = self.found.x[first:last]


def _remember(task, data):
    task.data = data
    return _build(task, data)


def install(assign=setattr):
    assign(mosek, "Task", Task)
    assign(Task, "solves", 0)
    assign(MOSEK, "_build_dualized_task", staticmethod(_remember))
