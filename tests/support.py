"""Cases and builders that the tests and benchmarks share."""

import csv
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import cranbench as cb
from cranbench.problems.network import Network
from cranbench.problems.sca import selection
from cranbench.problems.subproblems import Parameters
from cranbench.solvers.bounds import energy

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
NETWORKS = DATA / "networks"
OUTSIDE = Path(os.environ.get("CRANBENCH_OUTSIDE", ROOT.parent / "shared" / "cases" / "outside"))
NAMES = ["n09-mixed", "n16-a", "n16-b", "n16-c", "n25-a", "n25-b", "n25-c", "n36-a"]
MAX_MIN_MEANS = {5: 1.24217, 10: 2.13835, 15: 3.32310, 20: 4.72911, 25: 6.26913, 30: 7.87868}
"""Luo and Mao's published mean max-min rates, by the SNR in dB."""

needs_outside = pytest.mark.skipif(not OUTSIDE.is_dir(), reason="no third-party channels: set CRANBENCH_OUTSIDE")
ON_WINDOWS = os.name == "nt"
ABORTED = "code 3" if ON_WINDOWS else "signal 6"
"""How a message says that a process called `abort`."""
needs_posix = pytest.mark.skipif(ON_WINDOWS, reason="Windows has no such signals, files or processes")
needs_octave = pytest.mark.skipif(not shutil.which("octave-cli"), reason="GNU Octave is not installed")


def known(name):
    return json.loads((NETWORKS / f"{name}.json").read_text())


def network_case(name, point=None):
    instance = cb.load_instance(NETWORKS / f"{name}.npz")
    return instance if point is None else (instance, cb.load_solution(NETWORKS / f"{name}.{point}.npz", instance))


def stored_subproblem(name, point):
    instance, start = network_case(name, point)
    network = Network.of(instance)
    return selection(network, network.scale(start), Parameters())


def optima():
    """(file, least, most) for each outside instance with a certified optimum."""
    if not OUTSIDE.is_dir():
        return [pytest.param("", 0, 0, marks=needs_outside)]
    rows = csv.reader((OUTSIDE / "optima.csv").read_text().splitlines()[1:])
    return [pytest.param(OUTSIDE / name, float(least), float(most), id=name) for name, least, most in rows]


def max_min_draws(decibels):
    """The draws behind `MAX_MIN_MEANS`."""
    channels = scipy.io.loadmat(OUTSIDE / "luo-mao-channels.mat")["channel"].T.conj()[:, :, None]
    network = unicast(channels[0], criterion="max-min", p_rrh=10 ** (decibels / 10))
    return cb.InstanceSet(**network.arrays() | {"H": channels})


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def small(seed=0, rrhs=4, antennas=2, ius=3, rx_antennas=2, wired=None, **changes):
    """A small network of unit-variance channels with two EUs, at 13 dB."""
    rng = np.random.default_rng(seed)
    fields = {
        "H": gaussian(rng, ius, rx_antennas, rrhs * antennas),
        "groups": 1 + np.arange(ius) % 2,
        "p_rrh": rng.uniform(0.5, 2, rrhs),
        "noise_access": 0.05,
        "F": 0.03 * gaussian(rng, 2, 1, rrhs * antennas) + 0.02,
        "e_min": 1e-3,
    }
    if wired is None:
        fields |= {"G": gaussian(rng, rrhs, antennas, 5), "p_center": 4.0, "noise_fronthaul": 0.02}
    else:
        fields |= {"fronthaul_capacity": wired, "rrh_antennas": antennas}
    return cb.Instance(**(fields | changes))


def unicast(H, **changes):
    """One site of unit power and noise, where every IU has its own message."""
    fields = {"groups": 1 + np.arange(len(H)), "weights": [0] + [1] * len(H), "p_rrh": 1, "noise_access": 1}
    return cb.Instance(H=H, **(fields | {"rrh_antennas": H.shape[2], "fronthaul_capacity": np.inf} | changes))


ODD = {
    "duplicate users": lambda x: {"H": x.H[[0, 0, 0]]},
    "a deaf user": lambda x: {"H": x.H * np.array([1, 0, 1])[:, None, None]},
    "an RRH without fronthaul": lambda x: {"G": x.G * np.array([0, 1, 1, 1])[:, None, None]},
    "a service allowed nowhere": lambda x: {"allowed": np.outer([1, 0, 1], np.ones(4))},
    "an RRH allowed nothing": lambda x: {"allowed": np.outer(np.ones(3), [1, 0, 1, 1])},
    "a service of weight 0": lambda x: {"weights": [0, 0, 1]},
    "an EU without a demand": lambda x: {"e_min": [0, 1e-3]},
}


def odd(seed, share=None):
    """A seeded instance whose shape, links, weights, SNR and units all vary. `share` of the demands is within reach."""
    rng = np.random.default_rng(seed)
    rrhs, antennas, ius, height, eus, center = rng.integers(
        [1, 1, 1, 1, 0 if share is None else 1, 1], [6, 4, 7, 4, 6, 7]
    )
    groups = rng.integers(1, ius + 1)
    weights = rng.choice([0, 1, 1, 1, 0.01, 3], groups + 1) * rng.uniform(0.5, 2, groups + 1) ** (seed % 2)
    weights[0] *= rng.choice([0, 1, 1, 10])
    power, noise, worth = 10.0 ** rng.choice([-12, 0, 12], 3)
    snr = 10 ** (rng.choice([-40, -10, 10, 30, 60, 100]) / 10)

    def channel(users, rows, blocks, width):
        return gaussian(rng, users, rows, blocks * width) * np.repeat(
            10 ** rng.uniform(-1.5, 0, (users, 1, blocks)), width, 2
        )

    fields = {
        "H": channel(ius, height, rrhs, antennas) * np.sqrt(snr * noise / power),
        "groups": 1 + np.arange(ius) % groups,
        "weights": weights * worth,
        "p_rrh": power * rng.uniform(0.5, 2, rrhs),
        "noise_access": noise,
        "streams_access": rng.integers(1, min(height, rrhs * antennas) + 1),
        "allowed": rng.random((groups + 1, rrhs)) < rng.choice([0.6, 1]),
        "rrh_antennas": antennas,
    }
    if rng.random() < 0.5:
        fields |= {"G": channel(rrhs, antennas, 1, center) * np.sqrt(snr * 10 ** rng.uniform(-1, 3) * noise / power)}
        fields |= {"p_center": power, "noise_fronthaul": noise}
    else:
        fields["fronthaul_capacity"] = np.log2(1 + snr) * rng.choice([0, 0.3, 1, 1, 2, np.inf], rrhs) + rng.choice(
            [0, 0, np.inf]
        )
    instance = cb.Instance(**fields)
    if not eus or not instance.allowed.any():
        return instance
    F = channel(eus, rng.integers(1, 3), rrhs, antennas) / np.sqrt(power)
    instance = replace(instance, F=F, e_min=rng.uniform(1e-4, 0.02, eus))
    reached = energy.bracket(Network.of(instance)).reached
    return replace(instance, F=F * np.sqrt((share or rng.choice([0.9, 1.02, 1.5, 10])) / reached))
