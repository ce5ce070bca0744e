"""Necessary conditions for given service rates, on the access side and on the fronthaul.

Given the rates and who carries what, the two sides share nothing, so each has its own test. With
one receive antenna a rate is a linear constraint on the covariances. With more, interference is
dropped, which only widens the feasible set.
"""

import numpy as np

from cranbench.problems import rates
from cranbench.problems.arrays import Array, hermitian
from cranbench.problems.network import Network, reach
from cranbench.solvers.bounds import duality
from cranbench.solvers.bounds.ceilings import air_rate, lone_fronthaul_rates
from cranbench.solvers.bounds.checker import SLACK
from cranbench.solvers.bounds.covariances import CovarianceTest, Verdict

NEGLIGIBLE = 1e-7
"""Nats below which a rate's row is left out, which again only widens the set."""
REMEMBERED = 4096
"""The latest verdicts of each kind that the access test keeps."""
BALANCING_STEPS = 12
"""Of the fronthaul's dual uplink."""


class Verdicts:
    """Tests that have ended alike, each as a vector that is the higher, the harder the test."""

    def __init__(self, size: int) -> None:
        self.demands = np.full((size, REMEMBERED), np.nan)
        self.verdicts: dict[int, Verdict] = {}
        self.added = 0

    def add(self, demand: Array, verdict: Verdict) -> None:
        place = self.added % REMEMBERED
        self.demands[:, place], self.verdicts[place] = demand, verdict
        self.added += 1

    def find(self, compare: np.ufunc, demand: Array) -> Verdict | None:
        """That of a test which `compare` holds for in every entry."""
        matches = np.flatnonzero(compare(self.demands[:, : self.added], demand[:, None]).all(axis=0))
        return self.verdicts[matches[-1]] if len(matches) else None


class Access:
    """A test that is harder than a refuted one, or easier than one that passed, needs no engine."""

    def __init__(self, network: Network) -> None:
        instance = network.instance
        self.network, self.streams = network, instance.streams_access
        self.user, self.service = rates.link_table(network.groups)
        self.disturbs = rates.interferers(self.service, len(network.weights)) & (network.H.shape[1] == 1)
        grams = [(hermitian(network.H) @ network.H)[self.user], hermitian(network.F) @ network.F]
        self.test = CovarianceTest(np.concatenate(grams), instance.n_rrhs)
        self.gain = reach(network.H, network.antennas)[self.user]
        self.energy = 1 / network.accepted_demand
        size = len(network.weights) + network.allowed.size
        self.refuted, self.passed = Verdicts(size), Verdicts(size)

    def highest(self, usable: Array) -> Array:
        """(..., G+1) each service's rate, were it alone with all the power of its (..., G+1, N) `usable` RRHs."""
        amplitude = (self.gain * usable[..., self.service, :]).sum(axis=-1)
        return rates.least_per_service(air_rate(amplitude, self.streams), self.service, usable.shape[-2])

    def __call__(self, wanted: Array, usable: Array, seconds: float) -> Verdict:
        demand = np.append(wanted, ~usable)
        if known := self.passed.find(np.greater_equal, demand) or self.refuted.find(np.less_equal, demand):
            return known
        if seconds <= 0:
            return Verdict(False)
        verdict = self._solve(wanted, usable, seconds)
        if verdict.refuted:
            self.refuted.add(demand, verdict)
        elif verdict.covariances is not None:
            self.passed.add(np.append(np.fmax(self._reached(verdict.covariances), wanted), ~usable), verdict)
        return verdict

    def _solve(self, wanted: Array, usable: Array, seconds: float) -> Verdict:
        """A rate r over d streams needs a received power of at least d (e^(r/d) − 1) times the noise."""
        links = np.flatnonzero(wanted[self.service] > NEGLIGIBLE)
        service = self.service[links]
        coefficients = -1.0 * self.disturbs[links]
        coefficients[np.arange(len(links)), service] = 1 / (self.streams * np.expm1(wanted[service] / self.streams))
        rows = np.concatenate([links, len(self.service) + np.arange(len(self.energy))])
        return self.test(rows, np.vstack([coefficients, np.outer(self.energy, np.ones(len(wanted)))]), usable, seconds)

    def _reached(self, covariances: Array) -> Array:
        """(G+1,) the highest rates for which they pass."""
        heard = np.maximum(np.einsum("iab,jba->ij", self.test.grams[: len(self.service)], covariances).real, 0.0)
        sinrs = heard[np.arange(len(heard)), self.service] / (1 + (heard * self.disturbs).sum(axis=1))
        return rates.least_per_service(self.streams * np.log1p(sinrs / self.streams), self.service, len(covariances))


def _water_level(gains: Array, rate: Array) -> Array:
    """The level w of each row of descending `gains` at which Σ ln⁺(w gain) = rate."""
    levels = (rate[..., None] - np.cumsum(np.log(gains), axis=1)) / np.arange(1, gains.shape[1] + 1)
    return np.exp(levels.min(axis=-1))


class Fronthaul:
    """`highest` is each RRH's rate, were it served alone. Loads are (tests, N)."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.highest = lone_fronthaul_rates(network)
        if network.G is None:
            return
        self.streams = network.instance.streams_fronthaul
        _, values, self.directions = np.linalg.svd(network.G, full_matrices=False)
        self.gains = np.maximum(values[:, : self.streams] ** 2 * (1 + 1e-9), 1e-300)
        self.channel = network.G[:, 0]

    def refutes(self, loads: Array) -> Array:
        """(tests,) whether no beamformers carry the loads."""
        too_high = np.asarray((loads > self.highest).any(axis=1))
        if self.network.G is None:
            return too_high
        loads = np.minimum(loads, self.highest)
        if self.network.antennas == 1:
            too_high |= self._balanced(loads)[1]
        powers = self._powers_alone(loads)
        rounding = 1e-12 * np.where(powers > 0, 1 / self.gains, 0.0).sum(axis=(1, 2))
        return np.asarray(too_high | (powers.sum(axis=(1, 2)) > SLACK + rounding))

    def beams(self, loads: Array) -> Array | None:
        """Those that may carry the (N,) `loads`. None for a wired fronthaul."""
        if self.network.G is None:
            return None
        loads = np.minimum(loads, self.highest)[None]
        if self.network.antennas == 1:
            return duality.downlink_beams(self.channel, self._balanced(loads)[0][0]).T[:, :, None]
        powers = self._powers_alone(loads)[0]
        return np.asarray(
            hermitian(self.directions[:, : self.streams]) * np.sqrt(powers / (powers.sum() or 1))[:, None]
        )

    def _balanced(self, loads: Array) -> tuple[Array, Array]:
        """Powers of the dual uplink whose SINRs are about in proportion to those asked, and whether all fall short.

        That refutes the loads: other powers of the same sum cannot raise the SINR of every RRH that sends.
        """
        gram = duality.gram(self.channel)
        asked = np.expm1(loads) * (loads > NEGLIGIBLE)
        powers = asked / gram.diagonal().real
        for _ in range(BALANCING_STEPS):
            powers = powers / (powers.sum(axis=1, keepdims=True) + 1e-300)
            needed = asked * duality.interference(gram, powers)
            powers, tested = np.sqrt(powers) * np.sqrt(np.maximum(needed, 0.0)), powers
        short = (tested < duality.safety(gram.trace().real) * needed) | (asked == 0)
        return tested, short.all(axis=1) & (np.abs(tested.sum(axis=1) - 1) < 1e-9)

    def _powers_alone(self, loads: Array) -> Array:
        """(tests, N, d_f) the least that each RRH's streams need without interference, by water-filling."""
        powers = np.maximum(_water_level(self.gains, loads)[..., None] - 1 / self.gains, 0.0)
        return np.asarray(powers * (loads > NEGLIGIBLE)[..., None])
