"""The weighted MMSE algorithm of Shi, Razaviyayn, Luo and He (IEEE Trans. Signal Processing, 2011).

It alternates between the IUs' MMSE receivers with their MSE weights, and the beams that minimise the weighted MSE.
With B = PH and the targets C of `Unicast.receive`, and a price μ_n on each RRH's power, those beams are

    V = (BᴴB + diag μ)⁻¹ BᴴC,    on the antennas that may serve each IU.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.problems.instance import Instance
from cranbench.problems.network import Point
from cranbench.solvers.backends.interface import Status
from cranbench.solvers.common.options import require_positive
from cranbench.solvers.schemes.direct import Direct
from cranbench.solvers.schemes.interface import Run, Stop
from cranbench.solvers.schemes.unicast import Unicast, require_unicast

LEAST_PRICE = 1e-9
"""Relative to the mean. An RRH with power to spare has the price 0, which would leave its matrix singular."""
PRICE_UPDATES = (2, 16, 128)
"""For each step of joint transmission: the first, or the next if that was too rough to gain anything."""


def _cells(link: Unicast, B: Array, targets: Array, noise: float) -> Array:
    """Each cell has its own matrix. In its eigenbasis the power is Σ mass / (value + μ)², and Newton's method on
    the inverse root of that finds μ from below."""
    rrhs, antennas = link.allowed.shape[1], link.network.antennas
    blocks = B.reshape(-1, rrhs, antennas).swapaxes(0, 1)
    values, vectors = np.linalg.eigh(hermitian(blocks) @ blocks)
    pulls = (hermitian(targets) @ B.reshape(len(targets), link.streams, -1)).reshape(B.shape).conj().T * link.mask
    rotated = hermitian(vectors) @ pulls.reshape(rrhs, antennas, -1)
    mass, values, least = squared(rotated, 2), np.maximum(values, 0.0), LEAST_PRICE * noise / rrhs
    prices = np.maximum((np.sqrt(mass) - values).max(axis=1, keepdims=True), least)
    for _ in range(20):
        terms = mass / (values + prices) ** 2
        powers = terms.sum(axis=1, keepdims=True)
        if powers.max() < 1 + 1e-7:
            break
        slopes = (terms / (values + prices)).sum(axis=1, keepdims=True) + 1e-300
        prices = np.maximum(prices + (np.sqrt(powers) - 1) * powers / slopes, least)
    beams = (vectors @ (rotated / (values + prices)[:, :, None])).reshape(link.mask.shape) * link.mask
    return link.scaled(beams, np.maximum(link.powers(beams), 1.0) ** -0.5)


def _priced(link: Unicast, B: Array, wanted: Array, prices: Array) -> Array:
    """The beams at given prices, from the smaller of the antennas' and the streams' system."""
    beams, diagonal = np.zeros(link.mask.shape, complex), np.repeat(prices, link.network.antennas)
    for antennas, members in link.clusters:
        columns = link.columns(members) if len(link.clusters) > 1 else slice(None)
        own, right = B[:, antennas], wanted[:, columns]
        if len(own) <= own.shape[1]:
            weighted = hermitian(own) / diagonal[antennas, None]
            found = weighted @ np.linalg.solve(own @ weighted + np.eye(len(own)), right)
        else:
            found = np.linalg.solve(hermitian(own) @ own + np.diag(diagonal[antennas]), hermitian(own) @ right)
        if found.shape == beams.shape:
            return found
        beams[np.ix_(np.arange(len(beams))[antennas], link.columns(members))] = found
    return beams


def _jointly(link: Unicast, B: Array, targets: Array, noise: float, shares: Array, updates: int) -> tuple[Array, Array]:
    """The beams, and the RRHs' new shares of the total price.

    Letting the receivers scale with the beams fixes the sum of the prices at the receivers' `noise` ‖P‖². One site
    thus needs no search. Among several, a share rises with its RRH's power until all that have a price are level.
    """
    own = np.arange(len(targets))
    wanted = np.zeros((len(own), link.streams, len(own), link.streams), complex)
    wanted[own, :, own] = targets
    for _ in range(updates if len(shares) > 1 else 1):
        beams = _priced(link, B, wanted.reshape(len(B), -1), noise * shares)
        powers = link.powers(beams) + 1e-300
        level = powers.max() < (1 + 1e-5) * shares @ powers
        shares = shares * np.sqrt(powers)
        shares = np.maximum(shares / shares.sum(), LEAST_PRICE / len(shares))
        if level:
            break
    return beams * powers.max() ** -0.5, shares


@dataclass(frozen=True)
class Wmmse(Direct):
    """Weighted MMSE from regularised zero-forcing, until a step gains less than the tolerance.

    It covers unicast with unlimited fronthaul and no EUs: one site, several cells, or joint transmission by any
    clusters, with a power budget at each RRH.
    """

    name: ClassVar[str] = "wmmse"
    max_steps: int = 5000

    def __post_init__(self) -> None:
        require_positive(self, "max_steps")

    def admit(self, instance: Instance) -> None:
        require_unicast(self.name, instance)

    def points(self, run: Run) -> Iterator[Point]:
        link = Unicast.of(run.network)
        yield link.point(beams := link.start(run.start))
        rate, receivers, targets = link.receive(beams)
        shares = np.full(rrhs := link.allowed.shape[1], 1 / rrhs)
        for _ in range(self.max_steps):
            if not rate > 0:
                return
            B, noise = (receivers @ link.H).reshape(-1, link.H.shape[2]), squared(receivers)
            for updates in PRICE_UPDATES if rrhs > 1 and not link.cellular else [1]:
                if link.cellular:
                    beams = _cells(link, B, targets, noise)
                else:
                    beams, shares = _jointly(link, B, targets, noise, shares, updates)
                if (following := link.receive(beams))[0] > rate:
                    yield link.point(beams)
                    break
            if not following[0] > (1 + run.tol) * rate:
                return
            rate, receivers, targets = following
        raise Stop(Status.ITERATION_LIMIT, f"still gaining after {self.max_steps} steps")
