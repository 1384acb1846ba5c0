"""All that decides a training run besides the scenario: architecture, schedule and budget."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

from cachenet.base.stored_names import StoredNames
from cachenet.errors import InputError
from cachenet.methods.deep.weights import Architecture, Layers, Messages

Preset = Literal["quick", "paper"]
MOST_STAGES = 1000


@dataclass(frozen=True)
class Schedule:
    updates: int
    batch: int
    rate: float
    """Adam's step for penalties, thresholds and gains."""
    codec_rate: float
    dense_rate: float
    decay: Literal["cosine", "drop", "none"]
    loss: Literal["log", "squares"]
    regularisation: float

    def rate_factor(self, share: float) -> float:
        """What the rates are multiplied by, once this share of the budget is spent."""
        if self.decay == "cosine":
            return min(1, 0.1 + 30 * share) * (1 + math.cos(math.pi * share)) / 2
        return 0.1 if self.decay == "drop" and share >= 0.6 else 1.0

    def by_name(self) -> dict[str, Any]:
        """Give it as a model records it, and as it enters a checkpoint's identity."""
        return dict(_STORED.plain(self))


_STORED = StoredNames(
    {Schedule: "updates batch rate codec_rate dense_rate decay loss regularisation"}
)
_QUICK = Schedule(3000, 32, 0.04, 3e-4, 1e-5, "cosine", "log", 1e-7)
# 500 epochs of 32,000 windows, in batches of 500.
_PAPER = Schedule(32_000, 500, 1e-4, 1e-4, 1e-4, "drop", "squares", 1e-3)
_PAPER_AUTOENCODER = replace(_PAPER, rate=5e-4, codec_rate=5e-4, dense_rate=5e-4, decay="none")


@dataclass(frozen=True)
class Recipe:
    architecture: Architecture = field(default_factory=Architecture)
    preset: Preset = "quick"
    updates: int | None = None
    minutes: float | None = None
    until: int | None = None
    """Users' readings are trained on before this step. Default: their first half."""

    def __post_init__(self) -> None:
        given = self.architecture._asdict() | vars(self)
        for name, kind in (("messages", Messages), ("layers", Layers), ("preset", Preset)):
            if given[name] not in get_args(kind):
                choices = ", ".join(get_args(kind))
                raise InputError(f"{name} = {given[name]!r}: choose among {choices}")
        if type(stages := given["stages"]) is not int or not 1 <= stages <= MOST_STAGES:
            raise InputError(f"stages = {stages!r}: give a whole number from 1 to {MOST_STAGES}")
        for name in ("updates", "until"):
            if given[name] is not None and (type(given[name]) is not int or given[name] < 1):
                raise InputError(f"{name} = {given[name]!r}: give a whole number from 1")
        minutes = 1 if self.minutes is None else self.minutes
        if not (isinstance(minutes, int | float) and 0 < minutes < math.inf):
            raise InputError(f"minutes = {minutes!r} is no budget: give a positive number")

    @property
    def schedule(self) -> Schedule:
        if self.preset == "quick":
            return _QUICK
        return _PAPER_AUTOENCODER if self.architecture.messages == "autoencoder" else _PAPER

    @property
    def max_updates(self) -> float:
        """Minutes alone lift the quick preset's limit."""
        unlimited = self.minutes is not None and self.preset == "quick"
        return self.updates or (math.inf if unlimited else self.schedule.updates)

    def options(self) -> list[str]:
        """As flags of `cachenet train`."""
        values = self.architecture._asdict() | vars(self)
        del values["architecture"]
        return [
            word
            for name, value in values.items()
            if value is not None
            for word in (f"--{name}", str(value))
        ]
