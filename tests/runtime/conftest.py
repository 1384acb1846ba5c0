import psutil
import pytest

from tests.runtime.running import Background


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


@pytest.fixture(autouse=True)
def _no_process_is_left():
    before = set(psutil.Process().children(recursive=True))
    yield
    assert set(psutil.Process().children(recursive=True)) <= before
