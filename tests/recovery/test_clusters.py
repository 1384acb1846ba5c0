"""The default kernel on even networks, on clusters and beside strays."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import cachenet
from cachenet.recovery.kernels import kernel_of
from cachenet.recovery.prior import Kernel
from cachenet.recovery.settings import PriorSettings
from cachenet.spatial.geometry import diameter, tiles

pytestmark = pytest.mark.filterwarnings("ignore:.*(better than|far from all others)")
# Squares of sensors: how many, how wide, and where.
LAYOUTS = {
    "two sites": [(30, 1, 0, 0), (30, 1, 100, 0)],
    "three sites": [(20, 1, 0, 0), (20, 1, 100, 0), (20, 1, 40, 70)],
    "unequal sites": [(40, 1, 0, 0), (20, 10, 100, 0)],
    "strays": [(50, 1, 0, 0), (1, 0, 20, 0), (1, 0, 0, 300), (1, 0, -5000, 0)],
    "a site in a region": [(30, 1, 50, 50), (30, 100, 0, 0)],
}


def places(layout):
    random = np.random.default_rng(0)
    return np.vstack([random.random((n, 2)) * width + at for n, width, *at in LAYOUTS[layout]])


def default_kernel(positions):
    return kernel_of(PriorSettings(), positions)


def rmse(layout, **settings):
    """On fronts that are about as wide as a site."""
    positions, random = places(layout), np.random.default_rng(1)
    phases = random.uniform(0, 7, 8) + np.arange(40)[:, None] * random.normal(0, 0.2, 8)
    readings = np.sin(positions @ random.normal(0, 2.5, (2, 8)) + phases[:, None]).sum(axis=2)
    readings += random.normal(0, 0.1, readings.shape)
    defaults = {"method": "centralized", "backend": "inline", "windows": 10, "stride": 4}
    run = cachenet.run(readings=readings, positions=positions, **defaults | settings)
    return run.summary["rmse"]


@pytest.mark.parametrize("side", [2, 3, 4, 5, 10, 30])
def test_the_synthetic_field_keeps_half_its_diameter(side):
    blocks = np.transpose(np.divmod(np.arange(side * side), side))
    for seed in range(120 // side):
        positions = blocks + np.random.default_rng(seed).random(blocks.shape)
        kernel = default_kernel(positions)
        assert kernel == Kernel(kernel.length)
        assert kernel.length == pytest.approx(pdist(positions).max() / 2, rel=1e-14)


@pytest.mark.parametrize("shape", [(1, 1), (1, 0.1), (1, 0)], ids=["square", "valley", "road"])
def test_scattered_sensors_are_no_clusters_even_in_pairs(shape):
    positions = np.random.default_rng(0).random((60, 2)) * shape
    assert not default_kernel(positions).broader
    assert not default_kernel(np.vstack([positions, positions + 1e-6])).broader
    assert not default_kernel(positions.repeat(10, axis=0)).broader


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_size_of_site_gets_a_length(layout):
    positions = places(layout)
    kernel = default_kernel(positions)
    widths = sorted({width for count, width, *_ in LAYOUTS[layout] if 0 < width < 100})
    expected = [*(0.6 * width for width in widths), pdist(positions).max() / 2]
    assert [kernel.length, *kernel.broader] == pytest.approx(expected, rel=0.25)
    assert kernel_of(PriorSettings(kernel_length=3), positions) == Kernel(3)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_default_is_near_the_best_single_length(layout):
    best = min(rmse(layout, kernel_length=length) for length in (0.3, 0.6, 1.2, 5, 50))
    assert rmse(layout) < 1.15 * best


@pytest.mark.parametrize(
    ("method", "prior"),
    [("cosr-aa", "gaussian"), ("cosr-fast", "weighted"), ("partition", "sparse")],
)
def test_other_methods_and_priors_gain_too(method, prior):
    settings = {"method": method, "prior": prior, "windows": 2}
    assert rmse("two sites", **settings) < 1.15 * rmse("two sites", **settings, kernel_length=0.6)


def test_the_diameter_of_a_ring_needs_not_all_pairs():
    angles = np.linspace(0, 2 * np.pi, 50_001)
    assert diameter(np.c_[np.cos(angles), np.sin(angles)]) == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize(("count", "most"), [(1, 5), (100, 1), (1000, 48)])
def test_tiles_are_equal_and_compact(count, most):
    positions = np.random.default_rng(0).random((count, 2))
    groups = tiles(positions, most)
    sizes = [len(group) for group in groups]
    assert sorted(np.concatenate(groups)) == list(range(count))
    assert max(sizes) <= min(most, min(sizes) + 1)
    assert sum(np.ptp(positions[group], axis=0).prod() for group in groups) <= 1
