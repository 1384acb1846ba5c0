"""A member's side of rounds that allow silence: its `Transceiver`, and the marks between those.

Marks have a numbered link of their own, whose frames travel as `Aside` notices. So a mark never
stands behind a reliable payload that the method has yet to read, and the counts of those payloads
stay as they are.

A member marks a neighbour only to give it a payload of an unreliable or skippable round, to ask for
its marks, or because it was asked in this window. A method with no such round therefore causes no
frame. A member answers even if it has finished the window, since the neighbour cannot know that.
"""

import contextlib
import functools
from collections.abc import Mapping

from cachenet.errors import MalformedError
from cachenet.recovery.interface import Exchange
from cachenet.sim.node.host import Line
from cachenet.sim.protocol.channel import Channel, Transceiver
from cachenet.sim.protocol.codec import encode_notice
from cachenet.sim.protocol.link import Link
from cachenet.sim.protocol.messages import Aside, Delivered, Marked
from cachenet.sim.protocol.meter import ByteMeter
from cachenet.sim.protocol.sizes import data_size, frame_size


class Marks:
    """Lasts as long as the `lines` to the neighbours, over which both ends count windows alike.

    Attributes:
        transceiver: That of the window in hand, or of the last.
        links: The links for marks, to the neighbours that have needed one.
        askers: The neighbours that want a mark after each step of this window.
    """

    def __init__(self, cache: int, lines: Mapping[int, Line], meter: ByteMeter) -> None:
        self._cache, self._lines, self._meter = cache, lines, meter
        self.transceiver = Transceiver(Channel(), 0, cache, lines)
        self.links: dict[int, Link] = {}
        self.askers: set[int] = set()
        self._heard: set[int] = set()
        self._asked: set[int] = set()
        self._window = 0
        # By neighbour, bytes of the next frames that the ledger holds already, as the method's.
        self._paid = dict.fromkeys(lines, 0)

    def begin(self, channel: Channel, start: int) -> None:
        """Begin the next window, for which a quicker neighbour may have sent marks already."""
        self._window += 1
        self.transceiver = Transceiver(channel, start, self._cache, self._lines)
        self.askers, self._asked = set(), set()
        for link in self.links.values():
            with contextlib.suppress(MalformedError):  # What is no mark is asked for again.
                self._read(link)

    def exchange(self, round_: int, step: Exchange) -> None:
        """Begin a round that allows silence. A lost payload goes out too, since it is counted."""
        begin = self.transceiver.skippable if step.reliable else self.transceiver.unreliable
        sent = begin(round_, step.send, step.expect)
        for neighbour, payload in sent.items():
            self._meter.payload(self._cache, int(neighbour), round_, payload)
            self._paid[neighbour] += data_size(len(payload), self._meter.encrypted)
        unasked = set(self.transceiver.listening) - self._asked
        self._asked |= unasked
        for neighbour in self._lines:
            if neighbour in sent or neighbour in unasked or neighbour in self.askers:
                self._mark(neighbour)

    def tell(self) -> None:
        """Mark the `askers`, after any other step."""
        for neighbour in sorted(self.askers):
            self._mark(neighbour)

    def take(self, neighbour: int, aside: Aside) -> None:
        """Take a frame of a neighbour's link for marks. Raises `MalformedError`."""
        link = self._link(neighbour)
        self._heard.add(neighbour)
        if link.take(aside.frame):
            raise MalformedError("that notice does not pass between caches")
        self._read(link)

    def note_alive(self, neighbour: int) -> None:
        """A neighbour that computes beats only on the links that it knows, so any frame counts."""
        if neighbour not in self._heard and (link := self.links.get(neighbour)):
            link.silent = min(link.silent, 1)

    def delivered(self) -> Delivered | None:
        """Give what the channel did to this member's payloads, unless that is nothing."""
        own = self.transceiver.delivery
        if not (own.radios or own.waits):
            return None
        rounds = [round_ for round_, _ in own.radios]
        return Delivered(own.sent, own.arrived, list(own.waits.items()), rounds)

    def listened(self) -> list[int] | None:
        """Give the rounds that may be skipped in which this member listened, if there are any."""
        return [round_ for round_, _ in self.transceiver.delivery.listeners] or None

    def _read(self, link: Link) -> None:
        """File the marks of this window, and drop those that an earlier one left."""
        while (marked := link.head) is not None:
            if not isinstance(marked, Marked):
                link.discard()
                raise MalformedError("it is not a mark")
            if marked.window > self._window:
                return
            link.advance()
            if marked.window == self._window:
                self.transceiver.take(link.other, marked.mark)
                if marked.asks and link.other not in self.askers:
                    self.askers.add(link.other)
                    self._mark(link.other, again=True)

    def _mark(self, neighbour: int, *, again: bool = False) -> None:
        mark = self.transceiver.mark(neighbour)
        if again:
            mark = mark._replace(due=0, payload=None)  # This step's payload has gone out already.
        self._link(neighbour).send(Marked(self._window, neighbour in self._asked, mark))

    def _link(self, neighbour: int) -> Link:
        if neighbour not in self.links:
            # The link's own count would miss the wrapping, so it goes to a meter that nobody reads.
            transmit = functools.partial(self._transmit, neighbour)
            unread = ByteMeter(encrypted=False)
            self.links[neighbour] = Link((self._cache, neighbour), transmit, unread)
        return self.links[neighbour]

    def _transmit(self, neighbour: int, frame: bytes) -> bool:
        """Send a frame. All of it is harness, but for what its payload would cost on its own."""
        wrapped = encode_notice(Aside(frame))
        if not self._lines[neighbour].send(wrapped):
            return False
        size = frame_size(len(wrapped), self._meter.encrypted)
        paid = min(size, self._paid[neighbour])
        self._paid[neighbour] -= paid
        self._meter.ledger.count_harness(self._cache, neighbour, size - paid)
        return True
