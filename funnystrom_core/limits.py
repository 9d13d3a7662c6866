"""How much memory and how many processors this process may use.

The machine's memory and the cgroups' limits are read once in each process. Resource limits and
the CPU affinity take a microsecond to look up and a program may change them, so they are not kept.
"""

import math
import mmap
import os
import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_PROC = Path("/proc/self")
_ADDRESS_SPACE = 1 << 47  # bytes that a 64-bit process can address, if nothing else is known

# Each resource limit, with the field of /proc/self/statm that counts the pages held against it.
_RLIMITS: list[tuple[int, int, str]] = []
if sys.platform != "win32":
    import resource

    _RLIMITS = [
        (resource.RLIMIT_AS, 0, "the limit on address space (ulimit -v) leaves"),
        (resource.RLIMIT_DATA, 5, "the limit on data (ulimit -d) leaves"),
    ]


class MemoryLimit(NamedTuple):
    """A number of bytes, and the words that go before it in a message, as "this machine has"."""

    size: int
    source: str


def memory() -> MemoryLimit:
    """Return the tightest limit on memory. Only under a resource limit does it vary with use."""
    tightest = _fixed_memory()
    for kind, field, source in _RLIMITS:
        allowed = resource.getrlimit(kind)[0]
        if allowed != resource.RLIM_INFINITY:
            left = max(allowed - _mapped_bytes(field), 0)
            tightest = min(tightest, MemoryLimit(left, source))
    return tightest


def processors() -> int:
    """Return how many threads can run at once, under the CPU affinity and the CPU quotas."""
    if hasattr(os, "sched_getaffinity"):
        available = len(os.sched_getaffinity(0))
    else:
        available = os.cpu_count() or 1
    return min(available, _cpu_quota() or available)


def _mapped_bytes(field: int) -> int:
    """Return one field of /proc/self/statm in bytes, or 0 on a system without that file."""
    pages = _read(_PROC / "statm").split()
    return int(pages[field]) * mmap.PAGESIZE if pages else 0


@cache
def _fixed_memory() -> MemoryLimit:
    """Return the least of the machine's memory and the limits of this process's cgroups."""
    candidates = [MemoryLimit(_ADDRESS_SPACE, "a process can address")]
    if hasattr(os, "sysconf") and (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
        candidates.append(MemoryLimit(pages * mmap.PAGESIZE, "this machine has"))
    for folder in _cgroups("memory"):
        sizes = [_read(folder / "memory.max"), _read(folder / "memory.limit_in_bytes")]
        # Version 1 also reports the limit of the ancestors that a container does not see.
        sizes += re.findall(r"hierarchical_memory_limit (\d+)", _read(folder / "memory.stat"))
        for size in filter(str.isdecimal, sizes):
            candidates.append(MemoryLimit(int(size), "the cgroup of this job or container allows"))
    return min(candidates)


@cache
def _cpu_quota() -> int | None:
    """Return the least CPU quota of this process's cgroups, rounded up to processors, or None."""
    quotas = []
    for folder in _cgroups("cpu"):
        quota, _, period = _read(folder / "cpu.max").partition(" ")
        if not quota:
            quota = _read(folder / "cpu.cfs_quota_us")
            period = _read(folder / "cpu.cfs_period_us")
        if quota.isdecimal() and period.isdecimal():  # no quota is written "max" or "-1"
            quotas.append(math.ceil(int(quota) / int(period)))
    return min(quotas, default=None)


def _cgroups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroup and of its ancestors, as far as is mounted."""
    # A line is "id:controllers:path". That of version 2 names no controller.
    for controllers, path in re.findall(r"^\d+:([^:]*):(.*)$", _read(_PROC / "cgroup"), re.M):
        if controllers and controller not in controllers.split(","):
            continue
        own = PurePosixPath(path)
        for root, mount_point in _mounts(controller if controllers else None):
            # A mount may show only part of the tree, and ".." leads out of a cgroup namespace.
            if own.is_relative_to(root) and ".." not in own.relative_to(root).parts:
                below = own.relative_to(root)
                yield from (Path(mount_point, each) for each in (below, *below.parents))


def _mounts(controller: str | None) -> Iterator[tuple[str, str]]:
    """Yield the top cgroup and folder of each mount of a version 1 controller, or of version 2."""
    # A line is "id parent device root mount-point ... - type source options".
    line = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, mount_point, kind, options in re.findall(line, _read(_PROC / "mountinfo"), re.M):
        wanted = kind == "cgroup2" if controller is None else controller in options.split(",")
        if wanted:
            yield _unescape(root), _unescape(mount_point)


def _unescape(path: str) -> str:
    """Return a path from mountinfo, which writes white space and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _read(path: Path) -> str:
    """Return the text of a file, which is empty if the file is missing or forbidden."""
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""


def _forget() -> None:
    """Read the files again when next asked, as a forked child may be put in another cgroup."""
    _fixed_memory.cache_clear()
    _cpu_quota.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
