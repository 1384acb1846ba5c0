"""The frames of real runs, replayed in ns-3's IEEE 802.15.4 model, against `--link ieee802154`.

ns-3 adds its own headers, acknowledgements and random back-off, and its clock gives the airtime.
Targets: with one packet under way at a time, the airtimes agree within 5%, and no replay is
faster than our least delay. A second replay lets the parties contend for the channel, which shows
what the collisions that we leave out would cost.

This needs ns-3's Python bindings (`pip install ns3`), and is skipped without them.
"""

import importlib.metadata
import importlib.util
import itertools
import os
import shutil
import sys
import tempfile
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.protocol.transcript import Rows, rows
from cachenet.sim.radio.meter import meter_for
from cachenet.sim.radio.settings import RadioSettings
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.scenario import read_scenario
from cachenet.sim.scenario.experiment import prepare

MAX_DIFFERENCE = 0.05
MOST_FAILURES_IN_A_ROW = 1000
METHODS = ("cosr-aa", "cosr-fast", "flood", "centralized")
ROOM, ABOVE_THE_MAC = 108, 2 + 6
"""A packet's bytes of payload, and those of our fragment header and of IPv6 and UDP."""

Frame = tuple[int, int, int]
"""The sender, the receiver, and the bytes handed to the MAC."""


def phases_of(messages: Rows) -> list[list[Frame]]:
    """Cut the messages into frames, and group those that may be under way together."""
    phases: dict[tuple[int, bool, bool], list[Frame]] = {}
    for sender, receiver, round_, _, payload, _ in messages.tolist():
        frames = phases.setdefault((round_, sender == COORDINATOR, receiver == COORDINATOR), [])
        for offset in range(0, max(payload, 1), ROOM):
            frames.append((sender, receiver, min(ROOM, payload - offset) + ABOVE_THE_MAC))
    return [phases[key] for key in sorted(phases)]


class Replay:
    """An ns-3 network whose parties all hear each other, and the frames that they have to send."""

    def __init__(self, ns: Any, parties: list[int], phases: list[list[Frame]]) -> None:
        self._ns, self._phases = ns, deque(phases)
        self._waiting: dict[int, deque[Frame]] = {party: deque() for party in parties}
        self._callbacks: list[Any] = []
        self._failures = 0
        self.airtime = self.delay = 0.0
        nodes, self._helper = ns.NodeContainer(), ns.LrWpanHelper()
        nodes.Create(len(parties))
        devices = self._helper.Install(nodes)
        self._helper.AssignStreams(devices, 0)
        self._macs = {}
        for number, party in enumerate(parties):
            device = devices.Get(number).GetObject[ns.lrwpan.LrWpanNetDevice]()
            place = ns.CreateObject[ns.ConstantPositionMobilityModel]()
            place.SetPosition(ns.Vector(number % 3, number // 3, 0))
            device.GetPhy().SetMobility(place)
            for trace, sign in (("PhyTxBegin", -1), ("PhyTxEnd", 1)):
                clock = self._callback(
                    "ns3::Ptr<const ns3::Packet>", lambda _, sign=sign: self._clock(sign)
                )
                if not device.GetPhy().TraceConnectWithoutContext(trace, clock):
                    raise RuntimeError(f"this ns-3 has no trace called {trace}")
            mac = self._macs[party] = device.GetMac()
            mac.SetPanId(1)
            mac.SetShortAddress(ns.Mac16Address(number + 1))
            mac.SetMcpsDataConfirmCallback(
                self._callback(
                    "ns3::lrwpan::McpsDataConfirmParams",
                    lambda outcome, party=party: self._confirmed(party, outcome),
                )
            )

    def run(self) -> "Replay":
        """Send every frame, and fill in `airtime` and `delay`."""
        self._ns.Simulator.Run()
        self._begin_phase()
        self._ns.Simulator.Run()
        self._ns.Simulator.Destroy()
        if self._phases or any(self._waiting.values()):
            raise RuntimeError("ns-3 stopped before every frame was acknowledged")
        return self

    def _callback(self, argument: str, function: Callable[[Any], None]) -> Any:
        wrapped = self._ns.cppyy.gbl.std.function[f"void({argument})"](function)
        self._callbacks.append((function, wrapped))  # C++ does not keep them alive.
        return self._ns.Callback["void", argument](wrapped)

    def _clock(self, sign: int) -> None:
        self.delay = self._ns.Simulator.Now().GetSeconds()
        self.airtime += sign * self.delay

    def _begin_phase(self) -> None:
        for frame in self._phases.popleft():
            self._waiting[frame[0]].append(frame)
        for party in self._waiting:
            self._send_next(party)

    def _send_next(self, party: int) -> None:
        if self._waiting[party]:
            _, receiver, size = self._waiting[party][0]
            request = self._ns.lrwpan.McpsDataRequestParams()
            request.m_dstPanId, request.m_dstAddr = 1, self._macs[receiver].GetShortAddress()
            request.m_txOptions = self._ns.lrwpan.TX_OPTION_ACK
            self._macs[party].McpsDataRequest(request, self._ns.Create[self._ns.Packet](size))

    def _confirmed(self, party: int, outcome: Any) -> None:
        # A frame that the MAC gave up on is handed to it again. cppyy gives a byte as a character.
        if ord(outcome.m_status) == self._ns.lrwpan.MacStatus.SUCCESS:
            self._waiting[party].popleft()
            self._failures = 0
        else:
            self._failures += 1
            if self._failures > MOST_FAILURES_IN_A_ROW:
                return
        self._send_next(party)
        if self._phases and not any(self._waiting.values()):
            self._begin_phase()


def main() -> bool:
    if importlib.util.find_spec("ns") is None:
        print("skipped: this needs ns-3 (pip install ns3)")
        return True
    # Callbacks need cppyy's headers. They are installed as cpycppyy, and looked for as CPyCppyy.
    (header,) = (file for file in importlib.metadata.files("CPyCppyy") if file.name == "API.h")
    with tempfile.TemporaryDirectory() as folder:
        headers = shutil.copytree(header.locate().parent, Path(folder, "CPyCppyy"))
        os.environ["CPPYY_API_PATH"] = str(headers)
        from ns import ns

        return compare(ns)


def compare(ns: Any) -> bool:
    print("seconds for the first window: ours, ns-3 in turns, and ns-3 with contention")
    print(f"{'method':12} {'packets':>7}  {'airtime':^29}  {'delay':^29}")
    holds = True
    for method in METHODS:
        experiment = prepare(read_scenario(None, {"method": method}))
        driver = InlineDriver(replace(experiment.job, transcribed=True))
        messages = rows(driver.solve(0, experiment.samples(0, experiment.truth(0))).transcript)
        meter = meter_for(RadioSettings(link="ieee802154"), experiment.job.graph, None, 1)
        meter.add(messages)
        ours, parties, phases = meter.summary(), list(meter.parties()), phases_of(messages)
        in_turns = Replay(ns, parties, [[frame] for frame in itertools.chain(*phases)]).run()
        contending = Replay(ns, parties, phases).run()
        print(
            f"{method:12} {ours['packets']:7}  "
            f"{ours['airtime']:9.4f} {in_turns.airtime:9.4f} {contending.airtime:9.4f}  "
            f"{ours['delay']:9.4f} {in_turns.delay:9.4f} {contending.delay:9.4f}",
            flush=True,
        )
        holds &= abs(in_turns.airtime / ours["airtime"] - 1) <= MAX_DIFFERENCE
        holds &= min(in_turns.delay, contending.delay) >= ours["delay"]
    return holds


if __name__ == "__main__":
    sys.exit(not main())
