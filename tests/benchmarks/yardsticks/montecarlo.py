"""The yardstick for many draws: the NumPy script that a researcher writes instead of using a harness.

One site, single-antenna users, unit noise. H is (draws, users, antennas), and user k receives H[d, k] @ x. Every draw
is solved at once.
"""

import sys
import time

import numpy as np


def adjoint(a):
    return a.conj().swapaxes(-1, -2)


def rates(H, W):
    """Each user's rate, in bit/s/Hz, under the precoders W (draws, antennas, users)."""
    heard = abs(H @ W) ** 2
    own = np.einsum("dkk->dk", heard)
    return np.log2(1 + own / (1 + heard.sum(2) - own))


def zero_forcing(H, power, ridge=0.0):
    """Equal power for every user."""
    K = H.shape[1]
    W = adjoint(np.linalg.solve(H @ adjoint(H) + ridge * np.eye(K), H))
    return W * np.sqrt(power / K) / np.linalg.norm(W, axis=1, keepdims=True)


def wmmse(H, power, tol=1e-4, most=500):
    """From regularised zero-forcing, on HHᴴ alone. A draw leaves the batch once a step gains under `tol`."""
    K = H.shape[1]
    gram, eye = H @ adjoint(H), np.eye(K)
    X = np.linalg.inv(gram + K / power * eye)  # The precoders are HᴴX.
    X *= np.sqrt(power / K / (X.conj() * (gram @ X)).real.sum(1, keepdims=True))
    last, live = np.zeros(len(H)), np.arange(len(H))
    for _ in range(most):
        Y = gram[live] @ X[live]
        own, total = np.einsum("dkk->dk", Y), 1 + (abs(Y) ** 2).sum(2)
        weight = total / (total - abs(own) ** 2)
        rate = np.log(weight).sum(1)
        going, last[live] = rate - last[live] >= tol * rate, rate
        live, u, weight = live[going], (own / total)[going], weight[going]
        if not len(live):
            break
        price = weight * abs(u) ** 2
        ridge = price.sum(1)[:, None, None] / power * eye
        step = np.linalg.solve(price[:, :, None] * gram[live] + ridge, (weight * u)[:, :, None] * eye)
        X[live] = step * np.sqrt(power / (step.conj() * (gram[live] @ step)).real.sum((1, 2)))[:, None, None]
    return adjoint(H) @ X


def study(H, powers):
    """Mean sum rates of regularised zero-forcing and WMMSE at each power, and the seconds that all of it took."""
    begun, K = time.process_time(), H.shape[1]
    means = [[rates(H, W).sum(1).mean() for W in (zero_forcing(H, p, K / p), wmmse(H, p))] for p in powers]
    return np.array(means), time.process_time() - begun


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    channels, picture = sys.argv[1:]
    means, _ = study(np.load(channels), [10])
    plt.bar(["RZF", "WMMSE"], means[0])
    plt.ylabel("sum rate (bit/s/Hz)")
    plt.savefig(picture)
