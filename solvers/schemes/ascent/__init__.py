"""The inner method of `fast` and `search`: quasi-Newton ascent on filters, from which the beams follow.

At high SNR, good beams lie on a thin ridge, where they null each other's users. SCA and WMMSE move the beams
themselves, so their steps shrink as the SNR grows, and a receiver that a null is aimed at can no longer turn. Here the
variables are what the beams should aim at and avoid. The beams follow by regularised inversion, every point lies on
the ridge, and the WSR is a gentle function of the variables at any SNR.

The loops are compiled by Numba on first use and cached on disk, so schemes import this package in `prepare`.
"""
