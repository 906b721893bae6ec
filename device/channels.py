"""Which of several channels are the ECG."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from beatgraph.device import limits
from beatgraph.device.errors import UserError, printable
from beatgraph.stream.arrays import Array

log = logging.getLogger(__name__)
_ECG = re.compile(r"(?<![a-z])(ecg|ekg|экг)|ecg(?![a-z])|心電|心电|electrocardio", re.IGNORECASE)
# What is said of an ECG, or worked out from it.
_ABOUT_ECG = re.compile(
    r"status|quality|stamp|(?<![a-z])(hr|rr|ibi|bpm|rate|peaks?|sqi|time|flags?|edr)(?![a-z])", re.I
)
_LEAD = re.compile(r"(lead[ _-]?)?(ml)?(i{1,3}|av[rlf]|v[1-6])( ?[\[(].*)?|lead[ _-]?\d", re.IGNORECASE)
# As monitors and Holters name theirs. Some could be other things, as V could be volts, so a plainer name goes first.
_RARER_LEAD = re.compile(r"v[7-9]?|v[1-6]r|mcl[1-6]?|(c[cms]|m[lv]|mod\.v)[1-6]|[ae][is]", re.IGNORECASE)
_OTHER_SIGN = re.compile(
    r"pleth|resp(?!on)|breath|accel|gyro|magnet|pressure|sound|audio|thorax|airflow|spo2|"
    r"(?<![a-z])(ppg|bvp|pulse|rsp|acc[xyz]?|eda|gsr|eeg|emg|eog|pcg|[an]?i?bp|art|cvp|pap|temp(erature)?)(?![a-z])",
    re.IGNORECASE,
)


def names_a_signal(name: str) -> bool:
    return bool(_OTHER_SIGN.search(name) or ecg_channels([name]))


def warn_unless_ecg(place: object, names: Sequence[str]) -> None:
    """Footsteps or a pulse can give beats that look sure, so only the name tells."""
    if others := [name for name in names if _OTHER_SIGN.search(name) and not ecg_channels([name])]:
        said = "%s: by its name the channel %s is not an ECG, so its beats may mean nothing; see --channel"
        log.warning(said, printable(place), printable(others[0], 40))


def ecg_channels(names: Sequence[str]) -> list[int]:
    named = [i for i, name in enumerate(names) if _ECG.search(name) or _LEAD.fullmatch(name.strip())]
    return [i for i in named if not _ABOUT_ECG.search(names[i])] or named


def rarer_leads(names: Sequence[str]) -> list[int]:
    return [i for i, name in enumerate(names) if _RARER_LEAD.fullmatch(name.strip())]


def listed(names: Sequence[str], most: int = 24) -> str:
    shown = [f"{i} ({printable(name, 40)})" if name else str(i) for i, name in enumerate(names[:most])]
    return ", ".join(shown) + ", ..." * (len(names) > most)


def _index_of(names: Sequence[str], wanted: str) -> int | None:
    if wanted.isdecimal():
        return int(wanted) if int(wanted) < len(names) else None
    for simplify in (str.strip, str.casefold, lambda name: re.split(r"\s*[\[(]", name.strip().casefold())[0]):
        simple = [simplify(name) for name in names]
        if simplify(wanted) in simple:
            return simple.index(simplify(wanted))
    return None


def named_channel(names: Sequence[str], wanted: str, flag: str = "--channel") -> int:
    """By label, in any case and with or without its unit, or else by index from 0."""
    if (index := _index_of(names, wanted)) is None:
        raise UserError(f"{flag} {wanted}: there is no such channel; there are {listed(names)}")
    return index


def wants_all(wanted: str | None) -> bool:
    return (wanted or "").casefold() == "all"


def wanted_names(wanted: str) -> list[str]:
    parts = list(dict.fromkeys(part.strip() for part in wanted.split(",")))
    if len(parts) > limits.LEADS:
        raise UserError(f"--channel names {len(parts)} leads, and the limit is {limits.LEADS}")
    return parts


def named_channels(names: Sequence[str], wanted: str, among: Sequence[int] | None = None) -> list[int]:
    """One channel, several with commas between them, or `all`: those of `among` that are named as ECG, if any is."""
    if (index := _index_of(names, wanted)) is not None:
        return [index]
    if not wants_all(wanted):
        return list(dict.fromkeys(named_channel(names, part) for part in wanted_names(wanted)))
    among = range(len(names)) if among is None else among
    leads = {*ecg_channels(names), *rarer_leads(names)}
    return within_limit([i for i in among if i in leads] or list(among))


def warn_of_too_many_leads() -> None:
    log.warning("there are more leads than the limit of %d, so the first are taken; see --channel", limits.LEADS)


def within_limit(leads: list[int]) -> list[int]:
    if len(leads) > limits.LEADS:
        warn_of_too_many_leads()
    return leads[: limits.LEADS]


def choose_channels(names: Sequence[str], wanted: str | None) -> list[int]:
    """For a live source: the wanted channels, else the first whose name says ECG, else the first."""
    if not names:
        raise UserError("there are no channels")
    return named_channels(names, wanted) if wanted is not None else (ecg_channels(names) or [0])[:1]


def columns_of(rows: Array, chosen: Sequence[int]) -> Array:
    """Samples as the detector takes them: (n,) for one lead, and (n, leads) for several."""
    return np.array(rows[:, chosen[0]] if len(chosen) == 1 else rows[:, list(chosen)], np.float64, order="C")


def first_lead(samples: Array) -> Array:
    return samples if samples.ndim == 1 else samples[:, 0]
