"""One step's samples on a link, as bits: which sensors were sampled, and what they read.

A sample travels as its *code*: its distance from the forecast, in whole steps of the quantiser.
A message leaves out the samples that the receiver has. Of each other code it holds only what the
codes before it do not predict, so a smooth field takes little more than a bit a sample.
"""

import functools
from collections.abc import Callable, Collection, Sequence, Set
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cachenet.methods._codes import Adaptive, Reader, SetCode, to_payload
from cachenet.methods.kalman.gaussian import cholesky
from cachenet.plugin import Floats, Indices

Codes = dict[int, int]
"""The code of each sampled sensor."""

_BLOCK = 64
_WILDEST = 30.0


class Predictor:
    """Predicts each code from those before it in a block of nearby samples.

    If L is the unit Cholesky factor of the codes' covariance, and e is what each earlier code had
    that was new, the prediction of code i is Σⱼ Lᵢⱼ eⱼ.
    """

    def __init__(self, rank: Sequence[int], covariance: Callable[[Indices], Floats]) -> None:
        """Take each sensor's place in `Space.order`, and what gives some codes' covariance."""
        self._rank, self._covariance = rank, covariance
        self._blocks: dict[frozenset[int], list[list[int]]] = {}
        self._done: tuple[Codes, Codes] = {}, {}

    def blocks(self, sensors: Collection[int]) -> list[list[int]]:
        """Give the sampled sensors in the order of coding."""
        if (key := frozenset(sensors)) not in self._blocks:
            self._blocks[key] = self._ordered(key)
        return self._blocks[key]

    def _ordered(self, sensors: Collection[int]) -> list[list[int]]:
        nearby, count = sorted(sensors, key=self._rank.__getitem__), -(-len(sensors) // _BLOCK)
        parts = [
            nearby[k * len(nearby) // count : (k + 1) * len(nearby) // count] for k in range(count)
        ]
        return [[part[place] for place in _spread_out(len(part))] for part in parts]

    def residuals(self, codes: Codes) -> Codes:
        """Give what is left of each code. A cache often needs the same ones for several links."""
        if codes != self._done[0]:
            self.restore({}, codes)
        return self._done[1]

    def restore(self, residuals: Codes, known: Codes) -> Codes:
        """Undo `residuals`, and add the `known` codes, for which none were sent.

        Both ends of a link predict by this one loop, so that they round alike.
        """
        codes, left = dict(known), {}
        for block in self.blocks(known | residuals):
            low = cholesky(self._covariance(np.array(block)))
            deviations, news = low.diagonal(), np.zeros(len(block))
            limits = (_WILDEST * deviations).tolist()
            for place, (sensor, row) in enumerate(zip(block, low / deviations, strict=True)):
                exact = float(row.dot(news))
                guess = round(exact)
                # A code is likelier to lie on the side that the guess was rounded from.
                sign = 1 if exact >= guess - 1e-6 else -1
                if sensor in residuals:
                    codes[sensor] = guess + sign * residuals[sensor]
                left[sensor] = sign * (codes[sensor] - guess)
                # A spike must not spoil the guesses after it.
                new, limit = codes[sensor] - exact, limits[place]
                news[place] = limit if new > limit else -limit if new < -limit else new
        self._done = codes, left
        return codes


@functools.cache
def _spread_out(count: int) -> list[int]:
    """Bit-reversed order goes from coarse to fine, so that what is left to say shrinks steadily."""
    return sorted(range(count), key=lambda place: f"{place:06b}"[::-1])


class LinkMemory(NamedTuple):
    """What both ends remember of one direction of a link.

    Attributes:
        sizes: The `Adaptive.sizes` after the last message.
        sensors: The sensors that the last message had codes for.
    """

    sizes: Sequence[float] = ()
    sensors: Sequence[int] = ()


class Parsed(NamedTuple):
    """A message's header of a few bits, each sensor's residual, and the link's memory after it."""

    header: int
    residuals: Codes
    memory: LinkMemory


@dataclass(slots=True)
class LinkCoder:
    """Writes and reads the message in one direction of a link, at one step.

    Attributes:
        predictor: The step's predictor.
        memory: What came before on the link.
        pool: The sensors that the sender's side covers, in rising order.
        planned: The sensors that the message is about if no reading is missing.
        known: The codes that the receiver has, and that the sender knows it has.
        header_bits: The length of the header.
    """

    predictor: Predictor
    memory: LinkMemory
    pool: Sequence[int]
    planned: Set[int]
    known: Codes
    header_bits: int

    def encode(self, header: int, codes: Codes) -> tuple[bytes, LinkMemory]:
        """Give the payload that tells the receiver all of `codes`, and the memory after it."""
        sent = {sensor for sensor, code in codes.items() if self.known.get(sensor) != code}
        bits = [format(header, f"0{self.header_bits}b") if self.header_bits else ""]
        bits.append(self._sensors.write(sent))
        coder, residuals = Adaptive(self.memory.sizes), self.predictor.residuals(codes)
        bits += [coder.write(residuals[sensor], context) for sensor, context in self._order(sent)]
        return to_payload("".join(bits)), LinkMemory(coder.sizes, sorted(sent))

    def parse(self, payload: bytes) -> Parsed:
        """Undo `encode`, as far as whole numbers can. `Predictor.restore` does the rest."""
        reader = Reader(payload)
        header = reader.take(self.header_bits)
        sent, coder = self._sensors.read(reader), Adaptive(self.memory.sizes)
        residuals = {sensor: coder.read(reader, context) for sensor, context in self._order(sent)}
        reader.finish()
        return Parsed(header, residuals, LinkMemory(coder.sizes, sorted(sent)))

    def _order(self, sent: Set[int]) -> list[tuple[int, int]]:
        """The sensors in the order of coding, each with its context."""
        return [
            (sensor, place.bit_length())
            for block in self.predictor.blocks(self.known.keys() | sent)
            for place, sensor in enumerate(block)
            if sensor in sent
        ]

    @property
    def _sensors(self) -> SetCode:
        return SetCode(self.pool, self.planned, self.memory.sensors)
