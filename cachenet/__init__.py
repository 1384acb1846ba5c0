"""Compressed sensor caching on a network of real processes, with every byte counted.

The names exported here are the whole public API. Submodules may change between releases.
"""

from cachenet.api import Filled, Result, compare, fill, report, run, sweep, train
from cachenet.errors import InputError, RunError
from cachenet.version import __version__ as __version__

__all__ = [
    "Filled",
    "InputError",
    "Result",
    "RunError",
    "compare",
    "fill",
    "report",
    "run",
    "sweep",
    "train",
]
