"""The release, in a module of its own so that any package may import it."""

__version__ = "0.4.0"
