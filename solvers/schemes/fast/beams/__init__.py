"""The beams of a given choice, by quasi-Newton ascent on the true rates.

At high SNR, good beams lie on a thin ridge, where they null each other's users. SCA and WMMSE climb a lower bound
that is steep across that ridge and along it alike, so their steps shrink as the SNR grows. Here, instead:

- links that carry one message each (the fronthaul, and the access side of a classic network) go through their dual
  `uplink`. Its few variables give beams that are always on the ridge;
- for any other `downlink`, the beams are the variables, and each step is divided by the ridge's `curvature`.

`design` joins the two under all constraints, for one choice. The loops are compiled by Numba, so this package is
imported only when it is to run.
"""
