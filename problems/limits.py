"""Limits on input, checked before anything of that size is allocated."""

import math
from pathlib import Path

from cranbench.problems.errors import InputError

MAX_ELEMENTS = 2**27
MAX_FILE_BYTES = 4 * 2**30
MAX_SNR_DB = 200
MAX_TRIALS = 1_000_000


def check_array(name: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ELEMENTS:
        raise InputError(f"'{name}' has shape {shape}, above the limit of {MAX_ELEMENTS:,} elements")
    check_memory(f"'{name}'", 3 * 16 * math.prod(shape))


def check_trials(count: int) -> None:
    if count > MAX_TRIALS:
        raise InputError(f"{count:,} trials are above the limit of {MAX_TRIALS:,} in one study")


def machine_memory() -> int:
    """Bytes of memory: the machine's, or its container's if that is less."""
    import psutil

    total = psutil.virtual_memory().total
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def check_work(ius: int, iu_antennas: int, eus: int, groups: int, streams: int, width: int, rrhs: int) -> None:
    """Refuse a network whose subproblems would not fit, by the size of their largest arrays."""
    ears, columns = ius * iu_antennas, (groups + 1) * streams
    numbers = 10 * ears * columns * max(streams, iu_antennas) + (4 * eus + 10) * columns * width + 4 * ears * width
    numbers += (groups + 1) * min(ears, width) ** 2 * 2 + (rrhs * ears**2 // 2 if width > ears else 0)
    check_memory("solving this instance", 16 * numbers)


def check_memory(what: str, estimate: float) -> None:
    if estimate > 2**26 and estimate > (total := machine_memory()):
        raise InputError(
            f"{what} needs about {estimate / 2**30:,.1f} GiB of memory; this machine has {total / 2**30:.1f} GiB"
        )
