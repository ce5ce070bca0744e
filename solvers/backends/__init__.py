"""Solving one convex subproblem. Every named `Backend` in a module here is found by its name."""
