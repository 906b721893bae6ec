"""Dates, subjects, units and columns as people save them in lists of intervals."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hearts import beating

import beatgraph
from beatgraph.device.files.text import decode

MS = (850 + 20 * np.sin(np.arange(300) * 1.2) + 30 * np.sin(np.arange(300) / 5)).round().astype(int)
OTHER = (800 + 25 * np.cos(np.arange(300))).round().astype(int)
ENDS = np.cumsum(MS) / 1000
START = datetime(2026, 5, 14, 23, 58)  # a Thursday
DATES = [START + timedelta(seconds=t) for t in ENDS]
KEPT = np.r_[:100, 130:300]


def serial_day(date):
    return f"{(date - datetime(1899, 12, 30)) / timedelta(days=1):.9f}"


@pytest.fixture
def read(tmp_path):
    def call(heading, *columns, between=",", **options):
        rows = (between.join(map(str, row)) for row in zip(*columns, strict=True))
        (tmp_path / "a.csv").write_text("\n".join([heading, *rows]) + "\n")
        return beatgraph.analyze(tmp_path / "a.csv", **options)

    return call


def intervals(beats):
    return (1000 * beats.rr[np.isfinite(beats.rr)]).round().tolist()


def seconds_from_start(beats):
    return (beats.sessions[0].date.replace(tzinfo=None) - START).total_seconds()


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "form",
    [
        "%a %b %d %H:%M:%S %Y",
        "%a %b %d %Y %H:%M:%S GMT+0200 (Central European Summer Time)",
        "%a, %d %b %Y %H:%M:%S +0200",
        "%A %Y-%m-%d %H:%M:%S",
        "Do %d.%m.%Y %H:%M:%S",
        "%d.%m.%Y;%H:%M:%S",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M%S.%f",
        "serial",
    ],
)
def test_stamps_keep_their_rows_date_and_gap_in_either_order(read, form, order):
    stamps = [serial_day(DATES[i]) if form == "serial" else DATES[i].strftime(form) for i in KEPT]
    beats = read("Date;Time;RR" if ";" in form else "Date;RR", stamps[::order], MS[KEPT][::order], between=";")
    assert intervals(beats) == MS[KEPT].tolist()
    assert (seconds_from_start(beats), beats.time[-1]) == pytest.approx((0, ENDS[-1]), abs=1.5)


def test_compact_stamps_in_a_column_of_numbers_are_dates():
    beats = beatgraph.analyze(pd.DataFrame({"time": [int(f"{date:%Y%m%d%H%M%S}") for date in DATES], "RR": MS}))
    assert (seconds_from_start(beats), beats.time[-1]) == pytest.approx((0, ENDS[-1]), abs=1.5)


def test_a_row_with_an_unknown_word_in_its_date_is_no_title(read):
    stamps = [f"{'30 avr.' if date.day == 14 else '1 mai'} 2026 {date:%H:%M:%S}" for date in DATES]
    assert intervals(read("time,RR", stamps, MS)) == MS.tolist()


def test_a_column_of_days_dates_each_session(read):
    dates = [date + timedelta(days=3 * (i >= 200)) for i, date in enumerate(DATES)]
    beats = read("Datum;Uhrzeit;RR", [f"{date:%d.%m.%Y;%H:%M:%S}" for date in dates], MS, between=";")
    assert [session.date.day for session in beats.sessions] == [14, 18]


@pytest.mark.parametrize("spell", [serial_day, "{:%d.%m.%Y;%H:%M:%S.%f}".format])
def test_an_ecg_keeps_its_date(read, spell):
    signal = beating(MS[:12] / 1000, 250).round(3)
    stamps = [spell(START + timedelta(seconds=i / 250)) for i in range(len(signal))]
    beats = read("Date;Time;ECG" if ";" in stamps[0] else "Date;ECG", stamps, signal, between=";")
    assert (seconds_from_start(beats), beats.fs) == pytest.approx((0, 250), abs=0.5)


@pytest.mark.parametrize("heading", ["Time (h)", "Time", "hours"])
def test_hours_are_no_days(read, heading):
    beats = read(f"{heading},RR", (ENDS[KEPT] / 3600).round(7), MS[KEPT])
    assert beats.time[-1] == pytest.approx(ENDS[-1], abs=0.1)


@pytest.mark.parametrize("heading", ["Participant Number", "Subject No.", "device_id", "Teilnehmer", "Kürzel"])
def test_people_are_not_pooled(read, heading):
    table = f"{heading},time,rr", [1] * 300 + [2] * 300, np.r_[ENDS, np.cumsum(OTHER) / 1000], np.r_[MS, OTHER]
    with pytest.raises(ValueError, match="never pooled"):
        read(*table)
    assert intervals(read(*table, channel=f"{heading}=2")) == OTHER.tolist()


def test_one_persons_conditions_may_each_start_at_zero(read):
    times = np.r_[ENDS, np.cumsum(OTHER) / 1000]
    beats = read("condition,time,rr", ["rest"] * 300 + ["task"] * 300, times, np.r_[MS, OTHER])
    assert intervals(beats) == [*MS, *OTHER]


def test_people_in_an_index_are_not_pooled():
    joined = pd.concat({"ann": pd.DataFrame({"rr": MS}), "bob": pd.DataFrame({"rr": OTHER})})
    for frame in (joined, joined.rename_axis(["subject", "n"]), joined.droplevel(1).rename_axis("subject")):
        with pytest.raises(ValueError, match="never pooled"):
            beatgraph.analyze(frame)
        assert intervals(beatgraph.analyze(frame, channel="bob")) == OTHER.tolist()


@pytest.mark.parametrize(
    ("heading", "columns", "cause"),
    [
        ("rr_1,rr_2", (MS, OTHER), "several columns of intervals"),
        ("rr_1,rr_2", (MS, [*OTHER[:200], *[""] * 100]), "several columns of intervals"),
        ("RR (ms) Ann,RR (ms) Bob", (MS, OTHER), "several columns of intervals"),
        ("RR_ann,RR_bob", (MS, OTHER), "or intervals="),
        ("RR (samples)", (MS // 2,), "samples or ticks.*fs="),
        ("RR,IBI", (14 + MS % 2, MS), "its column IBI"),
    ],
)
def test_an_ambiguous_list_is_refused_with_its_cause(read, heading, columns, cause):
    with pytest.raises(ValueError, match=cause):
        read(heading, *columns)


@pytest.mark.parametrize(
    ("heading", "columns", "options"),
    [
        ("RR,RR", (MS, OTHER), {}),
        ("RR (ms),RR (s)", (MS, MS / 1000), {}),
        ("time,rr1,rr2", (ENDS[1::2], MS[::2], MS[1::2]), {}),
        ("RR (samples)", (MS / 2,), {"fs": 500}),
        ("RR [1/100 s]", (MS / 10,), {}),
        ("RR", (MS, ["ms"] * 300), {"between": " "}),
        ("time rr condition", (ENDS, MS, ["rest"] * 100 + ["deep breathing"] * 200), {"between": " "}),
        ("time rr condition", (ENDS, MS, ["rest"] * 280 + ["deep breathing"] * 20), {"between": " "}),
    ],
)
def test_columns_and_units_give_each_interval_once(read, heading, columns, options):
    assert intervals(read(heading, *columns, **options)) == MS.tolist()


def test_two_carriage_returns_end_one_line_also_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(decode, "_START_BYTES", 1000)
    monkeypatch.setattr(decode, "_BLOCK_BYTES", 7)
    (tmp_path / "a.nn").write_bytes(b"".join(b"%d\r\r\n" % each for each in MS))
    assert beatgraph.analyze(tmp_path / "a.nn").time[-1] == pytest.approx(ENDS[-1])


def test_a_value_each_second_gives_no_figures(read):
    seconds = np.arange(2, int(ENDS[-1]))
    figures = read("time,rr", seconds, MS[np.searchsorted(ENDS, seconds) - 1]).hrv()
    assert np.isnan(figures["rmssd"])
    assert "not one for each beat" in figures["reason"]


def test_a_table_of_beats_reads_as_json_lines(read, tmp_path):
    beats = read("rr", MS)
    beats.to_pandas().to_json(tmp_path / "a.jsonl", orient="records", lines=True)
    assert beatgraph.analyze(tmp_path / "a.jsonl").hrv()["rmssd"] == pytest.approx(beats.hrv()["rmssd"])
