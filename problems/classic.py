"""The networks of the sum-rate literature: Rayleigh fading, one IU a group, and neither a broadcast nor EUs."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cranbench.problems.arrays import Array
from cranbench.problems.goal import Goal
from cranbench.problems.instance import Instance, with_arrays

HOME_LOSS_DB = (0, 15)
"""How far below the nominal SNR an IU is at its home RRH."""
AWAY_LOSS_DB = (5, 30)
"""How much lower it is at each other RRH."""


def in_turn(ius: int, groups: int) -> Array:
    """Each IU's group, where they take the groups in turn. With 0 groups, each has its own."""
    return 1 + np.arange(ius) % (groups or ius)


def _uniform(rng: np.random.Generator, low: float, high: float, shape: tuple[int, ...]) -> Array:
    """The values of `rng.uniform`, without its checks, which are much of a small draw's time."""
    return low + (high - low) * rng.random(shape)


@dataclass(frozen=True, kw_only=True)
class Classic(Goal):
    """Powers are in watts, so the nominal SNR is `p_rrh` / `noise_access`. IUs take their home RRHs in turn.

    Attributes:
        groups: 0 gives each IU its own.
        own_cell: only an IU's home RRH may carry its group.
    """

    rrhs: int = 1
    antennas: int
    ius: int
    groups: int = 0
    iu_antennas: int = 1
    streams: int = 1
    p_rrh: float = 100.0
    noise_access: float = 1.0
    fronthaul_capacity: float = math.inf
    broadcast_weight: float = 0.0
    own_cell: bool = False

    @cached_property
    def _home(self) -> Array:
        """(K, N) whether the RRH is the IU's own."""
        return np.arange(self.ius)[:, None] % self.rrhs == np.arange(self.rrhs)

    def draw(self, seed: int) -> Instance:
        rng, home = np.random.default_rng(seed), self._home
        loss = _uniform(rng, *HOME_LOSS_DB, (self.ius, 1)) + ~home * _uniform(rng, *AWAY_LOSS_DB, home.shape)
        fading = rng.standard_normal((*self._blank.H.shape, 2)).view(complex)[..., 0] / 2**0.5
        return with_arrays(self._blank, H=fading * (10 ** (-loss / 20)).repeat(self.antennas, axis=1)[:, None])

    @cached_property
    def _blank(self) -> Instance:
        """All that the draws have in common."""
        groups = in_turn(self.ius, self.groups)
        allowed = np.zeros((groups.max() + 1, self.rrhs), bool)
        allowed[0] = self.broadcast_weight > 0
        np.logical_or.at(allowed, groups, self._home | (not self.own_cell))
        return Instance(
            H=np.zeros((self.ius, self.iu_antennas, self.rrhs * self.antennas)),
            groups=groups,
            weights=[self.broadcast_weight] + [1.0] * groups.max(),
            allowed=allowed,
            p_rrh=self.p_rrh,
            noise_access=self.noise_access,
            streams_access=min(self.streams, self.iu_antennas, self.rrhs * self.antennas),
            rrh_antennas=self.antennas,
            fronthaul_capacity=self.fronthaul_capacity,
            **self.instance_keys,
        )


FAMILIES = {
    "loaded": Classic(antennas=16, ius=16),
    "overloaded": Classic(antennas=32, ius=48),
    "mimo": Classic(antennas=64, ius=12, iu_antennas=4, streams=2, p_rrh=10.0),
    "mimo-loud": Classic(antennas=64, ius=12, iu_antennas=4, streams=4, p_rrh=1000.0),
    "massive": Classic(antennas=256, ius=64, p_rrh=10.0),
    "cells": Classic(rrhs=7, antennas=32, ius=42, iu_antennas=2, own_cell=True),
    "cell-free": Classic(rrhs=32, antennas=4, ius=24),
}
