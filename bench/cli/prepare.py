"""The command that does at once, on all cores, what each first use would otherwise wait for."""

import os
import subprocess
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from cranbench.bench.cli.output import print_either, working
from cranbench.solvers.backends.dual.backend import DualBackend
from cranbench.solvers.backends.newton import Newton
from cranbench.solvers.bounds import powers
from cranbench.solvers.common import kernels
from cranbench.solvers.common.keeper import Kept
from cranbench.solvers.schemes import served
from cranbench.solvers.schemes.fast.warmup import ANNEAL, DESIGN, LEAST_POWER, LINKS, UNICAST

SMALL_KERNELS = (powers.KERNEL, LINKS, LEAST_POWER, served.KERNEL)
LOADED_LATE = (
    "cranbench.bench.runner.worker",
    "cranbench.bench.cli.summaries",
    "cranbench.bench.report.page",
    "cranbench.bench.report.drawing",
    "cranbench.bench.cli.instances",
    "cranbench.bench.cli.importing",
    "cranbench.bench.cli.studies",
    "cranbench.solvers.backends.conic.model",
    "matplotlib.backends.backend_agg",
    "matplotlib.backends.backend_pdf",
    "scipy.io",
    "h5py",
    "tabulate",
    "tqdm",
)


def _import_late_ones() -> None:
    """In another process, whose folder goes as soon as it ends: a later signal would leave that behind."""
    imports = kernels.python_command(f"import {', '.join(LOADED_LATE)}")
    with closing(Kept()) as importer:
        importer.start(imports, {}, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        importer.join()


def run(args: Namespace) -> int:
    # To ask for this is to ask for Python's own compiled files too, which `pip install --no-compile` leaves out.
    forbidden = os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    try:
        with working("compiling"), ThreadPoolExecutor(1) as threads:
            imported = threads.submit(_import_late_ones)
            # The longest come first, so that the cores finish together.
            kernels.load(DESIGN, UNICAST, *DualBackend.kernels, ANNEAL, *Newton.kernels, *SMALL_KERNELS)
            imported.result()
    finally:
        if forbidden is not None:
            os.environ["PYTHONDONTWRITEBYTECODE"] = forbidden
    kept = not kernels.compiled_here
    print_either(args.json, {"kept": kept}, "ready" if kept else "the kernels work, but there is nowhere to keep them")
    return 0 if kept else 1
