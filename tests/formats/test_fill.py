"""A fill's folder, as each version wrote it. Add a folder for a new version; edit none."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cachenet
from tests.helpers import summary_of

VERSIONS = sorted(Path(__file__).parent.glob("fill-*"))


@pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)
def test_a_stored_fill_has_a_report(stored, tmp_path):
    cachenet.report(stored, out=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert f"{summary_of(stored)['score']['mae']:.3g}" in page and "The field on the grid" in page


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)
def test_todays_folder_has_every_stored_file_column_and_key(stored, tmp_path):
    sensors = ["alder", "birch", "cedar", "elm"]
    cachenet.fill(
        readings=stored / "truth.csv",
        positions=pd.DataFrame(
            {"sensor": sensors, "lat": [50, 50.1, 50.05, 50.12], "lon": [4, 4.05, 4.3, 4.4]}
        ),
        at=stored / "at-places.csv",
        grid=3,
        out=tmp_path,
    )
    assert summary_of(stored).keys() <= summary_of(tmp_path).keys()
    for file in stored.glob("*.csv"):
        old, new = pd.read_csv(file, index_col=0), pd.read_csv(tmp_path / file.name, index_col=0)
        assert old.index.equals(new.index) and old.columns.equals(new.columns)
        np.testing.assert_allclose(old.to_numpy(float), new.to_numpy(float), atol=1)
