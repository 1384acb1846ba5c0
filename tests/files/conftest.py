import pytest

from tests.files.samples import Files


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)
