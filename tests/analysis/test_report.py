"""The report, in a real browser and in print."""

import re

import numpy as np
import pytest
from hearts import beating
from nights import FS, T0, imported, steady

import beatgraph


@pytest.fixture
def report(cli, tmp_path):
    def made(*source):
        assert cli("report", *source, "-o", tmp_path / "a.html")[0] == 0
        return (tmp_path / "a.html").read_text()

    return made


def figures_in(text):
    return dict(re.findall(r'<b id="([\w-]+)">([^<]*)', text))


def test_a_report_shows_what_neurokit2_would_work_out(cli, tmp_path, page, data):
    import neurokit2

    for command, ending in (("report", "html"), ("detect", "labels.csv")):
        assert cli(command, data / "mitdb" / "119", "--max-delay", 0.25, "-o", tmp_path / f"a.{ending}")[0] == 0
    page.set_content((tmp_path / "a.html").read_text())
    beats = np.genfromtxt(tmp_path / "a.labels.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    normal = beats[np.isfinite(beats["nn"])]
    theirs = neurokit2.hrv_time({"RRI": 1000 * normal["nn"], "RRI_Time": normal["time"]}).iloc[0]
    for key, name in (("rmssd", "RMSSD"), ("sdnn", "SDNN"), ("mean-nn", "MeanNN")):
        assert float(page.inner_text(f"#{key}")) == pytest.approx(theirs[f"HRV_{name}"], abs=0.06)
    assert page.locator("tr", has_text="V ventricular").locator("td").first.inner_text() == str(
        sum((beats["kind"] == "V") & (beats["quality"] == "good"))
    )
    assert page.locator(".strip .mark.V").count()
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_what_is_withheld_has_its_cause_and_no_empty_chart(report, data):
    text = report(data / "mitdb" / "208")
    assert "a third of the beats are ventricular, which leaves too few normal intervals in a row" in text
    assert re.findall(r'class="plot (trend|spectrum)"', text) == ["trend"] * 2


def test_a_headline_says_no_more_than_its_parts(report, data):
    beats, shown = beatgraph.analyze(data / "mitdb" / "201"), figures_in(report(data / "mitdb" / "201"))
    assert "irregular" in shown["rhythm"]
    assert (shown["rmssd"], np.isnan([each["rmssd"] for each in beats.hrv_windows(300)]).all()) == ("-", True)


def test_the_highest_rate_is_the_highest_even_beside_another_strip(report, data):
    highest, text = np.nanmax(beatgraph.analyze(data / "mitdb" / "234").heart_rate), report(data / "mitdb" / "234")
    assert (figures_in(text)["highest-rate"], f"Highest rate: {highest:.0f} bpm" in text) == (f"{highest:.0f}", True)


def test_a_pause_is_an_interval_and_not_unusable_and_times_of_day_name_their_day(report, cli, tmp_path, request):
    signal = np.round(1000 * beating([*steady(66, 1000), 6.0, *steady(66, 60)], FS))
    text = report(imported(cli, tmp_path / "kept", signal, T0))
    (page := request.getfixturevalue("page")).set_content(text)  # only now, since it runs an event loop
    assert list(figures_in(text))[:5] == ["lowest-rate", "rate", "highest-rate", "rmssd", "usable"]
    assert ("Longest interval: 6.00 s" in text, "Longest unusable" in text) == (True, False)
    tachogram = page.locator("figure", has_text="Tachogram")
    assert max(map(float, tachogram.locator(".y").all_inner_texts())) >= 6000
    assert all(re.fullmatch(r"(Sat|Sun) \d\d:\d\d", each) for each in tachogram.locator(".x").all_inner_texts())
    assert re.search(r"2025 \d\d:\d\d:20 to \d\d:\d\d:\d\d", page.inner_text("h1"))


def test_in_print_nothing_overlaps_or_runs_together_and_titles_keep_to_their_charts(report, data, page):
    page.set_content(report(data / "mitdb" / "208"))
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 720, "height": 1000})
    clearances = """() => {
        const box = (node) => { const r = document.createRange(); r.selectNodeContents(node); return r.getBoundingClientRect(); };
        const cells = [...document.querySelectorAll("tbody td + td")].map((c) => box(c).left - box(c.previousSibling).right);
        const marks = [...document.querySelectorAll(".mark")].map((m) => box(m).top - box(m.closest("figure").firstChild).bottom);
        const kept = [...document.querySelectorAll(".plot")].map((plot) => getComputedStyle(plot.parentNode).breakInside);
        return [Math.min(...cells), Math.min(...marks), [...new Set(kept)]];
    }"""  # noqa: E501
    between_cells, under_titles, breaks = page.evaluate(clearances)
    assert (between_cells > 8, under_titles > 0, breaks) == (True, True, ["avoid"])
