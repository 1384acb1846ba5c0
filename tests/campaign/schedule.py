"""A run and the faults that befall it, drawn from a seed."""

import random
from typing import NamedTuple

from cachenet.errors import InputError
from cachenet.methods import built_in_names
from cachenet.sim.protocol import COORDINATOR, party_name
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from tests.sim.runtime import methods

TIMEOUT = 1.0
WINDOWS = 20
PLUG_INS = [f"{methods.__file__}:{name}" for name in ("Chatter", "Diary")]
"""Both have state. Chatter's estimate depends on each byte it has read, and Diary's on its task."""


class Fault(NamedTuple):
    """Befalls `party` some seconds after the run has reported `windows` windows.

    A kill, an interrupt, a pause or a cut lasts for `lasts` seconds. A cache that is killed for
    None seconds stays away until the coordinator is started again.
    """

    windows: int
    after: float
    kind: str
    party: int
    lasts: float | None

    def __str__(self):
        lasts = "good" if self.lasts is None else f"{self.lasts:.2f} s"
        when = f"{self.after:.3f} s after {self.windows} windows"
        return f"{self.kind} {party_name(self.party)} for {lasts}, {when}"


class Schedule(NamedTuple):
    """`launched` is `cachenet run`. Otherwise each party is started by hand, behind relays."""

    number: int
    settings: dict
    launched: bool
    faults: list[Fault]

    @property
    def harmless(self):
        """Whether no fault may cost a cache or a link."""
        return all(each.party == COORDINATOR and each.kind[:3] != "cut" for each in self.faults)


def all_methods():
    return [*built_in_names(), *PLUG_INS]


def draw_schedule(seed, number):
    """The methods take turns, so that even a short campaign has them all."""
    draw, names = random.Random(f"{seed} {number}"), all_methods()
    settings = _draw_settings(draw, names[number % len(names)])
    launched = draw.random() < 0.2
    caches = range(settings.get("caches", 4))
    parties = [COORDINATOR] if draw.random() < 0.2 else [COORDINATOR, COORDINATOR, *caches]
    faults = [_draw_fault(draw, draw.choice(parties), launched) for _ in range(draw.randint(1, 4))]
    return Schedule(number, settings, launched, sorted(faults, key=lambda each: each.windows))


def _draw_settings(draw, method):
    settings = {
        "method": method,
        "seed": draw.randrange(1000),
        "windows": WINDOWS,
        "steps": 2 * WINDOWS + 10,
        "max_rounds": 4,
        "timeout": TIMEOUT,
        "loss": draw.choice([0.0, 0.0, 0.0, 0.2]),
        "encryption": draw.choice(["none", "none", "none", "curve"]),
    }
    if method == "flood" and draw.random() < 0.5:
        settings["flood_bits"] = 8
    if method == PLUG_INS[0]:
        settings["length"] = 20
    network = {
        "caches": draw.choice([2, 3, 3]),
        "sensors": 36,
        "graph": draw.choice(["line", "complete"]),
    }
    try:
        prepare(build_scenario(settings | network))
    except InputError:
        return settings  # A trained method fits only the default network.
    return settings | network


def _draw_fault(draw, party, launched):
    kinds = ["kill", "kill", "pause", "pause", "interrupt"]
    if not launched:
        kinds += ["cut"] * 2 if party == COORDINATOR else ["cut", "cut-inbox", "cut-uplink"]
    kind = draw.choice(kinds)
    # Brief, just around the time at which a party is given up, or well beyond it.
    lasts = TIMEOUT * draw.uniform(*draw.choice([(0, 0.5), (0.7, 1.2), (1.2, 2.5)]))
    if kind == "kill" and party != COORDINATOR and draw.random() < 0.25:
        lasts = None
    windows = draw.choice([0, WINDOWS, *[draw.randrange(WINDOWS)] * 8])
    after = draw.uniform(0, 0.02 if windows == WINDOWS or (launched and windows) else 0.1)
    return Fault(windows, after if windows else 10 * after, kind, party, lasts)
