"""What the page shows of one session. Unusable time is left out of every figure."""

import html
import math
from collections import Counter

import numpy as np

from beatgraph.analysis.beats import Beats, figures_between
from beatgraph.analysis.hrv.spectrum import BANDS, FREQUENCIES
from beatgraph.analysis.report.charts import Axis, Plot, clock
from beatgraph.analysis.report.findings import STRIP_S, Findings, odd_moments
from beatgraph.device.files.sessions import Session
from beatgraph.stream import hrv
from beatgraph.stream.arrays import Array
from beatgraph.stream.episodes import Episode

_KINDS = {"N": "normal", "S": "supraventricular", "V": "ventricular", "P": "paced", "Q": "cannot tell"}
_FIGURES = {
    "mean_nn": ("Mean NN", "ms"),
    "rmssd": ("RMSSD", "ms"),
    "sdnn": ("SDNN", "ms"),
    "pnn50": ("pNN50", "%"),
    "sd1": ("SD1", "ms"),
    "sd2": ("SD2", "ms"),
    "lf": ("LF", "ms²"),
    "hf": ("HF", "ms²"),
    "lf_hf": ("LF/HF", ""),
    "dfa_a1": ("DFA α1", ""),
}
_KEY = '<b class="N">normal</b>, <b class="other">other</b>'
_MOST_POINTS, _MOST_SHADES = 600, 1000
_MOST_EPISODES = 200  # the longest of each kind
_EPISODES = {
    "pause": "Pause",
    "slow": "Slow rate",
    "fast": "Fast rate",
    "irregular": "Irregular rhythm",
    "ventricular-run": "Ventricular run",
    "unusable": "Unusable signal",
}


class Sections:
    def __init__(
        self, beats: Beats, findings: Findings, episodes: list[Episode], session: Session, unit: str, suffix: str
    ) -> None:
        """The `suffix` keeps the ids of one session's figures apart from another's."""
        part = slice(*np.searchsorted(beats.time, [session.start, session.stop]))
        names = "time", "rr", "nn", "kind", "confidence", "heart_rate", "usable", "rhythm"
        self._beats = {name: getattr(beats, name)[part] for name in names}
        usable = self._beats["usable"]
        self._beats["rr"] = np.where(usable & np.r_[True, usable[:-1]][: len(usable)], self._beats["rr"], np.nan)
        self.figures, self._density = figures_between(beats, session.start, session.stop)
        self._findings, self._session, self._unit, self._suffix = findings, session, unit, suffix
        self._seconds, self._unusable = session.stop - session.start, findings.unusable(session.start, session.stop)
        self._to_clock = -session.midnight
        self._episodes = [each for each in episodes if each.start < session.stop and session.start < (each.stop or 0)]

    def _clock(self, seconds: float) -> str:
        """The time of day, where the file has it."""
        date = self._session.date_at(seconds + 1e-3)
        return f"{date.hour}:{date:%M:%S}" if date else clock(seconds)

    def html(self) -> str:
        abreast = self._spectrum() + self._poincare() + self._counts()
        above = self._summary() + self._trends() + self._list_of_episodes()
        return f'{above}<div class="pair">{abreast}</div>{self._strips()}'

    def _cell(self, key: str, name: str, value: float | str, unit: str) -> str:
        shown = value if isinstance(value, str) else "-" if math.isnan(value) else f"{value:.{1 if unit else 2}f}"
        return f'<div><dt>{name}</dt><dd><b id="{key.replace("_", "-")}{self._suffix}">{shown}</b> {unit}</dd></div>'

    def _summary(self) -> str:
        rr, told = self._beats["rr"], Counter(self._beats["rhythm"].tolist())
        has_rate = not math.isnan(rate := hrv.mean_rate(rr, self._seconds))
        usable = 1 - sum(stop - start for start, stop in self._unusable) / self._seconds
        irregular = told["irregular"] / max(told["irregular"] + told["regular"], 1)
        rhythm = "irregular" if irregular > 0.5 else "regular" if told["regular"] and has_rate else "-"
        if rhythm != "irregular" and any(each.kind == "irregular" for each in self._episodes):
            rhythm = "at times irregular"
        cells = [
            self._cell("usable", "Usable signal", 100 * usable, "%"),
            self._cell("rate", "Mean rate", rate, "bpm"),
            self._cell(
                "rhythm", "Rhythm", rhythm, f"<small>{irregular:.0%} irregular</small>" * (0.005 < irregular < 0.995)
            ),
            self._cell("coverage", "Covered by NN", 100 * self.figures["coverage"], "%"),
            *(self._cell(key, name, self.figures[key], unit) for key, (name, unit) in _FIGURES.items()),
        ]
        reasons = ["The mean rate is withheld: too little of the signal is usable."] * (not has_rate)
        reasons += [f"HRV with a dash is withheld: {self.figures['reason']}."] * bool(self.figures["reason"])
        notes = "".join(f'<p class="reason">{html.escape(reason)}</p>' for reason in reasons)
        return f"<section><dl>{''.join(cells)}</dl>{notes}</section>"

    def _over_time(self, values: Array) -> Plot:
        across = Axis.of_time(self._session.start, self._session.stop, self._to_clock, self._clock)
        plot = Plot(across, Axis.around(values), "trend")
        for start, stop in sorted(self._unusable, key=lambda span: span[0] - span[1])[:_MOST_SHADES]:
            plot.shade(start, stop)
        for each in [each for each in self._episodes if each.kind != "unusable"][:_MOST_SHADES]:
            start = max(each.start, self._session.start)
            plot.shade(start, min(max(each.stop or 0, start + self._seconds / 400), self._session.stop), "episode")
        return plot

    def _trends(self) -> str:
        seconds, times, parts = self._seconds, self._beats["time"], []
        for name, column, least_s in (("Heart rate, bpm", "rr", 5), ("RMSSD, ms", "nn", 300 if seconds > 3600 else 60)):
            window_s = least_s * math.ceil(max(seconds, 1) / _MOST_POINTS / least_s)
            starts = window_s * np.arange(math.ceil(max(seconds, 1) / window_s))
            windows = hrv.by_window(times - self._session.start, self._beats[column], window_s, len(starts))
            lengths = np.minimum(seconds - starts, window_s)
            if column == "rr":
                values = np.array([60 / np.nanmean(x) if np.nansum(x) > window_s / 2 else np.nan for x in windows])
            else:
                values = np.array(
                    [np.nan if hrv.lack(x, s) else 1000 * hrv.rmssd(x) for x, s in zip(windows, lengths, strict=True)]
                )
            (plot := self._over_time(values)).line(self._session.start + starts + lengths / 2, values)
            about = f"for each {window_s} s; unusable signal is amber, and episodes are violet"
            parts.append(f"<h2>{name} <small>{about}</small></h2>{plot.html(name)}")
        rr, normal = 1000 * self._beats["rr"], np.isfinite(self._beats["nn"])
        plot = self._over_time(_usual_range(rr))
        for kind, which in (("other", ~normal), ("N", normal)):
            plot.dots(times[which], rr[which], kind)
        parts.append(f"<h2>Tachogram <small>each interval, ms: {_KEY}</small></h2>{plot.html('Tachogram')}")
        return f"<section>{''.join(parts)}</section>"

    def _list_of_episodes(self) -> str:
        shown, counts = list[Episode](), Counter(each.kind for each in self._episodes)
        for kind in counts:
            own = (each for each in self._episodes if each.kind == kind)
            shown += sorted(own, key=lambda each: each.start - (each.stop or 0))[:_MOST_EPISODES]
        rows = ["<tr><th></th><td>from</td><td>until</td><td>length</td><td>beats</td><td>bpm</td></tr>"]
        for kind, start, stop, n_beats, rate in sorted(shown, key=lambda each: each.start):
            seconds = (stop or start) - start
            cells = (
                self._clock(start),
                self._clock(start + seconds),
                f"{seconds:.1f} s" if seconds < 60 else clock(seconds),
            )
            told = "".join(f"<td>{cell}</td>" for cell in (*cells, n_beats or "-", f"{rate:.0f}" if rate else "-"))
            rows.append(f'<tr data-kind="{kind}"><th>{_EPISODES[kind]}</th>{told}</tr>')
        left_out = f"; {len(self._episodes) - len(shown)} shorter ones are not listed" * (
            len(shown) < len(self._episodes)
        )
        title = f"<h2>Episodes <small>notes to look at, not alarms or diagnoses{left_out}</small></h2>"
        table = f"<table>{''.join(rows)}</table>" if shown else "None."
        return f'<section id="episodes{self._suffix}">{title}{table}</section>'

    def _spectrum(self) -> str:
        title = "<h2>Spectrum <small>of the normal intervals, ms²/Hz; LF and HF are shaded</small></h2>"
        if self._density is None:
            return f"<section>{title}Withheld.</section>"
        shown = (FREQUENCIES >= 0.02) & (FREQUENCIES <= 0.5)
        upward = Axis.around(np.r_[0, self._density[shown]])
        upward.low, upward.words = 0, lambda value: f"{value / 1000:g}k" if value >= 1000 else f"{value:g}"
        plot = Plot(Axis(0, 0.5, [0, 0.15, 0.4], "{:g} Hz".format), upward, "spectrum")
        plot.line(FREQUENCIES[shown], self._density[shown])
        for band, (low, high) in BANDS.items():
            plot.shade(low, high, band)
        return f"<section>{title}{plot.html('Spectrum')}</section>"

    def _counts(self) -> str:
        kinds = self._beats["kind"][self._beats["usable"]]
        counts, total = Counter(kinds.tolist()), max(len(kinds), 1)
        rows = [(f'<b class="{kind}">{kind}</b> {name}', counts[kind]) for kind, name in _KINDS.items()]
        rows += [("All beats", len(kinds)), ("Normal-to-normal intervals", int(np.isfinite(self._beats["nn"]).sum()))]
        cells = "".join(f"<tr><th>{name}</th><td>{n}</td><td>{n / total:.1%}</td></tr>" for name, n in rows)
        return f"<section><h2>Kinds of beat <small>in usable signal</small></h2><table>{cells}</table></section>"

    def _poincare(self) -> str:
        rr, nn = 1000 * self._beats["rr"], self._beats["nn"]
        axis = Axis.around(_usual_range(rr))
        plot, normal = Plot(axis, axis, "square"), np.isfinite(nn[:-1] + nn[1:])
        for kind, which in (("other", ~normal), ("N", normal)):
            plot.dots(rr[:-1][which], rr[1:][which], kind)
        about = f"<small>each interval against the one before, ms: {_KEY}</small>"
        return f"<section><h2>Poincaré plot {about}</h2>{plot.html('Poincaré plot')}</section>"

    def _strips(self) -> str:
        parts, beats = [], self._beats
        for title, time in odd_moments(beats, self._unusable):
            start = max(min(time - STRIP_S * 0.6, self._session.stop - STRIP_S), self._session.start)
            times, samples = self._findings.strip(start)
            known = np.r_[samples[np.isfinite(samples)], [0.0] * (not np.isfinite(samples).any())]
            margin = 0.05 * np.ptp(known) or 1.0
            across = Axis(start, start + STRIP_S, start + np.arange(STRIP_S + 1), lambda _: "")
            plot, step = Plot(across, Axis(known.min() - margin, known.max() + margin), "strip"), len(times) // 4000 + 1
            plot.line(times[::step], samples[::step])
            plot.scale(html.escape(self._unit or "units"))
            for i in np.flatnonzero((beats["time"] > start) & (beats["time"] < start + STRIP_S)):
                plot.mark(beats["time"][i], beats["kind"][i])
            parts.append(f"<h3>{title} <small>at {self._clock(time)}</small></h3>{plot.html(title)}")
        return f"<section><h2>The oddest moments</h2>{''.join(parts) or 'None.'}</section>"


def _usual_range(values: Array) -> Array:
    known = values[np.isfinite(values)]
    return np.quantile(known, [0.001, 0.999]) if len(known) else known
