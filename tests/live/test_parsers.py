"""Whatever a request or a message holds, its parser gives an answer or a refusal, in one pass."""

import contextlib
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cachenet.base.text import as_cell
from cachenet.errors import InputError
from cachenet.live.batches import read_batch
from cachenet.live.broker import Broker
from cachenet.live.feeds import Mapping
from cachenet.live.times import as_number, parse_instant
from tests.live.outside import LoneCache

MANY = 10**6
KEYS = st.sampled_from(["sensor", "time", "value", "a", "b", "0", "*", "", "a.b", "last_seen"])
PIECES = [*"019.,;:-+eETZW \"'\t\r\n/@%#[]{}²٣\0", "2026-01-05", "nan", "time", "sensor", "value"]
TEXT = st.lists(st.sampled_from(PIECES), max_size=14).map("".join)
JSON = st.recursive(
    st.one_of(st.none(), st.booleans(), st.integers(), st.floats(), TEXT, KEYS),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=4),
    max_leaves=8,
)
HEADS = st.sampled_from(["", "sensor,time,value\n", "time;a;b\n"])
BODIES = st.one_of(
    st.binary(max_size=12),
    JSON.map(lambda each: json.dumps(each).encode()),
    st.tuples(HEADS, TEXT).map(lambda each: "".join(each).encode()),
)
PATHS = st.lists(st.lists(KEYS, min_size=1, max_size=3).map(".".join), max_size=2).map(tuple)


@pytest.fixture(scope="module")
def take(tmp_path_factory):
    with LoneCache(tmp_path_factory.mktemp("parsers")) as cache:

        def take(offers):
            accepted, rejections = cache.service.intake.take(offers)
            assert accepted + len(rejections) == len(offers)
            return accepted

        yield take


@given(body=BODIES)
@settings(max_examples=150)
def test_any_body_is_read_or_refused(take, body):
    with contextlib.suppress(InputError):
        take(read_batch(body, {"a", "b"}))


@given(topic=TEXT, payload=BODIES, ids=PATHS, values=PATHS, times=PATHS)
@settings(max_examples=150)
def test_any_message_is_read(take, topic, payload, ids, values, times):
    take([each.offer for each in Mapping(ids, values, times).read(topic, payload, {"a", "b"})])


@given(TEXT)
@settings(max_examples=300)
def test_any_text_is_a_number_a_time_and_a_url_or_is_refused(text):
    if (number := as_number(text)) is not None:
        assert repr(number) == repr(float(text))
    with contextlib.suppress(ValueError):
        assert type(parse_instant(text)) is int
    with contextlib.suppress(InputError):
        assert Broker.parse(f"mqtt://{text}").topic


# Each input below takes a moment in one pass, and hours if the work grows with its square.


@pytest.mark.parametrize("piece", ["1", "1.", ".1", "1e", " ", "-", ":00", "'"])
def test_a_long_number_or_time(piece):
    text = "-" + piece * MANY + "x"
    assert as_number(text) is None
    assert as_cell(text) == f"'{text}"
    with pytest.raises(ValueError, match="should be like"):
        parse_instant(text)


def test_a_long_header_above_short_rows():
    header = b"time,a" + b"," * MANY
    assert read_batch(header + b"\n1" * (MANY // 10), {"a"}) == []


def test_a_long_time_and_a_long_id_that_many_readings_share(take):
    shared = {"sensor": " " * MANY + "a", "time": "1" * MANY + "x", "data": [{"v": 1}] * 20_000}
    found = Mapping(values=("data.v",)).read("x", json.dumps(shared).encode(), {"a"})
    assert len(found) == 20_000
    assert take([each.offer._replace(sensor="a") for each in found]) == 0


def test_a_topic_of_many_levels_and_a_payload_of_many_depths():
    assert Mapping().read("a/" * 30_000, b"1", {"b"})[0].offer.sensor.startswith("a/a/")
    assert "JSON" in Mapping().read("a", b'{"a":' * (MANY // 2), {"a"})[0].offer.fault
    assert "4 MiB" in Mapping().read("a", b"1" * 5 * MANY, {"a"})[0].offer.fault
    many = json.dumps([{"value": 1}] * 50_001).encode()
    assert "50,000 readings" in Mapping().read("a", many, {"a"})[0].offer.fault
