"""The plain guess, against which the filter is scored and on which it falls back.

The guess is the mean of the nearest samples, weighted by inverse squared distance. At each step,
both it and the filter predict every sample from the others, with the errors p and f. While the
filter loses, and always for a quantity such as rain, the estimate is (1 − w) filter + w guess,
with the w that would have been best over the last steps:

    w = Σ f (f − p) / Σ (f − p)²

Each step's sums are divided by Σ f² + p², so that a storm does not outweigh all other steps.
"""

from dataclasses import dataclass

import numpy as np

from cachenet.methods.kalman.screen import Decoded
from cachenet.methods.kalman.space import Space
from cachenet.plugin import Floats, Indices, inverse_distance, squared_distances

NEAREST = 16
_MEMORY_STEPS = 16
# A step with fewer samples counts for less.
_ENOUGH_SAMPLES = 3
_INTERMITTENT_WEIGHT = 0.5
# One step alone sets w if the filter's squared error is so many times the guess's, on at least so
# many samples.
_DECISIVE_RATIO, _DECISIVE_SAMPLES = 9, 8
# (Σ f² − Σ p²) / (Σ f² + Σ p²) for an RMSE of 1.2 times the guess's, and of twice.
_LOSING, _LOST = 0.18, 0.6


def plain_guess(points: Floats, around: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Give the guess at P points, and the spread of the (P, k) `values` that lie `around` them."""
    squares = squared_distances(points[:, None], around)[:, 0]
    # Offsets from the nearest value keep a flat field exact.
    offsets = values - values[:, :1]
    mean = inverse_distance(squares, offsets)
    return values[:, 0] + mean, np.sqrt(inverse_distance(squares, (offsets - mean[:, None]) ** 2))


@dataclass
class Contest:
    """The running score of the filter against the plain guess.

    Attributes:
        deficit: The mean of (Σ f² − Σ p²) / (Σ f² + Σ p²), which is positive if the filter loses.
        gain: The mean of w's numerator.
        contrast: The mean of its denominator.
        width: The factor on the samples' spread at which 95% fall within the guess's interval.
        miss: The guess's typical error, for when samples are too few to have a spread.
        earlier: The mean of the last step's samples, which is the guess for a lone sample.
    """

    deficit: float = 0.0
    gain: float = 0.0
    contrast: float = 0.0
    width: float = 1.5
    miss: float = 0.0
    earlier: float | None = None

    @property
    def losing(self) -> bool:
        """Whether the filter is clearly the worse of the two."""
        return self.deficit > _LOSING

    @property
    def lost(self) -> bool:
        """Whether it is so much worse that it should start again."""
        return self.deficit > _LOST

    def restart(self) -> None:
        """Cap the deficit for a new filter, which is then not `lost`, but may still be `losing`."""
        self.deficit = min(self.deficit, 2 * _LOSING)

    def score(
        self, space: Space, sound: Decoded, near: Indices, expected: Floats, *, intermittent: bool
    ) -> float:
        """Score one step, and give the weight w for its estimate.

        `near` has the places of each sample's nearest others, and `expected` the filter's answer.
        """
        points, count, earlier = space.points[sound.sensors], len(near), self.earlier
        self.earlier = float(sound.values.sum()) / count
        if count > 1:
            guess, spread = plain_guess(points, points[near], sound.values[near])
        elif earlier is not None:
            guess, spread = np.full(1, earlier), np.zeros(1)
        else:
            return 0.0
        own, plain = expected - sound.values, guess - sound.values
        ff, fp, pp = float(own @ own), float(own @ plain), float(plain @ plain)
        total = ff + pp + float(sound.grain @ sound.grain) / 2
        if not 0 < total < np.inf:
            return 0.0
        rate = min(count / _ENOUGH_SAMPLES, 1) / _MEMORY_STEPS
        self.deficit += rate * ((ff - pp) / total - self.deficit)
        self.gain += rate * ((ff - fp) / total - self.gain)
        self.contrast += rate * ((ff - 2 * fp + pp) / total - self.contrast)
        self.miss += max(rate, self.miss == 0) * ((pp / count) ** 0.5 - self.miss)
        if count >= _ENOUGH_SAMPLES:
            outside = np.count_nonzero(abs(plain) > 1.96 * self.width * spread + sound.grain)
            self.width = min(max(self.width * np.exp(0.2 * (outside / count - 0.05)), 0.5), 4)

        weight = (
            self.gain / self.contrast if self.losing or (intermittent and self.contrast) else 0.0
        )
        if len(own) >= _DECISIVE_SAMPLES and ff > _DECISIVE_RATIO * (total - ff):
            weight = max(weight, (ff - fp) / (ff - 2 * fp + pp))
        if intermittent:
            weight = max(weight, _INTERMITTENT_WEIGHT)
        return min(weight, 1.0)

    def field(self, space: Space, sound: Decoded) -> tuple[Floats, Floats]:
        """Give the guess at every sensor, and its standard deviation."""
        sensors, values, grain = sound
        near = space.nearest(sensors, min(NEAREST, len(sensors)))
        guess, spread = plain_guess(space.points, space.points[sensors][near], values[near])
        spread = self.width * spread + 1.25 * self.miss * (len(sensors) < _ENOUGH_SAMPLES)
        guess[sensors], spread[sensors] = values, 0
        return guess, np.hypot(spread, grain.max() / 12**0.5)
