"""Lists of intervals and logs as apps, spreadsheets and pandas save them: right, or refused with the true cause."""

import csv
import gzip
import struct
import time
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from conftest import CASES
from hearts import beating
from hypothesis import given, settings
from hypothesis import strategies as st

import beatgraph
from beatgraph.analysis.arrays import open_in_memory
from beatgraph.device.settings import Settings

#: Seconds, bpm, RMSSD in ms and coverage.
RIGHT = {
    "loose-strap.rr": (510, 70.6, 22.8, 0.87),
    "duration-offline.csv": (425, 70.6, 23.0, 0.98),
    "strap-off.rr": (478, 70.6, 22.9, 0.62),
    "missed-in-a-row.rr": (274, 78.9, 12.6, 0.98),
    "close-dropouts.txt": (595, 70.5, 22.7, 0.74),
    "sparse-IBI.csv": (2372, 74.9, np.nan, 0.106),  # it ends at its last beat
    "one-beat-holes.csv": (425, 70.5, 41.2, 0.90),
    "arrival-and-interval.csv": (576, 62.5, 25.3, 1),
    "unit-256ths.csv": (255, 70.6, 22.7, 1),
    "several-in-a-cell.csv": (350, 85.7, 19.6, 1),
    "padded-65535.csv": (225, 133.3, 3.4, 1),
    "written-twice.csv": (340, 70.6, 23.1, 1),
    "rows-with-no-beat.csv": (520, 46.1, 51.5, 1),
    "blocked-pulses.txt": (340, 70.5, 22.9, 0.85),
    "fall-back.txt": (765, 70.5, 22.8, 0.83),
    "sections.hrm": (340, 70.6, 23.0, 1),
    "intervals.fit": (340, 70.6, 23.3, 1),
    "event-value.csv": (340, 70.6, 22.8, 1),
    "worded-heading.csv": (340, 70.6, 22.7, 1),
    "in-one-row.txt": (255, 70.5, 23.3, 1),
    "named-rr.csv": (255, 70.6, 22.7, 1),
    "two-columns.txt": (255, 70.6, 23.0, 1),
}
MS = (850 + 20 * np.sin(np.arange(300) * 1.2) + 30 * np.sin(np.arange(300) / 5)).round().astype(int)
ENDS = np.cumsum(MS) / 1000
RMSSD = np.sqrt(np.mean(np.diff(MS) ** 2))
UNIX = 1_780_000_000


def rows_of(cli, *arguments):
    code, out, err = cli("hrv", *arguments)
    assert code == 0, err
    return list(csv.DictReader(out.splitlines()))


@pytest.fixture
def write(tmp_path):
    def call(*lines, name="a.csv"):
        (tmp_path / name).write_text("\n".join(map(str, lines)) + "\n")
        return tmp_path / name

    return call


@pytest.fixture
def zone(monkeypatch):
    def enter(name):
        monkeypatch.setenv("TZ", name)
        time.tzset()

    yield enter
    monkeypatch.undo()
    time.tzset()


@pytest.mark.parametrize("name", RIGHT)
def test_each_apps_form_gives_the_true_figures_and_can_be_inspected(cli, name):
    path, is_bare = CASES / "intervals" / name, name == "in-one-row.txt"
    beats = beatgraph.analyze(path, intervals=is_bare)
    figures, [session] = beats.hrv(), beats.sessions
    found = session.stop - session.start, 60 / np.nanmean(beats.nn), figures["rmssd"], figures["coverage"]
    assert found == pytest.approx(RIGHT[name], rel=0.015, nan_ok=True)
    assert {each["kind"] for each in beats.episodes()} <= {"unusable"}
    assert is_bare or f"{len(beats)}, timed by" in cli("inspect", path)[1]


def packets(spell):
    seconds = np.ceil(ENDS).astype(int)
    return [f"{UNIX + each},{spell(list(map(str, MS[seconds == each])))}" for each in np.unique(seconds)]


FORMS = {
    "a list in a cell": ["time,rr", *packets(lambda own: f'"[{", ".join(own)}]"')],
    "commas in a cell": ["time,rr", *packets(lambda own: f'"{",".join(own)}"')],
    "a cell for each": ["time,rr", *packets(",".join)],
    "a column for each": ["time,rr1,rr2", *packets(lambda own: ",".join([*own, ""][:2]))],
    "stated 1024ths": ["RR (1/1024 s)", *(MS * 1.024)],
    "unstated 1024ths": ["time,rr", *(f"{t:.3f},{1.024 * x:.2f}" for t, x in zip(ENDS, MS, strict=True))],
    "times of starts": ["time,rr", *(f"{t - x / 1000:.3f},{x}" for t, x in zip(ENDS, MS, strict=True))],
    "decimal commas": ["t;RR", *(f"{t:.3f};{x:.3f}".replace(".", ",") for t, x in zip(ENDS, MS, strict=True))],
    "joined to itself": ["time,rr", *(f"{t:.3f},{x}" for t, x in zip(ENDS, MS, strict=True))] * 2,
    "a distance": ["rr,distance", *(f"{x},{3.1 * t:.1f}" for t, x in zip(ENDS, MS, strict=True))],
    "no sensor of contact": ["rr,contact", *(f"{x},0" for x in MS)],
    "a line of spaces": ["rr", *MS[:100], "  ", *MS[100:]],
    "one subject": ["subject,rr", *(f"7,{x}" for x in MS)],
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_give_each_interval_once(write, form):
    assert 1000 * beatgraph.analyze(write(*FORMS[form])).rr[1:] == pytest.approx(MS, abs=0.01)


def test_a_list_reads_the_same_from_every_kind_of_table(tmp_path):
    frame = pd.DataFrame({"when": pd.to_datetime(UNIX + ENDS, unit="s").round("ms"), "RR": MS}).drop(range(100, 130))
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_excel(tmp_path / "a.xlsx", startrow=2)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(frame.to_csv().encode("utf-16")))
    expected = open_in_memory(frame, Settings())
    assert (np.isnan(expected.rr).sum(), expected.time[-1]) == (2, pytest.approx(ENDS[-1]))
    for path in tmp_path.iterdir():
        beats = beatgraph.analyze(path)
        assert (beats.time, beats.sessions[0].date) == (pytest.approx(expected.time), expected.zero), path.name


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["rr", *(60_000 // MS)], "heart rates in bpm"),
        (["rr", *(MS * 0.256).round()], "1/256 s"),
        (["RR (s)", *MS], "look like milliseconds"),
        (["rr", *ENDS], "times of beats"),
        (["rr", *MS[:150], "8x0", *MS[150:]], "line 152"),
        (["[Params]", "Interval=5", "[HRData]", *[70] * 99], "heart rates, and no intervals"),
    ],
)
def test_a_list_that_no_heart_gave_is_refused_with_its_likely_cause(write, lines, cause):
    with pytest.raises(ValueError, match=cause):
        beatgraph.analyze(write(*lines))


def test_intervals_that_outrun_their_stamps_give_no_figures(write):
    beats = beatgraph.analyze(write("time (s),rr", *(f"{0.7 * t:.2f},{x}" for t, x in zip(ENDS, MS, strict=True))))
    assert (np.isnan(beats.hrv()["rmssd"]), "repeats" in beats.hrv()["reason"]) == (True, True)


@pytest.mark.parametrize(("names", "flag"), [(("ann", "bob"), "bob"), ((1, 3), "3"), ((1, 2), "subject=2")])
def test_a_table_of_several_subjects_is_refused_until_one_is_chosen(cli, write, names, flag):
    ecg = beating(MS[:30] / 1000, 250).round(3)
    path = write("subject,rr", *(f"{names[0]},{x + 200}" for x in MS), *(f"{names[1]},{x}" for x in MS))
    assert "never pooled" in cli("hrv", path)[2]
    assert float(rows_of(cli, path, "--channel", flag)[0]["mean_nn"]) == pytest.approx(MS.mean(), abs=0.01)
    path = write("subject,time,ecg", *(f"{name},{i / 250},{x}" for name in names for i, x in enumerate(ecg)))
    assert "never pooled" in cli("hrv", path)[2]
    assert len(beatgraph.analyze(path, channel=flag)) == len(beatgraph.analyze(pd.read_csv(path), channel=flag)) == 31


def log_of(stream, session, start, ms):
    ends = np.cumsum(ms)
    columns = {"sample": ends // 4, "time": start + ends / 1000, "rr": ms / 1000, "confidence": 1.0}
    return pd.DataFrame(columns | {"quality": "good", "stream": stream, "version": 1, "session": session})


def test_a_log_is_known_by_its_columns_however_it_was_saved(cli, tmp_path):
    both = pd.concat([log_of("ann", "sa", UNIX, MS), log_of("bob", "sb", UNIX, MS - 200)]).sort_values("time")
    both.to_csv(tmp_path / "a.csv")
    both.iloc[:, ::-1].to_csv(tmp_path / "b.csv", sep=";", decimal=",", encoding="utf-8-sig", index=False)
    both.to_excel(tmp_path / "c.xlsx")
    both.to_parquet(tmp_path / "d.parquet")
    for path in tmp_path.iterdir():
        assert "--channel: 0 (bob), 1 (ann)" in cli("hrv", path)[2], path.name
        [row] = rows_of(cli, path, "--channel", "ann")
        assert float(row["rmssd"]) == pytest.approx(RMSSD, abs=0.1), path.name


def test_a_step_back_of_the_clock_in_a_log_misdates_no_later_night(tmp_path):
    first = log_of("ann", "sa", UNIX, MS)
    first.loc[150:, "time"] -= 3600
    pd.concat([first, log_of("ann", "sb", UNIX + 86_400, MS)]).to_csv(tmp_path / "a.csv", index=False)
    sessions = beatgraph.analyze(tmp_path / "a.csv").sessions
    assert [each.date.timestamp() - UNIX for each in sessions] == pytest.approx([0.85, 86_400.85], abs=0.01)
    assert [each.stop - each.start for each in sessions] == pytest.approx([ENDS[-1] - 0.85] * 2, abs=0.01)


@pytest.mark.parametrize("machine", ["Europe/Berlin", "UTC"])
@pytest.mark.parametrize(
    ("change", "step_s"),
    [(datetime(2026, 10, 25, 3), -3600), (datetime(2026, 3, 29, 2), 3600), (datetime(2026, 3, 29, 2), 0)],
)
def test_local_stamps_keep_their_length_over_a_change_of_summer_time(write, zone, machine, change, step_s):
    def stamp(seconds):
        return f"{change + timedelta(seconds=seconds - 5 + step_s * (seconds >= 5)):%d.%m.%Y %H:%M:%S.%f}"

    zone(machine)
    beats = beatgraph.analyze(write("time;rr", *(f"{stamp(t)};{x}" for t, x in zip(ENDS, MS, strict=True))))
    assert (beats.time[1:], beats.sessions[0].date) == (pytest.approx(ENDS), change - timedelta(seconds=5))
    ecg = beating(MS[:12] / 1000, 250).round(3)
    recording = beatgraph.read(write("time;ecg", *(f"{stamp(i / 250)};{x}" for i, x in enumerate(ecg))))
    assert (recording.signal.tolist(), recording.start) == (ecg.tolist(), change - timedelta(seconds=5))


def test_a_dropout_over_a_change_of_summer_time_has_its_true_length(write, zone):
    zone("Europe/Berlin")
    start = datetime(2026, 10, 25, 2, 45).timestamp()
    ends = ENDS + 1200 * (np.arange(300) >= 150)
    lines = (f"{datetime.fromtimestamp(start + t)},{x}" for t, x in zip(ends, MS, strict=True))
    [session] = beatgraph.analyze(write("time,rr", *lines)).sessions
    assert (session.stop, f"{session.date_at(session.stop):%H:%M}") == (pytest.approx(ends[-1], abs=0.01), "02:09")


@pytest.mark.parametrize(
    ("form", "start", "is_known"),
    [
        ("%d.%m.%Y %H:%M:%S.%f", datetime(2026, 5, 4, 22), True),
        ("%m/%d/%Y %I:%M:%S %p", datetime(2026, 5, 14, 22), True),
        ("%d/%m/%y %H:%M:%S", datetime(2026, 5, 14, 22), True),
        ("%d %b %Y %H:%M:%S", datetime(2026, 5, 4, 22), True),
        ("%d/%m/%Y %H:%M:%S", datetime(2026, 5, 4, 23, 58), True),
        ("%m/%d/%Y %H:%M:%S", datetime(2026, 5, 4, 23, 58), True),
        ("%Y-%m-%d;%H:%M:%S", datetime(2026, 5, 4, 23, 58), True),
        ("%d/%m/%Y %H:%M:%S", datetime(2026, 5, 4, 22), False),
    ],
)
def test_a_date_in_any_spelling_is_kept_unless_it_could_be_two(cli, write, form, start, is_known):
    lines = (f"{start + timedelta(seconds=t):{form}};{x}" for t, x in zip(ENDS, MS, strict=True))
    path = write("date;" * (";" in form) + "time;rr", *lines)
    [session] = beatgraph.analyze(path).sessions
    assert session.stop == pytest.approx(ENDS[-1], abs=1)
    assert abs(session.date - start) < timedelta(seconds=1.1) if is_known else session.date is None
    assert ("the day or the month first" in cli("hrv", path)[2]) != is_known


def test_a_list_of_normal_intervals_keeps_its_holes_or_gives_no_rmssd(cli, data, tmp_path):
    record, path = data / "mitdb" / "233", tmp_path / "a.nn"
    assert cli("detect", record, "-o", path)[0] == 0
    ours = beatgraph.analyze(record, max_delay=0.25)
    assert beatgraph.analyze(path).hrv()["rmssd"] == pytest.approx(ours.hrv()["rmssd"], rel=1e-3)
    for others in (np.loadtxt(path), pd.read_csv(path, header=None)[0].to_numpy()):
        assert others == pytest.approx(1000 * ours.nn[np.isfinite(ours.nn)], abs=0.01)
    np.savetxt(path, np.loadtxt(path), "%.2f")
    figures = beatgraph.analyze(path).hrv()
    assert (np.isnan(figures["rmssd"]), "holes" in figures["reason"]) == (True, True)
    assert figures["sdnn"] == pytest.approx(ours.hrv()["sdnn"], rel=1e-3)


def test_a_list_is_dated_by_its_first_interval_and_not_by_empty_rows_before_it(write):
    start = datetime(2026, 5, 4, 22)
    empty = (f"{start - timedelta(seconds=s)},0," for s in range(90, 0, -1))
    rows = (f"{start + timedelta(seconds=t)},70,{x}" for t, x in zip(ENDS, MS, strict=True))
    assert beatgraph.analyze(write("time,hr,rr", *empty, *rows)).sessions[0].date == start


def test_a_pause_of_a_watchs_timer_is_a_gap_in_its_fit_file(tmp_path):
    from fitdecode.utils import compute_crc

    # The definitions of a `record` with its timestamp, and of an `hrv` with five intervals.
    body = struct.pack("<BBBHB3B", 0x40, 0, 0, 20, 1, 253, 4, 0x86) + struct.pack(
        "<BBBHB3B", 0x41, 0, 0, 78, 1, 0, 10, 0x84
    )
    seconds, fit_epoch = np.ceil(ENDS).astype(int), 631_065_600
    for second in (each for each in range(seconds[-1] + 1) if not 100 <= each < 160):
        body += struct.pack("<B5H", 1, *[*MS[seconds == second], *[65535] * 5][:5])
        body += struct.pack("<BI", 0, UNIX - fit_epoch + second)
    content = struct.pack("<BBHI4s", 12, 16, 2100, len(body), b".FIT") + body
    (tmp_path / "a.fit").write_bytes(content + struct.pack("<H", compute_crc(content)))
    beats = beatgraph.analyze(tmp_path / "a.fit")
    assert (beats.time[-1], beats.sessions[0].date.timestamp() - UNIX) == pytest.approx((ENDS[-1], 0), abs=0.5)
    assert [each["kind"] for each in beats.episodes()] == ["unusable"]


cells = st.sampled_from(
    [
        "",
        "800",
        "812",
        "0.8",
        "0",
        "-5",
        "1e999",
        "nan",
        "751 735",
        "x",
        "12:30:01",
        "2026-02-01T10:00:00",
        "1780000000",
    ]
)
headings = st.sampled_from(["rr", "time,rr", "rr,offline,date", "subject,ibi", "time,rr,nn,kind", "a,b", ""])


@settings(max_examples=150)
@given(headings, st.lists(st.tuples(st.lists(cells, min_size=4, max_size=4), st.integers(1, 25)), max_size=5))
def test_any_list_is_read_or_refused_and_nothing_else(write, heading, repeated):
    width = heading.count(",") + 1
    path = write(heading, *(",".join(row[:width]) for row, times in repeated for _ in range(times)))
    try:
        beats = beatgraph.analyze(path, intervals=True)
    except ValueError as problem:
        assert "a.csv" in str(problem)
    else:
        assert (np.diff(beats.time) >= 0).all() and 0 <= beats.hrv()["coverage"] <= 1


def test_two_bare_columns_are_intervals_only_if_they_are_no_ecg(cli, write):
    assert "`hrv`, `report` and `view` read" in cli("detect", CASES / "intervals" / "two-columns.txt")[2]
    counts = (2000 + 300 * beating(MS[:20] / 1000, 500)).round()
    milliseconds = 2 * np.arange(len(counts)) + (np.arange(len(counts)) % 7 == 0)
    path = write(*(f"{t},{x:.0f}" for t, x in zip(milliseconds, counts, strict=True)))
    assert len(beatgraph.analyze(path)) == 21
