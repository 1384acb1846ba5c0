"""The paper's synthetic field: Gaussian sources whose amplitudes drift and jump."""

import math
from dataclasses import dataclass

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.errors import InputError
from cachenet.world.dataset import Dataset
from cachenet.world.field_settings import FieldSettings
from cachenet.world.plans import Stream

DEFAULT_STEPS = 125


@dataclass(frozen=True)
class SourceMixture:
    """x_n(t) = Σ_s exp(−(d_ns / η₁)²) β_s(t), made on demand so that T × N is never stored."""

    amplitudes: Floats
    gains: Floats

    def __len__(self) -> int:
        return len(self.amplitudes)

    def __getitem__(self, steps: slice, /) -> Floats:
        # einsum, unlike BLAS, gives a step the same bits whichever slice it is asked for in.
        readings: Floats = np.einsum("ts,sn->tn", self.amplitudes[steps], self.gains)
        return readings


def synthetic_field(settings: FieldSettings) -> Dataset:
    side = math.isqrt(settings.sensors)
    if side * side != settings.sensors:
        raise InputError(
            f"sensors = {settings.sensors}: the synthetic field is a square grid, "
            f"so use {side**2} or {(side + 1) ** 2}"
        )
    steps = settings.steps or DEFAULT_STEPS
    layout, smooth, jumps = (
        np.random.default_rng([Stream.FIELD, part, settings.seed]) for part in range(3)
    )
    rows, columns = np.divmod(np.arange(settings.sensors), side)
    blocks = np.column_stack([columns, rows])
    positions = (blocks + layout.random(blocks.shape)) * settings.block_size
    sources = layout.random((settings.sources, 2)) * side * settings.block_size
    distances = np.linalg.norm(sources[:, None] - positions, axis=2)
    drift = lowpass(_gauss_markov(settings, steps, smooth), settings.lowpass)
    return Dataset(
        sensors=[str(sensor) for sensor in range(settings.sensors)],
        times=[str(step) for step in range(steps)],
        readings=SourceMixture(
            amplitudes=drift + _markov_chain(settings, steps, jumps),
            gains=np.exp(-((distances / settings.correlation_length) ** 2)),
        ),
        positions=positions,
        position_unit="m",
        synthetic=True,
        grid_side=side,
    )


def lowpass(series: Floats, share: float) -> Floats:
    """Keep the lowest `share` of each column's DCT-II coefficients, and at least the mean.

    The DCT-II is the Fourier transform of the mirrored series, up to a phase.
    """
    steps = len(series)
    spectrum = np.fft.rfft(np.concatenate([series, series[::-1]]), axis=0)
    kept = max(1, round(share * steps))
    return np.fft.irfft(spectrum[:kept], 2 * steps, axis=0)[:steps]


def _gauss_markov(settings: FieldSettings, steps: int, random: np.random.Generator) -> Floats:
    """λ(t) = α (λ(t−1) − μ) + √(1 − α²) ν(t) + μ, with μ = λ(1)."""
    alpha = settings.source_correlation
    series = random.standard_normal((steps, settings.sources))
    mean = series[0]
    for step in range(1, steps):
        innovation = math.sqrt(1 - alpha**2) * series[step]
        series[step] = alpha * (series[step - 1] - mean) + innovation + mean
    return series


def _markov_chain(settings: FieldSettings, steps: int, random: np.random.Generator) -> Floats:
    """π(t) keeps its state with probability `markov_stay`, else moves to any of the others."""
    states = settings.markov_states
    levels = random.standard_normal((states, settings.sources))
    moves = random.random((steps, settings.sources)) >= settings.markov_stay
    shifts = random.integers(1, max(states, 2), (steps, settings.sources))
    return np.take_along_axis(levels, np.cumsum(moves * shifts, axis=0) % states, axis=0)
