"""The short way for ordinary packets against the stages, on streams with every kind of oddity mixed in."""

import copy
import json

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from signals import ecg

from beatgraph.device.errors import BadInputError
from beatgraph.device.mqtt.payloads import Decoder
from beatgraph.device.packet import Chunk, Packet
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.jobs import Job, Pipelines
from beatgraph.device.settings import Settings
from beatgraph.stream import Graph

FS = 250
SIGNAL = ecg(FS, 30)[0]
ODDITIES = [
    *("lose", "lose a few samples", "repeat", "overlap", "swap", "reboot", "silence", "empty", "long", "no n", "no t"),
    *("arrive late", "stamp late", "clock steps", "battery", "session", "two leads", "other fs", "bad fs", "nearly fs"),
    *("count packets", "milliseconds"),
]


def jobs(marks, size, in_order, jitter_s, stated, oddities):
    rng, made, at, origin, shift_s = np.random.default_rng(0), [], 0, 0, 0.0
    fields = {"fs": FS if stated else None}
    while at < len(SIGNAL):
        odd = oddities.get(len(made))
        at = max(at + {"lose": size, "lose a few samples": 2, "overlap": -3}.get(odd, 0), 0)
        origin, shift_s = at if odd == "reboot" else origin, shift_s + 7 * (odd == "clock steps")
        fields |= {"battery": {"battery": at % 100}, "session": {"run": str(at)}}.get(odd, {})
        fields |= {"fs": FS * 1.005} if odd == "nearly fs" else {}
        marks += {"count packets": "p", "milliseconds": "m"}.get(odd, "")
        samples = SIGNAL[at : at + {"empty": 0, "long": 4500}.get(odd, size)]
        n = len(made) if "p" in marks else max(at - origin, 0)
        t = 1.7e9 + at / FS + shift_s + jitter_s * rng.random() + 0.3 * (odd == "stamp late")
        chunk = Chunk(
            np.c_[samples, samples] if odd == "two leads" else samples,
            n if "n" in marks and odd != "no n" else None,
            t * (1000 if "m" in marks else 1) if "t" in marks and odd != "no t" else None,
            (at + len(samples)) / FS + jitter_s * rng.random() + 4 * (odd == "arrive late"),
            in_order,
        )
        packet = Packet("s", chunk, **fields | {"other fs": {"fs": 360}, "bad fs": {"fs": 20}}.get(odd, {}))
        made.insert(len(made) - (odd == "swap"), Job("push", "s", "", packet, 1.7e9 + len(made) // 50))
        made += {"repeat": made[-2:-1], "silence": [Job("silent", "s")]}.get(odd, [])
        at += len(samples)
    return made


def run(recipe, sent, short_way):
    """What each job gave, the state at the end, and the share of jobs that went the short way."""
    pipelines, given_out, n_short = Pipelines(recipe), [], 0
    for job in [*copy.deepcopy(sent), Job("close", "s")]:
        if job.action == "close":
            state = pipelines.by_stream["s"].save()
            state.get("detection", {}).pop("detector", None)  # an archive with the time of day in it
        pipeline = short_way and job.packet and pipelines.by_stream.get("s")
        events = pipeline.at_once(job.packet, job.arrival_to_unix) if pipeline else None
        outcomes = list(pipelines.steps(job)) if events is None else []
        n_short += events is not None
        events = events or [event for outcome in outcomes for event in outcome.events]
        fields = [
            {key: np.asarray(value).tobytes() if key == "samples" else value for key, value in e.fields.items()}
            for e in events
        ]
        given_out.append((fields, [outcome[2:] for outcome in outcomes if outcome.counts or outcome.rejected]))
    return given_out, state, n_short / len(sent)


@settings(max_examples=120)
@given(
    st.sampled_from(["n", "nt", "t", ""]),
    st.sampled_from([25, 73, 250]),
    st.booleans(),
    st.sampled_from([0, 0.001, 0.03, 0.3]),
    st.sampled_from([True, True, False]),
    st.dictionaries(st.integers(1, 110), st.sampled_from(ODDITIES), max_size=12),
    st.booleans(),
)
def test_both_ways_give_the_same_events_at_the_same_packets(marks, size, in_order, jitter_s, stated, odd, watched):
    sent = jobs(marks, size, in_order, jitter_s, stated, odd)
    recipe = Recipe(Graph.load("default"), trace=watched, labels=watched)
    assert run(recipe, sent, True)[:2] == run(recipe, sent, False)[:2]


@pytest.mark.parametrize("marks", ["n", "nt", "t", ""])
@pytest.mark.parametrize("in_order", [False, True])
def test_nearly_every_packet_of_a_sound_stream_is_ordinary(marks, in_order):
    sent = jobs(marks, 25, in_order, 0.01, True, {100: "lose", 200: "battery"})
    assert run(Recipe(Graph.load("default")), sent, True)[2] > 0.9


_NUMBERS = st.one_of(st.none(), st.booleans(), st.integers(-1, 2**60), st.floats(), st.just(1.7e9), st.just("1"))


@given(
    st.fixed_dictionaries(
        {"samples": st.lists(st.floats() | st.integers(0, 9), max_size=3) | st.lists(_NUMBERS, max_size=2)},
        optional={
            "fs": st.just(250) | _NUMBERS,
            "n": st.just(0) | _NUMBERS,
            "t": _NUMBERS,
            "channels": st.just(["a", "b"]),
        },
    ),
    st.sampled_from([msgpack.packb, lambda fields: json.dumps(fields).encode()]),
)
@settings(max_examples=400)
def test_a_plain_payload_is_read_as_any_other(fields, encode):
    def read(**options):
        try:
            return Decoder(Settings(**options)).decode("s", encode(fields), 1.0).save()
        except BadInputError as problem:
            return str(problem)

    assert read() == read(field=["n=n"])
