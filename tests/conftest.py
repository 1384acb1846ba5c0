import os

from cachenet.sim.runtime.system import ONE_THREAD

# Before NumPy loads: tests run side by side, and most start processes of their own.
os.environ.update(ONE_THREAD)

import pytest
from hypothesis import HealthCheck, settings

from tests.sim.runtime.running import Background

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--system", action="store_true", help="also run the tests marked system")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--system"):
        return
    reason = "is slow, or needs Docker or root: run `make test-system`"
    for item in items:
        if item.get_closest_marker("system"):
            item.add_marker(pytest.mark.skip(reason=reason))


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Starts commands in the background, and kills what a failed test leaves running."""
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    started = []

    def begin(*arguments, **options):
        started.append(Background(*arguments, cwd=tmp_path, **options))
        return started[-1]

    yield begin
    for each in started:
        each.kill()
