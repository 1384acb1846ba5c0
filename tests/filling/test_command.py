"""`cachenet fill` as a user runs it, its folder, and the report of that."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cachenet as package
from cachenet.cli import inspect
from tests.filling.support import holes, tables, weather
from tests.helpers import cachenet, summary_of

PLACES = ["=SUM(A1)", "<b>Zürich</b>"]


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    home, random = tmp_path_factory.mktemp("fill"), np.random.default_rng(0)
    xy, truth = weather(random, 60, 8)
    given, _ = holes(random, (truth + 15).round(2))
    given[7, 2] = 900
    for name, table in tables(given, xy, "temperature (°C)").items():
        table.to_csv(home / f"{name}.csv", index=False)
    places = pd.DataFrame({"place": PLACES, "x": [20, 60], "y": [30, 70]})
    places.to_csv(home / "places.csv", index=False)
    files = "--readings readings.csv --positions positions.csv --at places.csv"
    command = f"fill {files} --grid 5 --set bounds=[0,inf] --out out"
    return home, given, cachenet(*command.split(), cwd=home)


def table(path):
    return pd.read_csv(path, index_col=0)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_folder_holds_what_python_gives(done):
    home, given, _ = done
    files = {name: home / f"{name}.csv" for name in ("readings", "positions")}
    filled = package.fill(**files, at=home / "places.csv", grid=5, bounds=[0, np.inf])
    expected = {"field": filled.field, "std": filled.field_std, "truth": given}
    expected |= {"at": filled.at, "at-std": filled.at_std, "grid": filled.grid.reshape(60, -1)}
    for name, values in expected.items():
        np.testing.assert_allclose(table(home / "out" / f"{name}.csv"), values, rtol=1e-9)
    assert summary_of(home / "out") | {"seconds": 0} == json.loads(
        json.dumps(filled.summary | {"seconds": 0}, allow_nan=False)
    )
    assert (home / "out" / "flags.csv").read_text().splitlines()[1].endswith(",m2,900.0")
    assert "'=SUM(A1)" in table(home / "out" / "at.csv").columns
    assert filled.to_pandas("at").columns.tolist() == filled.places


def test_it_shows_progress_and_the_error_beside_the_yardsticks(done):
    home, _, printed = done
    score = summary_of(home / "out")["score"]
    for error in (score["mae"], score["line"]["mae"], score["idw"]["mae"]):
        assert f"{error:.4g}" in printed.stdout
    assert "100/100" in printed.stderr and "warning: nothing was learned" in printed.stderr


@pytest.mark.parametrize("engine", ["netcdf4", "scipy"])
def test_xarray_opens_the_netcdf_files(done, engine):
    out = done[0] / "out"
    with xr.open_dataset(out / "grid.nc", engine=engine) as grid:
        assert grid.field.dims == ("time", "y", "x") and grid.field.units == "°C"
        assert grid.time.to_index().equals(pd.date_range("2023-05-14", periods=60, freq="h"))
        cell = table(out / "grid-places.csv").loc["r1c2"]
        there = grid.sel(x=cell.x, y=cell.y)
        np.testing.assert_array_equal(there["field"], table(out / "grid.csv")["r1c2"])
        np.testing.assert_array_equal(there["std"], table(out / "grid-std.csv")["r1c2"])
    with xr.open_dataset(out / "at.nc", engine=engine) as at:
        there = at.field.sel(place=PLACES[1])
        assert (there.x, there.y) == (60, 70)
        np.testing.assert_array_equal(there, table(out / "at.csv")[PLACES[1]])


def test_the_report_states_the_score_and_draws_the_grid(done):
    out = done[0] / "out"
    package.report(out)
    page = (out / "report.html").read_text()
    assert f"{summary_of(out)['score']['mae']:.3g} °C" in page
    assert "The field on the grid" in page and "Where the gaps are" in page


def test_inspect_warns_of_angles(tmp_path, caplog):
    (tmp_path / "wind.csv").write_text("time,sensor,wind_dir\n1,a,350\n2,a,20\n1,b,340\n2,b,5\n")
    inspect.command([str(tmp_path / "wind.csv")], standalone_mode=False)
    assert "--quantity angle" in caplog.text
