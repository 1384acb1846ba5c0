"""A run's summary: the shape of summary.json, and what tables and reports read from it.

A `Summary` is a plain dict, which users get as `Result.summary`. `Totals.summary` makes it, and
`legacy.upgraded_summary` gives an older one the keys that it lacks.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict, cast

ERRORS = ("nmse", "rmse", "field_nmse", "field_rmse")
BYTES = ("payload", "peer", "control", "overhead", "harness")
MEASURES = (
    *("windows_solved", *ERRORS, "rounds", *BYTES),
    *("readings_stored", "readings_sent", "seconds", "arrived"),
)
ON_AIR = (
    *("packets", "bytes", "airtime", "delay", "energy", "battery_days", "shortest_step"),
    "sensor_battery_days",
)
"""The figures of a radio link. A table has them, with `link_` in front, if a run has a link."""
YARDSTICKS = {"idw": "inverse-distance weighting", "mean": "each step's mean"}
_EXACT = 1e-28
"""An NMSE below this is the rounding of doubles, which no method can be said to beat."""
_SOUND = ("converged", "finished", "round_limit")
_UNFINISHED = ("running", "interrupted", "failed")


class DataFacts(TypedDict):
    name: str
    quantity: str
    unit: str
    synthetic: bool
    steps: int | None
    step_seconds: float | None


class ScoredSteps(TypedDict):
    """The steps that were scored."""

    first: str | None
    last: str | None
    steps: int | None


class FlagCounts(TypedDict):
    readings: int
    often: list[str]


class FaultSpan(TypedDict):
    """A sensor that stayed wrong. `until` is None if it still was at the run's end."""

    sensor: str
    kind: str
    since: str
    until: str | None


class LinkTotals(TypedDict):
    """What `radio.meter.Meter.summary` gives: totals in seconds and joules, and verdicts."""

    name: str
    packets: int
    bytes: int
    airtime: float
    delay: float
    energy: float
    battery_days: float | None
    sensor_battery_days: NotRequired[float | None]
    first_empty: int | None
    shortest_step: float | None
    keeps_up: bool | None
    step_seconds: float | None


class TraceRow(TypedDict):
    """Means over the windows after one round. `overhead` is the bytes so far in a window."""

    round: int
    overhead: float
    nmse: float | None
    rmse: float | None
    disagreement: float | None
    rounds: NotRequired[float]
    """The mean of the rounds so far, which is less than `round` once a window has ended."""
    airtime: NotRequired[float]
    energy: NotRequired[float]


class Summary(TypedDict):
    """The content of summary.json. docs/files.md describes each key."""

    format: int
    cachenet: str
    method: str
    code: dict[str, str] | None
    stateful: bool
    prior: str | None
    status: str
    backend: str
    encryption: str
    caches: int
    sensors: int
    data: DataFacts
    span: ScoredSteps
    windows: int
    rounds: int
    nmse: float | None
    rmse: float | None
    field_nmse: float | None
    field_rmse: float | None
    yardsticks: dict[str, dict[str, float | None]]
    cover: float | None
    flags: FlagCounts
    faults: NotRequired[list[FaultSpan]]
    bytes: dict[str, int]
    arrived: NotRequired[float | None]
    split_windows: NotRequired[int]
    link: NotRequired[LinkTotals]
    trace: NotRequired[list[TraceRow]]
    readings: dict[str, int]
    seconds: dict[str, float]
    warnings: list[str]


def error_of(summary: Summary, name: str) -> float | None:
    """Give one of the `ERRORS` by its name."""
    return cast("float | None", summary.get(name))


def measures_of(summary: Summary) -> dict[str, Any]:
    """Give the `MEASURES` of a run, and those `ON_AIR`."""
    link = summary.get("link")
    return {
        "windows_solved": summary["windows"],
        **{name: error_of(summary, name) for name in ERRORS},
        "rounds": summary["rounds"],
        **{name: summary["bytes"][name] for name in BYTES},
        "readings_stored": summary["readings"]["stored_per_cache"],
        "readings_sent": summary["readings"]["sent"],
        "seconds": summary["seconds"]["solve"],
        "arrived": summary.get("arrived"),
        **{f"link_{name}": link.get(name) if link else None for name in ON_AIR},
    }


def measures_in(summaries: Iterable[Summary]) -> tuple[str, ...]:
    """Give the names of the measures that a table of these runs has."""
    linked = any("link" in summary for summary in summaries)
    return (*MEASURES, *(f"link_{name}" for name in ON_AIR if linked))


def telling_error(summaries: Iterable[Summary]) -> str:
    """Give "rmse" on users' data, where NMSE depends on the unit's zero, and else "nmse"."""
    scored = any(each["rmse"] is not None and not each["data"]["synthetic"] for each in summaries)
    return "rmse" if scored else "nmse"


def sampled_everything(summary: Summary) -> bool:
    """Say whether a run's errors show that no reading was left to score it on."""
    only_nmse = summary["rmse"] is None and summary.get("nmse") is not None
    return only_nmse and summary["status"] != "diverged"


@dataclass(frozen=True)
class Outcome:
    """What one run came to, and the settings that are known of it."""

    summary: Summary
    settings: Mapping[str, Any]
    entry: str = ""

    @property
    def label(self) -> str:
        """The name of its entry in a study, and else that of its method."""
        return self.entry or self.method

    @property
    def method(self) -> str:
        return self.summary["method"]

    @property
    def status(self) -> str:
        return self.summary["status"]

    @property
    def finished(self) -> bool:
        return self.status not in _UNFINISHED

    @property
    def windows(self) -> int:
        return self.summary["windows"]

    @property
    def data(self) -> DataFacts:
        return self.summary["data"]

    @property
    def unit(self) -> str:
        return self.data["unit"]

    @property
    def link(self) -> LinkTotals | None:
        return self.summary.get("link")

    @property
    def fills_gaps(self) -> bool:
        """Whether every reading was sampled, so that none is left to score a method on."""
        return self.settings.get("measurements") == "all" or sampled_everything(self.summary)

    @property
    def overhead(self) -> float:
        """Bytes for each window."""
        return self.per_window(self.summary["bytes"]["overhead"])

    @property
    def rounds(self) -> float:
        """Rounds for each window."""
        return self.per_window(self.summary["rounds"])

    @property
    def energy(self) -> float | None:
        """Joules for each window, if the run had a link."""
        return self.per_window(self.link["energy"]) if self.link else None

    @property
    def keeps_up(self) -> bool:
        """False only if the link is known to be too slow for the data's steps."""
        return not self.link or self.link["keeps_up"] is not False

    @property
    def needs_coordinator(self) -> bool:
        """Whether the method sent anything to or from the coordinator."""
        return self.summary["bytes"]["control"] > 0

    @property
    def broke_down(self) -> bool:
        """Whether windows are missing, or were solved on a part of the network."""
        return self.status not in _SOUND

    def is_sound(self, error: str) -> bool:
        """Say whether the run has this error, over all its windows and on the whole network."""
        return not self.broke_down and self.error(error) is not None and not self.fills_gaps

    def error(self, name: str) -> float | None:
        """Give one of the `ERRORS` by its name."""
        return error_of(self.summary, name)

    def per_window(self, total: float) -> float:
        """Spread a total over the windows that were solved."""
        return total / max(self.windows, 1)

    def yardsticks(self, error: str) -> dict[str, float]:
        """Give each yardstick's "nmse" or "rmse" by its name, to be set beside the field's."""
        found = {}
        for key, name in YARDSTICKS.items():
            scores = self.summary["yardsticks"].get(key, {})
            if (value := scores.get(f"field_{error}")) is not None:
                exact = (nmse := scores.get("field_nmse")) is not None and nmse < _EXACT
                found[name] = 0.0 if exact else value
        return found
