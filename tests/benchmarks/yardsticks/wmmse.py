"""Textbook WMMSE in plain NumPy, for unicast with unlimited fronthaul."""

import time

import numpy as np


def adjoint(a):
    return a.conj().swapaxes(-1, -2)


def wmmse(case, tol=1e-4, most=5000):
    """From regularised zero-forcing until a step gains under `tol`. Returns (WSR, V, seconds, steps)."""
    begun = time.perf_counter()
    H = case["H"] * (case["p_rrh"] / case["noise_access"]) ** 0.5
    w, d, M = case["weights"][1:], case["streams_access"], case["rrh_antennas"]
    K, T, n = H.shape
    N, k, A = n // M, np.arange(K), H.reshape(K * T, n)
    mask = np.repeat(np.repeat(case["allowed"][1:].T, M, 0), d, 1)
    joint = mask.all()

    def power(V):
        return (V.real**2 + V.imag**2).reshape(N, -1).sum(1)

    rx = adjoint(np.linalg.svd(H * mask[:, ::d].T[:, None], full_matrices=False)[0][:, :, :d])
    B = (rx @ H).reshape(K * d, n)
    if joint:
        V = adjoint(B) @ np.linalg.inv(B @ adjoint(B) + K * d / N * np.eye(K * d))
    else:
        C = B.reshape(K * d, N, M).swapaxes(0, 1)
        V = np.linalg.solve(adjoint(C) @ C + K * d / N * np.eye(M), adjoint(C)).reshape(n, -1) * mask
    V /= np.linalg.norm(V, axis=0)
    V /= np.repeat(power(V), M)[:, None] ** 0.5 if not joint else power(V).max() ** 0.5
    last, best, mu = 0.0, V, None
    for step in range(most):  # noqa: B007
        Y = (A @ V).reshape(K, T, K * d)
        S = Y.reshape(K, T, K, d)[k, :, k]
        U = np.linalg.solve(Y @ adjoint(Y) + np.eye(T), S)
        W = np.linalg.inv(np.eye(d) - adjoint(U) @ S)
        rate = w @ np.linalg.slogdet(W)[1] / np.log(2)
        if rate - last < tol * rate:
            break
        last, best = rate, V
        R = np.linalg.cholesky(w[:, None, None] * W)
        P = adjoint(U @ R)
        B, right = (P @ H).reshape(K * d, n), np.zeros((K, d, K, d), complex)
        right[k, :, k] = adjoint(R)
        right = right.reshape(K * d, K * d)
        if joint:  # One price a RRH, on the users' side; a single site has it in closed form.
            mu = np.full(N, (abs(P) ** 2).sum() / N) if mu is None or N == 1 else mu
            for _ in range(1 if N == 1 else 2):
                D = adjoint(B) / np.repeat(mu, M)[:, None]
                V = D @ np.linalg.solve(B @ D + np.eye(K * d), right)
                mu = mu * (power(V) / power(V).max()) ** 0.5
                mu = np.maximum(mu * (abs(P) ** 2).sum() / mu.sum(), 1e-9 * mu.max())
        else:  # Each cell alone, with Newton's method on its price.
            C = B.reshape(K * d, N, M).swapaxes(0, 1)
            values, Q = np.linalg.eigh(adjoint(C) @ C)
            Z = adjoint(Q) @ ((adjoint(B) @ right) * mask).reshape(N, M, -1)
            mass, mu, values = (abs(Z) ** 2).sum(2), np.full((N, 1), 1e-9), np.maximum(values, 0)
            for _ in range(8):
                p = (mass / (values + mu) ** 2).sum(1, keepdims=True)
                mu = np.maximum(mu + (p**0.5 - 1) * p / (mass / (values + mu) ** 3).sum(1, keepdims=True), 1e-9)
            V = (Q @ (Z / (values + mu)[:, :, None])).reshape(n, -1)
        V = V / (power(V).max() ** 0.5 if joint else np.repeat(np.maximum(power(V), 1), M)[:, None] ** 0.5)
    V = np.concatenate([np.zeros((1, n, d)), best.reshape(n, K, d).swapaxes(0, 1)]) * case["p_rrh"] ** 0.5
    return last, V, time.perf_counter() - begun, step
