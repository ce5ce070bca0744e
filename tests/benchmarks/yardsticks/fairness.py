"""The exact max-min rate of single-antenna unicast IUs on unlimited fronthaul.

For a given SINR, the least common share of the RRHs' budgets is a second-order cone programme. Bisect on the SINR.
"""

import time

import cvxpy as cp
import numpy as np


def max_min_rate(case, tol=1e-5):
    """(bit/s/Hz, seconds inside Clarabel). The groups' weights are taken as equal."""
    H, M = case["H"][:, 0] / np.sqrt(case["noise_access"]), int(case["rrh_antennas"])
    K, N = len(H), H.shape[1] // M
    W, share, slope = cp.Variable((N * M, K), complex=True), cp.Variable(), cp.Parameter(nonneg=True)
    heard, budgets = H @ W, np.broadcast_to(case["p_rrh"], N)
    rules = [cp.norm(cp.hstack([heard[k], 1.0])) <= slope * cp.real(heard[k, k]) for k in range(K)]
    rules += [cp.norm(W[n * M : (n + 1) * M], "fro") <= share * budgets[n] ** 0.5 for n in range(N)]
    if "allowed" in case and (barred := ~np.repeat(case["allowed"][case["groups"]], M, axis=1).T).any():
        rules.append(W[barred] == 0)
    programme, seconds = cp.Problem(cp.Minimize(share), rules), 0.0
    low, high = 0.0, np.log2(1 + budgets.sum() * (abs(H) ** 2).sum(1).min())
    while high - low > tol * high:
        rate, begun = (low + high) / 2, time.perf_counter()
        slope.value = (1 - 2**-rate) ** -0.5
        try:
            programme.solve(solver="CLARABEL")
            seconds, reached = seconds + programme.solver_stats.solve_time, programme.value <= 1
        except cp.SolverError:  # At the edge of what any power can reach.
            seconds, reached = seconds + time.perf_counter() - begun, False
        low, high = (rate, high) if reached else (low, rate)
    return low, seconds
