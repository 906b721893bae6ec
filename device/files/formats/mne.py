"""FIF, through MNE; and any `Raw` that is open already."""

import functools
import glob
import struct
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

from beatgraph.device.channels import wants_all, within_limit
from beatgraph.device.errors import UserError, need
from beatgraph.device.files.markers import in_time_order
from beatgraph.device.files.recording import OpenRecording
from beatgraph.device.files.signals import Signal, reading, recording_of
from beatgraph.device.settings import Settings
from beatgraph.stream.arrays import Array

_TAG = struct.Struct(">iiii")  # kind, type, size, and the next one's place: 0 for straight after, -1 for none
CUT_UP = "holds epochs, with the time between them cut out; give the continuous Raw, and choose by its markers"


def recording_of_raw(raw: Any, path: Path, kind: str, settings: Settings) -> OpenRecording:
    """A channel whose type is ECG goes before one that is only called so."""

    def read(index: int, first: int, stop: int) -> Array:
        samples: Array = raw.get_data([index], first, stop, verbose="error")[0]
        return samples

    types, fs = raw.get_channel_types(), float(raw.info["sfreq"])
    typed = [i for i, each in enumerate(types) if each == "ecg"]
    if typed and (settings.channel is None or wants_all(settings.channel)):
        settings = replace(settings, channel=",".join(map(str, within_limit(typed) if settings.channel else typed[:1])))
    signals = [
        Signal(name, fs, int(raw.n_times), functools.partial(read, i), "V") for i, name in enumerate(raw.ch_names)
    ]
    date, first_s, recording = raw.info["meas_date"], float(raw.first_time), recording_of(path, kind, signals, settings)
    leads = {raw.ch_names[i] for i in recording.chosen}
    own = (each for each in raw.annotations if not each.get("ch_names") or leads & set(each["ch_names"]))
    markers = in_time_order((each["onset"] - first_s, each["duration"], each["description"]) for each in own)
    return replace(recording, start=date and date + timedelta(seconds=first_s), markers=markers, origin=first_s)


def _check_tags(path: Path) -> None:
    """Each tag says where the next is, and MNE follows a circle of them for ever."""
    seen, at = set(), 0
    with path.open("rb") as file:
        while at >= 0 and file.seek(at) == at and len(head := file.read(_TAG.size)) == _TAG.size:
            _, _, size, following = _TAG.unpack(head)
            if at in seen or size < 0:
                raise UserError(f"{path}: cannot be read as FIF, since its tags go round in a circle; is it damaged?")
            seen.add(at)
            at = following or at + _TAG.size + size


def open_fif(path: Path, settings: Settings) -> OpenRecording:
    mne = need("mne", "mne", "reading FIF")
    with reading(path, "FIF"):
        for part in [path, *path.parent.glob(f"{glob.escape(path.stem)}-[0-9]*.fif")]:  # a long one is split
            _check_tags(part)
        try:
            raw = mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error")
        except ValueError:
            with mne.use_log_level("error"):
                if mne.what(path) in ("epochs", "evoked"):
                    raise UserError(f"{path} {CUT_UP}") from None
            raise
    return recording_of_raw(raw, path, "FIF", settings)
