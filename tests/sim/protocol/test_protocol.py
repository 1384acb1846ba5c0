"""The decoder and the link, with no sockets."""

import contextlib
from typing import get_args

import msgpack
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import cachenet.live.core.messages  # noqa: F401
from cachenet.errors import InputError, MalformedError
from cachenet.recovery.payloads import array_of, numbers_of
from cachenet.sim.protocol import VERSION
from cachenet.sim.protocol.codec import decode, encode, encode_notice, encode_payload
from cachenet.sim.protocol.link import Link
from cachenet.sim.protocol.messages import KINDS, Account, Hello, Notice, Ready
from cachenet.sim.protocol.meter import ByteMeter
from cachenet.sim.protocol.sizes import data_size, frame_size
from cachenet.sim.runtime.setup import pack_job, unpack_job
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare

WHOLE = st.integers(-(2**63), 2**63 - 1)
VALUES = st.recursive(
    st.none() | st.booleans() | WHOLE | st.floats() | st.text(max_size=5) | st.binary(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner),
    max_leaves=6,
)
READY, ACCOUNT = (code for code, kind in KINDS.items() if kind in (Ready, Account))
MESSAGES = st.one_of([st.builds(kind) for kind in KINDS.values()])
NOTICES = st.one_of(
    [st.builds(kind) for kind in get_args(Notice) if kind is not Hello]
    + [st.builds(Hello, protocol=st.just(VERSION))]
)


def packed(encoder, *arguments):
    """None for the integers that msgpack has no room for."""
    with contextlib.suppress(OverflowError):
        return encoder(*arguments)


def decoded_or_refused(frame):
    """Whatever is accepted is a message that says the same when it is encoded again."""
    try:
        number, content = decode(frame)
    except MalformedError:
        return
    if number < 0:
        assert decode(encode_notice(content)) == (number, content)
    else:
        again = encode_payload if isinstance(content, bytes) else encode
        assert decode(again(number, content)) == (number, content)


@given(st.integers(0, 127), MESSAGES, NOTICES)
def test_messages_survive_the_wire(number, message, notice):
    if frame := packed(encode, number, message):
        assert decode(frame) == (number, message)
    if frame := packed(encode_notice, notice):
        assert decode(frame)[1] == notice


@pytest.mark.parametrize("size", [0, 1, 251, 252, 255, 256, 65535, 65536])
def test_a_payload_is_plain_msgpack_of_the_predicted_size(size):
    frame = encode_payload(127, bytes(size))
    assert frame == msgpack.packb([127, bytes(size)])
    assert frame_size(len(frame), False) == data_size(size, False)


@given(st.binary(max_size=40))
def test_any_bytes_are_decoded_or_refused(frame):
    decoded_or_refused(frame)


@given(st.integers(-12, 130), VALUES)
def test_any_pair_is_decoded_or_refused(number, content):
    decoded_or_refused(msgpack.packb([number, content]))


@given(MESSAGES, st.data())
def test_a_damaged_message_is_decoded_or_refused(message, data):
    if frame := packed(encode, 0, message):
        at = data.draw(st.integers(0, len(frame) - 1))
        decoded_or_refused(frame[:at] + data.draw(st.binary(max_size=2)) + frame[at + 1 :])
        with pytest.raises(MalformedError):
            decode(frame[:at])


@pytest.mark.parametrize(
    "frame",
    [
        b"\x91" * 5000,
        b"\xdd\xff\xff\xff\xff",
        msgpack.packb([True, b""]),
        msgpack.packb([0, READY]),
        msgpack.packb([0, READY, 1.5]),
        msgpack.packb([0, READY, 1, 2]),
        msgpack.packb([0, max(KINDS) + 1]),
        msgpack.packb([0, ACCOUNT, [[1, "2"]]]),
        msgpack.packb([0, ACCOUNT, [[1], b"12"]]),
        msgpack.packb([0, ACCOUNT, [], [[[1]]]]),
        msgpack.packb([0, ACCOUNT, [], None, b"", [0.0, 0.0]]),
        msgpack.packb([0, msgpack.ExtType(1, b"")]),
    ],
)
def test_these_are_refused(frame):
    with pytest.raises(MalformedError):
        decode(frame)


@given(st.lists(st.floats(), max_size=4))
@example([1.7e308, -1.7e308, 0.0])
@example([np.inf, 0.0, 0.0])
@example([0.0, -np.inf, 0.0])
@example([0.0, 0.0, np.nan])
@example([0.0, 0.0, -np.nan])
def test_only_three_finite_numbers_pass_for_three(values):
    payload = np.array(values, "<f8").tobytes()
    for decoder in (array_of(3), numbers_of(3)):
        if len(values) == 3 and np.isfinite(values).all():
            assert list(decoder(payload)) == values
        else:
            with pytest.raises(MalformedError):
                decoder(payload)


def test_a_job_holds_no_objects():
    job = pack_job(prepare(build_scenario({})).job)
    assert unpack_job(job).problem.size == 400
    for damaged in (job[:-1], job.replace(b"<f8", b"|O8")):
        with pytest.raises(MalformedError):
            unpack_job(damaged)
    with pytest.raises(InputError, match="has no method"):
        unpack_job(job.replace(b"cosr-aa", b"os.exec"))


@given(st.lists(st.sampled_from([1, 1, 0, 2]), max_size=400))
def test_a_link_delivers_each_message_once_and_in_order(copies):
    """Two ends in lock step, over a wire that drops or doubles the first frames as told."""
    fates, wires = iter(copies), ([], [])

    def transmitter(wire):
        return lambda frame: wire.extend([frame] * next(fates, 1)) or True

    ends = [Link((n, 1 - n), transmitter(wires[n]), ByteMeter(encrypted=False)) for n in (0, 1)]
    for round_ in range(140):
        for end in ends:
            end.send_payload(b"%d" % round_, round_)
        for _ in range(500):
            for wire, receiver in zip(wires, reversed(ends), strict=True):
                while wire:
                    receiver.take(wire.pop(0))
            if all(end.head is not None for end in ends):
                break
            for end in ends:
                end.tick(waiting=end.head is None)
        for end in ends:
            assert end.head == b"%d" % round_
            end.advance()
