"""Limits on input, checked before anything of that size is allocated."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cranbench.problems.errors import InputError

MAX_ELEMENTS = 2**27
MAX_FILE_BYTES = 16 * 2**30
MAX_SNR_DB = 200
MAX_TRIALS = 1_000_000
CGROUP_ROOT, CGROUP_MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def check_array(name: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ELEMENTS:
        raise InputError(f"'{name}' has shape {shape}, above the limit of {MAX_ELEMENTS:,} elements")
    check_memory(f"'{name}'", 3 * 16 * math.prod(shape))


def check_file(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"a file of {size:,} bytes is larger than the limit of {MAX_FILE_BYTES / 2**30:g} GiB")


def check_trials(count: int, what: str = "trials", where: str = "study") -> None:
    if count > MAX_TRIALS:
        raise InputError(f"{count:,} {what} are above the limit of {MAX_TRIALS:,} in one {where}")


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's control group and of each above it. SLURM sets a job's on a parent."""
    places = [(Path(), "memory.max", "/"), (Path("memory"), "memory.limit_in_bytes", "/")]
    with suppress(OSError, ValueError):
        for line in CGROUP_MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:
                places.append((Path(), "memory.max", group))
            elif "memory" in controllers.split(","):
                places.append((Path(controllers), "memory.limit_in_bytes", group))
    for mount, name, group in places:
        # In a container the upper levels are hidden, and the mount itself is the container's group.
        own = Path(group.lstrip("/"))
        for level in [own, *own.parents]:
            with suppress(OSError, ValueError):
                yield int((CGROUP_ROOT / mount / level / name).read_text())


def machine_memory() -> int:
    """Bytes of memory: the machine's, or its container's or batch job's if that is less."""
    import psutil

    return min([psutil.virtual_memory().total, *_cgroup_limits()])


def check_work(ius: int, iu_antennas: int, eus: int, groups: int, streams: int, width: int, rrhs: int) -> None:
    """Refuse a network whose subproblems would not fit, by the size of their largest arrays."""
    rows = ius * iu_antennas
    columns = (groups + 1) * streams
    numbers = 10 * rows * columns * max(streams, iu_antennas) + (4 * eus + 10) * columns * width + 4 * rows * width
    numbers += (groups + 1) * min(rows, width) ** 2 * 2 + (rrhs * rows**2 // 2 if width > rows else 0)
    check_memory("solving this instance", 16 * numbers)


def check_memory(what: str, estimate: float) -> None:
    if estimate <= 2**26:
        return
    total = machine_memory()
    if estimate > total:
        raise InputError(
            f"{what} needs about {estimate / 2**30:,.1f} GiB of memory; this machine has {total / 2**30:.1f} GiB"
        )
