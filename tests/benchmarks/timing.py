import time

import numpy as np


def typical(work, seconds=0.5, least=3):
    """The median time of `work`, called for about `seconds`."""
    times, end = [], time.perf_counter() + seconds
    while len(times) < least or time.perf_counter() < end:
        begun = time.perf_counter()
        work()
        times.append(time.perf_counter() - begun)
    return float(np.median(times))


def once(benchmark, work):
    return benchmark.pedantic(work, rounds=1)
