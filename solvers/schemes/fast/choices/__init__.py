"""Choosing clusters and streams for `fast` and `search`. Like `ascent`, it is imported only when it is to run."""
