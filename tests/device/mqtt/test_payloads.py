import base64
import json

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beatgraph.device import limits
from beatgraph.device.errors import BadInputError
from beatgraph.device.mqtt.payloads import Decoder
from beatgraph.device.mqtt.topics import stream_of, topic_for
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.pipeline import Pipeline
from beatgraph.device.settings import Settings
from beatgraph.device.sink import Event
from beatgraph.stream import Graph

VALUES = [1, -2, 300]
PACKED = np.array(VALUES, "<i2").tobytes()


def decode(payload, **options):
    payload = (
        payload
        if isinstance(payload, bytes)
        else (payload if isinstance(payload, str) else json.dumps(payload)).encode()
    )
    return Decoder(Settings(**options)).decode("s", payload, 0.0)


@pytest.mark.parametrize(
    ("payload", "options"),
    [
        ({"samples": VALUES}, {}),
        (msgpack.packb({"samples": VALUES}), {}),
        (msgpack.packb({"samples": PACKED, "dtype": "int16"}), {}),
        (msgpack.packb({"samples": np.array(VALUES, ">f4").tobytes(), "dtype": ">f4"}), {}),
        ({"samples": base64.b64encode(PACKED).decode(), "dtype": "<i2"}, {}),
        (VALUES, {}),
        (msgpack.packb(VALUES), {}),
        ("1,-2,300", {}),
        (" 1; -2; 300;\r\n", {}),
        ("1\n-2\n300\n", {}),
        (PACKED, {"dtype": "int16"}),
        ({"data": [{"ecg": VALUES}]}, {"field": ["samples=data.0.ecg"]}),
        ({"samples": [[0, 1], [0, -2], [0, 300]]}, {"channel": "1"}),
        ({"samples": [[0, 0, 0], VALUES]}, {"channel": "1"}),
        ({"samples": {"resp": [0, 0, 0], "II": VALUES}}, {}),
        ({"samples": [0, 1, 0, -2, 0, 300], "channels": ["I", "V5"]}, {"channel": "v5"}),
        (np.array([0, 1, 0, -2, 0, 300], "<f4").tobytes(), {"dtype": "float32", "leads": 2, "channel": "1"}),
    ],
)
def test_each_form_gives_the_same_samples(payload, options):
    assert decode(payload, **options).chunk.samples.tolist() == VALUES


def test_a_bare_number_is_one_sample_and_a_lead_off_mark_a_missing_one():
    assert decode("512").chunk.samples.tolist() == [512]
    assert np.isnan(decode("!").chunk.samples).tolist() == [True]
    assert np.isnan(decode({"samples": [1, None]}).chunk.samples).tolist() == [False, True]


@pytest.mark.parametrize(
    "payload", [{"Samples": VALUES, "Timestamp": 5250}, {"Body": {"Samples": VALUES, "Timestamp": 5250}, "Uri": "x"}]
)
def test_movesense_needs_no_options(payload):
    packet = decode(payload)
    assert (packet.chunk.samples.tolist(), packet.chunk.t, packet.clock) == (VALUES, 5.25, "device")


def test_a_unix_time_may_be_in_any_unit():
    assert [decode({"samples": [1], "t": 1766300000 * 1000**k}).chunk.t for k in range(4)] == pytest.approx(
        [1766300000] * 4, abs=1e-3
    )


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "empty"),
        ("hello", "not JSON, msgpack or a list of numbers"),
        ('{"samples": [1,', "not valid JSON"),
        (b"\x81\xa7samples\xc1", "not valid msgpack"),
        (b"\xdd\x7f\xff\xff\xff", "not valid msgpack"),
        ({"ecg": [1]}, "--field samples=PATH"),
        ({"samples": ["1"]}, "must be numbers"),
        ({"samples": [True]}, "must be numbers"),
        ({"samples": [[1], [1, 2]]}, "different lengths"),
        ({"samples": [10**400]}, "too large"),
        ({"samples": [1], "fs": 0}, "`fs` must be above zero"),
        ({"samples": [1], "fs": "250"}, "`fs` must be a finite number"),
        ({"samples": [1], "n": 1.5}, "`n` must be a whole number"),
        ({"samples": [1], "t": float("nan")}, "`t` must be a finite number"),
        (msgpack.packb({"samples": b"123", "dtype": "int16"}), "not a whole number of int16"),
        (msgpack.packb({"samples": b"12345678", "dtype": "O"}), "dtype must be a type of number"),
        pytest.param(b"[" * 100_000, f"limit of {limits.NESTING}", id="deep JSON"),
        pytest.param(b"\x91" * 100_000, f"limit of {limits.NESTING}", id="deep msgpack"),
        pytest.param(b"\x91" * 20 + b"\x01", f"limit of {limits.NESTING}", id="nested msgpack"),
        pytest.param(b"1," * limits.PAYLOAD_BYTES, f"limit of {limits.PAYLOAD_BYTES}", id="large"),
    ],
)
def test_a_bad_payload_names_its_cause(payload, cause):
    with pytest.raises(BadInputError, match=cause):
        decode(payload)


leaves = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=9)
)
keys = st.sampled_from(["samples", "fs", "n", "t", "dtype", "channels", "Samples", "Body"])
values = st.recursive(
    leaves, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(keys, inner, max_size=4), max_leaves=12
)
numbers = st.floats() | st.integers(0, 2**54) | st.sampled_from([0, 3, 250, 360])
plausible = st.fixed_dictionaries(
    {"samples": st.lists(st.floats(), max_size=5)}, optional=dict.fromkeys(["fs", "n", "t"], numbers)
)


@settings(max_examples=400)
@given(
    st.lists(st.binary(max_size=20) | (values | plausible).map(msgpack.packb), max_size=10),
    st.sampled_from([None, 250]),
)
def test_any_payloads_are_used_or_refused_and_nothing_else(payloads, fs):
    pipeline, events = Pipeline("s", Recipe(Graph.load("default"), fs=fs)), []
    for payload in payloads:
        try:
            events += pipeline.push(decode(payload))
        except BadInputError as problem:
            assert str(problem).isprintable()
    assert all(
        isinstance(event.event(), Event) and json.dumps(event.fields, allow_nan=False)
        for event in events + pipeline.close()
    )


def test_a_streams_name_stays_one_level_of_a_topic():
    assert topic_for("beatgraph/+/beats", "a/+#\0é") == "beatgraph/a%2F%2B%23%00é/beats"
    assert topic_for("+/beats", "$SYS") == "%24SYS/beats"


@pytest.mark.parametrize(
    ("topic", "pattern", "name"),
    [
        ("beatgraph/a/ecg", "beatgraph/#", "a"),
        ("w/1/x/2", "w/+/x/+", "1/2"),
        ("w/a/b", "w/#", "a/b"),
        ("my/ecg", "my/ecg", "my/ecg"),
    ],
)
def test_a_stream_is_named_by_what_the_wildcard_matched(topic, pattern, name):
    assert stream_of(topic, pattern) == name
