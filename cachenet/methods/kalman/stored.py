"""The shared state in `Task.state`: its format, the migration to that, and a change of sensors.

The stored form is a checkpoint from before the window, and the samples since. Filtering those
again rebuilds the smoother, whose matrices are several times the checkpoint's size. Both are kept
as bytes, because a state is packed at every window, and a checkpoint is made far less often.
"""

import functools
import json
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from cachenet.methods.kalman.detail import Detail
from cachenet.methods.kalman.fallback import Contest
from cachenet.methods.kalman.faults import FaultFinder
from cachenet.methods.kalman.fitting import Fit, Sampled
from cachenet.methods.kalman.gaussian import Belief
from cachenet.methods.kalman.places import carried, renumbering, survivors
from cachenet.methods.kalman.quantiser import Calm
from cachenet.methods.kalman.scale import Units, Warp
from cachenet.methods.kalman.screen import Decoded, Screen
from cachenet.methods.kalman.shared import SharedState
from cachenet.methods.kalman.space import Space
from cachenet.methods.kalman.tracker import Parameters, Tracker
from cachenet.plugin import Busy, Floats, Indices, InputError

FORMAT = 2
_CHECKPOINT_STEPS = 8
# The stored names, in the order in which they are written. When an attribute is renamed, its entry
# becomes "stored=attribute". An entry "=attribute" is not stored. Named tuples go by position.
_NAMES: dict[type, str] = {
    SharedState: "calm screen finder contest step restarted idle tracker "
    "=space =window =checksum =results",
    Calm: "level step_size low high samples steps refinements restless",
    Screen: "last error run onset low high never_negative dry steps held outvoted",
    FaultFinder: "origin offset count sums line level seen run began stride kind since settled",
    Contest: "deficit gain contrast width miss earlier",
    Tracker: "units learned belief recent detail passed heard age uncertainty "
    "=space =window =smoother =forecast =_kernels",
    Parameters: "fit layers noisiness volatility width sweeps taught updates",
}
Part = TypeVar("Part")


@dataclass
class Journal:
    """A shared state, with what it takes to store it.

    Attributes:
        shared: The shared state.
        checkpoints: Its last one or two packed forms, each with its step.
        log: The packed samples of each step since the first of those.
    """

    shared: SharedState
    checkpoints: list[tuple[int, bytes]]
    log: list[bytes]

    @classmethod
    def of(cls, shared: SharedState) -> "Journal":
        """Begin the journal of a shared state."""
        return cls(shared, [(shared.step, packed(shared))], [])

    def absorb(self, step: Decoded, cleared: Sequence[int]) -> Generator[Busy, Any, None]:
        """Have the shared state absorb a step's samples, and note them.

        Checkpoints are made here, so that a restored journal makes them at the same steps.
        """
        shared, first, (newest, _) = self.shared, self.checkpoints[0][0], self.checkpoints[-1]
        self.log.append(_packed_step(step, cleared))
        yield from shared.absorb(step, cleared)
        if newest <= shared.step - max(shared.window - 1, _CHECKPOINT_STEPS):
            self.checkpoints.append((shared.step, packed(shared)))
        while self.checkpoints[1:] and self.checkpoints[1][0] <= shared.step - shared.window + 1:
            del self.checkpoints[0]
        del self.log[: self.checkpoints[0][0] - first]

    def stored(self) -> dict[str, Any]:
        """Give the stored form, from which `restored` can make the next window's estimate."""
        shared = self.shared
        return {
            "checkpoint": self.checkpoints[0][1],
            "log": list(self.log),
            "step": shared.step,
            "checksum": shared.checksum,
        }

    @classmethod
    def restored(
        cls, stored: dict[str, Any], space: Space, window: int
    ) -> Generator[Busy, Any, "Journal"]:
        """Undo `stored`, bit for bit."""
        shared = unpacked(stored["checkpoint"], space, window)
        journal = cls(shared, [(shared.step, stored["checkpoint"])], [])
        for step in stored["log"]:
            shared.advance()
            yield from journal.absorb(*_step(step))
            yield Busy()
        shared.checksum = stored["checksum"]
        return journal


def packed(shared: SharedState) -> bytes:
    """Pack a state without its last steps' estimates, and with half of each symmetric matrix."""
    parts = _by_name(shared)
    parts |= {name: _by_name(parts[name]) for name in ("calm", "screen", "finder", "contest")}
    if tracker := shared.tracker:
        learned, blocks, recent = tracker.learned, tracker.belief.blocks, tracker.recent
        own = _by_name(tracker) | {
            "learned": _by_name(learned) | {"layers": [_half(each) for each in learned.layers]},
            "belief": [tracker.belief.mean, _half(blocks[0]), blocks[1], _half(blocks[2])],
            "recent": [[len(s.sensors), s.flagged.tolist(), s.moved.tolist()] for s in recent],
        }
        samples = [np.concatenate([[], *(step[k] for step in recent)]) for k in range(3)]
        first = {name: own[name] for name in ("units", "learned", "belief", "recent")}
        parts["tracker"] = first | {"samples": samples} | own
    return _to_bytes(parts)


def unpacked(content: bytes, space: Space, window: int) -> SharedState:
    """Undo `packed`."""
    parts = _from_bytes(content)
    if own := parts["tracker"]:
        (mean, lasting, both, weather), samples = own["belief"], own.pop("samples")
        recent, end = [], 0
        for count, *marked in own["recent"]:
            sensors, values, blur = (each[end : end + count].copy() for each in samples)
            places, end = (np.array(each, np.int64) for each in marked), end + count
            recent.append(Sampled(sensors.astype(np.int64), values, blur, *places))
        own |= {
            "units": Units(*own["units"]),
            "learned": _parameters(own["learned"]),
            "belief": Belief(mean, np.stack([_whole(lasting), both, _whole(weather)])),
            "recent": tuple(recent),
            "detail": Detail(*own["detail"]),
        }
        parts["tracker"] = _built(Tracker, own, space, window)
    kinds = {"calm": Calm, "screen": Screen, "finder": FaultFinder, "contest": Contest}
    parts |= {name: _built(kind, parts[name]) for name, kind in kinds.items()}
    return _built(SharedState, parts, space, window)


def carried_over(
    stored: dict[str, Any], old: Space, new: Space, frame: tuple[Floats, Floats], origins: Indices
) -> dict[str, Any]:
    """Give the stored form for other sensors. `frame` and `origins` are as `carried` takes them."""
    before, kept = unpacked(stored["checkpoint"], old, 1), origins >= 0
    blank = SharedState.start(new, 1, before.step, 0, 1)
    for empty, known in ((blank.screen, before.screen), (blank.finder, before.finder)):
        fresh = vars(empty)
        for key, value in vars(known).items():
            if isinstance(value, np.ndarray):
                fresh[key][..., kept] = value[..., origins[kept]]
            else:
                fresh[key] = value
    tracker = before.tracker and carried(before.tracker, new, *frame, origins)
    after = replace(before, space=new, screen=blank.screen, finder=blank.finder, tracker=tracker)
    numbers, log = renumbering(origins, len(old.points)), []
    for (sensors, values, grain), cleared in map(_step, stored["log"]):
        places = survivors(sensors, numbers)
        step = Decoded(numbers[sensors[places]], values[places], grain[places])
        log.append(_packed_step(step, [numbers[each] for each in cleared if numbers[each] >= 0]))
    return stored | {"checkpoint": packed(after), "log": log}


def migrate(state: dict[str, Any], space: Space) -> None:
    """Bring a state to today's format, in place."""
    version = state.setdefault("format", 1 if state else FORMAT)
    if version > FORMAT:
        raise InputError("kalman's stored state is from a later cachenet: upgrade cachenet")
    if version == 1:
        stream, links = state.pop("stream", None), state.pop("habits", {})
        state["links"] = {name: [sizes, heard.tolist()] for name, (sizes, heard) in links.items()}
        state.update(format=FORMAT, journal=stream and _from_format_1(stream, space))


def _from_format_1(stream: dict[str, Any], space: Space) -> dict[str, Any]:
    """Format 1 held the filter alone. The screen starts from the samples that it kept."""
    old, units, log = stream["checkpoint"], Units(*stream["units"]), stream["log"]
    model, (mean, half) = old["model"], old["belief"]
    names = ("weights", "persistence", "warp", "freedom", "information", "proof")
    learned = _parameters(model | {"fit": [model["fit"][name] for name in names]})
    whole, knots = _whole(half), mean.shape[1]
    blocks = np.stack([whole[:knots, :knots], whole[:knots, knots:], whole[knots:, knots:]])

    def steps(stored: dict[str, Any]) -> list[Sampled]:
        found, end = [], 0
        for count, blur, flagged in stored["steps"]:
            own, end = slice(end, end + count), end + count
            sensors, values = stored["sensors"][own].astype(np.int64), stored["values"][own]
            found.append(
                Sampled(sensors, values, np.full(count, blur), np.array(flagged, np.int64))
            )
        return found

    def decoded(step: Sampled) -> Decoded:
        grain = np.sqrt(12 * step.blur) * units.scale / learned.fit.warp.slope(step.values)
        return Decoded(step.sensors, units.restore(step.values), grain)

    shared = SharedState.start(space, 1, stream["step"] - len(log["steps"]), *units)
    recent, heard = tuple(steps(old["recent"])), old["passed"] > 0
    for step in recent:
        if (sound := ~np.isin(np.arange(len(step.sensors)), step.flagged)).any():
            shared.screen.note_sound(decoded(step).only(sound))
            shared.screen.note_zeros(decoded(step))
            heard[step.sensors[sound]] = True
    shared.screen.never_negative &= stream["never_negative"]
    if old["age"]:
        shared.tracker = Tracker(
            *(space, 1, units, learned, Belief(mean, blocks), Detail(*old["detail"])),
            *(old["passed"], heard, recent, old["age"], old["uncertainty"]),
        )
    entries = [_packed_step(decoded(step), ()) for step in steps(log)]
    facts = {name: stream[name] for name in ("step", "checksum")}
    return {"checkpoint": packed(shared), "log": entries, **facts}


def _parameters(stored: dict[str, Any]) -> Parameters:
    fit, layers = Fit(*stored["fit"]), np.stack([_whole(each) for each in stored["layers"]])
    fit = fit._replace(warp=Warp(*fit.warp))
    return _built(Parameters, stored | {"fit": fit, "layers": layers})


def _attributes(kind: type) -> dict[str, str]:
    """Give the attribute of each stored name. Raises `TypeError` if `_NAMES` is out of date."""
    entries = [entry.split("=") for entry in _NAMES[kind].split()]
    if odd := {each.name for each in fields(kind)} ^ {entry[-1] for entry in entries}:
        raise TypeError(f"{kind.__name__} and its stored names differ in {sorted(odd)}")
    return {entry[0]: entry[-1] for entry in entries if entry[0]}


def _by_name(part: object) -> dict[str, Any]:
    return {name: getattr(part, attribute) for name, attribute in _attributes(type(part)).items()}


def _built(kind: type[Part], stored: Mapping[str, Any], *first: object) -> Part:
    attributes = _attributes(kind)
    return kind(*first, **{attributes[name]: value for name, value in stored.items()})


def _packed_step(step: Decoded, cleared: Sequence[int]) -> bytes:
    return np.concatenate([[len(step.sensors)], *step, cleared]).astype("<f8").tobytes()


def _step(content: bytes) -> tuple[Decoded, list[int]]:
    numbers = np.frombuffer(content, "<f8").astype(float)
    end = 1 + 3 * int(numbers[0])
    sensors, values, grain = numbers[1:end].reshape(3, -1)
    return Decoded(sensors.astype(np.int64), values, grain), numbers[end:].astype(int).tolist()


def _to_bytes(tree: Any) -> bytes:
    """A line of JSON, and then the content of the arrays that it names."""
    arrays: list[bytes] = []

    def named(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays.append(value.tobytes())
        return {"array": [value.dtype.str, value.shape]}

    return b"".join([json.dumps(tree, default=named).encode(), b"\n", *arrays])


def _from_bytes(content: bytes) -> Any:
    line = place = content.index(b"\n") + 1

    def array(entry: dict[str, Any]) -> Any:
        nonlocal place
        if "array" not in entry:
            return entry
        kind, shape = entry["array"]
        values = np.frombuffer(content, kind, int(np.prod(shape)), place)
        place += values.nbytes
        return values.reshape(shape).copy()

    return json.loads(content[:line], object_hook=array)


@functools.lru_cache(maxsize=4)
def _lower(side: int) -> Indices:
    return np.flatnonzero(np.tri(side, dtype=bool))


def _half(matrix: Floats) -> Floats:
    return matrix.take(_lower(len(matrix)))


def _whole(half: Floats) -> Floats:
    side = int(np.sqrt(2 * len(half)))
    matrix, lower = np.empty((side, side)), np.tri(side, dtype=bool)
    matrix[lower] = matrix.T[lower] = half
    return matrix
