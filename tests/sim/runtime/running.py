"""Commands that run in the background while a test does something to them."""

import re
import signal
import subprocess
import threading
import time

import psutil

from tests.helpers import CACHENET

PATIENCE = 120


class Background:
    def __init__(self, *arguments, pause_at=None, **options):
        """The process is suspended when it first logs `pause_at`, until `go_on`."""
        self.pause_at = pause_at
        self.process = subprocess.Popen(
            [*CACHENET, *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )
        self.log, self._children = "", []
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.process.stderr as lines:
            for line in lines:
                if self.pause_at and self.pause_at in line and self.pause_at not in self.log:
                    self.send(signal.SIGSTOP)
                self.log += line

    def paused(self):
        self.wait_for(self.pause_at)
        return self

    def go_on(self):
        self.send(signal.SIGCONT)

    def wait_for(self, pattern):
        until(lambda: re.search(pattern, self.log) or not self._reader.is_alive())
        found = re.search(pattern, self.log)
        assert found, self.log
        return found

    def caches(self):
        """The caches that it launched, by cache number."""
        self._children = psutil.Process(self.process.pid).children(recursive=True)
        named = ((re.fullmatch(r"cachenet-(\d+)", child.name()), child) for child in self._children)
        return {int(name[1]): child for name, child in named if name}

    def listening(self):
        family = [psutil.Process(self.process.pid), *self.caches().values()]
        listening = (c for each in family for c in each.net_connections() if c.status == "LISTEN")
        return [connection.laddr for connection in listening]

    def send(self, number):
        self.process.send_signal(number)

    def ends_with(self, status):
        """Also checks that no child that `caches` has seen is left."""
        assert self.process.wait(PATIENCE) == status, self.log
        until(lambda: not any(map(_is_alive, self._children)))
        self._reader.join()
        assert "Traceback" not in self.log, self.log

    def kill(self):
        for child in filter(_is_alive, self._children):
            child.send_signal(signal.SIGKILL)
        self.process.kill()
        self.process.wait()


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


def _is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
