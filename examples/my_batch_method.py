"""A method that takes many draws in one call, as a trained network does. Try it on a set:

cranbench generate --preset loaded --draws 1000 --out set.npz
cranbench run set.npz --schemes examples/my_batch_method.py,wmmse,fast
"""

import numpy as np

import cranbench as cb


def solve_batch(instances: cb.InstanceSet, ridge: float = 1.0) -> np.ndarray:
    """Regularised zero-forcing at equal power. `ridge` is an option: my_batch_method.py:ridge=0.1"""
    if instances.wireless or instances.n_eus or instances.n_groups < instances.n_ius:
        raise cb.Declined("it needs unicast, wired fronthaul and no energy users")
    H = instances.H[:, :, 0]  # (draws, K, NM). In draw d, IU k receives H[d, k] @ x at its first antenna.
    draws, users, antennas = H.shape
    noise = ridge * users * instances.noise_access / instances.p_rrh.sum()
    beams = np.linalg.solve(H @ H.conj().swapaxes(1, 2) + noise * np.eye(users), H).conj()
    beams *= np.repeat(instances.allowed[instances.groups], instances.rrh_antennas, axis=1)
    beams /= np.maximum(np.linalg.norm(beams, axis=2, keepdims=True), 1e-300)
    powers = (np.abs(beams.reshape(draws, users, instances.n_rrhs, -1)) ** 2).sum(axis=(1, 3))
    V = np.zeros((draws, instances.n_groups + 1, antennas, instances.streams_access), complex)  # Row 0: the broadcast.
    V[..., 0][:, instances.groups] = beams / np.sqrt((powers / instances.p_rrh).max(axis=1))[:, None, None]
    return V  # With wireless fronthaul, return V, U.
