"""A user's program that notes the state of its process, uses cranbench from several threads, and looks again."""

import logging
import os
import random
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cloudpickle
import cvxpy  # noqa: F401 (what a library does as it is imported is not ours)
import highspy
import llvmlite.binding
import matplotlib
import numba
import numpy as np
import pandas  # noqa: F401
import scipy.io
import scipy.special
import scipy.stats  # noqa: F401
import seaborn  # noqa: F401
from matplotlib import pyplot
from threadpoolctl import threadpool_info, threadpool_limits


def own_work(lp_threads):
    lp = highspy.Highs()
    lp.setOptionValue("output_flag", False)
    lp.setOptionValue("threads", lp_threads)
    lp.addVar(0, 1)
    assert lp.run().name == "kOk"
    return numba.njit(fastmath=True)(lambda x: (x * x).sum())(np.linspace(0, 1, 1001))


def state():
    return {
        "BLAS": {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()},
        "random": random.getstate(),
        "np.random": repr(np.random.get_state(legacy=False)),
        "np.seterr": np.geterr(),
        "warnings": (list(warnings.filters), warnings.showwarning),
        "matplotlib": {key: matplotlib.rcParams._get(key) for key in matplotlib.rcParams},
        "pyplot": pyplot.get_fignums(),
        "signals": [signal.getsignal(each) for each in signal.valid_signals()],
        "alarm": signal.getitimer(signal.ITIMER_REAL)[0] > 0,
        "environment": dict(os.environ),
        "folder": os.getcwd(),
        "path": list(sys.path),
        "streams": (sys.stdout, sys.stderr),
        "logging": [(each.level, list(each.handlers)) for each in (logging.root, logging.getLogger("cranbench"))],
        "pickled by value": cloudpickle.list_registry_pickle_by_value(),
        "threads": threading.active_count(),
    }


def drawing(instance):
    V = np.zeros((len(instance.weights), instance.H.shape[2], 1))
    for antenna in range(V.shape[1]):
        V[1, antenna] = 0.1 * np.random.rand() * random.random()
        sum(range(20_000))
    return cb.Solution(V)


def study(name):
    with open(f"{name}.toml", "w") as file:
        file.write('trials = 2\nfigures = ["wsr"]\nscenario = { preset = "loaded", antennas = 4, ius = 2 }')
    frame = cb.run_study(f"{name}.toml", name, overrides={"schemes": [drawing]})
    assert cb.write_report(name).exists()
    assert cb.figure(name, "wsr").axes[0].xaxis.label.get_fontsize() == 8
    return frame["wsr"].tolist()


def jobs(name):
    paper, site = cb.generate(rrhs=4, ius=4, groups=2, eus=1), cb.generate("loaded", antennas=4, ius=3)
    short = {"selection_steps": 2, "finishing_steps": 2}
    return [
        lambda: cb.solve(paper, "newton", options=short).wsr,
        lambda: cb.solve(paper, "ipm:engine=clarabel", options=short).wsr,
        lambda: cb.solve(paper, scheme="fast").wsr,
        lambda: cb.solve(replace(site, criterion="max-min"), scheme="bisection:engine=clarabel").utility,
        *(lambda seed=seed: cb.solve(site, scheme=drawing, seed=seed, time_limit=60).wsr for seed in range(3)),
        lambda: cb.solve_set(cb.generate_set("loaded", antennas=4, ius=3, draws=20), scheme="wmmse").wsr.tolist(),
        lambda: [row.objective for row in cb.compare(paper, ["alg1", "ipm:engine=clarabel"], steps=1).rows],
        lambda: cb.bound(paper).upper_bound,
        lambda: study(f"{name}-a"),
        lambda: study(f"{name}-b"),
    ]


threadpool_limits(2)
np.seterr(all="raise")
matplotlib.rcParams.update({"text.usetex": True, "font.size": 31})
signal.signal(signal.SIGALRM, lambda *_: sys.exit("too slow"))
signal.alarm(500)
os.environ.pop("KMP_DUPLICATE_LIB_OK", None)
sys.setswitchinterval(1e-4)
sum_before = own_work(lp_threads=2)
llvmlite.binding.set_option = lambda *option: sys.exit(f"LLVM was given {option}")
before = state()

import cranbench as cb  # noqa: E402

# The threads come first, so that they also meet in our late imports.
with ThreadPoolExecutor(6) as pool:
    together = list(pool.map(lambda job: job(), jobs("together")))
# pandas and others swap the filters in a way that threads can leave crossed, so those are held to the calls alone.
before["warnings"] = state()["warnings"]
for one, job in zip(together, jobs("alone"), strict=True):
    assert one == (alone := job()), (one, alone)
assert all(np.all(np.abs(each) > 0) for each in together), together

after = state()
after["BLAS"] = {path: after["BLAS"][path] for path in before["BLAS"]}
changed = [name for name in before if before[name] != after[name]]
assert not changed, changed
assert own_work(lp_threads=2) == sum_before
print("undisturbed")
