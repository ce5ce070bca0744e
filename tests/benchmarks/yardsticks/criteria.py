"""Optima of the other criteria, for single-antenna unicast on unlimited fronthaul. A `case` is a file's arrays."""

import time

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

from cranbench.problems.harvester import required_input


def _scaled(case):
    """The channels at unit noise, the SINR that each IU needs, and which RRH has each antenna."""
    channels = case["H"][:, 0] / np.sqrt(case["noise_access"]).reshape(-1, 1)
    rrhs = len(case["p_rrh"])
    return channels, 2 ** case["min_rates"][case["groups"]] - 1, np.eye(rrhs).repeat(case["rrh_antennas"], axis=1)


def least_power(case):
    """Watts, infinite if there is no solution; and the seconds that Clarabel itself takes."""
    channels, sinrs, sites = _scaled(case)
    beams = cp.Variable(channels.T.shape, complex=True)
    received = channels @ beams
    limits = [cp.norm(beams[own > 0], "fro") <= budget**0.5 for own, budget in zip(sites, case["p_rrh"], strict=True)]
    for k, sinr in enumerate(sinrs):
        limits.append(cp.norm(cp.hstack([received[k], 1.0])) <= (1 + 1 / sinr) ** 0.5 * cp.real(received[k, k]))
    programme = cp.Problem(cp.Minimize(cp.norm(beams, "fro")), limits)
    programme.solve(solver="CLARABEL")
    return programme.value**2, programme.solver_stats.solve_time


def relaxed_power(case):
    """With EUs: the semidefinite relaxation. A further covariance carries energy alone, and every IU cancels it."""
    channels, sinrs, sites = _scaled(case)
    size = channels.shape[1]
    covariances = [cp.Variable((size, size), hermitian=True) for _ in range(len(channels) + 1)]
    total = sum(covariances)
    limits = [each >> 0 for each in covariances] + [sites @ cp.real(cp.diag(total)) <= case["p_rrh"]]
    for k, (row, sinr) in enumerate(zip(channels, sinrs, strict=True)):
        heard = [cp.real(row @ each @ row.conj()) for each in covariances[:-1]]
        limits.append((1 + 1 / sinr) * heard[k] >= sum(heard) + 1)
    for rows, needed in zip(case["F"], required_input(case["e_min"], case["harvester"]), strict=True):
        limits.append(cp.real(cp.trace(rows @ total @ rows.conj().T)) / needed >= 1)
    return cp.Problem(cp.Minimize(cp.real(cp.trace(total))), limits).solve(solver="CLARABEL")


def uplink_sinrs(grams, powers):
    """Of the dual uplink, from the errors of its MMSE receivers. Any axes may lead."""
    errors = np.linalg.inv(np.eye(grams.shape[-1]) + powers[..., None] * grams)
    return 1 / np.diagonal(errors, axis1=-2, axis2=-1).real - 1


def fixed_point(channels, sinr, tol=1e-6):
    """The usual power control at one site and unit noise, for all draws at once: their watts, and the seconds."""
    begun = time.process_time()
    grams = channels @ channels.conj().swapaxes(1, 2)
    powers, open_draws = np.ones(channels.shape[:2]), np.arange(len(channels))
    while len(open_draws):
        factors = sinr / uplink_sinrs(grams[open_draws], powers[open_draws])
        powers[open_draws] *= factors
        moving = np.abs(factors - 1).max(axis=1) > tol
        open_draws = open_draws[moving & (powers[open_draws].sum(axis=1) < 1e9)]
    return powers.sum(axis=1), time.process_time() - begun


def best_at_one_site(case, samples=20_000, finished=12):
    """The best `efficiency` or `proportional` for a few IUs, by sampling the powers of the dual uplink."""
    budget, weights = case["p_rrh"].item(), case["weights"][case["groups"]]
    channels = case["H"][:, 0] * np.sqrt(budget / case["noise_access"]).reshape(-1, 1)
    gram = channels @ channels.conj().T

    def utility(logs):
        shares = np.exp(np.minimum(logs, 30))
        shares /= np.maximum(shares.sum(axis=-1, keepdims=True), 1)
        rates = np.log2(1 + np.maximum(uplink_sinrs(gram, shares), 1e-15))
        if case["criterion"] == "proportional":
            return np.exp(np.log(rates) @ weights / weights.sum())
        consumed = budget * shares.sum(axis=-1) / case.get("amplifier_efficiency", 1) + case["circuit_power"]
        return rates @ weights / consumed

    starts = np.random.default_rng(0).uniform(-12, 1, (samples, len(channels)))
    starts = starts[np.argsort(-utility(starts))[:finished]]
    ends = (minimize(lambda x: -utility(x), start, method="Nelder-Mead", options={"fatol": 1e-9}) for start in starts)
    return max(-end.fun for end in ends)
