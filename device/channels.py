"""Which of several channels is the ECG."""

import re
from collections.abc import Sequence

from beatgraph.device.errors import UserError, printable

_ECG = re.compile(r"(?<![a-z])(ecg|ekg|экг)|ecg(?![a-z])|心電|心电|electrocardio", re.IGNORECASE)
_LEAD = re.compile(r"(lead[ _-]?)?(ml)?(i{1,3}|av[rlf]|v[1-6])( ?[\[(].*)?|lead[ _-]?\d", re.IGNORECASE)


def ecg_channels(names: Sequence[str]) -> list[int]:
    return [i for i, name in enumerate(names) if _ECG.search(name) or _LEAD.fullmatch(name.strip())]


def listed(names: Sequence[str]) -> str:
    shown = [f"{i} ({printable(name, 40)})" if name else str(i) for i, name in enumerate(names[:24])]
    return ", ".join(shown) + ", ..." * (len(names) > 24)


def named_channel(names: Sequence[str], wanted: str, flag: str = "--channel") -> int:
    """By label, in any case and with or without its unit, or else by index from 0."""
    for simplify in (str.strip, str.casefold, lambda name: re.split(r"\s*[\[(]", name.strip().casefold())[0]):
        simple = [simplify(name) for name in names]
        if simplify(wanted) in simple and not wanted.isdecimal():
            return simple.index(simplify(wanted))
    if wanted.isdecimal() and int(wanted) < len(names):
        return int(wanted)
    raise UserError(f"{flag} {wanted}: there is no such channel; there are {listed(names)}")


def choose_channel(names: Sequence[str], wanted: str | None) -> int:
    """The wanted channel, else the first whose name says ECG, else the first."""
    if not names:
        raise UserError("there are no channels")
    return named_channel(names, wanted) if wanted is not None else (ecg_channels(names) or [0])[0]


def only_ecg_channel(names: Sequence[str], wanted: str | None, among: Sequence[int] | None = None) -> int:
    """Like `choose_channel`, for files in which the other channels could be anything: it does not guess."""
    if wanted is not None:
        return named_channel(names, wanted)
    among = range(len(names)) if among is None else among
    likely = [i for i in ecg_channels(names) if i in among] or among[: len(among) == 1]
    if not likely:
        raise UserError(f"cannot tell which channel is the ECG; choose with --channel among {listed(names)}")
    return likely[0]
