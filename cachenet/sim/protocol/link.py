"""One end of a conversation that survives lost messages, and enters what it sends in a meter.

ZeroMQ loses messages silently when it reconnects. So messages are numbered and the last few are
kept. An end that waits in vain probes, the other beats in answer, and each asks for whatever the
other's count shows that it has missed. Nothing is acknowledged, so a healthy link pays one byte a
message, and a link on which nobody waits is silent.
"""

from collections import deque
from collections.abc import Callable

from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.protocol.codec import NUMBERS, decode, encode, encode_notice, encode_payload
from cachenet.sim.protocol.messages import Beat, Dropped, Message, Missed, Notice, Probe, Resend
from cachenet.sim.protocol.meter import ByteMeter

KEPT = 8
"""How many messages can be resent."""
Transmit = Callable[[bytes], bool]
"""Sends a frame, and tells whether it could."""


class Link:
    """A queue in each direction. A message's index counts from 0; its number is that modulo 128.

    Attributes:
        other: The party at the other end.
        sent: How many messages were sent.
        arrived: How many have come, without a gap.
        read: How many of these were read.
        head: The next message to read, if it has come. It stays until `advance` or `discard`.
        silent: Ticks of waiting since the other end showed that it is alive and nothing is missing.
    """

    def __init__(self, ends: tuple[int, int], transmit: Transmit, meter: ByteMeter) -> None:
        """`ends` is (this party, the other)."""
        self._own, self.other = ends
        self._transmit, self._meter = transmit, meter
        self.sent = self.arrived = self.read = self.silent = 0
        self.head: bytes | Message | None = None
        self._inbox: dict[int, bytes | Message] = {}
        self._discarded: tuple[int, bytes | Message | None] = (-1, None)
        # Each is a frame, its round or None for the harness, and the method's bytes in it.
        self._kept: deque[tuple[bytes, int | None, bytes]] = deque(maxlen=KEPT)
        self._never_left: set[int] = set()
        self._round = 0
        self._asked = self._doubted = False

    def send_payload(self, payload: bytes, round_: int, drops: int = 0) -> None:
        """Send one of the method's payloads, after `drops` copies that are to count as lost."""
        if drops:
            self.send_lost(payload, round_, drops)
        frame = encode_payload(self.sent % NUMBERS, payload)
        self._kept.append((frame, round_, payload))
        if self._transmit(frame):
            self._meter.payload(self._own, self.other, round_, payload)
        else:
            self._never_left.add(self.sent)
        self.sent, self._round = self.sent + 1, round_

    def send_lost(self, payload: bytes, round_: int, copies: int) -> None:
        """Send copies of a payload that are to count as lost."""
        for _ in range(copies):
            if self._transmit(encode_notice(Dropped(payload))):
                # Only this end knows the round, so it enters the other's request too.
                self._meter.loss(self._own, self.other, round_, payload)

    def send(self, message: Message, *, counted: bool = True) -> None:
        """Send a message of the harness."""
        frame = self._numbered(message)
        if self._transmit(frame) and counted:
            self._meter.harness(self._own, self.other, frame)

    def send_needed(self, message: Message) -> None:
        """Send a message that is no payload, but counts as overhead since a method needs it."""
        frame = self._numbered(message)
        self._transmit(frame)
        self._meter.needed(self._own, self.other, frame)

    def count_received(self, frame: bytes) -> None:
        """Enter a frame of the harness that the other end has sent without counting it."""
        self._meter.harness(self.other, self._own, frame)

    def notify(self, notice: Notice) -> None:
        """Send a notice, which may get lost."""
        self._put(encode_notice(notice))

    def doubt(self) -> None:
        """Wait for the other end until it shows that it is alive and nothing is missing."""
        self._doubted, self.silent = True, max(self.silent, 1)

    def tick(self, *, waiting: bool) -> None:
        """Call at a steady rate. Probes if this end has been `waiting` for a whole tick."""
        self.silent = self.silent + 1 if waiting or self._doubted else 0
        if self.silent > 1:
            self.notify(Probe(self.sent))

    def take(self, frame: bytes) -> Notice | None:
        """File an incoming frame. Gives back a notice that is not the link's own business."""
        number, content = decode(frame)
        if number >= 0:
            self._file(number, content)
        elif isinstance(content, Beat | Probe):
            if isinstance(content, Probe):
                self.notify(Beat(self.sent))
            self._ask_for_missing(content.sent)
        elif isinstance(content, Resend):
            self._resend(content.number)
        elif isinstance(content, Dropped):
            self._transmit(encode_notice(Missed()))
        elif not isinstance(content, Missed):
            return content  # type: ignore[no-any-return]
        return None

    def advance(self) -> None:
        """Take the head as read."""
        self._inbox.pop(self.read, None)
        self.read += 1
        self.head = self._inbox.get(self.read)

    def discard(self) -> None:
        """Treat the head as never sent. The next beat has it sent again."""
        self._discarded, self.head = (self.read, self._inbox.pop(self.read)), None
        self._doubted = True

    @property
    def repeated(self) -> bool:
        """Whether the head was discarded before, and is all that the other end has to offer."""
        return self._discarded == (self.read, self.head)

    def _numbered(self, message: Message) -> bytes:
        frame = encode(self.sent % NUMBERS, message)
        self._kept.append((frame, None, b""))
        self.sent += 1
        return frame

    def _file(self, number: int, content: "bytes | Message") -> None:
        inbox = self._inbox
        index = self.arrived + (number - self.arrived + KEPT) % NUMBERS - KEPT
        # Anything else is a second copy of a message that was read, or follows too wide a gap.
        if self.read <= index < self.arrived + KEPT:
            inbox.setdefault(index, content)
            while self.arrived in inbox:
                self.arrived, self.silent = self.arrived + 1, 0
            self.head = inbox.get(self.read)

    def _ask_for_missing(self, sent: int) -> None:
        oldest = sent - KEPT
        index, discarded = self._discarded
        if index == self.read < oldest and discarded is not None:
            self.head = self._inbox[index] = discarded
        self._doubted = True
        if self.arrived < oldest:
            return
        missing = [each for each in range(max(self.read, oldest), sent) if each not in self._inbox]
        if not missing:
            self.silent, self._asked, self._doubted = 0, False, False
        elif self._asked:
            # This beat may have crossed the request.
            self._asked = False
        else:
            for each in missing:
                self._ask(each % NUMBERS)

    def _ask(self, number: int) -> None:
        self._asked = True
        if COORDINATOR in (self._own, self.other):
            self.notify(Resend(number))
        elif self._transmit(encode_notice(Resend(number))):
            self._meter.request(self._own, self.other, self._round)

    def _resend(self, number: int) -> None:
        for index, (frame, round_, payload) in enumerate(self._kept, self.sent - len(self._kept)):
            if index % NUMBERS != number:
                continue
            if round_ is None:
                self._put(frame)
            elif self._transmit(frame):
                enter = self._meter.payload if index in self._never_left else self._meter.copy
                enter(self._own, self.other, round_, payload)
                self._never_left.discard(index)

    def _put(self, frame: bytes) -> None:
        if self._transmit(frame):
            self._meter.harness(self._own, self.other, frame)
