"""Compressed sensor caching on a network of real processes, with every byte counted.

The names exported here are the whole public API. Submodules may change between releases.
"""

from cachenet.api import Result, run
from cachenet.errors import InputError, RunError

__version__ = "0.1.0"
__all__ = ["InputError", "Result", "RunError", "run"]
