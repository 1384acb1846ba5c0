"""A claim of the paper, held against a measurement."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Claim:
    statement: str
    """What the paper says."""
    measured: str
    """The figure that decides it, with its unit."""
    holds: bool
    criterion: str = ""
    """How the paper's words were turned into a test."""
