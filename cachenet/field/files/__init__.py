"""Users' sensor files: reading them as people save them, and writing a clean pair."""

from cachenet.field.files.loading import Positions, Source, load, load_history
from cachenet.field.files.writing import write_pair

__all__ = ["Positions", "Source", "load", "load_history", "write_pair"]
