"""A ward's page never shows the past as the present, and never loses a bed."""

import itertools
import threading

import numpy as np
import pytest
from hearts import beating
from nights import FS, steady
from processes import get, link, until

from beatgraph.device.gateway.live import LiveView
from beatgraph.device.sink import Event
from beatgraph.web import feed

REGULAR = beating(steady(60, 600), FS)
FIBRILLATION = beating(np.random.default_rng(0).uniform(0.4, 1.0, 850), FS)


@pytest.fixture
def beds(broker):
    """Each sends for as long as it is in the dictionary, four times as fast as life."""
    signals, client, stop = {"a": REGULAR, "b": FIBRILLATION, "c": REGULAR}, broker.client(), threading.Event()

    def send():
        for n in itertools.takewhile(lambda _: not stop.wait(0.25), itertools.count(0, FS)):
            for name, signal in list(signals.items()):
                client.send(name, signal[n % (590 * FS) :][:FS], FS, n, FS)

    (sender := threading.Thread(target=send)).start()
    yield signals
    stop.set()
    sender.join()


def shows(page, *tiles):
    def shown():
        each = "(tile) => `${tile.title} ${tile.querySelector('.state').textContent}`"
        return page.locator(".tile:not([hidden])").evaluate_all(f"(all) => all.map({each})")

    until(lambda: shown() == list(tiles), shown)


@pytest.mark.slow
def test_states_come_back_after_a_restart_and_a_bed_that_has_gone_stays_until_it_is_dismissed(
    broker, beds, start, port, page
):
    command = "run", broker.url, "--name", "pi", "--web", port, "--idle-seconds", 3
    gateway = start(*command).says("the monitor is at")
    page.goto(link(port))
    shows(page, "b irregular", "a good", "c good")
    assert page.inner_text("#counts") == "0 in trouble 1 irregular"
    inks = page.locator(".tile .state").evaluate_all("(all) => all.map((each) => getComputedStyle(each).color)")
    assert inks[0] != inks[1]
    page.check("#only-trouble")
    shows(page, "b irregular")
    page.uncheck("#only-trouble")

    del beds["c"]
    page.get_by_text("Live · 2 streams").wait_for()
    shows(page, "c no signal", "b irregular", "a good")
    page.set_viewport_size({"width": 390, "height": 500})
    page.mouse.wheel(0, 2000)
    gateway.interrupt()
    shows(page, "a unknown", "b unknown", "c unknown")
    assert not {"good", "up"} & set(page.inner_text("#live").split())
    assert not any(map(str.isdecimal, page.locator("#rate, .rate b").all_inner_texts()))
    assert 0 <= page.locator("#link").bounding_box()["y"] < 200

    start(*command)
    shows(page, "c no signal", "b irregular", "a good")
    assert page.locator(".tile .rate b").nth(2).inner_text() in ("59", "60", "61")
    metrics = get(port, "/metrics")[1]
    assert all(f'beatgraph_streams{{state="{x}"}} {n}.0'.encode() in metrics for x, n in (("good", 2), ("silent", 1)))
    assert min(each.bounding_box()["height"] for each in page.locator("button:visible").all()) >= 44
    page.locator(".dismiss:visible").click()
    shows(page, "b irregular", "a good")
    beds["c"] = REGULAR
    shows(page, "b irregular", "a good", "c good")


@pytest.mark.slow
def test_a_paused_strip_stands_alone_in_one_of_many_tabs_and_outlives_its_stream(broker, beds, start, port, page):
    token = {"BEATGRAPH_WEB_TOKEN": "a+token+with+pluses"}
    gateway = start("run", broker.url, "--web", port, "--idle-seconds", 3, env=token).says("the monitor is at")
    address = f"http://127.0.0.1:{port}/?token=a+token+with+pluses"
    others = [page.context.new_page() for _ in range(6)]
    for each in (*others, page):
        each.goto(f"{address}#stream=a")
    until(lambda: page.inner_text("#name") == "a")
    page.goto(f"{address}#stream=b")
    until(lambda: page.inner_text("#name") == "b" and page.inner_text("#rhythm") == "irregular")
    page.click("#pause")
    until(lambda: page.inner_text("#state").startswith("paused at"))
    for each in others:
        each.close()
    assert not page.is_visible("#rate")
    del beds["b"]
    page.get_by_text("Live · 2 streams").wait_for()
    with page.expect_download() as download:
        page.click("#save-beats")
    assert (page.is_visible("#trace"), download.value.path().read_text().count("\n") > 10) == (True, True)
    gateway.interrupt()
    start("run", broker.url, "--web", port, env={"BEATGRAPH_WEB_TOKEN": "another-long-token"})
    page.get_by_text("The token is refused").wait_for()


def view_of(samples, fs, unit="", beats=()):
    live, head = LiveView(), {"stream": "a", "session": "s", "fs": fs, "unit": unit, "gaps": 0, "after": ""}
    live.see(Event(head | {"type": "trace", "index": 0, "time": 0.0, "samples": samples}))
    for sample in beats:
        told = {"rr": 1.0, "heart_rate": 60, "delay": 0.1, "rhythm": None, "quality": "good"}
        live.see(Event(head | told | {"type": "beat", "sample": sample, "time": sample / fs}))
    return live.streams["a"]


def test_faint_noise_does_not_fill_a_tile():
    noise = 5 * np.random.default_rng(0).standard_normal(4 * FS)
    after_beats = view_of(np.r_[1000 * REGULAR[: 4 * FS], noise], FS, beats=[65])
    heights = [
        np.ptp(feed.small_trace(each)["trace"]) for each in (after_beats, view_of(noise, FS, "µV"), view_of(noise, FS))
    ]
    assert np.less(heights, [0.05, 0.05, 0.25]).all()
    assert np.ptp(feed.small_trace(view_of(REGULAR[: 4 * FS], FS, beats=[65]))["trace"]) > 0.9


def test_two_minutes_are_kept_at_1000_hz():
    assert len(feed.past(view_of(np.zeros(130_000), 1000))["samples"]) == 120_000 * 4 * 4 // 3
