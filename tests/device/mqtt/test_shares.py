"""Dividing a topic among a cluster's workers."""

import itertools
from collections import Counter

import pytest
from paho.mqtt.client import topic_matches_sub

from beatgraph.device.errors import UserError
from beatgraph.device.mqtt.source import Source
from beatgraph.device.mqtt.topics import covers, overlap
from beatgraph.device.settings import Settings


def shares(topic, n_workers, *filters):
    return Source(Settings(source=f"mqtt://broker/{topic}", share=list(filters))).shares(n_workers)


def test_filters_overlap_and_cover_as_pahos_matching_says():
    def joined(levels, most):
        return ["/".join(each) for n in range(1, most + 1) for each in itertools.product(levels, repeat=n)]

    filters, topics = ["#", *joined("ab+", 2), *(f"{each}/#" for each in joined("a+", 2))], joined("abc", 4)
    fits = {each: {topic for topic in topics if topic_matches_sub(each, topic)} for each in filters}
    for one, other in itertools.product(filters, repeat=2):
        assert overlap(one, other) == bool(fits[one] & fits[other]), (one, other)
        if (one, other) != ("+/#", "#"):  # the same topics, but nobody writes the first
            assert covers(one, other) == (fits[one] >= fits[other]), (one, other)


@pytest.mark.parametrize(("n_workers", "n_shares"), [(1, 1), (3, 3), (64, 4)])
def test_each_stream_is_in_one_share_and_the_shares_are_even(n_workers, n_shares):
    divided = shares("", n_workers)
    owners = [[share.index for share in divided if share.holds(f"bed{i}")] for i in range(1200)]
    assert {len(each) for each in owners} == {1}
    assert list(Counter(each[0] for each in owners).values()) == pytest.approx([1200 / n_shares] * n_shares, rel=0.15)


def test_every_filter_gets_a_worker_and_one_device_gets_no_more():
    assert len(shares("+/+/ecg", 1, "a/+/ecg", "b/+/ecg")) == 2
    assert Counter(share.topic for share in shares("#", 4, "a/#", "b/1")) == {"a/#": 2, "b/1": 1}


@pytest.mark.parametrize(
    ("filters", "said"),
    [(["a/+/ecg", "+/1/ecg"], "overlap"), (["a/#"], "not within"), (["a+/1/ecg"], "no MQTT topic")],
)
def test_filters_that_would_repeat_or_add_streams_are_refused(filters, said):
    with pytest.raises(UserError, match=said):
        shares("+/+/ecg", 2, *filters)


def test_a_share_without_a_cluster_is_refused(cli):
    code, _, said = cli("run", "mqtt://localhost", "--share", "beatgraph/a/ecg")
    assert code == 1 and "--cluster" in said
