"""The Python functions. Every cache imports this package, so its own imports wait for a call."""

from cachenet.api.fills import Filled, fill
from cachenet.api.reports import report
from cachenet.api.runs import Message, Result, run
from cachenet.api.studies import compare, sweep
from cachenet.api.training import train

__all__ = ["Filled", "Message", "Result", "compare", "fill", "report", "run", "sweep", "train"]
