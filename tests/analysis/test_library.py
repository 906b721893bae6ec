"""`read` and `analyze`, with the packages that researchers use beside them."""

import logging
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pytest
from hearts import beating
from sets import Lead, read_set, total
from signals import ecg, run

import beatgraph

FS = 250
SIGNAL, TRUTH = ecg(FS, 40)


@pytest.fixture
def edf(tmp_path):
    import edfio

    signals = [edfio.EdfSignal(x, FS, label=name) for name, x in (("Resp", 0 * SIGNAL), ("I", SIGNAL), ("II", -SIGNAL))]
    when = datetime(2026, 3, 1, 22, 30)
    edfio.Edf(signals, recording=edfio.Recording(startdate=when.date()), starttime=when.time()).write(
        tmp_path / "a.edf"
    )
    return tmp_path / "a.edf"


def test_importing_the_package_loads_nothing_heavy():
    heavy = "{'numpy', 'numba', 'scipy', 'pandas', 'mne'} & set(sys.modules)"
    after = "beatgraph.read, beatgraph.analyze, beatgraph.listen"
    code = f"import sys, beatgraph; assert not {heavy}; {after}; assert {heavy} <= {{'numpy', 'numba', 'scipy'}}"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_file_is_read_with_its_rate_leads_and_start(edf):
    one, both = beatgraph.read(edf), beatgraph.read(str(edf), channel="all")
    assert (one.fs, one.channels, one.start) == (FS, ["I"], datetime(2026, 3, 1, 22, 30))
    assert both.channels == beatgraph.read(edf, channel=[1, "II"]).channels == ["I", "II"]
    assert both.signal == pytest.approx(np.c_[SIGNAL, -SIGNAL], abs=1e-3)


def test_a_path_a_recording_and_an_array_give_the_same_beats(edf):
    recording = beatgraph.read(edf)
    tables = [beatgraph.analyze(*given).to_pandas() for given in ([edf], [recording], [recording.signal.tolist(), FS])]
    assert tables[0].equals(tables[1]) and tables[0].equals(tables[2])
    assert tables[0]["sample"].tolist() == pytest.approx(TRUTH, abs=1)
    assert tables[0]["time"].tolist() == pytest.approx(TRUTH / FS, abs=0.004)
    assert np.flatnonzero(tables[0]["nn"].isna()).tolist() == [0]
    assert beatgraph.analyze(beatgraph.read(edf, "all"), channel="II").sample == pytest.approx(TRUTH, abs=1)


def test_with_a_deadline_it_gives_a_live_detectors_beats_and_labels():
    signal, detector = ecg(FS, 40, noise=0.25)[0], beatgraph.Detector(FS)
    beats, live = beatgraph.analyze(signal, fs=FS, max_delay=0.25), run(detector, signal)
    assert beats.sample.tolist() == [beat.sample for beat in live]
    assert beats.nn == pytest.approx(np.array([x.nn for x in detector.labels()], float), abs=1e-6, nan_ok=True)


@pytest.mark.parametrize("seconds", [1, 60])
def test_missing_samples_move_no_beat(seconds):
    beats = beatgraph.analyze(np.r_[SIGNAL, np.full(seconds * FS, np.nan), SIGNAL], FS)
    assert beats.sample == pytest.approx(np.r_[TRUTH, TRUTH + len(SIGNAL) + seconds * FS], abs=1)
    assert np.flatnonzero(np.isnan(beats.rr)).tolist() == [0, len(TRUTH)]


@pytest.mark.parametrize("name", ["tele", "exercise", "cpsc", "nstdb"])
def test_hindsight_errs_less_than_the_live_detector(data, name):
    leads = read_set(data, name)[:: 3 if name == "cpsc" else 1]
    assert total(leads, Lead.with_hindsight).error_rate < total(leads).error_rate


def test_a_start_on_a_tall_t_wave_or_a_blip_gives_no_false_first_beat():
    tall = {"R": (0.0, 0.012, 0.6), "S": (0.03, 0.01, -0.2), "T": (0.26, 0.035, 0.9)}
    for start in range(135, 300, 15):
        signal = beating([0.8] * 15, FS, tall)[start:]
        signal[20:40] -= 0.5 * np.hanning(20) * (start > 200)
        assert beatgraph.analyze(signal, FS).sample[0] == pytest.approx(325 - start, abs=2)


@pytest.mark.parametrize("date", [None, datetime(2026, 3, 1, tzinfo=UTC)])
def test_an_mne_raw_goes_in_and_takes_the_annotations_back(date, tmp_path):
    import mne

    info = mne.create_info(["Cz", "BIO002"], FS, ["eeg", "ecg"])
    raw = mne.io.RawArray(np.array([0 * SIGNAL, SIGNAL]) / 1000, info, verbose="error").set_meas_date(date).crop(10)
    raw.set_annotations(beatgraph.analyze(raw).to_annotations())
    events, expected = mne.events_from_annotations(raw, verbose="error")[0], TRUTH[TRUTH > 10 * FS]
    assert events[:, 0] == pytest.approx(expected, abs=1)
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    assert beatgraph.analyze(tmp_path / "a_raw.fif").sample == pytest.approx(expected - 10 * FS, abs=1)


def test_the_peaks_drop_into_neurokit2():
    import neurokit2

    theirs = neurokit2.hrv_time(beatgraph.analyze(SIGNAL, FS).sample, sampling_rate=FS)
    assert theirs["HRV_MeanNN"][0] == pytest.approx(1000 * np.diff(TRUTH).mean() / FS, abs=0.5)


def test_mistakes_are_python_errors_that_name_the_argument(tmp_path):
    np.save(tmp_path / "a.npy", SIGNAL)
    for error, words, arguments, options in [
        (FileNotFoundError, "nothing.edf", ["nothing.edf"], {}),
        (ValueError, "give it with fs=", [tmp_path / "a.npy"], {}),
        (ValueError, "give it with fs=", [SIGNAL], {}),
        (ValueError, r"samples\.T", [np.array([SIGNAL, SIGNAL]), FS], {}),
        (ValueError, "too slow", [SIGNAL, 50], {}),
        (ValueError, "no samples", [[], FS], {}),
        (ValueError, "fs must be", [SIGNAL, -1], {}),
        (TypeError, "chanel", [SIGNAL, FS], {"chanel": 1}),
    ]:
        with pytest.raises(error, match=words):
            beatgraph.analyze(*arguments, **options)


def test_a_first_push_that_looks_transposed_warns_and_still_works():
    with pytest.warns(UserWarning, match=r"10 leads.*samples\.T"):
        assert beatgraph.Detector(FS).push(np.zeros((1, 10))) == []


def test_a_compile_is_announced_once(caplog):
    from beatgraph.kernels.cache import announce_compiling
    from beatgraph.kernels.jit import KERNELS, kernel

    announce_compiling.cache_clear()
    logging.getLogger("beatgraph").addHandler(caplog.handler)
    try:
        doubled = kernel(lambda x: 2 * x)
        assert (doubled(1), doubled(1.5)) == (2, 3)
    finally:
        KERNELS.pop()
        logging.getLogger("beatgraph").removeHandler(caplog.handler)
    assert len({id(record) for record in caplog.records if "compiling" in record.message}) == 1
