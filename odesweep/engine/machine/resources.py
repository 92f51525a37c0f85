"""The cores and the memory that this process may use: on a cluster, far less than the machine has."""

import math
import numbers
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from odesweep.errors import InputError

MOST_THREADS = 1024


def thread_count(requested: int | None) -> int:
    if requested is None:
        return available_cores()
    if isinstance(requested, bool) or not isinstance(requested, numbers.Integral) or not 1 <= requested <= MOST_THREADS:
        raise InputError(f"threads: {requested!r} is not allowed.\nGive a whole number from 1 to {MOST_THREADS}.")
    return int(requested)


def allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def available_cores(root: Path = Path("/")) -> int:
    return min(len(allowed_cores()), _granted(("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"), root))


def share_of_node(ranks: Sequence[set[int]], root: Path = Path("/")) -> int:
    """This process's cores, given those allowed to each rank on its node. Ranks bound apart share nothing."""
    own = allowed_cores()
    rivals = sum(bool(own & cores) for cores in ranks)
    granted = _granted(("SLURM_CPUS_ON_NODE",), root) // len(ranks)
    return max(1, min(len(own) // max(rivals, 1), granted, available_cores(root)))


def _granted(variables: Sequence[str], root: Path) -> int:
    """Slurm need not bind a job to its cores, nor a container, so the affinity may not show the allocation."""
    slurm = next(filter(None, map(os.environ.get, variables)), "")
    limits = [int(slurm) if slurm.isdecimal() else 2**31]
    for group in _control_groups("cpu", root):
        for files in ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"):
            with suppress(OSError, ValueError):  # no such file, or a quota of "max"
                quota, period = map(int, " ".join((group / file).read_text() for file in files).split())
                if quota > 0:
                    limits.append(math.ceil(quota / period))
    return max(1, min(limits))


def available_memory(root: Path = Path("/")) -> float:
    """In bytes; infinite where the system does not say."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for group in _control_groups("memory", root):
        for file in "memory.max", "memory.limit_in_bytes":
            with suppress(OSError, ValueError):
                limits.append(int((group / file).read_text()))
    return min(limits)


def _control_groups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's cgroup and its ancestors, in either version of cgroups."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            for folder in group, *group.parents:
                yield root / "sys/fs/cgroup" / controllers / folder


def size_text(size: float) -> str:
    for unit in "bytes", "kB", "MB", "GB", "TB":
        if size < 1000 or unit == "TB":
            break
        size /= 1000
    return f"{size:,.0f} {unit}" if size >= 10 else f"{size:.1f} {unit}"
