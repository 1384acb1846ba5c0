"""Users' sensor files: reading them as people save them, and writing a clean pair.

A source becomes tables (`sources`), whose `layout` says what the columns mean. Their rows become
`records`, whose times are put on even `steps` and whose sensors get positions (`placing`).
"""

from cachenet.field.files.loading import load, load_history
from cachenet.field.files.sources import Positions, Source
from cachenet.field.files.writing import write_pair

__all__ = ["Positions", "Source", "load", "load_history", "write_pair"]
