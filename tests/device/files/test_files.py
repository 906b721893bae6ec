"""Recordings as people really save them: the same beats as the clean file, or a message with the way out."""

import csv
import io
import json
import re
import struct
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from signals import ecg

from beatgraph.device import limits
from beatgraph.device.errors import UserError
from beatgraph.device.files import open_recording
from beatgraph.device.settings import Settings
from beatgraph.stream import find_beats

FS = 360
SIGNAL = ecg(FS, 12)[0].round(4)
EXPECTED = find_beats(SIGNAL, FS).tolist()
MIDNIGHT = datetime(2026, 2, 1, 23, 59, 55)


def rows(make, header="", signal=SIGNAL):
    return header + "".join(make(i, x) + "\n" for i, x in enumerate(signal))


def comma(value):
    return str(value).replace(".", ",")


def moment(i):
    return MIDNIGHT + timedelta(seconds=i / FS)


PLAIN = rows(lambda i, x: f"{i / FS:.6f},{x}", "time,ecg\n")
APPLE = 'Name,Erika Muster\nDate of Birth,"Jan 2, 1970"\nRecorded Date,2026-02-01 10:00:00 +0100\n'
APPLE += "Software Version,1.90\nSample Rate,{}\n\n\nLead,Lead I\nUnit,µV\n\n"
OPEN_SIGNALS = {
    "00:07": {
        "sensor": ["EDA", "ECG"],
        "label": ["A1", "A2"],
        "column": ["nSeq", "I1", "A1", "A2"],
        "sampling rate": FS,
    }
}
FOREIGN = [(128, b"DICM", "DICOM"), (16, b"SCPECG", "SCP"), (0, b"ISHNE1.0", "ISHNE"), (0, b"ALIVE", "Kardia")]
FORMS = {
    "plain": PLAIN,
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "code page": PLAIN.replace("ecg", "ECG (µV)").encode("cp1252"),
    "windows": PLAIN.replace("\n", "\r\n"),
    "old mac": PLAIN.replace("\n", "\r"),
    "upper case": PLAIN.upper(),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "spaces": PLAIN.replace(",", "   "),
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "decimal commas": comma(PLAIN.replace(",", ";")),
    "quoted decimal commas": rows(lambda i, x: f'"{comma(f"{i / FS:.6f}")}","{comma(x)}"', '"time","ecg"\n'),
    "titles": "Study 12\nExported 2026-02-01,by someone\n\n" + PLAIN,
    "comments": "# a note, 3 of them\n" + PLAIN + "# the end\n",
    "blank rows": PLAIN.replace("\n1.0", "\n\n,\n1.0") + "\n\n",
    "no header": PLAIN.partition("\n")[2],
    "milliseconds": rows(lambda i, x: f"{round(1000 * i / FS)},{x}", "Timestamp,EKG\n"),
    "unix nanoseconds": rows(lambda i, x: f"{1766300000 * 10**9 + round(1e9 * i / FS)},{x}", "t,value\n"),
    "iso dates": rows(lambda i, x: f"{moment(i).isoformat()}Z,{x}", "when,ecg\n"),
    "local dates": rows(lambda i, x: f"{moment(i):%d/%m/%Y %I:%M:%S.%f %p};{x}", "Datum;ecg\n"),
    "spreadsheet days": rows(lambda i, x: f"{46000 + i / FS / 86400:.11f},{x}", "time,ecg\n"),
    "physionet": rows(
        lambda i, x: f"'0:{i / FS:06.3f}',{x},0.1", "'Elapsed time','MLII','V5'\n'hh:mm:ss.mmm','mV','mV'\n"
    ),
    "other columns": rows(lambda i, x: f"{i},walking,{i % 7},{x},{i / FS:.5f}", ",activity,acc_x,ECG_mV,time_s\n"),
    "thousands": rows(lambda i, x: f'{i / FS:.6f},"{round(10000 * x):,}"', "time,ecg\n"),
    "rate in the title": rows(lambda i, x: f"{x}", "Low-pass filter: 150 Hz\nSampling rate: 360 Hz\necg\n"),
    "a row of no units": rows(lambda i, x: f"{i / FS:.6f},{x}", "time,ecg\n-,-\n"),
    "units and a rule": rows(lambda i, x: f"{i / FS:.6f};{x}", "Time;ECG\n1 s;1 mV\n---;---\n"),
    "units that are missing": rows(lambda i, x: f"{i / FS:.6f},{x}", "time,ecg\nN/A,N/A\n"),
    "a spreadsheet's error for a time": PLAIN.replace("\n0.000000,", "\n#VALUE!,").replace(",", ";"),
    "minutes": rows(lambda i, x: f"{i / FS / 60:.8f},{x}", "Time (min),ECG\n"),
    "a time with an odd name": rows(lambda i, x: f"{i / FS:.6f}\t{x}", "X_Value\tVoltage\n"),
    "a status before the lead": rows(lambda i, x: f"{i / FS:.6f},128,{x}", "time,ECG_Status,ECG_LL-RA\n"),
    "some of the last cells": rows(lambda i, x: f"{i / FS:.6f},{x}" + ",72" * (i % FS == 5), "time,ecg,hr,marker\n"),
    "a time only for each packet": rows(lambda i, x: f"{'' if i % 9 else round(i / FS, 6)},{x}", "time,ecg\n"),
    "acqknowledge": rows(
        lambda i, x: f"{np.sin(i / 99):.3f},{x},",
        "a.acq\n2.777778 msec/sample\n2 channels\nRSP100C\nVolts\nECG100C\nmV\nCH1,CH2,\n4320,4320,\n",
    ),
    "double spaced": rows(lambda i, x: f"{x}\n", "fs=360\n"),
    "polar": rows(
        lambda i, x: (
            f"{moment(i // 73 * 73).isoformat()};{599616000123456789 + round(1e9 * i / FS)};"
            f"{1000 * i / FS:.4f};{round(10000 * x)}"
        ),
        "Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]\n",
    ),
    "a marker with spaces": rows(lambda i, x: f"{i / FS:.6f},{x},{'eyes open' * (i % 2000 == 0)}", "time,ecg,note\n"),
    "rows of another type": rows(
        lambda i, x: f"{i / FS:.6f},a,{x}" + f"\n{i / FS:.6f},b,75" * (i % FS == 9), "t,k,value\n"
    ),
    "rows for another column": rows(
        lambda i, x: f"{i / FS:.6f},{x}," + f"\n{i / FS:.6f},,75" * (i % FS == 9), "t,ecg,hr\n"
    ),
    "cells only where there are some": rows(lambda i, x: f"{i / FS:.6f},{x}" + ",75" * (i % FS == 9), "t,ecg,hr\n"),
    "a counter beside packet times": rows(lambda i, x: f"{i},{9000 + 50 * (i // 18)},{x}", "Time,Timestamp,Sample\n"),
    "labchart": rows(
        lambda i, x: f"{i / FS:.4f}\t{np.sin(i / 99):.3f}\t{x}" + "\t#* a comment" * (i == 700),
        "Interval=\t2.77778 ms\nExcelDateTime=\t4.6e+04\t01/02/2026 10:00:00\n"
        "ChannelTitle=\tFlow\tLead 2\nRange=\t10 V\t2 mV\n",
    ),
    "openbci": rows(
        lambda i, x: f"{i % 256}, {np.sin(i / 99):.2f}, {1000 * x:.2f}, 0.000, {moment(i // 120 * 120):%H:%M:%S.%f}",
        f"%OpenBCI Raw EEG Data\n%Sample Rate = {FS}.0 Hz\n%First Column = SampleIndex\n",
    ),
    "physiozoo": rows(
        lambda i, x: f"{i / FS:.5f} {x}",
        f"---\nMammal:  human\nFs:{FS:20}\nIntegration_level: electrocardiogram\n\nChannels:\n\n"
        "    - type:   time\n      name:   clock\n      unit:   sec\n\n"
        "    - type:   electrography\n      name:   data\n      unit:   mV\n\n---\n\n",
    ),
    "one row": "fs=360\n" + ",".join(map(str, SIGNAL)),
    "a row for each column": ";".join(["time", *(f"{i / FS:.5f}" for i in range(len(SIGNAL)))])
    + "\n"
    + comma(";".join(["ecg", *map(str, SIGNAL)])),
    "one cell": f'date,frequency,signal\n"2026-03-01 08:00:00",360,"{SIGNAL.tolist()}"\n',
    "apple watch": rows(lambda i, x: f"{1000 * x:.1f}", APPLE.format("360 hertz")),
    "apple watch in german": rows(
        lambda i, x: comma(f"{1000 * x:.1f}"), APPLE.format("360,000 Hertz").replace("Sample Rate", "Messrate")
    ),
    "opensignals": rows(
        lambda i, x: f"{i % 16}\t0\t{i % 5}\t{round(10000 * x) + 32768}\t",
        f"# OpenSignals Text File Format\n# {json.dumps(OPEN_SIGNALS)}\n# EndOfHeader\n",
    ),
}


@pytest.fixture
def detect(cli, tmp_path):
    def call(content, *flags, name="ecg.csv"):
        if content is not None:
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        code, out, err = cli("detect", tmp_path / name, *flags)
        return err if code else list(csv.DictReader(io.StringIO(out)))

    return call


def samples(beats):
    assert isinstance(beats, list), beats
    return [int(beat["sample"]) for beat in beats]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_beats_of_the_clean_file(detect, form):
    beats = detect(FORMS[form])
    assert samples(beats) == EXPECTED
    assert float(beats[-1]["time"]) == pytest.approx(EXPECTED[-1] / FS, abs=0.003)
    assert all(beat["rr"] for beat in beats[1:])


@pytest.mark.parametrize(
    ("content", "flag", "settled"),
    [
        (rows(lambda i, x: f"{x}"), "--fs", []),
        (rows(lambda i, x: f"{i},{x}", "sample,ecg\n"), "--fs", []),
        (rows(lambda i, x: f"{-x},{x}"), "--channel", ["--channel", "1"]),
        (rows(lambda i, x: f"{i % 3 + 1},{round(1000 * x) + 2000}"), "--decimal", ["--decimal", ".", "--channel", "1"]),
        (rows(lambda i, x: f"{x}" + "\n" * (i == 500)), "--blank-rows", ["--blank-rows", "skip"]),
        (rows(lambda i, x: "" if i == 230 else f"{x}"), "--blank-rows", ["--blank-rows", "missing"]),
        (rows(lambda i, x: f"{i / FS / 60},{x}", "time,ecg\n"), "--time-unit", []),
    ],
    ids=range(7),
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(detect, content, flag, settled):
    assert flag in detect(content, *(["--fs", FS] if settled else []))
    assert samples(detect(content, "--fs", FS, *settled)) == EXPECTED


@pytest.mark.parametrize("hole", ["{t},\n", "{t},NA\n", "{t}\n", ""], ids=["empty", "NA", "short", "no row"])
def test_a_missing_sample_shifts_nothing(detect, hole):
    gap = range(EXPECTED[3] + 150, EXPECTED[3] + 190)
    beats = detect(
        "time,ecg\n" + "".join((hole if i in gap else "{t},{x}\n").format(t=i / FS, x=x) for i, x in enumerate(SIGNAL))
    )
    assert samples(beats) == EXPECTED
    assert [i for i, beat in enumerate(beats) if not beat["rr"]] == [0, 4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no numbers"),
        (b"PK\3\4 and so on", "save it as CSV"),
        (bytes(range(8)) * 99, "neither text nor"),
        (PLAIN.replace("\n2.000000,", "\n2.000000,1.2."), "line 722: column 1 holds"),
        (PLAIN.replace("\n2.000000,", "\n2,000000,"), "line 722 has 3 cells"),
        ("time,ecg\n" + "\n".join(PLAIN.splitlines()[:0:-1]), "backwards"),
        ("1" * 2 * limits.LINE_BYTES, f"limit of {limits.LINE_BYTES}"),
        (rows(lambda i, x: f"{i / 20},{x}", "time (s),ecg\n"), "cannot work at 20 Hz: that is too slow"),
        *((bytes(n) + mark + bytes(99), name) for n, mark, name in FOREIGN),
        *((text, "JSON, not a table") for text in ("[1, 2, 3]", '{"fs": 250, "x": 1}', '{"t": 1}\n{"t": 2}\n')),
    ],
    ids=range(15),
)
def test_a_file_that_cannot_be_read_says_why(detect, content, message):
    assert message in detect(content)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (rows(lambda i, x: "oops" if i == 1 else f"{x}", "ecg\n"), "line 3: column 0 holds text"),
        *(
            (rows(lambda i, x, k=k: f"{i / FS},{'E#1' if i == k else x}", "time,ecg\n"), f"line {k + 2}")
            for k in range(3)
        ),
        (PLAIN.replace("\n0.000000,", "\nx,"), "line 2: column 0"),
        (PLAIN + ",12.5\n", "its last 1 row(s), which have no time"),
        (PLAIN + "Total,12.5\n", f"passing over its end, from line {len(SIGNAL) + 2}"),
        (rows(lambda i, x: f"{x}", "ecg\n") + "\nMean\n0.03\n", "passing over its end"),
    ],
    ids=range(8),
)
def test_a_bad_row_at_either_end_is_named_and_shifts_nothing(cli, tmp_path, content, said):
    (tmp_path / "a.csv").write_text(content)
    _, out, err = cli("detect", tmp_path / "a.csv", "--fs", FS)
    assert samples(list(csv.DictReader(io.StringIO(out)))) == EXPECTED
    assert said in err


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_gets_no_warning(cli, tmp_path, form):
    (tmp_path / "a.csv").write_bytes(FORMS[form] if isinstance(FORMS[form], bytes) else FORMS[form].encode())
    said = cli("detect", tmp_path / "a.csv")[2].splitlines()
    assert [line for line in said if not re.search("times give a rate|taking (the lead|channel)|compiling", line)] == []


@pytest.mark.parametrize(
    "content",
    [
        "[Channel Infos]\n" + "".join(f"Ch{i}=E{i},,0.1,uV\n" for i in range(64)),
        "rr (ms)\n" + "812\n790\n805\n" * 200,
        rows(lambda i, x: f"{i}"),
        rows(lambda i, x: f"{i / FS},{60 + i % 9}", "time,HR\n"),
        '{"data": [\n' + rows(lambda i, x: f"{x},") + "0]}",
    ],
    ids=range(5),
)
def test_what_is_no_signal_is_not_read_as_one(detect, content):
    assert re.search("no column of ECG samples|not a table", detect(content, "--fs", FS))


@pytest.mark.slow
@settings(max_examples=60)
@given(
    separator=st.sampled_from([",", ", ", ";", "\t", "|", "  "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Study 12\n", "# exported 2026-02-01 10:00:00\n\n", "Subject: 7\nDevice: µ3, v2.1\n"]),
    units=st.sampled_from([None, "-", "---", "named", "bracketed"]),
    extras=st.lists(st.sampled_from(["marker", "index", "resp", "type"]), unique=True),
    time=st.sampled_from(["s", "ms", "ns", "iso", "clock", "packets"]),
    decimal=st.sampled_from(".,"),
    first=st.booleans(),
)
def test_any_mix_of_forms_gives_the_clean_files_beats(
    tmp_path, separator, encoding, newline, title, units, extras, time, decimal, first
):
    spaced, mark = not separator.strip(" "), "." if "," in separator else decimal
    stamps = {
        "s": lambda i: f"{i / FS:.5f}".replace(".", mark),
        "ms": lambda i: round(1000 * i / FS),
        "ns": lambda i: 1766300000 * 10**9 + round(1e9 * i / FS),
        "iso": lambda i: moment(i).isoformat(timespec="microseconds"),
        "clock": lambda i: f"{moment(i):%H:%M:%S.%f}",
        "packets": lambda i: 5000 + 50 * (i // 18),
    }
    others = {
        "marker": lambda i: "rest" if spaced else "eyes closed" * (i % 900 < 400),
        "index": lambda i: i,
        "resp": lambda i: f"{np.sin(i / 300):.3f}".replace(".", mark),
        "type": lambda i: "ECG",
    }
    own = {"time": stamps[time], "ecg": lambda i: f"{SIGNAL[i]}".replace(".", mark)}
    extra = {name: others[name] for name in extras}
    columns = own | extra if first else extra | own
    table = [list(columns), *([make(i) for make in columns.values()] for i in range(len(SIGNAL)))]
    if units:
        named = [{"ecg": "mV", "time": time if time in ("s", "ms", "ns") else "-"}.get(name, "-") for name in columns]
        table.insert(1, {"named": named, "bracketed": [f"[{unit}]" for unit in named]}.get(units, [units] * len(named)))
    text = title + "".join(separator.join(map(str, row)) + "\n" for row in table)
    (tmp_path / "f.csv").write_bytes(text.replace("\n", newline).encode(encoding))
    recording = open_recording(str(tmp_path / "f.csv"), Settings())
    assert recording.fs == FS
    assert recording.signal() == pytest.approx(SIGNAL, abs=1e-12)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=5), st.sampled_from(["r", "e", "f", "g"]))
def test_numbers_are_read_as_python_reads_them(tmp_path, values, style):
    cells = [repr(value) if style == "r" else f"{value:.9{style}}" for value in values]
    (tmp_path / "f.csv").write_text("ecg;note\n" + "".join(f"{cell};a\n" for cell in cells))
    read = open_recording(str(tmp_path / "f.csv"), Settings(fs=250, decimal=".", channel="ecg")).signal()
    assert read == pytest.approx(list(map(float, cells)), rel=1e-15, abs=0)


@pytest.mark.parametrize("stated", ["", f"Sample Rate = {FS} Hz\n"])
def test_stamps_taken_on_arrival_make_no_gap_but_a_lost_packet_does(detect, stated):
    signal, size = np.tile(SIGNAL, 12), 90
    arrivals = np.maximum.accumulate(np.arange(1, 577) / 4 + np.random.default_rng(0).exponential(0.04, 576))
    lost = range(300 * size, 301 * size)
    lines = (
        f"{1766300000 + arrivals[i // size] + i % size * 1e-5:.5f},{x}\n" for i, x in enumerate(signal) if i not in lost
    )
    beats = detect(f"{stated}time,ecg\n" + "".join(lines))
    assert samples(beats) == [sample for sample in find_beats(signal, FS) if sample not in lost]
    assert sum(not beat["rr"] for beat in beats) == 2


def test_a_counter_that_is_absurd_in_one_row_shifts_nothing(detect):
    assert samples(detect(FORMS["opensignals"].replace("\n7\t", "\n1e308\t", 1))) == EXPECTED


def test_a_name_and_birth_date_are_never_echoed(cli, tmp_path):
    whole = FORMS["apple watch"]
    for content in (whole, whole + whole, whole.replace("360 hertz", ""), APPLE):
        (tmp_path / "a.csv").write_text(content)
        for flags in ([], ["--channel", "x"]):
            _, out, err = cli("detect", tmp_path / "a.csv", *flags)
            assert out or err
            assert "Erika" not in out + err and "1970" not in err


def write_xdf(path):
    def chunk(tag, body):
        return b"\x08" + struct.pack("<QH", len(body) + 2, tag) + body

    def stream(number, name, kind, values):
        info = f"<info><name>{name}</name><type>{kind}</type><channel_count>1</channel_count>"
        info += f"<nominal_srate>{FS}</nominal_srate><channel_format>double64</channel_format></info>"
        body = b"".join(b"\x08" + struct.pack("<dd", 900 + i / FS, x) for i, x in enumerate(values))
        which = struct.pack("<I", number)
        return (
            chunk(2, which + info.encode())
            + chunk(3, which + b"\x04" + struct.pack("<I", len(values)) + body)
            + chunk(4, which + struct.pack("<dd", 900, 0))
        )

    path.write_bytes(
        b"XDF:"
        + chunk(1, b"<info><version>1.0</version></info>")
        + stream(1, "cap", "EEG", SIGNAL * 0)
        + stream(2, "strap", "ECG", SIGNAL)
    )


def test_binary_formats_give_the_same_beats(detect, tmp_path):
    import edfio
    import wfdb

    wfdb.wrsamp(
        "w", FS, ["mV"] * 2, ["resp", "II"], np.c_[np.sin(SIGNAL), SIGNAL], fmt=["16"] * 2, write_dir=str(tmp_path)
    )
    edfio.Edf([edfio.EdfSignal(np.arange(120.0), 10, label="SpO2"), edfio.EdfSignal(SIGNAL, FS, label="ECG II")]).write(
        tmp_path / "e.edf"
    )
    edfio.Bdf([edfio.BdfSignal(SIGNAL, FS, label="EXG1")]).write(tmp_path / "b.bdf")
    np.savez(tmp_path / "z.npz", ecg=SIGNAL, fs=FS, other=SIGNAL[:9])
    np.save(tmp_path / "n.npy", np.c_[-SIGNAL, SIGNAL])
    write_xdf(tmp_path / "x.xdf")
    for name in ("w", "w.hea", "w.dat", "e.edf", "b.bdf", "z.npz", "x.xdf"):
        assert samples(detect(None, name=name)) == EXPECTED, name
    assert "--channel" in detect(None, "--fs", FS, name="n.npy")
    assert samples(detect(None, "--fs", FS, "--channel", 1, name="n.npy")) == EXPECTED
    for name in ("w.dat", "e.edf", "z.npz", "n.npy"):
        assert "damaged or cut short" in detect((tmp_path / name).read_bytes()[:301], "--fs", FS, name=name), name


def test_an_mitdb_record_gives_the_beats_of_find_beats(cli, data, mitdb):
    _, out, _ = cli("detect", data / "mitdb" / "203")
    assert samples(list(csv.DictReader(io.StringIO(out)))) == find_beats(mitdb("203"), FS).tolist()


def test_annotations_and_intervals_are_written_for_other_tools(detect, tmp_path):
    import wfdb

    assert detect(PLAIN, "-o", tmp_path / "ecg.qrs", "-o", tmp_path / "ecg.rr") == []
    assert wfdb.rdann(str(tmp_path / "ecg"), "qrs").sample.tolist() == EXPECTED
    assert np.loadtxt(tmp_path / "ecg.rr") == pytest.approx(1000 * np.diff(EXPECTED) / FS, abs=3)


def test_a_failed_run_leaves_an_old_output_and_the_recording_as_they_were(detect, tmp_path):
    (tmp_path / "old.csv").write_text("precious")
    assert "line" in detect(PLAIN * 30 + "1,2,3\n" + PLAIN, "-o", tmp_path / "old.csv")
    assert "is the recording" in detect(PLAIN, "-o", tmp_path / "ecg.csv")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old.csv": "precious", "ecg.csv": PLAIN}


@pytest.mark.parametrize("name", ["=1+1", "@x", "-2", "a;=1", '+a,"b'])
def test_a_streams_name_stays_text_in_a_spreadsheet(detect, name):
    assert {beat["stream"] for beat in detect(PLAIN, name=f"{name}.csv")} == {"a;'=1" if ";" in name else f"'{name}"}


cells = st.sampled_from(
    [
        "",
        "1",
        "-2.5",
        "3,5",
        "1e999",
        "nan",
        "time",
        "ecg",
        '"',
        "12:30:01",
        "2026-02-01T10:00:00",
        "#",
        "360 Hz",
        "0",
        "7",
    ]
)
lines = st.builds(lambda parts, mark: mark.join(parts), st.lists(cells, max_size=4), st.sampled_from(",;\t "))


@settings(max_examples=500)
@given(st.lists(st.tuples(lines, st.integers(1, 6)), max_size=8), st.sampled_from([None, 250]))
def test_any_text_is_read_or_refused_and_nothing_else(tmp_path, repeated, fs):
    (tmp_path / "f.csv").write_text("".join(f"{line}\n" * times for line, times in repeated))
    try:
        assert all(chunk.samples.ndim == 1 for chunk in open_recording(str(tmp_path / "f.csv"), Settings(fs=fs)).chunks)
    except UserError as problem:
        assert "f.csv" in str(problem)
