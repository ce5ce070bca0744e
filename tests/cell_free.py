"""A small cell-free study with set-ups, and its rates worked out from their definitions."""

import numpy as np

import cranbench as cb

AXES = "setup,draw,user,rrh,tx"
NETWORK = {"receive": "Hw", "groups": "each", "p_rrh": "1W", "noise": "1W"}


def drawn(seed=0, setups=12, draws=40, users=4, rrhs=6):
    """Channels and matched beams along `AXES`, and who serves whom. The beams keep 1 W in each set-up's mean."""
    rng = np.random.default_rng(seed)
    shadowing = rng.normal(0.5, 0.9, (setups, 1, users, rrhs, 1))
    gains = 10 ** (shadowing + rng.normal(0, 0.5, (setups, 1, 1, 1, 1)))
    h = np.sqrt(gains / 2) * (rng.normal(size=(setups, draws, users, rrhs, 2, 2)) @ [1, 1j])
    serving = gains.argsort(axis=3).argsort(axis=3) >= rrhs - 3
    v = h.conj() * serving
    watts = np.sum(np.abs(v) ** 2, axis=(1, 2, 4), keepdims=True) / draws
    return h, v / np.sqrt(np.where(watts > 0, watts, 1)), serving[:, 0, :, :, 0]


def imported(h, **flags):
    return cb.import_channels(h, axes=AXES, **NETWORK | flags)


def rates(h, v, noise=1.0):
    """(set-ups, users), twice: the ergodic rates and the hardening bound."""
    ergodic, hardening = np.zeros((2, len(h), h.shape[2]))
    for setup, user in np.ndindex(ergodic.shape):
        gains = np.tensordot(v[setup] * h[setup, :, user, None], np.ones(h.shape[3:]))
        own, heard = gains[:, user], np.sum(np.abs(gains) ** 2, axis=1)
        ergodic[setup, user] = np.log2(1 + np.abs(own) ** 2 / (heard - np.abs(own) ** 2 + noise)).mean()
        useful = np.abs(own.mean()) ** 2
        hardening[setup, user] = np.log2(1 + useful / (heard.mean() - useful + noise))
    return ergodic, hardening
