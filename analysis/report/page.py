"""The page's sections."""

import html
import math
from collections import Counter
from pathlib import Path

import numpy as np

from beatgraph.analysis.report.charts import Axis, Plot, clock
from beatgraph.analysis.report.findings import STRIP_S, Findings, odd_moments
from beatgraph.device.errors import printable
from beatgraph.stream import hrv
from beatgraph.stream.arrays import Array

_KINDS = {"N": "normal", "S": "supraventricular", "V": "ventricular", "P": "paced", "Q": "cannot tell"}
_MOST_POINTS, _MOST_SHADES = 600, 1000


def _figures(beats: Array, findings: Findings) -> str:
    nn, changes = 1000 * beats["nn"], 1000 * hrv.steps(beats["nn"])
    usable = findings.seconds_by_state()["good"] / max(findings.seconds, 1e-9)

    def mean(values: Array) -> float:
        return float(np.nanmean(values)) if np.isfinite(values).any() else math.nan

    figures = {
        "usable": ("Usable signal", 100 * usable, "%"),
        "rate": ("Mean rate", 60 / mean(beats["rr"]), "bpm"),
        "mean-nn": ("Mean NN", mean(nn), "ms"),
        "rmssd": ("RMSSD", hrv.rmssd(nn), "ms"),
        "sdnn": ("SDNN", hrv.sdnn(nn), "ms"),
        "pnn50": ("pNN50", 100 * mean(np.abs(changes) > 50), "%"),
    }
    cells = (
        f'<div><dt>{name}</dt><dd><b id="{key}">{"-" if math.isnan(value) else f"{value:.1f}"}</b> {unit}</dd></div>'
        for key, (name, value, unit) in figures.items()
    )
    return f"<section><dl>{''.join(cells)}</dl></section>"


def _trends(beats: Array, findings: Findings) -> str:
    seconds, parts = findings.seconds, []
    unusable = sorted((start - stop, start, stop) for start, stop, state in findings.spans() if state != "good")
    for name, column, least_s in (("Heart rate, bpm", "rr", 5), ("RMSSD, ms", "nn", 300 if seconds > 3600 else 60)):
        window_s = least_s * math.ceil(max(seconds, 1) / _MOST_POINTS / least_s)
        n_windows = math.ceil(max(seconds, 1) / window_s)
        windows = hrv.by_window(beats["time"], beats[column], window_s, n_windows)
        if column == "rr":
            values = np.array([60 / np.nanmean(each) if np.isfinite(each).any() else np.nan for each in windows])
        else:
            values = 1000 * np.array([hrv.rmssd(each) for each in windows])
        plot = Plot(Axis.of_time(seconds), Axis.around(values), "trend")
        plot.line(np.minimum(window_s * (np.arange(n_windows) + 0.5), seconds), values)
        for _, start, stop in unusable[:_MOST_SHADES]:
            plot.shade(start, stop)
        parts.append(
            f"<h2>{name} <small>for each {window_s} s; unusable signal is shaded</small></h2>{plot.html(name)}"
        )
    return f"<section>{''.join(parts)}</section>"


def _counts(beats: Array) -> str:
    counts, total = Counter(beats["kind"].tolist()), max(len(beats), 1)
    rows = [(f'<b class="{kind}">{kind}</b> {name}', counts[kind]) for kind, name in _KINDS.items()]
    rows += [("All beats", len(beats)), ("Normal-to-normal intervals", int(np.isfinite(beats["nn"]).sum()))]
    cells = "".join(f"<tr><th>{name}</th><td>{n}</td><td>{n / total:.1%}</td></tr>" for name, n in rows)
    return f"<section><h2>Kinds of beat</h2><table>{cells}</table></section>"


def _poincare(beats: Array) -> str:
    rr, known = 1000 * beats["rr"], 1000 * beats["rr"][np.isfinite(beats["rr"])]
    axis = Axis.around(np.quantile(known, [0.001, 0.999]) if len(known) else known)
    plot, normal = Plot(axis, axis, "square"), np.isfinite(beats["nn"][:-1] + beats["nn"][1:])
    for kind, which in (("other", ~normal), ("N", normal)):
        plot.dots(rr[:-1][which], rr[1:][which], kind)
    about = (
        '<small>each interval against the one before, ms: <b class="N">normal</b>, <b class="other">other</b></small>'
    )
    return f"<section><h2>Poincaré plot {about}</h2>{plot.html('Poincaré plot')}</section>"


def _strips(beats: Array, findings: Findings) -> str:
    parts = []
    for title, time in odd_moments(beats, findings.spans()):
        start = max(min(time - STRIP_S * 0.6, findings.seconds - STRIP_S), 0)
        times, samples = findings.strip(start)
        known = np.r_[samples[np.isfinite(samples)], [0.0] * (not np.isfinite(samples).any())]
        margin = 0.05 * np.ptp(known) or 1.0
        across = Axis(start, start + STRIP_S, start + np.arange(STRIP_S + 1), lambda _: "")
        plot, step = Plot(across, Axis(known.min() - margin, known.max() + margin), "strip"), len(times) // 4000 + 1
        plot.line(times[::step], samples[::step])
        for beat in beats[(beats["time"] > start) & (beats["time"] < start + STRIP_S)]:
            plot.mark(beat["time"], beat["kind"])
        parts.append(f"<h3>{title} <small>at {clock(time)}</small></h3>{plot.html(title)}")
    return (
        f"<section><h2>The oddest moments <small>a line each second</small></h2>{''.join(parts) or 'None.'}</section>"
    )


def page(name: str, findings: Findings) -> str:
    beats, title = findings.beats(), html.escape(printable(name))
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>{title}</title>
<style>{Path(__file__).with_name("page.css").read_text()}</style></head>
<body><h1>{title} <small>{clock(findings.seconds)} long</small></h1>
{_figures(beats, findings)}{_trends(beats, findings)}
<div class="pair">{_counts(beats)}{_poincare(beats)}</div>{_strips(beats, findings)}
<footer>Made by beatgraph, which is not a certified medical device. The kinds are a model's guesses, for cleaning
intervals and for research: they are not alarms or diagnoses. HRV is from normal-to-normal (NN) intervals, and no
difference is taken across one that was left out.</footer></body></html>
"""
