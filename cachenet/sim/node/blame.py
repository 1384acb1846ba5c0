"""The words for a method's bugs, which are the same under both drivers."""

import traceback
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import Any, NamedTuple

from cachenet.errors import MethodError
from cachenet.sim.protocol import COORDINATOR

_MOST_WAITS_SHOWN = 6


class Blame(NamedTuple):
    """Makes the errors of one method in one party. With no party, the method is being set up."""

    method: str
    party: int | None

    def error(self, problem: str, note: str = "") -> MethodError:
        """Give an error that says where the method failed, and how."""
        where = "as it was set up" if self.party is None else f"in {named(self.party)}"
        return method_error(f"the method {self.method} failed {where}: {problem}", note)

    def raised(self, error: BaseException) -> MethodError:
        """Give the error for an exception that a driver has just caught from the method."""
        own_frames = error.__traceback__ and error.__traceback__.tb_next
        lines = traceback.format_exception(type(error), error, own_frames)
        words = str(error).partition("\n")[0]
        return self.error(f"{type(error).__name__}: {words}".removesuffix(": "), "".join(lines))

    def at_yield(self, generator: Any, problem: str) -> MethodError:
        """Give an error whose note shows the `yield` at which `generator` stands."""
        frames = []
        while frame := getattr(generator, "gi_frame", None):
            frames.append(frame)
            generator = generator.gi_yieldfrom
        return self.error(problem, stack_of(frames))

    def refused(self, sender: int, error: Exception) -> MethodError:
        """Give the error for a payload that a decoder refuses, though it came as it was sent."""
        return self.error(
            f"its decoder refuses what {named(sender)} sent, since {error}",
            "".join(traceback.format_exception(error)),
        )

    def stalled(self, seconds: float, stack: str) -> MethodError:
        """Give the error for a computation so long that its party seems dead."""
        return self.error(
            f"it has computed for {seconds:.3g} s without yielding, and seems to hang: have it "
            "`yield Busy()` every 0.1 s, or raise the setting timeout",
            stack,
        )


def method_error(message: str, note: str) -> MethodError:
    """Give a `MethodError` with a note, if that is not empty."""
    error = MethodError(message)
    if note:
        error.add_note(note.rstrip())
    return error


def deadlock(method: str, awaited: Mapping[int, int], caches: Iterable[int]) -> MethodError:
    """Give the error for `caches` that have all ended, or wait for the party in `awaited`."""
    ended = set(caches) - awaited.keys()

    def wait(cache: int) -> str:
        other = awaited[cache]
        if other == COORDINATOR:
            return f"cache {cache} waits in a Consult, which every cache must make"
        fate = ", which has returned" if other in ended else ""
        return f"cache {cache} expects a payload from cache {other}{fate}"

    waits = [wait(cache) for cache in sorted(awaited)]
    if len(waits) > _MOST_WAITS_SHOWN:
        waits[_MOST_WAITS_SHOWN:] = [f"and {len(waits) - _MOST_WAITS_SHOWN} more wait"]
    return MethodError(f"the method {method} is in a deadlock: {'; '.join(waits)}")


def stack_of(frames: Iterable[FrameType]) -> str:
    """Show where some frames stand, outermost first, as a traceback does."""
    lines = traceback.StackSummary.extract((frame, frame.f_lineno) for frame in frames).format()
    return "".join(["Stack (most recent call last):\n", *lines]) if lines else ""


def named(party: int) -> str:
    """Name a party in a sentence."""
    return "the coordinator" if party == COORDINATOR else f"cache {party}"
