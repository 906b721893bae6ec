"""What the page is told of finished sessions: a history's, or a recording's."""

import functools
import json
import math
import sqlite3
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from beatgraph.analysis import hrv_table, words
from beatgraph.analysis.beats import Beats, episodes_of
from beatgraph.analysis.digest import Digest, Figure
from beatgraph.analysis.ecg import Ecg, between
from beatgraph.analysis.moments import Extent
from beatgraph.analysis.report.write import page
from beatgraph.device.errors import UserError
from beatgraph.device.files.sessions import Session
from beatgraph.device.settings import Settings
from beatgraph.history import export
from beatgraph.history.listing import listed, notices
from beatgraph.history.reading import Contents, all_rows, ask, chosen_rows, session_rows
from beatgraph.history.tables import Row
from beatgraph.stream.episodes import Episode
from beatgraph.stream.hrv import ENOUGH_S
from beatgraph.web.feed import MILLIVOLT, encoded, plain

_MOST_POINTS, _MOST_EPISODES = 3000, 500
_LONGEST_ECG_S, _LONGEST_BEATS_S = 200.0, 6000.0
_FINEST_HZ = 1000.0
_ZONES_CHANGE_S = 900.0  # only at multiples of this


class Opened(NamedTuple):
    name: str
    number: int | str
    beats: Beats
    ecg: Ecg | None
    digest: Digest


def _clock(session: Session) -> list[tuple[float, float]]:
    """From each of these seconds on: what to add for the time of day, as a Unix time in UTC. Empty with no date."""
    steps, first = list[tuple[float, float]](), session.start + (session.midnight - session.start) % _ZONES_CHANGE_S
    for at in (session.start, *np.arange(first, session.stop, _ZONES_CHANGE_S).tolist()) if session.date else ():
        date = session.date_at(at + 1e-3)
        assert date
        ahead = date.replace(tzinfo=UTC).timestamp() - at - 1e-3
        steps += [(at, ahead)] * (not steps or abs(ahead - steps[-1][1]) > 1)
    return steps


def _shown(figures: list[Figure], reasons: list[str]) -> Row:
    return {"figures": [each._asdict() for each in figures], "reasons": reasons}


def _trend(window_s: float, times: Any, values: Any) -> Row:
    return {"window": window_s, "time": plain(times.round(2)), "value": plain(values.round(1))}


def _for_the_eye(time: float, fs: float, samples: Any) -> tuple[float, float, str]:
    step = max(int(fs // _FINEST_HZ), 1)
    return time, fs / step, encoded(samples[::step])


class Viewer:
    """Each public method answers one route."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def _open(self, session: str) -> Opened:
        raise NotImplementedError

    def sessions(self) -> list[Row]:
        raise NotImplementedError

    def notices(self) -> list[str]:
        return []

    def answer(self, question: str, *arguments: Any) -> bytes:
        """Raises UserError."""
        try:
            return json.dumps(getattr(self, question)(*arguments), separators=(",", ":")).encode()
        except (OSError, sqlite3.Error) as problem:
            raise UserError(str(getattr(problem, "strerror", None) or problem)) from None

    def session(self, session: str) -> Row:
        name, _, _, ecg, digest = self._open(session)
        episodes = digest.listed_episodes(_MOST_EPISODES)
        moments = [(each.title, each.time, words.moment(digest.session, each.time)) for each in digest.odd_moments()]
        markers = [(text, time, words.moment(digest.session, max(time, 0))) for time, _, text in digest.markers]
        return _shown(*digest.headline()) | {
            "name": name,
            "extent": words.extent(digest.session),
            "start": digest.session.start,
            "stop": digest.session.stop,
            "clock": _clock(digest.session),
            "unit": ecg and ecg.unit,
            "millivolt": ecg and MILLIVOLT.get(ecg.unit),
            "rate": _trend(*digest.rate_trend(_MOST_POINTS)),
            "rmssd": _trend(*digest.rmssd_trend(_MOST_POINTS)),
            "unusable": sorted(digest.unusable, key=lambda span: span[0] - span[1])[:_MOST_POINTS],
            "episodes": [{**each._asdict(), "cells": digest.episode_cells(each)} for each in episodes],
            "unlisted": len(digest.episodes) - len(episodes),
            "moments": moments,
            "burden": digest.burden(),
            "markers": markers[:_MOST_EPISODES],
            "downloads": ["html", "csv"],
        }

    def details(self, session: str) -> Row:
        return _shown(*self._open(session).digest.details())

    def part(self, session: str, start: float, stop: float) -> Row:
        """Its beats and its ECG, as far as the span is short enough for them."""
        _, _, beats, ecg, digest = self._open(session)
        start, stop = max(start, digest.session.start - 1), min(stop, digest.session.stop + 1, start + _LONGEST_BEATS_S)
        own = slice(*np.searchsorted(beats.time, [start, stop]))
        stretches = between(ecg, start, stop) if ecg and 0 < stop - start <= _LONGEST_ECG_S else []
        columns = {name: plain(getattr(beats, name)[own].round(4)) for name in ("time", "rr")}
        flags = {"kind": "".join(beats.kind[own].tolist()), "usable": beats.usable[own].tolist()}
        return columns | flags | {"ecg": [_for_the_eye(*each) for each in stretches]}

    def download(self, session: str, path: Path) -> str:
        """Writes what the path's ending stands for, and gives a name for it."""
        name, number, beats, ecg, digest = self._open(session)
        span = digest.session
        if path.suffix == ".html" and isinstance(ecg, Contents):
            path.write_bytes(export.report_of(ecg, beats, Extent(), self._settings.thresholds))
        elif path.suffix == ".html":
            extent = Extent(f"{span.start:f}", f"{span.stop:f}") if len(beats.sessions) > 1 else Extent()
            path.write_bytes(page(name, beats, ecg, extent, self._settings.thresholds))
        elif path.suffix == ".csv":
            parts, limits = [(number, span)], self._settings.thresholds
            whole, windows = (hrv_table.rows_of(name, beats, parts, each, limits) for each in (None, ENOUGH_S))
            hrv_table.write_rows(whole + [row for row in windows if row not in whole], str(path))
        elif isinstance(ecg, Contents):
            export.write_edf(ecg, path, self._settings.thresholds)
        else:
            raise UserError("only a history's session can be saved as EDF")
        name = span.person or name
        return f"{name} {span.date:%Y-%m-%d %H%M}" if span.date else name


class RecordingViewer(Viewer):
    def __init__(self, name: str, beats: Beats, ecg: Ecg | None, settings: Settings) -> None:
        super().__init__(settings)
        digests = (Digest(beats, each, episodes_of(beats, each, settings.thresholds)) for each in beats.sessions)
        self._opened = {str(i): Opened(name, i, beats, ecg, digest) for i, digest in enumerate(digests, 1)}

    def _open(self, session: str) -> Opened:
        if session not in self._opened:
            raise UserError("this recording has no such session")
        return self._opened[session]

    def sessions(self) -> list[Row]:
        rows = []
        for session, (name, _, _, _, digest) in self._opened.items():
            shown = {each.key: float(each.text) for each in digest.headline()[0] if each.text[0].isdigit()}
            date = digest.session.date and digest.session.date.isoformat(timespec="seconds")
            own = {"id": session, "stream": name, "start": date, "seconds": digest.seconds, "source": "file"}
            figures = {"usable": shown["usable"] / 100, "mean_rate": shown.get("rate")}
            rows.append(shown | own | figures | {"episodes": len(digest.episodes)})
        return rows


class HistoryViewer(Viewer):
    def __init__(self, folder: Path, settings: Settings) -> None:
        super().__init__(settings)
        self._folder, self._rows = folder, dict[str, Row]()
        self._as_of: Callable[[str, float], Opened] = functools.lru_cache(2)(self._read)

    def sessions(self) -> list[Row]:
        return list(map(listed, session_rows(self._folder)))

    def notices(self) -> list[str]:
        return notices(self._folder, all_rows(self._folder))

    def _table(self, table: str, session: str) -> list[Row]:
        return ask(self._folder, lambda tables: list(tables.rows(table, "session = ?", session)))

    def _open(self, session: str) -> Opened:
        """One that is still going on stays as it was when its page was opened."""
        if not ask(self._folder, lambda tables: tables.session(session)) or session not in self._rows:
            [self._rows[session]] = chosen_rows(self._folder, session)
        return self._as_of(session, self._rows[session]["seconds"])

    def _read(self, session: str, _seconds: float) -> Opened:
        contents = Contents(self._folder, row := self._rows[session])
        episodes = [
            Episode(x["kind"], x["elapsed"], x["elapsed"] + (x["seconds"] or math.inf), x["beats"], x["heart_rate"])
            for x in self._table("episodes", session)
        ]
        ended = [each._replace(stop=min(each.stop or 0, row["seconds"])) for each in episodes]
        beats = contents.beats()
        ecg = contents if contents.has_ecg else None
        return Opened(row["stream"], row["id"], beats, ecg, Digest(beats, contents.span, ended))

    def session(self, session: str) -> Row:
        self._rows = {session: chosen_rows(self._folder, session)[0]}
        self._settings = replace(self._settings, species=self._rows[session]["species"])
        shown, row = super().session(session), self._rows[session]
        if row["signal"] != "ecg":
            shown["reasons"] = ["This session has no ECG, only beats.", *shown["reasons"]]
        if losses := Contents(self._folder, row).losses():
            shown["reasons"] = [f"{losses}.", *shown["reasons"]]
        if self._open(session).beats.usable.sum() >= 0.98 * row["beats"]:
            return shown | {"downloads": ["html", "csv", "edf"] if row["signal"] == "ecg" else ["html", "csv"]}
        return shown | self._from_minutes(row, shown["figures"])

    def _from_minutes(self, row: Row, figures: list[Row]) -> Row:
        """Its beats are gone, which must not pass for unusable signal."""
        known, minutes = listed(row), self._table("minutes", row["id"])
        known |= {"rate": known["mean_rate"], "usable": 100 * known["usable"], "episode_count": row["episodes"]}
        texts = {key: "-" if known.get(key) is None else f"{known[key]:g}" for key in (x["key"] for x in figures)}
        times = np.array([each["elapsed"] + each["seconds"] / 2 for each in minutes])
        rates, rmssds = (np.array([each[key] for each in minutes], float) for key in ("heart_rate", "rmssd"))
        return {
            "figures": [each | {"text": texts[each["key"]], "note": ""} for each in figures if each["key"] != "rhythm"],
            "reasons": ["Its beats have been dropped to make room, or are damaged. These figures are of its minutes."],
            "burden": None,
            "rate": _trend(60, times, rates),
            "rmssd": _trend(60, times, rmssds),
            **{key: [] for key in ("unusable", "moments", "downloads")},
        }
