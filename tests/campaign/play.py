"""One schedule, played on real processes. As an operator would, it restarts whatever has ended."""

import contextlib
import ctypes
import json
import re
import shutil
import signal
import time
from collections import Counter

import psutil

from cachenet.methods import file_and_class
from cachenet.sim.protocol import COORDINATOR, party_name
from cachenet.sim.runtime.keys import ensure_key
from tests.campaign.stage import FAR, NEAR, Loop, Party, Relay

PATIENCE = 60
"""Seconds without a finished window after which a run counts as hung."""
_SECONDS_TO_END = 20
_MOST_STARTS = 12
_SUBREAPER = 36
_GOOD_REASONS = {
    "coordinator": "every cache was lost",
    "cache": "has been silent for|no coordinator answered",
}


class Play:
    """A run in `folder`, whose relays delay each message by `delay` seconds.

    Attributes:
        findings: What went wrong, in words.
        counts: How often each thing happened.
        claims: What windows.csv held, up to the checkpoint, each time that a coordinator ended.
        story: All faults and logs, in order.
    """

    def __init__(self, schedule, folder, delay):
        self._schedule, self._folder, self.out = schedule, folder, folder / "out"
        self.findings, self.counts, self.claims, self.story = [], Counter(), [], []
        self._loop, self._began = Loop(), time.monotonic()
        self._parties, self._pauses, self._waiting = {}, {}, list(schedule.faults)
        self._finished, self._progress = False, 0
        self._caches = range(schedule.settings.get("caches", 4))
        self._key = []
        if not schedule.launched:
            self._inboxes = [Relay(self._loop, delay) for _ in self._caches]
            self._uplinks = [first := Relay(self._loop, delay)]
            self._uplinks += [Relay(self._loop, delay, first.port) for _ in self._caches[1:]]
            if schedule.settings["encryption"] == "curve":
                ensure_key(folder / "key")
                self._key = ["--key", folder / "key"]

    def run(self):
        # Orphans then become children of this process, where they can be seen.
        ctypes.CDLL(None).prctl(_SUBREAPER, 1)
        try:
            self._start_coordinator()
            self._arm(0)
            while not self._finished and not self.findings:
                self._await_progress()
            if not self.findings:
                self._await_ends()
            self._loop.run_until(lambda: False, 0.5 if self.findings else 0.01)
        finally:
            for each in _left():
                with contextlib.suppress(psutil.NoSuchProcess):
                    each.kill()

    def _await_progress(self):
        before = self._progress
        if not self._loop.run_until(
            lambda: self._finished or self.findings or self._progress > before, PATIENCE
        ):
            self.findings.append(f"hang: no window for {PATIENCE} s")

    def _await_ends(self):
        """This is the last look, so it also finds what an earlier coordinator left behind."""
        for _ in range(5 * _SECONDS_TO_END):
            if not _left():
                return
            self._loop.run_until(lambda: False, 0.2)
        self.findings.append(f"orphans: {[each.name() for each in _left()]}")

    def _tell(self, words):
        self.story.append(f"{time.monotonic() - self._began:7.3f} {words}")

    def _spawn(self, party, arguments):
        def hear(line):
            self._tell(f"{party_name(party)}| {line}")
            if "Traceback" in line:
                self.findings.append(f"traceback in {party_name(party)}")
            self.counts["rejoinings"] += "has rejoined" in line
            if done := re.match(r"(\d+)/\d+ windows done", line):
                self._progress += 1
                self._arm(int(done[1]))

        self._tell(f"start {party_name(party)}")
        self._parties[party] = Party(self._loop, arguments, hear, lambda p: self._ended(party, p))

    def _start_coordinator(self):
        self.counts["starts"] += 1
        if self.counts["starts"] > _MOST_STARTS:
            self.findings.append(f"the run is unfinished after {_MOST_STARTS} starts")
            return
        if self.claims or (self.out / "checkpoint.json").exists():
            self.counts["resumes"] += 1
            what = ["--resume", self.out]
        else:
            shutil.rmtree(self.out, ignore_errors=True)
            given = self._schedule.settings.items()
            what = [*(f"--set={k}={v}" for k, v in given), "--save-arrays", "--out", self.out]
        if self._schedule.launched:
            self._spawn(COORDINATOR, ["run", *what])
            return
        place = ["--bind", f"{FAR}:{self._uplinks[0].port}", *self._key]
        self._spawn(COORDINATOR, ["coordinator", *what, *place])
        for cache in self._caches:
            self._start_cache(cache)

    def _start_cache(self, cache):
        if self._finished or (cache in self._parties and self._parties[cache].status is None):
            return
        inbox, uplink = self._inboxes[cache].port, self._uplinks[cache].port
        place = ["--bind", f"{FAR}:{inbox}", "--advertise", f"{NEAR}:{inbox}", *self._key]
        if file := file_and_class(self._schedule.settings["method"]):
            place += ["--plugin", file[0]]
        coordinator = ["--coordinator", f"{NEAR}:{uplink}", "--wait", 3]
        self._spawn(cache, ["cache", "--id", cache, *coordinator, *place])

    def _ended(self, party, process):
        self._tell(f"{party_name(party)} ends with {process.status}")
        if not self._has_good_reason(party, process):
            self.findings.append(f"{party_name(party)} ended with status {process.status}")
        pause = self._pauses.pop(party, 0.05)
        if party != COORDINATOR:
            coordinator = self._parties[COORDINATOR]
            awaited = coordinator.status is None and "windows done" not in coordinator.log
            if awaited or (pause is not None and process.status != 0):
                self._loop.later(pause or 0, self._start_cache, party)
            return
        self._finished = process.status == 0
        if (claim := self._claimed()) is not None:
            self.claims.append(claim)
        if not self._finished:
            self._loop.later(pause, self._start_coordinator)

    def _has_good_reason(self, party, process):
        if process.status == 0 or -process.status in process.signals:
            return True
        if process.status == 130:
            return signal.SIGTERM in process.signals
        reasons = _GOOD_REASONS["coordinator" if party == COORDINATOR else "cache"]
        if party == COORDINATOR:
            if self._schedule.harmless:
                return False
            # A run does not begin without a link, or a cache that ends as it is launched.
            reasons += "|allow-missing-links|before the run began"
        return bool(re.search(f"(?m)^error: .*({reasons})", process.log))

    def _claimed(self):
        if (checkpoint := self.out / "checkpoint.json").exists():
            size = json.loads(checkpoint.read_text())["sizes"]["windows.csv"]
            return (self.out / "windows.csv").read_bytes()[:size]
        if (self.out / "summary.json").exists():
            return (self.out / "windows.csv").read_bytes()
        return None

    def _arm(self, windows):
        while self._waiting and self._waiting[0].windows <= windows:
            fault = self._waiting.pop(0)
            self._loop.later(fault.after, self._strike, fault)

    def _strike(self, fault):
        if self._finished:
            return
        if fault.kind.startswith("cut"):
            for relay in self._relays_of(fault):
                relay.cut(fault.lasts)
        elif (victim := self._victim(fault.party)) is None:
            return
        elif fault.kind == "pause":
            _signal(victim, signal.SIGSTOP)
            self._loop.later(fault.lasts, _signal, victim, signal.SIGCONT)
        else:
            self._pauses[fault.party] = fault.lasts
            _signal(victim, signal.SIGKILL if fault.kind == "kill" else signal.SIGTERM)
        self._tell(f"FAULT {fault}")
        self.counts[fault.kind.partition("-")[0] + "s"] += 1

    def _relays_of(self, fault):
        if fault.party == COORDINATOR:
            return self._uplinks
        inbox, uplink = self._inboxes[fault.party], self._uplinks[fault.party]
        return {"cut-inbox": [inbox], "cut-uplink": [uplink]}.get(fault.kind, [inbox, uplink])

    def _victim(self, party):
        if party in self._parties:
            return self._parties[party] if self._parties[party].status is None else None
        with contextlib.suppress(psutil.NoSuchProcess):
            return next((each for each in _left() if each.name() == f"cachenet-{party}"), None)


def _signal(victim, number):
    with contextlib.suppress(psutil.NoSuchProcess):
        victim.send_signal(number)


def _left():
    """The living processes that descend from this one."""
    living = []
    for each in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            if each.status() != psutil.STATUS_ZOMBIE:
                living.append(each)
    return living
