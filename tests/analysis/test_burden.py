"""The counts of a Holter report: in the HRV table, the report and the page."""

import csv

import numpy as np
import pytest
import wfdb
from conftest import CASES
from hearts import beating, with_large_beats
from nights import FS, T0, imported, steady
from processes import link, until

from beatgraph.analysis import words

ADDED = "person usable lowest_rate highest_rate v_percent s_percent couplets ventricular_runs"
ADDED = [*ADDED.split(), "bigeminy_seconds", "trigeminy_seconds", "corrections"]


@pytest.fixture
def table(cli):
    def made(*arguments):
        status, text = cli("hrv", *arguments)[:2]
        assert status == 0
        return list(csv.DictReader(text.splitlines()))

    return made


@pytest.fixture
def annotated(tmp_path):
    """WFDB annotations with these symbols, one a second."""

    def made(symbols):
        wfdb.wrann("a", "atr", 100 * np.arange(1, len(symbols) + 1), list(symbols), fs=100, write_dir=str(tmp_path))
        return tmp_path / "a.atr"

    return made


@pytest.mark.parametrize(
    ("middle", "couplets", "runs", "bigeminy", "trigeminy"),
    [
        ("VNV", 0, 0, 0, 0),
        ("VNVAV", 0, 0, 4, 0),
        ("VNNVNNVNNV", 0, 0, 0, 9),
        ("VNVNVNNVNNV", 0, 0, 4, 6),
        ("VVNVVNVVV", 2, 1, 0, 0),
        ("VVVVVV", 0, 1, 0, 0),
    ],
)
def test_patterns_are_counted_as_the_manual_defines_them(table, annotated, middle, couplets, runs, bigeminy, trigeminy):
    [row] = table(annotated(symbols := f"{'N' * 20}{middle}{'N' * 20}"))
    assert [float(row[key]) for key in ADDED[6:10]] == [couplets, runs, bigeminy, trigeminy]
    shares = [100 * symbols.count(each) / len(symbols) for each in "VA"]
    assert [float(row["v_percent"]), float(row["s_percent"])] == pytest.approx(shares, abs=0.001)
    assert (float(row["lowest_rate"]), float(row["highest_rate"]), list(row)[-len(ADDED) :]) == (60, 60, ADDED)


def test_the_windows_add_up_to_the_whole_when_their_edges_cut_patterns(table, annotated):
    path = annotated("".join(np.random.default_rng(0).choice(["N", "VN" * 6, "VNN" * 5, "VV", "VVVVN"], 200)))
    [whole], windows = table(path), table(path, "--window", 37)
    for key in ("beats_v", *ADDED[6:10]):
        assert sum(float(row[key]) for row in windows) == pytest.approx(float(whole[key])) != 0


def test_timing_alone_gives_no_ventricular_figure(table, tmp_path):
    (path := tmp_path / "a.rr").write_text("\n".join(f"{1000 * rr:.0f}" for rr in steady(66, 100)))
    [row] = table(path)
    assert [row[key] for key in ("v_percent", "couplets", "bigeminy_seconds", "s_percent")] == ["", "", "", "0.0"]


def test_each_edit_is_one_correction(table, cli, tmp_path):
    np.savetxt(path := tmp_path / "a.csv", beating(steady(60, 60), FS), "%.3f")
    assert cli("detect", path, "--fs", FS, "--max-delay", "inf", "-o", tmp_path / "a.labels.csv")[0] == 0
    beats = [
        [float(x["time"]), x["kind"]] for x in csv.DictReader((tmp_path / "a.labels.csv").read_text().splitlines())
    ]
    beats[10][1] = "V"
    beats[40] = [beats[45][0] + 0.5, "N"]
    (tmp_path / "own.csv").write_text("".join(f"{time},{kind}\n" for time, kind in [("time", "kind"), *beats]))
    rows = table(path, "--fs", FS, "--beats", tmp_path / "own.csv", "--window", 30)
    assert [row["corrections"] for row in rows[:2]] == ["1", "2"]


def test_a_table_by_marker_keeps_its_marker_where_it_was(table):
    columns = list(table(CASES / "lab" / "markers.xdf", "--by-marker")[0])
    assert columns[-len(ADDED) - 2 :] == ["beatgraph", "marker", *ADDED]


def test_a_historys_table_agrees_with_its_list(table, cli, tmp_path):
    from beatgraph.history.listing import listed
    from beatgraph.history.reading import session_rows

    signal = np.round(1000 * beating([*steady(60, 60), *steady(90, 60)], FS))
    folder = imported(cli, tmp_path / "kept", np.r_[signal, np.zeros(40 * FS), signal], T0)
    [row], [own] = table(folder), map(listed, session_rows(folder))
    for key, near in (("usable", 0.03), ("lowest_rate", 0.1), ("highest_rate", 0.1), ("v_percent", 0.01)):
        assert float(row[key]) == pytest.approx(own[key], abs=near)


@pytest.mark.parametrize(
    ("n", "said"),
    [(0, "none was found"), (1, "1 among 9000 beats"), (7, "1 beat in 1300"), (2790, "1 beat in 3"), (4500, "5 beats")],
)
def test_the_words_fit_the_number(n, said):
    assert said in words.how_often(n, 9000)


def test_the_report_of_a_bigeminy_says_so_at_a_glance(cli, tmp_path, page, data):
    """Its labels have 444 ventricular beats of 1,987, none in a row."""
    assert cli("report", data / "mitdb" / "119", "-o", tmp_path / "a.html")[0] == 0
    page.set_content((tmp_path / "a.html").read_text())
    top = page.locator("section").first.inner_text()
    assert (page.inner_text("#rhythm"), page.inner_text("#couplets")) == ("many early beats", "0")
    assert int(page.inner_text("#ventricular")) == pytest.approx(444, abs=4)
    assert ("about 1 beat in 4" in top, "healthy" in top) == (True, False)
    assert min(float(page.inner_text(f"#{name}")) for name in ("bigeminy", "trigeminy")) > 10
    assert (page.locator("#burden tbody tr").count(), page.locator("#burden .bars.V").count()) == (8, 2)
    for title in ("Longest bigeminy", "Longest trigeminy"):
        assert page.locator("figure", has_text=title).locator(".mark.V").count() >= 3


def test_the_page_has_a_sessions_table_and_the_historys_trend_in_percent(cli, tmp_path, start, port, request):
    for day, every in enumerate((10, 3, 2)):
        signal = np.round(1000 * with_large_beats(every, 2, FS, 120)[0])
        imported(cli, tmp_path / "kept", signal, T0 + 86400 * day)
    start("view", tmp_path / "kept", "--web", port).says("the viewer is at")
    (page := request.getfixturevalue("page")).goto(link(port))  # only now: it runs an event loop
    page.wait_for_selector("#hours td")
    cells = dict(zip(*(page.locator(f"#hours {tag}").all_inner_texts() for tag in ("th", "td")), strict=True))
    assert (float(cells["V, %"]), cells["Bigeminy"][:5]) == (pytest.approx(50, abs=3), "1 min")
    is_drawn = "(canvas) => canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height).data.some(Boolean)"
    assert [each.evaluate(is_drawn) for each in page.locator("#burden canvas").all()] == [True, True]
    page.click("#to-history")
    until(lambda: page.is_visible("[data-figure=v_percent]"))
    assert page.evaluate("charted.map((row) => row.v_percent)") == pytest.approx([10, 33, 50], abs=3)
    assert "%)" in page.inner_text("#list")
