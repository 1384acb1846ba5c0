"""Saying what takes long, so that a slow step is not taken for a hang."""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator

log = logging.getLogger(__name__)
PATIENCE = 2.0
"""Seconds that a step may take in silence."""
_SECONDS_BETWEEN_LINES = 5.0


@contextlib.contextmanager
def doing(words: str) -> Iterator[None]:
    """Log `words` once the block has taken `PATIENCE`, and then now and again until it ends."""
    if not log.isEnabledFor(logging.INFO):
        yield
        return
    began, ended = time.monotonic(), threading.Event()

    def watch() -> None:
        pause = PATIENCE
        while not ended.wait(pause):
            log.info("%s (%.0f s so far)", words, time.monotonic() - began)
            pause = _SECONDS_BETWEEN_LINES

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
