"""Reading surveillance files into pandas."""

from ._read import read_series

__all__ = ["read_series"]
