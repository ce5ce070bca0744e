"""Solving a whole problem. Every named `Scheme` in a module here is found by its name."""
