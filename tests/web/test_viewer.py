"""The history and a recording on the page, in a real browser."""

import csv
import itertools
import json
import re
from datetime import datetime

import numpy as np
import psutil
import pytest
from nights import FS, T0, imported, night
from processes import get, link, until

import beatgraph
from beatgraph.device.files.sessions import Session
from beatgraph.device.settings import Settings
from beatgraph.web.viewer import HistoryViewer, _clock

SIGNAL, TOKEN, TRICKY = night()[0], "a-token-of-some-length", "<img src=x onerror=alert(1)>"


@pytest.fixture
def folder(cli, tmp_path):
    """Six earlier sessions of the same stream, one of another, and the night."""
    for day in range(1, 7):
        imported(cli, tmp_path / "kept", SIGNAL[: 120 * FS] + day, T0 - 86400 * day)
    imported(cli, tmp_path / "kept", SIGNAL[: 40 * FS], T0 - 9000, TRICKY)
    return imported(cli, tmp_path / "kept", SIGNAL)


def figures_on(page, part="figures"):
    shown = page.locator(f"#{part} b").evaluate_all("(all) => all.map((b) => [b.dataset.figure, b.textContent])")
    return {key.replace("_", "-"): text.replace("–", "-") for key, text in shown}


def ecg_in_view(page):
    """Its first sample's time, and the samples, once the view has come to rest."""
    page.wait_for_selector("#timeline")
    until(lambda: page.evaluate("!aim && loaded?.hasEcg && loaded.from <= view[0] && loaded.to >= view[1]"))
    return page.evaluate("[loaded.ecg[0][0], [...loaded.ecg[0][2]]]")


def downloaded(page, name):
    with page.expect_download() as download:
        page.get_by_role("button", name=name).click()
    download.value.save_as(path := download.value.path().with_name(download.value.suggested_filename))
    return path


def test_the_morning_after(folder, broker, start, port, page):
    gateway = start("run", broker.url, "--history", folder, "--web", port, env={"BEATGRAPH_WEB_TOKEN": TOKEN})
    gateway.says("the monitor is at")
    session, address = beatgraph.sessions(folder)[-1], f"http://127.0.0.1:{port}/?token={TOKEN}"
    for route in ("sessions", "session", "details", "part", "download"):
        asked = f"/page/{route}?session={session.id}&from=0&to=9&as=csv&token="
        assert [get(port, asked + token)[0] for token in ("", TOKEN)] == [401, 200]
    assert get(port, f"/page/session?session=../..&token={TOKEN}")[0] == 404

    page.goto(address)
    until(lambda: page.locator("#episodes a").all_inner_texts() == ["Pause", "Fast rate", "Slow rate"])
    assert "usually" in page.inner_text("#figures")
    page.locator("#further").scroll_into_view_if_needed()
    until(lambda: figures_on(page, "details"))
    in_report = dict(re.findall(r'<b id="([\w-]+)">([^<]*)', downloaded(page, "report").read_text()))
    assert figures_on(page) | figures_on(page, "details") == in_report
    assert next(csv.DictReader(downloaded(page, "table").read_text().splitlines()))["session"] == session.id
    assert np.array_equal(beatgraph.read(downloaded(page, "EDF")).signal[: len(SIGNAL)], SIGNAL)
    [row] = [each for each in json.loads(get(port, f"/page/sessions?token={TOKEN}")[1]) if each["id"] == session.id]
    assert [f"{row[key]:.0f}" for key in ("lowest_rate", "highest_rate")] == [
        in_report["lowest-rate"],
        in_report["highest-rate"],
    ]

    page.click("#episodes a")
    (_, pause_start, pause_stop), (time, samples) = night()[1][0], ecg_in_view(page)
    assert page.evaluate("view[0]") < pause_start < pause_stop < page.evaluate("view[1]")
    assert samples == SIGNAL[round(time * FS) :][: len(samples)].tolist()
    page.locator("#timeline").hover()
    page.mouse.wheel(0, -2000)
    until(lambda: page.evaluate("view[1] - view[0]") == pytest.approx(0.8))
    until(lambda: f"from={page.evaluate('view[0].toFixed(2)')}" in page.url)
    shown = page.inner_text("#shown")
    page.reload()
    until(lambda: page.inner_text("#shown") == shown)
    page.set_viewport_size({"width": 390, "height": 700})
    until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 390)

    page.click("#to-history")
    until(lambda: page.locator("#list tbody tr").count() == 8)
    assert (TRICKY in page.inner_text("#list"), page.locator("main img").count()) == (True, 0)
    page.select_option("#whose", "night")
    until(lambda: page.locator("#list tbody tr").count() == 7 and page.is_visible("#months canvas"))
    assert page.evaluate("document.documentElement.scrollWidth") <= 390

    page.goto(address)
    page.wait_for_selector("#session")
    client, numbers = broker.client(), itertools.count(0, FS)
    until(lambda: client.send("strap", SIGNAL[:FS], FS, next(numbers)) or page.is_visible("#live"))
    [reader] = psutil.Process(gateway.popen.pid).children()
    assert reader.nice() == 19
    gateway.kill()
    until(lambda: not reader.is_running() or reader.status() == "zombie")


def test_a_recording_opens_in_the_same_viewer(data, start, port, page):
    viewer = start("view", data / "mitdb" / "119", "--web", port).says("the viewer is at")
    page.goto(f"{link(port)}#session=1&from=60&to=68")
    ecg_in_view(page)
    beats = beatgraph.analyze(data / "mitdb" / "119")
    assert page.evaluate("loaded.kind") == "".join(beats.kind[(beats.time > 20) & (beats.time < 108)])
    assert (page.inner_text("#shown"), page.evaluate("session.millivolt")) == ("1 min 00 s to 1 min 08 s, 8.0 s", 1)
    assert figures_on(page)["ventricular"] == str(((beats.kind == "V") & beats.usable).sum())
    viewer.interrupt()


def test_a_session_whose_ecg_and_beats_are_gone_says_so_and_keeps_its_figures(cli, tmp_path):
    [session] = beatgraph.sessions(folder := imported(cli, tmp_path / "kept", SIGNAL))
    next(folder.glob("sessions/*/*.part")).unlink()
    shown = (viewer := HistoryViewer(folder, Settings())).session(session.id)
    figures = {each["key"]: each["text"] for each in shown["figures"]}
    assert (float(figures["usable"]) > 95, "dropped" in shown["reasons"][0], len(shown["episodes"])) == (True, True, 3)
    assert (shown["unusable"], len(shown["rate"]["value"]), viewer.part(session.id, 0, 9)["ecg"]) == ([], 5, [])


def test_the_pages_clock_follows_the_end_of_summer_time(berlin):
    steps = _clock(Session(0.0, 8 * 3600, datetime(2026, 10, 24, 23, 10).astimezone()))
    assert [(at, (at + ahead) % 86400) for at, ahead in steps] == pytest.approx(
        np.array([(0, 83400), (13800, 7200)]), abs=0.01
    )
