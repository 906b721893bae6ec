"""What a person asks of one session, with the words for it. The report and the page both show this.

Unusable time is left out of every figure.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from beatgraph.analysis import words
from beatgraph.analysis.beats import Beats, figures_between
from beatgraph.analysis.burden import Burden, burden_of
from beatgraph.analysis.tally import Tally
from beatgraph.device.files.markers import is_an_event
from beatgraph.device.files.sessions import Session
from beatgraph.stream import hrv
from beatgraph.stream.arrays import Array
from beatgraph.stream.episodes import Episode
from beatgraph.stream.quality import ABSENT_AFTER_S

STRIP_S = 8.0
_AT_TIMES = 0.05  # of the time, from which a rhythm is not called regular
_MANY_EARLY = 0.05  # of the beats, from which it is not either
_NOT_BY_TIMING = "Timing alone cannot tell these."
_DETAILS = {
    "mean_nn": ("Mean NN", "ms", "The mean interval between two normal beats."),
    "sdnn": ("SDNN", "ms", "The spread of those intervals. It grows with the length of a recording."),
    "pnn50": ("pNN50", "%", "How many differ from the one before by over 50 ms."),
    "sd1": ("SD1", "ms", "The Poincaré plot's width: variation from beat to beat."),
    "sd2": ("SD2", "ms", "Its length: slower variation."),
    "lf": ("LF", "ms²", "The power of swings that take 7 to 25 s."),
    "hf": ("HF", "ms²", "The power of swings at the pace of breathing."),
    "lf_hf": ("LF/HF", "", "The ratio of those two."),
    "lf_nu": ("LF, normalised", "%", "LF's share of those two."),
    "hf_nu": ("HF, normalised", "%", "HF's share of them."),
    "vlf": ("VLF", "ms²", "The power of swings that take 25 s to 5 minutes. It takes 5 minutes."),
    "sdann": ("SDANN", "ms", "The spread of the means of each 5 minutes. It takes 15."),
    "sdnn_index": ("SDNN index", "ms", "The mean of the SDNN of each 5 minutes. It takes 15."),
    "dfa_a1": ("DFA α1", "", "About 1 at rest, and nearer 0.5 in hard exercise."),
}


class Figure(NamedTuple):
    key: str
    name: str
    text: str  # a dash if it is withheld
    unit: str
    meaning: str
    note: str = ""


class Moment(NamedTuple):
    title: str
    time: float


class Digest:
    def __init__(self, beats: Beats, session: Session, episodes: list[Episode]) -> None:
        """`session` may be a part of the one that the episodes are of."""
        self._whole, self.session, self.seconds = beats, session, max(session.stop - session.start, 1e-9)
        self.tally = tally = Tally(beats, episodes=episodes)
        part = tally.part(session.start, session.stop)
        names = "time", "nn", "kind", "confidence", "heart_rate", "usable", "rhythm"
        self.beats = {name: getattr(beats, name)[part] for name in names} | {"rr": tally.rr[part]}
        self._rates = tally.rates[part]
        self.counts = tally.counts(session.start, session.stop)
        self._figures = tally.figures(session.start, session.stop)
        self.markers = [x for x in beats.markers if is_an_event(x) and session.start <= max(x.time, 0) < session.stop]
        self.episodes = [each for each in episodes if each.start < session.stop and session.start < (each.stop or 0)]

    @functools.cached_property
    def unusable(self) -> list[tuple[float, float]]:
        return self._within(self.tally.unusable)

    def _within(self, spans: Array) -> list[tuple[float, float]]:
        return [
            (start, stop) for start, stop in spans.clip(self.session.start, self.session.stop).tolist() if stop > start
        ]

    def burden(self) -> Burden | None:
        return burden_of(self.tally, self.session)

    @functools.cached_property
    def hrv(self) -> tuple[dict[str, Any], Array | None]:
        """With the spectrum, which takes most of the time."""
        return figures_between(self._whole, self.session.start, self.session.stop)

    def _rhythm(self, has_rate: bool) -> Figure:
        rhythm = self.beats["rhythm"]
        share = hrv.irregular_share(hrv.Span(self.seconds, self.beats["time"], self.beats["nn"], rhythm == "irregular"))
        text = "irregular" if share > 0.5 else "regular" if has_rate and (rhythm == "regular").any() else "-"
        if text != "irregular" and (share > _AT_TIMES or any(each.kind == "irregular" for each in self.episodes)):
            text = "at times irregular"
        meaning = "Irregular means that the intervals follow no pattern. It is no diagnosis."
        if text == "regular" and self.counts["V"] + self.counts["S"] >= _MANY_EARLY * sum(self.counts.values()) > 0:
            text = "many early beats"
            meaning = "Early beats break a rhythm that otherwise follows a pattern. It is no diagnosis."
        return Figure("rhythm", "Rhythm", text, "", meaning, f"{share:.0%} irregular" * (0.005 < share < 0.995))

    def _extreme(self, key: str, name: str, sign: int) -> Figure:
        at = int(np.nanargmax(sign * self._rates)) if np.isfinite(self._rates).any() else None
        note = "" if at is None else f"at {words.moment(self.session, self.beats['time'][at])}"
        meaning = f"The {'quickest' if sign > 0 else 'slowest'} eight beats in a row."
        return Figure(key, name, "-" if at is None else words.number(self._rates[at], 0), "bpm", meaning, note)

    def _ectopic(self, kind: str, what: str) -> Figure:
        name, n, share = words.KINDS[kind], self.counts[kind], self._figures[f"{kind.lower()}_percent"]
        title = f"{name.capitalize()} beats"
        if math.isnan(share):
            return Figure(name, title, "-", "", f"{what}." if self._whole._has_shapes else _NOT_BY_TIMING)
        if not self._whole._has_shapes:
            what = "Early beats of any kind, told by their timing"
        meaning = f"{what}: {words.how_often(n, sum(self.counts.values()))}."
        return Figure(name, title, str(n), "", meaning, f"{words.percent(share)}% of beats" if n else "")

    def _patterns(self) -> list[Figure]:
        """None if ventricular beats cannot be told."""
        if math.isnan(self._figures["couplets"]):
            return []
        shown = [Figure("couplets", "Couplets", str(self._figures["couplets"]), "", "Two ventricular beats in a row.")]
        for name, which in (("bigeminy", "second"), ("trigeminy", "third")):
            seconds = self._figures[f"{name}_seconds"]
            share = 100 * seconds / max(self.seconds * self._figures["usable"], 1e-9)
            meaning = f"The usable time in which every {which} beat is ventricular."
            note = f"{words.length(seconds)} in all" if seconds else ""
            shown.append(Figure(name, name.capitalize(), words.percent(share), "%", meaning, note))
        return shown

    def _episode_count(self) -> Figure:
        counts = {kind: sum(each.kind == kind for each in self.episodes) for kind in words.EPISODES}
        meaning = "Pauses, ventricular runs, and spells that are slow, fast, irregular or unusable."
        note = f"({words.episodes_by_kind(counts)})" if self.episodes else ""
        return Figure("episode_count", "Episodes", str(len(self.episodes)), "", meaning, note)

    def headline(self) -> tuple[list[Figure], list[str]]:
        """With why any of them is withheld."""
        figures = figures_between(self._whole, self.session.start, self.session.stop, only_time_domain=True)[0]
        rate, usable = self._figures["mean_rate"], self._figures["usable"]
        has_rate, has_rmssd = not math.isnan(rate), not math.isnan(figures["rmssd"])
        is_partial = has_rmssd and figures["coverage"] < 0.8
        covered = f"from only {figures['coverage']:.0%} of the time" * is_partial
        variability = "Variability: how much an interval between normal beats differs from the last."
        shown = [
            self._extreme("lowest_rate", "Lowest rate", -1),
            Figure("rate", "Mean rate", words.number(rate), "bpm", "Over all the usable signal."),
            self._extreme("highest_rate", "Highest rate", 1),
            Figure("rmssd", "RMSSD", words.number(figures["rmssd"]), "ms", variability, covered),
            Figure(
                "usable", "Usable signal", words.number(100 * usable), "%", "The time in which beats could be trusted."
            ),
            self._rhythm(has_rate),
            self._ectopic("V", "Early beats of another shape"),
            self._ectopic("S", "Early beats of the usual shape"),
            self._episode_count(),
            *self._patterns(),
        ]
        reasons = ["The mean rate is withheld: too little of the signal is usable."] * (not has_rate)
        return shown, reasons + [f"RMSSD is withheld: {figures['reason']}."] * (not has_rmssd)

    def details(self) -> tuple[list[Figure], list[str]]:
        figures = self.hrv[0]
        covered = "The time that normal intervals cover. All HRV is from them."
        shown = [Figure("coverage", "Covered by NN", words.number(100 * figures["coverage"]), "%", covered)]
        for key, (name, unit, meaning) in _DETAILS.items():
            shown.append(Figure(key, name, words.number(figures[key], 1 if unit else 2), unit, meaning))
        return shown, [f"A dash is withheld: {figures['reason']}."] * bool(figures["reason"])

    def _windows(self, least_s: int, most_points: int, *columns: Array) -> tuple[int, Array, list[tuple[Any, ...]]]:
        """Their length, their middles, and of each its own length and its part of each column."""
        window_s = least_s * math.ceil(max(self.seconds, 1) / most_points / least_s)
        starts = window_s * np.arange(math.ceil(max(self.seconds, 1) / window_s))
        times, lengths = self.beats["time"] - self.session.start, np.minimum(self.seconds - starts, window_s)
        parts = (hrv.by_window(times, column, window_s, len(starts)) for column in columns)
        return window_s, self.session.start + starts + lengths / 2, list(zip(lengths, *parts, strict=True))

    def rate_trend(self, most_points: int) -> tuple[int, Array, Array]:
        """The seconds of a window, their middles, and their values."""
        window_s, middles, windows = self._windows(5, most_points, self.beats["rr"])
        return window_s, middles, np.array([hrv.mean_rate(rr, window_s) for _, rr in windows])

    def rmssd_trend(self, most_points: int) -> tuple[int, Array, Array]:
        columns = self.beats["time"], self.beats["nn"], self.beats["rhythm"] == "irregular"
        window_s, middles, windows = self._windows(300 if self.seconds > 3600 else 60, most_points, *columns)
        if self._whole._has_lost_holes:  # no difference can be taken
            return window_s, middles, np.full(len(middles), np.nan)
        spans = map(hrv.Span._make, windows)
        return window_s, middles, np.array([np.nan if hrv.refusal(x) else 1000 * hrv.rmssd(x.nn) for x in spans])

    def odd_moments(self) -> list[Moment]:
        """Those that would share a strip share a title. Only the last is from unusable signal."""
        found, beats = list[Moment](), self.beats

        def add_at(title: str, time: float) -> None:
            near = next((i for i, each in enumerate(found) if abs(each.time - time) < STRIP_S / 4), None)
            if near is None:
                found.append(Moment(title, time))
            else:
                found[near] = Moment(f"{found[near].title}. {title}", found[near].time)

        def add(title: str, values: Array) -> None:
            """At the largest value, which may stand in the title."""
            if np.isfinite(values).any():
                best = int(np.nanargmax(values))
                add_at(title.format(abs(values[best])), float(beats["time"][best]))

        for name, spans in self.tally.patterns.items():
            if own := self._within(spans):
                start, stop = max(own, key=lambda span: span[1] - span[0])
                add_at(f"Longest {name}: {words.length(stop - start)}", min(start + STRIP_S / 2, (start + stop) / 2))
        add("Clearest couplet", np.where(np.isin(beats["time"], self.tally.couplets), beats["confidence"], np.nan))
        for kind in "VS" * self._whole._has_shapes:
            is_kind, places = (beats["kind"] == kind) & beats["usable"], np.arange(len(beats["time"]))
            in_a_row = places - np.maximum.accumulate(np.where(is_kind, -1, places))
            is_a_run = in_a_row > (2 if kind == "V" else 1)  # two ventricular beats are a couplet
            add(f"Longest run of {words.KINDS[kind]} beats: {{:.0f}}", np.where(is_a_run, in_a_row, np.nan))
            add(f"Clearest {words.KINDS[kind]} beat", np.where(is_kind, beats["confidence"], np.nan))
        add("Longest interval: {:.2f} s", beats["rr"])
        add("Highest rate: {:.0f} bpm", self._rates)
        add("Lowest rate: {:.0f} bpm", -self._rates)
        if long := [(stop - start, start) for start, stop in self.unusable if stop - start > ABSENT_AFTER_S]:
            seconds, start = max(long)
            found.append(Moment(f"Longest unusable stretch: {words.length(seconds)}", start + min(seconds, 4) / 2))
        return found

    def episode_cells(self, episode: Episode) -> list[str]:
        """What it was, from when, until when, its length, its beats and their rate."""
        kind, start, stop, n_beats, rate = episode
        when = [words.moment(self.session, each) for each in (start, stop or start)]
        counts = [str(n_beats or "-"), f"{rate:.0f}" if rate else "-"]
        return [words.EPISODES[kind], *when, words.length((stop or start) - start), *counts]

    def listed_episodes(self, most_of_a_kind: int) -> list[Episode]:
        """The longest, in order of time."""
        longest = sorted(self.episodes, key=lambda each: each.start - (each.stop or 0))
        kinds = ([each for each in longest if each.kind == kind][:most_of_a_kind] for kind in words.EPISODES)
        return sorted((each for own in kinds for each in own), key=lambda each: each.start)
