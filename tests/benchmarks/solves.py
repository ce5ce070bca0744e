"""Whole solves or bounds in a process of their own, by whichever cranbench its Python has. Each request is a line."""

import json
import resource
import sys

import cranbench as cb

for line in sys.stdin:
    source, scheme = json.loads(line)
    instance = cb.load_instance(source) if isinstance(source, str) else cb.generate(**source)
    result = cb.bound(instance) if scheme == "bound" else cb.solve(instance, scheme=scheme)
    value = result.upper_bound if scheme == "bound" else result.wsr
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(json.dumps([value or 0.0, result.seconds, peak]), flush=True)
