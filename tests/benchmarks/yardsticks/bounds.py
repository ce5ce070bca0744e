"""Two bounds of docs/bounds.md in a rough form: for equal weights only, and with no allowance for rounding."""

import numpy as np


def adjoint(a):
    return a.conj().swapaxes(-1, -2)


def scaled(case, key, floor):
    """The channel `key` with unit power budgets, over the root of `floor`."""
    M = int(case["rrh_antennas"])
    amplitude = np.repeat(np.broadcast_to(case["p_rrh"], case[key].shape[2] // M), M) ** 0.5
    return case[key] * amplitude / np.reshape(floor, (-1, 1, 1)) ** 0.5, M


def site_norms(blocks, M):
    """For each antenna, the norm of its RRH's rows in all `blocks`."""
    return np.repeat(sum((abs(b) ** 2).sum(1) for b in blocks).reshape(-1, M).sum(1) ** 0.5, M)


def without_interference(case, steps=300):
    """Bit/s/Hz: every group gets its multicast capacity, and they share only the power budgets."""
    H, M = scaled(case, "H", case["noise_access"])
    K, T, n = H.shape
    members = [np.flatnonzero(case["groups"] == g) for g in np.unique(case["groups"])]
    roots = [adjoint(H[g].reshape(-1, n)) for g in members]
    roots, share, best = [b / np.linalg.norm(b, axis=0) for b in roots], np.ones(K), np.inf
    for _ in range(steps):
        norms, constant, reached, tangents = site_norms(roots, M)[:, None], 0.0, 0.0, []
        roots = [b / norms for b in roots]
        for g, b in zip(members, roots, strict=True):
            X = np.eye(T) + H[g] @ b @ adjoint(H[g] @ b)
            W, rates = np.linalg.inv(X), np.linalg.slogdet(X)[1]
            share[g] = np.maximum(share[g] * np.exp(-0.15 * (rates - rates.min())), 1e-9)
            share[g] /= share[g].sum()
            constant += share[g] @ (np.trace(W, axis1=1, axis2=2).real + rates - T)
            reached += rates.min()
            tangents.append((adjoint(np.linalg.cholesky(share[g, None, None] * W)) @ H[g]).reshape(-1, n))
        pulled = [adjoint(a) @ (a @ b) for a, b in zip(tangents, roots, strict=True)]
        prices = site_norms(pulled, M)
        stretch = max(np.linalg.eigvalsh(a / prices @ adjoint(a))[-1] for a in tangents)
        best = min(best, constant + stretch * prices.sum() / M)
        if best - reached < 2e-3 * reached:
            break
        roots = [0.7 * b + 0.3 * c / prices[:, None] for b, c in zip(roots, pulled, strict=True)]
    return best / np.log(2)


def sum_capacity(case, steps=100):
    """Bit/s/Hz for unicast: the dirty-paper sum capacity, through the dual uplink."""
    H, M = scaled(case, "H", case["noise_access"])
    K, T, n = H.shape
    prices, root, best = np.full(n // M, M / n), np.tile(np.eye(T, dtype=complex) / (K * T) ** 0.5, (K, 1, 1)), np.inf
    for _ in range(steps):
        A = H / np.repeat(prices, M) ** 0.5
        B = (adjoint(root) @ A).reshape(K * T, n)
        X = np.eye(n) + adjoint(B) @ B
        inverse = np.linalg.inv(X)
        slope = A @ inverse @ adjoint(A)
        spent = np.vdot(root, slope @ root).real
        best = min(best, np.linalg.slogdet(X)[1] + np.linalg.eigvalsh(slope)[:, -1].max() - spent)
        root = slope @ root / spent + root
        root /= np.linalg.norm(root)
        prices = (1 - np.diag(inverse).real).reshape(-1, M).sum(1)
        prices /= prices.sum()
    return best / np.log(2)
