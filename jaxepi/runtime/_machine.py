"""What jaxepi asks about the hardware. It asks only here, so that a test can hand it other devices."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import jax
from jax.extend.backend import backends

Device: TypeAlias = "jax.Device"


class Machine:
    """This process's devices, as JAX reports them."""

    def devices(self, backend: str | None = None) -> list[Device]:
        """Those of a backend, by default the one where JAX runs. It raises a RuntimeError if JAX has no such one."""
        return jax.local_devices(backend=backend)

    def is_cpu(self, device: Device) -> bool:
        return device.platform == "cpu"

    def memory(self, device: Device) -> float:
        """The bytes that an accelerator can hold, or infinity if it does not say."""
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)

    @functools.cached_property
    def has_accelerator(self) -> bool:
        """It need not be where JAX runs by default."""
        return not self.is_cpu(self.devices()[0]) or len(backends()) > 1

    def host(self) -> "Device | None":
        """The CPU, unless `JAX_PLATFORMS` leaves it out."""
        try:
            return self.devices("cpu")[0]
        except RuntimeError:
            return None


_machines = [Machine()]


def machine() -> Machine:
    return _machines[-1]


@contextlib.contextmanager
def using_machine(other: Machine) -> Iterator[None]:
    """For tests: in every thread, jaxepi sees `other`."""
    _machines.append(other)
    try:
        yield
    finally:
        _machines.pop()


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def host_memory() -> float:
    """The bytes of main memory, or infinity if unknown."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for container_limit in map(Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if os.access(container_limit, os.R_OK) and (text := container_limit.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)
