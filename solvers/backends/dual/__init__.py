"""The Lagrange dual of a rate subproblem, shared by `alg1`, `alg1-accel`, `newton` and `brb`.

Its loops are compiled by Numba on first import and cached on disk, so backends import it in
`prepare`, off the clock.
"""
