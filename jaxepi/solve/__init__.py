"""Simulation. Internal: the public names are those of `jaxepi` itself."""

from ._simulate import simulate
from ._solution import Solution
from ._status import Status

__all__ = ["Solution", "Status", "simulate"]
