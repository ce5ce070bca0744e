"""A user's own method as a scheme: a Python function, a MATLAB function, or a folder of solutions."""
