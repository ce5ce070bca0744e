"""Beams for some draws of a classic network, from one start each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cranbench.problems.arrays import Array, frozen
from cranbench.solvers.schemes.fast.beams import uplink
from cranbench.solvers.schemes.fast.beams.quasi_newton import fresh_memory
from cranbench.solvers.schemes.fast.beams.uplink import edges
from cranbench.solvers.schemes.fast.classic.objective import Objective
from cranbench.solvers.schemes.fast.classic.options import Options
from cranbench.solvers.schemes.fast.classic.rounds import ROUNDS, advance
from cranbench.solvers.schemes.fast.classic.state import PROGRESS, USUAL, Draws, Schedule
from cranbench.solvers.schemes.served.search import Served
from cranbench.solvers.schemes.unicast import Unicast

QUICK = 2**13
"""Entries of the clusters' systems up to which all rounds take milliseconds, and run without a look at the clock."""
CONFIRMED = 30
"""The tolerances by which the WSR of the beams themselves may fall short of the uplink's."""


class Designed(NamedTuple):
    """(D, NM, Kd) `beams`, and their (D,) `progress`, of type `PROGRESS`. Rates are in nats."""

    beams: Array
    progress: Array

    @classmethod
    def finished(cls, beams: Array, wsr: Array) -> "Designed":
        """Of beams that were found without the uplink."""
        progress = np.zeros(len(wsr), PROGRESS)
        progress["wsr"], progress["balanced"] = wsr, True
        return cls(beams, progress)

    @property
    def wsr(self) -> Array:
        return self.progress["wsr"]

    @property
    def balanced(self) -> Array:
        return self.progress["balanced"]

    def keep_better(self, draws: Array, other: "Designed") -> None:
        """`other` has answers for `draws`, among which one may come several times."""
        order = np.argsort(other.wsr, kind="stable")
        better = order[other.wsr[order] > np.fmax(self.wsr[draws[order]], -1.0)]
        # Of several values for one entry, the last is kept.
        self.beams[draws[better]] = other.beams[better]
        for name in ("wsr", "balanced", "live"):
            self.progress[name][draws[better]] = other.progress[name][better]


class Start(NamedTuple):
    """(D, K, d, T) receive `filters`, and the (D,) factors that `dim` the gains in the first round."""

    filters: Array
    dim: Array | float = 1.0


class UnicastDesign:
    """Without a `start`, it begins from equal powers in each IU's strongest modes, which is regularised zero-forcing.

    Attributes:
        order: the IUs, cluster by cluster, as the uplink has them.
    """

    def __init__(self, down: Unicast, options: Options, schedule: Schedule = USUAL, start: Start | None = None) -> None:
        count, users, height, width = down.H.shape
        self.down = down
        self.order = np.concatenate([members for _, members in down.clusters])
        antennas = [np.arange(width)[own] for own, _ in down.clusters]
        used = np.concatenate(antennas)
        link = uplink.lay_out(
            channel=np.empty((users * height, len(used)), complex),
            columns=edges([len(own) for own in antennas]),
            members=edges([len(members) for _, members in down.clusters]),
            streams=[down.streams] * users,
        )
        self.objective = Objective(
            link=link,
            weights=down.weights[self.order],
            latest=np.empty(2),
            held=np.empty(1, bool),
            leaks=np.empty(users * down.streams),
            pace=schedule.pace,
        )
        progress = np.zeros(count, PROGRESS)
        progress["dim"] = 1.0 if start is None else start.dim
        filters = np.empty((count, users, down.streams, height), complex)
        if start is not None:
            filters[:] = start.filters[:, self.order]
        elif height > down.streams:
            filters[:] = down.mode_filters()[:, self.order]
        else:
            filters[:] = np.eye(height) if height > 1 else 1.0
        side = users if height == len(antennas) == 1 else 0
        grams = link.grams if side and link.grams.size else np.empty((1, side, side), complex)
        self.draws = Draws(
            order=self.order,
            used=used,
            site=used // down.network.antennas,
            cellular=down.cellular,
            schedule=schedule,
            choosing=start is None and schedule is USUAL,
            first_picks=options.first_picks,
            few_ius=options.few_ius,
            dormant=float(options.dormant),
            crowded=float(options.crowded),
            snr_step=float(options.snr_step),
            H=frozen(np.ascontiguousarray(down.H).view()),
            x=filters.reshape(count, -1).view(float),
            memory=fresh_memory(2 * users * down.streams * height, schedule.plain, (count,)),
            prices=np.empty((count, 4, down.rrhs)),
            progress=progress,
            beams=(np.empty if down.everywhere else np.zeros)(down.beam_shape, complex),
            served=Served.empty(False, grams[0], self.objective.weights[:side]),
            grams=grams,
            powers=np.empty((2, side)),
            scratch=uplink.beam_scratch(link),
        )

    def optimise(self, tol: float, expired: Callable[[], bool]) -> Designed:
        link, progress, beams = self.objective.link, self.draws.progress, self.draws.beams
        rounds = ROUNDS if link.heard.size * len(link.grams) < QUICK else 1
        while not advance(self.objective, self.draws, rounds, tol) and not expired():
            pass
        if np.count_nonzero(progress["unconfirmed"]):
            self._confirm(tol)
        return Designed(beams, progress)

    def _confirm(self, tol: float) -> None:
        """Score the beams themselves, where the uplink may not speak for them."""
        progress, beams = self.draws.progress, self.draws.beams
        value, wsr, balanced, unconfirmed = (progress[name] for name in ("value", "wsr", "balanced", "unconfirmed"))
        failed = ~(value > 0)
        beams[failed] = 0.0
        wsr[unconfirmed] = self.down.only(unconfirmed).receive(beams[unconfirmed]).wsr
        wsr[failed] = value[failed]
        balanced[unconfirmed] = (wsr > (1 - CONFIRMED * tol) * value)[unconfirmed]
        progress["clear"] &= balanced
