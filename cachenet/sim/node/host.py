"""What a shell gives a node: connections, a log, and a way to run a method's code."""

from collections.abc import Callable, Generator
from typing import Any, Protocol, TypeVar

Argument = TypeVar("Argument")
Outcome = TypeVar("Outcome")
Work = Generator[Any, Any, Outcome]
"""A procedure that yields whenever it must wait, and is resumed after each event."""


class Line(Protocol):
    """A connection that a party has dialled, and that the shell keeps dialling if it breaks."""

    @property
    def connected(self) -> bool:
        """Whether a frame that is sent now would leave."""

    @property
    def held(self) -> bool:
        """Whether the other host keeps the connection open, as it does for a paused process."""

    def send(self, frame: bytes) -> bool:
        """Tell whether the frame was taken. It may still be lost with the connection."""

    def handshakes(self) -> tuple[int, int]:
        """Give the bytes that connecting has cost this end and the other, since the last call."""

    def close(self) -> None:
        """End the connection, once what was sent has had a moment to leave."""


class Host(Protocol):
    """One party's shell.

    Attributes:
        address: Where others reach this party's inbox.
        encrypted: Whether the connections are, which decides what a frame weighs.
    """

    address: str
    encrypted: bool

    def dial(self, address: str, identity: bytes, *, answered: bool) -> Line:
        """Connect to an inbox under this name. Frames come back only if it is `answered`."""

    def answer(self, identity: bytes, frame: bytes) -> bool:
        """Send a frame to whoever dialled this party's inbox under that name."""

    def route(self, address: str, dialler: str) -> str:
        """Give what the party at `dialler` must dial to reach one that says it is at `address`."""

    def compute(self, function: Callable[[Argument], Outcome], argument: Argument) -> Outcome:
        """Call a function that may take long. Meanwhile the shell calls `Node.computing`."""

    def progress(self) -> None:
        """Note that the function in `compute` has shown that it does not hang."""

    def stopwatch(self) -> float:
        """Give seconds from any start. They are reported as effort, and decide nothing."""

    def peak_memory(self) -> int:
        """Give the most bytes of memory that the party has used."""

    def random(self, size: int) -> bytes:
        """Give this many random bytes."""

    def log(self, line: str, *, warning: bool = True, once: bool = False) -> None:
        """Tell the user. A line that is logged `once` is not repeated."""


class Pace:
    """How long a tick is, and how many ticks of silence are borne.

    Silence is counted in a party's own ticks, so that its own pause is never held against another.
    """

    def __init__(self, timeout: float) -> None:
        self.timeout, self.interval = timeout, min(timeout / 20, 0.5)
        self.party_lost = self.ticks(0.9 * timeout)
        # A dead cache silences its links too, and should be blamed before they are.
        self.link_lost = self.party_lost + 2
        self.coordinator_lost = self.ticks(1.5 * timeout)

    def ticks(self, seconds: float) -> int:
        """Give the ticks in this many seconds."""
        return round(seconds / self.interval)

    def seconds(self, ticks: int) -> float:
        """Give the seconds in this many ticks."""
        return ticks * self.interval
