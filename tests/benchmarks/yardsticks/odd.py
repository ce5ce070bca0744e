"""Small networks that no preset resembles, and interference links. `odd.csv` has the best WSR known for some seeds."""

import numpy as np


def odd(seed):
    rng = np.random.default_rng(seed)
    N, M, T, G = rng.integers(2, 9), rng.integers(1, 5), rng.integers(1, 3), rng.integers(1, 6)
    K = G + rng.integers(0, 5)

    def fading(*shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5

    def access(users):
        return fading(users, T, N * M) * np.repeat(10 ** rng.uniform(-1.5, 0, (users, 1, N)), M, axis=2)

    case = {
        "H": access(K),
        "groups": np.r_[np.arange(G), rng.integers(0, G, K - G)] + 1,
        "p_rrh": 1.0,
        "noise_access": 10 ** rng.uniform(-4, -0.5),
        "weights": np.r_[rng.integers(0, 3), rng.uniform(0.5, 2, G)],
    }
    kind = rng.random()
    if kind < 0.45:
        case |= {"G": fading(N, M, rng.integers(2, 17)), "p_center": 10.0, "noise_fronthaul": 10 ** rng.uniform(-3, -1)}
    else:
        case |= {"fronthaul_capacity": rng.uniform(2, 20, N) if kind < 0.85 else np.inf, "rrh_antennas": M}
    if rng.random() < 0.5:
        case |= {"F": 0.1 * access(rng.integers(1, 4)), "e_min": 10 ** rng.uniform(-4, -2.7)}
    return case


def links(seed, count=3, antennas=2, snr_db=40):
    """A MIMO interference channel: RRH k serves IU k alone."""
    rng = np.random.default_rng(seed)
    shape = count, antennas, count * antennas
    return {
        "H": (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5,
        "groups": np.arange(count) + 1,
        "weights": np.r_[0, np.ones(count)],
        "allowed": np.eye(count + 1, count, -1, dtype=bool),
        "p_rrh": 10 ** (snr_db / 10),
        "noise_access": 1.0,
        "rrh_antennas": antennas,
        "fronthaul_capacity": np.inf,
    }


def alignment_rate(case):
    """What closed-form interference alignment delivers on three 2 × 2 `links`: one stream each, at full power."""
    H = case["H"].reshape(3, 2, 3, 2).swapaxes(1, 2) * (case["p_rrh"] / case["noise_access"]) ** 0.5  # H[IU, RRH]
    second, third = np.linalg.solve(H[2, 1], H[2, 0]), np.linalg.solve(H[1, 2], H[1, 0])
    rates = []
    for first in np.linalg.eig(np.linalg.solve(H[0, 1] @ second, H[0, 2] @ third))[1].T:
        beams = np.array([first, second @ first, third @ first])
        heard = np.einsum("knab,nb->kna", H, beams / np.linalg.norm(beams, axis=1, keepdims=True))
        parts = heard[..., None] * heard[..., None, :].conj()
        total = np.eye(2) + parts.sum(1)
        rates.append(
            (np.linalg.slogdet(total)[1] - np.linalg.slogdet(total - parts[range(3), range(3)])[1]).sum() / np.log(2)
        )
    return max(rates)
