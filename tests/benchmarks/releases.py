"""What the benchmarks against an earlier release or a yardstick need from outside the repository."""

import csv
import os
from pathlib import Path

import pytest

from tests.support import OUTSIDE

BASELINE = os.environ.get("CRANBENCH_BASELINE", "")
REGIMES = Path(os.environ.get("CRANBENCH_REGIMES", OUTSIDE.parent / "regimes"))
SKETCHES = Path(os.environ.get("CRANBENCH_SKETCHES", OUTSIDE.parent.parent / "sketches"))
needs_sketches = pytest.mark.skipif(not SKETCHES.is_dir(), reason="no yardsticks: set CRANBENCH_SKETCHES")
needs_baseline = pytest.mark.skipif(not BASELINE, reason="no earlier release: set CRANBENCH_BASELINE")
needs_regimes = pytest.mark.skipif(not REGIMES.is_dir(), reason="no regimes: set CRANBENCH_REGIMES")


def best_known():
    return {
        row["name"]: float(row["best_known_wsr"]) for row in csv.DictReader((REGIMES / "best.csv").read_text().split())
    }
