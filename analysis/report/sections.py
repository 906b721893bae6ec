"""What the report shows of one session."""

import html

import numpy as np

from beatgraph.analysis import words
from beatgraph.analysis.burden import Chart
from beatgraph.analysis.digest import STRIP_S, Digest, Figure
from beatgraph.analysis.ecg import Ecg, between
from beatgraph.analysis.hrv.spectrum import BANDS, FREQUENCIES
from beatgraph.analysis.report.charts import Axis, Plot
from beatgraph.device.errors import printable
from beatgraph.stream.arrays import Array

_KEY = '<b class="N">normal</b>, <b class="other">other</b>'
_MOST_POINTS, _MOST_SHADES, _MOST_EPISODES, _MOST_MARKERS = 600, 1000, 200, 200


def _titled(title: str, about: str, content: str, level: int = 2) -> str:
    """In print they stay on one page."""
    return f"<figure><h{level}>{title} <small>{about}</small></h{level}>{content}</figure>"


def _section(content: str, name: str = "") -> str:
    return (f'<section id="{name}">' if name else "<section>") + f"{content}</section>" if content else ""


def _table(header: list[str], rows: list[str]) -> str:
    heads = "".join(f"<td>{each}</td>" for each in header)
    return f'<div class="wide"><table><thead><tr><th></th>{heads}</tr></thead>{"".join(rows)}</table></div>'


def _row(first: str, *cells: object, kind: str = "") -> str:
    return f'<tr data-kind="{kind}"><th>{first}</th>{"".join(f"<td>{cell}</td>" for cell in cells)}</tr>'


def _shares(title: str, about: str, chart: Chart, across: Axis) -> str:
    """A bar for each kind, side by side. Nothing if there is no such beat."""
    shares = {kind: np.array(values, float) for kind, values in chart["shares"].items()}
    values = np.concatenate([[0], *shares.values()])
    if not np.nanmax(values):
        return ""
    upward = Axis.around(values)
    upward.low = 0
    plot, width = Plot(across, upward, "shares"), 0.9 * chart["step"] / len(shares)
    for i, (kind, own) in enumerate(shares.items()):
        middles = np.array(chart["x"]) + (i - (len(shares) - 1) / 2) * width
        plot.bars(np.minimum(middles, across.high - width / 2), own, width, kind)
    return _titled(title, about, plot.html(title), 3)


class Sections:
    def __init__(self, digest: Digest, ecg: Ecg | None, suffix: str) -> None:
        """The `suffix` keeps the ids of one session's figures apart from another's."""
        self._digest, self._ecg, self._suffix = digest, ecg, suffix
        self._beats, self._session = digest.beats, digest.session

    def html(self) -> str:
        first = self._figures(*self._digest.headline()) + self._episodes() + self._markers()
        first += self._trends() + self._burden()
        details = self._figures(*self._digest.details(), "<h2>More heart rate variability</h2>")
        abreast = self._spectrum() + self._poincare() + self._counts()
        return f'{first}{details}<div class="pair">{abreast}</div>{self._strips()}'

    def _figures(self, figures: list[Figure], reasons: list[str], title: str = "") -> str:
        cells = "".join(
            f'<div><dt>{each.name}</dt><dd><b id="{each.key.replace("_", "-")}{self._suffix}">'
            f"{html.escape(each.text)}</b> {each.unit} <small>{html.escape(each.note)}</small></dd>"
            f"<dd><small>{each.meaning}</small></dd></div>"
            for each in figures
        )
        notes = "".join(f'<p class="reason">{html.escape(reason)}</p>' for reason in reasons)
        return _section(f"<figure>{title}<dl>{cells}</dl>{notes}</figure>")

    def _episodes(self) -> str:
        shown = self._digest.listed_episodes(_MOST_EPISODES)
        rows = [_row(*self._digest.episode_cells(each), kind=each.kind) for each in shown]
        n_left_out = len(self._digest.episodes) - len(shown)
        left_out = f"; {n_left_out} shorter ones are not listed" * (n_left_out > 0)
        title = f"<h2>Episodes <small>notes to look at, not alarms or diagnoses{left_out}</small></h2>"
        table = _table(["from", "until", "length", "beats", "bpm"], rows) if rows else "None."
        return _section(title + table, f"episodes{self._suffix}")

    def _markers(self) -> str:
        markers, rows = self._digest.markers, []
        for time, duration, text in markers[:_MOST_MARKERS]:
            when = words.moment(self._session, time) if time >= 0 else f"{words.length(-time)} before the start"
            rows.append(_row(html.escape(printable(text)), when, words.length(duration) if duration else "-"))
        left_out = f"; the first {_MOST_MARKERS} of {len(markers)}" * (len(markers) > _MOST_MARKERS)
        title = f"<h2>Markers <small>dashed in the charts{left_out}</small></h2>"
        return _section(title + _table(["at", "length"], rows), f"markers{self._suffix}") if rows else ""

    def _over_time(self, values: Array) -> Plot:
        session, digest = self._session, self._digest
        plot = Plot(Axis.of_time(session), Axis.around(values), "trend")
        for start, stop in sorted(digest.unusable, key=lambda span: span[0] - span[1])[:_MOST_SHADES]:
            plot.shade(start, stop)
        for each in [each for each in digest.episodes if each.kind != "unusable"][:_MOST_SHADES]:
            start = max(each.start, session.start)
            plot.shade(start, min(max(each.stop or 0, start + digest.seconds / 400), session.stop), "episode")
        for marker in digest.markers[:_MOST_MARKERS]:
            plot.flag(
                max(marker.time, session.start), html.escape(printable(marker.text, 16)) * (len(digest.markers) < 9)
            )
        return plot

    def _trends(self) -> str:
        parts = []
        for name, trend in (("Heart rate, bpm", self._digest.rate_trend), ("RMSSD, ms", self._digest.rmssd_trend)):
            window_s, times, values = trend(_MOST_POINTS)
            if np.isfinite(values).sum() > 2:
                (plot := self._over_time(values)).line(times, values)
                about = f"for each {window_s} s; unusable signal is amber, and episodes are violet"
                parts.append(_titled(name, about, plot.html(name)))
        rr, normal = 1000 * self._beats["rr"], np.isfinite(self._beats["nn"])
        if np.isfinite(rr).any():
            plot = self._over_time(rr)
            for kind, which in (("other", ~normal), ("N", normal)):
                plot.dots(self._beats["time"][which], rr[which], kind)
            parts.append(_titled("Tachogram", f"each interval, ms: {_KEY}", plot.html("Tachogram")))
        return _section("".join(parts))

    def _burden(self) -> str:
        if not (burden := self._digest.burden()):
            return ""
        by_time, by_rate = burden["by_time"], burden["by_rate"]
        key = ", ".join(f'<b class="{kind}">{words.KINDS[kind]}</b>' for kind in by_time["shares"])
        about = f"% of each {words.length(by_time['step'])}: {key}"
        charts = _shares("Ectopic beats over time", about, by_time, Axis.of_time(self._session))
        if by_rate["x"]:
            edges = np.r_[by_rate["x"], by_rate["x"][-1] + by_rate["step"]] - by_rate["step"] / 2
            across = Axis(edges[0], edges[-1], edges[:: len(edges) // 9 + 1])
            charts += _shares("Against heart rate", "% in the minutes at each bpm", by_rate, across)
        rows = [_row(*map(html.escape, line.cells)) for line in burden["lines"]]
        table = _table(burden["header"][1:], rows)
        title = "<h2>Ectopic beats <small>V is ventricular, and S supraventricular; as a model counts them</small></h2>"
        return _section(f'{title}{table}<div class="pair">{charts}</div>', f"burden{self._suffix}")

    def _spectrum(self) -> str:
        if (density := self._digest.hrv[1]) is None:
            return ""
        shown = (FREQUENCIES >= 0.02) & (FREQUENCIES <= 0.5)
        upward = Axis.around(np.r_[0, density[shown]])
        upward.low, upward.words = 0, lambda value: f"{value / 1000:g}k" if value >= 1000 else f"{value:g}"
        plot = Plot(Axis(0, 0.5, [0, 0.15, 0.4], "{:g} Hz".format), upward, "spectrum")
        plot.line(FREQUENCIES[shown], density[shown])
        for band in ("lf", "hf"):
            plot.shade(*BANDS[band], band)
        about = "of the normal intervals, ms²/Hz; LF and HF are shaded"
        return _section(_titled("Spectrum", about, plot.html("Spectrum")))

    def _counts(self) -> str:
        counts = self._digest.counts
        total, n_normal = sum(counts.values()), int(np.isfinite(self._beats["nn"]).sum())
        named = [(f'<b class="{kind}">{kind}</b> {name}', counts[kind]) for kind, name in words.KINDS.items()]
        named += [("All beats", total), ("Normal-to-normal intervals", n_normal)]
        rows = [_row(name, n, f" {n / max(total, 1):.1%}") for name, n in named]
        about = "in usable signal" if self._ecg else "with no ECG, any early beat is S unless the file says otherwise"
        return _section(_titled("Kinds of beat", about, _table(["number", "share"], rows)))

    def _poincare(self) -> str:
        rr, nn = 1000 * self._beats["rr"], self._beats["nn"]
        if not np.isfinite(rr[:-1] + rr[1:]).any():
            return ""
        axis = Axis.around(np.nanquantile(rr, [0.001, 0.999]))
        plot, normal = Plot(axis, axis, "square"), np.isfinite(nn[:-1] + nn[1:])
        for kind, which in (("other", ~normal), ("N", normal)):
            plot.dots(rr[:-1][which], rr[1:][which], kind)
        about = f"each interval against the one before, ms: {_KEY}"
        return _section(_titled("Poincaré plot", about, plot.html("Poincaré plot")))

    def _strip(self, ecg: Ecg, start: float, title: str) -> str:
        stretches, times = between(ecg, start, start + STRIP_S), self._beats["time"]
        samples = np.concatenate([[np.nan], *(each for _, _, each in stretches)])
        if not np.isfinite(samples).any():
            return "<p><small>There is no ECG here: none came, or it has been dropped to make room.</small></p>"
        low, high = np.nanmin(samples), np.nanmax(samples)
        margin = 0.05 * (high - low) or 1.0
        across = Axis(start, start + STRIP_S, start + np.arange(STRIP_S + 1), lambda _: "")
        plot, step = Plot(across, Axis(low - margin, high + margin), "strip"), len(samples) // 4000 + 1
        for time, fs, own in stretches:
            plot.line(time + np.arange(0, len(own), step) / fs, own[::step])
        plot.scale(html.escape(ecg.unit or "units"))
        for i in np.flatnonzero((times > start) & (times < start + STRIP_S)):
            plot.mark(times[i], self._beats["kind"][i])
        return plot.html(title)

    def _strips(self) -> str:
        parts = []
        for title, time in self._digest.odd_moments():
            start = max(min(time - STRIP_S * 0.7, self._session.stop - STRIP_S), self._session.start)
            strip = self._strip(self._ecg, start, title) if self._ecg else ""
            parts.append(_titled(title, f"at {words.moment(self._session, time)}", strip, 3))
        return _section(f"<h2>The oddest moments</h2>{''.join(parts)}" * bool(parts))
