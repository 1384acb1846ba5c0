"""Getting data out of a cache whose fields the test has stored, and how it treats connections."""

import contextlib
import csv
import io
import socket
import tracemalloc

import httpx
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from cachenet.errors import StoreError
from cachenet.files.cells.degrees import Projection
from cachenet.live import routes, server, web
from cachenet.live.core.party import MEASURED, SUSPECT
from tests.live.outside import STEP, LoneCache
from tests.live.support import stamp, until

IDS = ['a "b"\\', "two\nlines/\n", "=1+1", "d"]
NAN = float("nan")
# The second sensor retires at step 2, at which the fourth joins.
FIELDS = [[1.0, 2, 3], [4.0, 5, 6], [7, NAN, 9, 10]]
MARKS = [[MEASURED, MEASURED, 0], [MEASURED, 0, 0], [0, 0, 0, MEASURED | SUSPECT]]


@pytest.fixture(scope="module")
def http(tmp_path_factory):
    degrees = [(47, -3), (47.5, -3), (47, -2), (47.2, -2.4)]
    plane = Projection.about(*np.array(degrees).T)(*np.array(degrees).T).tolist()
    with LoneCache(
        tmp_path_factory.mktemp("routes"), IDS, degrees=degrees, positions=plane
    ) as cache:
        cache.put(FIELDS, MARKS)
        yield cache.serve()


def table(answer):
    return list(csv.DictReader(io.StringIO(answer.raise_for_status().text, newline="")))


def test_a_range_has_a_row_for_each_step_and_each_sensor_of_that_step(http):
    rows = table(http.get("/field", params={"from": stamp(1), "to": stamp(9), "format": "csv"}))
    names = [IDS[0], IDS[1], "'=1+1", IDS[0], "'=1+1", "d"]
    expected = zip([stamp(1)] * 3 + [stamp(2)] * 3, names, [4, 5, 6, 7, 9, 10], strict=True)
    assert [(x["time"], x["sensor"], float(x["value"])) for x in rows] == list(expected)
    assert rows[3:] == table(http.get("/field", params={"time": stamp(2), "format": "csv"}))
    flags = [[x[key] for key in ("measured", "suspect", "stale", "partial")] for x in rows[-3:]]
    assert flags == [["false"] * 4] * 2 + [["true", "true", "false", "false"]]
    singly = [http.get("/field", params={"time": stamp(step)}).json() for step in (0, 1)]
    assert http.get("/field", params={"to": stamp(1)}).json() == {"fields": singly}
    assert http.get("/field", params={"from": stamp(3)}).json() == {"fields": []}


def test_a_sensor_has_a_series_only_while_it_belongs(http):
    for name, values in (("two%0Alines%2F%0A", [2, 5]), ("d", [10])):
        assert [each["value"] for each in http.get(f"/sensors/{name}").json()["series"]] == values
    features = http.get("/field?format=geojson").json()["features"]
    assert [x["geometry"]["coordinates"] for x in features] == [[-3, 47], [-2, 47], [-2.4, 47.2]]


def test_each_cell_of_a_grid_is_the_point_at_its_centre(http):
    grid = http.get("/grid?cells=5").json()
    assert np.shape(grid["value"]) == np.shape(grid["std"]) == (len(grid["y"]), 5)
    assert np.diff(grid["x"]) == pytest.approx(grid["side"])
    cells = table(http.get("/grid?cells=5&format=csv"))
    assert [float(cell["value"]) for cell in cells] == np.ravel(grid["value"]).tolist()
    for cell in cells[1::4]:
        for keys in (("x", "y"), ("lat", "lon")):
            point = http.get("/point", params={key: cell[key] for key in keys}).json()
            expected = [float(cell["value"]), float(cell["std"])]
            assert [point["value"], point["std"]] == pytest.approx(expected)
    assert len(http.get("/grid", params={"cells": 5, "time": stamp(0)}).json()["y"]) > len(
        grid["y"]
    )


def test_each_sensors_metrics(http):
    families = text_string_to_metric_families(http.get("/metrics/sensors").text)
    got = {f.name: {x.labels["sensor"]: x.value for x in f.samples} for f in families}
    present = [IDS[0], *IDS[2:]]
    for name, values in {
        "value": [7, 9, 10],
        "std": [0.7, 0.9, 1],
        "suspect": [0, 0, 1],
        "last_report_timestamp_seconds": [600 * (STEP + 1), 0, 600 * (STEP + 2)],
    }.items():
        assert got[f"cachenet_sensor_{name}"] == dict(zip(present, values, strict=True))


def test_ids_that_report_but_are_unknown_are_listed(http):
    http.post("/readings", json=[{"sensor": name, "value": 1} for name in ("z", "y", "z")])
    listed = http.get("/unknown").json()
    assert [(each["sensor"], each["readings"]) for each in listed] == [("y", 1), ("z", 2)]


def test_every_route_refuses_a_parameter_that_it_does_not_know(http):
    paths = http.get("/openapi.json").json()["paths"]
    assert len(paths) > 10
    for path, operations in paths.items():
        for method in operations:
            answer = http.request(method, f"{path}?frm=1")
            assert (answer.status_code, answer.json()["detail"][:5]) == (400, "`frm`"), path


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("/grid?cells=257", "limit of 256"),
        ("/grid?cells=0", "`cells`"),
        (f"/field?from={stamp(2)}&to={stamp(1)}", "is after"),
        (f"/field?from={stamp(1)}&time={stamp(1)}", "no `time`"),
        (f"/field?time={stamp(1)}&time={stamp(2)}", "twice"),
        (f"/field?from={stamp(0)}", "the range has 3 steps, and the limit of 8 rows allows 2"),
        (f"/field?time={'1' * 60_000}x", "`time` should be like"),
    ],
    ids=lambda each: each[:20],
)
def test_refusals(http, monkeypatch, path, words):
    monkeypatch.setattr(routes, "MOST_ROWS", 8)
    answer = http.get(path)
    assert answer.status_code == 400
    assert words in answer.json()["detail"]


def test_head_and_the_openapi_file(http):
    head = http.head("/sensors")
    assert (head.status_code, head.content) == (200, b"")
    assert int(head.headers["content-length"]) == len(http.get("/sensors").content)
    assert http.head("/health").status_code == http.get("/health").status_code
    described = http.get("/openapi.json").json()
    assert described["components"]["securitySchemes"]["token"]["scheme"] == "bearer"
    assert set(described["paths"]["/point"]["get"]["responses"]) == {"200", "400", "default"}


def test_an_export_takes_flat_memory(tmp_path):
    with LoneCache(tmp_path, [f"s{n}" for n in range(100)]) as cache:
        cache.put(np.random.default_rng(0).random((400, 100)))
        http, peaks = cache.serve(), []
        for last in (1, 50, 399):
            tracemalloc.start()
            with http.stream("GET", f"/field?to={stamp(last)}&format=csv") as answer:
                lines = sum(piece.count(b"\n") for piece in answer.iter_raw())
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
            assert lines == 1 + 100 * (last + 1)
        assert peaks[2] < 1.5 * peaks[1]


def test_a_store_that_fails_is_named_and_leaves_no_export_that_looks_whole(tmp_path, caplog):
    def fail(*_):
        raise StoreError("the disk is broken")

    with LoneCache(tmp_path) as cache:
        cache.put([[1.0, 2, 3]])
        http, cache.store.fields = cache.serve(), fail
        answer = http.get("/field", params={"time": stamp(0)})
        assert (answer.status_code, answer.json()) == (503, {"detail": "the disk is broken"})
        with pytest.raises(httpx.RemoteProtocolError):
            http.get("/field?from=0&format=csv")
    assert "Traceback" not in caplog.text


def test_connections_that_send_nothing_keep_no_one_out(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "MOST_CONNECTIONS", 20)
    monkeypatch.setattr(server, "SECONDS_FOR_REQUEST", 600)
    with LoneCache(tmp_path) as cache:
        http = cache.serve()
        for _ in range(60):
            cache.enter_context(socket.create_connection(cache.address))
        assert http.post("/readings", json=[{"sensor": "a", "value": 1}]).json()["accepted"] == 1


@pytest.mark.parametrize("sent", [b"", b"GET /field HT", b"GET /health HTTP/1.1\r\nHost:\r\n\r\nG"])
def test_a_connection_that_stalls_is_closed(tmp_path, monkeypatch, sent):
    monkeypatch.setattr(server, "SECONDS_FOR_REQUEST", 0.1)
    monkeypatch.setattr(server, "SECONDS_IDLE", 0.1)
    with LoneCache(tmp_path) as cache:
        cache.serve()
        with socket.create_connection(cache.address, 60) as link:
            link.sendall(sent)
            with contextlib.suppress(ConnectionResetError):
                until(lambda: link.recv(4096) == b"")


def test_an_advance_that_cannot_go_on_says_why(tmp_path, monkeypatch):
    monkeypatch.setattr(web, "SECONDS_STUCK", 0.05)
    with LoneCache(tmp_path) as cache:
        http, party = cache.serve(), cache.service
        party.advance = lambda step: lambda: False
        answer = http.post("/advance", json={"time": stamp(0)})
        assert answer.status_code == 503
        assert party.health()["troubles"][0] in answer.json()["detail"]
