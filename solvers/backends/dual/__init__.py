"""The Lagrange dual of a rate subproblem, shared by `alg1`, `alg1-accel`, `newton` and `brb`.

Its loops are compiled by Numba at their first use and cached on disk, so backends load them in
`prepare`, off the clock.
"""
