"""Plots as inline SVG. They stretch to the page, so their text is HTML beside them, which does not."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from beatgraph.analysis.words import moment
from beatgraph.device.files.sessions import Session
from beatgraph.stream.arrays import Array

_SIZE = 1000
_CLOCK_STEPS_S = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 86400)


@dataclass
class Axis:
    low: float
    high: float
    ticks: Iterable[float] = ()
    words: Callable[[float], str] = "{:g}".format

    @classmethod
    def of_time(cls, session: Session) -> "Axis":
        """Its ticks are at round times of day, or of the time since the start."""
        start, stop, seconds = session.start, session.stop, session.stop - session.start
        step = next((step for step in _CLOCK_STEPS_S if seconds / step < 4.5), seconds // 4)
        ticks = np.arange(start + (session.midnight - start) % step, stop - 0.04 * seconds, step)
        seconds_of_it = ":00" * (step >= 60)
        return cls(start, max(stop, start + 1), ticks, lambda at: moment(session, at).removesuffix(seconds_of_it))

    @classmethod
    def around(cls, values: Array) -> "Axis":
        known = values[np.isfinite(values)]
        low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
        step = next(s * 10**e for e in range(12) for s in (1, 2, 5) if (high - low) / (s * 10**e) < 4.5)
        low, high = step * np.floor(low / step - 0.05), step * np.ceil(high / step + 0.05)
        return cls(low, high, np.arange(max(low, 0), high + step / 2, step))

    def share(self, value: float | Array) -> Array:
        return np.asarray((value - self.low) / (self.high - self.low))


class Plot:
    def __init__(self, x: Axis, y: Axis, kind: str) -> None:
        self._x, self._y, self._kind, self._shapes, self._words = x, y, kind, [], list[str]()
        for tick in x.ticks:
            self._shapes.append(f'<path class="rule" d="M{_SIZE * x.share(tick):.1f} 0V{_SIZE}"/>')
            self._words.append(f'<span class="x" style="left:{x.share(tick):.1%}">{x.words(tick)}</span>')
        for tick in y.ticks:
            self._shapes.append(f'<path class="rule" d="M0 {_SIZE * (1 - y.share(tick)):.1f}H{_SIZE}"/>')
            self._words.append(f'<span class="y" style="top:{1 - y.share(tick):.1%}">{y.words(tick)}</span>')

    def _points(self, x: Array, y: Array) -> Array:
        return np.column_stack([_SIZE * self._x.share(x), _SIZE * (1 - self._y.share(y))])

    def line(self, x: Array, y: Array) -> None:
        """It breaks where `y` is NaN. A lone point shows as a dot."""
        known = np.isfinite(y)
        moves = np.where(np.r_[False, known[:-1]], "L{:.1f} {:.0f}", "M{:.1f} {:.0f}h0")[: len(y)][known]
        steps = (move.format(*point) for move, point in zip(moves, self._points(x, y)[known].tolist(), strict=True))
        self._shapes.append(f'<path class="line" d="{"".join(steps)}"/>')

    def dots(self, x: Array, y: Array, kind: str) -> None:
        """One for each place that the eye can tell apart, however many there are."""
        points = self._points(x, y)
        places = 4 * np.unique(
            np.round(points[((points >= 0) & (points <= _SIZE)).all(axis=1)] / 4).astype(int), axis=0
        )
        self._shapes.append(f'<path class="dots {kind}" d="{"".join(f"M{a} {b}h0" for a, b in places.tolist())}"/>')

    def bars(self, x: Array, y: Array, width: float, kind: str) -> None:
        """One from the bottom, centred on each `x`, wherever `y` is above zero."""
        wide = _SIZE * width / (self._x.high - self._x.low)
        corners = self._points(x - width / 2, y)[y > 0].tolist()
        steps = (f"M{left:.1f} {_SIZE}V{min(top, _SIZE - 8):.0f}h{wide:.2f}V{_SIZE}" for left, top in corners)
        self._shapes.append(f'<path class="bars {kind}" d="{"".join(steps)}"/>')

    def shade(self, start: float, stop: float, kind: str = "") -> None:
        left, right = _SIZE * self._x.share(np.array([start, stop]))
        self._shapes.insert(
            0, f'<rect class="shade {kind}" x="{left:.1f}" width="{right - left:.2f}" height="{_SIZE}"/>'
        )

    def scale(self, unit: str) -> None:
        """A bar of one second, and one of a round height."""
        height = self._y.high - self._y.low
        power = 10 ** np.floor(np.log10(0.6 * height))
        size = power * max(step for step in (1, 2, 5) if step * power <= 0.6001 * height)
        top, right = _SIZE * (1 - size / height), _SIZE / (self._x.high - self._x.low)
        self._shapes.append(f'<path class="bar" d="M0 {top:.0f}V{_SIZE}H{right:.0f}"/>')
        self._words.append(f'<span class="scale">{size:g} {unit}, 1 s</span>')

    def flag(self, x: float, text: str) -> None:
        self._shapes.append(f'<path class="flag" d="M{_SIZE * self._x.share(x):.1f} 0V{_SIZE}"/>')
        self._words.append(f'<span class="flagged" style="left:{self._x.share(x):.1%}">{text}</span>')

    def mark(self, x: float, kind: str) -> None:
        self._words.append(f'<span class="mark {kind}" style="left:{self._x.share(x):.1%}">{kind}</span>')

    def html(self, about: str) -> str:
        svg = f'<svg viewBox="0 0 {_SIZE} {_SIZE}" preserveAspectRatio="none" role="img" aria-label="{about}">'
        return f'<div class="plot {self._kind}">{svg}{"".join(self._shapes)}</svg>{"".join(self._words)}</div>'
