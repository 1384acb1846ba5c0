"""How often parties beat, and how long they bear silence."""

import time


class Pace:
    """Silence is counted in ticks, so that a party's own pause is never held against another."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._interval = min(timeout / 20, 0.5)
        self._due = time.monotonic() + self._interval
        self.cache_lost = self._ticks(0.9)
        # A dead cache silences its links too, and should be blamed before they are.
        self.link_lost = self.cache_lost + 1
        self.coordinator_lost = self._ticks(1.5)

    def ticked(self) -> bool:
        """True once in each interval."""
        now = time.monotonic()
        if now < self._due:
            return False
        self._due = now + self._interval
        return True

    def milliseconds_left(self) -> int:
        return max(int((self._due - time.monotonic()) * 1000) + 1, 0)

    def seconds(self, ticks: int) -> float:
        return ticks * self._interval

    def _ticks(self, share: float) -> int:
        return round(share * self._timeout / self._interval)
