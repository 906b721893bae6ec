"""The live view in a terminal: each stream's rate and delay, and the first one's trace."""

import asyncio

import numpy as np
from rich.console import Group
from rich.live import Live
from rich.text import Text

from beatgraph.device.errors import printable
from beatgraph.device.gateway.live import STATE_WORDS, LiveView, StreamView

_ROWS, _SECONDS, _FRAME_S, _MOST_STREAMS = 10, 5.0, 0.1, 12
_DOTS = np.array([[1, 8], [2, 16], [4, 32], [64, 128]])  # the bit of each dot in a Braille character
_STYLES = {"good": "green", "noisy": "yellow", "absent": "red"}


def _trace(view: StreamView, width: int) -> list[str]:
    samples = view.trace(_SECONDS)
    if not np.isfinite(samples).any():
        return [""] * _ROWS
    height = (np.nanmax(samples) - samples) / (np.nanmax(samples) - np.nanmin(samples) or 1) * (4 * _ROWS - 1)
    starts = np.arange(2 * width) * len(samples) // (2 * width)
    joined = height[np.maximum(starts - 1, 0)]
    top, bottom = np.fmin(np.fmin.reduceat(height, starts), joined), np.fmax(np.fmax.reduceat(height, starts), joined)
    level = np.arange(4 * _ROWS)[:, None]
    dots = ((level >= top.round()) & (level <= bottom.round())).reshape(_ROWS, 4, width, 2)
    return ["".join(map(chr, row)) for row in 0x2800 + (dots * _DOTS[:, None, :]).sum(axis=(1, 3))]


def _marks(view: StreamView, width: int) -> str:
    columns = {int(width * (1 + (beat.sample - view.end) / (_SECONDS * view.fs))) for beat in view.beats}
    return "".join("♥" if column in columns else " " for column in range(width))


def _headline(name: str, view: StreamView) -> Text:
    rate = "--" if view.heart_rate is None else f"{view.heart_rate:.0f}"
    delay = "--" if view.delay_s is None else f"{1000 * view.delay_s:.0f}"
    rmssd, dfa = view.figures["rmssd"], view.figures["dfa_a1"]
    parts = (
        (f"{printable(name, 40)}  ", "bold"),
        (f"{rate:>3} bpm  ", "bold"),
        (STATE_WORDS.get(view.state, view.state), _STYLES.get(view.state, "dim")),
        ("" if view.has_ecg else "  no ECG", "dim"),
        (f"  {view.rhythm}" if view.rhythm else "", ""),
        ("" if rmssd is None else f"  RMSSD {rmssd:.0f} ms", ""),
        ("" if dfa is None else f"  α1 {dfa:.2f}", ""),
    )
    return Text.assemble(*parts, f"  delay {delay} ms  gaps {view.gaps}", no_wrap=True)


def _frame(live: LiveView, width: int) -> Group:
    names = list(live.streams)
    if not names:
        return Group(Text("waiting for samples; Ctrl-C stops", "dim"))
    first = live.streams[names[0]]
    lines = [
        _headline(names[0], first),
        Text(_marks(first, width), "red"),
        Text("\n".join(_trace(first, width)), "cyan"),
    ]
    lines += [_headline(name, live.streams[name]) for name in names[1:_MOST_STREAMS]]
    more = f"and {len(names) - _MOST_STREAMS} more streams; " * (len(names) > _MOST_STREAMS)
    return Group(*lines, Text(f"{more}Ctrl-C stops", "dim"))


async def show_live(view: LiveView) -> None:
    with Live(auto_refresh=False) as screen:
        try:
            while True:
                screen.update(_frame(view, max(screen.console.width - 1, 10)), refresh=True)
                await asyncio.sleep(_FRAME_S)
        finally:
            screen.update(_frame(view, max(screen.console.width - 1, 10)))
