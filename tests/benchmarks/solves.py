"""Whole solves in a process of their own, by whichever cranbench its Python has. Each request is a line."""

import json
import resource
import sys

import cranbench as cb

for line in sys.stdin:
    source, scheme = json.loads(line)
    result = cb.solve(cb.load_instance(source) if isinstance(source, str) else cb.generate(**source), scheme=scheme)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(json.dumps([result.wsr or 0.0, result.seconds, peak]), flush=True)
