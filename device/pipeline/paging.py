"""Gathers what a history keeps into pages, so that a card is written once in half a minute.

The page in hand is part of a pipeline's state. So a gateway that is killed makes the same pages again.
"""

import math
import zlib
from dataclasses import dataclass

import numpy as np

from beatgraph.device.packet import BETWEEN_SESSIONS_S
from beatgraph.device.packing import pack_lead, unpack_lead
from beatgraph.device.page import KeptBeat, Page, Piece
from beatgraph.device.pipeline.detection import Trace
from beatgraph.device.pipeline.findings import FoundLabel
from beatgraph.device.stage import Saved, Stage
from beatgraph.stream.arrays import Array
from beatgraph.stream.episodes import Episode
from beatgraph.stream.hrv import SETTLED_BEATS
from beatgraph.stream.summaries import Summary

_PAGE_S, _OFF_S = 30.0, 0.25  # samples whose time is further off than the second start a piece of their own


@dataclass(slots=True)
class _OpenPiece:
    sample: int
    time: float
    fs: float
    chunks: list[Array]

    def packed(self) -> Piece:
        samples = np.concatenate(self.chunks)
        leads = [pack_lead(lead) for lead in samples.reshape(len(samples), -1).T]
        return Piece(self.sample, self.time, self.fs, len(samples), leads)

    def split(self, n: int) -> tuple["_OpenPiece", "_OpenPiece"]:
        samples = np.concatenate(self.chunks)
        rest = _OpenPiece(self.sample + n, self.time + n / self.fs, self.fs, [samples[n:]])
        return _OpenPiece(self.sample, self.time, self.fs, [samples[:n]]), rest

    @property
    def n_samples(self) -> int:
        return sum(map(len, self.chunks))

    @classmethod
    def unpacked(cls, piece: Piece) -> "_OpenPiece":
        leads = [unpack_lead(lead) for lead in piece.leads]
        return cls(piece.sample, piece.time, piece.fs, [np.column_stack(leads) if len(leads) > 1 else leads[0]])


class Paging(Stage):
    SAVED = ("end", "stop", "shifts", "held_s", "rates", "n_in_a_row", "follows", "starts")

    def __init__(self, session: str) -> None:
        """Its first page is cut short by chance, so that streams which start together do not turn theirs together."""
        self.end, self.stop, self.held_s = 0, 0.0, 0.8 * _PAGE_S * zlib.crc32(session.encode()) / 2**32
        self.follows: int | None = 0  # the end of the last page that was turned
        self.starts: list[
            list[float]
        ] = []  # the seconds and the number of the first sample after each of the last gaps
        #: From the sender's numbering to the session's: before the last break, that one's number, and after it.
        self.shifts: list[int] = []
        self._pieces: list[_OpenPiece] = []
        self._beats: list[KeptBeat] = []
        self.rates: list[float] = []
        self.n_in_a_row = 0  # intervals
        self.minutes: list[Summary] = []
        self.episodes: list[Episode] = []

    def take_samples(self, trace: Trace, seconds: float, fs: float) -> bool:
        """True if the page is full."""
        first, samples, after = trace
        if after or not self.shifts:
            self._number_from(first, seconds, fs, after == "start")
            self.starts = [*self.starts[-15:], [seconds, self.end]]
        if after or not self._pieces or not -_OFF_S < seconds - self.stop < _OFF_S:
            self._pieces.append(_OpenPiece(self.end, seconds, fs, []))
        self._pieces[-1].chunks.append(samples)
        length_s = len(samples) / fs
        self.end, self.stop, self.held_s = self.end + len(samples), seconds + length_s, self.held_s + length_s
        return self.held_s + length_s / 2 >= _PAGE_S  # one more such chunk would leave it further from its length

    def _number_from(self, first: int, seconds: float, fs: float, is_afresh: bool) -> None:
        """A gap is as long as the sender's numbers say, if its times do not gainsay them."""
        shift = self.shifts[-1] if self.shifts else None
        if shift is not None:
            by_numbers, by_time = first + shift - self.end, round((seconds - self.stop) * fs)
            agrees = by_numbers > 0 and by_time < by_numbers + fs and by_numbers < BETWEEN_SESSIONS_S * fs
            self.end += by_numbers if agrees else max(by_time, 0)
        self.shifts = [self.end - first if shift is None or is_afresh else shift, first, self.end - first]

    def take_beat_alone(self, found: FoundLabel) -> bool:
        """Take a beat that has no ECG, and number it by its milliseconds. True if the page is full."""
        seconds, fs = found.of.seconds, found.run.fs
        sample = max(round(seconds * fs), self.end)
        self.shifts = [0, 0, sample - found.of.beat.sample]
        self.take_beat(found)
        self.held_s += seconds - self.stop
        self.end, self.stop = sample + 1, seconds + 1 / fs
        return self.held_s >= _PAGE_S

    def take_beat(self, found: FoundLabel) -> None:
        of, label, (before, since, after) = found.of, found.label, self.shifts or (0, 0, 0)
        beat, usable = of.beat, of.quality == "good"
        sample = beat.sample + (before if beat.sample < since else after)
        measures = sample, of.seconds, beat.rr, bool(label.nn), beat.confidence, beat.heart_rate
        told = label.kind, label.confidence, beat.rhythm, usable, beat.decided_at - beat.sample, beat.path
        self._beats.append(KeptBeat._make(measures + told))
        self.n_in_a_row = self.n_in_a_row + 1 if beat.rr else 0
        if usable and beat.heart_rate and self.n_in_a_row >= SETTLED_BEATS:
            self.rates.append(beat.heart_rate)

    def _take_out(self, since: float) -> tuple[list[_OpenPiece], list[KeptBeat]]:
        """Remove the samples and the beats from this moment on, and give them."""
        earlier, later = list[_OpenPiece](), list[_OpenPiece]()
        for piece in self._pieces:
            n_before = 0 if later else math.ceil(min((since - piece.time) * piece.fs - 1e-6, piece.n_samples))
            if 0 < n_before < piece.n_samples:
                head, piece = piece.split(n_before)
                earlier.append(head)
                n_before = 0
            (earlier if n_before > 0 else later).append(piece)
        beats = [beat for beat in self._beats if beat.time >= since]
        self._pieces, self._beats = earlier, [beat for beat in self._beats if beat.time < since]
        return later, beats

    def first_signal(self, since: float, until: float) -> float:
        """Give the time of the first sample in hand, between these two, that is not missing."""
        for piece in self._pieces:
            is_there = np.isfinite(np.concatenate(piece.chunks)).reshape(piece.n_samples, -1).any(axis=1)
            times = piece.time + np.flatnonzero(is_there) / piece.fs
            if len(times := times[(since <= times) & (times <= until)]):
                return float(times[0])
        return until

    def hand_over(self, since: float, fs: float) -> "Paging":
        """End at this moment, and give what came after it to the paging of a session that begins then."""
        pieces, beats = self._take_out(since)
        first_s, first = (pieces[0].time, pieces[0].sample) if pieces else (self.stop, self.end)
        known_s, known = min([[first_s, first], *self.starts], key=lambda each: abs(each[0] - since))
        origin = round(known if abs(known_s - since) < _OFF_S else known - (known_s - since) * fs)
        heir = Paging("")
        heir._pieces = [_OpenPiece(x.sample - origin, x.time - since, x.fs, x.chunks) for x in pieces]
        heir._beats = [beat._replace(sample=beat.sample - origin, time=beat.time - since) for beat in beats]
        heir.end, heir.stop = self.end - origin, self.stop - since
        heir.follows = 0 if pieces else heir.end
        if self.shifts:
            heir.shifts = [self.shifts[0] - origin, self.shifts[1], self.shifts[2] - origin]
        self.end, self.stop = first, first_s
        return heir

    def turn(self, keep_since: float = math.inf) -> Page | None:
        """Give the page, or None if it has nothing. What came from `keep_since` on stays in hand."""
        kept_pieces, kept_beats = self._take_out(keep_since)
        stop, end = (kept_pieces[0].time, kept_pieces[0].sample) if kept_pieces else (self.stop, self.end)
        rates = [min(self.rates), max(self.rates)] if self.rates else []
        pieces, notes = [each.packed() for each in self._pieces], (rates, self.minutes, self.episodes)
        page = Page(pieces[0].time if pieces else stop, stop, end, pieces, self._beats, *notes, self.follows)
        self._pieces, self._beats = kept_pieces, kept_beats
        self.rates, self.minutes, self.episodes = [], [], []
        self.held_s = 0.0
        if not (pieces or page.beats or any(notes)):
            return None
        self.follows = end
        return page

    def save(self) -> Saved:
        held = [each.packed() for each in self._pieces], self._beats, self.minutes, self.episodes
        return super().save() | {"held": [list(each) for each in held]}

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        pieces, beats, minutes, episodes = saved["held"]
        self._pieces = [_OpenPiece.unpacked(Piece(*each)) for each in pieces]
        self._beats = [KeptBeat(*each) for each in beats]
        self.minutes, self.episodes = [Summary(*each) for each in minutes], [Episode(*each) for each in episodes]
