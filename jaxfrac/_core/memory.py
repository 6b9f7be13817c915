"""Refusing a run that would not fit in memory, before anything is allocated."""

import contextlib
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import jax
from jax.sharding import AbstractMesh

from .aliases import PyTree

_PROCESS = Path("/proc/self")
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def refuse_oversize(needs: Mapping[str, float], inputs: PyTree) -> None:
    """Raise MemoryError if the bytes in `needs` do not fit on the devices that hold `inputs`.

    Each key of `needs` says what its bytes are for and how to cut them, and ends the message.
    """
    total, available = sum(needs.values()), _available_bytes(inputs)
    if total > available:
        raise MemoryError(
            f"This solve needs about {_size(total)} of memory, and there is {_size(available)}. "
            f"Most of it is for {max(needs, key=needs.__getitem__)}."
        )


def _size(count: float) -> str:
    return f"{count / 2**30:,.{0 if count >= 2**33 else 2}f} GiB"


def _available_bytes(inputs: PyTree) -> float:
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs)]
    devices = max(1, *map(_sharing_devices, (jax.sharding.get_abstract_mesh(), *meshes)))
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"] * devices
    processes = math.ceil(devices / jax.local_device_count())
    return processes * min(_host_limits(), default=math.inf)


def _sharing_devices(mesh: AbstractMesh) -> int:
    """How many devices share an array. Inside `shard_map`, shapes are already those of one."""
    return math.prod(size for axis, size in mesh.shape.items() if axis not in mesh.manual_axes)


def _host_limits() -> Iterator[int]:
    """The machine's memory, and what is left under each limit on this process."""
    with contextlib.suppress(AttributeError, ValueError):  # Windows has no sysconf.
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for limit in _container_limits():
        yield max(limit - _in_use("RssAnon"), 0)
    with contextlib.suppress(ImportError):
        import resource

        for kind, counter in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(limit - _in_use(counter), 0)


def _container_limits() -> Iterator[int]:
    """Those of this process's control group and its ancestors, in either version of cgroups."""
    groups = [line.split(":", 2) for line in _read(_PROCESS / "cgroup").splitlines()]
    for _, controllers, group in groups or [["", "", "/"], ["", "memory", "/"]]:
        if controllers and "memory" not in controllers.split(","):
            continue
        root = _CONTROL_GROUPS / "memory" if controllers else _CONTROL_GROUPS
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            text = _read(root / folder / ("memory.limit_in_bytes" if controllers else "memory.max"))
            if text.strip().isdigit():
                yield int(text)


def _in_use(counter: str) -> int:
    for line in _read(_PROCESS / "status").splitlines():
        if line.startswith(f"{counter}:"):
            return 1024 * int(line.split()[1])
    return 0


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
