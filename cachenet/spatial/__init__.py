"""Geometry, kernels, their fitting and interpolation. NumPy alone, as a cache may have no SciPy."""
