"""Compressed sensor caching on a network of real processes, with every byte counted."""

__version__ = "0.1.0"
