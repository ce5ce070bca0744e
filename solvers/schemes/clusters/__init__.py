"""Choosing clusters for `search`: a cheap estimate of their worth, and beamformers to start them from."""
