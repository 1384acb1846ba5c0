"""What a kind of reading means: how it becomes layers that the models can fill, and comes back."""

from collections.abc import Callable, Sequence

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.filling.gaps import at_steps, readings_around

Layers = Sequence[Floats]
Width = float | Floats
"""A factor on error bars: one for all, or a column with one for each step."""

_SKEWED = 1.0
# An angle that could be anything has this standard deviation: 360 / √12.
_ANY_ANGLE = 104.0
# A counter that falls below this share of its last reading has been reset.
_RESET = 0.9


class Plain:
    """Readings that are modelled as they are. The other kinds change some of this."""

    scale = "linear"
    """What the summary calls the layers."""

    def __init__(self, readings: Floats, bounds: tuple[float, float]) -> None:
        low, self._high = bounds
        # A quantity that was never negative is taken to be one that cannot be.
        self._low = max(low, 0) if self._high > 0 and not (readings < 0).any() else low

    def layers(self, readings: Floats) -> list[Floats]:
        """Give tables of the readings' shape, with NaN where they are not known."""
        return [readings]

    def restore(
        self, layers: Layers, variances: Layers, readings: Floats | None, width: Width = 1
    ) -> tuple[Floats, Floats]:
        """Give the values of filled layers and their standard deviations, times `width`.

        `readings` are those that the layers came from. Places without a sensor have none.
        """
        return layers[0].clip(self._low, self._high), width * np.sqrt(variances[0])

    def difference(self, first: Floats, second: Floats) -> Floats:
        """Give first − second."""
        return first - second

    def plainly(self, guess: Callable[[Floats], Floats], readings: Floats) -> Floats:
        """Apply a yardstick, such as a straight line, as a careful user would."""
        return guess(readings)


class Skewed(Plain):
    """Readings with a long upper tail, such as rain. The layer is y = √(x − lowest reading)."""

    scale = "root"

    def __init__(self, readings: Floats, bounds: tuple[float, float]) -> None:
        super().__init__(readings, bounds)
        self._least = float(np.nanmin(readings))

    def layers(self, readings: Floats) -> list[Floats]:
        return [np.sqrt(readings - self._least)]

    def restore(
        self, layers: Layers, variances: Layers, readings: Floats | None, width: Width = 1
    ) -> tuple[Floats, Floats]:
        # The square of y's mean is x's median. Around it, x has the mean square 4 y² v + 3 v².
        squares, variance = np.maximum(layers[0], 0) ** 2, variances[0]
        variance = (4 * squares + 3 * variance) * variance
        return super().restore([self._least + squares], [variance], readings, width)


class Angle(Plain):
    """Degrees that wrap at 360. The layers are the cosine and the sine."""

    scale = "circle"

    def __init__(self, readings: Floats, bounds: tuple[float, float]) -> None:
        self._start = -180 if (readings < 0).any() and not (readings > 180).any() else 0

    def layers(self, readings: Floats) -> list[Floats]:
        return [np.cos(np.radians(readings)), np.sin(np.radians(readings))]

    def restore(
        self, layers: Layers, variances: Layers, readings: Floats | None, width: Width = 1
    ) -> tuple[Floats, Floats]:
        # Only the error across the arrow turns it, and a short arrow turns further.
        (cos, sin), length = layers, np.maximum(np.hypot(*layers), 1e-6)
        across = np.sqrt(variances[0] * sin**2 + variances[1] * cos**2) / length
        return self._degrees(cos, sin), np.minimum(width * np.degrees(across / length), _ANY_ANGLE)

    def difference(self, first: Floats, second: Floats) -> Floats:
        return (first - second + 180) % 360 - 180

    def plainly(self, guess: Callable[[Floats], Floats], readings: Floats) -> Floats:
        return self._degrees(*map(guess, self.layers(readings)))

    def _degrees(self, cos: Floats, sin: Floats) -> Floats:
        turned = np.degrees(np.arctan2(sin, cos)) - self._start
        # Twice, since the remainder of a tiny negative angle rounds to 360.
        return np.asarray(turned % 360 % 360 + self._start)


class Counter(Plain):
    """A total that only rises, apart from resets.

    The layer is the rise since the step before, over the sensor's mean rise. What a gap rose by is
    known, so the filled rises only say how to share that out.
    """

    scale = "rate"

    def layers(self, readings: Floats) -> list[Floats]:
        rises = np.diff(readings, axis=0, prepend=np.nan)
        rises[rises < 0] = np.nan
        rates = self._rates(readings)
        layer = rises / np.where(rates > 0, rates, 1)
        # A meter that was never read twice in a row is taken to run at its mean rate.
        layer[0, np.isnan(layer).all(axis=0)] = 1
        return [layer]

    def restore(
        self, layers: Layers, variances: Layers, readings: Floats | None, width: Width = 1
    ) -> tuple[Floats, Floats]:
        assert readings is not None
        rates, (before, after) = self._rates(readings), readings_around(readings)
        last, following = at_steps(readings, before), at_steps(readings, after)

        def sums(steps: Floats) -> tuple[Floats, Floats]:
            """Add up from the last reading to each cell, and from there to the next reading."""
            total = steps.cumsum(axis=0)
            return total - at_steps(total, before), at_steps(total, after) - total

        # The least rate shares a rise out evenly where none was expected.
        since, until = sums(np.maximum(layers[0], 1e-3))
        std_since, std_until = (width * rates * each for each in sums(np.sqrt(variances[0])))
        share = since / np.maximum(since + until, 1e-12)
        forward, backward = last + rates * since, following - rates * until
        # The count after a reset begins at 0, so it began no earlier than it takes to get there.
        reset = (following < _RESET * last) & (following >= 0)
        ahead = np.isnan(following) | (reset & (backward < 0))
        behind = np.isnan(last) | (reset & ~ahead)
        # Rounding must not carry a fill past the next reading.
        between = (last + share * (following - last)).clip(*np.sort([last, following], axis=0))
        values = np.select([ahead, behind], [forward, backward], between)
        std = np.select(
            [reset, ahead, behind],
            [np.abs(forward - backward) / 2, std_since, std_until],
            np.hypot((1 - share) * std_since, share * std_until) * (following != last),
        )
        return values.clip(self._low, self._high), std

    @staticmethod
    def _rates(readings: Floats) -> Floats:
        """Each sensor's mean rise in a step, between readings with no fall."""
        before = readings_around(readings)[0][:-1]
        rises = readings[1:] - at_steps(readings, before)
        spans, rising = np.arange(1, len(readings))[:, None] - before, rises >= 0
        return np.asarray(
            rises.sum(axis=0, where=rising) / np.maximum(spans.sum(axis=0, where=rising), 1)
        )


def quantity_for(name: str, readings: Floats, bounds: tuple[float, float]) -> Plain:
    """Give the kind that the setting `quantity` names. Held values are plain, once held."""
    special = {"angle": Angle, "counter": Counter}.get(name)
    return (special or (Skewed if _is_skewed(readings) else Plain))(readings, bounds)


def hold(readings: Floats) -> Floats:
    """Repeat each reading until its sensor's next one."""
    return at_steps(readings, readings_around(readings)[0])


def _is_skewed(readings: Floats) -> bool:
    """Whether most sensors have a long upper tail."""
    moved = readings - np.nanmean(readings, axis=0)
    spreads = np.sqrt(np.nanmean(moved**2, axis=0))
    moving = spreads > 1e-13 * np.nanmax(np.abs(readings), axis=0)
    skews = np.nanmean((moved[:, moving] / spreads[moving]) ** 3, axis=0)
    return bool(moving.any() and np.median(skews) > _SKEWED)
