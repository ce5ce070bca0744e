"""Propose the multipliers of a sum capacity, by climbing the dual uplink while the sites' prices settle."""

import numpy as np

from cranbench.problems.arrays import Array, hermitian, squared
from cranbench.solvers.bounds import checker

MAX_STEPS = 150
SETTLED, WINDOW = 3e-4, 16
"""It stops when so many steps have lowered the bound by less than this share."""
LEAST_PRICE = 1e-9
"""Relative to the highest. An RRH that nobody hears would get none."""
MOST_WORK = 4e6
"""Each distinct weight costs a factorisation of size³ a step. Past this much, weights are rounded up to fewer."""


def _few_levels(weights: Array, size: int) -> Array:
    levels = np.unique(weights)
    count = min(max(int(MOST_WORK / size**3), 4), len(levels))
    levels = levels[np.linspace(len(levels) - 1, 0, count).round().astype(int)[::-1]]
    return levels[np.searchsorted(levels, weights)]


def sum_capacity(channels: Array, weights: Array, sites: int) -> tuple[Array, float | None]:
    """Weights no lower than these positive ones, and a checked bound on the rates so weighted.

    The n antennas of the (users, T, n) `channels` belong equally to `sites` sites, each of unit power.
    """
    users, height, width = channels.shape
    size = min(users * height, width)
    weights = _few_levels(weights, size)
    levels = np.unique(weights)
    steps, sending = np.diff(levels, prepend=0.0), weights >= levels[:, None]
    prices = np.full(sites, 1 / sites)
    roots = np.tile(np.eye(height, dtype=complex), (users, 1, 1)) / np.sqrt(users * height)
    best, history = (prices, roots), [np.inf]
    for step in range(MAX_STEPS):
        if step == 0 or sites > 1:
            basis, A = np.linalg.qr(hermitian(channels.reshape(-1, width) / np.repeat(np.sqrt(prices), width // sites)))
            A = hermitian(A)
        sent = (hermitian(roots) @ A.reshape(users, height, size)).reshape(-1, size)
        # Square roots, since the covariances I + sentᴴ sent would lose the noise beside a strong signal.
        stacked = np.concatenate(
            [sent * np.repeat(sending, height, axis=1)[..., None], np.tile(np.eye(size), (len(levels), 1, 1))], axis=1
        )
        factors = np.asarray(np.linalg.qr(stacked, mode="r"))
        filters = np.linalg.inv(factors)
        heard = (A @ filters).reshape(len(levels), users, height, size)
        slopes = np.einsum("l,lk,lkab->kab", steps, sending, heard @ hermitian(heard))
        reached = 2 * steps @ np.log(np.abs(np.diagonal(factors, axis1=1, axis2=2))).sum(axis=1)
        if not (spent := np.vdot(roots, slopes @ roots).real) > 0:
            break
        bound = reached + np.linalg.eigvalsh(slopes)[:, -1].max() - spent
        if bound < history[-1]:
            best = prices, roots
        history.append(min(bound, history[-1]))
        # At one site the optimum lies above `reached`. With more, other prices may lower both.
        if sites == 1 and reached > (1 - SETTLED) * bound:
            break
        if sites > 1 and len(history) > WINDOW and history[-1] > (1 - SETTLED) * history[-1 - WINDOW]:
            break
        roots = slopes @ roots / spent + roots
        roots /= np.sqrt(squared(roots))
        if sites > 1:
            # Each site's new price is its old one times the power that the matching downlink draws from it.
            signals = stacked[:, : len(sent)]
            shares = np.tensordot(steps, hermitian(signals) @ (signals @ filters) @ hermitian(filters), 1)
            drawn = ((basis @ shares) * basis.conj()).real.reshape(sites, -1).sum(axis=1)
            prices = np.maximum(drawn, LEAST_PRICE * drawn.max()) / drawn.sum()
    return weights, checker.sum_capacity(channels, weights, *best)
