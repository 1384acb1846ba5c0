"""The examples in the docstrings of the public API run, and give what they show."""

import doctest
import importlib

import pytest


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name",
    [
        *("api.runs", "api.fills", "api.studies", "plugin", "testing", "world.graph"),
        pytest.param("api.reports", marks=pytest.mark.system),
        pytest.param("api.training", marks=pytest.mark.system),
        *("recovery.interface", "recovery.options", "recovery.payloads"),
        *("spatial.fitting", "spatial.geometry", "spatial.interpolation", "spatial.kernels"),
    ],
)
def test_examples(name):
    failed, attempted = doctest.testmod(importlib.import_module(f"cachenet.{name}"))
    assert attempted and not failed
