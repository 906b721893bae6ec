"""The live monitor, in a real browser and over plain HTTP."""

import json
import threading

import numpy as np
import pytest
from processes import get, link, own_token, until
from prometheus_client.parser import text_string_to_metric_families
from signals import ecg

TOKEN = "a-token-of-some-length"
TRICKY = "<img src=x onerror=alert(1)>"


@pytest.fixture
def ward(broker):
    """Fifty devices that send for as long as they are in the dictionary."""
    client, stop = broker.client(), threading.Event()
    signals = {
        name: ecg(130, 200, 60 + i, seed=i)[0] for i, name in enumerate([TRICKY, *(f"bed{i}" for i in range(49))])
    }

    def send():
        for n in range(0, 200 * 130, 65):
            for name, signal in list(signals.items()):
                client.paho.publish(
                    f"beatgraph/{name}/ecg", json.dumps({"fs": 130, "n": n, "samples": signal[n : n + 65].tolist()})
                )
            if stop.wait(0.5):
                return

    (sender := threading.Thread(target=send)).start()
    yield signals
    stop.set()
    sender.join()


@pytest.mark.slow
def test_the_page_shows_fifty_streams_goes_stale_and_comes_back(broker, ward, start, port, page):
    command = "run", broker.url, "--web", port, "--waves"
    gateway = start(*command).says("the monitor is at")
    page.goto(link(port))
    page.get_by_text("Live · 50 streams").wait_for()
    until(lambda: page.locator(".tile .name").all_text_contents()[:13] == [TRICKY, *(f"bed{i}" for i in range(12))])
    assert page.locator("main img").count() == 0

    inked = "canvas => canvas.getContext('2d').getImageData(0, 0, 320, 64).data.some((value) => value)"
    page.locator(".tile").first.scroll_into_view_if_needed()
    until(lambda: page.locator(".tile canvas").first.evaluate(inked), "a trace on a tile")
    page.fill("#filter", "BED3")
    assert page.locator(".tile:visible").count() == 11

    page.get_by_title("bed39", exact=True).click()
    until(lambda: page.inner_text("#name") == "bed39" and page.inner_text("#rmssd").isdecimal())
    assert int(page.inner_text("#rate")) == pytest.approx(100, abs=5)
    until(lambda: page.inner_text("#rhythm") == "regular")
    page.locator("#key").wait_for()
    shaded = """() => {
        const { ctx, bbox } = trace, row = ctx.getImageData(bbox.left, bbox.top + 1, bbox.width, 1).data;
        return row.filter((value, i) => i % 4 == 3 && value > 0).length / bbox.width;
    }"""
    until(lambda: page.evaluate(shaded) > 0.3, "the waves to be drawn")
    picture = page.locator("#trace").screenshot()
    until(lambda: page.locator("#trace").screenshot() != picture, "the trace to scroll")

    until(lambda: "N" in page.evaluate("drawn.kinds") and page.evaluate("trend.data[1].filter(Boolean).length"))
    until(lambda: page.evaluate("detail.beats.length") > 18)
    page.click("#pause")
    page.locator("#back").fill("-2")
    assert page.evaluate("trace.scales.x.max") == -2
    with page.expect_download() as download:
        page.click("#save-ecg")
    saved = np.genfromtxt(download.value.path(), delimiter=",", skip_header=1)
    assert saved[:, 1] == pytest.approx(ward["bed39"][: page.evaluate("paused.end")][-len(saved) :], abs=1e-5)
    page.click("#pause")

    del ward["bed39"]
    until(lambda: page.text_content("#state") == "no signal")
    assert not page.inner_text("#rate").isdecimal()
    page.fill("#filter", "")
    until(lambda: page.locator(".tile.trouble:first-child .name").all_text_contents() == ["bed39"])
    page.check("#only-trouble")
    until(lambda: page.inner_text("#trouble") == "1 in trouble" and page.locator(".tile:visible").count() == 1)

    page.set_viewport_size({"width": 360, "height": 700})
    until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360, "the page to fit a phone")
    assert page.locator("#tiles").bounding_box()["y"] < page.locator("#detail").bounding_box()["y"]

    gateway.interrupt()
    page.get_by_text("No contact").wait_for()
    start(*command)
    page.get_by_text("Live · 49 streams").wait_for()


def test_the_page_tells_of_a_broker_that_is_down_and_of_drops(broker, start, port, page):
    start("run", broker.url, "--to", broker.url, "--web", port).says("listening").says("connected")
    broker.client().publish("beatgraph/a/ecg", b"{")
    page.goto(link(port))
    page.get_by_text("1 rejected · the last: beatgraph/a/ecg: ").wait_for()
    page.get_by_text("Live · 0 streams").wait_for()
    broker.stop()
    page.get_by_text("Source down · 0 streams").wait_for()
    page.get_by_text(f"To {broker.url}: down · [Errno 111] Connection refused").wait_for()
    until(lambda: ["refused" in said for said in json.loads(get(port, "/healthz")[1])["problems"]] == [True, True])


def test_health_and_metrics_follow_the_gateway(broker, start, port):
    start("run", broker.url, "--web", port).says("listening")
    client = broker.client()
    client.send("a", ecg(seconds=10)[0])
    client.publish("beatgraph/a/ecg", b"{")

    def metrics():
        families = text_string_to_metric_families(get(port, "/metrics")[1].decode())
        return {sample.name: sample.value for family in families for sample in family.samples}

    until(lambda: metrics()["beatgraph_rejected_total"] == 1 and metrics()["beatgraph_beats_total"] >= 12)
    assert (metrics()["beatgraph_packets_total"], metrics()["beatgraph_beats_total"]) == (40, 12)
    assert get(port, "/healthz")[0] == 200
    broker.stop()
    until(lambda: get(port, "/healthz")[0] == 503)


def test_other_sites_cannot_read_the_feed(start, port):
    start("demo", "--web", port).says("the monitor is at")
    status, first_line, headers = get(port, "/feed")
    assert (status, first_line[:6]) == (200, b"data: ")
    assert "Access-Control-Allow-Origin" not in headers
    assert get(port, "/feed", Origin="http://elsewhere.invalid")[0] == 403
    assert get(port, "/feed", Host=f"rebound.invalid:{port}")[0] == 403


def test_with_a_token_nothing_about_a_stream_is_shown_without_it(start, port):
    demo = start("demo", "--web", port, env={"BEATGRAPH_WEB_TOKEN": TOKEN}).says("the monitor is at")
    for path in ("/", "/feed", "/metrics", "/page/frame", "/page/parts"):
        assert [get(port, f"{path}?token={offered}")[0] for offered in ("", "wrong", TOKEN)] == [401, 401, 200]
    assert get(port, "/metrics", Authorization=f"Bearer {TOKEN}")[0] == 200
    assert TOKEN not in get(port, f"/?token={TOKEN}")[1].decode() + demo.interrupt().err


def test_without_a_given_token_one_is_made_kept_private_and_printed_in_the_link(start, port, own_state):
    first = start("demo", "--web", port).says("the monitor is at")
    assert link(port) in first.err and len(own_token()) >= 32
    for path in ("/", "/feed", "/metrics", "/page/frame", "/page/parts", "/page.js", "/no-such-route"):
        assert get(port, path, Authorization="")[0] == 401
    assert get(port, "/healthz", Authorization="")[0] == 200
    assert (own_state / "web-token.json").stat().st_mode & 0o077 == 0
    first.interrupt()
    assert link(port) in first.err and link(port) in start("demo", "--web", port).says("the monitor is at").err


def test_a_browser_is_asked_for_the_token_and_then_stays_signed_in(start, port, page):
    start("demo", "--web", port).says("the monitor is at")
    page.goto(f"http://127.0.0.1:{port}/#live")
    for token, answer in (("a wrong one", "That is not the token"), (own_token(), "Live · 1 stream")):
        page.get_by_label("Token").fill(token)
        page.keyboard.press("Enter")
        page.get_by_text(answer).wait_for()
    assert page.url == f"http://127.0.0.1:{port}/#live"
    page.reload()
    page.get_by_text("Live · 1 stream").wait_for()
