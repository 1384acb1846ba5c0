"""Building the three named priors for a field."""

from dataclasses import replace

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.errors import InputError
from cachenet.recovery.basis import Basis, dct_basis
from cachenet.recovery.history import Spectrum, learn
from cachenet.recovery.large import choose_knots
from cachenet.recovery.prior import Kernel, Prior
from cachenet.recovery.settings import PriorName, PriorSettings
from cachenet.spatial.geometry import cluster_widths, diameter

# Every cache holds the N × N eigenvectors: 200 MB at this size.
MAX_KERNEL_SENSORS = 5000
# From here on, finding them takes longer than a window under the large prior.
LARGE_ABOVE = 2000
MAX_LARGE_SENSORS = 100_000
_LEAST_VARIANCE = 1e-12


def kernel_of(settings: PriorSettings, positions: Floats) -> Kernel:
    """Give the kernel that the settings describe, with its default lengths filled in.

    These are half the width of the whole network, and of each size of cluster in it. A cluster's
    term has the weight of its share of the sensors, as it is only noise to the others.
    """
    nugget, memory = settings.kernel_nugget, settings.kernel_memory
    if settings.kernel_length:
        return Kernel(settings.kernel_length, nugget, memory)
    clusters = [(width / 2, share) for width, share in cluster_widths(positions)]
    lengths, shares = zip(*clusters, (half_diameter(positions), 1.0), strict=True)
    return Kernel(lengths[0], nugget, memory, lengths[1:], shares)


def half_diameter(positions: Floats) -> float:
    """Give the default length for an evenly spread network, or 1 if it is a single place."""
    return diameter(positions) / 2 or 1.0


def build_prior(
    settings: PriorSettings,
    kernel: Kernel,
    window: int,
    positions: Floats,
    grid_side: int | None = None,
    history: Floats | None = None,
    scalable: bool = False,
) -> Prior:
    """Build the prior that the settings name, or raise `InputError` if the network is too large.

    Args:
        settings: Which prior, and in which form.
        kernel: What `kernel_of` gives.
        window: W.
        positions: (N, 2).
        grid_side: The side of the square grid that the sensors form, if they do.
        history: (T, N) past readings, NaN where one is missing.
        scalable: Whether the method can do without a basis, and so take the large prior.
    """
    name = settings.prior or "gaussian"
    if grid_side is not None and name != "gaussian" and history is None:
        return _dct_prior(name, window, grid_side)
    if _is_large(settings, len(positions), history is not None, scalable):
        basis = Basis(np.linalg.eigh(kernel.in_time(window)).eigenvectors, [])
        knots = choose_knots(kernel, positions)
        return Prior(basis, np.empty(0), True, kernel=kernel, positions=positions, knots=knots)
    assumed = kernel_spectrum(kernel, window, positions)
    mean, spectrum = (None, assumed) if history is None else learn(history, assumed)
    exponent = {"sparse": 0.0, "weighted": -0.5, "gaussian": -1.0}[name]
    prior = Prior(
        Basis(spectrum.time, [spectrum.space]),
        weights=np.maximum(spectrum.variances.ravel(), _LEAST_VARIANCE) ** exponent,
        quadratic=name == "gaussian",
        mean=mean,
    )
    if prior.quadratic and spectrum is assumed:
        return replace(prior, kernel=kernel, positions=positions)
    return prior


def _is_large(settings: PriorSettings, sensors: int, history: bool, scalable: bool) -> bool:
    """Choose between the exact prior and the large one, and refuse what neither can do."""
    obstacles = {
        "use --method cosr-fast, flood or centralized": not scalable,
        "use --prior gaussian": settings.prior not in (None, "gaussian"),
        "leave out --history": history,
    }
    remedy = " and ".join(words for words, holds in obstacles.items() if holds)
    form = settings.kernel_form
    if form == "large" and remedy:
        raise InputError(f"kernel_form = 'large' does not suit this run: unset it, or {remedy}")
    if form == "large" or (form is None and not remedy and sensors > LARGE_ABOVE):
        if sensors > MAX_LARGE_SENSORS:
            raise InputError(
                f"prior = 'gaussian' takes at most {MAX_LARGE_SENSORS:,} sensors, "
                f"not {sensors:,}: use fewer"
            )
        return True
    if sensors > MAX_KERNEL_SENSORS:
        raise InputError(
            f"this run needs the kernel's N × N eigenvectors, so it takes at most "
            f"{MAX_KERNEL_SENSORS:,} sensors, not {sensors:,}: {remedy or 'unset kernel_form'}"
        )
    return False


def kernel_spectrum(kernel: Kernel, window: int, positions: Floats) -> Spectrum:
    """Give the eigenvectors and eigenvalues of a window's covariance under the kernel."""
    space = space_kernel(kernel, positions)
    time_values, time_vectors = np.linalg.eigh(kernel.in_time(window))
    space_values, space_vectors = np.linalg.eigh(space)
    variances = np.maximum(np.outer(time_values, space_values), _LEAST_VARIANCE)
    return Spectrum(time_vectors, space_vectors, variances)


def space_kernel(kernel: Kernel, positions: Floats) -> Floats:
    """Give the (N, N) correlation of the sensors at one step."""
    x, y = positions.T
    return kernel.in_space(np.hypot(x[:, None] - x, y[:, None] - y), np.eye(len(x), dtype=bool))


def _dct_prior(name: PriorName, window: int, side: int) -> Prior:
    """`weighted` has w = √(1 + k_time) (1 + |k_space|)."""
    k_time, k_row, k_column = np.indices((window, side, side)).reshape(3, -1)
    weights = np.sqrt(1 + k_time) * (1 + np.hypot(k_row, k_column))
    if name == "sparse":
        weights = np.ones_like(weights)
    return Prior(dct_basis(window, side), weights, quadratic=False)
