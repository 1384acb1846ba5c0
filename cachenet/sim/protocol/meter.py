"""Where both drivers enter a method's messages, so that they count alike."""

from collections import defaultdict

from cachenet.sim.protocol.ledger import Ledger
from cachenet.sim.protocol.sizes import RESEND_BODY, data_size, frame_size
from cachenet.sim.protocol.transcript import row


class ByteMeter:
    """Weighs each message, and enters it in a ledger and, if `transcribed`, in a transcript."""

    def __init__(self, *, encrypted: bool, transcribed: bool = False) -> None:
        self.encrypted, self.transcribed = encrypted, transcribed
        self.ledger, self.transcript = Ledger(), bytearray()

    def payload(self, sender: int, receiver: int, round_: int, payload: bytes) -> None:
        """Enter one of the method's payloads."""
        size = len(payload)
        wire = data_size(size, self.encrypted)
        self.ledger.count(sender, receiver, round_, wire, size)
        if self.transcribed:
            self.transcript += row(sender, receiver, round_, wire, payload)

    def copy(self, sender: int, receiver: int, round_: int, payload: bytes) -> None:
        """Enter a payload that is sent again, which is all overhead."""
        wire = data_size(len(payload), self.encrypted)
        self._without_payload(sender, receiver, round_, wire, payload)

    def request(self, sender: int, receiver: int, round_: int) -> None:
        """Enter a request to resend a payload."""
        wire = frame_size(RESEND_BODY, self.encrypted)
        self._without_payload(sender, receiver, round_, wire, b"")

    def loss(self, sender: int, receiver: int, round_: int, payload: bytes) -> None:
        """Enter what the loss of one copy of a payload adds: a request, and another copy."""
        self.request(receiver, sender, round_)
        self.copy(sender, receiver, round_, payload)

    def needed(self, sender: int, receiver: int, frame: bytes) -> None:
        """Enter a frame that brings a cache its state, readings or past fields, in round 0."""
        self._without_payload(sender, receiver, 0, frame_size(len(frame), self.encrypted), frame)

    def harness(self, sender: int, receiver: int, frame: bytes) -> None:
        """Enter a frame that the method does not need."""
        self.ledger.count_harness(sender, receiver, frame_size(len(frame), self.encrypted))

    def handshakes(self, dialler: int, listener: int, sent: int, answered: int) -> None:
        """Enter both directions of connecting, since only the dialler knows whom it reached."""
        if sent:
            self.ledger.count_harness(dialler, listener, sent)
            self.ledger.count_harness(listener, dialler, answered)

    def hand_over(self) -> tuple[Ledger, bytearray]:
        """Give all that was entered so far, and start afresh."""
        transcript, self.transcript = self.transcript, bytearray()
        return self.ledger.hand_over(), transcript

    def _without_payload(
        self, sender: int, receiver: int, round_: int, wire: int, content: bytes
    ) -> None:
        self.ledger.count(sender, receiver, round_, wire)
        if self.transcribed:
            self.transcript += row(sender, receiver, round_, wire, content)


class BatchMeter(ByteMeter):
    """Enters the payloads only at `hand_over`, which is quicker when many have the same size."""

    def __init__(self, *, encrypted: bool, transcribed: bool = False) -> None:
        super().__init__(encrypted=encrypted, transcribed=transcribed)
        self._rounds: defaultdict[tuple[int, int, int], list[int]] = defaultdict(list)

    def payload(self, sender: int, receiver: int, round_: int, payload: bytes) -> None:
        """Note one of the method's payloads."""
        if self.transcribed:
            super().payload(sender, receiver, round_, payload)
        else:
            self._rounds[sender, receiver, len(payload)].append(round_)

    def hand_over(self) -> tuple[Ledger, bytearray]:
        """Give all that was entered so far, and start afresh."""
        self.ledger.count_all(
            {
                (sender, receiver, data_size(size, self.encrypted), size): rounds
                for (sender, receiver, size), rounds in self._rounds.items()
            }
        )
        self._rounds.clear()
        return super().hand_over()
