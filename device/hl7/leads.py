"""The lead or leads of a monitor's stream, whether it sends them together or in a message each."""

import asyncio
import logging
import re
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from beatgraph.device import limits
from beatgraph.device.channels import columns_of, wanted_names, wants_all, warn_of_too_many_leads
from beatgraph.device.errors import printable
from beatgraph.device.hl7.waveforms import Waveform
from beatgraph.device.packet import Chunk
from beatgraph.device.settings import Settings

log = logging.getLogger(__name__)
_BEST = "II"
_WAIT_S = 2.5  # for lead II, or for any ECG
_GONE_S = 4.0  # of another lead alone, before that takes over
_MOST_HELD, _MOST_LISTED = 256, 24


def _plain(wanted: str) -> str:
    return re.sub(r"^(MDC_ECG_ELEC_POTL_|LEAD[ _]?)", "", wanted.upper())


def _is_called(waveform: Waveform, name: str) -> bool:
    return name in (waveform.lead, waveform.code, waveform.name, f"{waveform.code}^^{waveform.system}")


class LeadChoice:
    def __init__(self, stream: str, settings: Settings, give: Callable[[str, Chunk, float], None]) -> None:
        self._name, self._settings, self._give = printable(stream), settings, give
        self._wanted = settings.channel and _plain(settings.channel)
        self._lead: str | None = None
        self._held: list[tuple[str, Chunk, float]] = []
        self._others: dict[str, None] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._explained = False

    def read(self, waveforms: list[Waveform]) -> list[tuple[str, Chunk, float]]:
        """Those of a message's waveforms that could serve, all of one lead."""
        if self._wanted:
            fitting = [w for w in waveforms if _is_called(w, self._wanted)]
        else:
            fitting = [w for w in waveforms if w.lead] or [w for w in waveforms if w.is_unnamed_voltage]
        names = [w.lead or w.label for w in fitting]
        name = next((name for name in (_BEST, self._lead, *names) if name in names), "")
        chosen = [w for w, its in zip(fitting, names, strict=True) if its == name]
        return [(name, *w.chunk(self._settings.fs, time.monotonic())) for w in chosen]

    def take(self, pieces: list[tuple[str, Chunk, float]], waveforms: list[Waveform]) -> None:
        if not self._lead and len(self._others) < _MOST_LISTED:
            self._others |= dict.fromkeys(f"{w.code} ({w.name or w.system or 'no name'})" for w in waveforms)
        self._take(pieces)
        if not self._lead and not self._timer:
            self._timer = asyncio.get_running_loop().call_later(_WAIT_S, self.settle)

    def _take(self, pieces: list[tuple[str, Chunk, float]]) -> None:
        for piece in pieces:
            name, _, fs = piece
            self._held = [*self._held[-_MOST_HELD:], piece]
            same = {chunk.key: len(chunk.samples) for lead, chunk, _ in self._held if lead == name}
            outlasted = sum(same.values()) > _GONE_S * fs if self._lead else len(same) > 1
            if name in (_BEST, self._lead) or self._wanted or outlasted:
                self._choose(name if self._lead else _BEST if name == _BEST else self._held[0][0])

    def _choose(self, name: str) -> None:
        if name != self._lead:
            guess = "; it has no name, but is in volts. --channel takes another code" * (
                name.isdecimal() and not self._wanted
            )
            log.info("bed %s: reading lead %s%s", self._name, printable(name, 40), guess)
        held, self._held, self._lead = self._held, [], name
        for piece in held:
            if piece[0] == name:
                self._give(*piece)

    def forget_held(self) -> None:
        self._held = []

    def settle(self) -> None:
        """Stop waiting for a better lead."""
        if self._timer:
            self._timer.cancel()
        self._timer = None
        if not self._lead and self._held:
            self._choose(self._held[0][0])
        elif not self._lead and not self._explained:
            self._explained = True
            missing = f"no lead {printable(self._wanted)}" if self._wanted else "no ECG that beatgraph knows"
            listed = ", ".join(printable(other, 60) for other in list(self._others)[:_MOST_LISTED])
            log.warning("bed %s: it sends %s; give --channel a code among %s", self._name, missing, listed)


class LeadSet(LeadChoice):
    """Every wanted lead, as columns in the order in which they first came. One that is left out is missing."""

    def __init__(self, stream: str, settings: Settings, give: Callable[[str, Chunk, float], None]) -> None:
        super().__init__(stream, settings, give)
        self._names = [] if wants_all(settings.channel) else list(map(_plain, wanted_names(settings.channel or "")))
        self._columns: dict[str, int] = {}
        self._has_too_many = False

    def read(self, waveforms: list[Waveform]) -> list[tuple[str, Chunk, float]]:
        if self._names:
            fitting = [w for w in waveforms if any(_is_called(w, name) for name in self._names)]
        else:
            fitting = [w for w in waveforms if w.lead] or [w for w in waveforms if w.is_unnamed_voltage]
        return [(w.lead or w.label, *w.chunk(self._settings.fs, time.monotonic())) for w in fitting]

    def _take(self, pieces: list[tuple[str, Chunk, float]]) -> None:
        for name, chunk, fs in pieces:
            if name not in self._columns and len(self._columns) < limits.LEADS:
                self._columns[name] = len(self._columns)
            elif name not in self._columns and not self._has_too_many:
                self._has_too_many = True
                warn_of_too_many_leads()
            for lead, held, _ in self._held:
                if lead == name or abs((chunk.t or 0) - (held.t or 0)) > len(chunk.samples) / fs / 2:
                    self._give_held()
                    break
            self._held += [(name, chunk, fs)] * (name in self._columns)
        if self._lead and len(self._held) == len(self._columns):
            self._give_held()

    def _give_held(self) -> None:
        held, self._held = sorted(self._held, key=lambda piece: self._columns[piece[0]]), []
        _, first, fs = held[0]
        rows = np.full((len(first.samples), len(self._columns)), np.nan)
        for name, chunk, own_fs in held:
            own = np.append(chunk.samples, chunk.samples[-1])
            at = np.arange(len(rows)) * (own_fs / fs)
            rows[:, self._columns[name]] = np.interp(at, np.arange(len(own)), own, right=np.nan)
        if self._lead != ", ".join(self._columns):
            self._lead = ", ".join(self._columns)
            log.info("bed %s: reading leads %s", self._name, printable(self._lead))
        self._give(self._lead, replace(first, samples=columns_of(rows, range(rows.shape[1]))), fs)

    def settle(self) -> None:
        if self._held:
            self._give_held()
        super().settle()


def leads_for(stream: str, settings: Settings, give: Callable[[str, Chunk, float], None]) -> LeadChoice:
    several = wants_all(settings.channel) or "," in (settings.channel or "")
    return (LeadSet if several else LeadChoice)(stream, settings, give)
