"""A whole method in one function. Try `cranbench conform examples/my_method.py`."""

from collections.abc import Iterator

import numpy as np

import cranbench as cb


def solve(instance: cb.Instance, steps: int = 8) -> Iterator[cb.Solution]:
    """Channel inversion, with the best of `steps` regularisers. `steps` is an option: my_method.py:steps=20"""
    if instance.wireless or instance.n_eus or instance.n_groups < instance.n_ius:
        raise cb.Declined("it needs unicast, wired fronthaul and no energy users")
    H = instance.H[:, 0]  # IU k receives H[k] @ x at its first antenna.
    allowed = np.repeat(instance.allowed[instance.groups], instance.rrh_antennas, axis=1)
    noise, best = len(H) * instance.noise_access / instance.p_rrh.sum(), 0.0  # One value, or one for each IU.
    for factor in np.geomspace(0.1, 10, steps):
        V = np.zeros((instance.n_groups + 1, H.shape[1], instance.streams_access), complex)
        V[instance.groups, :, 0] = np.linalg.solve(H @ H.conj().T + factor * noise * np.eye(len(H)), H).conj() * allowed
        powers = (np.abs(V.reshape(len(V), instance.n_rrhs, -1)) ** 2).sum(axis=(0, 2))
        solution = cb.Solution(V / np.sqrt((powers / instance.p_rrh).max()))
        if (wsr := cb.audit(instance, solution).wsr) > best:
            best = wsr
            yield solution  # Or return just one.
